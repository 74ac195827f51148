//! The parts of Redis's replication protocol that need no engine.

mod backlog;
mod handshake;

pub use backlog::Backlog;
pub use handshake::{LinkError, LinkRequest, Synced, handshake};

/// The length of a history's id, and of the mark that ends a snapshot of unknown length.
pub const ID_LEN: usize = 40;

pub fn random_id() -> String {
    (0..ID_LEN).map(|_| fastrand::digit(16)).collect()
}
