//! The files on disk. Nothing here knows what their bytes mean to the keyspace.
//!
//! A file that matters is never changed in place, but for appending to the AOF: its successor is
//! written beside it, synced, and renamed over it. Slow work runs on a thread of its own.

mod commands;
mod disk;
mod error;
mod lock;
mod log;
mod manifest;
mod nodes;
pub mod reservation;
mod snapshot_file;

pub use commands::read_command;
#[cfg(any(test, feature = "fuzz"))]
pub use disk::Io;
pub use disk::{Disk, Task};
pub use error::Failure;
pub use error::LoadError;
pub use lock::FileLock;
pub use log::{AppendLog, Prepared};
pub use manifest::Manifest;
pub use nodes::NodesFile;
pub use snapshot_file::SnapshotFile;
