//! The server's settings. Each directive is one row of [`directives`], from which the config file,
//! the flags, `--help`, `CONFIG GET`, `CONFIG SET` and the reference page all derive.

mod accepted;
pub mod access;
pub mod cluster;
mod compound;
pub mod consensus;
mod directive;
mod flags;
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
pub mod tls;

pub use compound::{Notify, OutputLimit, OutputLimits};
pub use directive::{Change, Directive, Effect};
pub use mistakes::{ConfigError, MAX_MISTAKES, has_no_break_space};
#[cfg(any(test, feature = "fuzz"))]
pub use settings::Permit;
pub use settings::{Config, Fsync, LogLevel, OnReplayError};
pub use source::{decode, numbered_lines, read_text};
#[cfg(test)]
pub use table::TOPICS;
pub use table::directives;
