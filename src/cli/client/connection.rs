//! One connection, in RESP2. Every step ends by a deadline on [`uptime`], looking up a name included.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, ToSocketAddrs};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use rustls::ClientConnection;
use socket2::{Domain, SockAddr, Socket, TcpKeepalive, Type};

use super::replies::{Error, Replies, Value};
use super::url::Address;
use crate::resp::write_command;
use crate::sys::uptime;

/// A waiter sends nothing, so only this finds out that its server's machine has gone.
const KEEPALIVE: Duration = Duration::from_secs(5);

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
    replies: Replies,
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
            replies: Replies::default(),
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
        self.replies.tidy();
        Ok(())
    }

    /// Whether the reply has begun by then. If not, it can still be waited for.
    pub fn has_reply_by(&mut self, moment: Duration) -> Result<bool, Error> {
        self.stream.deadline = moment;
        if self.replies.has_input() {
            return Ok(true);
        }
        match self
            .replies
            .read_more(&mut Plain(&mut self.stream, self.tls.as_mut()))
        {
            Err(Error::Io(it)) if it.kind() == ErrorKind::TimedOut && uptime() >= moment => {
                Ok(false)
            }
            result => result.map(|()| true),
        }
    }

    pub fn receive(&mut self, deadline: Duration) -> Result<Value, Error> {
        self.stream.deadline = deadline;
        self.replies
            .take(&mut Plain(&mut self.stream, self.tls.as_mut()))
    }
}

/// What a connection reads, decrypted if it has TLS.
struct Plain<'a>(&'a mut Timed, Option<&'a mut ClientConnection>);

impl Read for Plain<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match &mut self.1 {
            Some(tls) => rustls::Stream::new(*tls, self.0).read(buffer),
            None => self.0.read(buffer),
        }
    }
}

impl AsFd for Connection {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.stream.socket.as_fd()
    }
}
