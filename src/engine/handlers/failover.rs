//! `FAILOVER`. It only starts or aborts one, and `duties/failover.rs` does the rest.

use crate::commands::{Error, Outcome, Parse, ReplyError};
use crate::engine::context::Call;
use crate::engine::duties::failover;
use crate::engine::reactions::pause;
use crate::engine::state::pause::Reason;
use crate::engine::state::replication::Failover;
use crate::resp::{Args, Reply};
use crate::time::Instant;

#[derive(Debug, thiserror::Error)]
enum FailoverError {
    #[error("ERR No failover in progress.")]
    NotInProgress,
    #[error("ERR FAILOVER not allowed in cluster mode. Use CLUSTER FAILOVER command instead.")]
    InCluster,
    #[error("ERR FAILOVER already in progress.")]
    InProgress,
    #[error("ERR FAILOVER is not valid when server is a replica.")]
    OnReplica,
    #[error("ERR FAILOVER requires connected replicas.")]
    NoReplicas,
    #[error("ERR FAILOVER timeout must be greater than 0")]
    Timeout,
    #[error("ERR FAILOVER with force option requires both a timeout and target HOST and IP.")]
    Force,
    #[error("ERR FAILOVER target HOST and PORT is not a replica.")]
    NotReplica,
    #[error("ERR FAILOVER target replica is not online.")]
    NotOnline,
}

impl ReplyError for FailoverError {}

/// `FAILOVER [TO host port [FORCE]] [ABORT] [TIMEOUT milliseconds]`
pub fn failover(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    let engine = &mut *call.engine;
    if engine.cluster.is_some() {
        return Err(FailoverError::InCluster.into());
    }
    reply.ok();
    if args.len() == 1 && args.clone().keyword().as_deref() == Some(b"ABORT") {
        engine
            .replication
            .failover
            .as_ref()
            .ok_or(FailoverError::NotInProgress)?;
        failover::abort(engine, call.host, "a client asked");
        return Ok(());
    }
    let (mut target, mut timeout, mut is_forced) = (None, None, false);
    while let Some(option) = args.keyword() {
        match &*option {
            b"TO" if target.is_none() => {
                target = Some((
                    String::from_utf8_lossy(args.bytes()?).into_owned(),
                    u16::try_from(args.integer()?).unwrap_or(0),
                ))
            }
            b"TIMEOUT" if timeout.is_none() => {
                timeout = Some(
                    Some(args.integer()?)
                        .filter(|&millis| millis > 0)
                        .ok_or(FailoverError::Timeout)?,
                )
            }
            b"FORCE" if !is_forced => is_forced = true,
            _ => return Err(Error::Syntax.into()),
        }
    }
    let replication = &mut engine.replication;
    let named = target.as_ref().map(|(host, port)| {
        replication
            .replicas
            .iter()
            .find(|replica| (replica.address(), replica.greeting.port) == (host, *port))
    });
    let refusal = match named {
        _ if replication.failover.is_some() => FailoverError::InProgress,
        _ if replication.is_replica() => FailoverError::OnReplica,
        _ if replication.replicas.is_empty() => FailoverError::NoReplicas,
        _ if is_forced && (timeout.is_none() || target.is_none()) => FailoverError::Force,
        Some(None) => FailoverError::NotReplica,
        Some(Some(replica)) if !replica.is_online() => FailoverError::NotOnline,
        _ => {
            let deadline = timeout.map_or(Instant::NEVER, |millis| {
                engine.store.now.instant().plus_millis(millis)
            });
            replication.failover = Some(Failover {
                target,
                deadline,
                is_forced,
            });
            pause::hold_writes(engine, Reason::Failover, true);
            return Ok(());
        }
    };
    Err(refusal.into())
}
