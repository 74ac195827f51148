//! Outgoing connections that block.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream, ToSocketAddrs};
use std::time::{Duration, Instant};

use mio::{Events, Interest, Poll, Token};

use crate::engine::Line;

const MAX_LINE: u64 = 4096;
/// How often a connection that is being made asks whether it is still wanted.
const CHECK_EVERY: Duration = Duration::from_millis(20);

/// Tries each address that the name has. The timeout also applies to each later read and write.
pub fn connect(
    host: &str,
    port: u16,
    timeout: Duration,
    is_wanted: &dyn Fn() -> bool,
) -> io::Result<TcpStream> {
    let mut result = Err(io::ErrorKind::NotFound.into());
    for address in (host, port).to_socket_addrs()? {
        result = result.or_else(|_: io::Error| connect_to(address, timeout, is_wanted));
    }
    let stream = result?;
    stream.set_nonblocking(false)?;
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(timeout))?;
    stream.set_write_timeout(Some(timeout))?;
    Ok(stream)
}

fn connect_to(
    address: SocketAddr,
    timeout: Duration,
    is_wanted: &dyn Fn() -> bool,
) -> io::Result<TcpStream> {
    let (mut poll, mut events, start) = (Poll::new()?, Events::with_capacity(1), Instant::now());
    let mut stream = mio::net::TcpStream::connect(address)?;
    poll.registry()
        .register(&mut stream, Token(0), Interest::WRITABLE)?;
    while is_wanted()
        && let Some(left) = timeout.checked_sub(start.elapsed())
    {
        match poll.poll(&mut events, Some(left.min(CHECK_EVERY))) {
            Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error),
            _ => {}
        }
        if let Some(error) = stream.take_error()? {
            return Err(error);
        } else if stream.peer_addr().is_ok() {
            return Ok(stream.into());
        }
    }
    Err(io::Error::new(ErrorKind::TimedOut, "connection timed out"))
}

impl Line for BufReader<TcpStream> {
    fn exchange(&mut self, requests: &[u8], count: usize) -> io::Result<Vec<Vec<u8>>> {
        self.get_mut().write_all(requests)?;
        let read_line = |_| {
            let mut line = Vec::new();
            self.take(MAX_LINE).read_until(b'\n', &mut line)?;
            line.strip_suffix(b"\r\n")
                .map(<[u8]>::to_vec)
                .ok_or(io::ErrorKind::InvalidData.into())
        };
        (0..count).map(read_line).collect()
    }
}
