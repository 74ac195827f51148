//! Keeping the process's memory near the size of its data.
//!
//! Deleting keys at random leaves pages that are partly used, and of no use to values of another
//! size. A record has one owner, so it is cheap to move: when the waste has grown, a lap over all keys
//! moves those in sparse pages, and the pages that this empties go back to the system.

use crate::engine::Engine;
use crate::engine::context::{Host, SLICE_MICROS};
use crate::engine::state::compaction::Compaction;
use crate::store::DbIndex;
use crate::store::Store;
use crate::sys::{heap, process};

/// Growth in waste is ignored up to this many bytes, and up to this part of the data.
const MIN_WASTE: usize = 4 << 20;
const MIN_WASTE_PART: usize = 20;
/// Freed pages are released after a second, so for this long they still look like waste.
const SETTLE_MILLIS: i64 = 2500;

pub fn cron(engine: &mut Engine) {
    engine.compaction.pages = heap::is_mimalloc()
        .then(process::resident_and_mapped)
        .flatten();
    let Some([resident, _]) = engine.compaction.pages else {
        return;
    };
    let used = engine.used_memory();
    let (waste, compaction) = (resident.saturating_sub(used), &mut engine.compaction);
    let accepted = compaction
        .accepted_waste
        .map_or(waste, |accepted| accepted.min(waste));
    compaction.accepted_waste = Some(accepted);
    if engine.store.now.instant() < compaction.releases_until {
        heap::take_back();
    }
    if waste - accepted > MIN_WASTE.max(used / MIN_WASTE_PART) {
        begin(&mut engine.compaction, &engine.store);
    }
}

pub fn begin(compaction: &mut Compaction, store: &Store) {
    if !compaction.is_running() {
        compaction.at = Some(DbIndex::default());
        compaction.relocated = store.stats.relocated;
    }
}

/// Does a few microseconds of the lap, if one is running.
pub fn step(compaction: &mut Compaction, store: &mut Store) {
    let Some(db) = compaction.at.filter(|&db| store.compact_some(db)) else {
        return;
    };
    compaction.at = store.indexes_in_use().nth(db.number() as usize + 1);
    if compaction.at.is_none() {
        let moved = store.stats.relocated.saturating_sub(compaction.relocated) as usize;
        if moved <= store.count_keys(false) / 20 {
            compaction.accepted_waste = None;
        }
        compaction.releases_until = store.now.instant().plus_millis(SETTLE_MILLIS);
    }
}

/// Clients come first: a turn gives it a quarter of a slice.
pub fn tick(engine: &mut Engine, host: &mut dyn Host) {
    if engine.compaction.is_running() {
        let (start, mut elapsed) = (host.now().micros, 0);
        while engine.compaction.is_running() && elapsed < SLICE_MICROS / 4 {
            step(&mut engine.compaction, &mut engine.store);
            elapsed = host.now().micros - start;
        }
        engine.monitoring.pauses.note(
            &engine.config,
            engine.store.now,
            "active-defrag-cycle",
            elapsed,
        );
    }
}
