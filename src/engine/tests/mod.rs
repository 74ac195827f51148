//! Tests that drive the whole engine, with a fake clock and no socket.

mod access;
mod access_files;
mod disk_faults;
mod harness;
mod journal;
mod limits;
mod log_size;
mod memory;
mod monitoring;
mod persistence;
mod reference;
mod simulation;
mod table;
mod time;
mod transcripts;

#[allow(dead_code)]
#[path = "../../../tests/support/contents.rs"]
mod contents;
#[allow(dead_code)]
#[path = "../../../tests/support/template.rs"]
mod template;
#[allow(dead_code)]
#[path = "../../../tests/support/transcript.rs"]
mod transcript;
#[allow(dead_code)]
#[path = "../../../tests/support/wire.rs"]
mod wire;
