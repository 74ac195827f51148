//! Work that no client asked for: loading, saving, syncing, expiry, eviction and shutdown.

pub mod aof;
pub mod cluster;
pub mod command_image;
pub mod compaction;
pub mod downstream;
pub mod eviction;
pub mod failover;
pub mod group;
pub mod hooks;
pub mod housekeeping;
pub mod image;
pub mod libraries;
pub mod loading;
pub mod memory;
pub mod persistence;
pub mod replication;
pub mod role;
pub mod saving;
pub mod settings;
pub mod shutdown;
pub mod snapshot;
pub mod timers;
pub mod tokens;
pub mod transfers;
pub mod upstream;
