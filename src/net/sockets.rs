//! File events: admitting clients, reading and writing.
//!
//! A connection with work left waits in the ready queue, which a long script's nested turns share with
//! the main loop.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::mem;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use mio::{Events, Poll, Token};

use super::Remote;
use super::acceptor::Acceptor;
use super::bus::{Bus, Means};
use super::connection::{Connection, Way};
use super::error::NetError;
use super::group::Group;
use super::link::Linker;
use super::metrics::Metrics;
use super::parcel::Spares;
use super::route::Route;
use super::stream::{READ_SIZE, Stream};
use super::tls::Contexts;
use super::workers::Workers;
use crate::cluster::Membership;
use crate::config::Config;
use crate::config::tls::TlsSettings;
use crate::engine::{ClientId, Engine, Peer, Wants};
use crate::net::workers::{News, Order, Report};
use crate::resp::{Batch, Reply};
use crate::sys::{Clock, Stopwatch};

/// How many ready clients have their keys prefetched together.
const CLIENTS_AHEAD: usize = 16;
/// A read of more bytes has enough requests of its own to prefetch for.
const MAX_SHALLOW_READ: usize = 512;

/// Is told of new settings and of a new role, for those that concern the process, such as the log level.
pub type ConfigHook = Box<dyn FnMut(&Config)>;

