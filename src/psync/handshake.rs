//! A replica's side of a link, up to where the stream of commands begins. It blocks, and is meant
//! for a thread of its own.
//!
//! A snapshot is loaded straight from the socket into a new store. So the old data is served until
//! the new is complete, and stays if it never is.

use std::io::{self, Read, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use super::position::{MAX_OFFSET, is_id};
use crate::rdb::{Extras, Fault, Loader, Reader};
use crate::resp::write_command;
use crate::store::Store;
use crate::text::Quoted;
use crate::time::Now;

/// The Valkey whose formats this server reads.
const VALKEY_VERSION: &[u8] = b"9.1.0";

pub struct LinkRequest {
    pub host: String,
    pub port: u16,
    pub timeout: Duration,
    /// The arguments of `AUTH`, if any.
    pub credentials: Vec<Vec<u8>>,
    /// Where others can reach this server. The address may be empty.
    pub own_address: (Vec<u8>, u16),
    /// The history that the data belongs to, and how much of its stream has been applied.
    pub position: Option<(String, u64)>,
    /// Asks the other server, which is a replica, to become the primary first.
    pub is_failover: bool,
    pub databases: usize,
    /// Whether the keys of each slot of a cluster are kept track of.
    pub has_slots: bool,
    pub now: Now,
    /// Set once a snapshot is on its way.
    pub is_syncing: Arc<AtomicBool>,
}

pub struct Synced {
    pub id: String,
    /// The data and its offset, unless the stream goes on from where it was.
    pub snapshot: Option<(Box<Store>, Extras, u64)>,
    /// The first bytes of the stream.
    pub stream: Vec<u8>,
}

#[derive(Debug, thiserror::Error)]
pub enum LinkError {
    #[error("it answered {0} with {1}")]
    Refused(&'static str, String),
    #[error("the connection closed")]
    Closed,
    #[error("it was silent for longer than repl-timeout")]
    Silent,
    #[error("what it sent cannot be loaded: {0}")]
    Unreadable(Fault),
    #[error("a function library that it sent cannot be loaded: {0}")]
    BadLibrary(String),
    #[error("{0}")]
    Io(#[from] io::Error),
}

impl LinkError {
    /// Whether the primary would only make the same snapshot again, to no avail.
    pub fn is_lasting(&self) -> bool {
        matches!(self, Self::Unreadable(_) | Self::BadLibrary(_))
    }
}

impl From<Fault> for LinkError {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Truncated => Self::Closed,
            Fault::Io(error) if error.kind() == io::ErrorKind::WouldBlock => Self::Silent,
            Fault::Io(error) => Self::Io(error),
            other => Self::Unreadable(other),
        }
    }
}

/// The next line that is not empty. A primary sends empty ones while it prepares a snapshot.
fn next_line(reader: &mut Reader) -> Result<String, LinkError> {
    loop {
        if let line @ [_, ..] = reader.line()?.trim_ascii() {
            return Ok(String::from_utf8_lossy(line).into());
        }
    }
}

fn refusal(command: &'static str, line: &str) -> LinkError {
    LinkError::Refused(command, Quoted(line.as_bytes()).to_string())
}

pub fn handshake(
    input: impl Read,
    mut output: impl Write,
    request: &LinkRequest,
) -> Result<Synced, LinkError> {
    let mut reader = Reader::endless(input);
    let mut ask = |command: &'static str, args: &[&[u8]]| {
        let mut bytes = Vec::new();
        write_command(
            &mut bytes,
            [&[command.as_bytes()], args].concat().into_iter(),
        );
        output
            .write_all(&bytes)
            .and_then(|()| output.flush())
            .map_err(Fault::Io)?;
        match next_line(&mut reader)? {
            line if line.starts_with('+') => Ok(line),
            // A server that does not know `AUTH` quotes its arguments.
            line if command == "AUTH" => Err(refusal(
                command,
                line.split(", with args").next().unwrap_or_default(),
            )),
            line => Err(refusal(command, &line)),
        }
    };
    if !request.credentials.is_empty() {
        ask(
            "AUTH",
            &request
                .credentials
                .iter()
                .map(Vec::as_slice)
                .collect::<Vec<_>>(),
        )?;
    }
    let (address, port) = &request.own_address;
    ask(
        "REPLCONF",
        &[
            b"listening-port",
            port.to_string().as_bytes(),
            b"capa",
            b"eof",
            b"capa",
            b"psync2",
            b"capa",
            b"keylatch",
        ],
    )?;
    // Valkey sends its newer types only to a replica of a version that has them. Redis refuses the option.
    match ask("REPLCONF", &[b"version", VALKEY_VERSION]) {
        Ok(_) | Err(LinkError::Refused(..)) => {}
        Err(error) => return Err(error),
    }
    if !address.is_empty() {
        ask("REPLCONF", &[b"ip-address", address])?;
    }
    let (id, next) = request
        .position
        .as_ref()
        .map_or(("?", "-1".into()), |(id, offset)| {
            (id, (offset + 1).to_string())
        });
    let answer = ask(
        "PSYNC",
        &[id.as_bytes(), next.as_bytes(), b"FAILOVER"][..2 + usize::from(request.is_failover)],
    )?;

    let (id, snapshot) = match answer.split(' ').collect::<Vec<_>>()[..] {
        ["+CONTINUE"] if request.position.is_some() => (id, None),
        ["+CONTINUE", id] if request.position.is_some() && is_id(id) => (id, None),
        ["+FULLRESYNC", id, offset]
            if is_id(id)
                && let Ok(offset @ ..MAX_OFFSET) = offset.parse() =>
        {
            request.is_syncing.store(true, Ordering::Relaxed);
            let (store, extras) = receive_snapshot(&mut reader, request)?;
            (id, Some((store, extras, offset)))
        }
        _ => return Err(refusal("PSYNC", &answer)),
    };
    Ok(Synced {
        id: id.into(),
        snapshot,
        stream: reader.buffered().into(),
    })
}

fn receive_snapshot(
    reader: &mut Reader,
    request: &LinkRequest,
) -> Result<(Box<Store>, Extras), LinkError> {
    let header = next_line(reader)?;
    let (mark, len) = (
        header.strip_prefix("$EOF:"),
        header
            .strip_prefix('$')
            .and_then(|len| len.parse::<u64>().ok()),
    );
    if mark.is_none() && len.is_none() {
        return Err(refusal("PSYNC", &header));
    }
    reader.restart_checksum();
    let (start, mut store) = (
        reader.offset(),
        Box::new(Store::new(request.databases, request.now)),
    );

    if request.has_slots {
        store.index_slots();
    }
    let mut loader = Loader::begin(reader)?;
    while !loader.step(reader, &mut store)? {}
    let is_whole = match mark {
        Some(mark) => reader.take(mark.len() as u64)? == mark.as_bytes(),
        None => len == Some(reader.offset() - start),
    };
    if is_whole {
        Ok((store, loader.extras))
    } else {
        Err(Fault::Damaged("it does not end where it said").into())
    }
}
