//! One link between two members. A message is eight bytes of its length, then its bytes.

use std::io::{self, ErrorKind, Read, Write};
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::Interest;
use tokio::net::TcpStream;

use super::types;
use crate::consensus::setup::Duplex;

/// How much is read at a time, so that a length which is only announced reserves nothing.
pub const PIECE: usize = 256 * 1024;
const MIN_READ: usize = 16 * 1024;
/// More than an entry can be, whose effects are one string of MessagePack.
const MAX_MESSAGE: u64 = 5 << 30;

pub struct Wire {
    socket: TcpStream,
    tls: Option<Box<rustls::Connection>>,
    /// Its first `filled` bytes have arrived.
    input: Vec<u8>,
    filled: usize,
    /// How long a read or a write may make no progress.
    pub patience: Duration,
}

impl Wire {
    pub fn new(Duplex { socket, tls }: Duplex, patience: Duration) -> io::Result<Self> {
        Ok(Self {
            socket: TcpStream::from_std(socket)?,
            tls,
            input: Vec::new(),
            filled: 0,
            patience,
        })
    }

    /// Returns the message's size.
    pub async fn send(&mut self, message: &impl Serialize) -> io::Result<usize> {
        let mut bytes = vec![0; 8];
        types::encode(message, &mut bytes);
        let len = bytes.len() as u64 - 8;
        bytes[..8].copy_from_slice(&len.to_le_bytes());
        self.write(&bytes).await.map(|()| bytes.len())
    }

    pub async fn write(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        let (mut socket, tls) = (Eager(&self.socket), &mut self.tls);
        while !bytes.is_empty() || tls.as_ref().is_some_and(|it| it.wants_write()) {
            let taken = match tls {
                None => socket.write(bytes),
                Some(tls) if tls.wants_write() => tls.write_tls(&mut socket).map(|_| 0),
                Some(tls) => tls.writer().write(bytes),
            };
            match taken {
                Ok(len) => bytes = &bytes[len..],
                Err(error) => {
                    socket
                        .wait_out(error, Interest::WRITABLE, self.patience)
                        .await?
                }
            }
        }
        Ok(())
    }

    pub async fn receive<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        let len = self
            .take(8, |bytes| u64::from_le_bytes(bytes.as_chunks().0[0]))
            .await?;
        if len > MAX_MESSAGE {
            return Err(ErrorKind::InvalidData.into());
        }
        self.take(len as usize, types::decode).await?
    }

    /// Waits for the next `len` bytes, and shows them to `read`.
    pub async fn take<T>(&mut self, len: usize, read: impl FnOnce(&[u8]) -> T) -> io::Result<T> {
        while self.filled < len {
            let room = (len - self.filled).clamp(MIN_READ, PIECE);
            self.input
                .resize(self.input.len().max(self.filled + room), 0);
            let (mut socket, buffer) = (Eager(&self.socket), &mut self.input[self.filled..]);
            let arrived = match &mut self.tls {
                None => socket.read(buffer),
                Some(tls) => decrypt(tls, &mut socket, buffer),
            };
            match arrived {
                Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
                Ok(count) => self.filled += count,
                Err(error) => {
                    socket
                        .wait_out(error, Interest::READABLE, self.patience)
                        .await?
                }
            }
        }
        let value = read(&self.input[..len]);
        self.input.copy_within(len..self.filled, 0);
        self.filled -= len;
        if self.input.len() > 4 * PIECE {
            self.input = self.input[..self.filled].into();
        }
        Ok(value)
    }
}

fn decrypt(
    tls: &mut rustls::Connection,
    socket: &mut Eager,
    buffer: &mut [u8],
) -> io::Result<usize> {
    loop {
        match tls.reader().read(buffer) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            outcome => return outcome,
        }
        tls.read_tls(socket)?;
        tls.process_new_packets().map_err(io::Error::other)?;
    }
}

/// A socket that fails rather than wait.
struct Eager<'a>(&'a TcpStream);

impl Eager<'_> {
    /// Returns when it is worth trying again, unless the error is a real one.
    async fn wait_out(
        &self,
        error: io::Error,
        interest: Interest,
        patience: Duration,
    ) -> io::Result<()> {
        match error.kind() {
            ErrorKind::WouldBlock => tokio::time::timeout(patience, self.0.ready(interest))
                .await?
                .map(drop),
            _ => Err(error),
        }
    }
}

impl Read for Eager<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.try_read(buffer)
    }
}

impl Write for Eager<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.try_write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
