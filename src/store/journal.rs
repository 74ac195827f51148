//! What has changed since the engine last looked.

use super::{DbIndex, Event};

#[derive(Clone, Copy, Debug)]
pub enum Change<Key> {
    Key { db: DbIndex, key: Key, event: Event },
    Flushed(DbIndex),
    Swapped(DbIndex, DbIndex),
}

#[derive(Debug, Default)]
pub struct Journal {
    /// While nobody listens, nothing is recorded.
    pub is_on: bool,
    /// Whether `keymiss`, `new`, `overwritten` and `type_changed` are recorded too.
    pub hears_lookups: bool,
    /// Whether the fields that a hash's event concerns are recorded too.
    pub hears_fields: bool,
    /// A key is held as its length. Its bytes are in `keys`, after those of the one before.
    changes: Vec<Change<usize>>,
    keys: Vec<u8>,
    /// Each with the number of changes before it. It belongs to the next event of a hash.
    fields: Vec<(usize, Box<[u8]>)>,
}

impl Journal {
    #[inline]
    pub(super) fn record(&mut self, db: DbIndex, key: &[u8], event: Event) {
        if self.is_on {
            self.keys.extend_from_slice(key);
            self.changes.push(Change::Key {
                db,
                key: key.len(),
                event,
            });
        }
    }

    #[cold]
    pub(super) fn record_field(&mut self, field: &[u8]) {
        self.fields.push((self.changes.len(), field.into()));
    }

    pub fn fields(&self) -> impl Iterator<Item = (usize, &[u8])> {
        self.fields.iter().map(|(from, field)| (*from, &**field))
    }

    pub(super) fn record_database(&mut self, change: Change<usize>) {
        if self.is_on {
            self.changes.push(change);
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.changes.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = Change<&[u8]>> {
        let mut keys = self.keys.as_slice();
        self.changes.iter().map(move |change| match *change {
            Change::Key { db, key, event } => Change::Key {
                db,
                key: keys.split_off(..key).unwrap_or_default(),
                event,
            },
            Change::Flushed(db) => Change::Flushed(db),
            Change::Swapped(a, b) => Change::Swapped(a, b),
        })
    }

    /// Moves the changes into `reader`, so that they can be acted on while new ones are recorded.
    pub fn hand_over(&mut self, reader: &mut Self) {
        std::mem::swap(&mut self.changes, &mut reader.changes);
        std::mem::swap(&mut self.keys, &mut reader.keys);
        std::mem::swap(&mut self.fields, &mut reader.fields);
    }

    pub fn clear(&mut self) {
        self.changes.clear();
        self.keys.clear();
        self.fields = Vec::new();
        self.changes.shrink_to(1 << 12);
        self.keys.shrink_to(1 << 16);
    }
}
