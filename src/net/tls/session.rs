//! One connection's encryption.
//!
//! The poller knows only of the socket, so no bytes may be stranded in rustls. Two rules see to that:
//!
//! - A read decrypts all that it takes from the socket, and says so if there may be more.
//! - A write counts bytes as sent only once the kernel has their ciphertext. Until then they stay in
//!   the client's output, which keeps the connection open and waiting for write readiness.

use std::cell::RefCell;
use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::mem;
use std::net::{IpAddr, TcpStream};
use std::sync::Arc;

use rustls::pki_types::ServerName;
use rustls::{ClientConfig, ClientConnection, Connection, ServerConfig, ServerConnection};
use socket2::Socket;

use super::certificate;
use crate::config::tls::UserField;
use crate::net::transfer::{self, Received, Written};
use crate::resp::Reply;

/// More than the largest record, of which rustls may hold a part from an earlier read.
const HEADROOM: usize = 20 * 1024;
/// The most that a client may send before its handshake is done.
const MAX_HANDSHAKE_BYTES: usize = 128 * 1024;
/// About a millisecond of work.
const MAX_WRITE: usize = 1 << 20;

pub struct Session {
    tls: Connection,
    handshake_bytes: usize,
    /// How much of the start of the output is encrypted, but not all with the kernel.
    in_flight: usize,
}

impl Session {
    fn new(tls: impl Into<Connection>) -> Self {
        Self {
            tls: tls.into(),
            handshake_bytes: 0,
            in_flight: 0,
        }
    }

    pub fn accept(config: &Arc<ServerConfig>) -> io::Result<Self> {
        let tls = ServerConnection::new(Arc::clone(config));
        tls.map(Self::new).map_err(io::Error::other)
    }

    pub fn connect(config: &Arc<ClientConfig>, host: &str, address: IpAddr) -> io::Result<Self> {
        client_of(Arc::clone(config), host, address).map(Self::new)
    }

    pub fn into_inner(self) -> Connection {
        self.tls
    }

    /// Takes the handshake as far as the socket lets it, and returns whether it is done.
    pub fn shake_hands(&mut self, mut socket: &Socket) -> io::Result<bool> {
        while self.flush(socket)? {
            if !self.tls.is_handshaking() {
                return Ok(true);
            }
            match self.tls.read_tls(&mut socket) {
                Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
                Ok(len) => self.handshake_bytes += len,
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
            if self.handshake_bytes > MAX_HANDSHAKE_BYTES {
                return Err(io::Error::new(ErrorKind::InvalidData, "it is too long"));
            }
            self.process()?;
        }
        Ok(false)
    }

    /// The names that `field` holds in the certificate that the peer has proved to be its own.
    pub fn peer_names(&self, field: UserField) -> Option<Vec<Vec<u8>>> {
        certificate::names(self.tls.peer_certificates()?.first()?, field)
    }

    fn process(&mut self) -> io::Result<rustls::IoState> {
        (self.tls.process_new_packets())
            .map_err(|error| io::Error::new(ErrorKind::InvalidData, error))
    }

    /// Makes at most one system call. It fails with `Interrupted` if that gave only part of a record.
    ///
    /// The ciphertext is read into `buffer` after `HEADROOM`, and the plaintext follows it from the
    /// start without catching up. Left to itself, rustls would read 4 KB at a time.
    pub fn read(&mut self, mut socket: &Socket, buffer: &mut [u8]) -> io::Result<Received> {
        // What came with the handshake, or the peer's notice that it has closed.
        if let Ok(len) = self.tls.reader().read(buffer) {
            return Ok(Received {
                len,
                may_have_more: true,
            });
        }
        let end = HEADROOM + socket.read(&mut buffer[HEADROOM..])?;
        let (mut at, mut len, mut has_closed) = (HEADROOM, 0, false);
        while at < end && !has_closed {
            at += self.tls.read_tls(&mut &buffer[at..end])?;
            let state = self.process()?;
            let room = (buffer[len..at].get_mut(..state.plaintext_bytes_to_read()))
                .ok_or(ErrorKind::InvalidData)?;
            self.tls.reader().read_exact(room)?;
            (len, has_closed) = (len + room.len(), state.peer_has_closed());
        }
        // An end with no notice is still an end: a request that was cut short is never run.
        if len == 0 && end > HEADROOM {
            return Err(ErrorKind::Interrupted.into());
        }
        Ok(Received {
            len,
            may_have_more: end == buffer.len() || has_closed,
        })
    }

    /// `output` must begin with the bytes that the last call did not count as sent.
    pub fn write(&mut self, socket: &Socket, output: &Reply, max: usize) -> io::Result<Written> {
        let mut slices = transfer::first_slices(output, max);
        let (mut rest, mut len) = (&mut slices[..], 0);
        // rustls takes 64 KB at a time, which is all that a slow reader can make it hold.
        while self.flush(socket)? {
            let sent = mem::take(&mut self.in_flight);
            let offered: usize = rest.iter().map(|slice| slice.len()).sum();
            len += sent;
            if sent >= offered || len >= MAX_WRITE {
                return Ok(Written {
                    len: len.min(max),
                    was_short: false,
                });
            }
            IoSlice::advance_slices(&mut rest, sent);
            self.in_flight = match self.tls.writer().write_vectored(rest)? {
                0 => return Err(ErrorKind::WriteZero.into()),
                taken => taken,
            };
        }
        Ok(Written {
            len,
            was_short: true,
        })
    }

    /// Returns whether the kernel took all the ciphertext.
    fn flush(&mut self, mut socket: &Socket) -> io::Result<bool> {
        while self.tls.wants_write() {
            match self.tls.write_tls(&mut socket) {
                Ok(0) => return Err(ErrorKind::WriteZero.into()),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(false),
                Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error),
                _ => {}
            }
        }
        Ok(true)
    }

    /// Tells the peer that this is the end, or what it did wrong, if the socket has room.
    pub fn close(&mut self, socket: &Socket) {
        self.tls.send_close_notify();
        let _ = self.flush(socket);
    }
}

pub fn client_of(
    config: Arc<ClientConfig>,
    host: &str,
    address: IpAddr,
) -> io::Result<ClientConnection> {
    let name = ServerName::try_from(host.to_owned()).unwrap_or(address.into());
    ClientConnection::new(config, name).map_err(io::Error::other)
}

/// The client's side of a session, on a socket that blocks. As with a `TcpStream`, shared references
/// read and write.
pub struct Blocking<'a> {
    tls: RefCell<ClientConnection>,
    socket: &'a TcpStream,
}

impl<'a> Blocking<'a> {
    /// The handshake is made by the first write.
    pub fn new(config: Arc<ClientConfig>, host: &str, socket: &'a TcpStream) -> io::Result<Self> {
        let tls = client_of(config, host, socket.peer_addr()?.ip())?;
        Ok(Self {
            tls: tls.into(),
            socket,
        })
    }

    pub fn into_session(self) -> Session {
        Session::new(self.tls.into_inner())
    }
}

impl Read for &Blocking<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match rustls::Stream::new(&mut *self.tls.borrow_mut(), &mut { self.socket }).read(buffer) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => Ok(0),
            result => result,
        }
    }
}

impl Write for &Blocking<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        rustls::Stream::new(&mut *self.tls.borrow_mut(), &mut { self.socket }).write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        rustls::Stream::new(&mut *self.tls.borrow_mut(), &mut { self.socket }).flush()
    }
}
