//! Outgoing connections that block.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream, ToSocketAddrs};
use std::sync::Arc;
use std::time::{Duration, Instant};

use mio::{Events, Interest, Poll, Token};
use nix::errno::Errno;
use rustls::{ClientConfig, StreamOwned};
use socket2::Domain;

use super::route::Route;
use super::tls::client_of;
use crate::engine::Line;

const MAX_LINE: u64 = 4096;
/// How often a connection that is being made asks whether it is still wanted.
const CHECK_EVERY: Duration = Duration::from_millis(20);

/// Tries each address that the name has. The timeout also applies to each later read and write.
pub fn connect(
    host: &str,
    port: u16,
    route: &Route,
    timeout: Duration,
    is_wanted: &dyn Fn() -> bool,
) -> io::Result<TcpStream> {
    let mut result = Err(io::ErrorKind::NotFound.into());
    for address in (host, port).to_socket_addrs()? {
        result = result.or_else(|_: io::Error| connect_to(address, route, timeout, is_wanted));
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
    route: &Route,
    timeout: Duration,
    is_wanted: &dyn Fn() -> bool,
) -> io::Result<TcpStream> {
    let (mut poll, mut events, start) = (Poll::new()?, Events::with_capacity(1), Instant::now());
    let mut stream = mio::net::TcpStream::from_std(begin(address, route)?);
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

/// Starts to connect, without waiting.
pub fn begin(address: SocketAddr, route: &Route) -> io::Result<TcpStream> {
    let socket = route.socket(Domain::for_address(address))?;
    if !route.source.is_empty() {
        let bind = || {
            let mut sources = (route.source.as_str(), 0).to_socket_addrs()?;
            let source = sources.find(|it| it.is_ipv4() == address.is_ipv4());
            socket.bind(&source.ok_or(ErrorKind::AddrNotAvailable)?.into())
        };
        bind().map_err(|error| io::Error::other(format!("bind-source-addr: {error}")))?;
    }
    socket.set_nonblocking(true)?;
    match socket.connect(&address.into()) {
        Err(error) if error.raw_os_error() != Some(Errno::EINPROGRESS as i32) => Err(error),
        _ => Ok(socket.into()),
    }
}

trait Duplex: Read + Write + Send {}

impl<T: Read + Write + Send> Duplex for T {}

/// What `MIGRATE` talks through.
pub struct Dialler {
    pub host: String,
    pub port: u16,
    pub route: Route,
    pub timeout: Duration,
    pub tls: Option<Arc<ClientConfig>>,
}

struct Dialled {
    dialler: Dialler,
    stream: Option<BufReader<Box<dyn Duplex>>>,
}

impl Dialler {
    pub fn into_line(self) -> Box<dyn Line> {
        Box::new(Dialled {
            dialler: self,
            stream: None,
        })
    }
}

impl Line for Dialled {
    fn open(&mut self) -> io::Result<()> {
        let Dialler {
            host,
            port,
            route,
            timeout,
            tls,
        } = &self.dialler;
        let socket = connect(host, *port, route, *timeout, &|| true)?;
        self.stream = Some(BufReader::new(match tls {
            Some(tls) => Box::new(StreamOwned::new(
                client_of(Arc::clone(tls), host, socket.peer_addr()?.ip())?,
                socket,
            )),
            None => Box::new(socket),
        }));
        Ok(())
    }

    fn exchange(&mut self, requests: &[u8], count: usize) -> io::Result<Vec<Vec<u8>>> {
        let stream = self.stream.as_mut().ok_or(ErrorKind::NotConnected)?;
        stream.get_mut().write_all(requests)?;
        stream.get_mut().flush()?;
        let read_line = |_| {
            let mut line = Vec::new();
            stream.take(MAX_LINE).read_until(b'\n', &mut line)?;
            line.strip_suffix(b"\r\n")
                .map(<[u8]>::to_vec)
                .ok_or(io::ErrorKind::InvalidData.into())
        };
        (0..count).map(read_line).collect()
    }
}