pub struct Sockets {
    pub(super) poll: Poll,
    events: Events,
    pub(super) clock: Clock,
    pub(super) stopwatch: Stopwatch,
    /// The I/O threads, if there are any.
    workers: Option<Workers>,
    reports: Vec<Report>,
    pub(super) acceptor: Acceptor,
    pub(super) metrics: Metrics,
    pub(super) bus: Bus,
    pub(super) tls: Contexts,
    /// What the last change of settings replaced. The engine may take a change back, and that must
    /// not depend on the old files still being there.
    pub(super) replaced_tls: Option<(TlsSettings, Contexts)>,
    pub(super) tls_read_at: Instant,
    /// For `MIGRATE` and the bus.
    pub(super) route: Route,
    /// The role that `on_config` knows of.
    pub(super) is_replica: bool,
    /// By the slot of their client.
    connections: Vec<Option<Connection>>,
    connection_count: usize,
    ready: VecDeque<usize>,
    /// Shared by all connections, and taken out while in use.
    read_buffer: Vec<u8>,
    spares: Spares,
    touched: Vec<ClientId>,
    pub(super) on_config: ConfigHook,
    pub(super) linker: Linker,
    pub(super) group: Option<Group>,
    /// The consensus thread may have more news than the engine took.
    pub(super) has_more_news: bool,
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
            metrics: Metrics::new(config, poll.registry())?,
            bus: Bus::new(config, poll.registry())?,
            remote,
            poll,
            events: Events::with_capacity(1024),
            clock: Clock::new(),
            stopwatch: Stopwatch::new(),
            workers: None,
            reports: Vec::new(),
            acceptor,
            tls,
            replaced_tls: None,
            tls_read_at: Instant::now(),
            route: Route::new(config, false),
            is_replica: config.replicaof.is_some(),
            connection_count: 0,
            connections: Vec::new(),
            ready: VecDeque::new(),
            read_buffer: Vec::new(),
            spares: Spares::default(),
            touched: Vec::new(),
            on_config,
            linker: Linker::default(),
            group: None,
            has_more_news: false,
        })
    }

    pub fn start_workers(&mut self, config: &Config) -> io::Result<()> {
        if config.io_threads > 1 {
            self.workers = Some(Workers::start(config.io_threads - 1, self.remote.waker())?);
        }
        Ok(())
    }

    pub fn address(&self) -> Option<SocketAddr> {
        self.acceptor.address()
    }

    pub fn has_work(&self) -> bool {
        !self.ready.is_empty()
            || self.acceptor.has_work()
            || self.metrics.has_work()
            || self.has_more_news
            || self.bus.has_work()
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
        if let Some(request) = self.remote.take_stop() {
            engine.shut_down(request, self);
        }
        for event in &self.events {
            let Some(Some(connection)) = self.connections.get_mut(event.token().0) else {
                self.acceptor.note(event.token());
                self.metrics.note(event.token());
                self.bus.note(event);
                continue;
            };
            if let Way::Direct(stream) = &mut connection.way {
                let was_full = stream.is_full();
                stream.note(event);
                if stream.is_hung_up() {
                    engine.hang_up(connection.id);
                }
                if was_full && !stream.is_full() {
                    engine.touch(connection.id);
                }
            }
            connection.enqueue_if_due(engine, &mut self.ready);
        }
        if let Some(workers) = &self.workers {
            let mut reports = mem::take(&mut self.reports);
            workers.take_reports(&mut reports);
            reports
                .drain(..)
                .for_each(|report| self.hear(report, engine));
            self.reports = reports;
        }
        Ok(())
    }

    fn hear(&mut self, report: Report, engine: &mut Engine) {
        let (id, news) = match report {
            Report::Shaken(stream, peer) => return self.admit(stream, *peer, engine),
            Report::Released(stream) => {
                return self
                    .group
                    .iter()
                    .zip([stream])
                    .for_each(|(it, stream)| it.adopt(stream));
            }
            Report::About(id, news) => (id, news),
        };
        let Some(connection) = self.connections[id.slot()]
            .as_mut()
            .filter(|it| it.id == id)
        else {
            return;
        };
        match news {
            News::Input(parcel) => {
                connection.is_shallow = parcel.bytes.len() <= MAX_SHALLOW_READ;
                connection.parcel = Some(parcel);
                connection.enqueue_if_due(engine, &mut self.ready);
            }
            News::HungUp => engine.hang_up(id),
            News::Written(piece) => engine.return_output(id, piece),
            // The client may be in the middle of a command.
            News::Failed(error) => {
                tracing::debug!(client = id.serial(), %error, "Connection failed");
                engine.kill(id);
            }
        }
    }

    /// Gives one turn to each connection that has something to run.
    pub fn serve_ready(&mut self, engine: &mut Engine) {
        if self.acceptor.has_work() {
            self.accept(engine);
        }
        if self.metrics.has_work() {
            self.metrics
                .serve(engine, self.poll.registry(), self.clock.now().instant());
        }
        let turns = self.ready.len();
        for turn in 0..turns {
            if turn % CLIENTS_AHEAD == 0 && turns - turn > 1 {
                self.read_ahead(CLIENTS_AHEAD.min(turns - turn), engine);
            }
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
                Wants::Input => self.read(id, engine),
                _ => {}
            }
        }
        if self.bus.has_work() {
            self.run_bus(engine, Bus::serve);
        }
    }

    fn run_bus(&mut self, engine: &mut Engine, step: fn(&mut Bus, &mut Membership, &Means)) {
        if let Some(membership) = engine.membership(self.clock.now()) {
            let (registry, route, tls, remote) =
                (self.poll.registry(), &self.route, &self.tls, &self.remote);
            step(
                &mut self.bus,
                membership,
                &Means {
                    registry,
                    route,
                    tls,
                    remote,
                },
            );
        }
    }

    /// Reads those of the next clients that send a few requests at a time, and has the keys of them
    /// all prefetched. Each one's input waits in its connection, where a nested turn finds it too.
    fn read_ahead(&mut self, count: usize, engine: &mut Engine) {
        let mut buffer = self.take_buffer();
        for at in 0..count.min(self.ready.len()) {
            if let Some(connection) = &mut self.connections[self.ready[at]]
                && let (id, Way::Direct(stream)) = (connection.id, &mut connection.way)
                && connection.is_shallow
                && connection.parcel.is_none()
                && engine.wants(id) == Wants::Input
            {
                match stream.receive(&mut buffer) {
                    Ok(Some(len)) => {
                        connection.is_shallow = len <= MAX_SHALLOW_READ;
                        let parcel = connection.parcel.insert(self.spares.take());
                        parcel.bytes.extend_from_slice(&buffer[..len]);
                        parcel.parse(connection.is_shallow && engine.is_at_boundary(id));
                    }
                    Ok(None) => {}
                    Err(error) => self.drop_connection(id, engine, Some(error)),
                }
            }
        }
        self.read_buffer = buffer;
        engine.prefetch(self.ready.iter().take(count).filter_map(|&slot| {
            let connection = self.connections[slot].as_ref().filter(|it| it.is_shallow)?;
            let parcel = connection.parcel.as_ref()?;
            Some((connection.id, &parcel.bytes[..], &parcel.requests))
        }));
    }

    fn take_buffer(&mut self) -> Vec<u8> {
        let mut buffer = mem::take(&mut self.read_buffer);
        buffer.resize(READ_SIZE, 0);
        buffer
    }

    fn read(&mut self, id: ClientId, engine: &mut Engine) {
        let mut buffer = self.take_buffer();
        let Some(connection) = &mut self.connections[id.slot()] else {
            return;
        };
        match (connection.parcel.take(), &mut connection.way) {
            (None, Way::Direct(stream)) => match stream.receive(&mut buffer) {
                Ok(Some(len)) => {
                    connection.is_shallow = len <= MAX_SHALLOW_READ;
                    self.deliver(id, &buffer[..len], &Batch::default(), engine);
                }
                Ok(None) => engine.touch(id),
                Err(error) => self.drop_connection(id, engine, Some(error)),
            },
            (None, Way::ByWorker) => {}
            (Some(parcel), way) => {
                let is_workers = matches!(way, Way::ByWorker);
                self.deliver(id, &parcel.bytes, &parcel.requests, engine);
                if !is_workers {
                    self.spares.keep(parcel);
                } else if !parcel.bytes.is_empty() {
                    let (spent, is_at_boundary) = (Some(parcel), engine.is_at_boundary(id));
                    self.order(
                        id,
                        Order::Read {
                            id,
                            spent,
                            is_at_boundary,
                        },
                    );
                }
            }
        }
        self.read_buffer = buffer;
    }

    #[inline]
    fn deliver(&mut self, id: ClientId, bytes: &[u8], requests: &Batch, engine: &mut Engine) {
        tracing::trace!(client = id.serial(), bytes = bytes.len(), "read");
        match bytes {
            [] => engine.end_input(id, self),
            _ => engine.receive_parsed(id, bytes, requests, self),
        }
    }

    fn order(&mut self, id: ClientId, order: Order) {
        if let Some(workers) = &mut self.workers {
            workers.order(id.slot(), order);
        }
    }

    /// Writes once to each client that has new output, and queues those that have more to run.
    pub fn flush(&mut self, engine: &mut Engine) {
        engine.commit(self);
        if self.bus.is_on() {
            self.run_bus(engine, Bus::flush);
        }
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
            match connection.flush(engine, self.poll.registry(), self.workers.as_mut()) {
                Err(error) => self.drop_connection(id, engine, Some(error)),
                Ok(()) if engine.wants(id) == Wants::Disconnect => {
                    self.drop_connection(id, engine, None)
                }
                Ok(()) => connection.enqueue_if_due(engine, &mut self.ready),
            }
        }
        self.touched = touched;
        self.workers.iter_mut().for_each(Workers::post);
    }

    fn drop_connection(&mut self, id: ClientId, engine: &mut Engine, error: Option<io::Error>) {
        tracing::debug!(
            client = id.serial(),
            error = error.map(tracing::field::display),
            "Connection closed"
        );
        // Closing the descriptor also takes it out of the poller.
        let connection = self.connections[id.slot()].take();
        self.connection_count -= usize::from(connection.is_some());
        let is_link = self.group.as_mut().is_some_and(|it| it.claims(id));
        match (
            connection.map(|it| it.way),
            self.group.as_ref().filter(|_| is_link),
        ) {
            (Some(Way::Direct(stream)), Some(group))
                if stream.deregister(self.poll.registry()).is_ok() =>
            {
                group.adopt(stream)
            }
            (_, Some(_)) => self.order(id, Order::Release(id)),
            (_, None) => self.order(id, Order::Close(id)),
        }
        engine.disconnect(id);
    }

    fn accept(&mut self, engine: &mut Engine) {
        for (stream, peer) in self.acceptor.accept(
            engine.config(),
            &self.tls,
            self.poll.registry(),
            self.workers.as_mut(),
        ) {
            self.admit(stream, peer, engine);
        }
        self.shed_handshakes(engine.config());
    }

    /// Handshakes share `maxclients` with the clients, as the limit on open files is made to fit it.
    fn shed_handshakes(&mut self, config: &Config) {
        self.acceptor.shed(
            config.maxclients.saturating_sub(self.connection_count),
            self.workers.as_mut(),
        );
    }

    /// Housekeeping, `hz` times a second.
    pub fn cron(&mut self, config: &Config) -> io::Result<()> {
        self.shed_handshakes(config);
        self.acceptor.retry();
        self.bus.cron();
        self.metrics.cron(self.clock.now().instant());
        self.reload_tls(config);
        self.stopwatch.calibrate();
        if self.workers.as_ref().is_some_and(Workers::has_lost_one) {
            return Err(io::Error::other("an I/O thread has ended"));
        }
        Ok(())
    }

    fn admit(&mut self, mut stream: Stream, peer: Peer, engine: &mut Engine) {
        tracing::debug!(address = peer.address, "Accepted a connection");
        let id = match engine.connect(peer, self) {
            Ok(id) => id,
            Err(refusal) => {
                let mut reply = Reply::default();
                reply.error(refusal.to_string());
                let _ = stream.write(&reply, reply.len());
                return;
            }
        };
        if let Some(names) = stream.certified_names(engine.config().tls.auth_clients_user) {
            engine.certify(id, &names, self);
        }
        self.add(id, stream, engine);
    }

    pub fn add(&mut self, id: ClientId, mut stream: Stream, engine: &mut Engine) {
        if self.connections.len() <= id.slot() {
            self.connections.resize_with(id.slot() + 1, || None);
        }
        let way = if self.workers.is_some() {
            self.order(id, Order::Adopt(id, stream));
            self.order(
                id,
                Order::Read {
                    id,
                    spent: None,
                    is_at_boundary: engine.is_at_boundary(id),
                },
            );
            Way::ByWorker
        } else if let Err(error) = stream.register(self.poll.registry(), Token(id.slot())) {
            return self.drop_connection(id, engine, Some(error));
        } else {
            Way::Direct(stream)
        };
        self.connection_count += 1;
        let connection = Connection {
            id,
            way,
            parcel: None,
            is_shallow: false,
            is_queued: false,
        };
        self.connections[id.slot()]
            .insert(connection)
            .enqueue_if_due(engine, &mut self.ready);
    }

    /// Clients get as much of their remaining output as their sockets take at once.
    pub fn close_all(&mut self, engine: &mut Engine) {
        for connection in mem::take(&mut self.connections).into_iter().flatten() {
            let id = connection.id;
            match (connection.way, engine.take_last_output(id)) {
                (_, None) => {}
                (Way::Direct(mut stream), Some(output)) => stream.send_last(output),
                (Way::ByWorker, Some(output)) => self.order(id, Order::Write(id, output)),
            }
        }
        (
            self.acceptor,
            self.metrics,
            self.bus,
            self.connection_count,
            self.workers,
            self.group,
        ) = Default::default();
    }
}
