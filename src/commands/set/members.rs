//! What the set commands share: their events, and a reply of members.

use crate::resp::Reply;
use crate::store::{Class, Event};
use crate::types::Set;

pub const SADD: Event = Class::Set.event("sadd");
pub const SREM: Event = Class::Set.event("srem");

pub fn reply_members(set: &Set, reply: &mut Reply) {
    reply.set(set.len());
    set.iter().for_each(|member| reply.bulk(member));
}
