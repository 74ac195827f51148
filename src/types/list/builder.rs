//! Making a list of many elements at once. Each chunk is allocated once, at its final size.

use super::chain::Chain;
use super::chunk::{Chunk, MAX_SIZE};
use super::element::Encoded;
use super::{End, Form, List};
use crate::types::Element;

pub struct Builder {
    full: Option<Box<Chain>>,
    /// The chunk that is being filled.
    bytes: Vec<u8>,
    len: u16,
    last_tag: u8,
}

impl Default for Builder {
    /// With room for most short lists.
    fn default() -> Self {
        Self {
            full: None,
            bytes: Vec::with_capacity(512),
            len: 0,
            last_tag: 0,
        }
    }
}

impl Builder {
    #[inline(always)]
    pub fn add(&mut self, value: Element) {
        let element = Encoded::of(value);
        if self.len > 0 && self.bytes.len() + element.size() > MAX_SIZE {
            let chunk = self.take_chunk();
            (self.full.get_or_insert_default()).push_chunk(End::Back, chunk);
        }
        self.bytes.push(self.last_tag ^ element.tag);
        element.append_body(&mut self.bytes);
        (self.len, self.last_tag) = (self.len + 1, element.tag);
    }

    pub fn finish(mut self) -> List {
        let last = self.take_chunk();
        List(match self.full {
            None => Form::Short(last),
            Some(mut chain) => {
                chain.push_chunk(End::Back, last);
                Form::Long(chain)
            }
        })
    }

    fn take_chunk(&mut self) -> Chunk {
        let chunk = Chunk::of_linked(&self.bytes, self.len, self.last_tag);
        self.bytes.clear();
        (self.len, self.last_tag) = (0, 0);
        chunk
    }
}
