//! Where fencing tokens come from, and why each is greater than any before it.
//!
//! **No token is answered unless every later start will pass it**, by the wall clock or by a
//! reservation that is already on disk.
//!
//! Grants count up by one. Beside that count runs a ceiling, which rises with time faster than
//! grants can. A reservation reaches up to the ceiling, so it is seldom renewed, and yet does not put
//! the next start ahead of the clock. A replica follows its primary's ceiling, and goes on from well
//! above it when it is promoted.

use std::io;

use crate::time::{Instant, Now};

/// 2026-01-01, in Unix microseconds.
const EPOCH: i64 = 1_767_225_600_000_000;
/// More than one core can grant.
const PER_MICRO: i64 = 10;
/// JavaScript and Lua hold integers exactly up to here.
pub const MAX: i64 = (1 << 53) - 1;
/// What is skipped for grants that another server made unseen. It is seven minutes of the clock.
const UNSEEN: i64 = 1 << 32;
/// The clock moves on by more than this while a process starts.
const DURING_A_START: i64 = 1000 * PER_MICRO;
/// How far ahead of the clock another server's tokens are believed to be: nearly two years.
const MAX_AHEAD: i64 = 1 << 49;
const MIN_RESERVATION: i64 = 1 << 16;
const RETRY_MILLIS: i64 = 1000;

/// A number that rises with time, held as its value at the timeline's zero.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Ceiling(i64);

impl Ceiling {
    fn new(token: i64, now: Now) -> Self {
        Self(token.min(MAX) - now.micros * PER_MICRO)
    }

    fn at(self, now: Now) -> i64 {
        (self.0 + now.micros * PER_MICRO).min(MAX)
    }
}

/// How much the settings let tokens rely on a file.
#[derive(Clone, Copy, PartialEq)]
pub enum Reserving {
    /// The server keeps its data, so its tokens must not depend on the clock.
    Always,
    /// It keeps no data, and writes the file only if the clock would not do.
    AheadOfTheClock,
}

#[derive(Default)]
pub struct Tokens {
    /// The next token is one more.
    last: i64,
    /// The greatest that has been granted, here or as far as a file or a primary has told.
    known: i64,
    /// Up to here, tokens may be granted without another look.
    cleared: i64,
    /// What the file holds.
    reserved: i64,
    /// Why the file could not be written, and when to try again.
    failure: Option<(String, Instant)>,
    own: Ceiling,
    primary: Option<Ceiling>,
}

impl Tokens {
    pub fn new(now: Now) -> Self {
        let last = by_wall_clock(now).min(MAX);
        Self {
            last,
            own: Ceiling::new(last, now),
            ..Self::default()
        }
    }

    /// The first leader of a group goes on from here: above all that a lone server may have granted
    /// with this data, this reservation or this clock.
    pub fn first_of_group(&self, reserved: i64, now: Now) -> i64 {
        let unseen = if self.known > 0 { 2 * UNSEEN } else { 0 };
        (self.known + unseen)
            .max(reserved)
            .max(by_wall_clock(now))
            .min(MAX)
    }

    /// A group's Raft log holds every token that is answered, so none needs a clock or a reservation.
    pub fn rely_on_log(&mut self) {
        (self.last, self.cleared, self.reserved) = (self.known, MAX, MAX);
    }

    /// 0 if it knows of no grant.
    #[inline]
    pub fn known(&self) -> i64 {
        self.known
    }

    /// How far tokens may have got, as a replica is told.
    pub fn ceiling(&self, now: Now) -> i64 {
        self.primary.unwrap_or(self.own).at(now).max(self.known)
    }

    #[inline]
    pub fn has_any_left(&self) -> bool {
        self.last < MAX
    }

    /// The next token, if it must be secured before it is taken.
    #[inline]
    pub fn next_unsecured(&self) -> Option<i64> {
        (self.last >= self.cleared).then_some(self.last + 1)
    }

    #[inline]
    pub fn take(&mut self) -> i64 {
        debug_assert_eq!(self.next_unsecured(), None);
        self.last += 1;
        self.known = self.last;
        self.last
    }

    /// Sees to it that every later start passes `token`, or else says why that cannot be.
    /// `reserve` puts a number on disk.
    pub fn secure(
        &mut self,
        token: i64,
        reserving: Reserving,
        now: Now,
        reserve: impl FnOnce(i64) -> io::Result<()>,
    ) -> Result<(), &str> {
        let by_clock = by_wall_clock(now) + DURING_A_START;
        if token > self.reserved
            && (reserving == Reserving::Always || token > by_clock)
            && (self.failure.as_ref()).is_none_or(|&(_, retry_at)| now.instant() >= retry_at)
        {
            let target = (self.ceiling(now))
                .clamp(token + MIN_RESERVATION, token + UNSEEN)
                .min(MAX);
            match reserve(target) {
                Ok(()) => (self.reserved, self.failure) = (target, None),
                Err(error) => {
                    if self.failure.is_none() {
                        tracing::warn!(
                            "Cannot reserve fencing tokens on disk, so after a restart they depend on the clock: {error}"
                        );
                    }
                    self.failure =
                        Some((error.to_string(), now.instant().plus_millis(RETRY_MILLIS)));
                }
            }
        }
        self.cleared = match (&self.failure, reserving) {
            _ if token <= self.reserved => self.reserved,
            (Some((cause, _)), Reserving::Always) if token > by_clock => {
                self.cleared = 0;
                return Err(cause);
            }
            // A server that was told to keep nothing must work where it can write nothing.
            _ => by_clock.max(token),
        };
        Ok(())
    }

