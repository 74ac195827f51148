//! A long string, which replies share rather than copy.

use std::ops::{Bound, Range};

use bytes::Bytes;

use super::walk::{Next, Ordered, Ticket, Walking};

/// A growing string doubles up to this size, and then grows by an eighth.
const DOUBLING_LIMIT: usize = 1 << 20;
/// Bytes in each part of a walk.
const PAGE: usize = 4096;

struct Walk {
    pages: Ordered<usize, Box<[u8]>>,
    /// The string's length at the start. It never shrinks.
    len: usize,
}

fn page(bytes: &[u8], number: usize) -> Option<&[u8]> {
    bytes.chunks(PAGE).nth(number)
}

#[derive(Clone)]
pub struct Blob {
    bytes: Bytes,
    capacity: usize,
    walk: Walking<Walk>,
}

impl Blob {
    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    pub fn heap_size(&self) -> usize {
        size_of::<Self>() + crate::sys::heap::block_size(self.capacity)
    }

    /// Pads the string with zeros to at least `len`, and changes it within `span`. It is copied only
    /// if a reply or another key still shares it.
    pub fn edit<R>(
        &mut self,
        len: usize,
        span: Range<usize>,
        change: impl FnOnce(&mut [u8]) -> R,
    ) -> R {
        if let Some(Walk { pages, len }) = self.walk.get() {
            for number in span.start / PAGE..span.end.min(*len).div_ceil(PAGE) {
                pages.keep(number, || page(&self.bytes[..*len], number).map(Box::from));
            }
        }
        let mut vec = Vec::from(std::mem::take(&mut self.bytes));
        if len > vec.capacity() {
            let spare = vec.len().min(DOUBLING_LIMIT).max(vec.len() / 8);
            vec.reserve_exact((len - vec.len()).max(spare));
        }
        vec.resize(len.max(vec.len()), 0);
        let result = change(&mut vec);
        (self.capacity, self.bytes) = (vec.capacity(), vec.into());
        result
    }

    pub fn begin_walk(&mut self, ticket: Ticket) {
        let len = self.bytes.len();
        let pages = Ordered::up_to(len.saturating_sub(1) / PAGE);
        self.walk = Walking::new(ticket, Walk { pages, len });
    }

    pub fn ticket(&self) -> Option<Ticket> {
        self.walk.ticket()
    }

    pub fn walk_on(&mut self, each: impl FnOnce(&[u8])) -> bool {
        let first_from = |bound| match bound {
            Bound::Excluded(number) => Some(number + 1),
            _ => Some(0),
        };
        self.walk.step(|Walk { pages, len }| {
            let next = pages.next(first_from);
            let bytes = match &next {
                Some(Next::Original(bytes)) => Some(&bytes[..]),
                Some(Next::Unchanged(number)) => page(&self.bytes[..*len], *number),
                None => None,
            };
            bytes.map(each).is_some()
        })
    }
}

impl From<Vec<u8>> for Blob {
    fn from(vec: Vec<u8>) -> Self {
        Self {
            capacity: vec.capacity(),
            bytes: vec.into(),
            walk: Walking::default(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn appending_rarely_reallocates() {
        let (mut blob, mut growths) = (Blob::from(vec![1]), 0);
        for len in 2..100_000 {
            let capacity = blob.capacity;
            blob.edit(len, len - 1..len, |bytes| bytes[len - 1] = 1);
            growths += usize::from(blob.capacity != capacity);
        }
        assert!(growths < 20, "{growths} reallocations");
    }

    #[test]
    fn an_edit_leaves_a_pending_reply_as_it_was() {
        let mut blob = Blob::from(b"old".to_vec());
        let pending = blob.bytes().clone();
        blob.edit(0, 0..3, |bytes| bytes.copy_from_slice(b"new"));
        assert_eq!(
            (&pending[..], &blob.bytes()[..]),
            (&b"old"[..], &b"new"[..])
        );
    }
}
