//! Saving, loading and sending snapshots.

use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fs, thread};

use crate::bench::{Bench, Program, cpu_time, median};
use crate::footprint::COLLECTIONS;
use crate::latency::millis;
use crate::load::{Load, Numbers};
use crate::speed::{KEYS, STRINGS, fill};
use keylatch::testing::process::Server;

const SNAPSHOT_KEYS: u64 = 5 * KEYS;

pub fn report(bench: &Bench) {
    bench.print_header("snapshots", &[]);
    let rows = [
        "saving 5 million keys, s",
        "loading them, s",
        "peak memory of a save under load, to that before",
        "longest pause of a save under load, ms",
    ];
    bench.print_rows(rows, measure);
    bench.print_rows(["a full sync of a million keys, s"], |program| {
        let server = program.start(&["--repl-diskless-sync-delay", "0"]);
        fill(&server, STRINGS, KEYS);
        [attach_replica(&server, program).1.as_secs_f64()]
    });
    let shapes = COLLECTIONS.iter().flat_map(|(name, command)| {
        [
            (format!("100,000 {name} keys of 10"), "collection:@"),
            (format!("one {name} of a million"), "collection"),
        ]
        .map(|(name, key)| (name, command.replace("$key", key)))
    });
    for (name, command) in shapes.chain([("a million strings".into(), STRINGS.into())]) {
        bench.print_rows([&format!("loading {name}, CPU ms")], |program| {
            [loading_time(program, &command)]
        });
        let row = format!("a replica's memory to its primary's, {name}");
        bench.print_rows([&row], |program| [replica_size(program, &command)]);
    }
}

/// What a start from the program's own file takes beyond a start with none.
fn loading_time(program: &Program, command: &str) -> f64 {
    let server = program.start(&[]);
    let (bare, folder) = (cpu_time(&server), Arc::clone(&server.dir));
    fill(&server, command, KEYS);
    let mut admin = server.connect();
    assert_eq!(admin.call("SAVE"), "OK");
    let keys = admin.call("DBSIZE");
    drop(server);
    let load = |_| {
        let server = Server::start_in(&folder, || program.pinned(), &[]);
        assert_eq!(server.connect().call("DBSIZE"), keys);
        millis(cpu_time(&server).saturating_sub(bare))
    };
    median((0..3).map(load).collect())
}

/// Both resident sets are read as soon as the replica is in sync.
fn replica_size(program: &Program, command: &str) -> f64 {
    let primary = program.start(&["--repl-diskless-sync-delay", "0"]);
    fill(&primary, command, KEYS);
    let (replica, _) = attach_replica(&primary, program);
    replica.memory("VmRSS") as f64 / primary.memory("VmRSS") as f64
}

/// A replica of the same program, on the load's core, and how long it took to sync.
pub fn attach_replica(primary: &Server, program: &Program) -> (Server, Duration) {
    let replica = Server::start(|| std::process::Command::new(&program.path), &[]);
    let (mut client, start) = (replica.connect(), Instant::now());
    client.call(&format!("REPLICAOF 127.0.0.1 {}", primary.port));
    keylatch::testing::process::wait_until("the replica is in sync", || {
        client.info("master_link_status") == "up"
    });
    (replica, start.elapsed())
}

fn measure(program: &Program) -> [f64; 4] {
    let server = program.start(&[]);
    fill(&server, STRINGS, SNAPSHOT_KEYS);
    let (mut admin, start) = (server.connect(), Instant::now());
    assert_eq!(admin.call("SAVE"), "OK");
    let saving = start.elapsed();

    // This resets the process's record of its peak.
    fs::write(format!("/proc/{}/clear_refs", server.child.id()), "5").unwrap();
    let (before, mut slowest) = (server.memory("VmRSS"), Duration::ZERO);
    let overwrite = || {
        Load {
            commands: &[STRINGS.into()],
            numbers: Numbers::Random(SNAPSHOT_KEYS, Duration::from_millis(500)),
            connections: 50,
            pipeline: 16,
        }
        .run(&server)
        .slowest
    };
    thread::scope(|scope| {
        scope.spawn(|| {
            thread::sleep(Duration::from_millis(100));
            admin.call("BGSAVE")
        });
        slowest = overwrite();
    });
    while admin.info("rdb_bgsave_in_progress") == "1" {
        slowest = slowest.max(overwrite());
    }
    // A forked child's copies of pages do not show in its parent's peak.
    let copied = if program.is_keylatch() {
        0
    } else {
        admin.info("rdb_last_cow_size").parse().unwrap()
    };
    let (peak, folder) = (server.memory("VmHWM") + copied, Arc::clone(&server.dir));

    drop(server);
    let start = Instant::now();
    let server = Server::start_in(&folder, || program.pinned(), &[]);
    let loading = start.elapsed();
    assert_eq!(server.connect().call("DBSIZE"), format!(":{SNAPSHOT_KEYS}"));
    [
        saving.as_secs_f64(),
        loading.as_secs_f64(),
        peak as f64 / before as f64,
        millis(slowest),
    ]
}
