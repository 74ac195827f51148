//! A connected socket, of either family, with or without TLS. Callers see only plaintext.
//!
//! mio is edge-triggered: an event comes once. So each is kept as a flag until a short read or write
//! shows that it is used up.

use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::time::Duration;

use mio::event::Event;
use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};
use socket2::{Socket, TcpKeepalive};

use super::transfer::{Received, Written, first_slices};
use crate::config::tls::UserField;
use crate::consensus::Duplex;
use crate::net::tls::Session;
use crate::resp::Reply;

/// The most that is read from one client in one turn.
pub const READ_SIZE: usize = 128 * 1024;

pub struct Stream {
    socket: Socket,
    tls: Option<Box<Session>>,
    token: Token,
    is_readable: bool,
    /// The peer has closed its end, so reading goes on until it returns 0, even after a short read.
    is_hung_up: bool,
    /// The last write was short, and write readiness has been asked for.
    is_full: bool,
    is_asking_writable: bool,
}

impl Stream {
    pub fn new(socket: Socket, tls: Option<Session>) -> Self {
        Self {
            socket,
            token: Token(0),
            // Requests may come with the handshake, and no event will tell of those.
            is_readable: tls.is_some(),
            is_hung_up: false,
            is_full: false,
            is_asking_writable: false,
            tls: tls.map(Box::new),
        }
    }

    /// For the consensus thread, which has a poller of its own.
    pub fn into_duplex(mut self) -> io::Result<Duplex> {
        Ok(Duplex {
            socket: self.socket.try_clone()?.into(),
            tls: self.tls.take().map(|session| session.into_inner().into()),
        })
    }

    pub fn is_tls(&self) -> bool {
        self.tls.is_some()
    }

    /// The users that the peer's certificate names, if it has shown one and they are asked for.
    pub fn certified_names(&self, field: UserField) -> Option<Vec<Vec<u8>>> {
        (self.tls.as_ref().filter(|_| field != UserField::None))?.peer_names(field)
    }

    /// Goes on with the TLS handshake, and returns whether it is done. Until then the stream is
    /// not to be read or written.
    pub fn shake_hands(&mut self) -> io::Result<bool> {
        self.tls
            .as_mut()
            .map_or(Ok(true), |tls| tls.shake_hands(&self.socket))
    }

    /// Failure is ignored: the connection works without these, or fails at its next read.
    pub fn tune_tcp(&self, keepalive_seconds: u64) {
        let _ = self.socket.set_tcp_nodelay(true);
        if keepalive_seconds > 0 {
            let idle = Duration::from_secs(keepalive_seconds);
            let probes = TcpKeepalive::new()
                .with_time(idle)
                .with_interval((idle / 3).max(Duration::from_secs(1)))
                .with_retries(3);
            let _ = self.socket.set_tcp_keepalive(&probes);
        }
    }

    pub fn register(&mut self, registry: &Registry, token: Token) -> io::Result<()> {
        (self.token, self.is_asking_writable) = (token, false);
        registry.register(
            &mut SourceFd(&self.socket.as_raw_fd()),
            token,
            Interest::READABLE,
        )
    }

    pub fn deregister(&self, registry: &Registry) -> io::Result<()> {
        registry.deregister(&mut SourceFd(&self.socket.as_raw_fd()))
    }

    pub fn ask_for_writable(&mut self, registry: &Registry, ask: bool) -> io::Result<()> {
        self.is_asking_writable = ask;
        let interest = if ask {
            Interest::READABLE | Interest::WRITABLE
        } else {
            Interest::READABLE
        };
        registry.reregister(
            &mut SourceFd(&self.socket.as_raw_fd()),
            self.token,
            interest,
        )
    }

    #[inline]
    pub fn note(&mut self, event: &Event) {
        self.is_hung_up |= event.is_read_closed() || event.is_error();
        self.is_readable |= event.is_readable() || self.is_hung_up;
        self.is_full &= !(event.is_writable() || event.is_write_closed() || event.is_error());
    }

    pub fn is_readable(&self) -> bool {
        self.is_readable
    }

    pub fn is_hung_up(&self) -> bool {
        self.is_hung_up
    }

    pub fn is_connected(&self) -> bool {
        self.socket.peer_addr().is_ok()
    }

    pub fn is_full(&self) -> bool {
        self.is_full
    }

    /// Reads once, if there may be input. Returns how much came, which is 0 at its end.
    #[inline]
    pub fn receive(&mut self, buffer: &mut [u8]) -> io::Result<Option<usize>> {
        if !self.is_readable {
            return Ok(None);
        }
        match self.read(buffer) {
            Ok(Received { len, may_have_more }) => {
                self.is_readable = may_have_more || self.is_hung_up;
                return Ok(Some(len));
            }
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => self.is_readable = false,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
        Ok(None)
    }

    /// Writes once, if there may be room. Returns how much of the first `max` bytes of `output` went.
    /// Only after a short write does it ask to be told of write readiness.
    #[inline]
    pub fn send(&mut self, output: &Reply, max: usize, registry: &Registry) -> io::Result<usize> {
        if self.is_full || max == 0 {
            return Ok(0);
        }
        let Written { len, was_short } = self.write(output, max)?;
        self.is_full = was_short;
        if was_short != self.is_asking_writable && (was_short || len == max) {
            self.ask_for_writable(registry, was_short)?;
        }
        Ok(len)
    }

    /// Before closing: writes as much as the kernel takes without waiting.
    pub fn send_last(&mut self, mut output: Reply) {
        while !output.is_empty()
            && let Ok(Written {
                len,
                was_short: false,
            }) = self.write(&output, output.len())
        {
            output.advance(len);
        }
    }

    /// After `Interrupted`, another read is due. With TLS, `buffer` must be well over 20 KB.
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<Received> {
        if let Some(tls) = &mut self.tls {
            return tls.read(&self.socket, buffer);
        }
        let len = self.socket.read(buffer)?;
        Ok(Received {
            len,
            may_have_more: len == buffer.len(),
        })
    }

    /// Offers the kernel the start of `output`; without TLS, in one system call. What is not counted
    /// as written must be offered again.
    pub fn write(&mut self, output: &Reply, max: usize) -> io::Result<Written> {
        if let Some(tls) = &mut self.tls {
            return tls.write(&self.socket, output, max);
        }
        let (offered, result) = if let Some(bytes) = output.as_slice() {
            (max, self.socket.write(&bytes[..max]))
        } else {
            let slices = first_slices(output, max);
            (
                slices.iter().map(|slice| slice.len()).sum(),
                self.socket.write_vectored(&slices),
            )
        };
        match result {
            Ok(len) => Ok(Written {
                len,
                was_short: len < offered,
            }),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(Written {
                len: 0,
                was_short: true,
            }),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => Ok(Written {
                len: 0,
                was_short: false,
            }),
            Err(error) => Err(error),
        }
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        if let Some(tls) = &mut self.tls {
            tls.close(&self.socket);
        }
    }
}
