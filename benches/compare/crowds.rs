//! Every kind of waiter and listener, in crowds. Ten times as many should cost ten times as much.

use std::time::Instant;

use crate::bench::Bench;
use crate::latency::millis;
use crate::speed::{KEYS, fill};
use keylatch::testing::process::{Connection, Server, wait_until};

const EVENTS: usize = 100;

/// In each command, `#` stands for the number of the client or of the event.
struct Crowd {
    name: &'static str,
    setup: &'static str,
    /// What each client sends. If the crowd is blocked, the last command gets no reply.
    join: &'static [&'static str],
    is_blocked: bool,
    /// What another client then does, which concerns one of the crowd at most.
    event: &'static str,
}

const fn blocked(
    name: &'static str,
    setup: &'static str,
    join: &'static [&'static str],
    event: &'static str,
) -> Crowd {
    Crowd {
        name,
        setup,
        join,
        is_blocked: true,
        event,
    }
}

const fn listening(
    name: &'static str,
    join: &'static [&'static str],
    event: &'static str,
) -> Crowd {
    Crowd {
        name,
        setup: "PING",
        join,
        is_blocked: false,
        event,
    }
}

const GROUP: &str = "XGROUP CREATE s g $ MKSTREAM";
const CONSUME: &[&str] = &["XREADGROUP GROUP g c# BLOCK 0 STREAMS s >"];
const ADD_AND_ACK: &str = "EVAL \"local id = redis.call('xadd', 's', '*', 'f', 'v') redis.call('xreadgroup', 'group', 'g', 'x', 'streams', 's', '>') redis.call('xack', 's', 'g', id) redis.call('xdel', 's', id)\" 0";

const CROWDS: &[Crowd] = &[
    blocked(
        "BLPOP on one list; RPUSH",
        "PING",
        &["BLPOP l 0"],
        "RPUSH l #",
    ),
    blocked(
        "BLMOVE on one list; RPUSH",
        "PING",
        &["BLMOVE l m LEFT LEFT 0"],
        "RPUSH l #",
    ),
    blocked(
        "BZPOPMIN on one set; ZADD",
        "PING",
        &["BZPOPMIN z 0"],
        "ZADD z 1 #",
    ),
    blocked(
        "XREAD of a later ID; XADD",
        "PING",
        &["XREAD BLOCK 0 STREAMS s 999-#"],
        "XADD s 1-* f v",
    ),
    blocked(
        "XREADGROUP in one group; XADD",
        GROUP,
        CONSUME,
        "XADD s * f v",
    ),
    blocked(
        "XREADGROUP in one group; XACK and XDEL",
        GROUP,
        CONSUME,
        ADD_AND_ACK,
    ),
    blocked(
        "XREADGROUP in a group each; a consumer added",
        GROUP,
        &[
            "XGROUP CREATE s g# $",
            "XREADGROUP GROUP g# c BLOCK 0 STREAMS s >",
        ],
        "XGROUP CREATECONSUMER s g c#",
    ),
    blocked(
        "LOCK.ACQUIRE of one lock; DEL",
        "SET job x",
        &["LOCK.ACQUIRE job o# 999999 WAIT 0"],
        "DEL job",
    ),
    blocked(
        "WAIT for a replica; SET",
        "PING",
        &["SET k# v", "WAIT 1 0"],
        "SET k v",
    ),
    blocked(
        "WAITAOF for a replica; SET and WAITAOF",
        "CONFIG SET appendonly yes appendfsync always",
        &["SET k# v", "WAITAOF 1 1 0"],
        "SET k v\nWAITAOF 1 0 0",
    ),
    blocked(
        "SET in a pause; GET",
        "CLIENT PAUSE 999999 WRITE",
        &["SET k# v"],
        "GET k",
    ),
    listening("WATCH of a key each; SET", &["WATCH k#"], "SET k# v"),
    listening(
        "SUBSCRIBE to a channel each; PUBLISH",
        &["SUBSCRIBE c#"],
        "PUBLISH c# m",
    ),
    listening(
        "PSUBSCRIBE to a pattern each; PUBLISH",
        &["PSUBSCRIBE c#:*"],
        "PUBLISH c#:x m",
    ),
    listening(
        "tracking a key each; SET",
        &["HELLO 3", "CLIENT TRACKING ON", "GET k#"],
        "SET k# v",
    ),
    listening(
        "tracking a prefix each; SET",
        &["HELLO 3", "CLIENT TRACKING ON BCAST PREFIX k#:"],
        "SET k#:x v",
    ),
];

pub fn report(bench: &Bench) {
    bench.print_header(
        "crowds: server CPU to join and leave, ms; for one event, µs",
        &[],
    );
    for crowd in CROWDS {
        for size in [500, 5000] {
            let names = [
                format!("crowd of {size} in {}: ms", crowd.name),
                "its event, µs".into(),
            ];
            if bench.wants(&names[0]) {
                bench.print_each(names.each_ref().map(String::as_str), |program| {
                    let is_known = program.is_keylatch() || !crowd.name.starts_with("LOCK.");
                    if is_known {
                        measure(&program.start(&[]), crowd, size)
                    } else {
                        [f64::NAN; 2]
                    }
                });
            }
        }
    }
    bench.print_rows(
        ["LOCK.LIST COUNT 10 among a million locks, ms"],
        |program| {
            if !program.is_keylatch() {
                return [f64::NAN];
            }
            let server = program.start(&[]);
            fill(&server, "LOCK.ACQUIRE lock:# owner 999999", KEYS);
            let (mut client, start) = (server.connect(), Instant::now());
            client.call("LOCK.LIST COUNT 10");
            [millis(start.elapsed())]
        },
    );
}

fn measure(server: &Server, crowd: &Crowd, size: usize) -> [f64; 2] {
    let mut admin = server.connect();
    let numbered = |line: &str, number: usize| line.replace('#', &number.to_string());
    let cpu_millis = |admin: &mut Connection| -> f64 {
        let fields = ["used_cpu_sys_main_thread", "used_cpu_user_main_thread"];
        fields
            .map(|field| 1000.0 * admin.info(field).parse::<f64>().unwrap())
            .iter()
            .sum()
    };
    let wait_for = |admin: &mut Connection, field: &str, count: usize| {
        wait_until(field, || admin.info(field) == count.to_string());
    };
    admin.call(crowd.setup);
    wait_for(&mut admin, "aof_rewrite_in_progress", 0);
    let mut clients: Vec<_> = (0..size).map(|_| server.connect()).collect();
    wait_for(&mut admin, "connected_clients", size + 1);

    let start = cpu_millis(&mut admin);
    for (number, client) in clients.iter_mut().enumerate() {
        for (index, line) in crowd.join.iter().enumerate() {
            client.send(&numbered(line, number));
            if !crowd.is_blocked || index + 1 < crowd.join.len() {
                client.receive();
            }
        }
    }
    wait_for(
        &mut admin,
        "blocked_clients",
        if crowd.is_blocked { size } else { 0 },
    );
    let joined = cpu_millis(&mut admin);
    let reading = cpu_millis(&mut admin) - joined;
    for number in 0..EVENTS {
        for line in numbered(crowd.event, number).lines() {
            assert!(!admin.call(line).starts_with("(error)"), "{line}");
        }
    }
    let events = cpu_millis(&mut admin) - joined - 2.0 * reading;
    drop(clients);
    wait_for(&mut admin, "connected_clients", 1);
    [
        cpu_millis(&mut admin) - start - events,
        1000.0 * events / EVENTS as f64,
    ]
}
