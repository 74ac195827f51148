//! The server's settings. Each directive is one row of [`directives`], from which the config file,
//! the flags, the environment, `--help`, `CONFIG GET`, `CONFIG SET` and the reference page all derive.

mod accepted;
pub mod access;
pub mod cluster;
mod compound;
pub mod consensus;
mod directive;
mod environment;
mod flags;
mod habits;
mod kind;
pub mod logging;
pub mod memory;
mod mistakes;
mod modules;
mod place;
pub mod process;
mod rewrite;
mod settings;
mod source;
mod table;
#[cfg(test)]
mod tests;
mod text;
pub mod tls;

pub use compound::{Notify, OutputLimit, OutputLimits};
pub use directive::{Change, Directive, Effect};
pub use environment::Environment;
pub use mistakes::{ConfigError, MAX_MISTAKES, has_no_break_space};
#[cfg(any(test, feature = "fuzz"))]
pub use settings::Permit;
pub use settings::{Config, Fsync, LogLevel, OnReplayError};
pub use table::{TOPICS, directives};
pub use text::{decode, numbered_lines, read_text};
