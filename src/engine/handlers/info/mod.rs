//! `INFO`.

pub mod calls;
pub mod command;
pub mod consensus;
mod general;
pub mod metrics;
pub mod persistence;
pub mod replication;
pub mod report;
