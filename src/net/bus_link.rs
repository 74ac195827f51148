//! One socket of the bus, through connecting and the TLS handshake, none of which waits.

use std::io;
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;

use mio::event::Event;
use mio::{Registry, Token};
use rustls::{ClientConfig, ServerConfig};

use super::dial;
use super::route::Route;
use super::stream::Stream;
use super::tls::Session;

/// Seconds. It ends the links of a machine that has vanished, which nobody writes to any more.
const KEEPALIVE: u64 = 30;

pub struct BusLink {
    stream: Stream,
    /// A new socket's first event tells that it is connected, or has failed to be.
    has_had_event: bool,
    is_open: bool,
}

impl BusLink {
    pub fn accept(
        socket: mio::net::TcpStream,
        tls: Option<&Arc<ServerConfig>>,
        registry: &Registry,
        token: Token,
    ) -> io::Result<Self> {
        Self::new(
            socket.into(),
            tls.map(Session::accept).transpose()?,
            registry,
            token,
        )
    }

    /// `tls` comes with the host's name.
    pub fn connect(
        address: SocketAddr,
        route: &Route,
        tls: Option<(&Arc<ClientConfig>, &str)>,
        registry: &Registry,
        token: Token,
    ) -> io::Result<Self> {
        let session = tls.map(|(config, host)| Session::connect(config, host, address.ip()));
        Self::new(
            dial::begin(address, route)?,
            session.transpose()?,
            registry,
            token,
        )
    }

    fn new(
        socket: TcpStream,
        session: Option<Session>,
        registry: &Registry,
        token: Token,
    ) -> io::Result<Self> {
        let mut stream = Stream::new(socket.into(), session);
        stream.tune_tcp(KEEPALIVE);
        stream.register(registry, token)?;
        stream.ask_for_writable(registry, true)?;
        Ok(Self {
            stream,
            has_had_event: false,
            is_open: false,
        })
    }

    pub fn note(&mut self, event: &Event) {
        self.has_had_event = true;
        self.stream.note(event);
    }

    /// Returns whether that has only now been done.
    pub fn finish_opening(&mut self, registry: &Registry) -> io::Result<bool> {
        if self.is_open || !self.has_had_event {
            return Ok(false);
        } else if self.stream.is_hung_up() && !self.stream.is_connected() {
            return Err(io::ErrorKind::NotConnected.into());
        }
        self.is_open = self.stream.shake_hands()?;
        if self.is_open {
            self.stream.ask_for_writable(registry, false)?;
        }
        Ok(self.is_open)
    }

    /// Once it can be read and written.
    pub fn stream(&mut self) -> Option<&mut Stream> {
        self.is_open.then_some(&mut self.stream)
    }
}
