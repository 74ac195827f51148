//! Fields with values, and perhaps deadlines.
//!
//! A small hash is packed, each field before its value, in order of insertion. One that is large or
//! has ever had a deadline is unpacked. Methods take the time, and act as if the fields with a
//! deadline before it were gone; only [`Hash::expire_some`] removes them.

mod builder;
mod large;
mod records;
#[cfg(test)]
mod tests;

use super::packed::{Either, Element, MAX_ELEMENT_LEN, Packed, Text};
use super::{Collection, Feature};
use crate::time::Instant;
pub use builder::Builder;
use large::{Large, pair_in};

/// Redis's default `hash-max-listpack-entries`.
const MAX_PACKED: usize = 512;

#[derive(Clone)]
pub struct Hash(Form);

#[derive(Clone)]
enum Form {
    Packed(Packed),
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
        self.unpacked(now).insert(field, value, now)
    }

    /// Sets a field, which keeps any deadline that it has.
    pub fn update(&mut self, field: &[u8], value: &[u8], now: Instant) {
        if let Form::Large(large) = &mut self.0
            && large.records.holds(field)
        {
            let deadline = large.get(field, now).and_then(|(_, deadline)| deadline);
            large.records.insert(field, value, deadline, now);
        } else {
            self.insert(field, value, now);
        }
    }

    /// Returns whether the field was there.
    pub fn remove(&mut self, field: &[u8], now: Instant) -> bool {
        match &mut self.0 {
            Form::Packed(packed) => packed
                .find(Element::of(field), 2)
                .map(|(_, at)| packed.splice(at, 2, []))
                .is_some(),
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
            Form::Large(large) => Either::Right(large.iter_with_deadlines(now)),
        }
    }

    /// A field picked at random. `None` may mean only that the one picked has expired.
    pub fn random(&self, now: Instant) -> Option<(Text<'_>, Text<'_>)> {
        match &self.0 {
            Form::Packed(packed) => {
                let index = fastrand::choice(0..packed.len() / 2)?;
                Some(pair_in(packed.row(packed.skip(Packed::START, 2 * index))))
            }
            Form::Large(large) => large.random(now),
        }
    }

    /// Visits a few fields from `cursor` on, or all of a small hash. Returns the next cursor, which
    /// is 0 at the end.
    pub fn scan(&self, cursor: u64, now: Instant, mut each: impl FnMut(&[u8], &[u8])) -> u64 {
        if let Form::Large(large) = &self.0
            // One that is unpacked only for its deadlines is still small to Redis.
            && (large.stored() > MAX_PACKED || self.earliest_deadline().is_none())
        {
            return large.scan(cursor, now, each);
        }
        (self.iter(now)).for_each(|(field, value)| each(&field, &value));
        0
    }

    #[inline]
    fn unpacked(&mut self, now: Instant) -> &mut Large {
        if let Form::Packed(_) = self.0 {
            let mut large = Box::<Large>::default();
            for (field, value) in self.iter(now) {
                large.insert(&field, &value, now);
            }
            self.0 = Form::Large(large);
        }
        match &mut self.0 {
            Form::Large(large) => large,
            Form::Packed(_) => unreachable!("it has just been unpacked"),
        }
    }
}

/// Deadlines.
impl Hash {
    /// The field's deadline, if there is such a field.
    pub fn deadline(&self, field: &[u8], now: Instant) -> Option<Option<Instant>> {
        match &self.0 {
            Form::Packed(packed) => packed.find(Element::of(field), 2).map(|_| None),
            Form::Large(large) => large.get(field, now).map(|(_, deadline)| deadline),
        }
    }

    /// Does nothing to a field that does not exist.
    pub fn set_deadline(&mut self, field: &[u8], deadline: Option<Instant>, now: Instant) {
        self.unpacked(now).set_deadline(field, deadline, now);
    }

    pub fn has_deadlines(&self) -> bool {
        matches!(&self.0, Form::Large(large) if large.records.table().deadlines().is_some())
    }

    /// A time that no field's deadline is before.
    #[inline]
    pub fn earliest_deadline(&self) -> Option<Instant> {
        match &self.0 {
            Form::Packed(_) => None,
            Form::Large(large) => large.records.table().earliest_deadline(),
        }
    }

    /// Whether it has fields, and all of them have expired.
    pub fn has_lapsed(&self, now: Instant) -> bool {
        matches!(&self.0, Form::Large(large) if large.has_lapsed(now))
    }

    /// Removes some expired fields, or all of a small hash's, and returns how many.
    pub fn expire_some(&mut self, now: Instant, each: impl FnMut(&[u8])) -> usize {
        match &mut self.0 {
            Form::Packed(_) => 0,
            Form::Large(large) => large.records.expire_some(now, each),
        }
    }
}

impl Collection for Hash {
    #[inline]
    fn heap_size(&self) -> usize {
        match &self.0 {
            Form::Packed(packed) => packed.heap_size(),
            Form::Large(large) => large.heap_size(),
        }
    }

    #[inline]
    fn is_spent(&self) -> bool {
        match &self.0 {
            Form::Packed(packed) => packed.len() == 0,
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
            Form::Large(_) => None,
        }
    }

    fn encoding(&self) -> &'static str {
        match self.0 {
            Form::Packed(_) => "listpack",
            Form::Large(_) => "hashtable",
        }
    }
}
