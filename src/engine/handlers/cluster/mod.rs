//! `CLUSTER`, and the other commands of cluster mode.

mod arguments;
mod nodes;
mod reports;
pub mod rows;
mod slot_stats;
mod slots;
