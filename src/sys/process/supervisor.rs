//! Tells systemd how the server is doing, by the protocol of `sd_notify(3)`: a datagram of lines.

use std::ffi::OsString;
use std::io;
#[cfg(target_os = "linux")]
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;

/// A supervisor that has stopped reading must not stop the server.
const PATIENCE: Duration = Duration::from_secs(5);

/// The name of its socket: a path, or `@` and a name in Linux's abstract namespace.
pub struct Supervisor(OsString);

impl Supervisor {
    /// The one that started this process, if it listens.
    pub fn find() -> Option<Self> {
        std::env::var_os("NOTIFY_SOCKET")
            .filter(|name| !name.is_empty())
            .map(Self)
    }

    pub fn notify(&self, lines: &str) {
        if let Err(error) = self.send(lines) {
            tracing::warn!("Cannot notify systemd at {:?}: {error}", self.0);
        }
    }

    fn send(&self, lines: &str) -> io::Result<usize> {
        let address = match self.0.as_encoded_bytes() {
            #[cfg(target_os = "linux")]
            [b'@', name @ ..] => SocketAddr::from_abstract_name(name)?,
            _ => SocketAddr::from_pathname(&self.0)?,
        };
        let socket = UnixDatagram::unbound()?;
        socket.set_write_timeout(Some(PATIENCE))?;
        socket.send_to_addr(lines.as_bytes(), &address)
    }
}
