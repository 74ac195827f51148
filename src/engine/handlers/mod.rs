//! The commands that need more than a database, a file to a family. They are called only through
//! the table.

mod absent;
mod acknowledgement;
mod acl;
mod admin;
mod client;
mod client_filter;
mod clock;
mod cluster;
mod connection;
mod debug;
mod eval;
mod failover;
mod function;
mod help;
mod hot_keys;
pub mod info;
mod introspection;
mod latency;
mod locks;
mod memory;
mod migrate;
mod monitor;
mod object;
mod pause;
mod persistence;
mod pubsub;
mod replication;
mod row;
mod script_run;
mod shutdown;
mod slowlog;
mod syntax;
pub mod table;
mod tracking;
mod transaction;
