//! How a server command's row is written.

use crate::commands::Row;
use crate::engine::context::Handler;

/// The tips of a command that a cluster's client sends to every node, and that all must accept.
pub const ALL_NODES: &str = "request_policy:all_nodes response_policy:all_succeeded";

pub const fn row(
    name: &'static str,
    arity: i32,
    flags: &'static str,
    handler: Handler,
) -> Row<Handler> {
    Row::new(name, arity, flags, handler)
}
