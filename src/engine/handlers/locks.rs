//! The `LOCK.*` commands. A lock is an ordinary string key that holds its owner, with a deadline.
//! `docs/locks.md` says what they promise.

use std::collections::BinaryHeap;

use super::row::row;
use crate::commands::{
    Error, Family, Outcome, Parse, Receipt, ReplyError, Stop, Ttl, Wait, Wanted,
};
use crate::engine::context::{Call, Handler, Origin};
use crate::engine::dispatch::access;
use crate::engine::duties::{cluster, tokens};
use crate::engine::reactions::{derived, listeners};
use crate::engine::state::acl::check;
use crate::engine::state::locks::grants::Locks;
use crate::engine::state::waiters::Waiters;
use crate::files::reservation;
use crate::resp::OwnedArgs;
use crate::resp::{Args, Reply};
use crate::store::{DbIndex, Entry, Event, Store, View};
use crate::text::{digest, glob};
use crate::time::Instant;

pub static FAMILY: Family<Handler> = Family {
    group: "lock",
    category: "@string",
    rows: &[
        row(
            "lock.acquire",
            -4,
            "write denyoom blocking fast effects primary_only",
            acquire,
        )
        .key(1, "RW access update insert")
        .needs_no_memory_if(is_retry)
        .doc(
            "key owner ttl-ms [WAIT ms] [EPHEMERAL] [REPLICAS numreplicas]",
            "Takes a lock, and tells its fencing token.",
        ),
        row("lock.extend", 4, "write fast effects primary_only", extend)
            .key(1, "RW access update")
            .doc("key owner ttl-ms", "Makes the holder's lease run from now."),
        row(
            "lock.release",
            3,
            "write fast effects primary_only",
            release,
        )
        .key(1, "RW access delete")
        .doc("key owner", "Frees a lock, if this owner holds it."),
        row("lock.info", 2, "readonly fast", info)
            .key(1, "RO access")
            .tips("nondeterministic_output")
            .doc("key", "Tells who holds a lock, and how many wait for it."),
        row("lock.waiters", 2, "readonly", waiters)
            .key(1, "RO access")
            .tips("nondeterministic_output")
            .doc("key", "Describes those who wait for a lock, in order."),
        row("lock.list", -1, "readonly", list)
            .tips("nondeterministic_output")
            .doc(
                "[pattern] [COUNT count]",
                "Describes the held locks, the longest held first.",
            ),
    ],
};

#[derive(Debug, thiserror::Error)]
pub enum LockError {
    #[error("ERR the owner of a lock must not be empty")]
    EmptyOwner,
    #[error(
        "ERR fencing tokens have run out: the clock was past the year 2054 when the server started"
    )]
    NoTokens,
    #[error("ERR REPLICAS has to wait, which a transaction or a script cannot")]
    CannotWait,
    #[error("ERR a hook has no connection for an EPHEMERAL lock to end with")]
    NoConnection,
    #[error(
        "ERR in this consensus group every grant reaches {0} other members, and REPLICAS cannot ask for more"
    )]
    BeyondMajority(usize),
    #[error(
        "NOREPLICAS only {0} of {1} replicas had the grant within lock-replica-timeout, so the lock was given back"
    )]
    Unreplicated(usize, usize),
    #[error(
        "NOREPLICAS only {0} of {1} replicas had the grant within lock-replica-timeout; the lock stands, since its owner has acquired it again"
    )]
    Superseded(usize, usize),
    #[error("NOREPLICAS the lock was lost before enough replicas had the grant")]
    Lost,
    #[error(
        "TRYAGAIN the lock's slot is changing hands, and its last fencing token is not known yet"
    )]
    Unsettled,
    #[error("MISCONF Cannot reserve fencing tokens in {name}, so none can be granted: {0}", name = reservation::FILE_NAME)]
    Unreserved(String),
}

impl ReplyError for LockError {}

