//! A client's unsent output.
//!
//! Replies are appended to one vector, the tail. A tail that has grown large is sealed into a queue
//! of chunks, so that output never has to be moved to grow, and large values join that queue
//! without being copied.

mod values;

use std::collections::VecDeque;

use bytes::{Buf, Bytes};

const CHUNK_SIZE: usize = 64 * 1024;
/// Below this, copying a value costs less than sharing it.
pub const MIN_SHARED: usize = 16 * 1024;
/// Output past this is discarded, and the command that produced it gets an error instead.
const MAX_UNSENT: usize = (2 << 30) - 1;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    Resp2 = 2,
    Resp3 = 3,
}

/// A place in the output. It is valid until output is next sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mark(usize);

#[derive(Debug, Default)]
pub struct Reply {
    pub protocol: Protocol,
    chunks: VecDeque<Bytes>,
    chunks_len: usize,
    tail: Vec<u8>,
    overflowed: bool,
    /// If it is not 0, output past this is discarded too.
    pub limit: usize,
    /// Unlike `overflowed`, this outlasts `rewind`.
    pub has_hit_limit: bool,
}

/// Writing, and taking back what was written.
impl Reply {
    /// Writes `header` at `mark`, for a length that is known only after its elements are written.
    pub fn insert_at(&mut self, mark: Mark, header: impl FnOnce(&mut Self)) {
        let mut inserted = Self {
            protocol: self.protocol,
            tail: Vec::with_capacity(48),
            ..Self::default()
        };
        header(&mut inserted);
        if let Some(at) = mark.0.checked_sub(self.chunks_len) {
            let at = at.min(self.tail.len());
            let (end, len) = (self.tail.len(), inserted.tail.len());
            self.tail.extend_from_slice(&inserted.tail);
            self.tail.copy_within(at..end, at + len);
            self.tail[at..][..len].copy_from_slice(&inserted.tail);
        } else {
            let index = self.split_chunk_at(mark);
            self.chunks_len += inserted.tail.len();
            self.chunks.insert(index, inserted.tail.into());
        }
    }

    #[inline]
    pub fn mark(&self) -> Mark {
        Mark(self.len())
    }

    /// Takes back everything written since `mark`.
    pub fn rewind(&mut self, mark: Mark) {
        self.overflowed = false;
        if mark.0 < self.chunks_len {
            let index = self.split_chunk_at(mark);
            self.chunks.truncate(index);
            self.chunks_len = mark.0;
        }
        self.tail.truncate(mark.0 - self.chunks_len);
    }

    #[inline]
    pub fn len_since(&self, mark: Mark) -> usize {
        self.len().saturating_sub(mark.0)
    }

    /// What has been written since `mark`.
    pub fn since(&mut self, mark: Mark) -> &[u8] {
        &self.contiguous()[mark.0..]
    }

    /// The text of the reply that was written at `mark`, if it is an error and the last reply.
    #[inline]
    pub fn error_at(&self, mark: Mark) -> Option<&[u8]> {
        let written = self.tail.get(mark.0.checked_sub(self.chunks_len)?..)?;
        written.strip_prefix(b"-")?.strip_suffix(b"\r\n")
    }

    /// Puts what `write` writes in place of the output between two marks.
    pub fn replace(&mut self, [start, end]: [Mark; 2], write: impl FnOnce(&mut Self)) {
        let mut new = Self {
            protocol: self.protocol,
            ..Self::default()
        };
        write(&mut new);
        if self.contiguous().len() >= end.0 {
            self.tail.splice(start.0..end.0, new.tail);
        }
    }

    /// Whether output has been discarded for being too large. `rewind` makes it whole again.
    #[inline]
    pub fn has_overflowed(&self) -> bool {
        self.overflowed
    }

    #[inline]
    pub fn is_resp3(&self) -> bool {
        self.protocol == Protocol::Resp3
    }

    /// Bytes that are already in the protocol.
    #[inline]
    pub fn raw(&mut self, bytes: &[u8]) {
        if self.tail.capacity() - self.tail.len() < bytes.len() {
            self.make_room(bytes.len());
        }
        self.tail.extend_from_slice(bytes);
    }

    #[inline(never)]
    fn make_room(&mut self, len: usize) {
        if self.tail.len() >= CHUNK_SIZE {
            self.seal();
            self.tail.reserve(CHUNK_SIZE);
        }
        self.tail.reserve(len);
    }

    fn seal(&mut self) {
        let tail = std::mem::take(&mut self.tail);
        // A short tail would pin a whole buffer for as long as the client does not read.
        self.push_chunk(tail.into_boxed_slice().into());
    }

    fn push_chunk(&mut self, chunk: Bytes) {
        let len = self.chunks_len + chunk.len();
        self.has_hit_limit |= (1..len).contains(&self.limit);
        self.overflowed |= len > MAX_UNSENT || self.has_hit_limit;
        if !self.overflowed && !chunk.is_empty() {
            self.chunks_len += chunk.len();
            self.chunks.push_back(chunk);
        }
    }

    /// Makes a chunk begin at `mark`, and returns its index.
    fn split_chunk_at(&mut self, mark: Mark) -> usize {
        let (mut index, mut start) = (self.chunks.len(), self.chunks_len);
        while start > mark.0 {
            index -= 1;
            start -= self.chunks[index].len();
        }
        if start < mark.0 {
            let rest = self.chunks[index].split_off(mark.0 - start);
            index += 1;
            self.chunks.insert(index, rest);
        }
        index
    }
}

