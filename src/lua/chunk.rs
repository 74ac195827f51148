//! A compiled script.

/// A Lua function's slot in the registry of its state.
#[derive(Clone, Copy)]
pub struct Chunk(pub(super) i32);
