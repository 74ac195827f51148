//! A seeded simulation of workers that pause, crash, retry and mix native locks with plain ones,
//! while the clock jumps. A model that sees only their replies checks mutual exclusion, the order
//! of tokens and fairness.

use std::collections::VecDeque;

use fastrand::Rng;

use crate::engine::state::locks::grants::Locks;
use crate::testing::harness::Harness;
use crate::testing::transcript::{NOTHING, Target};

const KEYS: usize = 2;
const WORKERS: usize = 8;
const UNLOCK: &str =
    "if redis.call('get', KEYS[1]) == ARGV[1] then return redis.call('del', KEYS[1]) end return 0";

/// Faults that are planted in the server, to show that the model finds them.
#[derive(Clone, Copy, PartialEq)]
enum Bug {
    LeasesFollowTheWallClock,
    FlushRestartsTokens,
    ReleaseWakesNobody,
}

#[derive(Debug, PartialEq)]
enum Violation {
    TwoHolders,
    TokenOrder,
    Unfair,
    WrongReply(String),
}

type Checked = Result<(), Violation>;

/// One try at a lock, under an owner of its own.
#[derive(Clone)]
struct Attempt {
    worker: usize,
    key: usize,
    owner: String,
    ttl: i64,
    is_ephemeral: bool,
    gives_up_at: i64,
}

struct Holding {
    attempt: Attempt,
    token: Option<i64>,
    until: i64,
}

struct Simulation {
    server: Harness,
    rng: Rng,
    bug: Option<Bug>,
    /// The time that has really passed.
    now: i64,
    /// How often each worker has reconnected.
    lives: [usize; WORKERS],
    /// What each worker last got, and may wrongly believe that it still has.
    beliefs: [Option<Attempt>; WORKERS],
    holders: [Option<Holding>; KEYS],
    queues: [VecDeque<Attempt>; KEYS],
    last_tokens: [i64; KEYS],
    handovers: usize,
}

impl Simulation {
    fn run(seed: u64, bug: Option<Bug>) -> Result<usize, Violation> {
        fastrand::seed(seed);
        let mut simulation = Self {
            server: Harness::new(),
            rng: Rng::with_seed(seed),
            bug,
            now: 0,
            lives: [0; WORKERS],
            beliefs: Default::default(),
            holders: Default::default(),
            queues: Default::default(),
            last_tokens: [0; KEYS],
            handovers: 0,
        };
        simulation.server.checks_invariants = bug.is_none();
        (0..2000).try_for_each(|step| simulation.step(step))?;
        Ok(simulation.handovers)
    }

    fn step(&mut self, step: usize) -> Checked {
        // Time passes without waking the server, so a command is often first to see a lease end.
        let millis = self.rng.i64(0..8);
        self.now += millis;
        self.server.host.now.micros += millis * 1000;
        let worker = self.rng.usize(..WORKERS);
        let is_waiting = self
            .queues
            .iter()
            .flatten()
            .any(|attempt| attempt.worker == worker);
        match (self.rng.u8(..100), self.beliefs[worker].clone()) {
            (0, _) => self.flush(),
            (1..5, _) => self.jump_wall_clock(),
            (5..10, _) => self.crash(worker),
            (10..25, _) => self.server.settle(),
            (25..40, _) if is_waiting => self.reconnect(worker)?,
            _ if is_waiting => self.server.settle(),
            (_, None) => self.acquire(worker, format!("owner-{step}"))?,
            (25..40, Some(attempt)) => self.renew(&attempt)?,
            (_, Some(attempt)) => self.release(&attempt)?,
        }
        self.hear_waiters()?;
        let is_stuck = |key| self.holder(key).is_none() && !self.queues[key].is_empty();
        if (0..KEYS).any(is_stuck) {
            Err(Violation::Unfair)
        } else {
            Ok(())
        }
    }

    fn connection(&self, worker: usize) -> String {
        format!("{worker}.{}", self.lives[worker])
    }

    fn call(&mut self, worker: usize, line: &str) -> String {
        self.server.call(&self.connection(worker), line)
    }

    fn holder(&self, key: usize) -> Option<&Holding> {
        self.holders[key]
            .as_ref()
            .filter(|holding| self.now <= holding.until)
    }

