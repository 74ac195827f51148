//! A run of elements in one buffer, with spare room at either end.
//!
//! Each element is a link byte and a body. The link is the element's tag XOR the tag before it, so
//! whoever knows the tag on one side learns the other: one byte serves both directions.
//!
//! A chunk holds at most [`MAX_SIZE`] bytes, unless it holds a single element.

use std::ops::Range;

use super::End;
use super::buffer::Buffer;
use super::element::{Encoded, decode, first_body_len, last_body_len, size_class};
use crate::types::Text;

pub const MAX_SIZE: usize = 8192;

#[derive(Clone)]
pub struct Chunk {
    buffer: Buffer,
    front_room: u16,
    back_room: u16,
    len: u16,
    /// The link after the last element, which is that element's tag.
    last_link: u8,
}

/// A place between two elements, or at an end.
#[derive(Clone, Copy, Default)]
pub struct Cursor {
    offset: usize,
    /// 0 at the front.
    tag_before: u8,
}

impl Cursor {
    /// Moves over one element towards `end`, and returns its tag and body. There must be one.
    #[inline(always)]
    fn step<'a>(&mut self, bytes: &'a [u8], end: End) -> (u8, &'a [u8]) {
        match end {
            End::Front => {
                let (tag, before) = (self.tag_before, &bytes[..self.offset]);
                self.offset -= last_body_len(tag, before) + 1;
                self.tag_before ^= before[self.offset];
                (tag, &before[self.offset + 1..])
            }
            End::Back => {
                self.tag_before ^= bytes[self.offset];
                let after = &bytes[self.offset + 1..];
                let body = &after[..first_body_len(self.tag_before, after)];
                self.offset += 1 + body.len();
                (self.tag_before, body)
            }
        }
    }
}

impl Default for Chunk {
    fn default() -> Self {
        let buffer = Buffer::default();
        Self {
            front_room: 0,
            back_room: buffer.len() as u16,
            buffer,
            len: 0,
            last_link: 0,
        }
    }
}

impl Chunk {
    /// Of `len` elements that are linked already, and the last of which has the tag `last_link`.
    pub fn of_linked(bytes: &[u8], len: u16, last_link: u8) -> Self {
        let mut chunk = Self {
            len,
            last_link,
            ..Self::default()
        };
        chunk.replace_buffer(Buffer::new(bytes, bytes.len()), bytes.len());
        chunk
    }

    fn shrink_to_fit(&mut self) {
        if self.heap_size() > size_class(self.size()) {
            self.replace_buffer(Buffer::new(self.bytes(), self.size()), self.size());
        }
    }

    pub fn of(element: Encoded) -> Self {
        let mut chunk = Self::default();
        chunk.push(End::Back, element);
        chunk
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len.into()
    }

    #[inline]
    pub fn heap_size(&self) -> usize {
        self.buffer.heap_size()
    }

    pub fn block(&self) -> Option<&[u8]> {
        Some(&self.buffer[..]).filter(|_| self.heap_size() > 0)
    }

    #[inline]
    pub fn size(&self) -> usize {
        self.used().len()
    }

    #[inline]
    pub fn has_room_for(&self, size: usize) -> bool {
        self.len == 0 || self.size() + size <= MAX_SIZE
    }

    #[inline]
    fn used(&self) -> Range<usize> {
        self.front_room.into()..self.buffer.len() - usize::from(self.back_room)
    }

    #[inline]
    fn bytes(&self) -> &[u8] {
        &self.buffer[self.used()]
    }

    #[inline]
    fn edge(&self, end: End) -> Cursor {
        match end {
            End::Front => Cursor::default(),
            End::Back => Cursor {
                offset: self.size(),
                tag_before: self.last_link,
            },
        }
    }

    /// The place before the element `index`, found from the nearer end.
    #[inline]
    pub fn seek(&self, index: usize) -> Cursor {
        let (from, steps) = if index <= self.len() / 2 {
            (End::Front, index)
        } else {
            (End::Back, self.len() - index)
        };
        self.skip(self.edge(from), steps, from.opposite())
    }

