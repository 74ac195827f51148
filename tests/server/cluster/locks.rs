//! Locks across a reshard, and the commands `keylatch lock` and `keylatch locks` in a cluster.

use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};

use keylatch::testing::process::{keylatch_path, wait_until};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::fleet::{Node, SLOT_B, begin_move, cluster, end_move, fail, wait_for_agreement};
use crate::clients::output_of;

fn token(reply: &str) -> i64 {
    reply[1..].parse().unwrap_or_else(|_| panic!("{reply}"))
}

#[test]
fn a_grant_moves_with_its_key_and_its_waiters_are_sent_after_it() {
    let [source, target] = cluster(2, &[]);
    let (mut holder, mut waiter) = (source.connect(), source.connect());
    let first = holder.call("LOCK.ACQUIRE b alice 600000 EPHEMERAL");
    waiter.send("LOCK.ACQUIRE b bob 600000 WAIT 0");
    source.wait_for_blocked(1);
    begin_move(SLOT_B, &source, &target);
    assert_eq!(holder.call("LOCK.ACQUIRE b alice 600000 EPHEMERAL"), first);
    assert_eq!(source.migrate(&target, "b"), "OK");
    assert_eq!(
        waiter.receive().to_string(),
        format!("(error) ASK {SLOT_B} {}", target.address())
    );
    drop(holder);

    let mut waiter = target.connect();
    waiter.call("ASKING");
    waiter.send("LOCK.ACQUIRE b bob 600000 WAIT 0");
    target.wait_for_blocked(1);
    assert!(
        source
            .route("LOCK.INFO b")
            .starts_with(&format!("[\"owner\", \"alice\", \"token\", {first},"))
    );
    // By then the source has told its last token.
    source.route("LOCK.ACQUIRE {b}2 carol 1");
    assert_eq!(source.route("LOCK.RELEASE b alice"), ":1");
    assert!(token(&waiter.receive().to_string()) > token(&first));
}

#[test]
fn a_replica_that_takes_over_during_a_move_does_not_take_a_lock_that_has_left_for_free() {
    let args = ["--cluster-allow-replica-migration", "no"];
    let [source, target, early] = cluster(2, &args);
    let first = source.call("LOCK.ACQUIRE b alice 600000");
    begin_move(SLOT_B, &source, &target);
    assert_eq!(source.migrate(&target, "b"), "OK");
    let late = Node::new(&args);
    late.meet(&source);
    wait_until("it knows the target", || !late.line_on(&target).is_empty());
    late.replicate(&source);
    for heir in [&early, &late] {
        heir.wait_for_sync();
        wait_until("it knows of the move", || {
            heir.line_on(heir).contains("->-")
        });
        wait_until("it is known", || {
            [&target, &early].iter().all(|it| {
                it.line_on(heir).contains("slave") && heir.line_on(it).contains(" connected")
            })
        });
        heir.fail_over();
        wait_until("it has taken over", || heir.is_primary());
        assert_eq!(heir.route("LOCK.ACQUIRE b bob 600000"), "(nil)");
        assert_eq!(heir.route("LOCK.ACQUIRE b alice 600000"), first);
        wait_until("the other follows it", || {
            [&early, &late]
                .iter()
                .all(|it| it.id == heir.id || it.line_on(it).contains(&heir.id))
        });
    }
    assert!(token(&late.route("LOCK.ACQUIRE {b}2 bob 600000")) > token(&first));
    wait_until("the target knows its source", || {
        target.line_on(&target).contains(&late.id)
    });
    end_move(SLOT_B, &late, &target);
    wait_for_agreement(&[source, target, early, late]);
}

