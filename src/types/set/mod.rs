//! Distinct strings.
//!
//! Small sets list their members as Redis does: in ascending order while all are integers, and
//! after that in order of insertion. A set never goes back to an earlier form.

pub mod builder;
mod integers;
#[cfg(test)]
mod tests;

use super::Collection;
use super::collection::Depth;
use super::packed::loader::Loader;
use super::packed::{Either, Element, MAX_ELEMENT_LEN, Packed, Text, buckets::Buckets};
use super::walk::Ticket;
use crate::text::number::parse_i64;
use integers::Integers;

/// Redis's default `set-max-listpack-entries`.
const MAX_PACKED: usize = 128;

#[derive(Clone)]
pub struct Set(Form);

#[derive(Clone)]
enum Form {
    Integers(Integers),
    Packed(Packed),
    Large(Box<Buckets<1>>),
}

impl Default for Set {
    fn default() -> Self {
        Self(Form::Integers(Integers::default()))
    }
}

impl Set {
    #[inline]
    pub fn len(&self) -> usize {
        match &self.0 {
            Form::Integers(integers) => integers.len(),
            Form::Packed(packed) => packed.len(),
            Form::Large(buckets) => buckets.len(),
        }
    }

    #[inline]
    pub fn contains(&self, member: &[u8]) -> bool {
        self.has(Element::of(member))
    }

    #[inline]
    fn has(&self, member: Element) -> bool {
        match (&self.0, member) {
            (Form::Integers(integers), Element::Integer(value)) => integers.search(value).is_ok(),
            (Form::Integers(_), Element::Bytes(_)) => false,
            (Form::Packed(packed), _) => packed.find(member, 1).is_some(),
            (Form::Large(buckets), _) => buckets.find_element(member).is_taken(),
        }
    }

    /// Tells of each member whether the set has it. It is quickest for integers that come in ascending order.
    #[inline]
    pub fn prober(&self) -> impl FnMut(Element) -> bool {
        let mut index = 0;
        move |member| match (&self.0, member) {
            (Form::Integers(all), Element::Integer(value)) => all.has_from(&mut index, value),
            _ => self.has(member),
        }
    }

    /// Returns whether the member is new.
    #[inline]
    pub fn insert(&mut self, member: &[u8]) -> bool {
        match &mut self.0 {
            Form::Integers(integers) => match parse_i64(member).map(|n| (n, integers.search(n))) {
                Some((_, Ok(_))) => return false,
                Some((value, Err(index))) if integers.len() < integers::MAX_LEN => {
                    integers.insert_at(index, value);
                }
                _ => self.outgrow_with(member),
            },
            Form::Packed(packed) => {
                let element = Element::of(member);
                match packed.find(element, 1) {
                    Some(_) => return false,
                    None if can_pack(packed.len(), member) => packed.push([element]),
                    None => self.outgrow_with(member),
                }
            }
            Form::Large(buckets) => match buckets.find(member) {
                place if place.is_taken() => return false,
                place => buckets.put(place, [Element::of(member)]),
            },
        }
        true
    }

