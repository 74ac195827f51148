//! Where new connections come from: the listeners, and for TLS the handshake that follows.

use std::io::ErrorKind;
use std::mem;
use std::net::SocketAddr;

use mio::{Registry, Token};

use super::handshakes::Handshakes;
use super::listener::{LISTENERS, ListenError, Listener};
use super::stream::Stream;
use super::tls::Contexts;
use super::workers::{Order, Workers};
use crate::config::Config;
use crate::engine::Peer;

const ACCEPTS_PER_TURN: usize = 128;
/// Handshakes beyond `maxclients`, so that a full server can still say that it is full.
const SPARE_HANDSHAKES: usize = 8;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Accepting {
    #[default]
    Idle,
    Ready,
    /// Accepting failed, usually for lack of descriptors. Trying again at once would spin.
    Suspended,
}

#[derive(Default)]
pub struct Acceptor {
    tcp: Vec<Listener>,
    unix: Option<Listener>,
    accepting: Accepting,
    has_accept_failed: bool,
    handshakes: Handshakes,
}

impl Acceptor {
    pub fn new(config: &Config, registry: &Registry) -> Result<Self, ListenError> {
        let tcp = Listener::tcp(config, registry, &[])?;
        let unix = Listener::unix(config, registry)?;
        if tcp.is_empty() && unix.is_none() {
            return Err(ListenError::Nowhere);
        }
        Ok(Self {
            tcp,
            unix,
            ..Self::default()
        })
    }

    /// The first TCP address without TLS.
    pub fn address(&self) -> Option<SocketAddr> {
        self.tcp.iter().find(|it| !it.is_tls)?.address()
    }

    /// Listens where `new` says, or else still where `old` does.
    pub fn rebind(
        &mut self,
        old: &Config,
        new: &Config,
        registry: &Registry,
    ) -> Result<(), ListenError> {
        if (&old.bind, old.port, old.tls.port) == (&new.bind, new.port, new.tls.port) {
            return Ok(());
        }
        let is_own = |port| {
            self.tcp
                .iter()
                .any(|it| it.address().is_some_and(|at| at.port() == port))
        };
        self.tcp = match Listener::tcp(new, registry, &self.tcp) {
            // `*` overlaps every address, so an old socket may be in the way. Only then is one
            // closed before its successor is open.
            Err(ListenError::InUse {
                port: Some(port), ..
            }) if old.bind != new.bind && is_own(port) => {
                self.tcp.clear();
                Listener::tcp(new, registry, &[]).inspect_err(|_| {
                    self.tcp = Listener::tcp(old, registry, &[])
                        .inspect_err(|error| tracing::warn!("{error}"))
                        .unwrap_or_default();
                })?
            }
            result => result?,
        };
        Ok(())
    }

    /// There is an event for a token that is no client's.
    pub fn note(&mut self, token: Token) {
        if token != LISTENERS {
            self.handshakes.note(token);
        } else if self.accepting == Accepting::Idle {
            self.accepting = Accepting::Ready;
        }
    }

    pub fn has_work(&self) -> bool {
        self.accepting == Accepting::Ready || self.handshakes.has_work()
    }

    /// Takes one turn, and returns the connections that can now be read and written.
    pub fn accept(
        &mut self,
        config: &Config,
        tls: &Contexts,
        registry: &Registry,
        mut workers: Option<&mut Workers>,
    ) -> Vec<(Stream, Peer)> {
        let mut open = Vec::new();
        if self.accepting == Accepting::Ready {
            for (stream, peer) in self.take_connections(tls) {
                if !peer.is_unix {
                    stream.tune_tcp(config.tcp_keepalive);
                }
                match &mut workers {
                    _ if !stream.is_tls() => open.push((stream, peer)),
                    Some(workers) => {
                        workers.order(fastrand::usize(..), Order::ShakeHands(stream, peer.into()))
                    }
                    None => self.handshakes.begin(stream, peer, registry),
                }
            }
        }
        self.handshakes.advance(registry, &mut open);
        open
    }

    fn take_connections(&mut self, tls: &Contexts) -> Vec<(Stream, Peer)> {
        let mut accepted = Vec::new();
        self.accepting = Accepting::Idle;
        for listener in self.tcp.iter().chain(&self.unix) {
            let mut attempts = (0..ACCEPTS_PER_TURN).map(|_| listener.accept(tls));
            match attempts
                .find_map(|attempt| attempt.map(|connection| accepted.push(connection)).err())
            {
                Some(error) if error.kind() == ErrorKind::WouldBlock => {
                    self.has_accept_failed &= accepted.is_empty()
                }
                Some(error)
                    if !matches!(
                        error.kind(),
                        ErrorKind::ConnectionAborted | ErrorKind::Interrupted
                    ) =>
                {
                    if !mem::replace(&mut self.has_accept_failed, true) {
                        tracing::warn!("Cannot accept connections for now: {error}");
                    }
                    self.accepting = Accepting::Suspended;
                }
                _ => self.accepting = Accepting::Ready,
            }
        }
        accepted
    }

    /// Closes the handshakes that are overdue, or too many when there is `room` for so many clients.
    pub fn shed(&mut self, room: usize, workers: Option<&mut Workers>) {
        let room = room.saturating_add(SPARE_HANDSHAKES);
        match workers {
            Some(workers) => workers.shed(room),
            None => self.handshakes.shed(room),
        }
    }

    pub fn retry(&mut self) {
        if self.accepting == Accepting::Suspended {
            self.accepting = Accepting::Ready;
        }
    }
}
