//! What a stream is made of, in the order in which a file holds it.

use super::{Consumer, Delivery, Id, Node};

pub enum Part<'a> {
    Entries(&'a Node),
    /// Follows the last of the entries. The rest comes once for each group.
    Summary(Summary),
    Group(&'a [u8], Progress),
    Pending(Id, &'a Delivery),
    /// How many consumers follow.
    Consumers(usize),
    Consumer(&'a [u8], Activity),
    /// How many IDs follow that are pending for no consumer.
    Released(usize),
    /// One of those, or one that is pending for the consumer before it.
    Id(Id),
}

#[derive(Clone, Copy, Debug)]
pub struct Summary {
    pub len: usize,
    pub last_id: Id,
    pub first_id: Id,
    pub max_deleted_id: Id,
    pub entries_added: u64,
    pub groups: usize,
}

#[derive(Clone, Copy, Debug)]
pub struct Progress {
    pub last_delivered: Id,
    pub entries_read: Option<u64>,
    pub pending: usize,
}

#[derive(Clone, Copy, Debug)]
pub struct Activity {
    pub seen_time: i64,
    pub active_time: Option<i64>,
    pub pending: usize,
}

impl Activity {
    pub(super) fn of(consumer: &Consumer) -> Self {
        Self {
            seen_time: consumer.seen_time,
            active_time: consumer.active_time,
            pending: consumer.pending().len(),
        }
    }
}
