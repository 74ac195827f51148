//! The listening sockets.

use std::fs;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use mio::net::TcpStream;
use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};
use nix::errno::Errno;
use nix::unistd::Group;
use socket2::{Domain, SockAddr, Socket, Type};

use super::route::Route;
use super::stream::Stream;
use super::tls::{Contexts, Session};
use crate::config::Config;
use crate::engine::Peer;

/// All listeners share it, as there are few.
pub const LISTENERS: Token = Token(usize::MAX - 1);
pub const METRICS: Token = Token(usize::MAX - 2);
pub const BUS: Token = Token(usize::MAX - 16);

#[derive(Clone, Copy, PartialEq)]
enum Service {
    Plain,
    Tls,
    Metrics,
    Bus(u16),
}

#[derive(Debug, thiserror::Error)]
pub enum ListenError {
    #[error(
        "{place} is already in use: stop the server that has it, or choose another with --{directive}"
    )]
    InUse {
        place: String,
        directive: &'static str,
        port: Option<u16>,
    },
    #[error("port and tls-port are both {0}, and must differ")]
    SamePort(u16),
    #[error("cannot listen on {0}: {1}")]
    Failed(String, io::Error),
    #[error("there is nothing to listen on: set bind and port or tls-port, or unixsocket")]
    Nowhere,
    #[error(
        "cluster mode needs a port of at most 55535, or any port and a cluster-port; with tls-cluster, that port is tls-port"
    )]
    NoBusPort,
}

impl ListenError {
    fn new(place: String, directive: &'static str, port: Option<u16>, error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::AddrInUse => Self::InUse {
                place,
                directive,
                port,
            },
            _ => Self::Failed(place, error),
        }
    }
}

pub struct Listener {
    /// Shared with its successor while the settings change.
    socket: Arc<Socket>,
    pub is_tls: bool,
    /// A Unix socket's file, which is removed with it.
    path: Option<PathBuf>,
}

impl Listener {
    /// One for each address in `bind` and each port. It takes over the sockets of `current` that fit,
    /// so that the connections waiting on them are not lost.
    pub fn tcp(
        config: &Config,
        registry: &Registry,
        current: &[Self],
    ) -> Result<Vec<Self>, ListenError> {
        if config.port != 0 && config.port == config.tls.port {
            return Err(ListenError::SamePort(config.port));
        }
        let mut listeners = Vec::new();
        if config.port != 0 || config.is_embedded {
            listeners.extend(Self::on_port(config, Service::Plain, registry, current)?);
        }
        if config.tls.port != 0 {
            listeners.extend(Self::on_port(config, Service::Tls, registry, current)?);
        }
        Ok(listeners)
    }

    pub fn metrics(config: &Config, registry: &Registry) -> Result<Vec<Self>, ListenError> {
        match config.metrics_port {
            0 => Ok(Vec::new()),
            _ => Self::on_port(config, Service::Metrics, registry, &[]),
        }
    }

    pub fn bus(config: &Config, port: u16, registry: &Registry) -> Result<Vec<Self>, ListenError> {
        Self::on_port(config, Service::Bus(port), registry, &[])
    }

    fn on_port(
        config: &Config,
        service: Service,
        registry: &Registry,
        current: &[Self],
    ) -> Result<Vec<Self>, ListenError> {
        let (directive, port, note, token) = match service {
            Service::Plain => ("port", config.port, "", LISTENERS),
            Service::Tls => ("tls-port", config.tls.port, " with TLS", LISTENERS),
            Service::Metrics => ("metrics-port", config.metrics_port, " for metrics", METRICS),
            Service::Bus(port) => ("cluster-port", port, " for other nodes", BUS),
        };
        let mut listeners: Vec<Self> = Vec::new();
        for host in config.bind.iter().map(|host| String::from_utf8_lossy(host)) {
            let (host, is_optional) = host
                .strip_prefix('-')
                .map_or((&*host, false), |host| (host, true));
            let open = |address: SocketAddr| {
                let is_there = |listener: &&Self| listener.address() == Some(address);
                let socket = match current.iter().find(is_there) {
                    Some(kept) if !listeners.iter().any(|it| is_there(&it)) => {
                        Arc::clone(&kept.socket)
                    }
                    _ => Self::open(&address.into(), config, registry, token)?,
                };
                Ok((socket, address))
            };
            // Where the system has picked the port, the other addresses get the same one.
            let port = listeners
                .first()
                .and_then(Self::address)
                .map_or(port, |first| first.port());
            match resolve(host, port).and_then(open) {
                Ok((socket, address)) => {
                    tracing::info!("Listening on {address}{note}");
                    listeners.push(Self {
                        socket,
                        is_tls: service == Service::Tls,
                        path: None,
                    });
                }
                Err(error) if is_optional && is_unavailable(&error) => {
                    tracing::debug!("Not listening on {host:?}: {error}")
                }
                Err(error) => {
                    return Err(ListenError::new(
                        format!("port {port} of {}", host.escape_debug()),
                        directive,
                        Some(port),
                        error,
                    ));
                }
            }
        }
        Ok(listeners)
    }

