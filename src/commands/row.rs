//! A data command's handler, and how its row is written.

use super::error::Outcome;
use super::spec::Row;
use crate::resp::{Args, Reply};
use crate::store::Db;

/// `args` begins after the command's name, and has the length that the row's arity asks for.
pub type Handler = fn(&mut Db, Args, &mut Reply) -> Outcome;

pub const fn row(
    name: &'static str,
    arity: i32,
    flags: &'static str,
    handler: Handler,
) -> Row<Handler> {
    Row::new(name, arity, flags, handler)
}