#[inline]
fn key_and_owner<'a>(args: &mut Args<'a>) -> Outcome<(&'a [u8], &'a [u8])> {
    match (args.bytes()?, args.bytes()?) {
        (_, b"") => Err(LockError::EmptyOwner.into()),
        names => Ok(names),
    }
}

#[inline]
fn is_held_by(entry: &Entry, owner: &[u8]) -> Outcome<bool> {
    Ok(entry.string()?.is_some_and(|holder| *holder == *owner))
}

/// Whether a `LOCK.ACQUIRE` comes from the holder.
fn is_retry(store: &Store, db: DbIndex, request: Args) -> bool {
    let holder = request
        .get(1)
        .and_then(|key| store.peek(db, key)?.string().ok());
    holder.is_some_and(|holder| request.get(2) == Some(&holder))
}

/// Whether acquiring would be a new grant.
#[cold]
fn needs_token(call: &Call, key: &[u8], owner: &[u8]) -> bool {
    let has_token = call
        .engine
        .locks
        .get(call.db, key)
        .is_some_and(|grant| grant.token.is_some());
    (call.engine.store.peek(call.db, key))
        .is_none_or(|view| !has_token && view.string().is_ok_and(|holder| *holder == *owner))
}

/// `LOCK.ACQUIRE key owner ttl-ms [WAIT ms] [EPHEMERAL] [REPLICAS numreplicas]`
fn acquire(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    let ((key, owner), now, db) = (key_and_owner(&mut args)?, call.engine.store.now, call.db);
    let lease_end = Ttl::PX.positive_deadline(args.bytes()?, now, "lock.acquire")?;
    let (mut wait_until, mut tied_to, mut replicas) = (None, None, 0);
    while let Some(option) = args.keyword() {
        match &*option {
            b"WAIT" if wait_until.is_none() => wait_until = Some(Wait::millis(args.bytes()?, now)?),
            b"EPHEMERAL" if call.engine.extensions.is_hook(call.id) => {
                return Err(LockError::NoConnection.into());
            }
            b"EPHEMERAL" => tied_to = Some(call.id),
            b"REPLICAS" => replicas = args.amount()?,
            _ => return Err(Error::Syntax.into()),
        }
    }
    if let Some(group) = &call.engine.group {
        match group.assured_copies() {
            most if replicas > most => return Err(LockError::BeyondMajority(most).into()),
            _ => replicas = 0,
        }
    }
    if let Some(token) = call.unconfirmed_token {
        return confirm(call, key, token, replicas, reply);
    } else if replicas > 0 && !call.may_wait() {
        return Err(LockError::CannotWait.into());
    } else if call.engine.cluster.is_some()
        && !cluster::may_grant(call.engine, key)
        && needs_token(call, key, owner)
    {
        return Err(LockError::Unsettled.into());
    } else if !call.engine.locks.tokens.has_any_left() {
        return Err(LockError::NoTokens.into());
    } else if let Some(token) = call.engine.locks.tokens.next_unsecured() {
        tokens::secure(call.engine, token).map_err(|cause| LockError::Unreserved(cause.into()))?;
    }

    let mut keys = call.db();
    let mut entry = keys.entry(key);
    if !entry.exists() {
        entry.set_string(owner, Some(lease_end), Event::SET);
        entry.announce(Event::EXPIRE);
    } else if is_held_by(&entry, owner)? {
        entry.set_deadline(Some(lease_end), Event::EXPIRE);
    } else if let Some(deadline) = wait_until {
        return Err(wait_for(key, owner, deadline).into());
    } else {
        reply.null();
        return Ok(());
    }
    note_lease(call, key, lease_end);
    let engine = &mut *call.engine;
    if engine.store.replay.is_on {
        engine
            .propagation
            .send_effects(call.targets, &mut engine.store, call.manner);
    }
    // If the last holder's lease has only just been found to be over, this ends its grant.
    listeners::notify(engine, Some(call.id));
    let token = engine
        .locks
        .grant(db, key, owner, (tied_to, replicas > 0), now.instant());
    derived::start_journal(&mut engine.store);
    if engine.store.replay.is_on
        && let Some(note) = engine.locks.grant_note(db, key, now)
    {
        engine.propagation.send_note(call.targets, db, &note);
    }
    if replicas > 0 {
        engine.replication.request_acknowledgements();
        return Err(wait_for_replicas(call, token, replicas).into());
    }
    reply.integer(token);
    Ok(())
}

