//! File events: admitting clients, reading and writing. This is the engine's [`Host`].
//!
//! mio is edge-triggered: an event comes once. So each is kept as a flag on its connection until a
//! short read or write shows that it is used up. A connection with work left waits in the ready
//! queue, which a long script's nested turns share with the main loop.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::mem;
use std::net::SocketAddr;
use std::time::Duration;

use mio::{Events, Poll, Token};

use super::acceptor::Acceptor;
use super::link::Linker;
use super::stream::{Received, Stream};
use super::tls::Contexts;
use super::{ConfigHook, NetError, Remote};
use crate::config::Config;
use crate::config::tls::TlsSettings;
use crate::engine::{ClientId, Engine, Host, Line, Peer, Wants};
use crate::repl::LinkRequest;
use crate::resp::Reply;
use crate::sys::{Clock, process};
use crate::time::Now;

/// The most that is read from one client in one turn.
const READ_SIZE: usize = 128 * 1024;

struct Connection {
    id: ClientId,
    stream: Stream,
    is_readable: bool,
    /// The peer has closed its end, so reading goes on until it returns 0, even after a short read.
    is_hung_up: bool,
    /// The last write was short, and write readiness has been asked for.
    is_full: bool,
    is_asking_writable: bool,
    is_queued: bool,
}

pub struct Sockets {
    poll: Poll,
    events: Events,
    clock: Clock,
    acceptor: Acceptor,
    tls: Contexts,
    /// What the last change of settings replaced. The engine may take a change back, and that must
    /// not depend on the old files still being there.
    replaced_tls: Option<(TlsSettings, Contexts)>,
    /// By the slot of their client.
    connections: Vec<Option<Connection>>,
    connection_count: usize,
    ready: VecDeque<usize>,
    /// Shared by all connections, and taken out while in use.
    read_buffer: Vec<u8>,
    touched: Vec<ClientId>,
    on_config: ConfigHook,
    linker: Linker,
    pub remote: Remote,
}

impl Sockets {
    pub fn new(
        poll: Poll,
        remote: Remote,
        config: &Config,
        on_config: ConfigHook,
    ) -> Result<Self, NetError> {
        let tls = Contexts::load(config)?;
        let acceptor = Acceptor::new(config, poll.registry())?;
        Ok(Self {
            remote,
            poll,
            events: Events::with_capacity(1024),
            clock: Clock::new(),
            acceptor,
            tls,
            replaced_tls: None,
            connection_count: 0,
            connections: Vec::new(),
            ready: VecDeque::new(),
            read_buffer: Vec::new(),
            touched: Vec::new(),
            on_config,
            linker: Linker::default(),
        })
    }

    pub fn address(&self) -> Option<SocketAddr> {
        self.acceptor.address()
    }

    pub fn has_work(&self) -> bool {
        !self.ready.is_empty() || self.acceptor.has_work()
    }

