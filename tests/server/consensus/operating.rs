//! Starting, stopping and changing a group, and what it keeps on disk.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;

use super::{CALM, ask};
use crate::persistence::fill;
use keylatch::testing::contents::assert_same;
use keylatch::testing::group::Group;
use keylatch::testing::process::{Server, free_port, keylatch_path, wait_until};

fn plan(count: usize, args: &[&str]) -> Group {
    Group::plan(count, args, Box::new(|_| Command::new(keylatch_path())))
}

fn token(reply: String) -> i64 {
    reply[1..].parse().expect(&reply)
}

#[test]
fn a_group_starts_from_a_dump_and_gives_one_back() {
    let lone = Server::keylatch(&[]);
    let mut client = lone.connect();
    fill(&mut client, "a");
    let first = token(client.call("LOCK.ACQUIRE job alice 600000"));
    client.call("SAVE");
    let unsaved = token(client.call("LOCK.ACQUIRE other alice 600000"));

    let mut group = plan(3, CALM);
    group.nodes = (0..3)
        .map(|it| {
            group.start_in(
                it,
                if it == 1 {
                    Arc::clone(&lone.dir)
                } else {
                    TempDir::new().unwrap().into()
                },
            )
        })
        .collect();
    drop(lone);
    assert_eq!(
        token(ask(&group.nodes[0], "LOCK.ACQUIRE job alice 600000")),
        first
    );
    let last = token(ask(&group.nodes[2], "LOCK.ACQUIRE other bob 600000"));
    assert!(last > unsaved);

    let (keys, follower) = (ask(&group.nodes[0], "DBSIZE"), group.follower());
    let applied = |node: &Server| {
        node.connect()
            .info("consensus_applied_index")
            .parse::<u64>()
            .unwrap()
    };
    let goal = group.nodes.iter().map(applied).max();
    wait_until("it has caught up", || {
        Some(applied(&group.nodes[follower])) >= goal
    });
    let mut admin = group.nodes[follower].connect();
    assert!(admin.call("BGSAVE").starts_with("Background saving"));
    wait_until("it is saved", || admin.info("rdb_saves") == "1");
    let lone = group
        .nodes
        .swap_remove(follower)
        .succeed(keylatch_path(), &[]);
    assert_eq!(lone.connect().call("DBSIZE"), keys);
    assert_eq!(lone.connect().call("FCALL a 0"), ":1");
    assert!(token(lone.connect().call("LOCK.ACQUIRE third carol 1000")) > last);
}

#[test]
fn the_log_is_compacted_and_a_member_that_was_away_gets_the_snapshot() {
    let mut group = Group::start(3, &[CALM, &["--consensus-log-size", "64kb"]].concat());
    let (leader, away) = (group.leader(), group.follower());
    group.kill(away);
    let mut client = group.nodes[leader].connect();
    for number in 0..1000 {
        assert_eq!(
            client
                .request(&["SET", &format!("k{}", number % 20), &"v".repeat(number)])
                .text(),
            "OK"
        );
    }
    assert!(client.info("consensus_log_bytes").parse::<u64>().unwrap() < 400_000);
    let expected = client.contents();
    group.restart(away);
    let goal: u64 = client.info("consensus_applied_index").parse().unwrap();
    let mut admin = group.nodes[away].connect();
    wait_until("it has caught up", || {
        admin
            .info("consensus_applied_index")
            .parse::<u64>()
            .unwrap()
            >= goal
    });
    for other in [leader, 3 - leader - away] {
        assert_eq!(
            ask(
                &group.nodes[away],
                &format!("CONSENSUS.REMOVE {}", group.addresses[other])
            ),
            "OK"
        );
        group.kill(other);
    }
    group.restart(away);
    assert_eq!(group.leader(), away);
    assert_same(
        &expected,
        &group.nodes[away].connect().contents(),
        "the last member",
    );
}

