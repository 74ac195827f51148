//! Commands per second, and the command thread's processor time for each.

use std::io::Read;
use std::thread;

use crate::bench::{Bench, Program, median, print_row};
use crate::load::{Load, Numbers};
use keylatch::testing::process::Server;

pub const KEYS: u64 = 1_000_000;
pub const UNLOCK: &str =
    "if redis.call('get',KEYS[1])==ARGV[1] then return redis.call('del',KEYS[1]) else return 0 end";

/// A sliding window: forget old requests, count the rest, and add this one if there is room.
const LIMITER: &str = "local time = redis.call('time') local now = time[1] * 1000 + math.floor(time[2] / 1000) \
    redis.call('zremrangebyscore', KEYS[1], 0, now - 60000) \
    if redis.call('zcard', KEYS[1]) >= 10 then return 0 end \
    redis.call('zadd', KEYS[1], now, ARGV[1]) redis.call('pexpire', KEYS[1], 60000) return 1";

#[derive(Clone, Copy)]
struct Workload {
    name: &'static str,
    pipelines: &'static [usize],
    /// Run once for each of the `keys` numbers beforehand.
    fill: &'static str,
    /// `$unlock` and `$limiter` stand for the SHA-1s of those scripts.
    commands: &'static [&'static str],
    /// What the peers run instead, for commands that they lack.
    peer_commands: Option<&'static [&'static str]>,
    args: &'static [&'static str],
    has_replica: bool,
    keys: u64,
    connections: usize,
}

pub const STRINGS: &str = "SET key:# $value";
const LOCK_CYCLE: &[&str] = &[
    "SET lck:# $value NX EX 30",
    "EVALSHA $unlock 1 lck:# $value",
];

const fn at_p64(
    name: &'static str,
    fill: &'static str,
    commands: &'static [&'static str],
) -> Workload {
    Workload {
        name,
        pipelines: &[64],
        fill,
        commands,
        peer_commands: None,
        args: &[],
        has_replica: false,
        keys: KEYS,
        connections: 50,
    }
}

const WORKLOADS: &[Workload] = &[
    Workload {
        pipelines: &[1, 16, 64],
        ..at_p64("GET", STRINGS, &["GET key:#"])
    },
    Workload {
        pipelines: &[1, 16, 64],
        ..at_p64("SET", STRINGS, &[STRINGS])
    },
    Workload {
        pipelines: &[1, 16],
        keys: KEYS / 5,
        ..at_p64("GET of 1 KB", "SET key:# $1k", &["GET key:#"])
    },
    Workload {
        pipelines: &[1, 16],
        keys: KEYS / 5,
        ..at_p64("SET of 1 KB", "SET key:# $1k", &["SET key:# $1k"])
    },
    Workload {
        pipelines: &[1],
        keys: KEYS / 500,
        ..at_p64("GET of 100 KB", "SET key:# $100k", &["GET key:#"])
    },
    Workload {
        pipelines: &[1],
        keys: KEYS / 500,
        ..at_p64("SET of 100 KB", "SET key:# $100k", &["SET key:# $100k"])
    },
    Workload {
        pipelines: &[1],
        connections: 1,
        ..at_p64("GET from 1 connection", STRINGS, &["GET key:#"])
    },
    Workload {
        pipelines: &[1],
        connections: 1,
        ..at_p64("SET from 1 connection", STRINGS, &[STRINGS])
    },
    Workload {
        pipelines: &[1],
        connections: 5000,
        ..at_p64("GET from 5,000 connections", STRINGS, &["GET key:#"])
    },
    Workload {
        pipelines: &[1],
        connections: 5000,
        ..at_p64("SET from 5,000 connections", STRINGS, &[STRINGS])
    },
    Workload {
        pipelines: &[16],
        args: &["--appendonly", "yes", "--auto-aof-rewrite-percentage", "0"],
        ..at_p64("SET with the AOF synced each second", STRINGS, &[STRINGS])
    },
    Workload {
        pipelines: &[16],
        has_replica: true,
        args: &["--repl-diskless-sync-delay", "0"],
        ..at_p64("SET with a replica", STRINGS, &[STRINGS])
    },
    at_p64("lock cycle", STRINGS, LOCK_CYCLE),
    Workload {
        peer_commands: Some(LOCK_CYCLE),
        ..at_p64(
            "native locks beside the peers' lock cycle",
            STRINGS,
            &[
                "LOCK.ACQUIRE lck:# $value 30000",
                "LOCK.RELEASE lck:# $value",
            ],
        )
    },
    at_p64(
        "rate limiter script",
        STRINGS,
        &["EVALSHA $limiter 1 user:@ #"],
    ),
    at_p64(
        "HSET + HGET",
        "HSET key:@ f# v#",
        &["HSET key:@ f# v#", "HGET key:@ f#"],
    ),
    at_p64(
        "LPUSH + RPOP",
        "LPUSH key:@ e#",
        &["LPUSH key:@ e#", "RPOP key:@"],
    ),
    at_p64(
        "SADD + SISMEMBER",
        "SADD key:@ m#",
        &["SADD key:@ m#", "SISMEMBER key:@ m#"],
    ),
    at_p64(
        "ZADD + ZRANK",
        "ZADD key:@ 1# m#",
        &["ZADD key:@ 1# m#", "ZRANK key:@ m#"],
    ),
    at_p64("XADD", "XADD key:@ * f v#", &["XADD key:@ * f v#"]),
    Workload {
        pipelines: &[16],
        ..at_p64(
            "PUBLISH to 50 subscribers",
            "PING",
            &["PUBLISH news $value"],
        )
    },
];