    /// Sleeps until there are events, and notes them.
    pub fn wait(&mut self, timeout: Duration, engine: &mut Engine) -> io::Result<()> {
        match self.poll.poll(&mut self.events, Some(timeout)) {
            Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error),
            _ => {}
        }
        if let Some(millis) = self.clock.follow_wall_clock() {
            tracing::info!(
                "The wall clock was set by {millis} ms. Deadlines keep the time that they had left."
            );
        }
        // An embedded server's owner is waiting for it, and cannot be refused.
        if self.remote.take_stop() && !engine.shut_down(self, None) && engine.config().is_embedded {
            engine.abort();
        }
        for event in &self.events {
            let Some(Some(connection)) = self.connections.get_mut(event.token().0) else {
                self.acceptor.note(event.token());
                continue;
            };
            connection.is_hung_up |= event.is_read_closed() || event.is_error();
            connection.is_readable |= event.is_readable() || connection.is_hung_up;
            if connection.is_hung_up {
                engine.hang_up(connection.id);
            }
            if connection.is_full
                && (event.is_writable() || event.is_write_closed() || event.is_error())
            {
                connection.is_full = false;
                engine.touch(connection.id);
            }
            connection.enqueue_if_due(engine, &mut self.ready);
        }
        Ok(())
    }

    /// Gives one turn to each connection that has something to run.
    pub fn serve_ready(&mut self, engine: &mut Engine) {
        if self.acceptor.has_work() {
            self.accept(engine);
        }
        for _ in 0..self.ready.len() {
            let Some(slot) = self.ready.pop_front() else {
                break;
            };
            let Some(connection) = &mut self.connections[slot] else {
                continue;
            };
            connection.is_queued = false;
            let id = connection.id;
            match engine.wants(id) {
                Wants::Turn => engine.receive(id, &[], self),
                Wants::Input if connection.is_readable => self.read(id, engine),
                _ => {}
            }
        }
    }

    fn read(&mut self, id: ClientId, engine: &mut Engine) {
        let Some(connection) = &mut self.connections[id.slot()] else {
            return;
        };
        let mut buffer = mem::take(&mut self.read_buffer);
        buffer.resize(READ_SIZE, 0);
        match connection.stream.read(&mut buffer) {
            Ok(Received { len: 0, .. }) => engine.end_input(id, self),
            Ok(Received { len, may_have_more }) => {
                connection.is_readable = may_have_more || connection.is_hung_up;
                tracing::trace!(client = id.serial(), bytes = len, "read");
                engine.receive(id, &buffer[..len], self);
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => connection.is_readable = false,
            Err(error) if error.kind() == ErrorKind::Interrupted => engine.touch(id),
            Err(error) => self.drop_connection(id, engine, Some(error)),
        }
        self.read_buffer = buffer;
    }

    /// Writes once to each client that has new output, and queues those that have more to run.
    pub fn flush(&mut self, engine: &mut Engine) {
        engine.commit();
        let mut touched = mem::take(&mut self.touched);
        engine.take_touched(&mut touched);
        for id in touched.drain(..) {
            let Some(Some(connection)) = self
                .connections
                .get_mut(id.slot())
                .filter(|_| engine.may_send(id))
            else {
                continue;
            };
            match connection.flush(engine, &self.poll) {
                Err(error) => self.drop_connection(id, engine, Some(error)),
                Ok(()) if engine.wants(id) == Wants::Disconnect => {
                    self.drop_connection(id, engine, None)
                }
                Ok(()) => connection.enqueue_if_due(engine, &mut self.ready),
            }
        }
        self.touched = touched;
    }

    fn drop_connection(&mut self, id: ClientId, engine: &mut Engine, error: Option<io::Error>) {
        tracing::debug!(
            client = id.serial(),
            error = error.map(tracing::field::display),
            "Connection closed"
        );
        // Closing the descriptor also takes it out of the poller.
        self.connection_count -= usize::from(self.connections[id.slot()].take().is_some());
        engine.disconnect(id);
    }

    fn accept(&mut self, engine: &mut Engine) {
        for (stream, peer) in self
            .acceptor
            .accept(engine.config(), &self.tls, self.poll.registry())
        {
            self.admit(stream, peer, engine);
        }
        self.shed_handshakes(engine.config());
    }

    /// Handshakes share `maxclients` with the clients, as the limit on open files is made to fit it.
    fn shed_handshakes(&mut self, config: &Config) {
        self.acceptor
            .shed(config.maxclients.saturating_sub(self.connection_count));
    }

    /// Housekeeping, `hz` times a second.
    pub fn cron(&mut self, config: &Config) {
        self.shed_handshakes(config);
        self.acceptor.retry();
    }

    fn admit(&mut self, mut stream: Stream, peer: Peer, engine: &mut Engine) {
        tracing::debug!(address = peer.address, "Accepted a connection");
        let id = match engine.connect(peer, self) {
            Ok(id) => id,
            Err(refusal) => {
                let mut reply = Reply::default();
                reply.error(refusal.to_string());
                let _ = stream.write(&reply);
                return;
            }
        };
        self.add(id, stream, engine);
    }

    pub fn start_link(&mut self, config: &Config) {
        self.linker.start(config, &self.tls, &self.remote);
    }

    /// Hands the engine the link to its primary, once an attempt at one has ended.
    pub fn take_link(&mut self, engine: &mut Engine) {
        let (stream, peer, mut synced) = match self.linker.take_outcome() {
            None => return,
            Some(Ok(linked)) => linked,
            Some(Err(error)) => return engine.link_failed(&error, self),
        };
        let first_bytes = mem::take(&mut synced.stream);
        if let Some(id) = engine.link_established(peer, synced, self) {
            engine.receive(id, &first_bytes, self);
            self.add(id, stream, engine);
        }
    }

    fn add(&mut self, id: ClientId, stream: Stream, engine: &mut Engine) {
        if self.connections.len() <= id.slot() {
            self.connections.resize_with(id.slot() + 1, || None);
        }
        if let Err(error) = stream.register(self.poll.registry(), Token(id.slot())) {
            return self.drop_connection(id, engine, Some(error));
        }
        let connection = self.connections[id.slot()].insert(Connection::new(id, stream));
        self.connection_count += 1;
        if connection.is_readable {
            connection.enqueue_if_due(engine, &mut self.ready);
        }
    }

    /// The contexts for `new`, if they are not those in use.
    fn load_tls(&self, old: &Config, new: &Config) -> Result<Option<Contexts>, NetError> {
        Ok(match &self.replaced_tls {
            _ if old.tls == new.tls => None,
            Some((settings, contexts)) if *settings == new.tls => Some(contexts.clone()),
            _ => Some(Contexts::load(new)?),
        })
    }

    pub fn close_all(&mut self) {
        (self.acceptor, self.connections, self.connection_count) = Default::default();
    }
}

