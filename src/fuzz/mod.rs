//! Fuzz targets: functions that take any bytes, and panic if the server mishandles them.
//!
//! `fuzz/run` drives one with libFuzzer, and `cargo test` runs each over some of its seeds. None
//! opens a socket, or writes outside a temporary folder.

mod acl;
mod client;
mod cluster;
mod commands;
mod config;
#[cfg(feature = "consensus")]
mod consensus;
mod files;
mod glob;
mod input;
mod lua;
mod program;
mod regex;
mod requests;
mod seeds;
mod server;
mod tls;

use input::{Words, split_once};

pub struct Target {
    pub name: &'static str,
    pub run: fn(&[u8]),
    /// Inputs to start from.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

pub static TARGETS: &[Target] = &[
    target("resp", requests::run, requests::seeds),
    target("config", config::run, config::seeds),
    target("acl", acl::run, acl::seeds),
    target("rdb", files::rdb, files::rdb_seeds),
    target("aof", files::aof, files::aof_seeds),
    target("bus", cluster::bus, cluster::bus_seeds),
    target("nodes", cluster::nodes, cluster::nodes_seeds),
    target("glob", glob::run, glob::seeds),
    target("regex", regex::run, regex::seeds),
    target("client", client::run, client::seeds),
    target("tls", tls::run, tls::seeds),
    target("cjson", lua::cjson, lua::cjson_seeds),
    target("cmsgpack", lua::cmsgpack, lua::cmsgpack_seeds),
    target("struct", lua::packing, lua::packing_seeds),
    #[cfg(feature = "consensus")]
    target("consensus", consensus::run, consensus::seeds),
    target("commands", commands::run, commands::seeds),
];

const fn target(name: &'static str, run: fn(&[u8]), seeds: fn() -> Vec<Vec<u8>>) -> Target {
    Target { name, run, seeds }
}

#[test]
fn every_target_holds_for_some_of_its_seeds_whole_and_cut_short() {
    for target in TARGETS {
        let seeds = (target.seeds)();
        assert!(!seeds.is_empty(), "{} has no seeds", target.name);
        for seed in seeds.iter().step_by(seeds.len().div_ceil(20)) {
            println!("{}: {}", target.name, seed.escape_ascii());
            (target.run)(seed);
            (target.run)(&seed[..seed.len() / 2]);
        }
    }
}
