//! `MULTI` to `EXEC`: commands that run with nothing between them.

use super::row::row;
use crate::commands::{Family, Outcome, ReplyError};
use crate::engine::context::{Call, Handler, Origin};
use crate::engine::dispatch::run::run;
use crate::engine::dispatch::transaction;
use crate::engine::reactions::listeners;
use crate::engine::state::transaction::Transaction;
use crate::resp::{Args, Reply};

const FLAGS: &str = "noscript loading stale fast allow_busy unqueued";

pub static FAMILY: Family<Handler> = Family {
    group: "transactions",
    category: "@transaction",
    rows: &[
        row(
            "multi",
            1,
            "noscript loading stale fast allow_busy unqueued opens_queue",
            multi,
        )
        .doc("", "Starts queueing commands."),
        row(
            "exec",
            1,
            "noscript loading stale skip_slowlog unqueued runs_queue ends_queue",
            exec,
        )
        .doc(
            "",
            "Runs the queued commands, unless a watched key has changed.",
        ),
        row(
            "discard",
            1,
            "noscript loading stale fast allow_busy unqueued ends_queue",
            discard,
        )
        .doc("", "Drops the queued commands."),
        row("watch", -2, FLAGS, watch).keys(1, -1, 1, "RO").doc(
            "key ...",
            "Makes the next EXEC depend on these keys not changing.",
        ),
        row(
            "unwatch",
            1,
            "noscript loading stale fast allow_busy",
            unwatch,
        )
        .doc("", "Stops watching all keys."),
    ],
};

#[derive(Debug, thiserror::Error)]
enum TransactionError {
    #[error("ERR MULTI calls can not be nested")]
    Nested,
    #[error("ERR {0} without MULTI")]
    NotStarted(&'static str),
    #[error("ERR WATCH inside MULTI is not allowed")]
    WatchInside,
    #[error("EXECABORT Transaction discarded because of previous errors.")]
    Aborted,
}

impl ReplyError for TransactionError {}

/// `MULTI`
fn multi(call: &mut Call, _: Args, reply: &mut Reply) -> Outcome {
    if call.client().transaction.is_some() {
        return Err(TransactionError::Nested.into());
    }
    call.client_mut().transaction = Some(Transaction::default());
    reply.ok();
    Ok(())
}

/// `EXEC`
fn exec(call: &mut Call, _: Args, reply: &mut Reply) -> Outcome {
    let transaction = call
        .client_mut()
        .transaction
        .take()
        .ok_or(TransactionError::NotStarted("EXEC"))?;
    // Looking a key up removes it if it has expired, which counts as a change.
    for (db, key) in call.engine.watches.keys(call.id) {
        call.engine.store.db_in(db, call.manner).check(key);
    }
    listeners::notify(call.engine, None);
    let is_spoiled = call.engine.watches.is_spoiled(call.id);
    transaction::end(call);

    if transaction.is_doomed {
        return Err(TransactionError::Aborted.into());
    } else if is_spoiled {
        reply.null_array();
        return Ok(());
    }
    reply.array(transaction.len());
    let (mut queued, mut args) = (call.nested(Origin::Transaction), transaction.args.args());
    for &(command, len) in &transaction.commands {
        run(
            &mut queued,
            Some(command),
            args.split_off(len).unwrap_or_default(),
            reply,
        );
    }
    call.follow_client();
    Ok(())
}

/// `DISCARD`
fn discard(call: &mut Call, _: Args, reply: &mut Reply) -> Outcome {
    call.client()
        .transaction
        .as_ref()
        .ok_or(TransactionError::NotStarted("DISCARD"))?;
    transaction::end(call);
    reply.ok();
    Ok(())
}

/// `WATCH key [key ...]`
fn watch(call: &mut Call, args: Args, reply: &mut Reply) -> Outcome {
    if call.client().transaction.is_some() {
        return Err(TransactionError::WatchInside.into());
    }
    let db = call.db;
    for key in args {
        // A key that expired before it was watched must not count as changed after.
        let exists = call.engine.store.db(db).check(key);
        listeners::notify(call.engine, None);
        call.engine.watches.add(call.id, db, key, exists);
    }
    reply.ok();
    Ok(())
}

/// `UNWATCH`
fn unwatch(call: &mut Call, _: Args, reply: &mut Reply) -> Outcome {
    call.engine.watches.forget(call.id);
    reply.ok();
    Ok(())
}
