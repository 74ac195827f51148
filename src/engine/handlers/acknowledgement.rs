//! `WAIT` and `WAITAOF`: waiting until a client's writes are safe.

use super::row::row;
use crate::commands::{Family, Outcome, Parse, Receipt, ReplyError, Wait};
use crate::engine::context::{Call, Handler, Origin};
use crate::resp::{Args, Reply};
use crate::time::Instant;

const TIPS: &str = "request_policy:all_shards response_policy:agg_min";

pub static FAMILY: Family<Handler> = Family {
    group: "generic",
    category: "@connection",
    rows: &[
        row("wait", 3, "blocking", wait).tips(TIPS).doc(
            "numreplicas timeout",
            "Waits until replicas have this connection's writes.",
        ),
        row("waitaof", 4, "blocking", waitaof).tips(TIPS).doc(
            "numlocal numreplicas timeout",
            "Waits until this connection's writes are synced to logs.",
        ),
    ],
};

#[derive(Debug, thiserror::Error)]
enum WaitError {
    #[error("ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.")]
    NoLog,
    #[error(
        "ERR WAIT cannot be used with replica instances. Please also note that since Redis 4.0 if a replica is configured to be writable (which is not the default) writes to replicas are just local and are not propagated."
    )]
    WaitOnReplica,
    #[error(
        "ERR WAITAOF cannot be used with replica instances. Please also note that writes to replicas are just local and are not propagated."
    )]
    WaitaofOnReplica,
}

impl ReplyError for WaitError {}

/// Has the command run again as acknowledgements come in, and once more at the deadline.
fn wait_unless(
    call: &mut Call,
    is_satisfied: bool,
    receipt: Receipt,
    deadline: Instant,
) -> Outcome {
    if is_satisfied || !call.may_wait() {
        return Ok(());
    } else if call.origin == Origin::Client {
        call.engine.replication.request_acknowledgements();
    }
    Err(Wait::for_receipt(receipt, deadline).into())
}

/// `WAIT numreplicas timeout`
fn wait(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    let (wanted, deadline) = (
        args.integer()?,
        Wait::millis(args.bytes()?, call.engine.store.now)?,
    );
    if call.engine.replication.is_replica() {
        return Err(WaitError::WaitOnReplica.into());
    } else if let Some(group) = &call.engine.group {
        reply.count(group.assured_copies());
        return Ok(());
    }
    let count = call
        .engine
        .replication
        .count_acknowledged(call.client().replica_offset, false);
    let receipt = Receipt {
        applied_by: wanted.max(0) as usize,
        ..Receipt::default()
    };
    wait_unless(call, count >= receipt.applied_by, receipt, deadline)?;
    reply.count(count);
    Ok(())
}

/// `WAITAOF numlocal numreplicas timeout`
fn waitaof(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    let (wants_local, wanted) = (args.integer_in(0..=1)? == 1, args.amount()?);
    let deadline = Wait::millis(args.bytes()?, call.engine.store.now)?;
    if call.engine.replication.is_replica() {
        return Err(WaitError::WaitaofOnReplica.into());
    } else if let Some(group) = &call.engine.group {
        // The leader syncs an entry before it sends it on, and this reply waits for the commit.
        reply.array(2);
        reply.integer(1);
        reply.count(group.assured_copies());
        return Ok(());
    } else if wants_local && !call.engine.config.appendonly {
        return Err(WaitError::NoLog.into());
    }
    let is_local = call
        .engine
        .persistence
        .logging
        .has_synced(call.client().log_offset);
    let count = call
        .engine
        .replication
        .count_acknowledged(call.client().replica_offset, true);
    wait_unless(
        call,
        (is_local || !wants_local) && count >= wanted,
        Receipt {
            is_synced: wants_local,
            applied_by: 0,
            synced_by: wanted,
        },
        deadline,
    )?;
    reply.array(2);
    reply.integer(is_local);
    reply.count(count);
    Ok(())
}
