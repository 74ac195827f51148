//! What the commands of cluster mode share: reaching the membership, and reading slots and nodes.

use std::ops::RangeInclusive;

use crate::cluster::{AdminError, Key, Membership, NodeId};
use crate::commands::{Error, Outcome, Parse, ReplyError, Stop};
use crate::engine::context::Call;
use crate::engine::duties::cluster;
use crate::resp::{Args, Reply};
use crate::text::slot::SLOTS;

impl ReplyError for AdminError {}

#[derive(Debug, thiserror::Error)]
pub enum ClusterError {
    #[error("ERR This instance has cluster support disabled")]
    Disabled,
    #[error("ERR Invalid or out of range slot")]
    Slot,
    #[error("ERR start slot number {0} is greater than end slot number {1}")]
    Range(u16, u16),
}

impl ReplyError for ClusterError {}

pub fn membership<'c>(call: &'c mut Call) -> Result<&'c mut Membership, ClusterError> {
    let now = call.engine.clock.at(call.host.now());
    cluster::observe(call.engine, now).ok_or(ClusterError::Disabled)
}

/// Ends a command that has changed the membership.
pub fn done(call: &mut Call, reply: &mut Reply) -> Outcome {
    cluster::reconcile(call.engine, call.host);
    reply.ok();
    Ok(())
}

pub fn slot(args: &mut Args) -> Result<u16, ClusterError> {
    (args.integer_in(0..=SLOTS as i64 - 1))
        .map(|slot| slot as u16)
        .or(Err(ClusterError::Slot))
}

/// Takes all the arguments, as pairs of a first and a last slot.
pub fn ranges(mut args: Args, command: &'static str) -> Outcome<Vec<RangeInclusive<u16>>> {
    if !args.len().is_multiple_of(2) {
        return Err(Error::Arity(command).into());
    }
    let mut ranges = Vec::new();
    while !args.is_empty() {
        match (slot(&mut args)?, slot(&mut args)?) {
            (first, last) if first > last => return Err(ClusterError::Range(first, last).into()),
            (first, last) => ranges.push(first..=last),
        }
    }
    Ok(ranges)
}

pub fn unknown_node(id: &[u8]) -> Stop {
    Stop::quoting("ERR Unknown node {}", &[&id[..id.len().min(128)]])
}

pub fn node(membership: &Membership, id: &[u8]) -> Outcome<Key> {
    NodeId::parse(id)
        .and_then(|id| membership.find(&id))
        .ok_or_else(|| unknown_node(id))
}
