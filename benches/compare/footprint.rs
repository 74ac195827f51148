//! Memory and pauses. Each figure comes from a fresh server.

use std::thread;
use std::time::Duration;

use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::load::{Load, Numbers};
use crate::speed::{KEYS, fill};
use crate::support::process::Server;
use crate::{Bench, print_row};

const IDLE_CONNECTIONS: usize = 10_000;

type Measure = fn(&Server) -> f64;

const ROWS: &[(&str, Measure)] = &[
    ("bytes a key", |server| {
        bytes_each(server, "SET key:# $value", KEYS)
    }),
    ("bytes a key with a TTL", |server| {
        bytes_each(server, "SET key:# $value EX 3600", KEYS)
    }),
    ("bytes an idle connection", idle_connection),
    ("longest pause growing to 10 million keys, ms", |server| {
        longest_pause(server, "SET key:# $value", 10 * KEYS)
    }),
];

pub fn report(bench: &Bench) {
    bench.print_header("memory and pauses", &[]);
    for (name, measure) in ROWS.iter().filter(|(name, _)| bench.wants(name)) {
        print_row(
            name,
            bench
                .programs
                .iter()
                .map(|program| format!("{:.1}", measure(&program.start()))),
        );
    }
}

/// How much the process grows, once it has had two seconds to tidy up.
fn growth<T>(server: &Server, work: impl FnOnce() -> T) -> f64 {
    let before = server.memory("VmRSS");
    let _kept = work();
    thread::sleep(Duration::from_secs(2));
    server.memory("VmRSS").saturating_sub(before) as f64
}

fn bytes_each(server: &Server, command: &str, count: u64) -> f64 {
    growth(server, || fill(server, command, count)) / count as f64
}

fn idle_connection(server: &Server) -> f64 {
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, most, most).unwrap();
    let connect = |_| {
        let mut connection = server.connect();
        assert_eq!(connection.call("PING"), "PONG");
        connection
    };
    growth(server, || {
        (0..IDLE_CONNECTIONS).map(connect).collect::<Vec<_>>()
    }) / IDLE_CONNECTIONS as f64
}

/// The longest round trip of a light load, which any pause of the server shows up in.
fn longest_pause(server: &Server, command: &str, count: u64) -> f64 {
    let load = Load {
        commands: &[command.into()],
        numbers: Numbers::Each(count),
        connections: 2,
        pipeline: 64,
    };
    load.run(server).slowest.as_secs_f64() * 1000.0
}