pub fn fill(server: &Server, command: &str, count: u64) {
    Load {
        commands: &[command.into()],
        numbers: Numbers::Each(count),
        connections: 50,
        pipeline: 16,
    }
    .run(server);
}

pub fn report(bench: &Bench) {
    bench.print_header(
        "thousand commands a second (CPU µs each)",
        &["to the faster peer"],
    );
    for workload in WORKLOADS {
        let name = |pipeline: &usize| format!("{}, P{pipeline}", workload.name);
        let pipelines: Vec<usize> = workload
            .pipelines
            .iter()
            .copied()
            .filter(|pipeline| bench.wants(&name(pipeline)))
            .collect();
        if pipelines.is_empty() {
            continue;
        }
        let servers: Vec<Server> = bench
            .programs
            .iter()
            .map(|program| program.start(workload.args))
            .collect();
        servers
            .iter()
            .for_each(|server| fill(server, workload.fill, workload.keys));
        let _replicas: Vec<_> = servers
            .iter()
            .zip(&bench.programs)
            .filter(|_| workload.has_replica)
            .map(|(server, program)| crate::snapshot::attach_replica(server, program).0)
            .collect();
        for pipeline in pipelines {
            // Rounds alternate between the servers, so that the machine's moods hit them alike.
            let round = |_| {
                let commands = |program: &Program| {
                    workload
                        .peer_commands
                        .filter(|_| !program.is_keylatch())
                        .unwrap_or(workload.commands)
                };
                servers
                    .iter()
                    .zip(&bench.programs)
                    .map(|(server, program)| {
                        measure(bench, server, workload, commands(program), pipeline)
                    })
                    .collect()
            };
            let rounds: Vec<Vec<[f64; 3]>> = (0..bench.rounds).map(round).collect();
            let medians = |server: usize| {
                [0, 1, 2].map(|figure| {
                    median(rounds.iter().map(|round| round[server][figure]).collect())
                })
            };
            let figures: Vec<[f64; 3]> = (0..servers.len()).map(medians).collect();
            let best_peer = figures[1..].iter().map(|[rate, ..]| *rate).reduce(f64::max);
            let ratio = best_peer.map_or("".into(), |best| format!("{:.2}×", figures[0][0] / best));
            print_row(
                &name(&pipeline),
                figures
                    .iter()
                    .map(|[rate, cpu, _]| format!("{:.0} ({cpu:.2})", rate / 1000.0))
                    .chain([ratio]),
            );
            if pipeline == 1 && workload.pipelines.len() > 2 {
                let cells = figures.iter().map(|[.., p99]| format!("{p99:.0}"));
                print_row("its p99, µs", cells.chain([String::new()]));
            }
        }
    }
}

/// Commands a second, microseconds of processor time for each, and the p99 of a round trip.
fn measure(
    bench: &Bench,
    server: &Server,
    workload: &Workload,
    commands: &[&str],
    pipeline: usize,
) -> [f64; 3] {
    let mut admin = server.connect();
    let [unlock, limiter] =
        [UNLOCK, LIMITER].map(|script| admin.request(&["SCRIPT", "LOAD", script]).text());
    let commands: Vec<String> = commands
        .iter()
        .map(|command| {
            command
                .replace("$unlock", &unlock)
                .replace("$limiter", &limiter)
        })
        .collect();
    let listeners: Vec<_> = (0..50)
        .filter(|_| commands[0].starts_with("PUBLISH"))
        .map(|_| listen(server))
        .collect();
    let mut cpu_seconds = || {
        ["used_cpu_sys_main_thread", "used_cpu_user_main_thread"]
            .map(|field| admin.info(field).parse::<f64>().unwrap())
            .iter()
            .sum::<f64>()
    };
    let before = cpu_seconds();
    let outcome = Load {
        commands: &commands,
        numbers: Numbers::Random(workload.keys, bench.duration),
        connections: workload.connections,
        pipeline,
    }
    .run(server);
    let replies = outcome.replies as f64;
    let cpu = cpu_seconds() - before;
    assert_eq!(
        admin.call("CLIENT KILL TYPE PUBSUB"),
        format!(":{}", listeners.len()),
        "a subscriber was cut off"
    );
    listeners
        .into_iter()
        .for_each(|listener| listener.join().unwrap());
    [
        replies / outcome.elapsed.as_secs_f64(),
        cpu * 1e6 / replies,
        outcome.p99.as_micros() as f64,
    ]
}

/// A subscriber that reads until it is killed.
fn listen(server: &Server) -> thread::JoinHandle<()> {
    let (mut client, mut buffer) = (server.connect(), vec![0; 1 << 18]);
    client.call("SUBSCRIBE news");
    thread::spawn(move || while client.stream.read(&mut buffer).is_ok_and(|len| len > 0) {})
}
