//! Outgoing connections that block.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::Duration;

use crate::engine::Line;

const MAX_LINE: u64 = 4096;

/// Tries each address that the name has. The timeout also applies to each later read and write.
pub fn connect(host: &str, port: u16, timeout: Duration) -> io::Result<TcpStream> {
    let mut result = Err(io::ErrorKind::NotFound.into());
    for address in (host, port).to_socket_addrs()? {
        result = result.or_else(|_: io::Error| TcpStream::connect_timeout(&address, timeout));
    }
    let stream = result?;
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(timeout))?;
    stream.set_write_timeout(Some(timeout))?;
    Ok(stream)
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