fn wait_for_replicas(call: &Call, token: i64, replicas: usize) -> Wait {
    let (now, config) = (call.engine.store.now.instant(), &call.engine.config);
    let receipt = Receipt {
        applied_by: replicas,
        ..Receipt::default()
    };
    let mut wait = Wait::for_receipt(receipt, now.plus_millis(config.lock_replica_timeout));
    wait.token = Some(token);
    wait
}

/// The rest of `LOCK.ACQUIRE ... REPLICAS`, when a replica has answered or the time is up.
fn confirm(call: &mut Call, key: &[u8], token: i64, replicas: usize, reply: &mut Reply) -> Outcome {
    let (engine, client) = (&*call.engine, call.client());
    let count = engine
        .replication
        .count_acknowledged(client.replica_offset, false);
    if engine
        .store
        .peek(call.db, key)
        .and(engine.locks.get(call.db, key))
        .is_none_or(|grant| grant.token != Some(token))
    {
        call.engine.locks.withdraw(key, token);
        Err(LockError::Lost.into())
    } else if count >= replicas && engine.persistence.logging.error().is_none() {
        call.engine.locks.confirm(call.db, key);
        reply.integer(token);
        Ok(())
    } else if call.may_wait() {
        Err(wait_for_replicas(call, token, replicas).into())
    } else {
        let is_given_back = call.engine.locks.withdraw(key, token);
        Err(match call.engine.persistence.logging.refusal() {
            Some(text) if count >= replicas => Stop::Error(text.into()),
            _ if is_given_back => LockError::Unreplicated(count, replicas).into(),
            _ => LockError::Superseded(count, replicas).into(),
        })
    }
}

/// A retry may be queued behind its own first attempt, and must not wait out that lease.
fn wait_for(key: &[u8], owner: &[u8], deadline: Instant) -> Wait {
    let mut wait = Wait::new(
        [(key, Wanted::Free), (key, Wanted::HeldBy(digest(owner)))],
        deadline,
    );
    (wait.at_once, wait.at_timeout) = (Reply::null, Reply::null);
    wait
}

/// `LOCK.EXTEND key owner ttl-ms`
fn extend(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    let ((key, owner), mut db) = (key_and_owner(&mut args)?, call.db());
    let lease_end = Ttl::PX.positive_deadline(args.bytes()?, db.now(), "lock.extend")?;
    let mut entry = db.entry(key);
    let is_held = is_held_by(&entry, owner)?;
    if is_held {
        entry.set_deadline(Some(lease_end), Event::EXPIRE);
        note_lease(call, key, lease_end);
    }
    reply.integer(is_held);
    Ok(())
}

/// `LOCK.RELEASE key owner`
fn release(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    let ((key, owner), mut db) = (key_and_owner(&mut args)?, call.db());
    let mut entry = db.entry(key);
    reply.integer(is_held_by(&entry, owner)? && entry.remove(Event::DEL));
    Ok(())
}

#[inline]
fn note_lease(call: &mut Call, key: &[u8], end: Instant) {
    if call.origin != Origin::Client {
        let db = call.db;
        call.engine.locks.backdated.push((db, key.into(), end));
        if call.origin == Origin::Woken
            && let Some(reign) = call.engine.group.as_mut().and_then(|it| it.reign())
        {
            reign.leases.push((call.id, end));
        }
    }
}

