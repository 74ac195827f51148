//! TLS connections whose handshake is not done. The engine hears of one only when it is, so until
//! then it costs no client, and a refusal can be sent encrypted.
//!
//! Each is bounded in time here, in number by the caller of `shed`, and in memory by its session.

use std::collections::{BTreeMap, VecDeque};
use std::io::{self, ErrorKind};
use std::mem;
use std::time::{Duration, Instant};

use mio::{Registry, Token};

use super::stream::Stream;
use crate::engine::Peer;

const TIME_LIMIT: Duration = Duration::from_secs(10);
/// A step may sign with an RSA key, so a crowd of new clients must take turns with the old ones.
const STEPS_PER_TURN: usize = 8;
/// Their tokens are this many, from this one on: far above those of clients.
const TOKENS: usize = usize::MAX / 4;

struct Handshake {
    stream: Stream,
    peer: Peer,
    since: Instant,
    is_queued: bool,
}

#[derive(Default)]
pub struct Handshakes {
    /// By token, which is oldest first.
    pending: BTreeMap<Token, Handshake>,
    ready: VecDeque<Token>,
    serial: usize,
    warned_at: Option<Instant>,
}

impl Handshakes {
    pub fn begin(&mut self, mut stream: Stream, peer: Peer, registry: &Registry) {
        self.serial = (self.serial + 1) % TOKENS;
        let token = Token(TOKENS + self.serial);
        let registered = (stream.register(registry, token))
            .and_then(|()| stream.ask_for_writable(registry, true));
        if let Err(error) = registered {
            return self.report(&peer, &error);
        }
        let handshake = Handshake {
            stream,
            peer,
            since: Instant::now(),
            is_queued: false,
        };
        self.pending.insert(token, handshake);
    }

    /// There is an event for a token, which may be one of these.
    pub fn note(&mut self, token: Token) {
        if let Some(handshake) = self.pending.get_mut(&token)
            && !mem::replace(&mut handshake.is_queued, true)
        {
            self.ready.push_back(token);
        }
    }

    pub fn has_work(&self) -> bool {
        !self.ready.is_empty()
    }

    /// Takes one turn, and adds those that are done to `done`. The poller no longer has them.
    pub fn advance(&mut self, registry: &Registry, done: &mut Vec<(Stream, Peer)>) {
        for _ in 0..STEPS_PER_TURN {
            let Some(token) = self.ready.pop_front() else {
                break;
            };
            let Some(mut handshake) = self.pending.remove(&token) else {
                continue;
            };
            handshake.is_queued = false;
            match handshake.stream.shake_hands() {
                Ok(false) => _ = self.pending.insert(token, handshake),
                result => match result.and_then(|_| handshake.stream.deregister(registry)) {
                    Ok(()) => done.push((handshake.stream, handshake.peer)),
                    Err(error) => self.report(&handshake.peer, &error),
                },
            }
        }
    }

    /// Closes those that have had their time, and then the oldest until at most `room` are left.
    pub fn shed(&mut self, room: usize) {
        while let Some((_, oldest)) = self.pending.first_key_value() {
            let cause = if oldest.since.elapsed() > TIME_LIMIT {
                ErrorKind::TimedOut.into()
            } else if self.pending.len() > room {
                io::Error::other("there are more connections than maxclients")
            } else {
                break;
            };
            if let Some((_, oldest)) = self.pending.pop_first() {
                self.report(&oldest.peer, &cause);
            }
        }
    }

    /// A health check that only connects is no news, and a flood gets one warning a second.
    fn report(&mut self, peer: &Peer, error: &io::Error) {
        let is_news = matches!(error.kind(), ErrorKind::InvalidData | ErrorKind::Other);
        if is_news && self.warned_at.is_none_or(|at| at.elapsed().as_secs() > 0) {
            self.warned_at = Some(Instant::now());
            tracing::warn!(address = peer.address, "A TLS handshake failed: {error}");
        } else {
            tracing::debug!(address = peer.address, "A TLS handshake failed: {error}");
        }
    }
}
