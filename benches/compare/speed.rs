//! Commands per second, and the server's processor time for each.

use crate::load::{Load, Numbers};
use crate::support::process::Server;
use crate::{Bench, median, print_row};

pub const KEYS: u64 = 1_000_000;
pub const UNLOCK: &str =
    "if redis.call('get',KEYS[1])==ARGV[1] then return redis.call('del',KEYS[1]) else return 0 end";

struct Workload {
    name: &'static str,
    pipelines: &'static [usize],
    /// Run once for each of the million numbers beforehand.
    fill: &'static str,
    /// `$unlock` stands for the SHA-1 of the unlock script.
    commands: &'static [&'static str],
}

const STRINGS: &str = "SET key:# $value";
const LOCK_CYCLE: &[&str] = &[
    "SET lck:# $value NX EX 30",
    "EVALSHA $unlock 1 lck:# $value",
];

const WORKLOADS: &[Workload] = &[
    Workload {
        name: "GET",
        pipelines: &[1, 16, 64],
        fill: STRINGS,
        commands: &["GET key:#"],
    },
    Workload {
        name: "SET",
        pipelines: &[1, 16, 64],
        fill: STRINGS,
        commands: &[STRINGS],
    },
    Workload {
        name: "lock cycle",
        pipelines: &[64],
        fill: STRINGS,
        commands: LOCK_CYCLE,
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
            .map(|program| program.start())
            .collect();
        servers
            .iter()
            .for_each(|server| fill(server, workload.fill, KEYS));
        for pipeline in pipelines {
            // Rounds alternate between the servers, so that the machine's moods hit them alike.
            let round = |_| {
                servers
                    .iter()
                    .map(|server| measure(bench, server, workload.commands, pipeline))
                    .collect()
            };
            let rounds: Vec<Vec<[f64; 2]>> = (0..bench.rounds).map(round).collect();
            let medians = |server: usize| {
                [0, 1].map(|figure| {
                    median(rounds.iter().map(|round| round[server][figure]).collect())
                })
            };
            let figures: Vec<[f64; 2]> = (0..servers.len()).map(medians).collect();
            let best_peer = figures[1..].iter().map(|[rate, _]| *rate).reduce(f64::max);
            let ratio = best_peer.map_or("".into(), |best| format!("{:.2}×", figures[0][0] / best));
            print_row(
                &name(&pipeline),
                figures
                    .iter()
                    .map(|[rate, cpu]| format!("{:.0} ({cpu:.2})", rate / 1000.0))
                    .chain([ratio]),
            );
        }
    }
}

/// Commands a second, and microseconds of processor time for each.
fn measure(bench: &Bench, server: &Server, commands: &[&str], pipeline: usize) -> [f64; 2] {
    let mut admin = server.connect();
    let sha = admin.call(&format!("SCRIPT LOAD \"{UNLOCK}\""));
    let commands: Vec<String> = commands
        .iter()
        .map(|command| command.replace("$unlock", &sha))
        .collect();
    let mut cpu_seconds = || {
        ["used_cpu_sys", "used_cpu_user"]
            .map(|field| admin.info(field).parse::<f64>().unwrap())
            .iter()
            .sum::<f64>()
    };
    let before = cpu_seconds();
    let outcome = Load {
        commands: &commands,
        numbers: Numbers::Random(KEYS, bench.duration),
        connections: 50,
        pipeline,
    }
    .run(server);
    let replies = outcome.replies as f64;
    [
        replies / outcome.elapsed.as_secs_f64(),
        (cpu_seconds() - before) * 1e6 / replies,
    ]
}
