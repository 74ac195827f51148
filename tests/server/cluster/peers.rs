//! Stock tools and clients on a cluster, and clusters of Redis or Valkey that keylatch takes over.

use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use keylatch::testing::contents::Contents;
use keylatch::testing::process::{redis_server, valkey_server, wait_until};

use super::fleet::{Node, SLOT_B, begin_move, cluster, fail, join, wait_for_agreement};
use crate::clients::output_of;

const INTEROP: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/interop");

/// Runs `--cluster` of the CLI that comes with a server. The CLI may exit with 0 after it has failed.
fn manage(server: &Path, line: &str) -> String {
    let cli = PathBuf::from(server.to_str().unwrap().replace("-server", "-cli"));
    let text = output_of(
        Command::new(cli)
            .arg("--cluster")
            .args(line.split(' '))
            .arg("--cluster-yes"),
    );
    assert!(!text.contains("ERR") && !text.contains("failed"), "{text}");
    text
}

fn reshard(server: &Path, from: &Node, to: &Node, slots: usize) {
    manage(
        server,
        &format!(
            "reshard {} --cluster-from {} --cluster-to {} --cluster-slots {slots}",
            from.address(),
            from.id,
            to.id
        ),
    );
}

const KEYS: usize = 6 * 100;

/// Keys of six types under each of a hundred tags. Half of those are in the first slots, which get moved.
fn fill(node: &Node) {
    let script = "local k = KEYS[1]
        redis.call('set', k, k, 'pxat', 4000000000000) redis.call('rpush', k .. 'list', 1, k)
        redis.call('sadd', k .. 'set', 1, k) redis.call('zadd', k .. 'zset', 1.5, k)
        redis.call('hset', k .. 'hash', 'f', k) redis.call('xadd', k .. 'stream', '1-1', 'f', k)
        redis.call('xgroup', 'create', k .. 'stream', 'group', 0) return 1";
    let slot = |tag: &u32| {
        crc::Crc::<u16>::new(&crc::CRC_16_XMODEM).checksum(tag.to_string().as_bytes()) % 16384
    };
    for tag in (0..50).chain((50..).filter(|tag| slot(tag) < 60).take(50)) {
        assert_eq!(
            node.route_words(&["EVAL", script, "1", &format!("{{{tag}}}")])
                .to_string(),
            ":1"
        );
    }
}

/// What the primaries have together. `MIGRATE` shifts a deadline by the length of its journey.
fn contents(nodes: &[Node]) -> Contents {
    let all = nodes
        .iter()
        .filter(|node| node.is_primary())
        .flat_map(|node| node.connect().contents());
    let kept = all.filter(|(name, _)| name.starts_with("0 \"{"));
    kept.map(|(name, text)| {
        (
            name,
            text.split_once(" until ")
                .map(|(value, end)| format!("{value} {}", end.len()))
                .unwrap(),
        )
    })
    .collect()
}

fn slot_count(node: &Node) -> usize {
    let line = node.line_on(node);
    let ranges = line
        .split(' ')
        .skip(8)
        .map(|word| word.split_once('-').unwrap_or((word, word)));
    ranges
        .map(|(first, last)| last.parse::<usize>().unwrap() + 1 - first.parse::<usize>().unwrap())
        .sum()
}

