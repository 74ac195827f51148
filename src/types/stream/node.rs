//! Up to a hundred consecutive entries in one allocation.
//!
//! ```text
//! node:  | size | the field names of its first entry | entry | entry | ...
//! entry: | millis | sequence | size, and whether it has names of its own | strings |
//! ```
//!
//! Numbers are varints, and IDs count from the node's base. An entry with the same field names as
//! the first stores only its values. No entry depends on another, so any can be cut out.

use std::ops::Range;

use super::Id;
use crate::types::list::element::{Encoded, element, first_body_len, size_class};
use crate::types::{Element, Text};

/// Redis's defaults, so that `~` trims at about the same borders.
pub const MAX_ENTRIES: usize = 100;
/// Of the entries alone. If the shared names counted, long ones would never be shared.
pub const MAX_SIZE: usize = 4096;

#[derive(Clone, Default)]
pub struct Node {
    bytes: Vec<u8>,
    /// The IDs of the first and the last entry that were added, though they may be gone.
    base: Id,
    last: Id,
    added: u8,
    len: u8,
}

impl Node {
    #[inline]
    pub fn base(&self) -> Id {
        self.base
    }

    pub fn last(&self) -> Id {
        self.last
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len.into()
    }

    #[inline]
    pub fn capacity(&self) -> usize {
        self.bytes.capacity()
    }

    /// Whether these are the field names that its entries share.
    pub fn has_names<'s>(&self, mut names: impl Iterator<Item = Element<'s>>) -> bool {
        let mut shared = Strings(self.split().0);
        let is_next = |name| {
            (shared.take_stored()).is_some_and(|(tag, body)| Encoded::of(name).is(tag, body))
        };
        names.all(is_next) && shared.0.is_empty()
    }

    /// A node for entries from `base` on, which must get one. `room` is what it is likely to need.
    pub fn new<'s>(
        base: Id,
        names: impl Iterator<Item = Element<'s>> + Clone,
        room: usize,
    ) -> Self {
        let mut node = Self {
            bytes: Vec::with_capacity(room),
            base,
            ..Self::default()
        };
        let size = encoded_size(names.clone());
        node.put_varint(size as u64);
        node.put_strings(names);
        node
    }

    /// Adds an entry if there is room, which there always is for the first, and returns whether it
    /// did. `strings` are its values if it `shares_names`, and else its names and values in turn.
    #[inline(always)]
    pub fn push<'s>(
        &mut self,
        id: Id,
        strings: impl Iterator<Item = Element<'s>> + Clone,
        shares_names: bool,
    ) -> bool {
        let size = encoded_size(strings.clone());
        if self.len > 0
            && (usize::from(self.added) >= MAX_ENTRIES || self.split().1.len() + size >= MAX_SIZE)
        {
            return false;
        }
        self.put_varint(id.millis - self.base.millis);
        self.put_varint(id.sequence - self.first_sequence(id.millis));
        self.put_varint((size as u64) << 1 | u64::from(!shares_names));
        self.put_strings(strings);
        self.last = id;
        self.added += 1;
        self.len += 1;
        true
    }

    /// Gives back spare room, once no more entries will come.
    pub fn seal(&mut self) {
        if size_class(self.bytes.len()) < self.capacity() {
            self.bytes = self.bytes.clone();
        }
    }

    pub fn entries(&self) -> Entries<'_> {
        let (names, rest) = self.split();
        Entries {
            node: self,
            names,
            rest,
        }
    }

    /// The field names that its entries share. They may be those of an entry that is gone.
    pub fn shared_names(&self) -> impl Iterator<Item = Element<'_>> + Clone {
        Strings(self.split().0)
    }

    /// Removes the entries at these positions.
    pub fn remove(&mut self, positions: Range<usize>) {
        if positions.len() == self.len() {
            *self = Self::default();
            return;
        }
        let mut entries = self.entries();
        let mut offset_after = |count| {
            entries.by_ref().take(count).for_each(drop);
            self.bytes.len() - entries.rest.len()
        };
        let doomed = offset_after(positions.start)..offset_after(positions.len());
        self.bytes.drain(doomed);
        self.len -= positions.len() as u8;
        if self.bytes.len() < self.capacity() / 4 {
            self.seal();
        }
    }

    /// The shared names, and the entries.
    #[inline]
    fn split(&self) -> (&[u8], &[u8]) {
        let mut rest = &self.bytes[..];
        let size = take_varint(&mut rest);
        rest.split_at(size as usize)
    }

    /// What the sequence numbers of that millisecond count from.
    #[inline]
    fn first_sequence(&self, millis: u64) -> u64 {
        if millis == self.base.millis {
            self.base.sequence
        } else {
            0
        }
    }

    #[inline]
    fn reserve(&mut self, size: usize) {
        let len = self.bytes.len();
        if len + size > self.capacity() {
            self.bytes
                .reserve_exact(size_class(len + size.max(len / 2).max(48)) - len);
        }
    }

    #[inline(always)]
    fn put_varint(&mut self, mut value: u64) {
        self.reserve(10);
        while value >= 0x80 {
            self.bytes.push(value as u8 | 0x80);
            value >>= 7;
        }
        self.bytes.push(value as u8);
    }

    #[inline(always)]
    fn put_strings<'s>(&mut self, strings: impl Iterator<Item = Element<'s>>) {
        for string in strings.map(Encoded::of) {
            self.reserve(string.size());
            self.bytes.push(string.tag);
            string.append_body(&mut self.bytes);
        }
    }
}

