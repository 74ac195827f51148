//! The commands that set up replication, and those that its two sides send each other.

use super::failover;
use super::row::row;
use crate::commands::{Error, Family, Keyword, Outcome, Parse, ReplyError, Stop, integer};
use crate::engine::context::{Call, Handler};
use crate::engine::duties::{downstream, role, upstream};
use crate::engine::state::client::Role;
use crate::resp::{Args, Reply};

const CHOOSING: &str = "admin noscript stale no_async_loading lone_server";
const SYNCING: &str = "admin noscript no_async_loading no_multi lone_server";

pub static FAMILY: Family<Handler> = Family {
    group: "server",
    category: "",
    rows: &[
        row("replicaof", 3, CHOOSING, replicaof).doc(
            "(host port|NO ONE)",
            "Makes this server a replica of another, or a primary.",
        ),
        row("slaveof", 3, CHOOSING, replicaof)
            .doc("(host port|NO ONE)", "The old name of REPLICAOF."),
        row(
            "role",
            1,
            "noscript loading stale fast per_node @admin @dangerous",
            role,
        )
        .doc("", "Tells this server's place in replication."),
        row(
            "failover",
            -1,
            "admin noscript stale lone_server",
            failover::failover,
        )
        .doc(
            "[TO host port [FORCE]] [ABORT] [TIMEOUT milliseconds]",
            "Trades places with a replica, losing no write.",
        ),
        row("psync", -3, SYNCING, psync).doc(
            "replicationid offset",
            "Asks, as a replica, for the stream from an offset on.",
        ),
        row("sync", 1, SYNCING, |call, _, _| attach(call, None))
            .doc("", "Asks for a snapshot, and then the stream."),
        row(
            "replconf",
            -1,
            "admin noscript loading stale allow_busy any_node",
            replconf,
        )
        .doc(
            "[(option value) ...]",
            "Carries what a replica and its primary tell each other.",
        ),
    ],
};

#[derive(Debug, thiserror::Error)]
enum ReplicationError {
    #[error("ERR Invalid master port")]
    Port,
    #[error("ERR REPLICAOF not allowed in cluster mode.")]
    InCluster,
    #[error("ERR REPLICAOF not allowed while failing over.")]
    FailingOver,
    #[error("ERR Command is not valid when client is a replica.")]
    FromReplica,
    #[error("ERR PSYNC FAILOVER replid must match my replid.")]
    OtherHistory,
    #[error("NOMASTERLINK Can't SYNC while failing over")]
    SyncDuringFailover,
    #[error("NOMASTERLINK Can't SYNC while not connected with my master")]
    NoLink,
    #[error("ERR that is not a host's name or address")]
    Address,
}

impl ReplyError for ReplicationError {}

/// It goes into `INFO` and the config file, whose parts are split at commas and spaces.
fn host_name(text: &[u8]) -> Result<String, ReplicationError> {
    let is_valid = (1..256).contains(&text.len())
        && text
            .iter()
            .all(|&byte| byte.is_ascii_alphanumeric() || b".:-_%".contains(&byte));
    is_valid
        .then(|| String::from_utf8_lossy(text).into())
        .ok_or(ReplicationError::Address)
}

/// `REPLICAOF host port` and `REPLICAOF NO ONE`
fn replicaof(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    let (host, port) = (args.bytes()?, args.bytes()?);
    if call.engine.cluster.is_some() {
        return Err(ReplicationError::InCluster.into());
    } else if call.engine.replication.failover.is_some() {
        return Err(ReplicationError::FailingOver.into());
    } else if call.client().role != Role::Normal {
        return Err(ReplicationError::FromReplica.into());
    } else if host.eq_ignore_ascii_case(b"no") && port.eq_ignore_ascii_case(b"one") {
        role::promote(call.engine, call.host);
    } else {
        let port = integer(port)
            .ok()
            .and_then(|port| u16::try_from(port).ok())
            .ok_or(ReplicationError::Port)?;
        let address = (host_name(host)?, port);
        if call.engine.config.replicaof.as_ref() == Some(&address) {
            reply.status("OK Already connected to specified master");
            return Ok(());
        }
        role::follow(call.engine, call.host, address);
    }
    reply.ok();
    Ok(())
}

