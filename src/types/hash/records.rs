//! The fields of a hash that are long or have had a deadline, as the records of a table.

use std::cell::Cell;

use crate::table::pass::Pass;
use crate::table::{Payload, Record, Slot, Table};
use crate::time::Instant;
use crate::types::walk::{Ticket, Walking};

/// A value that is too long to be inline is its record's object.
pub type Field = Record<Box<[u8]>>;

/// A step of a walk stops after this many bytes.
const STEP_BYTES: usize = 16 << 10;

struct Walk {
    pass: Pass,
    /// The fields that have changed ahead of the pass.
    originals: Vec<Field>,
}

#[derive(Clone, Default)]
pub struct Records {
    table: Table<Box<[u8]>>,
    /// Bytes that the table's objects point to.
    object_bytes: usize,
    /// No deadline is after this.
    latest: Instant,
    /// A deadline that some field is known to have, so that it need not be searched for again.
    witness: Cell<Option<Instant>>,
    walk: Walking<Walk>,
}

impl Records {
    #[inline]
    pub fn table(&self) -> &Table<Box<[u8]>> {
        &self.table
    }

    #[inline]
    pub fn heap_size(&self) -> usize {
        self.table.size() + self.object_bytes
    }

    /// Whether there is a record of that name, even one that has expired.
    #[inline]
    pub fn holds(&self, name: &[u8]) -> bool {
        !self.table.is_empty() && self.table.find(name).is_ok()
    }

    /// The slot of a field that has not expired.
    #[inline]
    fn find(&self, name: &[u8], now: Instant) -> Option<Slot> {
        let slot = self.table.find(name).ok()?;
        is_live(self.table.at(slot), now).then_some(slot)
    }

    #[inline]
    pub fn get(&self, name: &[u8], now: Instant) -> Option<&Field> {
        self.table.get(name).filter(|field| is_live(field, now))
    }

    /// Returns whether the field is new.
    #[inline]
    pub fn insert(
        &mut self,
        name: &[u8],
        value: &[u8],
        deadline: Option<Instant>,
        now: Instant,
    ) -> bool {
        self.note_deadline(deadline);
        let slot = match self.table.find(name) {
            Ok(slot) => slot,
            Err(hash) => {
                let field = new_field(name, value, deadline);
                self.object_bytes += object_size(&field);
                self.table.insert(hash, field);
                return true;
            }
        };
        self.before_change(slot);
        let old = self.table.at(slot);
        let is_new = !is_live(old, now);
        if old.deadline() == deadline
            && let Payload::Inline(held) = self.table.payload_mut(slot)
            && held.len() == value.len()
        {
            held.copy_from_slice(value);
        } else {
            self.table.update(slot, |old| {
                let field = new_field(name, value, deadline);
                self.object_bytes = self.object_bytes - object_size(&old) + object_size(&field);
                field
            });
        }
        is_new
    }

    pub fn remove(&mut self, name: &[u8], now: Instant) -> bool {
        let Some(slot) = self.find(name, now) else {
            return false;
        };
        self.before_change(slot);
        self.object_bytes -= object_size(&self.table.remove(slot));
        true
    }

    pub fn set_deadline(&mut self, name: &[u8], deadline: Option<Instant>, now: Instant) {
        let Some(slot) = self.find(name, now) else {
            return;
        };
        self.note_deadline(deadline);
        self.before_change(slot);
        self.table.update(slot, |mut field| {
            if field.try_set_deadline(deadline) {
                return field;
            }
            self.object_bytes -= object_size(&field);
            let field = match field.into_object() {
                Ok(value) => Record::object(name, value, deadline),
                Err(field) => new_field(name, value_of(&field), deadline),
            };
            self.object_bytes += object_size(&field);
            field
        });
    }

    /// Whether there are fields and all have expired.
    pub fn has_lapsed(&self, now: Instant) -> bool {
        let Some((count, mean)) = self.table.deadlines() else {
            return false;
        };
        // The totals nearly always settle it without a look at the fields.
        if count < self.table.len() || mean >= now || self.witness.get() >= Some(now) {
            return false;
        }
        if self.latest < now {
            return true;
        }
        let live = self.table.iter().find(|field| is_live(field, now));
        self.witness.set(live.and_then(Field::deadline));
        live.is_none()
    }

    /// Returns how many fields it removed.
    pub fn expire_some(&mut self, now: Instant, mut each: impl FnMut(&[u8])) -> usize {
        let len = self.table.len();
        (self.table).sweep(now, |field| {
            each(field.key());
            self.object_bytes -= object_size(&field);
            if let Some(walk) = self.walk.get().filter(|it| !it.pass.has_visited(&field)) {
                walk.originals.push(field);
            }
        });
        len - self.table.len()
    }

    #[inline]
    fn before_change(&mut self, slot: Slot) {
        self.witness.take();
        if let Some(walk) = self.walk.get() {
            walk.originals
                .extend(self.table.visit(slot).map(|field| field.clone()));
        }
    }

    pub fn begin_walk(&mut self, ticket: Ticket) {
        let walk = Walk {
            pass: self.table.begin_pass(),
            originals: Vec::new(),
        };
        self.walk = Walking::new(ticket, walk);
    }

    pub fn ticket(&self) -> Option<Ticket> {
        self.walk.ticket()
    }

    /// Returns whether there may be more.
    pub fn walk_on(&mut self, mut each: impl FnMut(&Field)) -> bool {
        let mut size = 0;
        let mut show = |field: &Field| {
            each(field);
            size += field.size() + object_size(field);
            size < STEP_BYTES
        };
        self.walk.step(|walk| {
            while let Some(original) = walk.originals.pop() {
                if !show(&original) {
                    return true;
                }
            }
            let next = self.table.continue_pass(walk.pass, |field| show(field));
            next.map(|pass| walk.pass = pass).is_some()
        })
    }

    #[inline]
    fn note_deadline(&mut self, deadline: Option<Instant>) {
        self.latest = self.latest.max(deadline.unwrap_or(self.latest));
    }
}

#[inline]
pub fn is_live(field: &Field, now: Instant) -> bool {
    field.deadline().is_none_or(|deadline| deadline >= now)
}

#[inline]
pub fn value_of(field: &Field) -> &[u8] {
    match field.payload() {
        Payload::Inline(value) => value,
        Payload::Object(value) => value,
    }
}

#[inline]
fn new_field(name: &[u8], value: &[u8], deadline: Option<Instant>) -> Field {
    Record::inline(name, value, deadline)
        .unwrap_or_else(|| Record::object(name, value.into(), deadline))
}

#[inline]
fn object_size(field: &Field) -> usize {
    match field.payload() {
        Payload::Inline(_) => 0,
        Payload::Object(value) => value.len(),
    }
}