    pub fn unix(config: &Config, registry: &Registry) -> Result<Option<Self>, ListenError> {
        let path = &config.unixsocket;
        if path.as_os_str().is_empty() {
            return Ok(None);
        }
        let open = || {
            // A socket that a crashed server left behind. Any other file is somebody's.
            if fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket())
                && UnixStream::connect(path).is_err()
            {
                fs::remove_file(path)?;
            }
            let socket = Self::open(&SockAddr::unix(path)?, config, registry, LISTENERS)?;
            Ok(Self {
                socket,
                is_tls: false,
                path: Some(path.clone()),
            })
        };
        let listener = open().map_err(|error| {
            ListenError::new(format!("the socket {path:?}"), "unixsocket", None, error)
        })?;
        tracing::info!("Listening on {path:?}");
        Ok(Some(listener))
    }

    fn open(
        address: &SockAddr,
        config: &Config,
        registry: &Registry,
        token: Token,
    ) -> io::Result<Arc<Socket>> {
        let socket = match address.domain() {
            Domain::UNIX => Socket::new(Domain::UNIX, Type::STREAM, None)?,
            domain => Route::new(config, config.mptcp).socket(domain)?,
        };
        if address.domain() == Domain::IPV6 {
            socket.set_only_v6(true)?;
        }
        socket.set_reuse_address(true)?;
        socket.set_nonblocking(true)?;
        socket.bind(address)?;
        // Before listening, so that nobody connects under the wrong permissions.
        if let (Some(path), 1..) = (address.as_pathname(), config.unixsocketperm) {
            fs::set_permissions(path, fs::Permissions::from_mode(config.unixsocketperm))?;
        }
        if let (Some(path), group @ [_, ..]) = (address.as_pathname(), &config.unixsocketgroup[..])
        {
            set_group(path, &String::from_utf8_lossy(group))
                .map_err(|error| io::Error::other(format!("unixsocketgroup: {error}")))?;
        }
        socket.listen(config.tcp_backlog)?;
        registry.register(
            &mut SourceFd(&socket.as_raw_fd()),
            token,
            Interest::READABLE,
        )?;
        Ok(Arc::new(socket))
    }

    pub fn address(&self) -> Option<SocketAddr> {
        self.socket.local_addr().ok()?.as_socket()
    }

    /// For a connection that is no client's.
    pub fn accept_plain(&self) -> io::Result<TcpStream> {
        let (socket, _) = self.socket.accept()?;
        socket.set_nonblocking(true)?;
        Ok(TcpStream::from_std(socket.into()))
    }

    pub fn accept(&self, tls: &Contexts) -> io::Result<(Stream, Peer)> {
        let (socket, address) = self.socket.accept()?;
        socket.set_nonblocking(true)?;
        let describe = |address: &SockAddr| match (&self.path, address.as_socket()) {
            (Some(path), _) => format!(
                "{}:0",
                path.to_string_lossy().replace(char::is_whitespace, "_")
            ),
            (None, address) => address.map_or_else(String::new, |address| address.to_string()),
        };
        let peer = Peer {
            address: describe(&address),
            local_address: describe(&socket.local_addr()?),
            descriptor: socket.as_raw_fd(),
            is_local: address
                .as_socket()
                .is_none_or(|address| address.ip().is_loopback()),
            is_unix: self.path.is_some(),
            is_tls: self.is_tls,
        };
        let session = match &tls.server {
            _ if !self.is_tls => None,
            Some(server) => Some(Session::accept(server)?),
            None => return Err(ErrorKind::ConnectionAborted.into()),
        };
        Ok((Stream::new(socket, session), peer))
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Some(path) = &self.path {
            let _ = fs::remove_file(path);
        }
    }
}

fn set_group(path: &Path, name: &str) -> io::Result<()> {
    let id = match Group::from_name(name)? {
        Some(group) => group.gid.as_raw(),
        None => (name.parse()).map_err(|_| io::Error::other("there is no such group"))?,
    };
    std::os::unix::fs::chown(path, None, Some(id))
}

/// As in Redis, a name stands for its IPv4 address if it has one.
fn resolve(host: &str, port: u16) -> io::Result<SocketAddr> {
    match host {
        "*" => Ok((IpAddr::from(Ipv4Addr::UNSPECIFIED), port).into()),
        "::*" => Ok((IpAddr::from(Ipv6Addr::UNSPECIFIED), port).into()),
        _ => (host, port)
            .to_socket_addrs()?
            .min_by_key(SocketAddr::is_ipv6)
            .ok_or(ErrorKind::AddrNotAvailable.into()),
    }
}

/// Whether this machine lacks the address, or its whole family.
fn is_unavailable(error: &io::Error) -> bool {
    let errno = error.raw_os_error().map(Errno::from_raw);
    matches!(
        errno,
        Some(
            Errno::EADDRNOTAVAIL
                | Errno::EAFNOSUPPORT
                | Errno::EPROTONOSUPPORT
                | Errno::ENOPROTOOPT
        )
    )
}
