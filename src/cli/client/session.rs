//! A client that connects, logs in and selects its database whenever it has no connection.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::Duration;

use rustls::pki_types::ServerName;
use rustls::{ClientConfig, ClientConnection};

use super::connection::{Connection, Error, Value};
use super::url::Url;
use crate::sys::uptime;

pub struct Tls {
    pub config: Arc<ClientConfig>,
    pub name: ServerName<'static>,
}

pub struct Client {
    url: Url,
    tls: Option<Tls>,
    connection: Option<Connection>,
}

impl Client {
    /// It connects at the first call.
    pub fn new(url: Url, tls: Option<Tls>) -> Self {
        Self {
            url,
            tls,
            connection: None,
        }
    }

    /// Sends a command once, and gives up after `limit`.
    pub fn call(&mut self, words: &[&[u8]], limit: Duration) -> Result<Value, Error> {
        let deadline = uptime().saturating_add(limit);
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => self.open(deadline)?,
        };
        // A refusal drops the connection too: by the next try, the name may lead to a new primary.
        let value = connection.call(words, deadline)?;
        self.connection = Some(connection);
        Ok(value)
    }

    /// Lets connecting have a shorter limit than a command that blocks.
    pub fn connect(&mut self, limit: Duration) -> Result<(), Error> {
        if self.connection.is_none() {
            self.connection = Some(self.open(uptime() + limit)?);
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
        format!("{}: {error}{hint}", self.url.address)
    }

    fn open(&self, deadline: Duration) -> Result<Connection, Error> {
        let start = |tls: &Tls| ClientConnection::new(Arc::clone(&tls.config), tls.name.clone());
        let tls = self.tls.as_ref().map(start).transpose();
        let url = &self.url;
        let mut connection =
            Connection::open(&url.address, tls.map_err(io::Error::other)?, deadline)?;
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
