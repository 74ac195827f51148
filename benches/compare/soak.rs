//! A long run of mixed load under a memory limit, with the AOF, snapshots and a replica, while
//! connections come and go. Memory and descriptors should stay flat.

use std::fs;
use std::io::Write;
use std::thread;
use std::time::{Duration, Instant};

use crate::bench::{Program, print_row};
use crate::load::{Load, Numbers};
use crate::snapshot::attach_replica;
use crate::speed::{KEYS, UNLOCK};
use keylatch::testing::process::Server;
use keylatch::testing::template::Templates;
use keylatch::testing::wire;

const SETTINGS: &str = "--maxmemory 100mb --maxmemory-policy allkeys-lru --appendonly yes --notify-keyspace-events KEA";

pub fn report(program: &Program, minutes: u64) {
    let server = program.start(&SETTINGS.split(' ').collect::<Vec<_>>());
    let _replica = attach_replica(&server, program);
    let (mut admin, start, mut rng) = (server.connect(), Instant::now(), fastrand::Rng::new());
    let commands = [
        "SET key:# $value EX 20",
        "GET key:#",
        "HSET hash:@ f $1k",
        "LOCK.ACQUIRE lock:@ # 50",
        &format!("EVAL \"{UNLOCK}\" 1 lock:@ #"),
        "XADD stream:@ MAXLEN 5 * f v#",
    ]
    .map(String::from);
    let templates = Templates::all("9");
    println!(
        "| minute | resident MB | descriptors | million commands | connections |\n|--:|--:|--:|--:|--:|"
    );
    for minute in 1..=minutes {
        while start.elapsed().as_secs() < 60 * minute {
            Load {
                commands: &commands,
                numbers: Numbers::Random(KEYS, Duration::from_millis(300)),
                connections: rng.usize(1..50),
                pipeline: rng.usize(1..64),
            }
            .run(&server);
            (0..100).for_each(|_| visit(&server, &templates, &mut rng));
            admin.call(
                rng.choice([
                    "BGSAVE SCHEDULE",
                    "CLIENT KILL TYPE REPLICA",
                    "PING",
                    "PING",
                ])
                .unwrap(),
            );
        }
        thread::sleep(Duration::from_millis(200));
        let commands: u64 = admin.info("total_commands_processed").parse().unwrap();
        let figures = [
            server.memory("VmRSS") >> 20,
            descriptors(&server),
            commands as usize / 1_000_000,
        ];
        print_row(
            &minute.to_string(),
            figures
                .iter()
                .map(usize::to_string)
                .chain([admin.info("total_connections_received")]),
        );
    }
}

pub fn descriptors(server: &Server) -> usize {
    let folder = fs::read_dir(format!("/proc/{}/fd", server.child.id()));
    folder.unwrap().count()
}

/// A client that leaves without tidying up, or reading its replies.
fn visit(server: &Server, templates: &[Templates], rng: &mut fastrand::Rng) {
    let (mut client, templates) = (server.connect(), rng.choice(templates).unwrap());
    let name = rng.u64(..);
    let mut bytes = wire::encode(&["SELECT", "1"]);
    for _ in 0..20 {
        let words = templates.request(rng).words;
        if !matches!(
            &words[0][..],
            b"FLUSHALL" | b"FLUSHDB" | b"SWAPDB" | b"SELECT"
        ) {
            bytes.extend(wire::encode(&words));
        }
    }
    bytes.extend(loose_end(name, rng).bytes());
    client.stream.write_all(&bytes).unwrap();
    client.receive();
}

/// Commands that leave something for the server to clean up when their client goes.
pub fn loose_end(name: u64, rng: &mut fastrand::Rng) -> String {
    let endings = [
        format!("SUBSCRIBE {name}\r\nPSUBSCRIBE {name}*\r\n"),
        format!("BLPOP {name} 0\r\n"),
        format!("WATCH {name}\r\nMULTI\r\nINCR {name}\r\n"),
        format!("LOCK.ACQUIRE job {name} 1000 WAIT 0 EPHEMERAL\r\n"),
        format!("HELLO 3\r\nCLIENT TRACKING ON BCAST PREFIX {name}\r\n"),
        format!("EVAL \"return {name}\" 0\r\n"),
        "MONITOR\r\n".into(),
        "*3\r\n$3\r\nSET\r\n$99999\r\n".into(),
    ];
    rng.choice(endings).unwrap()
}
