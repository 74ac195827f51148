//! What is paused, why, and who waits for that to end. A paused client's command stays in its input.

use super::client::ClientId;
use crate::time::Instant;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Mode {
    Write,
    All,
}

#[derive(Clone, Copy)]
pub enum Reason {
    Failover = 1,
    Shutdown = 2,
    /// A replica is about to take this node's place in a cluster.
    Handover = 32,
    /// `MIGRATE` has keys under way. That is no pause: only the commands that touch them wait.
    Transfer = 64,
}

#[derive(Default)]
pub struct Pause {
    pub current: Option<(Mode, Instant)>,
    /// A bit for each `Reason` that holds writes back, for as long as it takes.
    pub reasons: u8,
    /// In the order that they were stopped.
    pub held: Vec<ClientId>,
}

impl Pause {
    #[inline]
    pub fn is_on(&self) -> bool {
        self.current.is_some() | (self.reasons & !(Reason::Transfer as u8) != 0)
    }

    /// Whether any client may have to wait.
    #[inline]
    pub fn may_hold(&self) -> bool {
        self.current.is_some() | (self.reasons != 0)
    }

    pub fn has(&self, reason: Reason) -> bool {
        self.reasons & reason as u8 != 0
    }

    #[inline]
    pub fn end(&self) -> Instant {
        self.current.map_or(Instant::NEVER, |(_, end)| end)
    }

    pub fn held_clients(&self) -> usize {
        self.held.len()
    }

    pub fn forget(&mut self, id: ClientId) {
        self.held.retain(|&held| held != id);
    }
}