    /// Returns how many of the members are new.
    #[inline]
    pub fn insert_all<'m>(&mut self, members: impl ExactSizeIterator<Item = &'m [u8]>) -> usize {
        // As in Redis, so many make a large set, even if some are the same.
        if self.len() > 0 || members.len() <= integers::MAX_LEN || self.ticket().is_some() {
            return members.filter(|member| self.insert(member)).count();
        }
        let mut rows = Loader::expecting(members.len());
        members.for_each(|member| rows.add([Element::of(member)]));
        self.0 = Form::Large(Box::new(rows.finish()));
        self.len()
    }

    /// Adds a new member that the present form cannot take.
    fn outgrow_with(&mut self, member: &[u8]) {
        self.0 = match &self.0 {
            Form::Integers(integers) if can_pack(integers.len(), member) => {
                let held = integers.iter().map(Element::Integer);
                Form::Packed(held.chain([Element::of(member)]).collect())
            }
            _ => {
                let mut rows = Loader::expecting(self.len());
                (self.elements().chain([Element::of(member)])).for_each(|it| rows.add([it]));
                Form::Large(Box::new(rows.finish()))
            }
        };
    }

    /// Returns whether the member was there.
    pub fn remove(&mut self, member: &[u8]) -> bool {
        match &mut self.0 {
            Form::Integers(integers) => parse_i64(member)
                .and_then(|value| integers.search(value).ok())
                .map(|index| integers.remove_at(index))
                .is_some(),
            Form::Packed(packed) => packed
                .find(Element::of(member), 1)
                .map(|(_, at)| packed.splice(at, 1, []))
                .is_some(),
            Form::Large(buckets) => buckets.remove(member),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Text<'_>> {
        self.elements().map(Element::text)
    }

    pub fn elements(&self) -> impl Iterator<Item = Element<'_>> {
        match &self.0 {
            Form::Integers(all) => Either::Left(Either::Left(all.iter().map(Element::Integer))),
            Form::Packed(packed) => Either::Left(Either::Right(packed.iter())),
            Form::Large(buckets) => Either::Right(buckets.iter().map(|[it]| it)),
        }
    }

    pub fn random(&self) -> Option<Text<'_>> {
        let index = fastrand::choice(0..self.len())?;
        match &self.0 {
            Form::Integers(integers) => Some(integers.get(index).into()),
            Form::Packed(packed) => Some(packed.get(packed.skip(Packed::START, index)).text()),
            Form::Large(buckets) => buckets.random().map(|[it]| it.text()),
        }
    }

    /// Visits a few members from `cursor` on, or all of a small set. Returns the next cursor, which
    /// is 0 at the end.
    pub fn scan(&self, cursor: u64, mut each: impl FnMut(&[u8])) -> u64 {
        if let Form::Large(buckets) = &self.0 {
            return buckets.scan(cursor, |[member]| each(&member.text()));
        }
        self.iter().for_each(|member| each(&member));
        0
    }

    pub(super) fn walk_on(&mut self, mut each: impl FnMut(Text)) -> bool {
        match &mut self.0 {
            Form::Large(buckets) => buckets.walk_on(|[member]| each(member.text())),
            _ => false,
        }
    }
}

/// Whether a packed set of `len` members can take `member` too.
#[inline]
fn can_pack(len: usize, member: &[u8]) -> bool {
    len < MAX_PACKED && member.len() <= MAX_ELEMENT_LEN
}

#[cfg(test)]
impl<M: AsRef<[u8]>> FromIterator<M> for Set {
    fn from_iter<I: IntoIterator<Item = M>>(members: I) -> Self {
        let mut set = Self::default();
        for member in members {
            set.insert(member.as_ref());
        }
        set
    }
}

impl Collection for Set {
    #[inline]
    fn heap_size(&self) -> usize {
        match &self.0 {
            Form::Integers(integers) => integers.heap_size(),
            Form::Packed(packed) => packed.heap_size(),
            Form::Large(buckets) => size_of::<Buckets<1>>() + buckets.heap_size(),
        }
    }

    #[inline]
    fn is_spent(&self) -> bool {
        self.len() == 0
    }

    fn small_block(&self) -> Option<&[u8]> {
        match &self.0 {
            Form::Integers(integers) => Some(integers.block()),
            Form::Packed(packed) => Some(packed.block()),
            Form::Large(_) => None,
        }
    }

    #[inline]
    fn prefetch_member(&self, name: &[u8], depth: Depth) {
        if let Form::Large(large) = &self.0 {
            large.prefetch(name, depth);
        }
    }

    fn has_parts(&self) -> bool {
        matches!(self.0, Form::Large(_))
    }

    fn begin_walk(&mut self, ticket: Ticket) {
        if let Form::Large(buckets) = &mut self.0 {
            buckets.begin_walk(ticket);
        }
    }

    fn ticket(&self) -> Option<Ticket> {
        match &self.0 {
            Form::Large(buckets) => buckets.ticket(),
            _ => None,
        }
    }

    fn encoding(&self) -> &'static str {
        match self.0 {
            Form::Integers(_) => "intset",
            Form::Packed(_) => "listpack",
            Form::Large(_) => "hashtable",
        }
    }
}
