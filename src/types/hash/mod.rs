//! Fields with values, and perhaps deadlines.
//!
//! A small hash is packed, each field before its value, in order of insertion. Its first
//! deadline gives every field room for one. A hash with many or long fields is unpacked. Methods
//! take the time, and act as if the fields with a deadline before it were gone; only
//! [`Hash::expire_some`] removes them.

pub mod builder;
mod large;
mod records;
#[cfg(test)]
mod tests;
mod timed;

use super::collection::Depth;
use super::packed::{Either, Element, MAX_ELEMENT_LEN, Packed, Text};
use super::walk::Ticket;
use super::{Collection, Feature};
use crate::time::Instant;
use large::{Large, pair_in};
use timed::Timed;

/// Redis's default `hash-max-listpack-entries`.
const MAX_PACKED: usize = 512;

#[derive(Clone)]
pub struct Hash(Form);

#[derive(Clone)]
enum Form {
    Packed(Packed),
    Timed(Timed),
    Large(Box<Large>),
}

impl Default for Hash {
    fn default() -> Self {
        Self(Form::Packed(Packed::default()))
    }
}

impl Hash {
    /// Takes constant time, unless expired fields are waiting to be removed.
    pub fn len(&self, now: Instant) -> usize {
        match &self.0 {
            Form::Packed(packed) => packed.len() / 2,
            Form::Timed(timed) => timed.stored() - timed.count_overdue(now),
            Form::Large(large) => large.stored() - large.records.table().count_overdue(now),
        }
    }