    #[inline(always)]
    fn skip(&self, mut at: Cursor, steps: usize, towards: End) -> Cursor {
        let bytes = self.bytes();
        (0..steps).for_each(|_| _ = at.step(bytes, towards));
        at
    }

    /// Goes on from `at` towards an end, over at most `limit` elements, until it has passed one that
    /// is `wanted`. Returns how many others it passed before.
    #[inline]
    fn search(
        &self,
        at: &mut Cursor,
        towards: End,
        limit: usize,
        wanted: Encoded,
    ) -> Option<usize> {
        let (bytes, mut cursor) = (self.bytes(), *at);
        let mut is_wanted = |towards| {
            let (tag, body) = cursor.step(bytes, towards);
            wanted.is(tag, body)
        };
        let found = match towards {
            End::Front => (0..limit).find(|_| is_wanted(End::Front)),
            End::Back => (0..limit).find(|_| is_wanted(End::Back)),
        };
        *at = cursor;
        found
    }

    /// How far from an end each copy of `wanted` is, among the first `limit` elements there.
    pub fn find(&self, wanted: Encoded, from: End, limit: usize) -> impl Iterator<Item = usize> {
        let (mut at, mut passed, limit) = (self.edge(from), 0, limit.min(self.len()));
        std::iter::from_fn(move || {
            let found = self.search(&mut at, from.opposite(), limit - passed, wanted);
            let distance = found.map(|others| passed + others);
            passed = distance.map_or(limit, |distance| distance + 1);
            distance
        })
    }

