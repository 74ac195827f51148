//! Lua scripts and functions, on LuaJIT's interpreter. Lua reaches the server only through [`Host`].

mod bridge;
mod cache;
mod ceiling;
mod chunk;
mod dialect;
mod error;
mod failure;
mod functions;
mod header;
mod host;
mod natives;
mod nesting;
mod sha;
mod stack;
mod values;
mod vm;

pub use cache::Cache;
pub use chunk::Chunk;
pub use failure::Failure;
pub use functions::Functions;
pub use header::{Flags, script_flags};
pub use host::Host;
pub use sha::Sha;
pub use vm::Vm;
