//! Failovers, restarts, `nodes.conf` and the bus.

use std::fs;
use std::io::Write;
use std::net::TcpStream;
use std::process::Command;

use keylatch::testing::process::{Connection, free_port, keylatch_path, wait_until};

use super::fleet::{Node, SLOT_B, begin_move, cluster, fail, wait_for_agreement};
use crate::tls::authority::Authority;

#[test]
fn a_replica_replaces_a_dead_primary_which_comes_back_as_its_replica() {
    let mut nodes = cluster::<4>(3, &[]);
    let mut client = nodes[0].connect();
    let token = client.call("LOCK.ACQUIRE b alice 600000");
    let unseen: i64 = client.call("LOCK.ACQUIRE {b}2 alice 600000")[1..]
        .parse()
        .unwrap();
    client.call("LOCK.RELEASE {b}2 alice");
    assert_eq!(client.call("WAIT 1 0"), ":1");
    fail(&mut nodes, 0);
    wait_until("the replica has taken over", || nodes[3].is_primary());
    assert_eq!(nodes[1].route("LOCK.ACQUIRE b alice 600000"), token);
    assert!(
        nodes[1].route("LOCK.ACQUIRE {b}2 bob 600000")[1..]
            .parse::<i64>()
            .unwrap()
            > unseen
    );
    assert!(
        !fs::read_to_string(nodes[1].path("nodes.conf"))
            .unwrap()
            .contains("lastVoteEpoch 0")
    );

    let id = nodes[0].id.clone();
    nodes[0].restart(&[]);
    assert_eq!(nodes[0].id, id);
    assert!(nodes[0].call("SET b bob").starts_with("(error)"));
    nodes[0].wait_for_sync();
    wait_for_agreement(&nodes);
    assert_eq!(
        nodes[0].call(&format!("CLUSTER COUNTKEYSINSLOT {SLOT_B}")),
        ":2"
    );
}

#[test]
fn a_manual_failover_loses_no_write_redirects_waiters_and_can_be_taken_back() {
    let nodes = cluster::<2>(1, &[]);
    let mut count = 0;
    for [old, new] in [[0, 1], [1, 0], [0, 1]].map(|pair| pair.map(|at| &nodes[at])) {
        let (mut waiter, mut writer) = (old.connect(), old.connect());
        waiter.send("BLPOP {b}list 0");
        old.wait_for_blocked(1);
        new.fail_over();
        let moved = format!("(error) MOVED {SLOT_B} {}", new.address());
        wait_until("writes are redirected", || {
            let reply = writer.call("INCR b");
            count += usize::from(reply != moved);
            reply == moved
        });
        assert_eq!(waiter.receive().to_string(), moved);
        assert_eq!(new.call("INCRBY b 0"), format!(":{count}"));
        old.wait_for_sync();
        wait_for_agreement(&nodes);
    }
    assert_eq!(nodes[0].connect().info("sync_full"), "1");
}

#[test]
fn a_replica_restarts_from_a_rewritten_config_and_is_emptied_by_a_reset() {
    let [primary] = cluster(1, &[]);
    primary.ok("SET b 1");
    let folder = std::sync::Arc::new(tempfile::TempDir::new().unwrap());
    fs::write(folder.path().join("conf"), "cluster-enabled yes\n").unwrap();
    let start = || {
        let command = || {
            let mut command = Command::new(keylatch_path());
            command.args(["conf", "--cluster-port", &free_port().to_string()]);
            command
        };
        Node {
            server: keylatch::testing::process::Server::start_in(&folder, command, &[]),
            id: String::new(),
        }
    };
    let replica = start();
    replica.meet(&primary);
    replica.replicate(&primary);
    replica.ok("CONFIG REWRITE");
    drop(replica);
    let replica = start();
    replica.wait_for_sync();
    assert_eq!(replica.call("DBSIZE"), ":1");
    replica.ok("CLUSTER RESET");
    assert!(replica.is_primary() && replica.call("DBSIZE") == ":0");
}

