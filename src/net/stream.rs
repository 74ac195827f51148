//! A connected socket, of either family, with or without TLS. Callers see only plaintext.

use std::io::{self, IoSlice, Read, Write};
use std::os::fd::AsRawFd;
use std::time::Duration;

use arrayvec::ArrayVec;
use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};
use socket2::{Socket, TcpKeepalive};

use super::tls::Session;
use crate::resp::Reply;

const MAX_SLICES: usize = 64;

pub struct Stream {
    socket: Socket,
    tls: Option<Box<Session>>,
}

/// A stream can be handed to another thread.
const _: fn(Stream) -> Box<dyn Send> = |stream| Box::new(stream);

/// How a read ended.
pub struct Received {
    /// 0 at the end of the input.
    pub len: usize,
    /// Another read is due, though no new event may come.
    pub may_have_more: bool,
}

/// How a write ended.
pub struct Written {
    pub len: usize,
    /// The kernel took less than it was offered, so its buffer is full.
    pub was_short: bool,
}

pub fn first_slices(output: &Reply) -> ArrayVec<IoSlice<'_>, MAX_SLICES> {
    output.slices().take(MAX_SLICES).collect()
}

impl Stream {
    pub fn new(socket: Socket, tls: Option<Session>) -> Self {
        Self {
            socket,
            tls: tls.map(Box::new),
        }
    }

    pub fn is_tls(&self) -> bool {
        self.tls.is_some()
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

    pub fn register(&self, registry: &Registry, token: Token) -> io::Result<()> {
        registry.register(
            &mut SourceFd(&self.socket.as_raw_fd()),
            token,
            Interest::READABLE,
        )
    }

    pub fn deregister(&self, registry: &Registry) -> io::Result<()> {
        registry.deregister(&mut SourceFd(&self.socket.as_raw_fd()))
    }

    pub fn ask_for_writable(&self, registry: &Registry, token: Token, ask: bool) -> io::Result<()> {
        let interest = if ask {
            Interest::READABLE | Interest::WRITABLE
        } else {
            Interest::READABLE
        };
        registry.reregister(&mut SourceFd(&self.socket.as_raw_fd()), token, interest)
    }

    /// After `Interrupted`, another read is due. With TLS, `buffer` must be well over 20 KB.
    pub fn read(&mut self, buffer: &mut [u8]) -> io::Result<Received> {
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
    pub fn write(&mut self, output: &Reply) -> io::Result<Written> {
        if let Some(tls) = &mut self.tls {
            return tls.write(&self.socket, output);
        }
        let (offered, result) = if let Some(bytes) = output.as_slice() {
            (bytes.len(), self.socket.write(bytes))
        } else {
            let slices = first_slices(output);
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
