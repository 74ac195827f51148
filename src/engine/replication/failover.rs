//! `FAILOVER`: trading places with a replica. Writes wait until it has caught up and taken over.

use super::upstream;
use crate::commands::{Error, Outcome, Parse, ReplyError};
use crate::engine::call::Call;
use crate::engine::{Engine, Host, pause};
use crate::resp::{Args, Reply};
use crate::time::Instant;

pub struct Failover {
    /// Any replica will do if there is none.
    target: Option<(String, u16)>,
    deadline: Instant,
    is_forced: bool,
}

#[derive(Debug, thiserror::Error)]
enum FailoverError {
    #[error("ERR No failover in progress.")]
    NotInProgress,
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
    reply.ok();
    if args.len() == 1 && args.clone().keyword().as_deref() == Some(b"ABORT") {
        engine
            .replication
            .failover
            .as_ref()
            .ok_or(FailoverError::NotInProgress)?;
        abort(engine, call.host, "a client asked");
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
            pause::hold_writes(engine, pause::Reason::Failover, true);
            return Ok(());
        }
    };
    Err(refusal.into())
}

pub fn tick(engine: &mut Engine, host: &mut dyn Host) {
    let Some(failover) = engine
        .replication
        .failover
        .as_ref()
        .filter(|_| !engine.replication.is_replica())
    else {
        return;
    };
    let caught_up = engine.replication.replicas.iter().filter(|replica| {
        replica.is_online() && replica.applied == engine.propagation.replicas.offset()
    });
    let mut addresses =
        caught_up.map(|replica| (replica.address().to_owned(), replica.greeting.port));
    let is_late = engine.store.now.is_past(failover.deadline);
    match addresses
        .find(|address| {
            failover
                .target
                .as_ref()
                .is_none_or(|target| target == address)
        })
        .or(failover
            .target
            .clone()
            .filter(|_| is_late && failover.is_forced))
    {
        Some(address) => upstream::follow(engine, host, address),
        None if is_late => abort(engine, host, "no replica caught up in time"),
        None => {}
    }
}

/// Stays the primary, if a failover is under way.
pub fn abort(engine: &mut Engine, host: &mut dyn Host, reason: &str) {
    if engine.replication.failover.is_some() {
        tracing::warn!("The failover is given up: {reason}");
        upstream::promote(engine, host);
        end(engine);
    }
}

pub fn end(engine: &mut Engine) {
    if engine.replication.failover.take().is_some() {
        pause::hold_writes(engine, pause::Reason::Failover, false);
    }
}