/// `LOCK.INFO key`
fn info(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    let (key, db) = (args.bytes()?, call.db);
    call.db().read_string(key)?;
    match call.engine.store.peek(db, key) {
        Some(view) => {
            reply.map(5);
            describe(
                &call.engine.store,
                &call.engine.locks,
                &call.engine.waiters,
                db,
                view,
                reply,
            );
        }
        None => reply.null(),
    }
    Ok(())
}

/// `LOCK.WAITERS key`
fn waiters(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    let (key, engine) = (args.bytes()?, &*call.engine);
    let listing: OwnedArgs = ["client", "list"].iter().collect();
    let may_list = engine
        .registry
        .resolve(&listing.args())
        .is_some_and(|command| access::is_permitted(call, command, &listing.args()));
    reply.array(engine.waiters.for_lock(call.db, key));
    for parked in engine.waiters.queue_for(call.db, key) {
        let client = &engine.clients[parked.ticket.1];
        let shown = Some(client).filter(|_| may_list);
        reply.map(5);
        reply
            .field("owner")
            .bulk_or_null(parked.request.args().get(2));
        reply.field("client-id").integer(client.id.serial() as i64);
        reply
            .field("client-name")
            .bulk_or_null(shown.map(|it| &it.identity.name));
        reply
            .field("address")
            .bulk_or_null(shown.map(|it| &it.peer.address));
        reply
            .field("waited-ms")
            .integer(engine.store.now.instant().millis_since(parked.since));
    }
    Ok(())
}

/// `LOCK.LIST [pattern] [COUNT count]`
fn list(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    let (first, db, engine) = (args.get(0), call.db, &*call.engine);
    let pattern = if args.len() % 2 == 1 {
        args.next()
    } else {
        None
    };
    let count = match args.keyword().as_deref() {
        None => usize::MAX,
        Some(b"COUNT") => args.amount()?,
        Some(_) => return Err(Error::Syntax.into()),
    };
    args.finish()?;
    let command = call
        .engine
        .registry
        .find(b"lock.list")
        .expect("this handler has a row");
    // Its top is the youngest so far, and only an older lock is worth looking up.
    let mut oldest = BinaryHeap::new();
    for (key, grant) in engine.locks.iter(db) {
        let rank = (grant.since, grant.token, key);
        if (oldest.len() < count || oldest.peek().is_some_and(|youngest| rank < *youngest))
            && pattern.is_none_or(|pattern| glob::matches(pattern, key))
            && check::may_read(call.client(), command, first, db, key)
            && engine.store.peek(db, key).is_some()
        {
            if oldest.len() == count {
                oldest.pop();
            }
            oldest.push(rank);
        }
    }
    let mut held = oldest.into_vec();
    held.sort_unstable();
    reply.array(held.len());
    for view in held
        .iter()
        .filter_map(|(.., key)| engine.store.peek(db, key))
    {
        reply.map(6);
        reply.field("key").bulk(view.key());
        describe(
            &engine.store,
            &engine.locks,
            &engine.waiters,
            db,
            view,
            reply,
        );
    }
    Ok(())
}

/// Writes five fields of a map.
fn describe(
    store: &Store,
    locks: &Locks,
    waiters: &Waiters,
    db: DbIndex,
    view: View,
    reply: &mut Reply,
) {
    let (now, grant) = (store.now.instant(), locks.get(db, view.key()));
    reply
        .field("owner")
        .bulk(view.string().unwrap_or_default().bytes());
    reply
        .field("token")
        .integer_or_null(grant.and_then(|grant| grant.token));
    reply
        .field("ttl-ms")
        .integer(view.deadline().map_or(-1, |end| end.millis_since(now)));
    reply
        .field("held-ms")
        .integer_or_null(grant.map(|grant| now.millis_since(grant.since)));
    reply
        .field("waiters")
        .count(waiters.for_lock(db, view.key()));
}
