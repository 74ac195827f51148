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
use crate::types::list::Element;
use crate::types::list::element::{Encoded, first_body_len, size_class};

/// Redis's defaults, so that `~` trims at about the same borders.
pub const MAX_ENTRIES: usize = 100;
const MAX_SIZE: usize = 4096;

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
    pub fn base(&self) -> Id {
        self.base
    }

    pub fn last(&self) -> Id {
        self.last
    }

    pub fn len(&self) -> usize {
        self.len.into()
    }

    pub fn capacity(&self) -> usize {
        self.bytes.capacity()
    }

    /// Whether strings of `size` bytes may join it. An empty node takes anything.
    pub fn has_room_for(&self, size: usize) -> bool {
        self.len == 0
            || (usize::from(self.added) < MAX_ENTRIES && self.bytes.len() + size < MAX_SIZE)
    }

    /// `strings` are field names and values in turn.
    pub fn push<'s>(&mut self, id: Id, strings: impl Iterator<Item = &'s [u8]> + Clone) {
        let names = strings.clone().step_by(2);
        if self.len == 0 {
            self.base = id;
            self.put_varint(encoded_size(names.clone()) as u64);
            names.clone().for_each(|name| self.put_string(name));
        }
        let mut shared = Strings(self.split().0);
        let has_names = !names
            .into_iter()
            .all(|name| shared.next().is_some_and(|it| *it == *name))
            || !shared.0.is_empty();
        let (skipped, step) = if has_names { (0, 1) } else { (1, 2) };
        let stored = strings.skip(skipped).step_by(step);

        self.put_varint(id.millis - self.base.millis);
        self.put_varint(id.sequence - self.first_sequence(id.millis));
        self.put_varint((encoded_size(stored.clone()) as u64) << 1 | u64::from(has_names));
        stored.for_each(|string| self.put_string(string));
        self.last = id;
        self.added += 1;
        self.len += 1;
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
    fn split(&self) -> (&[u8], &[u8]) {
        let mut rest = &self.bytes[..];
        let size = take_varint(&mut rest);
        rest.split_at(size as usize)
    }

    /// What the sequence numbers of that millisecond count from.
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

    #[inline]
    fn put_varint(&mut self, mut value: u64) {
        self.reserve(10);
        while value >= 0x80 {
            self.bytes.push(value as u8 | 0x80);
            value >>= 7;
        }
        self.bytes.push(value as u8);
    }

    #[inline]
    fn put_string(&mut self, string: &[u8]) {
        let (encoded, at) = (Encoded::new(string), self.bytes.len());
        self.reserve(encoded.size());
        self.bytes.resize(at + encoded.size(), encoded.tag);
        encoded.write_body(&mut self.bytes[at + 1..]);
    }
}

fn encoded_size<'s>(strings: impl Iterator<Item = &'s [u8]>) -> usize {
    strings.map(|string| Encoded::new(string).size()).sum()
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
    pub fn field_count(self) -> usize {
        match self.shared_names {
            [] => Strings(self.strings).count() / 2,
            names => Strings(names).count(),
        }
    }

    /// Each field's name and value.
    pub fn fields(self) -> impl Iterator<Item = (Element<'a>, Element<'a>)> {
        let (mut names, mut strings) = (Strings(self.shared_names), Strings(self.strings));
        std::iter::from_fn(move || names.next().or_else(|| strings.next()).zip(strings.next()))
    }
}

struct Strings<'a>(&'a [u8]);

impl<'a> Iterator for Strings<'a> {
    type Item = Element<'a>;

    #[inline]
    fn next(&mut self) -> Option<Element<'a>> {
        let &tag = self.0.split_off_first()?;
        let body = self.0.split_off(..first_body_len(tag, self.0))?;
        Some(Element::decode(tag, body))
    }
}
