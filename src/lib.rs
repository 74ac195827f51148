//! keylatch is a Redis-compatible cache and lock server.
//!
//! `docs/architecture.md` is the guide to the code. Each module uses only those listed before it:
//! `time`, `text`, `sys`, `resp`, `config`, `table`, `types`, `store`, `commands`, `script`,
//! `engine`, `net`, `cli`.

mod cli;
mod commands;
mod config;
mod engine;
mod net;
mod resp;
mod script;
mod store;
mod sys;
mod table;
mod text;
mod time;
mod types;

pub use cli::run;
