//! The commands that join, part and promote nodes.

use std::net::IpAddr;

use super::arguments::{done, membership, node, unknown_node};
use crate::cluster::{Failover, Flags, NodeId};
use crate::commands::{Error, Outcome, Parse, ReplyError, Stop, integer, misuse};
use crate::engine::context::Call;
use crate::engine::duties::cluster;
use crate::engine::state::propagation::Targets;
use crate::resp::{Args, Reply};

#[derive(Debug, thiserror::Error)]
enum NodeError {
    #[error("ERR CLUSTER RESET can't be called with master nodes containing keys")]
    HasKeys,
    #[error("ERR Invalid config epoch specified: {0}")]
    Epoch(i64),
    #[error("ERR error saving the cluster node config: {0}")]
    Unsaved(String),
}

impl ReplyError for NodeError {}

/// `CLUSTER MEET ip port [cluster-bus-port]`
pub fn meet(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    let (membership, ip, port, bus_port) =
        (membership(call)?, args.bytes()?, args.bytes()?, args.next());
    args.finish().map_err(|_| misuse("CLUSTER", "meet"))?;
    let number = |text, kind: &str| {
        integer(text).map_err(|_| {
            Stop::quoting(
                "ERR Invalid {} port specified: {}",
                &[kind.as_bytes(), text],
            )
        })
    };
    let base = number(port, "base")?;
    let bus = bus_port.map_or(Ok(base.saturating_add(10_000)), |text| number(text, "bus"))?;
    let address = str::from_utf8(ip)
        .ok()
        .and_then(|text| text.parse::<IpAddr>().ok());
    let (Some(address), Ok(base @ 1..), Ok(bus @ 1..)) =
        (address, u16::try_from(base), u16::try_from(bus))
    else {
        return Err(Stop::quoting(
            "ERR Invalid node address specified: {}:{}",
            &[ip, port],
        ));
    };
    membership.meet(address.to_string(), base, bus)?;
    done(call, reply)
}

/// `CLUSTER FORGET node-id`
pub fn forget(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    let (membership, id) = (membership(call)?, args.bytes()?);
    match NodeId::parse(id)
        .map(|id| membership.forget(id))
        .transpose()?
    {
        Some(true) => done(call, reply),
        _ => Err(unknown_node(id)),
    }
}

/// `CLUSTER REPLICATE node-id`
pub fn replicate(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    let has_keys = call.db().len() > 0;
    let membership = membership(call)?;
    membership.replicate(node(membership, args.bytes()?)?, has_keys)?;
    done(call, reply)
}

/// `CLUSTER FAILOVER [FORCE|TAKEOVER]`
pub fn failover(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    let membership = membership(call)?;
    let manner = match args.keyword().as_deref() {
        None => Failover::Orderly,
        Some(b"FORCE") => Failover::Force,
        Some(b"TAKEOVER") => Failover::Takeover,
        Some(_) => return Err(Error::Syntax.into()),
    };
    args.finish().map_err(|_| misuse("CLUSTER", "failover"))?;
    membership.fail_over(manner)?;
    done(call, reply)
}

/// `CLUSTER RESET [HARD|SOFT]`
pub fn reset(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    let has_keys = call.db().len() > 0;
    let membership = membership(call)?;
    let is_hard = match args.keyword().as_deref() {
        None | Some(b"SOFT") => false,
        Some(b"HARD") => true,
        Some(_) => return Err(Error::Syntax.into()),
    };
    args.finish().map_err(|_| misuse("CLUSTER", "reset"))?;
    if has_keys && membership.me().is(Flags::PRIMARY) {
        return Err(NodeError::HasKeys.into());
    }
    membership.reset(is_hard);
    done(call, reply)?;
    if has_keys {
        call.engine.store.flush_all();
        call.engine.store.was_emptied = true;
        call.engine
            .propagation
            .send(Targets::all(), call.db, &[b"FLUSHALL"]);
    }
    Ok(())
}

/// `CLUSTER BUMPEPOCH`
pub fn bump_epoch(call: &mut Call, _: Args, reply: &mut Reply) -> Outcome {
    let membership = membership(call)?;
    let word = if membership.bump_epoch() {
        "BUMPED"
    } else {
        "STILL"
    };
    reply.status(format!("{word} {}", membership.me().epoch));
    Ok(())
}

/// `CLUSTER SET-CONFIG-EPOCH config-epoch`
pub fn set_epoch(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    let (membership, epoch) = (membership(call)?, args.integer()?);
    membership.set_first_epoch(u64::try_from(epoch).or(Err(NodeError::Epoch(epoch)))?)?;
    done(call, reply)
}

/// `CLUSTER SAVECONFIG`
pub fn save(call: &mut Call, _: Args, reply: &mut Reply) -> Outcome {
    membership(call)?;
    cluster::save(call.engine).map_err(|error| NodeError::Unsaved(error.to_string()))?;
    done(call, reply)
}
