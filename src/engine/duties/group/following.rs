//! Making the data what the Raft log says: from a snapshot, and then entry by entry.

use super::timeline;
use crate::consensus::{Entry, Restored};
use crate::engine::Engine;
use crate::engine::context::{Call, Host, Origin};
use crate::engine::dispatch::run::run;
use crate::engine::duties::{image, saving};
use crate::engine::reactions::listeners;
use crate::engine::state::group::Phase;
use crate::engine::state::locks::tokens::Tokens;
use crate::engine::state::replay::Replay;
use crate::files::LoadError;
use crate::lua::Functions;
use crate::resp::{Batch, Limits, Parser, Reply};

const LIMITS: Limits = Limits {
    max_bulk_len: i32::MAX as usize,
    authenticated: true,
};

/// A node that cannot follow the Raft log stops, rather than serve other data one day.
pub fn fail(engine: &mut Engine, error: LoadError) {
    if !std::mem::replace(&mut engine.is_stopping, true) {
        engine.persistence.failure = Some(error);
    }
}

/// Throws all the data away.
pub fn discard(engine: &mut Engine) {
    saving::cancel(engine);
    let group = engine.group();
    group.phase = Phase::Loading;
    group.inbox.clear();
    engine.store.flush_all();
    listeners::notify(engine, None);
    engine.scripts.functions = Functions::default();
    engine.locks.tokens = Tokens::default();
}

pub fn restore(engine: &mut Engine, host: &mut dyn Host, restored: Restored) {
    let Restored {
        index,
        term,
        position,
        store,
        extras,
        size,
    } = restored;
    discard(engine);
    engine.store.now = position.now();
    engine.store.replace_with(store);
    listeners::notify(engine, None);
    image::load_locks(engine, &extras);
    engine.locks.adopt_all(&mut engine.store);
    if let Err(cause) = image::load_functions(&mut engine.scripts, host, &extras) {
        return fail(
            engine,
            LoadError::Consensus(format!("a function library cannot be loaded: {cause}")),
        );
    }
    (engine.store.was_emptied, engine.persistence.saved_changes) = (false, engine.store.changes);
    let group = engine.group();
    (group.phase, group.applied, group.position) = (Phase::Following, (term, index), position);
    (group.logged, group.snapshot_size) = (0, size);
    group.skew_millis = timeline::skew_at(position, host);
    timeline::keep_up(engine, host);
}

/// The commands run at the entry's own time, so every deadline comes out as it did on the leader.
pub fn apply(engine: &mut Engine, host: &mut dyn Host, entry: &Entry) {
    let (group, skew) = (engine.group(), timeline::skew_at(entry.position, host));
    // An opening entry grants no lease, so what was known of the time before it still holds.
    group.skew_millis = if entry.position.number == 0 {
        skew.max(group.skew_millis)
    } else {
        skew
    };
    group.position = entry.position;
    engine.store.now = entry.position.now();
    if let Err(cause) = run_all(engine, host, &entry.effects) {
        let index = engine.group().applied.1;
        fail(
            engine,
            LoadError::Consensus(format!("entry {index} cannot be applied, {cause}")),
        );
    }
    engine.store.now = engine.clock.at(host.now());
}

fn run_all(engine: &mut Engine, host: &mut dyn Host, effects: &[u8]) -> Result<(), String> {
    let (mut batch, mut reply, mut replay) =
        (Batch::default(), Reply::default(), Replay::default());
    let (applier, mut used) = (engine.group().applier, 0);
    while used < effects.len() {
        let rest = &effects[used..];
        let parsed = Parser::default().parse(rest, LIMITS, 128, &mut batch);
        let last = parsed
            .ok()
            .and(batch.len().checked_sub(1))
            .ok_or("as it is not made of commands")?;
        for request in (0..=last).map(|index| batch.args(index, rest)) {
            let command = engine.registry.resolve(&request);
            reply.clear();
            run(
                &mut Call::new(engine, host, applier, Origin::Client),
                command,
                request.clone(),
                &mut reply,
            );
            if let Some(failure) = replay.check(used as u64, command, &request, reply.contiguous())
            {
                let advice = if failure.lacks_database() {
                    "; give all nodes the same `databases`"
                } else {
                    ""
                };
                return Err(format!("{failure}{advice}"));
            }
        }
        used += batch.end(last);
    }
    Ok(())
}
