//! The directives that have an effect, a file to a topic.

/// Ties a directive to a field of `Config`, and to the kind of value that the field holds.
macro_rules! field {
    ($($field:ident).+, $kind:expr) => {{
        use $crate::config::kind::{Kind, is_list};
        $crate::config::Effect::Field {
            set: |config, words| $kind.parse(words).map(|value| config.$($field).+ = value),
            get: |config| $kind.show(&config.$($field).+),
            is_list: is_list(&$kind, |config| &config.$($field).+),
        }
    }};
}

pub mod access;
mod commands;
pub mod memory;
mod monitoring;
mod network;
mod persistence;
pub mod process;
mod replication;
pub mod tls;

use super::Directive;

pub(super) const INT: i64 = i32::MAX as i64;

/// Each topic's title and directives.
pub static TOPICS: &[(&str, &[Directive])] = &[
    ("Network", network::ROWS),
    ("TLS", tls::ROWS),
    ("Access", access::ROWS),
    ("Process", process::ROWS),
    ("Memory", memory::ROWS),
    ("Commands", commands::ROWS),
    ("Monitoring", monitoring::ROWS),
    ("Persistence", persistence::ROWS),
    ("Replication", replication::ROWS),
];