    #[inline]
    pub fn get(&self, field: &[u8], now: Instant) -> Option<Text<'_>> {
        match &self.0 {
            Form::Packed(packed) => {
                let (_, at) = packed.find(Element::of(field), 2)?;
                Some(packed.get(packed.after(at)).text())
            }
            Form::Timed(timed) => timed.get(field, now).map(|(value, _)| value),
            Form::Large(large) => large.get(field, now).map(|(value, _)| value),
        }
    }

    /// Sets a field, and takes away any deadline that it had. Returns whether it is new.
    #[inline]
    pub fn insert(&mut self, field: &[u8], value: &[u8], now: Instant) -> bool {
        if let Form::Packed(packed) = &mut self.0
            && field.len().max(value.len()) <= MAX_ELEMENT_LEN
        {
            let (field, value) = (Element::of(field), Element::of(value));
            if let Some((_, at)) = packed.find(field, 2) {
                packed.splice(packed.after(at), 1, [value]);
                return false;
            }
            if packed.len() / 2 < MAX_PACKED {
                packed.push([field, value]);
                return true;
            }
        }
        match self.timed_with_room(field, value) {
            Some(timed) => timed.insert(field, value, None, now),
            None => self.unpacked().insert(field, value, now),
        }
    }

    /// Sets `count` fields, and returns how many are new.
    #[inline]
    pub fn insert_all<'p>(
        &mut self,
        pairs: impl Iterator<Item = (&'p [u8], &'p [u8])>,
        count: usize,
        now: Instant,
    ) -> usize {
        // As in Redis, so many make a large hash, even if some are the same.
        let are_many = count > MAX_PACKED;
        if are_many {
            self.unpacked().short.reserve(count);
        }
        let added = pairs.filter(|(field, value)| self.insert(field, value, now));
        let added = added.count();
        if are_many {
            self.unpacked().short.shrink();
        }
        added
    }

    /// Sets a field, which keeps any deadline that it has.
    pub fn update(&mut self, field: &[u8], value: &[u8], now: Instant) {
        let deadline = match self.earliest_deadline() {
            Some(_) => self.deadline(field, now).flatten(),
            None => None,
        };
        if deadline.is_none() {
            self.insert(field, value, now);
        } else if let Some(timed) = self.timed_with_room(field, value) {
            timed.insert(field, value, deadline, now);
        } else {
            self.unpacked().records.insert(field, value, deadline, now);
        }
    }

    /// Returns whether the field was there.
    pub fn remove(&mut self, field: &[u8], now: Instant) -> bool {
        match &mut self.0 {
            Form::Packed(packed) => packed
                .find(Element::of(field), 2)
                .map(|(_, at)| packed.splice(at, 2, []))
                .is_some(),
            Form::Timed(timed) => timed.remove(field, now),
            Form::Large(large) => large.remove(field, now),
        }
    }

    /// Each field with its value.
    pub fn iter(&self, now: Instant) -> impl Iterator<Item = (Text<'_>, Text<'_>)> {
        self.iter_with_deadlines(now).map(|(pair, _)| pair)
    }

    pub fn iter_with_deadlines(
        &self,
        now: Instant,
    ) -> impl Iterator<Item = ((Text<'_>, Text<'_>), Option<Instant>)> {
        match &self.0 {
            Form::Packed(packed) => Either::Left(packed.rows().map(|row| (pair_in(row), None))),
            Form::Timed(timed) => Either::Right(Either::Left(timed.iter_with_deadlines(now))),
            Form::Large(large) => Either::Right(Either::Right(large.iter_with_deadlines(now))),
        }
    }

    /// A field picked at random. `None` may mean only that the one picked has expired.
    pub fn random(&self, now: Instant) -> Option<(Text<'_>, Text<'_>)> {
        match &self.0 {
            Form::Packed(packed) => {
                let index = fastrand::choice(0..packed.len() / 2)?;
                Some(pair_in(packed.row(packed.skip(Packed::START, 2 * index))))
            }
            Form::Timed(timed) => timed.random(now),
            Form::Large(large) => large.random(now),
        }
    }

    /// Visits a few fields from `cursor` on, or all of a small hash. Returns the next cursor, which
    /// is 0 at the end.
    pub fn scan(&self, cursor: u64, now: Instant, mut each: impl FnMut(&[u8], &[u8])) -> u64 {
        if let Form::Large(large) = &self.0 {
            return large.scan(cursor, now, each);
        }
        (self.iter(now)).for_each(|(field, value)| each(&field, &value));
        0
    }

    pub(super) fn walk_on(&mut self, each: impl FnMut((Text, Text), Option<Instant>)) -> bool {
        match &mut self.0 {
            Form::Large(large) => large.walk_on(each),
            _ => false,
        }
    }

    /// The hash, if it is packed with deadlines and can stay so with this field.
    #[inline]
    fn timed_with_room(&mut self, field: &[u8], value: &[u8]) -> Option<&mut Timed> {
        let Form::Timed(timed) = &mut self.0 else {
            return None;
        };
        let is_short = field.len().max(value.len()) <= MAX_ELEMENT_LEN;
        (is_short && (timed.stored() < MAX_PACKED || timed.holds(field))).then_some(timed)
    }

    #[inline]
    fn unpacked(&mut self) -> &mut Large {
        if !matches!(self.0, Form::Large(_)) {
            // Expired fields come along, since their removal has yet to be announced.
            let (mut large, dawn) = (Box::<Large>::default(), Instant::DAWN);
            for ((field, value), deadline) in self.iter_with_deadlines(dawn) {
                match deadline {
                    None => large.insert(&field, &value, dawn),
                    Some(_) => large.records.insert(&field, &value, deadline, dawn),
                };
            }
            self.0 = Form::Large(large);
        }
        match &mut self.0 {
            Form::Large(large) => large,
            _ => unreachable!("it has just been unpacked"),
        }
    }
}

/// Deadlines.
impl Hash {
    /// The field's deadline, if there is such a field.
    pub fn deadline(&self, field: &[u8], now: Instant) -> Option<Option<Instant>> {
        match &self.0 {
            Form::Packed(packed) => packed.find(Element::of(field), 2).map(|_| None),
            Form::Timed(timed) => timed.get(field, now).map(|(_, deadline)| deadline),
            Form::Large(large) => large.get(field, now).map(|(_, deadline)| deadline),
        }
    }

