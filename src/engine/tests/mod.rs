//! Tests that drive the whole engine, with a fake clock and no socket.

mod access;
mod access_files;
mod disk_faults;
mod foreign_files;
pub(crate) mod harness;
mod journal;
mod limits;
mod log_size;
mod memory;
mod monitoring;
mod persistence;
mod promises;
mod reference;
mod round_trips;
mod simulation;
mod table;
mod time;
mod transcripts;

#[allow(dead_code)]
#[path = "../../../tests/support/contents.rs"]
pub(crate) mod contents;
#[allow(dead_code)]
#[path = "../../../tests/support/template.rs"]
pub(crate) mod template;
#[allow(dead_code)]
#[path = "../../../tests/support/transcript.rs"]
pub(crate) mod transcript;
#[allow(dead_code)]
#[path = "../../../tests/support/wire.rs"]
pub(crate) mod wire;