impl Connection {
    fn new(id: ClientId, stream: Stream) -> Self {
        Self {
            id,
            // Requests may have come with the handshake, and no event will tell of those.
            is_readable: stream.is_tls(),
            stream,
            is_hung_up: false,
            is_full: false,
            is_asking_writable: false,
            is_queued: false,
        }
    }

    fn enqueue_if_due(&mut self, engine: &Engine, ready: &mut VecDeque<usize>) {
        let is_due = match engine.wants(self.id) {
            Wants::Turn => true,
            Wants::Input => self.is_readable,
            Wants::Nothing | Wants::Disconnect => false,
        };
        if is_due && !mem::replace(&mut self.is_queued, true) {
            ready.push_back(self.id.slot());
        }
    }

    fn flush(&mut self, engine: &mut Engine, poll: &Poll) -> io::Result<()> {
        let mut sent = 0;
        if !self.is_full && !engine.output(self.id).is_empty() {
            let written = self.stream.write(engine.output(self.id))?;
            (sent, self.is_full) = (written.len, written.was_short);
            tracing::trace!(client = self.id.serial(), bytes = sent, "reply flushed");
        }
        engine.sent(self.id, sent);
        if !self.is_full && !engine.output(self.id).is_empty() {
            engine.touch(self.id);
        } else if self.is_full != self.is_asking_writable {
            self.is_asking_writable = self.is_full;
            self.stream
                .ask_for_writable(poll.registry(), Token(self.id.slot()), self.is_full)?;
        }
        Ok(())
    }
}

impl Host for Sockets {
    #[inline]
    fn now(&mut self) -> Now {
        self.clock.now()
    }

    fn serve_others(&mut self, engine: &mut Engine) {
        // If polling fails, it fails in the main loop too, which reports it.
        if self.wait(Duration::ZERO, engine).is_ok() {
            self.serve_ready(engine);
            self.flush(engine);
        }
    }

    fn dial(&mut self, host: &str, port: u16, timeout: Duration) -> io::Result<Box<dyn Line>> {
        Ok(Box::new(io::BufReader::new(super::dial::connect(
            host,
            port,
            timeout,
            &|| true,
        )?)))
    }

    fn link(&mut self, request: Option<LinkRequest>) {
        self.linker.request(request);
    }

    fn reconfigure(&mut self, old: &Config, new: &Config) -> Result<(), String> {
        if new.maxclients > old.maxclients
            && let room = process::make_room_for_clients(new.maxclients)
            && room < new.maxclients
        {
            return Err(format!(
                "The operating system is not able to handle the specified number of clients, try with {room}"
            ));
        }
        let tls = self.load_tls(old, new).map_err(|error| error.to_string())?;
        (self.acceptor.rebind(old, new, self.poll.registry()))
            .map_err(|error| error.to_string())?;
        // Nothing fails from here on.
        if let Some(tls) = tls {
            let is_undo =
                (self.replaced_tls.take()).is_some_and(|(settings, _)| settings == new.tls);
            let replaced = mem::replace(&mut self.tls, tls);
            self.replaced_tls = (!is_undo).then(|| (old.tls.clone(), replaced));
        }
        (self.on_config)(new);
        Ok(())
    }
}
