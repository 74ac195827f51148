//! The list of families. From it come the registry, and the handlers that its rows name by number.

use std::sync::LazyLock;

use super::{
    absent, acknowledgement, acl, admin, client, clock, connection, consensus, debug, eval,
    function, hot_keys, introspection, latency, locks, memory, migrate, monitor, object,
    persistence, pubsub, replication, sentinel, slowlog, transaction,
};
use super::{cluster, info};
use crate::commands::{Family, Spec};
use crate::engine::context::Handler;
use crate::engine::registry::Registry;

static FAMILIES: &[&Family<Handler>] = &[
    &connection::FAMILY,
    &client::FAMILY,
    &transaction::FAMILY,
    &eval::FAMILY,
    &function::FAMILY,
    &admin::FAMILY,
    &acl::FAMILY,
    &info::command::FAMILY,
    &introspection::FAMILY,
    &introspection::STREAM_HELP,
    &persistence::FAMILY,
    &replication::FAMILY,
    &acknowledgement::FAMILY,
    &consensus::FAMILY,
    &sentinel::FAMILY,
    &migrate::FAMILY,
    &debug::FAMILY,
    &locks::FAMILY,
    &migrate::LOCKS,
    &clock::FAMILY,
    &pubsub::FAMILY,
    &object::FAMILY,
    &memory::FAMILY,
    &monitor::FAMILY,
    &slowlog::FAMILY,
    &latency::FAMILY,
    &hot_keys::FAMILY,
    &cluster::rows::FAMILY,
    &absent::FAMILY,
];

static REGISTRY: LazyLock<Registry> = LazyLock::new(|| command_table_with(&[]));

pub fn command_table() -> &'static Registry {
    &REGISTRY
}

pub fn command_table_with(added: &'static [Spec]) -> Registry {
    Registry::new(FAMILIES, added)
}

/// In the order of `Action::Server`'s numbers.
pub fn server_handlers() -> Box<[Handler]> {
    FAMILIES
        .iter()
        .flat_map(|family| family.rows)
        .map(|row| row.handler)
        .collect()
}