/// Sending them.
impl Reply {
    #[inline]
    pub fn len(&self) -> usize {
        self.chunks_len + self.tail.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The unsent bytes, if they lie in one piece.
    #[inline]
    pub fn as_slice(&self) -> Option<&[u8]> {
        self.chunks.is_empty().then_some(&self.tail)
    }

    /// The unsent bytes, in order.
    pub fn pieces(&self) -> impl Iterator<Item = &[u8]> {
        self.chunks
            .iter()
            .map(|chunk| &chunk[..])
            .chain([&self.tail[..]])
    }

    /// The unsent bytes, joined if need be.
    pub fn contiguous(&mut self) -> &[u8] {
        if !self.chunks.is_empty() {
            let mut joined = Vec::with_capacity(self.len());
            self.pieces()
                .for_each(|piece| joined.extend_from_slice(piece));
            self.clear();
            self.tail = joined;
        }
        &self.tail
    }

    /// Drops the first `sent` bytes.
    pub fn advance(&mut self, mut sent: usize) {
        if sent == self.len() {
            return self.clear();
        }
        if sent > self.chunks_len {
            // Sealing lets the rest be dropped piece by piece without moving it.
            self.chunks_len += self.tail.len();
            self.chunks.push_back(std::mem::take(&mut self.tail).into());
        }
        self.chunks_len -= sent;
        while let Some(chunk) = self.chunks.pop_front_if(|chunk| chunk.len() <= sent) {
            sent -= chunk.len();
        }
        if let Some(chunk) = self.chunks.front_mut() {
            chunk.advance(sent);
        }
    }

    #[inline]
    pub fn clear(&mut self) {
        if self.chunks.capacity() > 0 || self.tail.capacity() > 2 * CHUNK_SIZE {
            *self = Self {
                protocol: self.protocol,
                ..Self::default()
            };
        }
        self.tail.clear();
    }

    /// Moves all of `other` to the end of this output.
    pub fn append(&mut self, other: &mut Self) {
        for chunk in other.chunks.drain(..) {
            self.seal();
            self.push_chunk(chunk);
        }
        self.raw(&other.tail);
        other.clear();
    }

    /// Moves the first `max` bytes, or all if there are fewer, into an output of their own.
    #[inline]
    pub fn split_front(&mut self, max: usize) -> Self {
        let mut front = Self {
            protocol: self.protocol,
            ..Self::default()
        };
        if self.len() <= max {
            std::mem::swap(self, &mut front);
            return front;
        } else if self.chunks_len < max {
            self.seal();
        }
        while let Some(chunk) = self.chunks.front_mut().filter(|_| front.len() < max) {
            let piece = chunk.split_to(chunk.len().min(max - front.len()));
            self.chunks_len -= piece.len();
            self.chunks.pop_front_if(|chunk| chunk.is_empty());
            front.push_chunk(piece);
        }
        front
    }

    /// Bytes of memory held, sent or not.
    pub fn capacity(&self) -> usize {
        self.chunks_len + self.tail.capacity()
    }

    /// Trades the buffer of an empty output for another, so that buffers can be pooled.
    pub fn swap_buffer(&mut self, buffer: Vec<u8>) -> Vec<u8> {
        debug_assert!(self.is_empty() && buffer.is_empty());
        std::mem::replace(&mut self.tail, buffer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn a_line_cannot_be_broken_by_its_text() {
        let mut reply = Reply::default();
        reply.error("ERR a\r\n+OK");
        assert_eq!(reply.contiguous(), b"-ERR a  +OK\r\n");
    }

    #[test]
    fn output_past_the_limit_is_dropped_and_can_be_taken_back() {
        let (mut reply, value) = (Reply::default(), Bytes::from(vec![0; 1 << 20]));
        reply.ok();
        let mark = reply.mark();
        (0..3000).for_each(|_| reply.bulk_shared(&value));
        assert!(reply.has_overflowed() && reply.len() < MAX_UNSENT + CHUNK_SIZE);
        reply.rewind(mark);
        assert!(!reply.has_overflowed());
        assert_eq!(reply.contiguous(), b"+OK\r\n");
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(64))]
        #[test]
        fn behaves_like_one_vector(seed: u64) {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut reply, mut model) = (Reply::default(), Vec::new());
            for step in 0..40 {
                let at = rng.usize(..=model.len());
                match rng.u8(..8) {
                    0 => { reply.advance(at); model.drain(..at); }
                    1 => { reply.rewind(Mark(at)); model.truncate(at); }
                    2 => { reply.insert_at(Mark(at), |r| r.array(7)); model.splice(at..at, *b"*7\r\n"); }
                    _ => {
                        let value = Bytes::from(vec![step; rng.usize(..40_000)]);
                        let mut other = Reply::default();
                        if rng.bool() { reply.bulk_shared(&value) } else { other.bulk_shared(&value) }
                        reply.append(&mut other);
                        model.extend([format!("${}\r\n", value.len()).as_bytes(), &value, b"\r\n"].concat());
                    }
                }
                prop_assert_eq!(reply.len(), model.len());
            }
            prop_assert!(reply.contiguous() == model);
        }
    }
}
