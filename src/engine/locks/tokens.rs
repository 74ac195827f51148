//! Where fencing tokens come from, and why each is greater than any before it.
//!
//! Grants count up by one. Beside that count runs a ceiling, which rises with time faster than
//! grants can. A server that cannot know the last token goes on from above the ceiling: the wall
//! clock tells it at a start, and a replica follows its primary's.

use crate::time::Now;

/// 2026-01-01, in Unix microseconds.
const EPOCH: i64 = 1_767_225_600_000_000;
/// More than one core can grant.
const PER_MICRO: i64 = 10;
/// JavaScript and Lua hold integers exactly up to here.
pub const MAX: i64 = (1 << 53) - 1;
/// What is skipped for the grants that never reached the disk or this replica.
const UNRECORDED: i64 = 1 << 32;

#[derive(Default)]
pub struct Tokens {
    last: i64,
    /// The ceiling at the timeline's zero.
    base: i64,
    /// The greatest token that a file or a primary has told of.
    noted: Option<i64>,
}

impl Tokens {
    pub fn new(now: Now) -> Self {
        let mut tokens = Self {
            base: i64::MIN,
            ..Self::default()
        };
        tokens.skip_to(by_wall_clock(now), now);
        tokens
    }

    pub fn last(&self) -> i64 {
        self.last
    }

    /// `None` once they have run out.
    pub fn ceiling(&self, now: Now) -> Option<i64> {
        Some(self.base + now.micros * PER_MICRO).filter(|&ceiling| ceiling <= MAX)
    }

    pub fn has_any_left(&self) -> bool {
        self.last < MAX
    }

    #[inline]
    pub fn take(&mut self) -> i64 {
        self.last += 1;
        self.last
    }

    /// A file or a primary has told of a token.
    pub fn note(&mut self, token: i64, now: Now) {
        self.noted = self.noted.max(Some(token));
        self.skip_to(token, now);
    }

    /// The files have been loaded, and may lack the last grants.
    pub fn skip_unrecorded(&mut self, now: Now) {
        if let Some(noted) = self.noted.take() {
            self.skip_to(noted + UNRECORDED, now);
        }
    }

    /// This server grants from now on, in place of one whose last grants it may have missed.
    pub fn take_over(&mut self, now: Now) {
        let ceiling = self.ceiling(now).unwrap_or(MAX);
        self.skip_to(ceiling.max(by_wall_clock(now)) + UNRECORDED, now);
    }

    fn skip_to(&mut self, token: i64, now: Now) {
        self.last = self.last.max(token.min(MAX));
        self.base = self.base.max(token.min(MAX) - now.micros * PER_MICRO);
    }
}

fn by_wall_clock(now: Now) -> i64 {
    (now.unix_micros() - EPOCH).clamp(0, MAX) * PER_MICRO
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(seconds: i64, wall_error_seconds: i64) -> Now {
        Now {
            micros: seconds * 1_000_000,
            unix_offset: EPOCH / 1000 + (1_000_000 + wall_error_seconds) * 1000,
        }
    }

    #[test]
    fn replicas_that_are_promoted_in_turn_go_on_upward_whatever_their_wall_clocks() {
        let mut primary = Tokens::new(at(0, 0));
        let mut replicas = [0, -86_400, -3600].map(|error| (Tokens::new(at(0, error)), error));
        for (replica, error) in &mut replicas {
            replica.note(primary.ceiling(at(9, 0)).unwrap(), at(9, *error));
        }
        let mut last = primary.take();
        for ((mut replica, error), seconds) in replicas.into_iter().zip(20..) {
            replica.take_over(at(seconds, error));
            assert!(replica.take() > last);
            last = replica.last() + 1_000_000;
        }
    }
}
