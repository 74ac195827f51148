//! Being the leader: from the entry that opens a reign, through its rounds, to its end.

use std::mem;

use bytes::Bytes;

use super::{following, timeline};
use crate::consensus::{Entry, Order, Position};
use crate::engine::Engine;
use crate::engine::context::{Errand, Host};
use crate::engine::dispatch::relay::is_sentinel_channel;
use crate::engine::duties::saving;
use crate::engine::reactions::{closing, derived};
use crate::engine::state::client::ClientId;
use crate::engine::state::group::{Goal, Phase, Reign, Round};
use crate::engine::state::locks::grants::Locks;
use crate::files::reservation;
use crate::resp::write_command;
use crate::time::Instant;

/// While any key has a deadline, the Raft log is told the time this often. So a restart of the
/// whole group takes the timeline back by no more.
const TICK_MICROS: i64 = 500_000;

/// A node that has been elected opens a reign, once it has applied all that earlier terms left.
pub fn stand(engine: &mut Engine, host: &mut dyn Host) {
    let group = engine.group();
    let (term, is_first) = (group.status.term, group.position.reign == 0);
    if !(matches!(group.phase, Phase::Following) && group.status.leads && group.applied.0 == term) {
        return;
    }
    let reign = fastrand::u64(1..);
    group.phase = Phase::Opening { reign };
    let (now, mut effects) = (timeline::group_now(group, host), Vec::new());
    if is_first {
        let reserved = reservation::read(&engine.config.dir).unwrap_or(0);
        let note = Locks::token_note(engine.locks.tokens.first_of_group(reserved, now));
        write_command(&mut effects, [b"ECHO", note.as_bytes()].into_iter());
    }
    let position = Position::new(reign, 0, now);
    host.run_errand(Errand::Order(Order::Append(Entry {
        term,
        position,
        effects: effects.into(),
    })));
}

/// The opening entry has been applied.
pub fn begin_reign(engine: &mut Engine, host: &mut dyn Host, term: u64) {
    let group = engine.group();
    group.phase = Phase::Leading(Reign {
        term,
        ..Reign::default()
    });
    group.next_look_at_seekers = Instant::default();
    let skew = group.skew_millis;
    timeline::set_clock(engine, host, skew);
    engine.locks.tokens.rely_on_log();
    let hears_data = |&id: &ClientId| {
        !engine
            .pubsub
            .subscriptions(id)
            .all(|(_, name)| is_sentinel_channel(name))
    };
    for id in engine.pubsub.by_client.keys().copied().filter(hears_data) {
        engine.clients[id].delivery.held_from = Some(engine.clients[id].output_end());
    }
    derived::update_role(engine);
    tracing::info!(term, "Now the leader");
}

/// Starts a round, if none is under way and there is anything for it. Returns the position of its entry.
pub fn begin_round(engine: &mut Engine, host: &mut dyn Host) -> Option<Position> {
    let Engine {
        group,
        clients,
        propagation,
        store,
        scripts,
        ..
    } = engine;
    let (group, feed) = (group.as_mut()?, &mut propagation.replicas);
    let Phase::Leading(reign) = &mut group.phase else {
        return None;
    };
    reign.answered.extend(clients.touched_and_held());
    #[cfg(feature = "testing")]
    if let Some(plant) = group.plant {
        for &id in &reign.answered {
            if clients.has(id) && plant.hastens(clients[id].last_command) {
                clients[id].delivery.held_from = Some(clients[id].output_end());
            }
        }
    }
    // In the middle of a script, output may tell of writes that are not in the stream yet.
    if reign.round.is_some() || scripts.is_running() {
        return None;
    }
    let held = |id| {
        clients
            .get_any(id)
            .filter(|it| it.sendable() < it.output.len())
            .map(|it| (id, it.output_end()))
    };
    let outputs: Vec<_> = reign.answered.drain().filter_map(held).collect();
    let is_tick_due = store.now.micros - group.position.micros >= TICK_MICROS
        && store.earliest_deadline() != Instant::NEVER;
    debug_assert_eq!(feed.taken() + feed.pending().len() as u64, feed.offset());

    let (term, position) = (
        reign.term,
        Position::new(group.position.reign, group.position.number + 1, store.now),
    );
    let has_entry = !feed.pending().is_empty() || is_tick_due;
    let plan = if has_entry {
        let effects = Bytes::copy_from_slice(feed.pending());
        feed.take_pending();
        // A snapshot may begin between any two entries.
        feed.forget_selection();
        Some((
            Goal::Commit(position),
            Order::Append(Entry {
                term,
                position,
                effects,
            }),
        ))
    } else if !outputs.is_empty() {
        group.last_ticket += 1;
        let ticket = group.last_ticket;
        Some((
            Goal::Confirmation { ticket },
            Order::Confirm { term, ticket },
        ))
    } else {
        None
    };
    if let Some((goal, order)) = plan {
        reign.round = Some(Round {
            goal,
            offset: feed.offset(),
            outputs,
            leases: mem::take(&mut reign.leases),
        });
        host.run_errand(Errand::Order(order));
    }
    timeline::follow_wall_clock(engine, host);
    has_entry.then_some(position)
}

/// Lets the output of the round under way go, if this is what it waits for. Returns whether it was.
pub fn end_round(engine: &mut Engine, goal: Goal) -> bool {
    let group = engine.group();
    let Some(round) = group
        .reign()
        .and_then(|it| it.round.take_if(|round| round.goal == goal))
    else {
        return false;
    };
    if let Goal::Commit(position) = goal {
        (group.position, group.committed_offset) = (position, round.offset);
    }
    // A waiter cannot know when its lease began, so it is not told of one that is over.
    for (id, end) in round.leases {
        if engine.store.now.is_past(end) && engine.clients.has(id) {
            dismiss(engine, id);
        }
    }
    for (id, end) in round.outputs {
        if let Some(client) = engine.clients.get_any(id) {
            client.delivery.held_from = client.delivery.held_from.max(Some(end));
            engine.clients.touch(id);
        }
    }
    true
}

/// The client cannot know whether its last commands took effect, and a closed connection says just that.
fn dismiss(engine: &mut Engine, id: ClientId) {
    engine.clients[id].discard_held_output();
    closing::close(engine, id);
}

/// Ends any reign. Data that has uncommitted writes in it is thrown away, and loaded again.
pub fn step_down(engine: &mut Engine, host: &mut dyn Host) {
    let (offset, skew, group) = (
        engine.propagation.replicas.offset(),
        engine.clock.skew_millis,
        engine.group(),
    );
    let (was_leading, is_clean) = (group.is_leading(), group.has_committed(offset));
    if group.has_data() {
        group.phase = Phase::Following;
    }
    (group.committed_offset, group.is_handing_over) = (offset, false);
    let served = engine
        .clients
        .connected()
        .filter(|it| it.delivery.held_from.is_some() || it.identity.is_relayed);
    for id in served.map(|it| it.id).collect::<Vec<_>>() {
        dismiss(engine, id);
    }
    if !was_leading {
        return;
    }
    tracing::info!("No longer the leader");
    engine.group().skew_millis = skew;
    engine.locks.untie_all();
    engine.propagation.replicas.restart_at(offset);
    derived::update_role(engine);
    // A snapshot may be waiting for an entry that will never be committed.
    if !is_clean
        || engine
            .group()
            .compaction
            .as_ref()
            .is_some_and(|it| it.index.is_none())
    {
        saving::cancel(engine);
    }
    if !is_clean {
        following::discard(engine);
        host.run_errand(Errand::Order(Order::Reload));
    }
}
