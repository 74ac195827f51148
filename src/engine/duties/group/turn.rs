//! What the host's calls lead to in a group.

use std::mem;

use super::{compaction, following, leading, relaying, timeline};
use crate::config::consensus::Address;
use crate::consensus::{Committed, News, Order, Status};
use crate::engine::Engine;
use crate::engine::context::{Errand, Host, SLICE_MICROS};
use crate::engine::dispatch::relay::SWITCH_CHANNEL;
use crate::engine::duties::timers;
use crate::engine::reactions::derived;
use crate::engine::state::client::{Peer, Role};
use crate::engine::state::group::{Goal, Group, Phase};
use crate::engine::state::pubsub::Kind;
use crate::files::LoadError;
use crate::time::Instant;

/// What an entry takes in the Raft log beside its effects, roughly.
const ENTRY_OVERHEAD: u64 = 200;

/// Makes this server a member, which has no data until it hears of some.
pub fn start(engine: &mut Engine) {
    let applier = engine
        .clients
        .add(Peer::default(), true, engine.store.now.instant());
    engine.clients[applier].role = Role::Log;
    engine.group = Some(Group::new(applier).into());
    engine.persistence.saved_at = engine.store.now.instant();
    derived::update_role(engine);
}

pub fn hear(engine: &mut Engine, host: &mut dyn Host, news: News) {
    timers::read_clock(engine, host);
    match news {
        News::Status(status) => follow_status(engine, host, *status),
        News::Restored(restored) => {
            leading::step_down(engine, host);
            following::restore(engine, host, *restored);
        }
        // Until the snapshot comes, these follow data that has been thrown away.
        News::Committed(entries) if engine.group().has_data() => {
            engine.group().inbox.extend(entries)
        }
        News::Committed(_) => {}
        News::Confirmed { ticket } => _ = leading::end_round(engine, Goal::Confirmation { ticket }),
        News::Changed { ticket, outcome } => answer_changer(engine, ticket, outcome),
        News::Failed(cause) => following::fail(engine, LoadError::Consensus(cause)),
    }
}

fn follow_status(engine: &mut Engine, host: &mut dyn Host, status: Status) {
    #[cfg(feature = "testing")]
    if engine.group().plant.is_some()
        && engine
            .group()
            .reign()
            .is_some_and(|it| it.term == status.term)
    {
        return;
    }
    let old = mem::replace(&mut engine.group().status, status.clone());
    if old.leads && (!status.leads || status.term != old.term) {
        leading::step_down(engine, host);
    }
    if old.leader != status.leader {
        relaying::close_all(engine);
    }
    if old.leading_node() != status.leading_node() {
        match status.leading_node() {
            Some(leader) if !status.leads => tracing::info!("The leader is {leader}"),
            Some(_) => {}
            None => tracing::info!("No leader can be reached"),
        }
        status
            .leading_node()
            .into_iter()
            .for_each(|it| announce(engine, it));
    }
}

fn announce(engine: &mut Engine, new: &Address) {
    if let Some(old) = engine
        .group()
        .announced
        .replace(new.clone())
        .filter(|old| old != new)
    {
        let change = format!(" {} {} {} {}", old.host, old.port, new.host, new.port);
        let message = [&engine.config.consensus.name, change.as_bytes()].concat();
        engine
            .pubsub
            .publish(&mut engine.clients, Kind::Channel, SWITCH_CHANNEL, &message);
    }
}

/// The ticket is the client's number.
fn answer_changer(engine: &mut Engine, ticket: u64, outcome: Result<(), String>) {
    let Some(id) = engine
        .group()
        .changers
        .extract_if(.., |id| id.serial() == ticket)
        .next()
    else {
        return;
    };
    let mut reply = engine.clients.take_output(id);
    let (start, client) = (reply.mark(), &mut engine.clients[id]);
    let is_all_free = client.delivery.held_from == Some(client.delivery.end_of(&reply));
    match outcome {
        Ok(()) => reply.ok(),
        Err(cause) => reply.error(format!("ERR {cause}")),
    }
    client.hush(&mut reply, start);
    client.resume(engine.store.now.instant());
    // A leader that has removed itself can hold no more rounds.
    if is_all_free {
        client.delivery.held_from = Some(client.delivery.end_of(&reply));
    }
    engine.clients.restore_output(id, reply);
}

/// Runs in every turn of the loop.
pub fn tick(engine: &mut Engine, host: &mut dyn Host) {
    let until = host.now().micros + SLICE_MICROS;
    while !engine.is_stopping
        && let Some(committed) = engine.group().inbox.pop_front()
    {
        take(engine, host, committed);
        if host.now().micros >= until {
            break;
        }
    }
    if !engine.group().is_leading() {
        timeline::keep_up(engine, host);
        leading::stand(engine, host);
        compaction::begin_if_due(engine, None);
    }
    engine.group().note_progress();
    compaction::publish(engine, host);
    relaying::tick(engine, host);
}

fn take(engine: &mut Engine, host: &mut dyn Host, committed: Committed) {
    let (group, term, index) = (engine.group(), committed.term, committed.index);
    let size = committed
        .entry
        .as_ref()
        .map_or(0, |it| it.effects.len() as u64);
    let entry = committed.valid_after(group.position);
    group.applied = (term, index);
    group.logged += size + ENTRY_OVERHEAD;
    if let Some(entry) = &entry
        && let Some(compaction) = group
            .compaction
            .as_mut()
            .filter(|it| it.position == entry.position)
    {
        compaction.index.get_or_insert(index);
    }
    if let Some(reign_term) = group.reign().map(|reign| reign.term) {
        match &entry {
            Some(entry) if leading::end_round(engine, Goal::Commit(entry.position)) => return,
            None if term == reign_term => return,
            _ => leading::step_down(engine, host),
        }
    }
    if let Some(entry) = entry.filter(|_| engine.group().has_data()) {
        following::apply(engine, host, &entry);
        if matches!(engine.group().phase, Phase::Opening { reign } if reign == entry.position.reign)
        {
            leading::begin_reign(engine, host, term);
        }
    }
}

/// The host calls it before it sends any output.
pub fn commit(engine: &mut Engine, host: &mut dyn Host) {
    if !engine.is_stopping
        && let Some(position) = leading::begin_round(engine, host)
    {
        compaction::begin_if_due(engine, Some(position));
    }
}

/// A step of a leader's shutdown: once all is answered, another node is asked to lead. Returns
/// whether this node is free to go.
pub fn hand_over(engine: &mut Engine, host: &mut dyn Host) -> bool {
    let (offset, group) = (engine.propagation.replicas.offset(), engine.group());
    let is_idle = group
        .reign()
        .is_none_or(|it| it.round.is_none() && it.answered.is_empty());
    if !group.status.leads || !is_idle || !group.has_committed(offset) {
        return !group.status.leads;
    }
    let has_heir = (group.status.members.iter())
        .any(|it| it.votes && it.is_reachable && it.id != group.status.id);
    if has_heir && !mem::replace(&mut group.is_handing_over, true) {
        host.run_errand(Errand::Order(Order::HandOver));
    }
    !has_heir
}

/// When `tick` has something to do, on the host's clock.
pub fn next_deadline(engine: &Engine, group: &Group) -> Instant {
    if !group.inbox.is_empty() || relaying::can_read_on(&engine.clients, group) {
        Instant::default()
    } else if group.seekers.is_empty() {
        Instant::NEVER
    } else {
        group.next_look_at_seekers
    }
}
