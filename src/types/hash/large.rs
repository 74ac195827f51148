//! A hash that is too large to be packed.
//!
//! Each field is in one of two places. Short ones are packed into buckets. One that is long or is
//! given a deadline becomes a record, and never moves back: so a scan that visits the buckets first
//! cannot miss a field that moves meanwhile.

use super::records::{Field, Records, is_live, value_of};
use crate::time::Instant;
use crate::types::packed::{Element, Text, buckets::Buckets};
use crate::types::walk::Ticket;

/// The most bytes of name and value that are packed, since a change copies a field's whole bucket.
pub const MAX_SHORT: usize = 192;
/// Set in a cursor once the buckets are done. It is above the bits of either kind of cursor.
const IN_RECORDS: u64 = 1 << 48;

#[derive(Clone, Default)]
pub struct Large {
    pub short: Buckets<2>,
    pub records: Records,
}

impl Large {
    /// With the fields that have expired.
    #[inline]
    pub fn stored(&self) -> usize {
        self.short.len() + self.records.table().len()
    }

    #[inline]
    pub fn heap_size(&self) -> usize {
        size_of::<Self>() + self.short.heap_size() + self.records.heap_size()
    }

    /// The field's value and deadline.
    #[inline]
    pub fn get(&self, name: &[u8], now: Instant) -> Option<(Text<'_>, Option<Instant>)> {
        if let Some([_, value]) = self.short.get(name) {
            return Some((value.text(), None));
        }
        let field = self.records.get(name, now)?;
        Some((Text::Stored(value_of(field)), field.deadline()))
    }

    /// Returns whether the field is new.
    #[inline]
    pub fn insert(&mut self, name: &[u8], value: &[u8], now: Instant) -> bool {
        if name.len() + value.len() > MAX_SHORT || self.records.holds(name) {
            let was_short = self.short.remove(name);
            return self.records.insert(name, value, None, now) && !was_short;
        }
        let place = self.short.find(name);
        self.short.put(place, [name, value].map(Element::of));
        !place.is_taken()
    }

    pub fn remove(&mut self, name: &[u8], now: Instant) -> bool {
        self.short.remove(name) || self.records.remove(name, now)
    }

    pub fn set_deadline(&mut self, name: &[u8], deadline: Option<Instant>, now: Instant) {
        let place = self.short.find(name);
        if let Some([_, value]) = self.short.at(place) {
            self.records.insert(name, &value.text(), deadline, now);
            self.short.remove_at(place);
        } else {
            self.records.set_deadline(name, deadline, now);
        }
    }

    pub fn has_lapsed(&self, now: Instant) -> bool {
        self.short.len() == 0 && self.records.has_lapsed(now)
    }

    pub fn iter_with_deadlines(
        &self,
        now: Instant,
    ) -> impl Iterator<Item = ((Text<'_>, Text<'_>), Option<Instant>)> {
        let records = self.records.table().iter();
        let live = records.filter(move |field| is_live(field, now));
        let short = self.short.iter().map(|row| (pair_in(row), None));
        short.chain(live.map(|field| (pair_of(field), field.deadline())))
    }

    pub fn random(&self, now: Instant) -> Option<(Text<'_>, Text<'_>)> {
        if fastrand::choice(0..self.stored())? < self.short.len() {
            return self.short.random().map(pair_in);
        }
        let field = self.records.table().random()?;
        is_live(field, now).then(|| pair_of(field))
    }

    pub fn scan(&self, cursor: u64, now: Instant, mut each: impl FnMut(&[u8], &[u8])) -> u64 {
        let table = self.records.table();
        if cursor & IN_RECORDS == 0 {
            let visit = |[name, value]: [Element; 2]| each(&name.text(), &value.text());
            return match self.short.scan(cursor, visit) {
                0 if !table.is_empty() => IN_RECORDS,
                next => next,
            };
        }
        let next = table.scan(cursor & !IN_RECORDS, |field| {
            if is_live(field, now) {
                each(field.key(), value_of(field));
            }
        });
        if next == 0 { 0 } else { next | IN_RECORDS }
    }

    pub fn begin_walk(&mut self, ticket: Ticket) {
        self.short.begin_walk(ticket);
        self.records.begin_walk(ticket);
    }

    pub fn ticket(&self) -> Option<Ticket> {
        self.short.ticket().or(self.records.ticket())
    }

    pub fn walk_on(&mut self, mut each: impl FnMut((Text, Text), Option<Instant>)) -> bool {
        self.short.walk_on(|row| each(pair_in(row), None))
            | (self.records).walk_on(|field| each(pair_of(field), field.deadline()))
    }
}

#[inline]
pub fn pair_in([name, value]: [Element<'_>; 2]) -> (Text<'_>, Text<'_>) {
    (name.text(), value.text())
}

#[inline]
fn pair_of(field: &Field) -> (Text<'_>, Text<'_>) {
    (Text::Stored(field.key()), Text::Stored(value_of(field)))
}