fn the_cli_manages_a_cluster(server: &Path) {
    let mut nodes: Vec<_> = (0..6).map(|_| Node::new(&[])).collect();
    let (addresses, first): (Vec<_>, _) = (
        nodes.iter().map(Node::address).collect(),
        nodes[0].address(),
    );
    manage(
        server,
        &format!("create {} --cluster-replicas 1", addresses.join(" ")),
    );
    wait_for_agreement(&nodes);
    fill(&nodes[0]);
    let data = contents(&nodes);
    let check = |nodes: &[Node]| {
        wait_for_agreement(nodes);
        assert!(manage(server, &format!("check {first}")).contains("All 16384 slots covered"));
        assert!(contents(nodes) == data);
    };
    assert_eq!(data.len(), KEYS);

    nodes.push(Node::new(&[]));
    manage(server, &format!("add-node {} {first}", nodes[6].address()));
    wait_for_agreement(&nodes);
    reshard(server, &nodes[0], &nodes[6], 20);
    assert_eq!(slot_count(&nodes[6]), 20);
    assert_ne!(nodes[6].call("DBSIZE"), ":0");
    check(&nodes);

    manage(
        server,
        &format!(
            "rebalance {first} --cluster-weight {}=0 --cluster-threshold 0.1",
            nodes[6].id
        ),
    );
    assert_eq!(slot_count(&nodes[6]), 0);
    wait_for_agreement(&nodes);
    manage(server, &format!("del-node {first} {}", nodes[6].id));
    nodes.pop();
    check(&nodes);

    // A move that was left half done, and a slot that nobody has.
    let owner = nodes
        .iter()
        .position(|node| node.call("MSET b 1 {b}2 2") == "OK")
        .unwrap();
    begin_move(SLOT_B, &nodes[owner], &nodes[(owner + 1) % 3]);
    assert_eq!(nodes[owner].migrate(&nodes[(owner + 1) % 3], "b"), "OK");
    let fix = || {
        let cli = server.to_str().unwrap().replace("-server", "-cli");
        output_of(Command::new("sh").args([
            "-c",
            "yes yes | \"$0\" --cluster fix \"$1\"",
            &cli,
            &first,
        ]));
    };
    fix();
    wait_for_agreement(&nodes);
    nodes
        .iter()
        .for_each(|node| _ = node.call("CLUSTER DELSLOTS 7365"));
    fix();
    wait_for_agreement(&nodes);
    assert_eq!(nodes[0].route("MGET b {b}2"), "[\"1\", \"2\"]");
    assert_eq!(nodes[0].route("DEL b {b}2"), ":2");
    check(&nodes);
}

#[test]
#[ignore = "needs redis-cli"]
fn redis_cli_manages_a_cluster() {
    the_cli_manages_a_cluster(&redis_server());
}

#[test]
#[ignore = "needs valkey-cli"]
fn valkey_cli_manages_a_cluster() {
    the_cli_manages_a_cluster(&valkey_server());
}

/// Stops a writer when the test ends, even by a panic.
struct Running<'a>(&'a AtomicBool);

impl Drop for Running<'_> {
    fn drop(&mut self) {
        self.0.store(false, Ordering::Relaxed);
    }
}

/// `move_atomically` has the first node's slots 20 to 39 go to the second, in the server's newer way.
fn keylatch_takes_over(server: &Path, move_atomically: fn(&Node, &Node)) {
    let mut nodes: Vec<_> = (0..3).map(|_| Node::of(server, &[])).collect();
    join(&nodes, 3);
    fill(&nodes[0]);
    let data = contents(&nodes);
    nodes.extend((0..3).map(|_| Node::new(&[])));
    let is_running = AtomicBool::new(true);
    thread::scope(|scope| {
        let (nodes, running) = (&nodes, Running(&is_running));
        let writer = scope.spawn(|| {
            let mut count = 0;
            while is_running.load(Ordering::Relaxed) {
                count += 1;
                ["a", "b", "c"].iter().for_each(|key| {
                    assert_eq!(nodes[0].route(&format!("INCR {key}")), format!(":{count}"))
                });
                thread::sleep(std::time::Duration::from_millis(5));
            }
            count
        });
        for (old, new) in nodes[..3].iter().zip(&nodes[3..]) {
            new.meet(old);
            new.replicate(old);
        }
        wait_for_agreement(nodes);
        // The replicas get all that a reshard sends them, in either way.
        reshard(server, &nodes[0], &nodes[1], 20);
        move_atomically(&nodes[0], &nodes[1]);
        wait_until("the slots have moved", || {
            nodes[0].line_on(&nodes[0]).contains(" 40-")
        });
        wait_for_agreement(nodes);
        for (at, (old, new)) in nodes[..3].iter().zip(&nodes[3..]).enumerate() {
            wait_until("the replica has the same keys", || {
                new.call("DBSIZE") == old.call("DBSIZE")
            });
            assert_eq!(old.connect().info("sync_full"), "1", "{}", new.log());
            new.fail_over();
            wait_until("the roles have changed", || {
                new.is_primary() && !old.is_primary()
            });
            wait_for_agreement(nodes);
            if at == 0 {
                // Slots also move between the two kinds of server.
                reshard(server, new, &nodes[1], 20);
                wait_for_agreement(nodes);
                reshard(server, &nodes[1], new, 30);
                wait_for_agreement(nodes);
            }
        }
        drop(running);
        assert!(writer.join().unwrap() > 1);
    });
    for old in nodes.drain(..3).collect::<Vec<_>>() {
        manage(
            server,
            &format!("del-node {} {}", nodes[0].address(), old.id),
        );
    }
    wait_for_agreement(&nodes);
    assert!(data.len() == KEYS && contents(&nodes) == data);
    assert!(
        nodes[0]
            .route("LOCK.ACQUIRE {c}lock alice 1000")
            .starts_with(':')
    );
}

