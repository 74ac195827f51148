//! This server's replicas: bringing them up to date, and sending them the stream.

use bytes::Bytes;

use super::update_role;
use crate::engine::client::{Replies, Role};
use crate::engine::persistence::{Image, LOCK_AUX};
use crate::engine::{ClientId, Engine, Host, SLICE_MICROS};
use crate::repl::{Backlog, random_id};
use crate::resp::{Reply, write_command};
use crate::time::Instant;

/// Past this much unsent to any replica, the walk waits for it.
const MAX_UNSENT: usize = 4 << 20;

#[derive(Default)]
pub struct Greeting {
    pub address: Option<String>,
    pub port: u16,
    /// It can take a snapshot whose length is not known beforehand.
    pub takes_mark: bool,
    pub takes_new_id: bool,
    /// It wants no stream after the snapshot.
    pub is_backup: bool,
}

pub enum State {
    /// For a snapshot to begin.
    Waiting,
    /// The snapshot is collected here if its length must come first.
    Receiving(Option<Reply>),
    /// It finds the mark only at the end of what it has read, so nothing may follow until it answers.
    Loading,
    Online,
}

pub struct Replica {
    pub client: ClientId,
    pub greeting: Greeting,
    pub state: State,
    /// It has used `SYNC`, and so knows of no offsets.
    is_old: bool,
    /// The stream since its snapshot's instant, until that has been sent.
    held: Reply,
    pub applied: u64,
    pub synced: Option<u64>,
    heard_at: Instant,
    /// How much it had read at the last heartbeat.
    has_read: u64,
    /// The bytes that writes have added to its snapshot since the walk stopped for it.
    overrun: usize,
}

impl Replica {
    pub fn is_online(&self) -> bool {
        matches!(self.state, State::Online)
    }

    pub fn lag(&self, now: Instant) -> i64 {
        now.millis_since(self.heard_at) / 1000
    }

    pub fn address(&self) -> &str {
        self.greeting.address.as_deref().unwrap_or_default()
    }

    pub fn name(&self) -> String {
        format!("{}:{}", self.address(), self.greeting.port)
    }

    fn go_online(&mut self, output: &mut Reply, now: Instant) {
        output.append(&mut self.held);
        (self.state, self.heard_at) = (State::Online, now);
        tracing::info!("Replica {} is in sync", self.name());
    }
}

pub struct FullSync {
    image: Image,
    mark: String,
}

/// Makes a client a replica. `position` is the history and offset that it has, if it has said.
pub fn add(engine: &mut Engine, id: ClientId, position: Option<(&[u8], Option<u64>)>) {
    distribute(engine);
    let (offset, replication, client) = (
        engine.propagation.replicas.taken(),
        &mut engine.replication,
        &mut engine.clients[id],
    );
    (client.role, client.replies) = (Role::Replica, Replies::Off);
    let mut greeting = replication.greetings.remove(&id).unwrap_or_default();
    greeting.address.get_or_insert_with(|| {
        client
            .peer
            .address
            .rsplit_once(':')
            .unwrap_or_default()
            .0
            .trim_matches(['[', ']'])
            .into()
    });
    let mut replica = Replica {
        client: id,
        greeting,
        state: State::Waiting,
        is_old: position.is_none(),
        held: Reply::default(),
        applied: 0,
        synced: None,
        has_read: 0,
        overrun: 0,
        heard_at: engine.store.now.instant(),
    };

    let missed = position.and_then(|(history, applied)| {
        let is_shared = history == replication.id.as_bytes()
            || replication
                .previous
                .as_ref()
                .is_some_and(|(id, end)| history == id.as_bytes() && applied <= Some(*end));
        replication
            .backlog
            .as_ref()
            .filter(|_| is_shared)?
            .last(offset.checked_sub(applied?)?)
    });
    if let Some(missed) = missed {
        let output = engine.clients.output(id);
        output.status(if replica.greeting.takes_new_id {
            format!("CONTINUE {}", replication.id)
        } else {
            "CONTINUE".into()
        });
        missed.iter().for_each(|bytes| output.raw(bytes));
        replica.go_online(output, engine.store.now.instant());
        replication.stats.partial_syncs += 1;
    } else {
        replication.stats.refused_partial_syncs +=
            u64::from(position.is_some_and(|(history, _)| history != b"?"));
        replication.stats.full_syncs += 1;
    }
    replication.replicas.push(replica);
    replication.had_replicas_at = engine.store.now.instant();
    if replication.backlog.is_none() {
        replication.forget_history();
        replication.backlog = Some(Backlog::default());
        update_role(engine);
    }
}

