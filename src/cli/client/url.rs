//! Where the server is, and who we are to it. No error quotes the URL: a misplaced password could
//! be in any part of it.

use std::ffi::OsString;
use std::fmt;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;

use percent_encoding::percent_decode_str;

use super::escape::Printable;

const DEFAULT_PORT: u16 = 6379;

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum UrlError {
    #[error("the URL must begin with redis://, rediss:// or unix://")]
    Scheme,
    #[error("the URL has no valid host; an IPv6 address goes in brackets")]
    Host,
    #[error("the URL's port must be a number from 1 to 65535")]
    Port,
    #[error("the URL's database must be a number")]
    Database,
    #[error("a unix:// URL needs an absolute path, as in unix:///run/keylatch.sock")]
    Path,
    #[error("the URL's only parameter is db")]
    Parameter,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Address {
    Tcp(String, u16),
    Unix(PathBuf),
}

impl fmt::Display for Address {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(host, port) if host.contains(':') => write!(out, "[{host}]:{port}"),
            Self::Tcp(host, port) => write!(out, "{host}:{port}"),
            Self::Unix(path) => Printable(path.as_os_str().as_bytes()).fmt(out),
        }
    }
}

/// It has no `Debug`, so that the password cannot be printed by accident.
pub struct Url {
    pub address: Address,
    pub is_tls: bool,
    pub user: Option<Vec<u8>>,
    pub password: Option<Vec<u8>>,
    pub db: u32,
}

impl Url {
    /// `redis[s]://[user][:password]@host[:port][/db]` or `unix://[user][:password]@/path[?db=n]`
    pub fn parse(text: &str) -> Result<Self, UrlError> {
        let (scheme, rest) = text.split_once("://").ok_or(UrlError::Scheme)?;
        let scheme = scheme.to_ascii_lowercase();
        // The last `@` counts, so a password need not be encoded; but a path may hold one too.
        let at = match scheme.as_str() {
            "redis" | "rediss" => rest.rfind('@'),
            "unix" => rest.rfind("@/").filter(|_| !rest.starts_with('/')),
            _ => return Err(UrlError::Scheme),
        };
        let (login, rest) = at.map_or(("", rest), |at| (&rest[..at], &rest[at + 1..]));
        let (user, password) = login.split_once(':').unwrap_or((login, ""));
        let (place, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (address, mut db) = if scheme != "unix" {
            let (server, db) = place.split_once('/').unwrap_or((place, ""));
            (host_and_port(server)?, if db.is_empty() { "0" } else { db })
        } else if place.starts_with('/') {
            (
                Address::Unix(OsString::from_vec(decoded(place)).into()),
                "0",
            )
        } else {
            return Err(UrlError::Path);
        };
        for parameter in query.split_terminator('&') {
            db = parameter.strip_prefix("db=").ok_or(UrlError::Parameter)?;
        }
        Ok(Self {
            address,
            is_tls: scheme == "rediss",
            user: (!user.is_empty()).then(|| decoded(user)),
            password: (!password.is_empty()).then(|| decoded(password)),
            db: db.parse().map_err(|_| UrlError::Database)?,
        })
    }
}

fn decoded(text: &str) -> Vec<u8> {
    percent_decode_str(text).collect()
}

fn host_and_port(text: &str) -> Result<Address, UrlError> {
    let (host, port) = match text.strip_prefix('[') {
        Some(rest) => rest.split_once(']').ok_or(UrlError::Host)?,
        None => text.split_at(text.find(':').unwrap_or(text.len())),
    };
    let is_valid = |c: char| c.is_ascii_alphanumeric() || ".-_:".contains(c);
    if host.is_empty() || !host.chars().all(is_valid) {
        return Err(UrlError::Host);
    }
    let port = match port {
        "" => Some(DEFAULT_PORT),
        _ => port.strip_prefix(':').and_then(|port| port.parse().ok()),
    };
    let port = port.filter(|&port| port != 0).ok_or(UrlError::Port)?;
    Ok(Address::Tcp(host.into(), port))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_part_of_a_url_is_read() {
        for (text, expected) in [
            ("redis://127.0.0.1:6379", "127.0.0.1:6379 false - - 0"),
            ("REDISS://host/", "host:6379 true - - 0"),
            ("redis://al@[::1]:7/3", "[::1]:7 false al - 3"),
            ("redis://:a%40%3A@host?db=2", "host:6379 false - a@: 2"),
            (
                "redis://al:a/b?c@d:e@host",
                "host:6379 false al a/b?c@d:e 0",
            ),
            ("unix:///run/a@/b%20c?db=1", "/run/a@/b c false - - 1"),
            ("unix://al:pw@/run/k@1", "/run/k@1 false al pw 0"),
        ] {
            let url = Url::parse(text).unwrap();
            let [user, password] = [url.user, url.password]
                .map(|part| String::from_utf8(part.unwrap_or(b"-".into())).unwrap());
            let found = format!(
                "{} {} {user} {password} {}",
                url.address, url.is_tls, url.db
            );
            assert_eq!(found, expected);
        }
    }

    #[test]
    fn a_bad_url_is_refused() {
        for (text, expected) in [
            ("", UrlError::Scheme),
            ("http://host", UrlError::Scheme),
            ("redis://", UrlError::Host),
            ("redis://::1", UrlError::Host),
            ("redis://[::1", UrlError::Host),
            ("redis://a\x1bb", UrlError::Host),
            ("redis://al:secret", UrlError::Port),
            ("redis://host:0", UrlError::Port),
            ("redis://host:65536", UrlError::Port),
            ("redis://host/-1", UrlError::Database),
            ("redis://host?password=a", UrlError::Parameter),
            ("unix://k.sock", UrlError::Path),
        ] {
            assert_eq!(Url::parse(text).err(), Some(expected), "{text}");
        }
    }
}
