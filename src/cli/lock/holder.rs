//! The requests by which one owner takes, renews and releases a lock.

use std::hash::{BuildHasher, RandomState};
use std::io::{self, IsTerminal};
use std::thread::sleep;
use std::time::Duration;

use super::lease::Lease;
use crate::cli::client::{Client, Error, Printable, Value};
use crate::cli::failure::{Failure, say};
use crate::sys::uptime;

/// For connecting, and for a request that does not block.
const TIMEOUT: Duration = Duration::from_secs(5);
/// How long a waiter keeps trying a server that has gone away or refuses.
const OUTAGE: Duration = Duration::from_secs(30);
const MAX_SLOW_REPLIES: u32 = 5;
/// Between tries. It is well within the second for which the server keeps a waiter's place.
pub const PAUSE: Duration = Duration::from_millis(100);

pub struct Request<'a> {
    pub key: &'a [u8],
    pub ttl: Duration,
    /// `None` is for ever.
    pub wait: Option<Duration>,
}

#[derive(Clone, Copy, PartialEq)]
enum Step {
    /// Without waiting. This and `Queue` ask for an ephemeral grant, so that one which is made after
    /// the wrapper has given up or died ends with its connection.
    Try,
    Queue,
    /// Follows a grant, and unties it. Only this gives a lease whose start is known.
    Take,
}

pub struct Holder<'a> {
    pub client: Client,
    request: &'a Request<'a>,
    owner: String,
}

impl<'a> Holder<'a> {
    pub fn new(client: Client, request: &'a Request<'a>) -> Self {
        let host = nix::unistd::gethostname().unwrap_or_default();
        // Its keys come from the system's randomness. Containers may share a name and a process id.
        let random = RandomState::new().hash_one(());
        Self {
            client,
            request,
            owner: format!("{}:{}:{random:016x}", host.display(), std::process::id()),
        }
    }

    /// Waits in line, and returns the token with a lease that has only just begun.
    ///
    /// A grant that comes while waiting began at an unknown time, and may even be over. So it is
    /// taken again, which renews it. Nothing has run yet, so a new token would do as well.
    pub fn acquire(&mut self) -> Result<(i64, Lease), Failure> {
        let (ttl, wait) = (self.request.ttl, self.request.wait);
        let give_up_at = wait.map(|wait| uptime() + wait);
        let is_late = || give_up_at.is_some_and(|moment| uptime() >= moment);
        let (mut step, mut has_answered) = (Step::Try, false);
        let (mut failing_since, mut slow_replies) = (None::<Duration>, 0);
        // Without the other nodes of a cluster, the lock would be lost with the first.
        if let Err(error @ Error::Io(_)) = self.client.explore(TIMEOUT) {
            return Err(Failure::Unavailable(self.client.explain(&error)));
        }
        loop {
            let start = uptime();
            let reply = match step {
                Step::Try => self.take(&[b"EPHEMERAL"], TIMEOUT),
                Step::Take => self.take(&[], TIMEOUT),
                Step::Queue => self.queue(give_up_at, &mut failing_since),
            };
            let error = match reply {
                Ok(token) => {
                    (has_answered, failing_since) = (true, None);
                    let lease = Lease { start, ttl };
                    step = match (step, token) {
                        (Step::Take, Some(token)) if uptime() < lease.renew_at() => {
                            return Ok((token, lease));
                        }
                        // Too much of the lease has gone on the way, or while we were stopped.
                        (Step::Take, Some(_)) if slow_replies < MAX_SLOW_REPLIES => {
                            slow_replies += 1;
                            Step::Take
                        }
                        (Step::Take, Some(_)) => {
                            self.release(lease);
                            let reason = "the server answers too slowly for so short a --ttl";
                            return Err(Failure::Unavailable(reason.into()));
                        }
                        (Step::Try | Step::Queue, Some(_)) => Step::Take,
                        (_, None) if is_late() => return Err(self.not_acquired()),
                        (Step::Try | Step::Take, None) => {
                            self.announce_wait();
                            Step::Queue
                        }
                        (Step::Queue, None) => Step::Queue,
                    };
                    continue;
                }
                Err(error) => error,
            };
            has_answered |= matches!(error, Error::Refused(_));
            let is_first = failing_since.is_none();
            // Loading ends by itself, however long it takes.
            if is_first || error.is("LOADING") {
                failing_since = Some(uptime());
            }
            let is_hopeless = failing_since.is_some_and(|since| uptime() - since > OUTAGE);
            if !has_answered || !error.may_pass() || is_hopeless || is_late() {
                return Err(Failure::Unavailable(self.client.explain(&error)));
            }
            // The first retry is at once, to get the place in line back.
            if !is_first {
                sleep(PAUSE);
            } else if io::stderr().is_terminal() {
                say(format_args!("retrying {}", self.client.explain(&error)));
            }
        }
    }

