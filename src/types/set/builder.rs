//! Making a set of many members at once. It has the form and the order that adding them one at a time
//! would give, and nothing in it is allocated twice.

use super::integers::{self, Integers};
use super::{Form, MAX_PACKED, Set};
use crate::types::Repeated;
use crate::types::packed::loader::Loader;
use crate::types::packed::{self, Element, MAX_ELEMENT_LEN};

pub struct Builder {
    draft: Draft,
    expected: usize,
}

/// The members so far, in the first form that takes them all.
enum Draft {
    Integers(Vec<i64>),
    Packed(packed::Builder),
    Large(Box<Loader<1>>),
}

impl Builder {
    /// `len` need not be right.
    pub fn expecting(len: usize) -> Self {
        Self {
            draft: Draft::Integers(Vec::new()),
            expected: len,
        }
    }

    /// For a set that does not sort the integers that come first.
    pub fn in_insertion_order(len: usize) -> Self {
        Self {
            draft: Draft::Packed(packed::Builder::default()),
            expected: len,
        }
    }

    #[inline]
    pub fn add(&mut self, member: Element) {
        let is_short = !matches!(member, Element::Bytes(text) if text.len() > MAX_ELEMENT_LEN);
        loop {
            match (&mut self.draft, member) {
                (Draft::Integers(all), Element::Integer(it)) if all.len() < integers::MAX_LEN => {
                    return all.push(it);
                }
                (Draft::Packed(draft), _) if draft.len() < MAX_PACKED && is_short => {
                    return draft.push(member);
                }
                (Draft::Large(rows), _) => return rows.add([member]),
                _ => self.outgrow(),
            }
        }
    }

    /// Goes on to the next form.
    fn outgrow(&mut self) {
        let large = |members: &mut dyn Iterator<Item = Element>| {
            let mut rows = Box::new(Loader::expecting(self.expected));
            members.for_each(|member| rows.add([member]));
            Draft::Large(rows)
        };
        self.draft = match std::mem::replace(&mut self.draft, Draft::Integers(Vec::new())) {
            Draft::Integers(mut values) => {
                values.sort_unstable();
                let mut draft = packed::Builder::default();
                (values.into_iter()).for_each(|value| draft.push(Element::Integer(value)));
                Draft::Packed(draft)
            }
            Draft::Packed(draft) => large(&mut draft.finish().iter()),
            large => large,
        };
    }

    pub fn finish(self) -> Result<Set, Repeated> {
        let form = match self.draft {
            Draft::Integers(mut values) => {
                values.sort_unstable();
                let are_distinct = values.is_sorted_by(|a, b| a < b);
                are_distinct.then(|| Form::Integers(Integers::of(&values)))
            }
            Draft::Packed(draft) => draft.finish_distinct(1).map(Form::Packed),
            Draft::Large(rows) => {
                let (added, buckets) = (rows.len(), rows.finish());
                (buckets.len() == added).then(|| Form::Large(Box::new(buckets)))
            }
        };
        form.map(Set).ok_or(Repeated)
    }
}

/// Puts distinct members in the order that a set lists them in, once they have been added to it.
pub fn arrange(members: &mut [Element]) {
    let value = |member: &Element| member.integer();
    if members.len() <= integers::MAX_LEN {
        let leading = members.iter().map_while(value).count();
        members[..leading].sort_unstable_by_key(value);
    }
}