    /// The folder or the settings have changed, so what is on disk may not be where a start looks.
    pub fn forget_reservation(&mut self) {
        (self.reserved, self.cleared, self.failure) = (0, 0, None);
    }

    /// A file or a primary has told of a token.
    pub fn note(&mut self, token: i64, now: Now) {
        (self.known, self.last) = (self.known.max(token), self.last.max(token));
        self.primary = self.primary.max(Some(Ceiling::new(token, now)));
    }

    /// The data has been loaded, and the folder holds this reservation.
    pub fn resume(&mut self, reserved: i64, now: Now) {
        // Tokens past it are from a server that reserved none, or elsewhere, and so not its last.
        // That server may itself have skipped `UNSEEN` after it wrote them.
        let unreserved = if self.known > reserved {
            self.known + 2 * UNSEEN
        } else {
            0
        };
        self.skip_to(reserved.max(unreserved), now);
        (self.reserved, self.primary) = (reserved, None);
        self.known = self.known.max(reserved.max(unreserved).min(MAX));
    }

    /// This server grants from now on, in place of one whose last grants it may have missed. The
    /// primary's ceiling outweighs its own clock, so that replicas which are promoted in turn go on
    /// upward though their clocks differ.
    pub fn take_over(&mut self, now: Now) {
        let by_primary = self
            .primary
            .take()
            .map_or(0, |ceiling| ceiling.at(now) + UNSEEN);
        self.skip_to(
            by_primary.max(self.own.at(now)).max(by_wall_clock(now)) + UNSEEN,
            now,
        );
        self.known = self.last;
    }

    /// No token that has been granted here is greater.
    pub fn last(&self) -> i64 {
        self.last
    }

    /// A greater token from elsewhere is taken for a mistake, which would use all tokens up.
    pub fn most_credible(&self, now: Now) -> i64 {
        (by_wall_clock(now) + MAX_AHEAD).max(self.last).min(MAX - 1)
    }

    /// Keys may come here that another server has granted up to this token. Returns whether that is news.
    pub fn pass(&mut self, token: i64, now: Now) -> bool {
        let is_news = token > self.last;
        if is_news {
            self.skip_to(token, now);
            self.known = self.last;
        }
        is_news
    }

    /// A grant has come here with this token.
    pub fn adopt(&mut self, token: i64, now: Now) {
        self.pass(token, now);
        self.known = self.known.max(token);
    }

    /// Like `pass`, where that server has not told how far it has got since it was last heard.
    pub fn leap(&mut self, now: Now) {
        self.pass(self.own.at(now).max(self.last) + UNSEEN, now);
    }

    fn skip_to(&mut self, token: i64, now: Now) {
        self.last = self.last.max(token.min(MAX));
        self.own = self.own.max(Ceiling::new(token, now));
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

    /// Returns the token, and what was reserved for it.
    fn grant(tokens: &mut Tokens, reserving: Reserving, now: Now) -> (i64, Option<i64>) {
        let mut reserved = None;
        if let Some(token) = tokens.next_unsecured() {
            let reserve = |target| {
                reserved = Some(target);
                Ok(())
            };
            tokens.secure(token, reserving, now, reserve).unwrap();
        }
        (tokens.take(), reserved)
    }

    #[test]
    fn replicas_that_are_promoted_in_turn_go_on_upward_whatever_their_wall_clocks() {
        let mut primary = Tokens::new(at(0, 0));
        let mut replicas = [400, 0, -86_400, -3600].map(|error| (Tokens::new(at(0, error)), error));
        for (replica, error) in &mut replicas {
            replica.note(primary.ceiling(at(9, 0)), at(9, *error));
        }
        let mut last = grant(&mut primary, Reserving::Always, at(9, 0)).0;
        for ((mut replica, error), seconds) in replicas.into_iter().zip(20..) {
            replica.take_over(at(seconds, error));
            assert!(grant(&mut replica, Reserving::Always, at(seconds, error)).0 > last);
            last = replica.known() + 1_000_000;
        }
    }

    #[test]
    fn a_reservation_is_seldom_renewed_and_stays_behind_the_clock() {
        let (mut tokens, mut writes) = (Tokens::new(at(0, 0)), 0);
        for now in (1..20).flat_map(|second| std::iter::repeat_n(at(second, 0), 1_000_000)) {
            if let (token, Some(reserved)) = grant(&mut tokens, Reserving::Always, now) {
                assert!((token..=by_wall_clock(now)).contains(&reserved));
                writes += 1;
            }
        }
        assert_eq!(writes, 2);
    }

    #[test]
    fn a_server_that_keeps_no_data_writes_a_file_only_when_it_is_ahead_of_the_clock() {
        let mut tokens = Tokens::new(at(0, 0));
        assert_eq!(
            grant(&mut tokens, Reserving::AheadOfTheClock, at(1, 0)).1,
            None
        );
        tokens.take_over(at(2, 0));
        let (token, reserved) = grant(&mut tokens, Reserving::AheadOfTheClock, at(2, 0));
        assert!(reserved > Some(token));
    }

    #[test]
    fn a_token_that_neither_the_disk_nor_the_clock_covers_is_refused() {
        let (mut tokens, now) = (Tokens::new(at(0, 0)), at(1, 0));
        let secure = |tokens: &mut Tokens, reserving| {
            let (token, full) = (tokens.last + 1, |_| Err(io::ErrorKind::StorageFull.into()));
            tokens.secure(token, reserving, now, full).is_ok()
        };
        assert!(secure(&mut tokens, Reserving::Always));
        tokens.take_over(now);
        assert!(!secure(&mut tokens, Reserving::Always));
        assert!(secure(&mut tokens, Reserving::AheadOfTheClock));
    }
}