pub fn acknowledge(engine: &mut Engine, id: ClientId, applied: u64, synced: Option<u64>) {
    let Some(replica) = engine
        .replication
        .replicas
        .iter_mut()
        .find(|replica| replica.client == id)
    else {
        return;
    };
    (replica.applied, replica.synced, replica.heard_at) = (
        replica.applied.max(applied),
        replica.synced.max(synced),
        engine.store.now.instant(),
    );
    if let State::Loading = replica.state {
        replica.go_online(engine.clients.output(id), engine.store.now.instant());
    }
    engine.waiters.note_acknowledgement();
}

/// Moves the stream's new bytes to the backlog and the replicas.
pub fn distribute(engine: &mut Engine) {
    let Engine {
        replication,
        propagation,
        clients,
        config,
        ..
    } = engine;
    let bytes = propagation.replicas.pending();
    if bytes.is_empty() {
        return;
    }
    replication
        .backlog
        .iter_mut()
        .for_each(|backlog| backlog.push(bytes, config.repl_backlog_size));
    for replica in replication
        .replicas
        .iter_mut()
        .filter(|replica| !replica.greeting.is_backup)
    {
        match replica.state {
            State::Waiting => {}
            State::Online => clients.deliver(replica.client, |output| output.raw(bytes)),
            State::Receiving(_) | State::Loading => {
                replica.held.raw(bytes);
                let limit = config.client_output_buffer_limit.replica.hard;
                if (limit > 0 && replica.held.len() >= limit) || replica.held.has_overflowed() {
                    replica.held.clear();
                    clients.cut_off(replica.client);
                }
            }
        }
    }
    propagation.replicas.take_pending();
}

pub fn disconnect_all(engine: &mut Engine) {
    distribute(engine);
    disconnect_if(engine, |_| true);
}

fn disconnect_if(engine: &mut Engine, is_chosen: impl Fn(&Replica) -> bool) {
    let chosen: Vec<_> = engine
        .replication
        .replicas
        .iter()
        .filter(|replica| is_chosen(replica))
        .map(|replica| replica.client)
        .collect();
    chosen.into_iter().for_each(|id| engine.kill(id));
}

/// The snapshot has been given up, so those who were receiving it must ask again.
pub fn abort_sync(engine: &mut Engine) {
    if engine.replication.sync.take().is_some() {
        disconnect_if(engine, |replica| {
            matches!(replica.state, State::Receiving(_))
        });
    }
}

pub fn has_room(engine: &Engine) -> bool {
    let mut receiving = engine
        .replication
        .replicas
        .iter()
        .filter(|replica| matches!(replica.state, State::Receiving(_)));
    receiving.all(|replica| engine.clients[replica.client].output.len() < MAX_UNSENT)
}

/// Sends a command that is for the replicas themselves.
fn announce(engine: &mut Engine, words: &[&str]) {
    let mut bytes = Vec::new();
    write_command(&mut bytes, words.iter().map(|word| word.as_bytes()));
    engine.propagation.replicas.append(&bytes);
}

pub fn tick(engine: &mut Engine, host: &mut dyn Host) {
    if std::mem::take(&mut engine.replication.wants_acknowledgements)
        && engine.propagation.replicas.is_on
    {
        announce(engine, &["REPLCONF", "GETACK", "*"]);
    }
    let has_any = |engine: &Engine, is_in: fn(&State) -> bool| {
        engine
            .replication
            .replicas
            .iter()
            .any(|replica| is_in(&replica.state))
    };
    if engine.replication.sync.is_some()
        && !has_any(engine, |state| matches!(state, State::Receiving(_)))
    {
        engine.abandon_snapshot();
    } else if !engine.store.is_capturing()
        && !engine.replication.is_stale()
        && has_any(engine, |state| matches!(state, State::Waiting))
    {
        begin_sync(engine);
    }
    let until = engine
        .replication
        .sync
        .as_ref()
        .map(|_| host.now().micros + SLICE_MICROS);
    while engine.replication.sync.is_some()
        && send_snapshot(engine)
        && Some(host.now().micros) < until
    {}
}