#[test]
fn a_node_that_has_lost_its_folder_has_no_vote_until_it_is_added() {
    let mut group = Group::start(3, CALM);
    assert_eq!(ask(&group.nodes[0], "SET k v"), "OK");
    group.kill(0);
    group.wipe(1);
    group.restart(2);
    assert!(
        group.nodes[2]
            .connect()
            .call("GET k")
            .contains("MASTERDOWN")
    );
    group.restart(0);
    assert_eq!(ask(&group.nodes[1], "GET k"), r#""v""#);
    assert_eq!(group.nodes[1].connect().info("consensus_role"), "outsider");
    wait_until("it says what to do", || {
        group.nodes[1].log().contains("send CONSENSUS.ADD")
    });
    assert_eq!(
        ask(
            &group.nodes[1],
            &format!("CONSENSUS.ADD {}", group.addresses[1])
        ),
        "OK"
    );
    group.kill(0);
    assert_eq!(ask(&group.nodes[2], "GET k"), r#""v""#);

    let unsafe_change = ask(
        &group.nodes[2],
        &format!("CONSENSUS.REMOVE {}", group.addresses[1]),
    );
    assert!(unsafe_change.contains("no majority"), "{unsafe_change}");
    let port = free_port();
    group.ports.push(port);
    group.addresses.push(format!("127.0.0.1:{port}"));
    assert!(
        ask(&group.nodes[2], &format!("CONSENSUS.ADD 127.0.0.1:{port}"))
            .contains("cannot be reached")
    );
    group.launch();
    assert_eq!(
        ask(&group.nodes[2], &format!("CONSENSUS.ADD 127.0.0.1:{port}")),
        "OK"
    );
    assert_eq!(
        ask(
            &group.nodes[2],
            &format!("CONSENSUS.REMOVE {}", group.addresses[0])
        ),
        "OK"
    );
    group.kill(2);
    assert_eq!(ask(&group.nodes[3], "GET k"), r#""v""#);
}

#[test]
fn a_leader_that_is_told_to_stop_hands_over_without_waiting_for_the_timeout() {
    for count in [3, 5] {
        let mut group = Group::start(count, CALM);
        let (old, follower) = (group.leader(), group.follower());
        let mut client = group.nodes[old].connect();
        assert_eq!(client.call("INCR n"), ":1");
        wait_until("all have met", || {
            client.call("INFO consensus").matches("reachable=1").count() == count
        });
        kill(
            Pid::from_raw(group.nodes[old].child.id() as i32),
            Signal::SIGTERM,
        )
        .unwrap();
        assert!(group.nodes[old].wait_for_exit().success());
        assert!(
            group.nodes[old].log().contains("No longer the leader"),
            "{}",
            group.nodes[old].log()
        );
        assert_eq!(ask(&group.nodes[follower], "GET n"), r#""1""#);
    }
}

#[test]
fn a_survivor_keeps_its_dump_and_can_go_on_alone() {
    let mut group = Group::start(3, &[CALM, &["--save", "3600 1"]].concat());
    let leader = group.leader();
    assert_eq!(ask(&group.nodes[leader], "SET k v"), "OK");
    let mut admin = group.nodes[leader].connect();
    let old_token = token(admin.call("LOCK.ACQUIRE a me 1000"));
    wait_until("it is saved", || admin.call("SAVE") == "OK");
    let (id, dump) = (
        admin.info("consensus_id"),
        fs::read(group.nodes[leader].path("dump.rdb")).unwrap(),
    );
    (0..3).for_each(|it| group.kill(it));
    group.restart(leader);
    let mut admin = group.nodes[leader].connect();
    assert!(admin.call("SAVE").contains("has not caught up"));
    assert_eq!(admin.call("BGSAVE"), "Background saving scheduled");
    admin.send("SHUTDOWN");
    assert!(group.nodes[leader].wait_for_exit().success());
    assert_eq!(
        fs::read(group.nodes[leader].path("dump.rdb")).unwrap(),
        dump
    );

    let mut alone = Command::new(keylatch_path());
    alone
        .current_dir(&*group.nodes[leader].dir)
        .args(["--port", &group.ports[leader].to_string()]);
    assert!(
        String::from_utf8_lossy(&alone.output().unwrap().stderr).contains("must not serve alone")
    );

    group.launcher = Box::new(move |_| {
        let mut command = Command::new(keylatch_path());
        command.args(["--consensus-recover", &id]);
        command
    });
    group.restart(leader);
    assert_eq!(ask(&group.nodes[leader], "GET k"), r#""v""#);
    assert!(token(ask(&group.nodes[leader], "LOCK.ACQUIRE b me 1000")) > old_token + (1 << 32));
    let other = (leader + 1) % 3;
    group.wipe(other);
    assert_eq!(
        ask(
            &group.nodes[leader],
            &format!("CONSENSUS.ADD {}", group.addresses[other])
        ),
        "OK"
    );
    group.restart(leader);
    assert_eq!(ask(&group.nodes[other], "GET k"), r#""v""#);
    assert_eq!(group.nodes[leader].connect().info("consensus_members"), "2");
}

#[test]
fn a_script_that_a_shutdown_cuts_short_leaves_nothing_in_the_log_or_the_aof() {
    let stop_halfway = |server: &mut Server| {
        let (mut client, mut admin) = (server.connect(), server.connect());
        assert_eq!(ask(server, "MSET from 100 to 0"), "OK");
        let script = r#"EVAL "redis.call('decr', 'from') while true do end" 0"#;
        ["MULTI", "DECR from", script, "INCRBY to 2", "EXEC"]
            .iter()
            .for_each(|line| client.send(line));
        wait_until("it is busy", || admin.call("PING").contains("BUSY"));
        admin.send("SHUTDOWN NOSAVE");
        server.wait_for_exit();
    };
    let (busy, whole) = (["--busy-reply-threshold", "10"], r#"["100", "0"]"#);
    let mut group = Group::start(3, &[CALM, &busy].concat());
    let (leader, follower) = (group.leader(), group.follower());
    stop_halfway(&mut group.nodes[leader]);
    assert_eq!(ask(&group.nodes[follower], "MGET from to"), whole);

    let mut lone = Server::keylatch(&[&busy[..], &["--appendonly", "yes"]].concat());
    stop_halfway(&mut lone);
    assert_eq!(
        ask(
            &lone.succeed(keylatch_path(), &["--appendonly", "yes"]),
            "MGET from to"
        ),
        whole
    );
}

#[test]
fn what_would_fork_the_data_is_refused() {
    let mut group = Group::start(1, &["--enable-debug-command", "yes"]);
    let leader = group.leader();
    let mut client = group.nodes[leader].connect();
    let script = r#"EVAL "redis.set_repl(redis.REPL_NONE) redis.call('set', 'k', 1)" 0"#;
    let lines = [
        "REPLICAOF 127.0.0.1 1",
        "FAILOVER",
        "PSYNC ? -1",
        "BGREWRITEAOF",
        "DEBUG RELOAD",
        "CONFIG SET appendonly yes",
        "MIGRATE 127.0.0.1 1 k 0 1",
        "CLOCK.ADVANCE 1",
        script,
    ];
    for line in lines {
        let reply = client.call(line);
        assert!(
            reply.starts_with("(error) ERR") && reply.contains("consensus group"),
            "{line}: {reply}"
        );
    }
    assert_eq!(client.call("EXISTS k"), ":0");
    assert!(
        Server::keylatch(&[])
            .connect()
            .call("SENTINEL masters")
            .contains("in no consensus group")
    );

    let (dir, port) = (TempDir::new().unwrap(), free_port().to_string());
    let (own, bus) = (format!("127.0.0.1:{port}"), free_port().to_string());
    for (args, expected) in [
        (
            &[&own, "--replicaof", "127.0.0.1", "1"][..],
            "replicaof cannot be used with consensus-members",
        ),
        (
            &[&own, "--cluster-enabled", "yes", "--cluster-port", &bus],
            "cluster-enabled cannot be used with consensus-members",
        ),
        (&["127.0.0.1:1"], "name it in consensus-self"),
        (&[&own, &own], "an address is there twice"),
    ] {
        let mut command = Command::new(keylatch_path());
        command
            .current_dir(&dir)
            .args(["--port", &port, "--consensus-members"]);
        let output = command.args(args).output().unwrap();
        let text = String::from_utf8_lossy(&output.stderr);
        assert!(
            !output.status.success() && text.contains(expected),
            "{text}"
        );
    }
}

/// The fixture is the folder of a group of one, whose member was at 127.0.0.1:7001.
#[test]
fn a_stored_log_opens() {
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/format-3-consensus");
    let dir = Arc::new(TempDir::new().unwrap());
    fs::create_dir(dir.path().join("consensus-7001")).unwrap();
    for file in fs::read_dir(fixture.join("consensus-7001"))
        .unwrap()
        .flatten()
    {
        fs::copy(
            file.path(),
            dir.path().join("consensus-7001").join(file.file_name()),
        )
        .unwrap();
    }
    let args = [
        "--consensus-members",
        "127.0.0.1:7001",
        "--consensus-self",
        "127.0.0.1:7001",
    ];
    let server = Server::start_in(&dir, || Command::new(keylatch_path()), &args);
    let expected = fs::read_to_string(fixture.join("expected.txt")).unwrap();
    for (line, reply) in expected
        .lines()
        .map(|line| line.split_once(" => ").unwrap())
    {
        assert_eq!(ask(&server, line), reply);
    }
}
