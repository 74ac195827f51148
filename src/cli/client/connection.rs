//! One connection, in RESP2. Every step ends by a deadline on [`uptime`], looking up a name included.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, ToSocketAddrs};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use rustls::ClientConnection;
use socket2::{Domain, SockAddr, Socket, TcpKeepalive, Type};

use super::escape::Printable;
use super::url::Address;
use crate::resp::{Element, decode, write_command};
use crate::sys::uptime;

/// A waiter sends nothing, so only this finds out that its server's machine has gone.
const KEEPALIVE: Duration = Duration::from_secs(5);
/// `CLUSTER SLOTS` is the deepest reply.
const MAX_DEPTH: usize = 4;
const MAX_REPLY_BYTES: usize = 1 << 30;
const MAX_LINE_BYTES: usize = 64 * 1024;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("{}", Printable(.0))]
    Refused(Vec<u8>),
    #[error("the reply is not one that keylatch gives")]
    Unexpected,
}

impl Error {
    /// Whether the server refused with a message that begins so.
    pub fn is(&self, start: &str) -> bool {
        matches!(self, Self::Refused(text) if text.starts_with(start.as_bytes()))
    }

    /// Whether the same request may succeed later with no change on our side.
    pub fn may_pass(&self) -> bool {
        const PASSING: [&str; 14] = [
            "LOADING",
            "BUSY",
            "MISCONF",
            "OOM",
            "NOREPLICAS",
            "READONLY",
            "MASTERDOWN",
            "UNBLOCKED",
            "MOVED ",
            "ASK ",
            "REDIRECT ",
            "TRYAGAIN",
            "CLUSTERDOWN",
            "ERR max number of clients",
        ];
        matches!(self, Self::Io(_)) || PASSING.iter().any(|start| self.is(start))
    }
}

#[derive(Debug, PartialEq)]
pub enum Value {
    Null,
    Integer(i64),
    Text(Vec<u8>),
    List(Vec<Value>),
}

impl Value {
    pub fn items(&self) -> Option<&[Self]> {
        match self {
            Self::List(items) => Some(items),
            _ => None,
        }
    }

    /// A field of a map, which RESP2 sends as a list. It is null if there is none.
    pub fn field(&self, name: &str) -> &Self {
        let Self::List(items) = self else {
            return &Self::Null;
        };
        let is_named = |key: &Self| matches!(key, Self::Text(key) if key == name.as_bytes());
        let pair = items.chunks_exact(2).find(|pair| is_named(&pair[0]));
        pair.map_or(&Self::Null, |pair| &pair[1])
    }
}

fn timed_out() -> io::Error {
    io::Error::new(ErrorKind::TimedOut, "no answer in time")
}

/// It is never so short that a socket would take it for "no limit".
fn time_left(deadline: Duration) -> io::Result<Duration> {
    let left = deadline.checked_sub(uptime()).ok_or_else(timed_out)?;
    Ok(left.clamp(Duration::from_millis(1), Duration::from_secs(3600)))
}

/// The deadline is kept below TLS, which may read many times in one call.
struct Timed {
    socket: Socket,
    deadline: Duration,
}

impl Timed {
    fn in_time(
        &self,
        mut step: impl FnMut(&Socket, Duration) -> io::Result<usize>,
    ) -> io::Result<usize> {
        use ErrorKind::{Interrupted, WouldBlock};
        loop {
            match step(&self.socket, time_left(self.deadline)?) {
                Err(error) if matches!(error.kind(), Interrupted | WouldBlock) => {}
                result => return result,
            }
        }
    }
}

impl Read for Timed {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.in_time(|mut socket, left| {
            socket.set_read_timeout(Some(left))?;
            socket.read(buffer)
        })
    }
}