fn begin_sync(engine: &mut Engine) {
    distribute(engine);
    engine.propagation.replicas.forget_selection();
    let (offset, mark) = (engine.propagation.replicas.taken(), random_id());
    // A replica cannot add a `SELECT` to the stream that it passes on.
    let db = engine
        .replication
        .upstream
        .as_ref()
        .map(|upstream| upstream.db(&engine.clients))
        .unwrap_or_default();
    let image = Image::begin(
        engine,
        &[
            ("repl-stream-db", db.to_string()),
            ("repl-id", engine.replication.id.clone()),
            ("repl-offset", offset.to_string()),
            (LOCK_AUX, engine.locks.ceiling_note(engine.store.now)),
        ],
    );
    for replica in engine
        .replication
        .replicas
        .iter_mut()
        .filter(|replica| matches!(replica.state, State::Waiting))
    {
        tracing::info!("Sending a snapshot to replica {}", replica.name());
        let output = engine.clients.output(replica.client);
        if !replica.is_old {
            output.status(format!("FULLRESYNC {} {offset}", engine.replication.id));
        }
        if replica.greeting.takes_mark {
            output.raw(format!("$EOF:{mark}\r\n").as_bytes());
        }
        replica.state = State::Receiving((!replica.greeting.takes_mark).then(Reply::default));
    }
    engine.replication.sync = Some(FullSync { image, mark });
}

/// Sends the next piece. Returns whether the replicas can take more.
fn send_snapshot(engine: &mut Engine) -> bool {
    let walks = has_room(engine);
    let Engine {
        replication,
        store,
        clients,
        config,
        ..
    } = engine;
    let Some(sync) = &mut replication.sync else {
        return false;
    };
    let (bytes, is_last) = (
        Bytes::from(sync.image.next(store, walks)),
        !store.is_capturing(),
    );
    if bytes.is_empty() {
        return walks;
    }
    for replica in &mut replication.replicas {
        let State::Receiving(collected) = &mut replica.state else {
            continue;
        };
        let output = clients.output(replica.client);
        let is_behind = !walks && output.len() >= MAX_UNSENT;
        replica.overrun = if is_behind {
            replica.overrun + bytes.len()
        } else {
            0
        };
        collected.as_mut().unwrap_or(output).raw_shared(&bytes);
        let is_lost = (1..=replica.overrun)
            .contains(&config.client_output_buffer_limit.replica.hard)
            || output.has_overflowed()
            || collected.as_ref().is_some_and(Reply::has_overflowed);
        match collected {
            _ if is_lost => clients.cut_off(replica.client),
            _ if !is_last => continue,
            Some(snapshot) => {
                output.raw(format!("${}\r\n", snapshot.len()).as_bytes());
                output.append(snapshot);
                replica.go_online(output, store.now.instant());
            }
            None => {
                output.raw(sync.mark.as_bytes());
                replica.state = State::Loading;
            }
        }
        if replica.greeting.is_backup {
            clients[replica.client].close();
        }
    }
    replication.sync.take_if(|_| is_last);
    walks
}

/// Runs once a second.
pub fn heartbeat(engine: &mut Engine) {
    let Engine {
        replication,
        config,
        clients,
        ..
    } = engine;
    let (now, mut silent) = (engine.store.now.instant(), Vec::new());
    for replica in &mut replication.replicas {
        let client = &clients[replica.client];
        let has_read_more = std::mem::replace(&mut replica.has_read, client.sent) != client.sent;
        let heard_at = match replica.state {
            // Here only reading is a sign of life, since other snapshots wait for this one.
            State::Receiving(None)
                if has_read_more || (client.output.is_empty() && !client.has_lent_output) =>
            {
                replica.heard_at = now;
                now
            }
            State::Waiting | State::Receiving(Some(_)) => {
                clients.output(replica.client).raw(b"\n");
                now
            }
            State::Online if replica.is_old => now,
            State::Online | State::Receiving(None) => replica.heard_at,
            State::Loading => clients[replica.client].active_at,
        };
        if now.millis_since(heard_at) / 1000 > config.repl_timeout {
            tracing::warn!(
                "Dropping replica {}, which has been silent for longer than repl-timeout",
                replica.name()
            );
            silent.push(replica.client);
        }
    }
    disconnect_if(engine, |replica| silent.contains(&replica.client));

    let (replication, config) = (&mut engine.replication, &engine.config);
    if !replication.replicas.is_empty() || replication.is_replica() {
        replication.had_replicas_at = now;
    }
    let seconds_since = |then| now.millis_since(then) / 1000;
    if config.repl_backlog_ttl > 0
        && seconds_since(replication.had_replicas_at) > config.repl_backlog_ttl
    {
        replication.forget_history();
        update_role(engine);
    } else if !replication.replicas.is_empty()
        && !engine.store.is_frozen
        && seconds_since(replication.pinged_at) >= config.repl_ping_replica_period
    {
        replication.pinged_at = now;
        announce(engine, &["PING"]);
    }
}
