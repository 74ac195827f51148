//! The sockets of a cluster's bus. They carry the bytes of the [`Membership`], which says when to open
//! and close them, and bounds their number.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::mem;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::{Arc, mpsc};
use std::thread;

use mio::event::Event;
use mio::{Registry, Token};

use super::bus_link::BusLink;
use super::listener::{BUS, ListenError, Listener};
use super::remote::Remote;
use super::route::Route;
use super::stream::READ_SIZE;
use super::tls::Contexts;
use crate::cluster::{LinkId, Membership, Order};
use crate::config::Config;

/// The links' tokens begin here, above those of handshakes.
const FIRST_TOKEN: usize = usize::MAX / 2 + 1;
const ACCEPTS_PER_TURN: usize = 128;
/// Names that are being looked up at one time. A node that finds no room tries again at its next tick.
const MAX_LOOKUPS: usize = 8;

/// What a connection is made with.
pub struct Means<'a> {
    pub registry: &'a Registry,
    pub route: &'a Route,
    pub tls: &'a Contexts,
    pub remote: &'a Remote,
}

/// A host's name, and where its address is to come from.
type Lookup = (String, mpsc::Receiver<Option<SocketAddr>>);

#[derive(Default)]
pub struct Bus {
    port: u16,
    listeners: Vec<Listener>,
    is_accepting: bool,
    links: BTreeMap<LinkId, BusLink>,
    lookups: BTreeMap<LinkId, Lookup>,
    /// Each thread that looks a name up holds a clone, which is how they are counted.
    threads: Arc<()>,
    /// The links that have had an event, or have more to read.
    ready: BTreeSet<LinkId>,
    /// Those that may have output, and room for it.
    unsent: BTreeSet<LinkId>,
    buffer: Vec<u8>,
}

impl Bus {
    pub fn new(config: &Config, registry: &Registry) -> Result<Self, ListenError> {
        if !config.cluster.enabled {
            return Ok(Self::default());
        }
        let port = config.bus_port().ok_or(ListenError::NoBusPort)?;
        Ok(Self {
            port,
            listeners: Listener::bus(config, port, registry)?,
            buffer: vec![0; READ_SIZE],
            ..Self::default()
        })
    }

    #[inline]
    pub fn is_on(&self) -> bool {
        self.port != 0
    }

    /// Follows `bind`. If that fails, it listens nowhere rather than where it should not.
    pub fn rebind(&mut self, config: &Config, registry: &Registry) {
        self.listeners.clear();
        match self
            .is_on()
            .then(|| Listener::bus(config, self.port, registry))
            .transpose()
        {
            Ok(listeners) => self.listeners.extend(listeners.into_iter().flatten()),
            Err(error) => tracing::warn!("Other nodes can no longer connect: {error}"),
        }
    }

    /// There is an event for a token that is no client's.
    pub fn note(&mut self, event: &Event) {
        self.is_accepting |= event.token() == BUS;
        if let Some(id) = event.token().0.checked_sub(FIRST_TOKEN).map(LinkId)
            && let Some(link) = self.links.get_mut(&id)
        {
            link.note(event);
            self.ready.insert(id);
        }
    }

    /// Tries again to accept, in case that has failed.
    pub fn cron(&mut self) {
        self.is_accepting = self.is_on();
    }

    #[inline]
    pub fn has_work(&self) -> bool {
        self.is_accepting || !self.ready.is_empty()
    }

    /// Accepts, and reads once from each link that has input.
    pub fn serve(&mut self, membership: &mut Membership, means: &Means) {
        if mem::take(&mut self.is_accepting) {
            self.accept(membership, means);
        }
        for id in mem::take(&mut self.ready) {
            if let Err(error) = self.read(id, membership, means) {
                self.fail(id, membership, &error);
            }
        }
    }

    fn accept(&mut self, membership: &mut Membership, means: &Means) {
        let mut accepted = Vec::new();
        for listener in &self.listeners {
            accepted.extend((0..ACCEPTS_PER_TURN).map_while(|_| listener.accept_plain().ok()));
        }
        self.is_accepting = accepted.len() >= ACCEPTS_PER_TURN;
        for socket in accepted {
            let (Ok(peer), Ok(local)) = (socket.peer_addr(), socket.local_addr()) else {
                continue;
            };
            let id = membership.accept(peer.ip().to_string(), local.ip().to_string());
            let link = BusLink::accept(
                socket,
                means.tls.bus_server.as_ref(),
                means.registry,
                token_of(id),
            );
            self.add(id, link, membership);
        }
    }

