//! keylatch is a Redis-compatible cache and lock server. [`Server`] runs one inside your process,
//! as for a test:
//!
//! ```
//! use redis::TypedCommands;
//! use std::time::Duration;
//!
//! let server = keylatch::Server::start()?;
//! let mut client = redis::Client::open(server.url())?;
//!
//! client.set_ex("session", "alice", 1800)?;
//! server.advance_clock(Duration::from_secs(1801));
//! assert_eq!(client.get("session")?, None);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! [`extension`] adds commands, filters and hooks of your own. `docs/architecture.md` is the guide to the code.

mod allocator;
mod builder;
mod cli;
mod cluster;
mod commands;
mod config;
mod consensus;
mod embedded;
mod engine;
pub mod extension;
mod files;
#[cfg(feature = "fuzz")]
#[doc(hidden)]
pub mod fuzz;
#[cfg(all(test, not(feature = "fuzz")))]
mod fuzz;
mod lua;
mod net;
mod psync;
mod rdb;
mod resp;
mod store;
mod sys;
mod table;
#[cfg(feature = "testing")]
#[doc(hidden)]
pub mod testing;
mod text;
mod time;
mod types;
mod version;

pub use allocator::Allocator;
pub use builder::Builder;
pub use cli::run;
pub use embedded::{Server, StartError};

use version::REDIS_VERSION;
