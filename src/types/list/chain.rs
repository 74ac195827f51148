//! A long list: a ring of chunks, none of them empty.
//!
//! The ring has one slot for every 8 KB of elements, so even doubling it takes no noticeable time.

use std::collections::VecDeque;
use std::ops::Bound;

use super::End;
use super::chunk::Chunk;
use super::element::Encoded;
use crate::types::walk::{Next, Ordered, Ticket, Walking};

struct Walk {
    chunks: Ordered<u32, Chunk>,
    /// For each slot, its chunk's place at the start, from 1. A new chunk repeats the number before
    /// it, or has 0, so they stay in order.
    numbers: VecDeque<u32>,
}

impl Walk {
    /// Comes before the chunk in `slot` is changed or removed.
    fn keep(&mut self, slot: usize, original: impl FnOnce() -> Chunk) {
        if self.numbers[slot] != self.number_before(slot) {
            self.chunks.keep(self.numbers[slot], || Some(original()));
        }
    }

    fn number_before(&self, slot: usize) -> u32 {
        slot.checked_sub(1).map_or(0, |slot| self.numbers[slot])
    }
}

#[derive(Clone, Default)]
pub struct Chain {
    chunks: VecDeque<Chunk>,
    len: usize,
    chunk_bytes: usize,
    walk: Walking<Walk>,
}