#[test]
fn a_start_that_cannot_work_says_why() {
    let [mut node] = cluster(1, &[]);
    let folder = node.path("");
    let failure = |args: &[&str]| {
        let ports = [(); 2].map(|()| free_port().to_string());
        let mut command = Command::new(keylatch_path());
        command.args([
            "--cluster-enabled",
            "yes",
            "--bind",
            "127.0.0.1",
            "--port",
            &ports[0],
            "--cluster-port",
            &ports[1],
        ]);
        let output = command.args(args).current_dir(&folder).output().unwrap();
        assert!(!output.status.success());
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
    };
    assert!(failure(&[]).contains("another node is using it"));
    node.kill();
    assert!(
        failure(&["--replicaof", "127.0.0.1", &node.port.to_string()])
            .contains("not allowed in cluster mode")
    );
    assert!(failure(&["--cluster-databases", "2"]).contains("cluster-databases: in cluster mode"));
    let damaged = fs::read_to_string(node.path("nodes.conf"))
        .unwrap()
        .replace("16383", "x");
    fs::write(node.path("nodes.conf"), &damaged).unwrap();
    assert!(failure(&[]).contains("line 1: a slot is not a number"));
    assert_eq!(
        fs::read_to_string(node.path("nodes.conf")).unwrap(),
        damaged
    );
}

#[test]
fn a_node_that_cannot_save_its_file_stops() {
    let [mut node] = cluster(1, &[]);
    fs::create_dir(node.path("nodes.conf.temp")).unwrap();
    node.connect().send("CLUSTER DELSLOTS 1");
    assert!(!node.wait_for_exit().success());
    assert!(node.log().contains("nodes.conf"));
}

#[test]
fn garbage_on_the_bus_closes_only_its_link_and_the_bus_listens_only_where_bind_says() {
    let nodes = cluster::<2>(2, &[]);
    wait_until("there is a link each way", || {
        nodes[0]
            .call("CLUSTER LINKS")
            .matches("create-time")
            .count()
            == 2
    });
    let (links, port) = (
        nodes[0].call("CLUSTER LINKS"),
        nodes[0].bus_port().parse::<u16>().unwrap(),
    );
    for garbage in [
        &b"PING\r\n"[..],
        b"RCmb\0\0\0\x01",
        b"RCmb\0\0\0\x10\0\x01\0\0\0\0\0\0",
    ] {
        let mut stranger = Connection::to(("127.0.0.1", port)).unwrap();
        stranger.stream.write_all(garbage).unwrap();
        assert!(stranger.is_closed());
    }
    let times = |links: &str| {
        links
            .split("create-time")
            .skip(1)
            .map(|it| it[..18].to_owned())
            .collect::<Vec<_>>()
    };
    assert_eq!(times(&nodes[0].call("CLUSTER LINKS")), times(&links));
    assert!(nodes[0].is_up());
    if cfg!(target_os = "linux") {
        assert!(TcpStream::connect(("127.0.0.2", port)).is_err());
        nodes[0].ok("CONFIG SET bind \"127.0.0.1 127.0.0.2\"");
        assert!(TcpStream::connect(("127.0.0.2", port)).is_ok());
    }
}

#[test]
fn the_bus_replication_and_migrate_speak_tls_and_each_client_is_told_its_kind_of_port() {
    let start = |ca: &Authority| {
        let port = free_port();
        let args = [
            "--tls-cluster",
            "yes",
            "--tls-replication",
            "yes",
            "--tls-port",
            &port.to_string(),
            "--cluster-announce-ip",
            "localhost",
        ];
        (Node::new(&[&ca.flags()[..], &args].concat()), port)
    };
    let ca = Authority::new();
    let (nodes, ports): (Vec<_>, Vec<_>) = (0..3).map(|_| start(&ca)).unzip();
    let (stranger, _) = start(&Authority::new());
    super::fleet::join(&nodes, 2);
    stranger.meet(&nodes[0]);
    assert_eq!(
        ca.connect(ports[1]).call("GET b"),
        format!("(error) MOVED {SLOT_B} localhost:{}", ports[0])
    );
    assert_eq!(
        nodes[1].call("GET b"),
        format!("(error) MOVED {SLOT_B} localhost:{}", nodes[0].port)
    );
    nodes[0].ok("SET b 1");
    begin_move(SLOT_B, &nodes[0], &nodes[1]);
    nodes[0].ok(&format!("MIGRATE 127.0.0.1 {} b 0 60000", ports[1]));
    assert_eq!(nodes[1].call("DBSIZE"), ":1");
    assert_eq!(nodes[0].line_on(&stranger), "");
}