/// `PSYNC replicationid offset [FAILOVER]`
fn psync(call: &mut Call, mut args: Args, _: &mut Reply) -> Outcome {
    let (history, next) = (args.bytes()?, args.integer()?);
    if args.keyword().as_deref() == Some(b"FAILOVER") {
        if call.engine.cluster.is_some() {
            return Err(ReplicationError::InCluster.into());
        } else if history != call.engine.replication.id.as_bytes() {
            return Err(ReplicationError::OtherHistory.into());
        }
        role::promote(call.engine, call.host);
    }
    attach(
        call,
        Some((history, u64::try_from(next.saturating_sub(1)).ok())),
    )
}

fn attach(call: &mut Call, position: Option<(&[u8], Option<u64>)>) -> Outcome {
    if call.engine.replication.failover.is_some() {
        return Err(ReplicationError::SyncDuringFailover.into());
    } else if call.engine.replication.is_stale() {
        return Err(ReplicationError::NoLink.into());
    } else if call.client().role == Role::Normal {
        downstream::add(call.engine, call.id, position);
    }
    Ok(())
}

/// `REPLCONF option value [option value ...]`
fn replconf(call: &mut Call, args: Args, reply: &mut Reply) -> Outcome {
    let offset = |text| {
        integer(text)
            .ok()
            .and_then(|offset| u64::try_from(offset).ok())
    };
    for (option, value) in args.clone().pairs().ok_or(Error::Syntax)? {
        let (keyword, word) = (Keyword::new(option), Keyword::new(value));
        if *keyword == *b"ACK" {
            downstream::acknowledge(
                call.engine,
                call.id,
                offset(value).unwrap_or(0),
                args.get(3).and_then(offset),
            );
            return Ok(());
        } else if *keyword == *b"GETACK" {
            upstream::acknowledge(call.engine);
            return Ok(());
        }
        let greeting = call
            .engine
            .replication
            .greetings
            .entry(call.id)
            .or_default();
        match (&*keyword, &*word) {
            (b"LISTENING-PORT", _) => {
                greeting.port =
                    u16::try_from(integer(value)?).or(Err(Error::OutOfRange(0, 65535)))?
            }
            (b"IP-ADDRESS", _) => greeting.address = Some(host_name(value)?),
            (b"CAPA", b"EOF") => greeting.takes_mark = true,
            (b"CAPA", b"PSYNC2") => greeting.takes_new_id = true,
            (b"CAPA", b"KEYLATCH") => greeting.is_keylatch = true,
            (b"VERSION", _) => greeting.has_version = true,
            (b"RDB-FILTER-ONLY", b"FUNCTIONS") => greeting.wants_only_functions = true,
            // Wishes that a replica can do without. `redis-cli --replica` would rather have no keys.
            (b"RDB-FILTER-ONLY", b"") => {}
            (b"CAPA" | b"RDB-NO-COMPRESS" | b"RDB-NO-CHECKSUM", _) => {}
            (b"RDB-ONLY", b"0" | b"1") => greeting.is_backup = value == b"1",
            _ => {
                return Err(Stop::quoting(
                    "ERR Unrecognized REPLCONF option: {}",
                    &[option],
                ));
            }
        }
    }
    reply.ok();
    Ok(())
}

/// `ROLE`
pub fn role(call: &mut Call, _: Args, reply: &mut Reply) -> Outcome {
    let (replication, offset) = (
        &call.engine.replication,
        call.engine.propagation.replicas.offset() as i64,
    );
    if let Some(group) = &call.engine.group
        && let Some((host, port)) = group.followed()
    {
        reply.array(5);
        reply.bulk("slave");
        reply.bulk(host);
        reply.integer(port);
        reply.bulk(if port > 0 { "connected" } else { "connect" });
        reply.integer(group.applied.1 as i64);
        return Ok(());
    } else if let Some(upstream) = &replication.upstream {
        reply.array(5);
        reply.bulk("slave");
        reply.bulk(&upstream.address.0);
        reply.integer(upstream.address.1);
        reply.bulk(upstream.state());
        reply.integer(upstream.client().map_or(-1, |_| offset));
        return Ok(());
    }
    let online = replication
        .replicas
        .iter()
        .filter(|replica| replica.is_online());
    reply.array(3);
    reply.bulk("master");
    reply.integer(offset);
    reply.array(online.clone().count());
    online.for_each(|replica| {
        reply.bulks(
            [
                replica.address(),
                &replica.greeting.port.to_string(),
                &replica.applied.to_string(),
            ]
            .iter(),
        )
    });
    Ok(())
}
