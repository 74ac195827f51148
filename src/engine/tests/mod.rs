//! Tests that drive the whole engine, with a fake clock and no socket.

mod access;
mod access_databases;
mod access_files;
mod directives;
mod disk_faults;
mod extensions;
mod foreign_files;

mod journal;
mod large_values;
mod layering;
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