    /// Does nothing to a field that does not exist.
    pub fn set_deadline(&mut self, field: &[u8], deadline: Option<Instant>, now: Instant) {
        if deadline.is_some() {
            self.make_room_for_deadlines();
        }
        match &mut self.0 {
            Form::Packed(_) => {}
            Form::Timed(timed) => timed.set_deadline(field, deadline, now),
            Form::Large(large) => large.set_deadline(field, deadline, now),
        }
    }

    fn make_room_for_deadlines(&mut self) {
        if let Form::Packed(packed) = &self.0 {
            self.0 = Form::Timed(Timed::from_pairs(packed));
        }
    }

    #[inline]
    pub fn has_deadlines(&self) -> bool {
        match &self.0 {
            Form::Packed(_) => false,
            Form::Timed(timed) => timed.earliest_deadline().is_some(),
            Form::Large(large) => large.records.table().deadlines().is_some(),
        }
    }

    /// A time that no field's deadline is before.
    #[inline]
    pub fn earliest_deadline(&self) -> Option<Instant> {
        match &self.0 {
            Form::Packed(_) => None,
            Form::Timed(timed) => timed.earliest_deadline(),
            Form::Large(large) => large.records.table().earliest_deadline(),
        }
    }

    /// Whether it has fields, and all of them have expired.
    pub fn has_lapsed(&self, now: Instant) -> bool {
        match &self.0 {
            Form::Packed(_) => false,
            Form::Timed(timed) => timed.stored() > 0 && timed.count_overdue(now) == timed.stored(),
            Form::Large(large) => large.has_lapsed(now),
        }
    }

    /// Removes some expired fields, or all of a small hash's, and returns how many.
    pub fn expire_some(&mut self, now: Instant, each: impl FnMut(&[u8])) -> usize {
        match &mut self.0 {
            Form::Packed(_) => 0,
            Form::Timed(timed) => timed.expire(now, each),
            Form::Large(large) => large.records.expire_some(now, each),
        }
    }
}

impl Collection for Hash {
    #[inline]
    fn heap_size(&self) -> usize {
        match &self.0 {
            Form::Packed(packed) => packed.heap_size(),
            Form::Timed(timed) => timed.packed().heap_size(),
            Form::Large(large) => large.heap_size(),
        }
    }

    #[inline]
    fn is_spent(&self) -> bool {
        match &self.0 {
            Form::Packed(packed) => packed.len() == 0,
            Form::Timed(timed) => timed.stored() == 0,
            Form::Large(large) => large.stored() == 0,
        }
    }

    #[inline]
    fn feature(&self) -> Feature {
        if self.has_deadlines() {
            Feature::FieldDeadlines
        } else {
            Feature::Plain
        }
    }

    fn small_block(&self) -> Option<&[u8]> {
        match &self.0 {
            Form::Packed(packed) => Some(packed.block()),
            Form::Timed(timed) => Some(timed.packed().block()),
            Form::Large(_) => None,
        }
    }

    #[inline]
    fn prefetch_member(&self, name: &[u8], depth: Depth) {
        if let Form::Large(large) = &self.0 {
            large.short.prefetch(name, depth);
        }
    }

    fn has_parts(&self) -> bool {
        matches!(self.0, Form::Large(_))
    }

    fn begin_walk(&mut self, ticket: Ticket) {
        if let Form::Large(large) = &mut self.0 {
            large.begin_walk(ticket);
        }
    }

    fn ticket(&self) -> Option<Ticket> {
        match &self.0 {
            Form::Large(large) => large.ticket(),
            _ => None,
        }
    }

    fn encoding(&self) -> &'static str {
        match self.0 {
            Form::Packed(_) => "listpack",
            Form::Timed(_) => "listpackex",
            Form::Large(_) => "hashtable",
        }
    }
}
