//! Redis Cluster's membership: who the nodes are, which have failed, and which owns each slot.
//!
//! [`Membership`] does no I/O. The time, the operator's commands and the bytes of the bus go in.
//! Out come [`Order`]s for the links, the text of `nodes.conf`, and the role and slots that the
//! engine is to have. Its host keeps to this order:
//!
//! 1. [`Membership::observe`] tells it the time and the server's state, before anything else.
//! 2. `accept`, `opened`, `receive` and `close` tell it of the links, and `tick` does what is due.
//! 3. If it `needs_saving`, the host syncs `to_file` to disk.
//! 4. Only then does the host call `take_orders`, and send. So no vote or claim outruns the disk.

mod admin;
mod changes;
mod election;
mod failure;
mod gossip;
mod inbox;
mod link;
mod membership;
mod message;
mod node;
mod nodes_file;
mod outbox;
mod ownership;
mod settings;
mod slot_set;
#[cfg(test)]
mod tests;
mod tick;
mod tokens;
mod wire;

pub use admin::{AdminError, Failover, SlotChange};
pub use link::Order;
pub use membership::{Local, Membership};
pub use message::KINDS;
pub use node::{Flags, Key, LinkId, ME, NodeId};
pub use settings::Settings;
pub use slot_set::SlotSet;
