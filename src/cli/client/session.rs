//! A client that connects, logs in and selects its database whenever it has no connection.
//! It follows redirections, and turns to another node when one fails, if it knows of any.

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::Duration;

use rustls::pki_types::ServerName;
use rustls::{ClientConfig, ClientConnection};

use super::connection::Connection;
use super::replies::{Error, Value};
use super::topology::{self, Redirection};
use super::url::{Address, Url};
use crate::sys::uptime;

const MAX_REDIRECTIONS: usize = 16;
/// A command that is redirected later than this has been waiting, and its caller knows how much longer to.
const PROMPT: Duration = Duration::from_millis(500);
/// How long a reply may take before the server is asked whether it is there, and how long it has to say so.
const PATIENCE: Duration = Duration::from_secs(3);

pub struct Tls {
    pub config: Arc<ClientConfig>,
    pub name: ServerName<'static>,
    /// Whether every node's certificate is to have that name, and not its own host's.
    pub is_name_shared: bool,
}

pub struct Client {
    url: Url,
    tls: Option<Tls>,
    /// The server that commands go to.
    address: Address,
    connection: Option<Connection>,
    /// The one that the last error came from.
    last_tried: Address,
    /// Where the next command goes instead, since its key is on its way there.
    detour: Option<Address>,
    /// The connection of the last detour. An ephemeral grant may be tied to it.
    aside: Option<(Address, Connection)>,
    /// The nodes to turn to, in order.
    nodes: VecDeque<Address>,
    /// How many addresses it was given.
    given: u32,
}

impl Client {
    /// It connects at the first call. `others` are further ways to the same data.
    pub fn new(url: Url, others: Vec<Address>, tls: Option<Tls>) -> Self {
        let own = (!others.is_empty()).then(|| url.address.clone());
        Self {
            address: url.address.clone(),
            last_tried: url.address.clone(),
            detour: None,
            aside: None,
            given: 1 + others.len() as u32,
            nodes: others.into_iter().chain(own).collect(),
            url,
            tls,
            connection: None,
        }
    }

    /// Sends a command until a server does not redirect it, and gives up after `limit`.
    pub fn call(&mut self, words: &[&[u8]], limit: Duration) -> Result<Value, Error> {
        let (start, mut redirections) = (uptime(), 0);
        self.connect(limit)?;
        loop {
            let error = match self.send(words, start.saturating_add(limit)) {
                Ok(value) => return Ok(value),
                Err(error) => error,
            };
            let Some(redirection) = topology::redirection(&error, &self.address) else {
                if matches!(error, Error::Io(_))
                    || error.is("CLUSTERDOWN")
                    || error.is("MASTERDOWN")
                {
                    self.turn_away();
                }
                return Err(error);
            };
            self.follow(redirection);
            redirections += 1;
            if redirections > MAX_REDIRECTIONS || uptime() - start > PROMPT {
                return Err(error);
            }
        }
    }

    /// A refusal drops the connection too: by the next try, the name may lead to a new primary.
    fn send(&mut self, words: &[&[u8]], deadline: Duration) -> Result<Value, Error> {
        let detour = self.detour.take();
        let address = detour.as_ref().unwrap_or(&self.address);
        self.last_tried = address.clone();
        let kept = self
            .aside
            .take_if(|(at, _)| at == address)
            .map(|(_, it)| it);
        let mut connection = match kept.or_else(|| self.connection.take_if(|_| detour.is_none())) {
            Some(connection) => connection,
            None => self.open(address, deadline)?,
        };
        if detour.is_some() {
            connection.call(&[b"ASKING"], deadline)?;
        }
        connection.send(words, deadline)?;
        // A stalled node may have been replaced, and its machine still answers keepalives.
        while !self.nodes.is_empty()
            && uptime() + PATIENCE < deadline
            && !connection.has_reply_by(uptime() + PATIENCE)?
        {
            self.check_for_life(address, deadline.min(uptime() + PATIENCE))?;
        }
        let value = connection.receive(deadline)?;
        match detour {
            Some(address) => self.aside = Some((address, connection)),
            None => self.connection = Some(connection),
        }
        Ok(value)
    }

    /// Over a connection of its own, so that a waiter keeps its place. A refusal is a sign of life too.
    fn check_for_life(&self, address: &Address, deadline: Duration) -> Result<(), Error> {
        match (self.open(address, deadline)).and_then(|mut it| it.call(&[b"PING"], deadline)) {
            Err(Error::Io(error)) if error.kind() == io::ErrorKind::TimedOut => Err(error.into()),
            _ => Ok(()),
        }
    }