impl Write for Timed {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.in_time(|mut socket, left| {
            socket.set_write_timeout(Some(left))?;
            socket.write(bytes)
        })
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The system's resolver takes no deadline, so it gets a thread that can be left behind.
fn resolve(host: &str, port: u16, deadline: Duration) -> io::Result<Vec<SocketAddr>> {
    if let Ok(ip) = host.parse() {
        return Ok(vec![SocketAddr::new(ip, port)]);
    }
    let (name, (sender, answer)) = ((host.to_owned(), port), mpsc::channel());
    thread::Builder::new().spawn(move || sender.send(name.to_socket_addrs()))?;
    let found = answer.recv_timeout(time_left(deadline)?);
    Ok(found.map_err(|_| timed_out())??.collect())
}

fn dial(address: &Address, deadline: Duration) -> io::Result<Socket> {
    let candidates: Vec<SockAddr> = match address {
        Address::Unix(path) => vec![SockAddr::unix(path)?],
        Address::Tcp(host, port) => (resolve(host, *port, deadline)?.into_iter())
            .map(SockAddr::from)
            .collect(),
    };
    let mut failure = io::Error::other("the name has no address");
    for (tried, candidate) in candidates.iter().enumerate() {
        // An address that swallows packets must leave time for the others.
        let share = time_left(deadline)? / (candidates.len() - tried) as u32;
        match connect(candidate, share) {
            Ok(socket) => return Ok(socket),
            Err(error) => failure = error,
        }
    }
    Err(failure)
}

fn connect(address: &SockAddr, limit: Duration) -> io::Result<Socket> {
    let socket = Socket::new(address.domain(), Type::STREAM, None)?;
    socket.connect_timeout(address, limit)?;
    if address.domain() != Domain::UNIX {
        socket.set_tcp_nodelay(true)?;
        let keepalive = TcpKeepalive::new().with_time(KEEPALIVE);
        #[cfg(any(target_os = "linux", target_os = "macos"))]
        let keepalive = keepalive.with_interval(KEEPALIVE).with_retries(3);
        socket.set_tcp_keepalive(&keepalive)?;
    }
    Ok(socket)
}

/// After an error it may be in the middle of a reply, and must be dropped.
pub struct Connection {
    stream: Timed,
    tls: Option<ClientConnection>,
    /// The reply so far, and how much of it has been decoded.
    input: Vec<u8>,
    decoded: usize,
}

impl Connection {
    pub fn open(
        address: &Address,
        mut tls: Option<ClientConnection>,
        deadline: Duration,
    ) -> io::Result<Self> {
        let socket = dial(address, deadline)?;
        let mut stream = Timed { socket, deadline };
        while let Some(tls) = tls.as_mut().filter(|tls| tls.is_handshaking()) {
            tls.complete_io(&mut stream)?;
        }
        Ok(Self {
            stream,
            tls,
            input: Vec::new(),
            decoded: 0,
        })
    }

    pub fn call(&mut self, words: &[&[u8]], deadline: Duration) -> Result<Value, Error> {
        self.send(words, deadline)?;
        self.receive(deadline)
    }

    pub fn send(&mut self, words: &[&[u8]], deadline: Duration) -> Result<(), Error> {
        let mut request = Vec::new();
        write_command(&mut request, words.iter().copied());
        self.stream.deadline = deadline;
        match &mut self.tls {
            Some(tls) => rustls::Stream::new(tls, &mut self.stream).write_all(&request)?,
            None => self.stream.write_all(&request)?,
        }
        self.input.drain(..std::mem::take(&mut self.decoded));
        Ok(())
    }

    /// Whether the reply has begun by then. If not, it can still be waited for.
    pub fn has_reply_by(&mut self, moment: Duration) -> Result<bool, Error> {
        self.stream.deadline = moment;
        if !self.input.is_empty() {
            return Ok(true);
        }
        match self.read_more() {
            Err(Error::Io(it)) if it.kind() == ErrorKind::TimedOut && uptime() >= moment => {
                Ok(false)
            }
            result => result.map(|()| true),
        }
    }

    pub fn receive(&mut self, deadline: Duration) -> Result<Value, Error> {
        self.stream.deadline = deadline;
        self.value(MAX_DEPTH)
    }

    fn value(&mut self, depth: usize) -> Result<Value, Error> {
        loop {
            let mut rest = &self.input[self.decoded..];
            let Some(element) = decode(&mut rest) else {
                self.read_more()?;
                continue;
            };
            self.decoded = self.input.len() - rest.len();
            return match element {
                Element::Nil => Ok(Value::Null),
                Element::Integer(number) => Ok(Value::Integer(number)),
                Element::Status(text) | Element::Bulk(text) => Ok(Value::Text(text.into())),
                Element::Error(text) => Err(Error::Refused(text.into())),
                Element::Array(len) if depth > 0 => (0..len)
                    .map(|_| self.value(depth - 1))
                    .collect::<Result<_, _>>()
                    .map(Value::List),
                _ => Err(Error::Unexpected),
            };
        }
    }

    fn read_more(&mut self) -> Result<(), Error> {
        let rest = &self.input[self.decoded..];
        let is_endless_line = (rest.get(..MAX_LINE_BYTES)).is_some_and(|it| !it.contains(&b'\r'));
        if rest.first().is_some_and(|kind| !b"+-:$*".contains(kind))
            || is_endless_line
            || self.input.len() > MAX_REPLY_BYTES
        {
            return Err(Error::Unexpected);
        }
        let mut piece = [0; 16 * 1024];
        let len = match &mut self.tls {
            Some(tls) => rustls::Stream::new(tls, &mut self.stream).read(&mut piece)?,
            None => self.stream.read(&mut piece)?,
        };
        if len == 0 {
            return Err(io::Error::other("the server closed the connection").into());
        }
        self.input.extend(&piece[..len]);
        Ok(())
    }
}

impl AsFd for Connection {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.stream.socket.as_fd()
    }
}