    fn take(&mut self, options: &[&[u8]], limit: Duration) -> Result<Option<i64>, Error> {
        let ttl = self.request.ttl.as_millis().to_string();
        match self.call(
            b"LOCK.ACQUIRE",
            &[&[ttl.as_bytes()], options].concat(),
            limit,
        )? {
            Value::Integer(token) => Ok(Some(token)),
            Value::Null => Ok(None),
            _ => Err(Error::Unexpected),
        }
    }

    /// A connection that lasts a while ends the outage, although no reply says so.
    fn queue(
        &mut self,
        give_up_at: Option<Duration>,
        failing_since: &mut Option<Duration>,
    ) -> Result<Option<i64>, Error> {
        self.client.connect(TIMEOUT)?;
        let start = uptime();
        let left = give_up_at.map(|moment| moment.saturating_sub(start));
        // To the server, 0 is for ever.
        let millis = left.map_or(0, |left| left.as_millis() + 1).to_string();
        let limit = left.map_or(Duration::MAX, |left| left + TIMEOUT);
        let reply = self.take(&[b"WAIT", millis.as_bytes(), b"EPHEMERAL"], limit);
        if uptime() - start > Duration::from_secs(1) {
            *failing_since = None;
        }
        reply
    }

    fn announce_wait(&mut self) {
        if !io::stderr().is_terminal() {
            return;
        }
        let key = self.request.key;
        // The user may not be allowed to ask, or the lock may be free by now.
        let info = self.client.call(&[b"LOCK.INFO", key], TIMEOUT);
        let holder = match info.as_ref().map(|info| info.field("owner")) {
            Ok(Value::Text(owner)) => format!(", held by {}", Printable(owner)),
            _ => String::new(),
        };
        say(format_args!("waiting for {}{holder}", Printable(key)));
    }

    /// The new lease; or `None` if the lock is not ours. `LOCK.EXTEND` never makes a new grant.
    pub fn renew(&mut self, limit: Duration) -> Result<Option<Lease>, Error> {
        let (start, ttl) = (uptime(), self.request.ttl);
        let millis = ttl.as_millis().to_string();
        match self.call(b"LOCK.EXTEND", &[millis.as_bytes()], limit) {
            Ok(Value::Integer(1)) => Ok(Some(Lease { start, ttl })),
            Ok(Value::Integer(0)) => Ok(None),
            Err(error) if error.is("WRONGTYPE") => Ok(None),
            other => Err(other.err().unwrap_or(Error::Unexpected)),
        }
    }

    /// Returns `false` if the lock turns out to have been lost before its lease was over.
    pub fn release(&mut self, lease: Lease) -> bool {
        let give_up_at = lease.end().min(uptime() + TIMEOUT);
        // A repeated `LOCK.RELEASE` answers 0 whether the lock was lost or the first one got through.
        let result = match self.insist(give_up_at, Self::renew) {
            Ok(None) => return uptime() >= lease.end(),
            Ok(Some(_)) => self.insist(uptime() + TIMEOUT, |holder, limit| {
                holder.call(b"LOCK.RELEASE", &[], limit)
            }),
            Err(error) => Err(error),
        };
        if let Err(error) = result {
            say(format_args!(
                "cannot release the lock, so it will run out its lease: {}",
                self.client.explain(&error)
            ));
        }
        true
    }

    fn insist<T>(
        &mut self,
        give_up_at: Duration,
        request: impl Fn(&mut Self, Duration) -> Result<T, Error>,
    ) -> Result<T, Error> {
        loop {
            match request(self, TIMEOUT / 2) {
                Err(error) if error.may_pass() && uptime() < give_up_at => sleep(PAUSE),
                result => return result,
            }
        }
    }

    fn call(&mut self, name: &[u8], rest: &[&[u8]], limit: Duration) -> Result<Value, Error> {
        let words = [&[name, self.request.key, self.owner.as_bytes()], rest].concat();
        self.client.call(&words, limit)
    }

    fn not_acquired(&self) -> Failure {
        Failure::NotAcquired(Printable(self.request.key).to_string())
    }
}
