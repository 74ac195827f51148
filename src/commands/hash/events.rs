//! What can happen to a hash.

use crate::store::{Class, Event};

pub const HSET: Event = Class::Hash.event("hset");
pub const HDEL: Event = Class::Hash.event("hdel");
pub const HEXPIRE: Event = Class::Hash.event("hexpire");
pub const HPERSIST: Event = Class::Hash.event("hpersist");
