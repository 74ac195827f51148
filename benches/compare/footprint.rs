//! Memory. Each figure comes from a fresh server.

use std::thread;
use std::time::Duration;

use crate::bench::Bench;
use crate::speed::{KEYS, STRINGS, fill};
use keylatch::testing::process::Server;

const IDLE_CONNECTIONS: usize = 10_000;

/// Each type, and the command that adds an element to `$key`.
pub const COLLECTIONS: &[(&str, &str)] = &[
    ("hash", "HSET $key f# v#"),
    ("list", "RPUSH $key e#"),
    ("set", "SADD $key m#"),
    ("sorted set", "ZADD $key 1# m#"),
    ("stream", "XADD $key * f v#"),
];

pub fn report(bench: &Bench) {
    bench.print_header("bytes of memory", &[]);
    let row = |name: &str, command: &str| {
        bench.print_rows([name], |program| [bytes_each(&program.start(&[]), command)])
    };
    row("bytes a key", STRINGS);
    row("bytes a key with a TTL", "SET key:# $value EX 3600");
    row(
        "bytes a key made by SET NX with a TTL",
        "SET key:# $value NX EX 3600",
    );
    row(
        "bytes a hash of two fields with TTLs",
        "HSETEX key:# EX 3600 FIELDS 2 a 1 b 2",
    );
    for (name, command) in COLLECTIONS {
        row(
            &format!("bytes an element, 100,000 {name} keys of 10"),
            &command.replace("$key", "collection:@"),
        );
        row(
            &format!("bytes an element, one {name} of a million"),
            &command.replace("$key", "collection"),
        );
    }
    bench.print_rows(["bytes an idle connection"], |program| {
        [idle_connection(&program.start(&[]))]
    });
}

/// How much the process grows, once it has had two seconds to tidy up.
pub fn growth<T>(server: &Server, work: impl FnOnce() -> T) -> f64 {
    let before = server.memory("VmRSS");
    let _kept = work();
    thread::sleep(Duration::from_secs(2));
    server.memory("VmRSS").saturating_sub(before) as f64
}

pub fn bytes_each(server: &Server, command: &str) -> f64 {
    growth(server, || fill(server, command, KEYS)) / KEYS as f64
}

fn idle_connection(server: &Server) -> f64 {
    let connect = |_| {
        let mut connection = server.connect();
        assert_eq!(connection.call("PING"), "PONG");
        connection
    };
    growth(server, || {
        (0..IDLE_CONNECTIONS).map(connect).collect::<Vec<_>>()
    }) / IDLE_CONNECTIONS as f64
}
