//! A shutdown that is under way.

use super::client::ClientId;
use crate::time::Instant;

#[derive(Clone, Copy, Default)]
pub struct Terms {
    /// The settings decide if this does not.
    pub saves: Option<bool>,
    pub is_forced: bool,
    pub is_immediate: bool,
    pub is_interrupt: bool,
}

/// A shutdown that waits for replicas.
pub struct Shutdown {
    pub terms: Terms,
    /// Where the last write ends in their stream.
    pub offset: u64,
    pub deadline: Instant,
    /// They hear nothing unless it fails.
    pub callers: Vec<ClientId>,
}
