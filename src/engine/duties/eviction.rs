//! Making room under `maxmemory`.
//!
//! A hand goes round the keys. Of each few hundred that it passes, the least wanted become
//! candidates, which are evicted one by one as room is needed, unless they are used first. Every key
//! is thus weighed once a lap, which comes closer to the exact order than random samples do.

use super::compaction;
use crate::config::Config;
use crate::config::memory::{Order, Policy};
use crate::engine::Engine;
use crate::engine::context::{Host, SLICE_MICROS};
use crate::engine::dispatch::wake;
use crate::engine::reactions::derived;
use crate::engine::state::eviction::{Candidate, Eviction};
use crate::engine::state::locks::grants::Locks;
use crate::store::Store;
use crate::store::View;

/// How many candidates one sample gives.
const BATCH: usize = 32;
/// Keys that are weighed for each candidate, times `maxmemory-samples`.
const WEIGHED: usize = 2;
const MAX_SAMPLES: usize = 64;
/// While the hand meets mostly locks, the data may grow by one part in this many of the limit.
const LEEWAY: usize = 16;
/// Keys that `SET NX` made with a TTL go last while they take less than one part in this many of the limit.
const CLAIMS_PART: usize = 10;
/// How many samples each cron takes while there is nothing to evict.
const IDLE_SAMPLES: usize = 32;

/// Runs before each command of a client, if there is a limit. Returns whether that took time.
#[inline]
pub fn make_room(engine: &mut Engine, host: &mut dyn Host) -> bool {
    let (used, limit) = (engine.used_memory(), engine.config.maxmemory);
    if used <= limit {
        engine.eviction.note_room();
    } else if used > engine.eviction.ceiling {
        evict(engine, host, false);
        return true;
    }
    false
}

pub fn tick(engine: &mut Engine, host: &mut dyn Host) {
    if engine.config.maxmemory > 0 && engine.used_memory() > engine.config.maxmemory {
        evict(engine, host, true);
    } else {
        engine.eviction.note_room();
    }
}

/// Goes on looking after a fruitless lap, since a key can become evictable without being written.
pub fn cron(engine: &mut Engine) {
    for _ in 0..IDLE_SAMPLES {
        if engine.eviction.is_out_of_memory && engine.eviction.fruitless > 0 {
            choose_candidates(engine);
        }
    }
}

fn evict(engine: &mut Engine, host: &mut dyn Host, catches_up: bool) {
    if engine.scripts.is_running() {
        return;
    }
    let (config, ceiling) = (&engine.config, std::mem::take(&mut engine.eviction.ceiling));
    let (policy, limit) = (config.maxmemory_policy, config.maxmemory);
    let is_exempt = engine.persistence.is_loading()
        || derived::follows_a_group(engine)
        || (engine.replication.is_replica() && config.replica_ignore_maxmemory);
    let evicts_nothing = policy == Policy::NoEviction || config.import_mode;
    // During a pause the data must not change, and writes wait anyway.
    if is_exempt || engine.pause.is_on() || evicts_nothing {
        engine.eviction.is_out_of_memory = !is_exempt && evicts_nothing;
        return;
    }
    let target = if catches_up {
        limit
    } else {
        limit.max(ceiling)
    };
    let (mut start, mut is_exhausted) = (None, false);
    engine.eviction.lock_surplus = 0;
    while engine.used_memory() > target {
        if let Some(candidate) = engine.eviction.candidates.pop() {
            let spares_claims = spares_claims(&engine.store, &engine.locks, &engine.config);
            let (key, locks) = (&engine.eviction.keys[candidate.key], &engine.locks);
            engine.store.evict(candidate.db, key, |view| {
                view.stamp() == candidate.stamp
                    && (view.deadline().is_some() || matches!(policy, Policy::AllKeys(_)))
                    && !locks.is_lock(candidate.db, key)
                    && !(view.is_claim() && spares_claims)
            });
            wake::pass_on(engine, host);
            continue;
        }
        let now = engine.clock.at(host.now()).micros;
        let elapsed = now - *start.get_or_insert(now);
        if elapsed >= SLICE_MICROS {
            engine.monitoring.pauses.note(
                &engine.config,
                engine.store.now,
                "eviction-cycle",
                elapsed,
            );
            break;
        } else if !choose_candidates(engine) {
            is_exhausted = true;
            break;
        }
        compaction::step(&mut engine.compaction, &mut engine.store);
    }
    let used = engine.used_memory();
    let eviction = &mut engine.eviction;
    if used <= limit {
        eviction.note_room();
    } else {
        let floor = eviction.floor.map_or(used, |floor| floor.min(used));
        // A trickle of evictable keys must not let the locks grow without bound.
        let is_losing = eviction.lock_surplus > 0 && used - floor > limit / LEEWAY;
        eviction.is_out_of_memory = is_exhausted || is_losing;
        eviction.ceiling = if is_exhausted { 0 } else { used };
        eviction.floor = Some(floor);
    }
}

