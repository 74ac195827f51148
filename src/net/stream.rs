//! A connected socket, of either family.

use std::io::{self, IoSlice, Read, Write};
use std::os::fd::AsRawFd;
use std::time::Duration;

use arrayvec::ArrayVec;
use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};
use socket2::{Socket, TcpKeepalive};

use crate::resp::Reply;

const MAX_SLICES: usize = 64;

pub struct Stream(pub(super) Socket);

/// How a write ended.
pub struct Written {
    pub len: usize,
    /// The kernel took less than it was offered, so its buffer is full.
    pub was_short: bool,
}

impl Stream {
    /// Failure is ignored: the connection works without these, or fails at its next read.
    pub fn tune_tcp(&self, keepalive_seconds: u64) {
        let _ = self.0.set_tcp_nodelay(true);
        if keepalive_seconds > 0 {
            let idle = Duration::from_secs(keepalive_seconds);
            let probes = TcpKeepalive::new()
                .with_time(idle)
                .with_interval((idle / 3).max(Duration::from_secs(1)))
                .with_retries(3);
            let _ = self.0.set_tcp_keepalive(&probes);
        }
    }

    pub fn register(&self, registry: &Registry, token: Token) -> io::Result<()> {
        registry.register(
            &mut SourceFd(&self.0.as_raw_fd()),
            token,
            Interest::READABLE,
        )
    }

    pub fn ask_for_writable(&self, registry: &Registry, token: Token, ask: bool) -> io::Result<()> {
        let interest = if ask {
            Interest::READABLE | Interest::WRITABLE
        } else {
            Interest::READABLE
        };
        registry.reregister(&mut SourceFd(&self.0.as_raw_fd()), token, interest)
    }

    pub fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer)
    }

    /// Offers the kernel the start of `output`, in one system call.
    pub fn write(&mut self, output: &Reply) -> io::Result<Written> {
        let (offered, result) = if let Some(bytes) = output.as_slice() {
            (bytes.len(), self.0.write(bytes))
        } else {
            let slices: ArrayVec<IoSlice, MAX_SLICES> = output.slices().take(MAX_SLICES).collect();
            (
                slices.iter().map(|slice| slice.len()).sum(),
                self.0.write_vectored(&slices),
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