#[test]
fn tokens_grow_when_an_empty_slot_moves_to_a_node_that_is_behind() {
    let nodes = cluster::<2>(2, &[]);
    let cycle = |node: &Node| {
        let granted = token(&node.route("LOCK.ACQUIRE b alice 600000"));
        assert_eq!(node.route("LOCK.RELEASE b alice"), ":1");
        granted
    };
    for [source, target] in [[0, 1], [1, 0], [0, 1]].map(|pair| pair.map(|at| &nodes[at])) {
        let before = (0..20).map(|_| cycle(source)).max().unwrap();
        begin_move(SLOT_B, source, target);
        let during = cycle(source);
        end_move(SLOT_B, source, target);
        assert!(before < during && during < cycle(source));
        // No node has had to guess.
        assert!(during < before + 1000);
        wait_for_agreement(&nodes);
    }
}

#[test]
fn keylatch_lock_keeps_its_lock_through_a_reshard_and_a_failover_and_locks_lists_all_shards() {
    let mut nodes = cluster::<4>(3, &[]);
    let url = |node: &Node| format!("redis://{}", node.address());
    let lock = |node: &Node| {
        let mut command = Command::new(keylatch_path());
        command.args([
            "lock",
            "--url",
            &url(node),
            "--ttl",
            "60s",
            "c",
            "--",
            "sh",
            "-c",
            "echo $KEYLATCH_TOKEN; read line",
        ]);
        command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap()
    };
    let first_line = |child: &mut std::process::Child| -> i64 {
        BufReader::new(child.stdout.take().unwrap())
            .lines()
            .next()
            .unwrap()
            .unwrap()
            .parse()
            .unwrap()
    };
    // The second node has `c`, and the first has a replica.
    let mut holder = lock(&nodes[0]);
    let first = first_line(&mut holder);
    let mut waiter = lock(&nodes[2]);
    nodes[1].wait_for_blocked(1);
    nodes[0].route("LOCK.ACQUIRE a alice 600000");
    let listed = output_of(Command::new(keylatch_path()).args(["locks", "--url", &url(&nodes[3])]));
    assert_eq!(
        listed.lines().map(|line| &line[..1]).collect::<String>(),
        "Kca"
    );

    begin_move(7365, &nodes[1], &nodes[0]);
    assert_eq!(nodes[1].migrate(&nodes[0], "c"), "OK");
    nodes[0].wait_for_blocked(1);
    end_move(7365, &nodes[1], &nodes[0]);
    wait_for_agreement(&nodes);
    wait_until("the replica has the lock", || {
        nodes[3].call("LOCK.LIST").contains(&first.to_string())
    });
    fail(&mut nodes, 0);
    wait_until("the replica has taken over", || nodes[3].is_primary());
    nodes[3].wait_for_blocked(1);

    holder.stdin.take().unwrap().write_all(b"\n").unwrap();
    assert!(holder.wait().unwrap().success());
    assert!(first_line(&mut waiter) > first);
    waiter.stdin.take().unwrap().write_all(b"\n").unwrap();
    assert!(waiter.wait().unwrap().success());
    assert_eq!(nodes[1].route("EXISTS c"), ":0");
}

#[test]
fn a_waiting_keylatch_lock_leaves_a_primary_that_has_stalled() {
    let nodes = cluster::<4>(3, &["--lock-replica-timeout", "60000"]);
    assert_eq!(
        &nodes[0].call("LOCK.ACQUIRE b o 600000 REPLICAS 1")[..1],
        ":"
    );
    let url = format!("redis://{}", nodes[1].address());
    let mut waiter = Command::new(keylatch_path())
        .args(["lock", "--url", &url, "b", "--", "true"])
        .spawn()
        .unwrap();
    nodes[0].wait_for_blocked(1);
    kill(Pid::from_raw(nodes[0].child.id() as i32), Signal::SIGSTOP).unwrap();
    assert_eq!(nodes[3].call("CLUSTER FAILOVER TAKEOVER"), "OK");
    nodes[3].wait_for_blocked(1);
    assert_eq!(nodes[3].call("LOCK.RELEASE b o"), ":1");
    assert!(waiter.wait().unwrap().success());
}