#[test]
#[ignore = "needs Redis 8.8"]
fn keylatch_takes_over_a_live_cluster_of_redis() {
    keylatch_takes_over(&redis_server(), |_, target| {
        assert!(
            target
                .call("CLUSTER MIGRATION IMPORT 20 39")
                .starts_with('"')
        )
    });
}

#[test]
#[ignore = "needs Valkey"]
fn keylatch_takes_over_a_live_cluster_of_valkey() {
    keylatch_takes_over(&valkey_server(), |source, target| {
        source.ok(&format!(
            "CLUSTER MIGRATESLOTS SLOTSRANGE 20 39 NODE {}",
            target.id
        ))
    });
}

#[test]
#[ignore = "needs redis-server and Valkey"]
fn a_node_starts_from_the_files_of_redis_or_valkey_and_they_from_its() {
    for program in [redis_server(), valkey_server()] {
        let mut nodes =
            [(); 2].map(|()| Node::of(&program, &["--cluster-announce-hostname", "a.example"]));
        join(&nodes, 2);
        nodes[0].ok("SET b 1");
        begin_move(SLOT_B, &nodes[0], &nodes[1]);
        nodes[0].ok("SAVE");
        let (id, ask) = (
            nodes[0].id.clone(),
            format!("(error) ASK {SLOT_B} {}", nodes[1].address()),
        );
        for program in [
            Path::new(keylatch::testing::process::keylatch_path()),
            &program,
        ] {
            nodes[0].kill();
            nodes[0] = Node::start_in(&nodes[0].dir, program, &[]);
            wait_for_agreement(&nodes);
            assert_eq!(
                [
                    &nodes[0].id,
                    &nodes[0].call("GET b"),
                    &nodes[0].call("GET {b}2")
                ],
                [&id, "\"1\"", &ask]
            );
        }
    }
}

#[test]
#[ignore = "needs redis-cli, node, and the packages in tests/interop"]
fn cluster_clients_count_through_a_reshard_and_go_on_after_a_primary_is_killed() {
    let mut nodes = cluster::<4>(3, &[]);
    let programs = [
        &["python3", "-B", "cluster_count.py"][..],
        &["node", "cluster_count.js", "ioredis"],
        &["node", "cluster_count.js", "node-redis"],
    ];
    let mut clients = programs.map(|words| {
        let mut command = Command::new(words[0]);
        command
            .args(&words[1..])
            .current_dir(INTEROP)
            .env("SERVER_PORT", nodes[2].port.to_string());
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        (BufReader::new(child.stdout.take().unwrap()).lines(), child)
    });
    let mut expect = |prompts: bool, word: &str| {
        for (lines, child) in &mut clients {
            if prompts {
                child.stdin.as_mut().unwrap().write_all(b"\n").unwrap();
            }
            let line = lines.next().expect("the client has failed").unwrap();
            println!("{line}");
            assert!(line.starts_with(word));
        }
    };
    expect(false, "counting");
    reshard(&redis_server(), &nodes[0], &nodes[1], 40);
    wait_for_agreement(&nodes);
    reshard(&redis_server(), &nodes[1], &nodes[0], 20);
    assert_ne!(nodes[0].connect().info("errorstat_MOVED"), "");
    expect(true, "exact");
    fail(&mut nodes, 0);
    wait_until("the replica has taken over", || nodes[3].is_primary());
    expect(true, "went on");
    clients
        .iter_mut()
        .for_each(|(_, child)| assert!(child.wait().unwrap().success()));
}

#[test]
#[ignore = "needs node, and the packages in tests/interop/package.json"]
fn bullmq_runs_on_a_cluster() {
    let (nodes, mut node) = (cluster::<3>(3, &[]), Command::new("node"));
    node.args(["--test-reporter=tap", "cluster.test.js"])
        .current_dir(INTEROP);
    assert!(output_of(node.env("SERVER_PORT", nodes[0].port.to_string())).contains("# pass 2"));
}
