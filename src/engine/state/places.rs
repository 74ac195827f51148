//! The places of lock waiters whose connections have just closed.
//!
//! A client library that times out reconnects and sends its command again. Sent to the back each
//! time, it could wait for ever. A place that is kept is in no queue, so it holds nobody up.

use std::collections::VecDeque;

use foldhash::HashMap;

use crate::store::DbIndex;
use crate::time::Instant;

const KEPT_MILLIS: i64 = 1000;

/// A database, and the digests of a key and an owner.
pub type Claimant = (DbIndex, u64, u64);

#[derive(Clone, Copy)]
pub struct Place {
    /// Lower numbers are served first.
    pub number: u64,
    pub since: Instant,
}

#[derive(Default)]
pub struct Places {
    /// Each with the time that it was left.
    kept: HashMap<Claimant, (Place, Instant)>,
    by_time: VecDeque<(Instant, Claimant)>,
    /// A connection closes before the clock is read, maybe long after it last was.
    undated: Vec<Claimant>,
}

impl Places {
    pub fn keep(&mut self, claimant: Claimant, place: Place) {
        self.kept.insert(claimant, (place, Instant::NEVER));
        self.undated.push(claimant);
    }

    pub fn take(&mut self, claimant: Claimant, now: Instant) -> Option<Place> {
        self.tick(now);
        Some(self.kept.remove(&claimant)?.0)
    }

    /// Dates the places that have just been left, and forgets the old ones.
    #[inline]
    pub fn tick(&mut self, now: Instant) {
        if !self.undated.is_empty() || !self.by_time.is_empty() {
            self.age(now);
        }
    }

    #[cold]
    fn age(&mut self, now: Instant) {
        for claimant in self.undated.drain(..) {
            self.kept
                .entry(claimant)
                .and_modify(|(_, left_at)| *left_at = now);
            self.by_time.push_back((now, claimant));
        }
        let is_old = |left_at| now.millis_since(left_at) > KEPT_MILLIS;
        while let Some((_, claimant)) = self.by_time.pop_front_if(|(left_at, _)| is_old(*left_at)) {
            if self
                .kept
                .get(&claimant)
                .is_some_and(|&(_, left_at)| is_old(left_at))
            {
                self.kept.remove(&claimant);
            }
        }
    }
}
