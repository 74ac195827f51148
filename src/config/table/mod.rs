//! The directives that have an effect, a file to a topic.

/// Ties a directive to a field of `Config`, and to the kind of value that the field holds.
macro_rules! field {
    ($($field:ident).+, $kind:expr) => {{
        use $crate::config::kind::{Kind, is_list};
        $crate::config::Effect::Field {
            set: |config, words| $kind.parse(words).map(|value| config.$($field).+ = value),
            get: |config| $kind.show(&config.$($field).+),
            is_list: is_list(&$kind, |config: &$crate::config::Config| &config.$($field).+),
        }
    }};
}

mod access;
mod cluster;
mod commands;
mod consensus;
mod list;
mod memory;
mod monitoring;
mod network;
mod persistence;
mod process;
mod replication;
mod tls;

pub use list::{TOPICS, directives, names};
