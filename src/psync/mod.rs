//! The parts of Redis's replication protocol that need no engine.

mod backlog;
mod handshake;
mod position;

pub use backlog::Backlog;
pub use handshake::{LinkError, LinkRequest, Synced, handshake};
pub use position::{ID_LEN, Position, random_id};
