//! `WAIT` and `WAITAOF`: waiting until a client's writes are safe.

use super::call::Call;
use super::{Handler, row};
use crate::commands::{Family, Outcome, Parse, ReplyError, Wait, Wanted};
use crate::resp::{Args, Reply};
use crate::time::Instant;

const TIPS: &str = "request_policy:all_shards response_policy:agg_min";

pub static FAMILY: Family<Handler> = Family {
    group: "generic",
    category: "@connection",
    rows: &[
        row("wait", 3, "", wait).tips(TIPS).doc(
            "numreplicas timeout",
            "Waits until replicas have this connection's writes.",
        ),
        row("waitaof", 4, "noscript", waitaof).tips(TIPS).doc(
            "numlocal numreplicas timeout",
            "Waits until this connection's writes are synced to logs.",
        ),
    ],
};

#[derive(Debug, thiserror::Error)]
enum WaitError {
    #[error("ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.")]
    NoLog,
}

impl ReplyError for WaitError {}

/// Has the command run again as acknowledgements come in, and once more at the deadline.
pub fn wait_unless(call: &Call, is_satisfied: bool, deadline: Instant) -> Outcome {
    if is_satisfied || !call.may_wait() {
        Ok(())
    } else {
        Err(Wait::new([], Wanted::Acknowledgement, deadline).into())
    }
}

/// `WAIT numreplicas timeout`
fn wait(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    let (wanted, deadline) = (
        args.integer()?,
        Wait::millis(args.bytes()?, call.engine.store.now)?,
    );
    wait_unless(call, wanted <= 0, deadline)?;
    reply.count(0);
    Ok(())
}

/// `WAITAOF numlocal numreplicas timeout`
fn waitaof(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    let (wants_local, wanted) = (args.integer_in(0..=1)? == 1, args.amount()?);
    let deadline = Wait::millis(args.bytes()?, call.engine.store.now)?;
    if wants_local && !call.engine.config.appendonly {
        return Err(WaitError::NoLog.into());
    }
    let is_local = call
        .engine
        .persistence
        .logging
        .has_synced(call.client().log_offset);
    wait_unless(call, (is_local || !wants_local) && wanted == 0, deadline)?;
    reply.array(2);
    reply.integer(is_local);
    reply.count(0);
    Ok(())
}
