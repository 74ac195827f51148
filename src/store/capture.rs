//! What a snapshot that is under way has encoded, and has yet to.
//!
//! A small value is encoded at once. A large one joins a queue, and is walked a part at a time. Its
//! bytes must not be interrupted, so whatever else is encoded meanwhile waits behind it.

use std::collections::VecDeque;

use super::index::DbIndex;
use super::keyspace::{Keyspace, Walk};
use super::view::{View, object_size};
use crate::table::{Payload, Record};
use crate::types::{Piece, Ticket, Value};

/// A larger value is encoded in slices.
const SLICED_FROM: usize = if cfg!(test) { 1 << 10 } else { 32 << 10 };

/// How a snapshot is written.
pub trait Format: Send {
    /// The keys that follow are in this database.
    fn select(&self, out: &mut Vec<u8>, db: DbIndex);

    fn key(&self, out: &mut Vec<u8>, view: View);

    /// The same, for a key whose pieces are to follow. `None` if it cannot be written so.
    fn begin_key(&self, out: &mut Vec<u8>, view: View) -> Option<Box<dyn Slicer>>;
}

/// Writes the rest of one key.
pub trait Slicer: Send {
    fn add(&mut self, out: &mut Vec<u8>, piece: Piece);

    /// Writes some of what follows the last piece. Returns whether there is more.
    fn finish(&mut self, out: &mut Vec<u8>) -> bool;
}

/// Where a value that is being walked is now.
enum Home {
    /// In some database.
    Key(Box<[u8]>),
    /// Its key has let go of it.
    Here(Value),
}

struct Large {
    home: Home,
    /// Its database at the start.
    db: DbIndex,
    /// What comes before its pieces, until it has its turn.
    head: Vec<u8>,
    slicer: Box<dyn Slicer>,
    has_more_pieces: bool,
}

pub(super) struct Capture {
    /// There is none once the snapshot has been given up.
    format: Option<Box<dyn Format>>,
    /// What is ready to be taken.
    pub bytes: Vec<u8>,
    /// What follows the first of `large`, if that has begun.
    behind: Option<Vec<u8>>,
    /// The database that was last selected, in the order of the output.
    selected: Option<DbIndex>,
    large: VecDeque<Large>,
    /// How many have left `large`, which is the ticket of its first.
    finished: u64,
    pub flushed: Vec<Keyspace>,
}

impl Capture {
    pub fn new(header: Vec<u8>, format: Box<dyn Format>) -> Self {
        Self {
            format: Some(format),
            bytes: header,
            behind: None,
            selected: None,
            large: VecDeque::new(),
            finished: 0,
            flushed: Vec::new(),
        }
    }

    pub fn abandon(&mut self) {
        (self.format, self.bytes) = (None, Vec::new());
        self.behind.iter_mut().for_each(|bytes| *bytes = Vec::new());
    }

    pub fn has_large(&self) -> bool {
        !self.large.is_empty()
    }

    #[inline]
    pub fn add(&mut self, walk: Walk, record: &mut Record<Value>) {
        if object_size(record) > SLICED_FROM && self.enqueue(walk.db, record).is_some() {
            return;
        }
        let Some(format) = &self.format else { return };
        let out = self.behind.as_mut().unwrap_or(&mut self.bytes);
        if self.selected.replace(walk.db) != Some(walk.db) {
            format.select(out, walk.db);
        }
        format.key(out, View(record));
    }

    #[cold]
    fn enqueue(&mut self, db: DbIndex, record: &mut Record<Value>) -> Option<()> {
        View(record).object().filter(|value| value.has_parts())?;
        let mut head = Vec::new();
        let slicer = self.format.as_ref()?.begin_key(&mut head, View(record))?;
        let ticket = Ticket(self.finished + self.large.len() as u64);
        object_in(record)?.begin_walk(ticket);
        self.large.push_back(Large {
            home: Home::Key(record.key().into()),
            db,
            head,
            slicer,
            has_more_pieces: true,
        });
        Some(())
    }

    fn home_of(&mut self, ticket: Ticket) -> &mut Home {
        &mut self.large[(ticket.0 - self.finished) as usize].home
    }

    /// A value that is being walked has a new key.
    pub fn follow(&mut self, ticket: Ticket, key: &[u8]) {
        *self.home_of(ticket) = Home::Key(key.into());
    }

    /// A value that is being walked has no key any more.
    pub fn adopt(&mut self, ticket: Ticket, value: Value) {
        *self.home_of(ticket) = Home::Here(value);
    }

    /// Walks the first large value until `bytes` is `until` long. Returns the value, if that has
    /// ended its walk and nothing else needs it.
    pub fn slice(&mut self, keyspaces: &mut [Keyspace], until: usize) -> Option<Value> {
        let (large, out) = (self.large.front_mut()?, &mut self.bytes);
        if self.behind.is_none() {
            if let Some(format) = &self.format {
                format.select(out, large.db);
                out.append(&mut large.head);
            }
            (self.selected, self.behind) = (Some(large.db), Some(Vec::new()));
        }
        if large.has_more_pieces {
            let value = match &mut large.home {
                Home::Here(value) => value,
                Home::Key(key) => (keyspaces.iter_mut().chain(&mut self.flushed))
                    .find_map(|keyspace| walked_in(keyspace, key, Ticket(self.finished)))
                    .expect("a value that is being walked is followed wherever it goes"),
            };
            // A part may yield nothing, so they are counted too.
            for _ in 0..256 {
                large.has_more_pieces = value.walk_on(&mut |piece| {
                    if self.format.is_some() {
                        large.slicer.add(out, piece);
                    }
                });
                if !large.has_more_pieces || out.len() >= until {
                    break;
                }
            }
        }
        if large.has_more_pieces || (self.format.is_some() && large.slicer.finish(out)) {
            return None;
        }
        self.finish_first()
    }

    fn finish_first(&mut self) -> Option<Value> {
        let (large, mut behind) = (self.large.pop_front()?, self.behind.take()?);
        self.finished += 1;
        if self.format.is_some() {
            self.bytes.append(&mut behind);
        }
        match large.home {
            Home::Here(value) => Some(value),
            Home::Key(_) => None,
        }
    }
}

fn object_in(record: &mut Record<Value>) -> Option<&mut Value> {
    match record.payload_mut() {
        Payload::Object(value) => Some(value),
        Payload::Inline(_) => None,
    }
}

fn walked_in<'k>(keyspace: &'k mut Keyspace, key: &[u8], ticket: Ticket) -> Option<&'k mut Value> {
    match keyspace.table.payload_mut(keyspace.table.find(key).ok()?) {
        Payload::Object(value) if value.ticket() == Some(ticket) => Some(value),
        _ => None,
    }
}
