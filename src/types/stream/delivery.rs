//! The consumers of a group, and the entries that they have been given.

use std::collections::BTreeSet;

use super::{Id, Name};

/// An entry that has been delivered and not yet acknowledged.
#[derive(Clone, Debug)]
pub struct Delivery {
    pub(super) holder: Holder,
    pub count: u64,
}

#[derive(Clone, Debug)]
pub(super) enum Holder {
    Consumer {
        name: Name,
        since: i64,
    },
    /// It was released, and has this place in the queue.
    Nobody {
        turn: u64,
    },
}

impl Delivery {
    pub fn owner(&self) -> Option<&[u8]> {
        match &self.holder {
            Holder::Consumer { name, .. } => Some(name),
            Holder::Nobody { .. } => None,
        }
    }

    /// When its owner got it; 0 if it has none.
    pub fn time(&self) -> i64 {
        match self.holder {
            Holder::Consumer { since, .. } => since,
            Holder::Nobody { .. } => 0,
        }
    }

    /// Never negative, though the wall clock may have been set back.
    pub fn idle_time(&self, now: i64) -> i64 {
        now.saturating_sub(self.time()).max(0)
    }

    /// One that was released is idle enough for anyone.
    pub fn has_idled(&self, millis: i64, now: i64) -> bool {
        self.owner().is_none() || self.idle_time(now) >= millis
    }
}

#[derive(Clone, Default)]
pub struct Consumer {
    /// When it last tried to read or claim.
    pub seen_time: i64,
    /// When it last got something that way.
    pub active_time: Option<i64>,
    pub(super) pending: BTreeSet<Id>,
}

impl Consumer {
    pub fn pending(&self) -> &BTreeSet<Id> {
        &self.pending
    }
}