impl Chain {
    pub fn of(chunk: Chunk) -> Self {
        let mut chain = Self::default();
        chain.insert_chunk(0, chunk);
        chain
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn chunks(&self) -> &VecDeque<Chunk> {
        &self.chunks
    }

    pub fn heap_size(&self) -> usize {
        size_of::<Self>() + self.chunks.capacity() * size_of::<Chunk>() + self.chunk_bytes
    }

    /// Takes the only chunk, or an empty one, unless there are several.
    #[inline]
    pub fn take_if_short(&mut self) -> Option<Chunk> {
        (self.chunks.len() <= 1 && self.ticket().is_none())
            .then(|| self.take_chunk(0).unwrap_or_default())
    }

    /// The slot of the chunk at `end`.
    #[inline]
    pub fn slot_at(&self, end: End) -> usize {
        end.span(1, self.chunks.len()).start
    }

    /// The slot of the chunk that holds the element `index`, and its index there.
    pub fn locate(&self, index: usize) -> (usize, usize) {
        let (mut slot, mut start) = if index < self.len / 2 {
            (0, 0)
        } else {
            (self.chunks.len(), self.len)
        };
        while start > index {
            slot -= 1;
            start -= self.chunks[slot].len();
        }
        while let Some(chunk) = self.chunks.get(slot)
            && start + chunk.len() <= index
        {
            start += chunk.len();
            slot += 1;
        }
        (slot, index - start)
    }

    #[inline]
    pub fn push(&mut self, end: End, element: Encoded) {
        let slot = self.slot_at(end);
        match self.chunks.get(slot) {
            Some(chunk) if chunk.has_room_for(element.size()) => {
                self.edit(slot, |chunk| chunk.push(end, element));
            }
            _ => self.push_chunk(end, Chunk::of(element)),
        }
    }

    #[inline]
    pub fn discard(&mut self, end: End, mut count: usize) {
        while count > 0 && self.len > 0 {
            let slot = self.slot_at(end);
            let len = self.chunks[slot].len();
            if count < len {
                return self.edit(slot, |chunk| chunk.remove(end.span(count, len)));
            }
            self.drop_chunk(slot);
            count -= len;
        }
    }

    pub fn insert(&mut self, index: usize, element: Encoded) {
        if index == self.len {
            return self.push(End::Back, element);
        }
        let (slot, index) = self.locate(index);
        if self.chunks[slot].has_room_for(element.size()) {
            return self.edit(slot, |chunk| chunk.insert(chunk.seek(index), element));
        }
        let mut next = slot;
        if index > 0 {
            let rest = self.edit(slot, |chunk| chunk.split_off(index));
            next += 1;
            self.insert_chunk(next, rest);
        }
        self.insert_chunk(next, Chunk::of(element));
        for joint in (slot..=next + 2).rev() {
            self.merge_at(joint);
        }
    }

    pub fn set(&mut self, place: usize, element: Encoded) {
        let (slot, index) = self.locate(place);
        if self.edit(slot, |chunk| chunk.replace(index, element)) {
            return;
        } else if self.chunks[slot].len() == 1 {
            self.drop_chunk(slot);
        } else {
            self.edit(slot, |chunk| chunk.remove(index..index + 1));
        }
        self.insert(place, element);
    }

    pub fn remove_equal(&mut self, value: Encoded, from: End, limit: usize) -> usize {
        // Chunks leave and return at the end, since closing gaps in mid-ring would be quadratic.
        let (mut searched, mut removed) = (Vec::new(), 0);
        while removed < limit
            && let Some(mut chunk) = self.take_chunk(self.slot_at(from))
        {
            removed += chunk.remove_equal(value, from, limit - removed);
            searched.push(chunk);
        }
        for chunk in searched.into_iter().rev() {
            self.push_chunk(from, chunk);
            self.merge_at(self.slot_at(from).max(1));
        }
        removed
    }

    pub fn begin_walk(&mut self, ticket: Ticket) {
        let last = self.chunks.len() as u32;
        let walk = Walk {
            chunks: Ordered::up_to(last),
            numbers: (1..=last).collect(),
        };
        self.walk = Walking::new(ticket, walk);
    }

    pub fn ticket(&self) -> Option<Ticket> {
        self.walk.ticket()
    }

    /// Shows `each` one chunk. Returns whether there may be more.
    pub fn walk_on(&mut self, each: impl FnOnce(&Chunk)) -> bool {
        self.walk.step(|Walk { chunks, numbers }| {
            let slot_after = |done| numbers.partition_point(|&number| number <= done);
            let first_from = |bound| match bound {
                Bound::Excluded(done) => numbers.get(slot_after(done)).copied(),
                _ => numbers.get(slot_after(0)).copied(),
            };
            match chunks.next(first_from) {
                Some(Next::Unchanged(number)) => each(&self.chunks[slot_after(number - 1)]),
                Some(Next::Original(chunk)) => each(&chunk),
                None => return false,
            }
            true
        })
    }

    /// Joins the chunk in `slot` to the one before it, if both exist and they fit in one.
    fn merge_at(&mut self, slot: usize) {
        if (1..self.chunks.len()).contains(&slot)
            && self.chunks[slot - 1].has_room_for(self.chunks[slot].size())
            && let Some(second) = self.take_chunk(slot)
        {
            self.edit(slot - 1, |first| first.append(&second));
        }
    }

    #[inline]
    fn edit<R>(&mut self, slot: usize, change: impl FnOnce(&mut Chunk) -> R) -> R {
        let chunk = &mut self.chunks[slot];
        if let Some(walk) = self.walk.get() {
            walk.keep(slot, || chunk.clone());
        }
        self.len -= chunk.len();
        self.chunk_bytes -= chunk.heap_size();
        let result = change(chunk);
        self.len += chunk.len();
        self.chunk_bytes += chunk.heap_size();
        result
    }

    pub fn push_chunk(&mut self, end: End, chunk: Chunk) {
        self.insert_chunk(end.span(0, self.chunks.len()).start, chunk);
    }

    fn insert_chunk(&mut self, slot: usize, chunk: Chunk) {
        if chunk.len() > 0 {
            self.len += chunk.len();
            self.chunk_bytes += chunk.heap_size();
            self.chunks.insert(slot, chunk);
            if let Some(walk) = self.walk.get() {
                walk.numbers.insert(slot, walk.number_before(slot));
            }
        }
    }

    fn take_chunk(&mut self, slot: usize) -> Option<Chunk> {
        let chunk = self.unlink(slot)?;
        self.note_removed(slot, || chunk.clone());
        Some(chunk)
    }

    fn drop_chunk(&mut self, slot: usize) {
        if let Some(chunk) = self.unlink(slot) {
            self.note_removed(slot, || chunk);
        }
    }

    fn note_removed(&mut self, slot: usize, chunk: impl FnOnce() -> Chunk) {
        if let Some(walk) = self.walk.get() {
            walk.keep(slot, chunk);
            walk.numbers.remove(slot);
        }
    }

    fn unlink(&mut self, slot: usize) -> Option<Chunk> {
        let chunk = self.chunks.remove(slot)?;
        self.len -= chunk.len();
        self.chunk_bytes -= chunk.heap_size();
        if self.chunks.capacity() > 4 * self.chunks.len() + 16 {
            self.chunks.shrink_to(2 * self.chunks.len());
        }
        Some(chunk)
    }
}
