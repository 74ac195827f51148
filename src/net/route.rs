//! The settings that decide which way a TCP socket's packets go.

use std::io;

use socket2::{Domain, Socket, Type};

use crate::config::Config;

#[derive(Clone, Default)]
pub struct Route {
    /// The address that a connection comes from, unless it is empty.
    pub source: String,
    mark: u32,
    is_multipath: bool,
}

impl Route {
    pub fn new(config: &Config, is_multipath: bool) -> Self {
        Self {
            source: String::from_utf8_lossy(&config.bind_source_addr).into(),
            mark: config.socket_mark_id,
            is_multipath,
        }
    }

    #[cfg(target_os = "linux")]
    pub fn socket(&self, domain: Domain) -> io::Result<Socket> {
        // Where the kernel has no Multipath TCP, it is plain TCP, as with a peer that has none.
        let multipath = (self.is_multipath)
            .then(|| Socket::new(domain, Type::STREAM, Some(socket2::Protocol::MPTCP)));
        let socket = match multipath {
            Some(Ok(socket)) => socket,
            Some(Err(error)) => {
                tracing::warn!("Using plain TCP, since Multipath TCP is not available: {error}");
                Socket::new(domain, Type::STREAM, None)?
            }
            None => Socket::new(domain, Type::STREAM, None)?,
        };
        if self.mark != 0 {
            (socket.set_mark(self.mark))
                .map_err(|error| io::Error::other(format!("socket-mark-id: {error}")))?;
        }
        Ok(socket)
    }

    #[cfg(not(target_os = "linux"))]
    pub fn socket(&self, domain: Domain) -> io::Result<Socket> {
        if self.is_multipath || self.mark != 0 {
            return Err(io::Error::other("mptcp and socket-mark-id need Linux"));
        }
        Socket::new(domain, Type::STREAM, None)
    }
}
