//! The keys that are next to be evicted, and how eviction is faring. `duties/eviction.rs` does the work.

use std::ops::Range;

use crate::store::DbIndex;

pub struct Candidate {
    /// The greater, the sooner it goes.
    pub rank: i64,
    pub stamp: u32,
    pub db: DbIndex,
    pub key: Range<usize>,
}

#[derive(Default)]
pub struct Eviction {
    /// The data is past the limit, and nothing can be evicted.
    pub is_out_of_memory: bool,
    /// While the data is far past the limit, the loop brings it down a slice at a time. This is how
    /// far that has got, and a command only keeps it there.
    pub ceiling: usize,
    /// The least that eviction has brought the data down to since it was last within the limit.
    pub floor: Option<usize>,
    /// The next to go is the last.
    pub candidates: Vec<Candidate>,
    pub keys: Vec<u8>,
    /// How many keys in a row have been locks.
    pub fruitless: usize,
    /// Of the keys that the last slice passed, how many more were locks than were not.
    pub lock_surplus: isize,
}

impl Eviction {
    pub fn is_behind(&self) -> bool {
        self.ceiling > 0
    }

    #[inline]
    pub fn note_room(&mut self) {
        (self.is_out_of_memory, self.fruitless) = (false, 0);
        (self.ceiling, self.floor) = (0, None);
    }
}