#[inline]
fn encoded_size<'s>(strings: impl Iterator<Item = Element<'s>>) -> usize {
    strings.map(|string| Encoded::of(string).size()).sum()
}

/// Seven bits to a byte, lowest first. No bytes at all read as 0.
#[inline]
fn take_varint(bytes: &mut &[u8]) -> u64 {
    let (mut value, mut shift) = (0, 0);
    while let Some(&byte) = bytes.split_off_first() {
        value |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            break;
        }
        shift += 7;
    }
    value
}

pub struct Entries<'a> {
    node: &'a Node,
    names: &'a [u8],
    rest: &'a [u8],
}

impl<'a> Iterator for Entries<'a> {
    type Item = Entry<'a>;

    #[inline]
    fn next(&mut self) -> Option<Entry<'a>> {
        if self.rest.is_empty() {
            return None;
        }
        let millis = self.node.base.millis + take_varint(&mut self.rest);
        let sequence = self.node.first_sequence(millis) + take_varint(&mut self.rest);
        let header = take_varint(&mut self.rest) as usize;
        Some(Entry {
            id: Id::new(millis, sequence),
            shared_names: if header & 1 == 0 { self.names } else { &[] },
            strings: self.rest.split_off(..header >> 1)?,
        })
    }
}

#[derive(Clone, Copy)]
pub struct Entry<'a> {
    pub id: Id,
    /// Empty if the names are among the strings.
    shared_names: &'a [u8],
    strings: &'a [u8],
}

impl<'a> Entry<'a> {
    #[inline]
    pub fn field_count(self) -> usize {
        match self.shared_names {
            [] => Strings(self.strings).count() / 2,
            names => Strings(names).count(),
        }
    }

    /// Whether its names are those that its node shares.
    pub fn shares_names(self) -> bool {
        !self.shared_names.is_empty()
    }

    /// Each field's name and value.
    #[inline]
    pub fn fields(self) -> impl Iterator<Item = (Text<'a>, Text<'a>)> {
        let (mut names, mut strings) = (Strings(self.shared_names), Strings(self.strings));
        std::iter::from_fn(move || {
            let name = names.next().or_else(|| strings.next())?;
            Some((name.text(), strings.next()?.text()))
        })
    }

    /// Its values if it shares its names, and else its names and values in turn.
    #[inline]
    pub fn strings(self) -> impl Iterator<Item = Element<'a>> {
        Strings(self.strings)
    }
}

#[derive(Clone)]
struct Strings<'a>(&'a [u8]);

impl<'a> Strings<'a> {
    /// The next one's tag and body.
    #[inline]
    fn take_stored(&mut self) -> Option<(u8, &'a [u8])> {
        let &tag = self.0.split_off_first()?;
        Some((tag, self.0.split_off(..first_body_len(tag, self.0))?))
    }
}

impl<'a> Iterator for Strings<'a> {
    type Item = Element<'a>;

    #[inline]
    fn next(&mut self) -> Option<Element<'a>> {
        self.take_stored().map(|(tag, body)| element(tag, body))
    }

    #[inline]
    fn count(mut self) -> usize {
        std::iter::from_fn(|| self.take_stored()).count()
    }
}
