//! A long string, which replies share rather than copy.

use bytes::Bytes;

/// A growing string doubles up to this size, and then grows by an eighth.
const DOUBLING_LIMIT: usize = 1 << 20;

#[derive(Clone)]
pub struct Blob {
    bytes: Bytes,
    capacity: usize,
}

impl Blob {
    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    pub fn heap_size(&self) -> usize {
        size_of::<Self>() + crate::sys::heap::block_size(self.capacity)
    }

    /// Pads the string with zeros to at least `len`, and changes it. It is copied only if a reply
    /// or another key still shares it.
    pub fn edit<R>(&mut self, len: usize, change: impl FnOnce(&mut [u8]) -> R) -> R {
        let mut vec = Vec::from(std::mem::take(&mut self.bytes));
        if len > vec.capacity() {
            let spare = vec.len().min(DOUBLING_LIMIT).max(vec.len() / 8);
            vec.reserve_exact((len - vec.len()).max(spare));
        }
        vec.resize(len.max(vec.len()), 0);
        let result = change(&mut vec);
        *self = vec.into();
        result
    }
}

impl From<Vec<u8>> for Blob {
    fn from(vec: Vec<u8>) -> Self {
        Self {
            capacity: vec.capacity(),
            bytes: vec.into(),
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
            blob.edit(len, |bytes| bytes[len - 1] = 1);
            growths += usize::from(blob.capacity != capacity);
        }
        assert!(growths < 20, "{growths} reallocations");
    }

    #[test]
    fn an_edit_leaves_a_pending_reply_as_it_was() {
        let mut blob = Blob::from(b"old".to_vec());
        let pending = blob.bytes().clone();
        blob.edit(0, |bytes| bytes.copy_from_slice(b"new"));
        assert_eq!(
            (&pending[..], &blob.bytes()[..]),
            (&b"old"[..], &b"new"[..])
        );
    }
}