    fn holds(&self, attempt: &Attempt) -> bool {
        self.holder(attempt.key)
            .is_some_and(|holding| holding.attempt.owner == attempt.owner)
    }

    fn flush(&mut self) {
        // Whoever is granted a lock just before the flush would look like a second holder.
        self.server.settle();
        if self.hear_waiters().is_ok() {
            if self.bug == Some(Bug::FlushRestartsTokens) {
                self.server.engine.locks = Locks::new(Harness::new().host.now);
            }
            self.holders = Default::default();
            self.server.call("admin", "FLUSHALL");
        }
    }

    fn jump_wall_clock(&mut self) {
        let millis = self.rng.i64(-3_600_000..3_600_000);
        if self.bug == Some(Bug::LeasesFollowTheWallClock) {
            self.server.host.now.micros += millis.abs() * 1000;
        }
        self.server.step_wall_clock(millis);
        self.server.settle();
    }

    fn crash(&mut self, worker: usize) {
        self.queues
            .iter_mut()
            .for_each(|queue| queue.retain(|attempt| attempt.worker != worker));
        for holder in &mut self.holders {
            holder.take_if(|holding| {
                holding.attempt.worker == worker && holding.attempt.is_ephemeral
            });
        }
        self.server.disconnect(&self.connection(worker));
        self.lives[worker] += 1;
        // A worker that has only lost its connection goes on with its attempt.
        self.beliefs[worker].take_if(|attempt| attempt.is_ephemeral || self.rng.bool());
    }

    /// A waiter's client times out and sends the command again. The model leaves it where it was in line.
    fn reconnect(&mut self, worker: usize) -> Checked {
        self.server.settle();
        self.hear_waiters()?;
        let waiting = self
            .queues
            .iter()
            .flatten()
            .find(|attempt| attempt.worker == worker && attempt.gives_up_at > self.now);
        let holds_one_too = self
            .holders
            .iter()
            .flatten()
            .any(|holding| holding.attempt.worker == worker);
        if let Some(Attempt {
            key,
            owner,
            ttl,
            is_ephemeral,
            gives_up_at,
            ..
        }) = waiting.filter(|_| !holds_one_too).cloned()
        {
            let wait = if gives_up_at == i64::MAX {
                0
            } else {
                gives_up_at - self.now
            };
            let option = if is_ephemeral { "EPHEMERAL" } else { "" };
            self.server.disconnect(&self.connection(worker));
            self.lives[worker] += 1;
            let reply = self.call(
                worker,
                &format!("LOCK.ACQUIRE {key} {owner} {ttl} WAIT {wait} {option}"),
            );
            if reply != NOTHING {
                return Err(Violation::WrongReply(reply));
            }
        }
        Ok(())
    }

    fn acquire(&mut self, worker: usize, owner: String) -> Checked {
        let (key, ttl, wait, style) = (
            self.rng.usize(..KEYS),
            self.rng.i64(1..80),
            self.rng.i64(0..6) * 20,
            self.rng.u8(..4),
        );
        let line = match style {
            0 => format!("SET {key} {owner} NX PX {ttl}"),
            1 => format!("LOCK.ACQUIRE {key} {owner} {ttl}"),
            2 => format!("LOCK.ACQUIRE {key} {owner} {ttl} WAIT {wait}"),
            _ => format!("LOCK.ACQUIRE {key} {owner} {ttl} WAIT {wait} EPHEMERAL"),
        };
        let gives_up_at = if wait == 0 { i64::MAX } else { self.now + wait };
        let attempt = Attempt {
            worker,
            key,
            owner,
            ttl,
            is_ephemeral: style == 3,
            gives_up_at,
        };
        let reply = self.call(worker, &line);
        self.hear_waiters()?;
        match reply.as_str() {
            NOTHING => self.queues[key].push_back(attempt),
            "(nil)" if self.holder(key).is_some() => {}
            _ if !self.queues[key].is_empty() => return Err(Violation::Unfair),
            _ => self.granted(attempt, &reply)?,
        }
        Ok(())
    }

