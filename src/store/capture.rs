//! What a snapshot that is under way has encoded, and has yet to.

use super::index::DbIndex;
use super::keyspace::{Keyspace, Walk};
use super::view::View;

type Encode = Box<dyn FnMut(&mut Vec<u8>, DbIndex, View) + Send>;

pub(super) struct Capture {
    pub(super) bytes: Vec<u8>,
    pub(super) encode: Encode,
    pub flushed: Vec<Keyspace>,
}

impl Capture {
    #[inline]
    pub fn add(&mut self, walk: Walk, view: View) {
        (self.encode)(&mut self.bytes, walk.db, view);
    }
}
