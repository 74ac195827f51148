//! Tests of the real binary, over real sockets. Those that need other programs are `#[ignore]`d,
//! and CI runs them too.

mod clients;
mod cluster;
mod command_line;
#[cfg(feature = "consensus")]
mod consensus;
mod contention;
mod directives;
mod embedded;
mod extensions;
mod failover;
mod lifecycle;
mod locks;
mod metrics;
mod migration;
mod oracle;
mod peer_commands;
mod peer_configs;
mod persistence;
mod replication;
mod service;
mod sockets;
mod tls;
mod tools;
#[cfg(target_os = "linux")]
mod wall_clock;
mod wrapped;
