//! What the commands of each slot have cost, for `CLUSTER SLOT-STATS`.

use super::command_stats::request_len;
use crate::engine::registry::Command;
use crate::resp::Args;
use crate::text::slot::{SLOTS, slot_of};

#[derive(Clone, Copy, Default)]
pub struct Costs {
    pub nanos: u64,
    pub bytes_in: u64,
    pub bytes_out: u64,
}

pub struct SlotStats(pub Box<[Costs]>);

impl Default for SlotStats {
    fn default() -> Self {
        Self(vec![Costs::default(); SLOTS].into())
    }
}

impl SlotStats {
    pub fn note(&mut self, command: &Command, request: &Args, nanos: u64, reply_len: usize) {
        let mut slot = None;
        command
            .spec
            .each_key(request, |key| _ = slot.get_or_insert_with(|| slot_of(key)));
        let Some(slot) = slot else { return };
        let costs = &mut self.0[usize::from(slot)];
        costs.nanos += nanos;
        costs.bytes_in += request_len(request) as u64;
        costs.bytes_out += reply_len as u64;
    }
}