    #[inline]
    pub fn peek(&self, end: End) -> Option<Text<'_>> {
        (self.len > 0).then(|| {
            let (tag, body) = self.edge(end).step(self.bytes(), end.opposite());
            decode(tag, body)
        })
    }

    /// The elements from `index` on.
    pub fn iter_from(&self, index: usize) -> Iter<'_> {
        Iter {
            bytes: self.bytes(),
            front: self.seek(index),
            back: self.edge(End::Back),
        }
    }

    #[inline]
    pub fn push(&mut self, end: End, element: Encoded) {
        self.insert(self.edge(end), element);
    }

    #[inline]
    pub fn insert(&mut self, at: Cursor, element: Encoded) {
        let (size, link) = (element.size(), at.tag_before ^ element.tag);
        let gap = self.open_gap(at.offset, size);
        gap[0] = link;
        element.write_body(&mut gap[1..]);
        self.relink(at.offset + size, link);
        self.len += 1;
    }

    #[inline]
    pub fn remove(&mut self, indexes: Range<usize>) {
        self.cut(self.seek(indexes.start), self.seek(indexes.end));
        self.len -= indexes.len() as u16;
        self.shrink();
    }

    /// Returns whether there was room to.
    pub fn replace(&mut self, index: usize, element: Encoded) -> bool {
        let start = self.seek(index);
        let end = self.skip(start, 1, End::Back);
        let old_size = end.offset - start.offset;
        if end.tag_before == element.tag && old_size == element.size() {
            let used = self.used();
            element.write_body(&mut self.buffer[used][start.offset + 1..end.offset]);
        } else if self.size() - old_size + element.size() <= MAX_SIZE {
            self.cut(start, end);
            self.len -= 1;
            self.insert(start, element);
            self.shrink();
        } else {
            return false;
        }
        true
    }

    /// Removes up to `limit` copies of `value`, the nearest to `from` first, and counts them.
    pub fn remove_equal(&mut self, value: Encoded, from: End, limit: usize) -> usize {
        let (mut at, mut left, mut removed) = (self.edge(from), self.len(), 0);
        while removed < limit
            && let Some(others) = self.search(&mut at, from.opposite(), left, value)
        {
            let near = self.skip(at, 1, from);
            at = match from {
                End::Front => self.cut(near, at),
                End::Back => self.cut(at, near),
            };
            (left, removed) = (left - others - 1, removed + 1);
        }
        self.len -= removed as u16;
        self.shrink();
        removed
    }

    /// Moves the elements from `index` on to a new chunk.
    pub fn split_off(&mut self, index: usize) -> Self {
        let mut rest = self.clone();
        rest.remove(0..index);
        self.remove(index..self.len());
        rest
    }

    /// Adds the elements of `other`, which is not empty.
    pub fn append(&mut self, other: &Self) {
        let joint = self.edge(End::Back);
        let gap = self.open_gap(joint.offset, other.size());
        gap.copy_from_slice(other.bytes());
        gap[0] ^= joint.tag_before;
        self.last_link = other.last_link;
        self.len += other.len;
    }

    #[inline]
    fn relink(&mut self, offset: usize, difference: u8) {
        let used = self.used();
        *self.buffer[used]
            .get_mut(offset)
            .unwrap_or(&mut self.last_link) ^= difference;
    }

    /// Makes room for `size` bytes at `offset`, by moving the shorter side outwards.
    #[inline]
    fn open_gap(&mut self, offset: usize, size: usize) -> &mut [u8] {
        let used = self.used();
        let (split, is_near_front) = (used.start + offset, offset < used.len() / 2);
        if is_near_front && size <= self.front_room.into() {
            self.buffer
                .copy_within(used.start..split, used.start - size);
            self.front_room -= size as u16;
        } else if !is_near_front && size <= self.back_room.into() {
            self.buffer.copy_within(split..used.end, split + size);
            self.back_room -= size as u16;
        } else {
            self.rearrange(offset, size, is_near_front);
        }
        &mut self.buffer[usize::from(self.front_room) + offset..][..size]
    }

    /// Opens the gap, and gathers all spare room at the end that has just run out of it.
    fn rearrange(&mut self, offset: usize, size: usize, is_near_front: bool) {
        let used = self.used();
        let needed = used.len() + size;
        if needed > self.buffer.len() {
            self.buffer = Buffer::new(&self.buffer, needed);
        }
        let room = (self.buffer.len() - needed) as u16;
        (self.front_room, self.back_room) = if is_near_front { (room, 0) } else { (0, room) };
        let (start, split) = (usize::from(self.front_room), used.start + offset);
        let mut moves = [
            (used.start..split, start),
            (split..used.end, start + offset + size),
        ];
        // Neither side may land on the other before that one has moved.
        if start > used.start {
            moves.reverse();
        }
        for (from, to) in moves {
            self.buffer.copy_within(from, to);
        }
    }

    /// Drops the bytes between two places, and returns the place where they were.
    #[inline]
    fn cut(&mut self, start: Cursor, end: Cursor) -> Cursor {
        let (used, size) = (self.used(), end.offset - start.offset);
        if size == used.len() {
            // The room that a huge element leaves would not fit in 16 bits.
            self.replace_buffer(Buffer::default(), 0);
        } else if start.offset < used.len() - end.offset {
            let before = used.start..used.start + start.offset;
            self.buffer.copy_within(before, used.start + size);
            self.front_room += size as u16;
        } else {
            let after = used.start + end.offset..used.end;
            self.buffer.copy_within(after, used.start + start.offset);
            self.back_room += size as u16;
        }
        self.relink(start.offset, start.tag_before ^ end.tag_before);
        start
    }

    #[inline]
    fn shrink(&mut self) {
        if self.heap_size() > 2 * self.size() + 64 {
            self.shrink_to_fit();
        }
    }

    /// Takes a buffer whose first `size` bytes are in use.
    fn replace_buffer(&mut self, buffer: Buffer, size: usize) {
        (self.front_room, self.back_room) = (0, (buffer.len() - size) as u16);
        self.buffer = buffer;
    }
}

pub struct Iter<'a> {
    bytes: &'a [u8],
    front: Cursor,
    back: Cursor,
}

impl<'a> Iterator for Iter<'a> {
    type Item = Text<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Text<'a>> {
        if self.front.offset >= self.back.offset {
            return None;
        }
        let (tag, body) = self.front.step(self.bytes, End::Back);
        Some(decode(tag, body))
    }
}

impl DoubleEndedIterator for Iter<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        if self.front.offset >= self.back.offset {
            return None;
        }
        let (tag, body) = self.back.step(self.bytes, End::Front);
        Some(decode(tag, body))
    }
}
