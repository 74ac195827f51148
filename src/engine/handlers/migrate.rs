//! `MIGRATE`: moving keys to another server, and `LOCK.RESTORE`, by which a lock arrives with its token.

use foldhash::HashSet;

use super::row::row;
use crate::commands::{
    Begin, Error, Family, FindKeys, KeyPositions, KeySpec, Keyword, Outcome, Parse, ReplyError,
    RestoreError, Ttl, Wait, integer,
};
use crate::engine::context::{Call, Handler};
use crate::engine::duties::transfers::Cargo;
use crate::engine::duties::{tokens, transfers};
use crate::engine::reactions::{derived, listeners};
use crate::engine::state::transfers::{Destination, Shipment};
use crate::rdb::Encoder;
use crate::resp::{Args, Reply, write_command};
use crate::store::Event;
use crate::time::Instant;

const MOVED: &str = "RW access delete";

pub static FAMILY: Family<Handler> = Family {
    group: "generic",
    category: "@keyspace",
    rows: &[row("migrate", -6, "write @dangerous effects exports_keys lone_server", migrate)
        .key(3, MOVED)
        .key_spec(KeySpec { flags: "RW access delete incomplete", begin: Begin::Keyword("KEYS", -2), find: FindKeys::Range { last: -1, step: 1 } })
        .key_finder(keys)
        .secrets(secrets_after)
        .tips("nondeterministic_output")
        .doc("host port key destination-db timeout [COPY] [REPLACE] [AUTH password|AUTH2 username password] [KEYS key ...]", "Moves keys to another server.")],
};

pub static LOCKS: Family<Handler> = Family {
    group: "lock",
    category: "@string",
    rows: &[row(
        "lock.restore",
        -6,
        "write denyoom @dangerous effects primary_only imports_key",
        restore_lock,
    )
    .key(1, "OW update")
    .doc(
        "key owner ttl-ms token held-ms [REPLACE]",
        "Takes over a held lock, as MIGRATE sends it.",
    )],
};

#[derive(Debug, thiserror::Error)]
enum MigrateError {
    #[error("ERR When using MIGRATE KEYS option, the key argument must be set to the empty string")]
    KeyAndKeys,
    #[error("ERR no server can have granted that token")]
    Token,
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
    let (target_db, timeout) = (args.integer()?, args.integer()?);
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

    let destination = Destination {
        host: String::from_utf8_lossy(host).into(),
        port: integer(port)
            .ok()
            .and_then(|port| port.try_into().ok())
            .unwrap_or(0),
        db: target_db,
        timeout_millis: u64::try_from(timeout)
            .ok()
            .filter(|&millis| millis > 0)
            .unwrap_or(1000),
        credentials: credentials.into_iter().flatten().map(Vec::from).collect(),
    };
    let mut shipment = Shipment {
        destination,
        db: call.db,
        keys: Vec::new(),
        copies,
    };
    let (mut cargo, mut seen) = (Cargo::default(), HashSet::default());
    for key in keys {
        if seen.insert(key) && call.db().read(key).is_some() {
            pack(call, key, replaces, &mut shipment, &mut cargo);
        }
    }
    if shipment.keys.is_empty() {
        reply.status("NOKEY");
    } else if call.may_wait() && !call.engine.replication.is_replica() {
        transfers::begin(call.engine, call.host, call.id, shipment, cargo)?;
        let mut wait = Wait::new([], Instant::NEVER);
        wait.at_timeout = |reply| reply.error("UNBLOCKED the keys are still on their way");
        return Err(wait.into());
    } else {
        transfers::run_now(call.engine, call.host, &shipment, cargo)?;
        reply.ok();
    }
    Ok(())
}

/// Adds a key. A lock that leaves takes its grant along, and a copy of one is a plain string.
fn pack(call: &Call, key: &[u8], replaces: bool, shipment: &mut Shipment, cargo: &mut Cargo) {
    let (engine, now) = (&*call.engine, call.engine.store.now);
    let Some(view) = engine
        .store
        .peek_from(call.manner.horizon(now), call.db, key)
    else {
        return;
    };
    let ttl = view
        .deadline()
        .map_or(0, |it| it.millis_since(now.instant()).max(1))
        .to_string();
    let write = |out: &mut Vec<u8>, words: &[&[u8]]| {
        write_command(
            out,
            words[..words.len() - usize::from(!replaces)]
                .iter()
                .copied(),
        )
    };
    let name = if engine.cluster.is_some() {
        "RESTORE-ASKING"
    } else {
        "RESTORE"
    };
    let payload = Encoder::dump_preferring(engine.store.limits.writes_for_valkey, view, now);
    let restore: [&[u8]; 5] = [name.as_bytes(), key, ttl.as_bytes(), &payload, b"REPLACE"];
    if let Some(grant) = engine.locks.get(call.db, key).filter(|_| !shipment.copies)
        && let (Some(token), Ok(owner)) = (grant.token, view.string())
    {
        let [token, held] =
            [token, now.instant().millis_since(grant.since)].map(|it| it.to_string());
        write(
            &mut cargo.requests,
            &[
                b"LOCK.RESTORE",
                key,
                &owner,
                ttl.as_bytes(),
                token.as_bytes(),
                held.as_bytes(),
                b"REPLACE",
            ],
        );
        let mut fallback = Vec::new();
        write(&mut fallback, &restore);
        cargo.fallbacks.push((shipment.keys.len(), fallback));
    } else {
        write(&mut cargo.requests, &restore);
    }
    shipment.keys.push(key.into());
}

/// `LOCK.RESTORE key owner ttl-ms token held-ms [REPLACE]`
fn restore_lock(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    let (key, owner, ttl, now, db) = (
        args.bytes()?,
        args.bytes()?,
        args.bytes()?,
        call.engine.store.now,
        call.db,
    );
    let lease_end = (ttl != b"0")
        .then(|| Ttl::PX.positive_deadline(ttl, now, "lock.restore"))
        .transpose()?;
    let (token, held) = (args.integer()?, args.integer_in(0..=i64::MAX)?);
    let replaces = match args.keyword().as_deref() {
        None => false,
        Some(b"REPLACE") => args.finish().map(|()| true)?,
        Some(_) => return Err(Error::Syntax.into()),
    };
    if !(1..=call.engine.locks.tokens.most_credible(now)).contains(&token) {
        return Err(MigrateError::Token.into());
    } else if !replaces && call.db().check(key) {
        return Err(RestoreError::Exists.into());
    }
    tokens::secure(call.engine, token)
        .map_err(|cause| super::locks::LockError::Unreserved(cause.into()))?;
    call.engine.locks.tokens.adopt(token, now);
    call.db()
        .entry(key)
        .set_string(owner, lease_end, Event::SET);
    let engine = &mut *call.engine;
    engine
        .propagation
        .send_effects(call.targets, &mut engine.store, call.manner);
    listeners::notify(engine, Some(call.id));
    let since = now.instant().plus_millis(-held.min(now.unix_millis()));
    engine.locks.restore(db, key, owner, token, since);
    derived::start_journal(&mut engine.store);
    if let Some(note) = engine.locks.grant_note(db, key, now) {
        engine.propagation.send_note(call.targets, db, &note);
    }
    reply.ok();
    Ok(())
}