    fn read(&mut self, id: LinkId, membership: &mut Membership, means: &Means) -> io::Result<()> {
        let Some(link) = self.links.get_mut(&id) else {
            return Ok(());
        };
        if link.finish_opening(means.registry)? {
            membership.opened(id);
        }
        let Some(stream) = link.stream() else {
            return Ok(());
        };
        match stream.receive(&mut self.buffer)? {
            Some(0) => return Err(ErrorKind::UnexpectedEof.into()),
            Some(len) => membership.receive(id, &self.buffer[..len]),
            None => {}
        }
        if stream.is_readable() {
            self.ready.insert(id);
        }
        self.unsent.insert(id);
        Ok(())
    }

    /// Carries out the membership's orders, and writes what its links have.
    pub fn flush(&mut self, membership: &mut Membership, means: &Means) {
        for order in membership.take_orders() {
            match order {
                Order::Connect(id, host, port) => match host.parse() {
                    Ok(ip) => self.connect(
                        id,
                        &host,
                        Some(SocketAddr::new(ip, port)),
                        membership,
                        means,
                    ),
                    Err(_) => self.look_up(id, host, port, means.remote),
                },
                Order::Send(id) => _ = self.unsent.insert(id),
                Order::Close(id) => _ = (self.links.remove(&id), self.lookups.remove(&id)),
            }
        }
        for (id, (host, answer)) in mem::take(&mut self.lookups) {
            match answer.try_recv() {
                Err(mpsc::TryRecvError::Empty) => _ = self.lookups.insert(id, (host, answer)),
                found => self.connect(id, &host, found.ok().flatten(), membership, means),
            }
        }
        for id in mem::take(&mut self.unsent) {
            if let Err(error) = self.write(id, membership, means) {
                self.fail(id, membership, &error);
            }
        }
    }

    fn write(&mut self, id: LinkId, membership: &mut Membership, means: &Means) -> io::Result<()> {
        let (Some(stream), Some(output)) = (
            self.links.get_mut(&id).and_then(BusLink::stream),
            membership.output(id),
        ) else {
            return Ok(());
        };
        let sent = stream.send(output, output.len(), means.registry)?;
        if sent < output.len() && !stream.is_full() {
            self.ready.insert(id);
        }
        membership.sent(id, sent);
        Ok(())
    }

    /// The system's resolver blocks, so it gets a thread.
    fn look_up(&mut self, id: LinkId, host: String, port: u16, remote: &Remote) {
        let (report, answer) = mpsc::channel();
        if Arc::strong_count(&self.threads) <= MAX_LOOKUPS {
            let (name, ticket, remote) = (host.clone(), Arc::clone(&self.threads), remote.clone());
            // If there is no thread to be had, the channel says so.
            let _ = thread::Builder::new().name("lookup".into()).spawn(move || {
                let found = (name.as_str(), port).to_socket_addrs().ok();
                let _ = report.send(found.and_then(|all| all.min_by_key(SocketAddr::is_ipv6)));
                drop(ticket);
                remote.wake();
            });
        }
        self.lookups.insert(id, (host, answer));
    }

    fn connect(
        &mut self,
        id: LinkId,
        host: &str,
        address: Option<SocketAddr>,
        membership: &mut Membership,
        means: &Means,
    ) {
        let tls = means.tls.bus_client.as_ref().map(|config| (config, host));
        let link = (address.ok_or(ErrorKind::NotFound.into())).and_then(|address| {
            BusLink::connect(address, means.route, tls, means.registry, token_of(id))
        });
        self.add(id, link, membership);
    }

    fn add(&mut self, id: LinkId, link: io::Result<BusLink>, membership: &mut Membership) {
        match link {
            Ok(link) => _ = self.links.insert(id, link),
            Err(error) => self.fail(id, membership, &error),
        }
    }

    fn fail(&mut self, id: LinkId, membership: &mut Membership, error: &io::Error) {
        tracing::debug!(%error, "A link of the bus has closed");
        self.links.remove(&id);
        membership.close(id);
    }
}

fn token_of(id: LinkId) -> Token {
    Token(FIRST_TOKEN + id.0)
}
