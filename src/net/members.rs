//! Reaching the other members of a group, and telling which of them this node is. It all blocks.

use std::io::{self, Read, Write};
use std::net::{IpAddr, TcpStream, ToSocketAddrs, UdpSocket};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::Duration;

use rustls::ClientConfig;

use super::dial;
use super::route::Route;
use super::stream::Stream;
use super::tls::{Blocking, Contexts};
use crate::config::Config;
use crate::config::consensus::Address;
use crate::consensus::REFUSED;
use crate::engine::Peer;
use crate::resp::write_command;

const MAX_LINE: usize = 512;

/// The settings that a connection to a member is made with. They are a replica's.
#[derive(Clone)]
pub struct Approach {
    route: Route,
    tls: Option<Arc<ClientConfig>>,
    login: Option<Vec<u8>>,
    timeout: Duration,
    keepalive: u64,
}

impl Approach {
    pub fn new(config: &Config, tls: &Contexts) -> Self {
        let password = [&config.masterauth, &config.requirepass]
            .into_iter()
            .find(|it| !it.is_empty());
        let login = password.map(|password| {
            let user = Some(&config.masteruser[..]).filter(|it| !it.is_empty());
            let mut request = Vec::new();
            write_command(
                &mut request,
                [b"AUTH", user.unwrap_or(b"default"), password].into_iter(),
            );
            request
        });
        Self {
            route: Route::new(config, config.repl_mptcp),
            tls: tls.client.clone(),
            login,
            timeout: Duration::from_millis(2 * config.consensus.timeout),
            keepalive: config.tcp_keepalive,
        }
    }

    /// Connects, logs in, and sends `greeting`, which must be answered with `OK`.
    pub fn reach(
        &self,
        address: &Address,
        greeting: &[u8],
        is_wanted: &dyn Fn() -> bool,
    ) -> io::Result<(Stream, Peer)> {
        let socket = dial::connect(
            &address.host,
            address.port,
            &self.route,
            self.timeout,
            is_wanted,
        )?;
        let requests = self.login.as_deref().into_iter().chain([greeting]);
        let session = match &self.tls {
            None => introduce(&socket, requests).map(|()| None)?,
            Some(tls) => {
                let line = Blocking::new(Arc::clone(tls), &address.host, &socket)?;
                introduce(&line, requests)?;
                Some(line.into_session())
            }
        };
        socket.set_nonblocking(true)?;
        let (peer, stream) = (describe(&socket)?, Stream::new(socket.into(), session));
        stream.tune_tcp(self.keepalive);
        Ok((stream, peer))
    }
}

fn describe(socket: &TcpStream) -> io::Result<Peer> {
    Ok(Peer {
        address: socket.peer_addr()?.to_string(),
        local_address: socket.local_addr()?.to_string(),
        descriptor: socket.as_raw_fd(),
        ..Peer::default()
    })
}

fn introduce<'a>(
    mut line: impl Read + Write,
    requests: impl Iterator<Item = &'a [u8]>,
) -> io::Result<()> {
    for request in requests {
        line.write_all(request)?;
        line.flush()?;
        // Nothing follows the line until more is sent.
        let (mut answer, mut len) = ([0; MAX_LINE], 0);
        while len < MAX_LINE && !answer[..len].ends_with(b"\n") {
            len += match line.read(&mut answer[len..]) {
                Ok(0) => return Err(io::Error::other("it closed the connection")),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    return Err(io::Error::other("it does not answer"));
                }
                read => read?,
            };
        }
        if answer[..len] != *b"+OK\r\n" {
            // A server that does not know a command quotes its arguments.
            let text = answer[..len]
                .trim_ascii()
                .escape_ascii()
                .to_string()
                .replace("\\'", "'");
            let text = text.split(", with args").next().unwrap_or_default();
            let is_login = text.starts_with("-WRONGPASS") || text.starts_with("-NOAUTH");
            let hint = if is_login {
                " Check masterauth and masteruser."
            } else {
                ""
            };
            return Err(io::Error::other(format!("{REFUSED} {text}{hint}")));
        }
    }
    Ok(())
}

/// The port that other members connect to.
fn own_port(config: &Config) -> u16 {
    if config.tls.replication {
        config.tls.port
    } else {
        config.port
    }
}

/// The one of `consensus-members` that has this server's port, and an address that it listens on.
pub fn find_self(config: &Config) -> Result<Address, String> {
    let (members, port) = (&config.consensus.members, own_port(config));
    if let Some(own) = &config.consensus.own {
        return members
            .contains(own)
            .then(|| own.clone())
            .ok_or("consensus-self is not one of consensus-members".into());
    }
    let resolve = |host: &str| {
        (host, 0)
            .to_socket_addrs()
            .into_iter()
            .flatten()
            .map(|it| it.ip())
    };
    let is_bound = |ip: IpAddr| {
        config.bind.iter().any(
            |word| match String::from_utf8_lossy(word).trim_start_matches('-') {
                "*" | "::*" => true,
                host => resolve(host).any(|bound| bound == ip || bound.is_unspecified()),
            },
        )
    };
    let is_own = |ip: IpAddr| is_bound(ip) && UdpSocket::bind((ip, 0)).is_ok();
    let mut found = members
        .iter()
        .filter(|it| it.port == port && resolve(&it.host).any(is_own));
    match (found.next(), found.next()) {
        (Some(own), None) => Ok(own.clone()),
        (None, _) => Err(format!(
            "none of consensus-members has this server's port, {port}, and an address in its bind; if one is this node all the same, name it in consensus-self"
        )),
        _ => Err("more than one of consensus-members could be this node; name the right one in consensus-self".into()),
    }
}
