//! What cluster mode costs: one node that has every slot, beside a single server.

use crate::bench::{Bench, Program, median, print_row};
use crate::footprint::bytes_each;
use crate::load::{Load, Numbers};
use crate::speed::{KEYS, STRINGS, UNLOCK, fill};
use keylatch::testing::process::{Server, free_port, wait_until};

const WORKLOADS: &[(&str, usize, &[&str])] = &[
    ("GET", 1, &["GET key:#"]),
    ("GET", 16, &["GET key:#"]),
    ("GET", 64, &["GET key:#"]),
    ("SET", 16, &[STRINGS]),
    ("SET", 64, &[STRINGS]),
    (
        "lock cycle",
        64,
        &[
            "SET lck:# $value NX EX 30",
            "EVALSHA $unlock 1 lck:# $value",
        ],
    ),
    (
        "native locks",
        64,
        &[
            "LOCK.ACQUIRE lck:# $value 30000",
            "LOCK.RELEASE lck:# $value",
        ],
    ),
];

const FILLS: &[(&str, &str)] = &[
    ("bytes a key", STRINGS),
    ("bytes a key with a TTL", "SET key:# $value EX 3600"),
    ("bytes a key, all with one hash tag", "SET {a}:# $value"),
];

/// A single server, and a node.
fn start(program: &Program) -> [Server; 2] {
    let node = program.start(&[
        "--cluster-enabled",
        "yes",
        "--cluster-port",
        &free_port().to_string(),
    ]);
    let mut admin = node.connect();
    assert_eq!(admin.call("CLUSTER ADDSLOTSRANGE 0 16383"), "OK");
    wait_until("the node is up", || {
        admin.call("CLUSTER INFO").contains("cluster_state:ok")
    });
    [program.start(&[]), node]
}

fn print(name: &str, [single, node]: [f64; 2]) {
    print_row(
        name,
        [
            format!("{single:.1}"),
            format!("{node:.1}"),
            format!("{:.2}×", node / single),
        ],
    );
}

pub fn report(bench: &Bench) {
    println!(
        "\n| cluster mode | a single server | a node | the node's to the server's |\n|---|--:|--:|--:|"
    );
    let mut filled = None;
    for &(name, pipeline, commands) in WORKLOADS {
        let name = format!("cluster: thousand a second, {name}, P{pipeline}");
        if !bench.wants(&name) {
            continue;
        }
        let servers = filled.get_or_insert_with(|| {
            let servers = start(&bench.programs[0]);
            servers
                .iter()
                .for_each(|server| fill(server, STRINGS, KEYS));
            servers
        });
        let rate = |server: &Server| {
            let unlock = server.connect().request(&["SCRIPT", "LOAD", UNLOCK]).text();
            let commands: Vec<_> = commands
                .iter()
                .map(|it| it.replace("$unlock", &unlock))
                .collect();
            let outcome = Load {
                commands: &commands,
                numbers: Numbers::Random(KEYS, bench.duration),
                connections: 50,
                pipeline,
            }
            .run(server);
            assert_eq!(server.connect().info("total_error_replies"), "0");
            outcome.replies as f64 / outcome.elapsed.as_secs_f64() / 1000.0
        };
        // Rounds alternate between the two, so that the machine's moods hit them alike.
        let rounds: Vec<_> = (0..bench.rounds)
            .map(|_| servers.each_ref().map(rate))
            .collect();
        print(
            &name,
            [0, 1].map(|it| median(rounds.iter().map(|round| round[it]).collect())),
        );
    }
    drop(filled);
    for (name, command) in FILLS {
        let name = format!("cluster: {name}");
        if bench.wants(&name) {
            print(
                &name,
                start(&bench.programs[0]).map(|server| bytes_each(&server, command)),
            );
        }
    }
}
