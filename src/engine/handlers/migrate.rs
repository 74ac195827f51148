//! `MIGRATE`: moving keys to another server. As in Redis, all other clients wait meanwhile.

use std::time::Duration;

use super::row::row;
use crate::commands::{
    Begin, Error, Family, FindKeys, KeyPositions, KeySpec, Keyword, Outcome, Parse, ReplyError,
    Stop,
};
use crate::engine::context::{Call, Handler};
use crate::rdb::Encoder;
use crate::resp::{Args, Reply, write_command};
use crate::store::Event;

const MOVED: &str = "RW access delete";

pub static FAMILY: Family<Handler> = Family {
    group: "generic",
    category: "@keyspace",
    rows: &[row("migrate", -6, "write @dangerous effects lone_server", migrate)
        .key(3, MOVED)
        .key_spec(KeySpec { flags: "RW access delete incomplete", begin: Begin::Keyword("KEYS", -2), find: FindKeys::Range { last: -1, step: 1 } })
        .key_finder(keys)
        .secrets(secrets_after)
        .tips("nondeterministic_output")
        .doc("host port key destination-db timeout [COPY] [REPLACE] [AUTH password|AUTH2 username password] [KEYS key ...]", "Moves keys to another server.")],
};

#[derive(Debug, thiserror::Error)]
enum MigrateError {
    #[error("ERR When using MIGRATE KEYS option, the key argument must be set to the empty string")]
    KeyAndKeys,
    #[error("IOERR error or timeout {0}")]
    Io(&'static str),
}

impl ReplyError for MigrateError {}

fn secrets_after(at: usize, word: &[u8]) -> usize {
    match &*Keyword::new(word) {
        b"AUTH" if at > 5 => 1,
        b"AUTH2" if at > 5 => 2,
        _ => 0,
    }
}

fn keys(request: Args) -> KeyPositions {
    let mut at = 6;
    while let Some(option) = request.get(at) {
        at += match &*Keyword::new(option) {
            b"KEYS" if request.get(3) == Some(b"") => {
                return (at + 1..request.len()).map(|at| (at, MOVED)).collect();
            }
            b"AUTH" => 2,
            b"AUTH2" => 3,
            _ => 1,
        };
    }
    vec![(3, MOVED)]
}

/// `MIGRATE host port key|"" db timeout [COPY] [REPLACE] [AUTH password] [AUTH2 user password] [KEYS key ...]`
fn migrate(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    let (host, port, mut keys) = (
        args.bytes()?,
        args.bytes()?,
        args.split_off(1).unwrap_or_default(),
    );
    let (target_db, timeout) = (args.integer()?.to_string(), args.integer()?);
    let (mut copies, mut replaces, mut credentials) = (false, false, None);
    while let Some(option) = args.keyword() {
        match &*option {
            b"COPY" => copies = true,
            b"REPLACE" => replaces = true,
            b"AUTH" | b"AUTH2" => {
                credentials = Some(args.split_off(option.len() - 3).ok_or(Error::Syntax)?)
            }
            b"KEYS" if keys.get(0) == Some(b"") => keys = std::mem::take(&mut args),
            b"KEYS" => return Err(MigrateError::KeyAndKeys.into()),
            _ => return Err(Error::Syntax.into()),
        }
    }

    let mut preamble = Vec::new();
    if let Some(credentials) = credentials.clone() {
        write_command(
            &mut preamble,
            [b"AUTH".as_slice()]
                .into_iter()
                .chain(credentials)
                .collect::<Vec<_>>()
                .into_iter(),
        );
    }
    write_command(&mut preamble, [b"SELECT", target_db.as_bytes()].into_iter());
    let (mut db, mut requests, mut sent) = (call.db(), Vec::new(), Vec::new());
    let (now, wants_valkey) = (db.now(), db.store().limits.writes_for_valkey);
    for key in keys {
        let Some(view) = db.read(key) else { continue };
        let ttl = view
            .deadline()
            .map_or(0, |deadline| deadline.millis_since(now.instant()).max(1))
            .to_string();
        let words = [
            b"RESTORE",
            key,
            ttl.as_bytes(),
            &Encoder::dump_preferring(wants_valkey, view, now),
            b"REPLACE",
        ];
        write_command(
            &mut requests,
            words[..4 + usize::from(replaces)].iter().copied(),
        );
        sent.push(key);
    }
    if sent.is_empty() {
        reply.status("NOKEY");
        return Ok(());
    }

    let address = (
        String::from_utf8_lossy(host),
        str::from_utf8(port)
            .ok()
            .and_then(|port| port.parse().ok())
            .unwrap_or(0),
    );
    let timeout = Duration::from_millis(
        u64::try_from(timeout)
            .ok()
            .filter(|&millis| millis > 0)
            .unwrap_or(1000),
    );
    let mut target = call
        .host
        .dial(&address.0, address.1, timeout)
        .or(Err(MigrateError::Io("connecting to the client")))?;
    let mut exchange = |requests: &[u8], count| {
        target
            .exchange(requests, count)
            .or(Err(MigrateError::Io("reading to target instance")))
    };
    let refusal = |line: &Vec<u8>| {
        line.strip_prefix(b"-")
            .map(|text| Stop::quoting("ERR Target instance replied with error: {}", &[text]))
    };
    // No key is sent until the right database is known to be selected.
    exchange(&preamble, 1 + usize::from(credentials.is_some()))?
        .iter()
        .find_map(refusal)
        .map_or(Ok(()), Err)?;
    let answers = exchange(&requests, sent.len())?;
    for (key, _) in sent
        .iter()
        .zip(&answers)
        .filter(|(_, answer)| answer.starts_with(b"+") && !copies)
    {
        call.db().entry(key).remove(Event::DEL);
    }
    reply.ok();
    answers.iter().find_map(refusal).map_or(Ok(()), Err)
}