    fn granted(&mut self, attempt: Attempt, reply: &str) -> Checked {
        let (key, token) = (
            attempt.key,
            reply.strip_prefix(':').and_then(|token| token.parse().ok()),
        );
        match token {
            _ if self.holder(key).is_some() => return Err(Violation::TwoHolders),
            None if reply != "OK" => return Err(Violation::WrongReply(reply.into())),
            Some(token) if token <= self.last_tokens[key] => return Err(Violation::TokenOrder),
            _ => self.last_tokens[key] = token.unwrap_or(self.last_tokens[key]),
        }
        self.beliefs[attempt.worker] = Some(attempt.clone());
        self.holders[key] = Some(Holding {
            until: self.now + attempt.ttl,
            token,
            attempt,
        });
        Ok(())
    }

    /// Extends the lease, or asks for the lock again as if the first reply had been lost.
    fn renew(&mut self, attempt: &Attempt) -> Checked {
        let (
            Attempt {
                key, owner, ttl, ..
            },
            holds,
        ) = (attempt, self.holds(attempt));
        let token = self
            .holder(*key)
            .and_then(|holding| holding.token)
            .filter(|_| holds && self.rng.bool());
        let (line, expected) = match token {
            Some(token) => (
                format!(
                    "LOCK.ACQUIRE {key} {owner} {ttl}{}",
                    if attempt.is_ephemeral {
                        " EPHEMERAL"
                    } else {
                        ""
                    }
                ),
                token,
            ),
            None => (format!("LOCK.EXTEND {key} {owner} {ttl}"), holds.into()),
        };
        self.holders[*key]
            .iter_mut()
            .filter(|_| holds)
            .for_each(|holding| holding.until = self.now + ttl);
        self.expect(attempt.worker, &line, expected)
    }

    fn release(&mut self, attempt: &Attempt) -> Checked {
        let (Attempt { key, owner, .. }, holds) = (attempt, self.holds(attempt));
        let line = match self.rng.u8(..3) {
            0 => format!("LOCK.RELEASE {key} {owner}"),
            1 => format!("DELEX {key} IFEQ {owner}"),
            _ => format!("EVAL \"{UNLOCK}\" 1 {key} {owner}"),
        };
        self.holders[*key].take_if(|_| holds);
        self.beliefs[attempt.worker] = None;
        self.server.engine.store.journal.is_on &= self.bug != Some(Bug::ReleaseWakesNobody);
        self.expect(attempt.worker, &line, holds.into())
    }

    fn expect(&mut self, worker: usize, line: &str, expected: i64) -> Checked {
        let reply = self.call(worker, line);
        if reply == format!(":{expected}") {
            Ok(())
        } else {
            Err(Violation::WrongReply(format!("{line}: {reply}")))
        }
    }

    fn hear_waiters(&mut self) -> Checked {
        for key in 0..KEYS {
            for attempt in std::mem::take(&mut self.queues[key]) {
                let lease_end = self.holders[key]
                    .as_ref()
                    .map_or(i64::MAX, |holding| holding.until);
                let is_first = self.queues[key].is_empty();
                match self
                    .server
                    .reply(&self.connection(attempt.worker))
                    .map(|reply| reply.to_string())
                    .as_deref()
                {
                    None if self.now <= attempt.gives_up_at => self.queues[key].push_back(attempt),
                    Some("(nil)")
                        if self.now > attempt.gives_up_at && lease_end > attempt.gives_up_at => {}
                    Some(token) if token.starts_with(':') && is_first => {
                        self.handovers += 1;
                        self.granted(attempt, token)?;
                    }
                    _ => return Err(Violation::Unfair),
                }
            }
        }
        Ok(())
    }
}

#[test]
fn locks_exclude_tokens_grow_and_waiters_are_served_in_order() {
    super::for_each_seed(100, |seed| {
        assert!(
            Simulation::run(seed, None).unwrap() > 20,
            "there was little contention"
        );
    });
}

#[test]
fn the_simulation_catches_planted_bugs() {
    for (bug, violation) in [
        (Bug::LeasesFollowTheWallClock, Violation::TwoHolders),
        (Bug::FlushRestartsTokens, Violation::TokenOrder),
        (Bug::ReleaseWakesNobody, Violation::Unfair),
    ] {
        let found: Vec<_> = (0..20)
            .map(|seed| Simulation::run(seed, Some(bug)))
            .collect();
        assert!(
            found.iter().all(Result::is_err) && found.contains(&Err(violation)),
            "{found:?}"
        );
    }
}
