//! All the databases, and what they share.

use super::capture::Capture;
use super::index::DbIndex;
use super::journal::Journal;
use super::keyspace::Keyspace;
use super::replay::Replay;
use super::usage::Usage;
use super::view::{View, hash_in};
use crate::table::{Record, Table};
use crate::time::{Instant, Now};
use crate::types::stream::Window;
use crate::types::{Feature, Value};

/// Anything larger is freed away from the thread that runs commands.
pub const SLOW_TO_FREE: usize = 256 * 1024;
/// Except a string, which is one block. Up to this size, freeing it costs less than handing it over.
const QUICK_BLOCK: usize = 4 << 20;

/// Something that is slow to free, and only remains to be dropped.
pub type Garbage = Box<dyn Send>;

#[derive(Clone, Copy, Debug, Default)]
pub struct Stats {
    pub hits: u64,
    pub misses: u64,
    pub expired: u64,
    pub evicted: u64,
    /// Allocations that compaction has moved.
    pub relocated: u64,
}

/// The settings that data commands obey.
#[derive(Clone, Copy, Debug, Default)]
pub struct Limits {
    pub max_string_len: usize,
    /// `DUMP` is to write what Valkey reads, where it can.
    pub writes_for_valkey: bool,
    /// For the streams that have none of their own.
    pub idempotence_window: Window,
}

pub struct Store {
    pub(super) keyspaces: Box<[Keyspace]>,
    /// Those from this number on have never held a key.
    pub(super) in_use: u32,
    pub usage: Usage,
    /// No deadline of a key or a field, in any database, is before this.
    pub(super) earliest_deadline: Instant,
    pub(super) garbage: Vec<Garbage>,
    /// The time as commands see it. It stands still while one runs.
    pub now: Now,
    /// While writes are paused, an expired key or field is hidden and not removed.
    pub is_frozen: bool,

    /// How many changes there have ever been, expiry aside.
    pub changes: u64,
    /// `FLUSHALL` has run, which a snapshot on disk should follow soon.
    pub was_emptied: bool,
    pub replay: Replay,
    pub(super) capture: Option<Capture>,
    pub limits: Limits,
    pub journal: Journal,
    pub stats: Stats,
}

impl Store {
    pub fn new(databases: usize, now: Now) -> Self {
        Self {
            keyspaces: (0..databases).map(|_| Keyspace::default()).collect(),
            in_use: 0,
            usage: Usage::default(),
            earliest_deadline: Instant::NEVER,
            garbage: Vec::new(),
            now,
            is_frozen: false,

            changes: 0,
            was_emptied: false,
            replay: Replay::default(),
            capture: None,
            limits: Limits::default(),
            journal: Journal::default(),
            stats: Stats::default(),
        }
    }

    /// The database with that number, if there is one.
    pub fn index(&self, number: i64) -> Option<DbIndex> {
        u32::try_from(number)
            .ok()
            .filter(|&n| (n as usize) < self.keyspaces.len())
            .map(DbIndex)
    }

    pub fn indexes(&self) -> impl Iterator<Item = DbIndex> + use<> {
        (0..self.keyspaces.len() as u32).map(DbIndex)
    }

    /// Without the databases at the end that have never been used.
    pub fn indexes_in_use(&self) -> impl Iterator<Item = DbIndex> + use<> {
        (0..self.in_use).map(DbIndex)
    }

    #[inline]
    pub fn table(&self, index: DbIndex) -> &Table<Value> {
        &self.keyspaces[index.0 as usize].table
    }

    #[inline]
    pub(super) fn keyspace(&mut self, index: DbIndex) -> &mut Keyspace {
        &mut self.keyspaces[index.0 as usize]
    }

    /// Bytes allocated for all keys and values.
    #[inline]
    pub fn used_memory(&self) -> usize {
        size_of_val(&*self.keyspaces)
            + self.keyspaces[..self.in_use as usize]
                .iter()
                .map(Keyspace::size)
                .sum::<usize>()
    }

    /// The same without the tables that hold them.
    pub fn dataset_memory(&self) -> usize {
        let size = |keyspace: &Keyspace| keyspace.table.record_bytes() + keyspace.object_bytes;
        self.keyspaces.iter().map(size).sum()
    }

    /// The time after which `expire_some` may have something to do.
    pub fn earliest_deadline(&self) -> Instant {
        if self.is_frozen {
            Instant::NEVER
        } else {
            self.earliest_deadline
        }
    }

    /// Whether any key or field may have expired. Mostly none has, and a lookup need not check.
    #[inline]
    pub(super) fn has_overdue(&self, horizon: Instant) -> bool {
        self.earliest_deadline < horizon
    }

    /// The newest that any value has.
    pub fn newest_feature(&self) -> Feature {
        let features = self.keyspaces.iter().map(|it| it.census.newest());
        features.max().unwrap_or(Feature::Plain)
    }

    /// Looks a key up with no side effect.
    pub fn peek(&self, index: DbIndex, key: &[u8]) -> Option<View<'_>> {
        self.peek_from(self.now.instant(), index, key)
    }

    /// The same, for a reader to whom only what has a deadline before `horizon` is gone.
    pub fn peek_from(&self, horizon: Instant, index: DbIndex, key: &[u8]) -> Option<View<'_>> {
        self.live(self.table(index).get(key)?, horizon)
    }

    /// The record, unless it has expired.
    pub(super) fn live<'r>(&self, record: &'r Record<Value>, horizon: Instant) -> Option<View<'r>> {
        let has_expired = self.has_overdue(horizon)
            && (record.deadline().is_some_and(|time| time < horizon)
                || hash_in(record).is_some_and(|hash| hash.has_lapsed(horizon)));
        (!has_expired).then_some(View(record))
    }

    /// Has something that may be large freed on another thread.
    pub fn dispose(&mut self, garbage: Option<impl Send + 'static>) {
        self.garbage
            .extend(garbage.map(|garbage| Box::new(garbage) as Garbage));
    }

    pub fn take_garbage(&mut self) -> Vec<Garbage> {
        std::mem::take(&mut self.garbage)
    }
}

/// Frees a record: at once, on another thread, or once a snapshot has done with it.
#[inline]
pub(super) fn discard(
    record: Record<Value>,
    garbage: &mut Vec<Garbage>,
    capture: &mut Option<Capture>,
) {
    if let Ok(value) = record.into_object() {
        discard_value(value, garbage, capture);
    }
}

pub(super) fn discard_value(
    value: Value,
    garbage: &mut Vec<Garbage>,
    capture: &mut Option<Capture>,
) {
    if let Some(capture) = capture
        && let Some(ticket) = value.ticket()
    {
        capture.adopt(ticket, value);
    } else if value.heap_size() > SLOW_TO_FREE
        && !matches!(&value, Value::String(blob) if blob.heap_size() <= QUICK_BLOCK)
    {
        garbage.push(Box::new(value));
    }
}

impl Store {
    pub fn is_capturing(&self) -> bool {
        self.capture.is_some()
    }
}
