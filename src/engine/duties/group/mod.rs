//! A consensus group's share of the loop. `state/group.rs` tells how it works.

mod compaction;
mod following;
mod leading;
pub mod relaying;
mod timeline;
mod turn;

pub use turn::{commit, hand_over, hear, next_deadline, start, tick};
