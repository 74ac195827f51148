//! How a server command's row is written.

use crate::commands::Row;
use crate::engine::context::Handler;

pub const fn row(
    name: &'static str,
    arity: i32,
    flags: &'static str,
    handler: Handler,
) -> Row<Handler> {
    Row::new(name, arity, flags, handler)
}
