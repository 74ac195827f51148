//! The databases: keys, deadlines, memory accounting and the change journal. Knows no protocol.
//!
//! A key past its deadline is never seen: it is removed when it is looked up, or else by
//! [`Store::expire_some`]. Every change goes through an [`Entry`], an [`Edit`] or a method of
//! [`Db`], which record it in the [`Journal`], so no command can forget to.

mod census;
mod db;
mod edit;
mod entry;
mod event;
mod field_expiry;
mod journal;
mod replay;
mod snapshot;
#[cfg(test)]
mod tests;
mod upkeep;
mod usage;
mod view;

use std::fmt;

pub use db::Db;
pub use edit::Edit;
pub use entry::Entry;
pub use event::{Class, Event};
pub use journal::{Change, Journal};
pub use replay::{Recorder, Replay};
pub use usage::{Counting, Usage};
pub use view::{Str, View, WrongType};

use crate::table::{Hand, Payload, Record, Table};
use crate::time::{Instant, Now};
use crate::types::{Feature, Value};
use census::Census;
use field_expiry::{Timetable, hash_in};
use snapshot::{Capture, Walk};

/// Anything larger is freed away from the thread that runs commands.
const SLOW_TO_FREE: usize = 256 * 1024;

/// The number of a database that exists.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct DbIndex(u32);

impl DbIndex {
    pub fn number(self) -> u32 {
        self.0
    }
}

impl fmt::Display for DbIndex {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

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
    /// An `EVAL` script is running.
    pub is_in_eval: bool,
}

#[derive(Default)]
struct Keyspace {
    table: Table<Value>,
    /// Bytes that the table's objects point to.
    object_bytes: usize,
    /// The hashes whose fields have deadlines.
    timetable: Timetable,
    census: Census,
    /// Where a snapshot has got to.
    walk: Option<Walk>,
    eviction_hand: Hand,
    compaction_hand: Hand,
}

impl Keyspace {
    fn size(&self) -> usize {
        self.table.size() + self.object_bytes + self.timetable.size()
    }

    fn earliest_deadline(&self) -> Option<Instant> {
        let of_keys = self.table.earliest_deadline();
        of_keys.into_iter().chain(self.timetable.earliest()).min()
    }
}

pub struct Store {
    keyspaces: Box<[Keyspace]>,
    /// Those from this number on have never held a key.
    in_use: u32,
    pub usage: Usage,
    /// No deadline of a key or a field, in any database, is before this.
    earliest_deadline: Instant,
    garbage: Vec<Garbage>,
    /// The time as commands see it. It stands still while one runs.
    pub now: Now,
    /// While writes are paused, an expired key or field is hidden and not removed.
    pub is_frozen: bool,
    /// Commands from a log or a primary are running. For them nothing expires until they say so.
    pub is_replaying: bool,
    /// How many changes there have ever been, expiry aside.
    pub changes: u64,
    /// `FLUSHALL` has run, which a snapshot on disk should follow soon.
    pub was_emptied: bool,
    pub replay: Replay,
    capture: Option<Capture>,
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
            is_replaying: false,
            changes: 0,
            was_emptied: false,
            replay: Replay::default(),
            capture: None,
            limits: Limits::default(),
            journal: Journal::default(),
            stats: Stats::default(),
        }
    }

    #[inline]
    pub fn db(&mut self, index: DbIndex) -> Db<'_> {
        Db::new(self, index)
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
    fn keyspace(&mut self, index: DbIndex) -> &mut Keyspace {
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
    fn has_overdue(&self) -> bool {
        self.now.is_past(self.earliest_deadline) && !self.is_replaying
    }

    /// Whatever has a deadline before this counts as gone.
    #[inline]
    pub fn horizon(&self) -> Instant {
        if self.is_replaying {
            Instant::DAWN
        } else {
            self.now.instant()
        }
    }

    /// The newest that any value has.
    pub fn newest_feature(&self) -> Feature {
        let features = self.keyspaces.iter().map(|it| it.census.newest());
        features.max().unwrap_or(Feature::Plain)
    }

    /// Takes over the data of a store with as many databases, in constant time.
    pub fn replace_with(&mut self, other: Self) {
        self.flush_all();
        self.changes += other.changes + 1;
        self.in_use = other.in_use;
        (self.keyspaces, self.earliest_deadline) = (other.keyspaces, other.earliest_deadline);
    }

    pub fn flush_all(&mut self) {
        self.indexes().for_each(|index| self.db(index).flush());
    }

    /// Removes some of the most overdue keys or fields, in about a tenth of a millisecond at most.
    pub fn expire_some(&mut self) {
        if let Some((deadline, index)) = self.first_due()
            && self.now.is_past(deadline)
            && !self.is_frozen
        {
            if self.table(index).earliest_deadline() == Some(deadline) {
                self.expire_keys(index);
            } else {
                self.expire_fields(index);
            }
        }
        self.earliest_deadline = self.first_due().map_or(Instant::NEVER, |(time, _)| time);
    }

    fn first_due(&self) -> Option<(Instant, DbIndex)> {
        let keyspaces = self.keyspaces.iter().zip(self.indexes_in_use());
        keyspaces
            .filter_map(|(keyspace, index)| Some((keyspace.earliest_deadline()?, index)))
            .min()
    }

    fn expire_keys(&mut self, index: DbIndex) {
        let keyspace = &mut self.keyspaces[index.0 as usize];
        keyspace.table.sweep(self.now.instant(), |record| {
            self.stats.expired += 1;
            self.journal.record(index, record.key(), Event::EXPIRED);
            self.replay.expire(index, &[b"DEL", record.key()]);
            if let (Some(walk), Some(capture)) = (keyspace.walk, &mut self.capture)
                && !walk.pass.has_visited(&record)
            {
                capture.add(walk, View(&record));
            }
            keyspace.object_bytes -= object_size(&record);
            keyspace.timetable.forget(&record);
            keyspace.census.forget(&record);
            discard(record, &mut self.garbage);
        });
    }

    fn expire_fields(&mut self, index: DbIndex) {
        let now = self.now.instant();
        if let Some(visit) = self.keyspace(index).timetable.pop(now) {
            // Looking a hash up is what removes its fields.
            Entry::find(self, index, visit.key()).schedule_fields();
        }
    }

    /// Looks a key up with no side effect.
    pub fn peek(&self, index: DbIndex, key: &[u8]) -> Option<View<'_>> {
        self.live(self.table(index).get(key)?)
    }

    /// The record, unless it has expired.
    fn live<'r>(&self, record: &'r Record<Value>) -> Option<View<'r>> {
        let has_expired = self.has_overdue()
            && (record.deadline().is_some_and(|time| self.now.is_past(time))
                || hash_in(record).is_some_and(|hash| hash.has_lapsed(self.now.instant())));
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

#[inline]
fn object_size(record: &Record<Value>) -> usize {
    match record.payload() {
        Payload::Inline(_) => 0,
        Payload::Object(value) => value.heap_size(),
    }
}

#[inline]
fn discard(record: Record<Value>, garbage: &mut Vec<Garbage>) {
    if object_size(&record) > SLOW_TO_FREE {
        garbage.push(Box::new(record));
    }
}