/// Whether the keys that may be plain locks are few enough to keep, and any other key can go instead.
fn spares_claims(store: &Store, locks: &Locks, config: &Config) -> bool {
    let ((count, bytes), needs_deadline) = (
        store.claims(),
        matches!(config.maxmemory_policy, Policy::Volatile(_)),
    );
    count > 0
        && bytes < config.maxmemory / CLAIMS_PART
        && store.count_keys(needs_deadline) > count + locks.len()
}

/// Weighs the next keys. False if a whole lap has shown that none may be evicted.
fn choose_candidates(engine: &mut Engine) -> bool {
    let Engine {
        eviction,
        store,
        locks,
        config,
        ..
    } = engine;
    let (order, needs_deadline) = match config.maxmemory_policy {
        Policy::NoEviction => return false,
        Policy::AllKeys(order) => (order, false),
        Policy::Volatile(order) => (order, true),
    };
    let (usage, now) = (store.usage, store.now);
    let rank = |view: View| match order {
        Order::LeastRecent | Order::LeastRecentlyChanged => usage.idle_micros(view.stamp(), now),
        Order::LeastFrequent => {
            usage.idle_micros(view.stamp(), now)
                - (i64::from(usage.frequency(view.stamp(), now)) << 48)
        }
        Order::Random => fastrand::i64(..),
        Order::SoonestToExpire => view
            .deadline()
            .map_or(0, |end| now.instant().millis_since(end)),
    };
    let per_candidate = match order {
        Order::Random => 1,
        _ => WEIGHED * config.maxmemory_samples.min(MAX_SAMPLES),
    };
    let Eviction {
        candidates,
        keys,
        fruitless,
        lock_surplus,
        ..
    } = eviction;
    keys.clear();
    keys.shrink_to(1 << 16);
    let (has_locks, spares_claims, mut seen) =
        (locks.is_listening(), spares_claims(store, locks, config), 0);
    store.sample(BATCH * per_candidate, needs_deadline, |db, view| {
        seen += 1;
        let is_spared =
            (spares_claims && view.is_claim()) || (has_locks && locks.is_lock(db, view.key()));
        if !is_spared {
            let key = keys.len()..keys.len() + view.key().len();
            keys.extend_from_slice(view.key());
            candidates.push(Candidate {
                rank: rank(view),
                stamp: view.stamp(),
                db,
                key,
            });
        }
    });
    *lock_surplus += seen as isize - 2 * candidates.len() as isize;
    if candidates.is_empty() {
        *fruitless += seen;
        // A lap may have begun halfway, and meet a key twice.
        return *fruitless < 2 * store.count_keys(needs_deadline);
    }
    *fruitless = 0;
    let spared = candidates.len() - candidates.len().div_ceil(per_candidate);
    candidates.select_nth_unstable_by_key(spared, |candidate| candidate.rank);
    candidates.drain(..spared);
    candidates.sort_unstable_by_key(|candidate| candidate.rank);
    true
}
