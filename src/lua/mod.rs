//! Lua scripts and functions, on LuaJIT's interpreter. Lua reaches the server only through [`Host`].

mod bridge;
mod cache;
mod chunk;
mod dialect;
mod error;
mod functions;
mod header;
mod natives;
mod nesting;
mod sha;
mod stack;
mod values;
mod vm;

pub use cache::Cache;
pub use chunk::Chunk;
pub use functions::Functions;
pub use header::{Flags, script_flags};
pub use sha::Sha;
pub use vm::Vm;

use crate::resp::{Args, Reply};

/// What a running script needs of the server.
pub trait Host {
    /// Runs one command for `redis.call`.
    fn call(&mut self, request: Args, reply: &mut Reply);
    /// Whether the script's user may send this request. `None` if there is no such command.
    fn is_permitted(&mut self, request: Args) -> Option<bool>;
    /// Chooses who gets the writes that follow, for `redis.set_repl`.
    fn set_targets(&mut self, _targets: u8) {}
    /// Asked every few microseconds.
    fn must_stop(&mut self) -> bool;
}

/// The text of an error reply.
#[derive(Debug)]
pub struct Failure(pub Vec<u8>);

impl Failure {
    fn new(parts: &[&[u8]]) -> Self {
        Self([b"ERR ".as_slice(), &parts.concat()].concat())
    }
}

impl From<&str> for Failure {
    fn from(text: &str) -> Self {
        Self::new(&[text.as_bytes()])
    }
}

impl From<mlua::Error> for Failure {
    fn from(error: mlua::Error) -> Self {
        match error {
            mlua::Error::MemoryError(_) => "not enough memory".into(),
            other => other.to_string().as_str().into(),
        }
    }
}