    fn follow(
        &mut self,
        Redirection {
            address,
            is_ask,
            is_in_cluster,
        }: Redirection,
    ) {
        if is_in_cluster && self.nodes.is_empty() {
            self.nodes.push_back(self.address.clone());
        }
        if is_ask {
            self.detour = Some(address)
        } else {
            self.switch_to(address)
        }
    }

    pub fn switch_to(&mut self, address: Address) {
        if address != self.address {
            (self.address, self.connection) = (address, None);
        }
    }

    /// Goes on to the next node, if any is known.
    fn turn_away(&mut self) {
        if let Some(at) = self.nodes.iter().position(|it| *it != self.address) {
            let next = self.nodes[at].clone();
            self.nodes.rotate_left(at + 1);
            self.switch_to(next);
        }
    }

    /// Learns the nodes of the server's cluster, and returns its primaries. Outside a cluster there are none.
    pub fn explore(&mut self, limit: Duration) -> Result<Vec<Address>, Error> {
        let mode = match self.call(&[b"HELLO"], limit) {
            // It may have been renamed. Any other cause shows at the next command.
            Err(Error::Refused(_)) => return Ok(Vec::new()),
            reply => reply?,
        };
        if *mode.field("mode") != Value::Text(b"cluster".into()) {
            return Ok(Vec::new());
        }
        let slots = self.call(&[b"CLUSTER", b"SLOTS"], limit)?;
        let [primaries, replicas] =
            topology::nodes(&slots, &self.address).ok_or(Error::Unexpected)?;
        self.nodes = primaries.iter().cloned().chain(replicas).collect();
        Ok(primaries)
    }

    /// Tries each address that it was given. A command that blocks can have a longer limit than this.
    pub fn connect(&mut self, limit: Duration) -> Result<(), Error> {
        let mut tries = self.given;
        while self.connection.is_none() && self.detour.is_none() {
            (self.last_tried, tries) = (self.address.clone(), tries - 1);
            let opened = self.open(&self.address, uptime().saturating_add(limit / self.given));
            match opened.inspect_err(|_| self.turn_away()) {
                Ok(connection) => self.connection = Some(connection),
                Err(Error::Io(_)) if tries > 0 => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    pub fn disconnect(&mut self) {
        self.connection = None;
    }

    /// Between calls, it becomes readable only when the connection ends.
    pub fn socket(&self) -> Option<BorrowedFd<'_>> {
        self.connection.as_ref().map(AsFd::as_fd)
    }

    /// The error, with the server's address and what to do about it.
    pub fn explain(&self, error: &Error) -> String {
        let hint = if error.is("NOAUTH") {
            " Put the password in KEYLATCH_URL or REDISCLI_AUTH."
        } else if error.is("ERR unknown command") {
            " Is it a keylatch server?"
        } else {
            ""
        };
        format!("{}: {error}{hint}", self.last_tried)
    }

    fn open(&self, address: &Address, deadline: Duration) -> Result<Connection, Error> {
        let start = |tls: &Tls| {
            let own_name = match address {
                Address::Tcp(host, _) if !tls.is_name_shared => {
                    ServerName::try_from(host.clone()).ok()
                }
                _ => None,
            };
            ClientConnection::new(
                Arc::clone(&tls.config),
                own_name.unwrap_or(tls.name.clone()),
            )
        };
        let tls = self.tls.as_ref().map(start).transpose();
        let url = &self.url;
        let mut connection = Connection::open(address, tls.map_err(io::Error::other)?, deadline)?;
        if url.user.is_some() || url.password.is_some() {
            // With a user name, a server that needs no password accepts any.
            let user = url.user.as_deref().unwrap_or(b"default");
            let password = url.password.as_deref().unwrap_or_default();
            match connection.call(&[b"AUTH", user, password], deadline) {
                // That message goes on to quote the arguments.
                Err(error) if error.is("ERR unknown command") => {
                    return Err(Error::Refused(b"ERR unknown command 'AUTH'.".into()));
                }
                result => result?,
            };
        }
        if url.db != 0 {
            connection.call(&[b"SELECT", url.db.to_string().as_bytes()], deadline)?;
        }
        Ok(connection)
    }
}
