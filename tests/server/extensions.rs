//! Servers with extensions, over real sockets. Most are that of `examples/extended.rs`.

#[allow(dead_code)]
#[path = "../../examples/extended.rs"]
mod example;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::mpsc;
use std::time::Duration;

use keylatch::extension::{Extension, Flag, Role};
use keylatch::testing::process::{self, Connection, free_port, keylatch_path, wait_until};
use keylatch::{Builder, Server};
use tempfile::TempDir;

fn connect(server: &Server) -> Connection {
    Connection::to(server.address()).unwrap()
}

fn start_in(builder: Builder, dir: &TempDir, args: &[&str]) -> Server {
    let place = ["--dir", dir.path().to_str().unwrap()];
    builder.start_with(place.iter().chain(args)).unwrap()
}

#[test]
fn the_example_limits_refuses_and_counts_beside_a_plain_server() {
    let (server, plain) = (example::server().start().unwrap(), Server::start().unwrap());
    let mut client = connect(&server);
    assert_eq!(
        [(); 3].map(|()| client.call("RATE.LIMIT k 2 600000")),
        [":1", ":1", ":0"]
    );
    for bad in ["x 1", "1 0", "-1 1", "1 9223372036854775807"] {
        assert!(
            client
                .call(&format!("RATE.LIMIT bad {bad}"))
                .starts_with("(error) ERR")
        );
    }
    assert_eq!(client.call("RATE.LIMIT bad 0 1"), ":0");
    assert_eq!(client.call("EXISTS bad"), ":0");
    assert_eq!(
        client.call("KEYS *"),
        "(error) ERR KEYS is refused here: use SCAN"
    );
    client.call("LOCK.ACQUIRE kept alice 600000");
    client.call("LOCK.ACQUIRE freed alice 600000");
    client.call("LOCK.RELEASE freed alice");
    server.advance_clock(Duration::from_secs(601));
    assert_eq!(client.info("guard_expired_leases"), "1");
    assert_eq!(client.call("RATE.LIMIT k 2 600000"), ":1");

    let mut client = connect(&plain);
    assert!(client.call("RATE.LIMIT k 2 1").contains("unknown command"));
    assert_eq!(
        [client.call("KEYS *"), client.call("MODULE LIST")],
        ["[]", "[]"]
    );
}

#[test]
fn the_example_s_command_survives_a_restart() {
    for args in [["--appendonly", "yes"], ["--save", "3600 1"]] {
        let dir = TempDir::new().unwrap();
        let start = |builder| start_in(builder, &dir, &args);
        for expected in [":1", ":1", ":0"] {
            let server = start(example::server());
            assert_eq!(connect(&server).call("RATE.LIMIT k 2 600000"), expected);
        }
        let plain = start(Builder::new());
        assert_eq!(connect(&plain).call("GET k"), "\"2\"");
        plain.advance_clock(Duration::from_secs(601));
        assert_eq!(connect(&plain).call("GET k"), "(nil)");
    }
}

#[test]
fn the_example_s_command_obeys_key_acls() {
    let user = "--user app on nopass ~rate:* +rate.limit".split(' ');
    let server = example::server().start_with(user).unwrap();
    let mut client = connect(&server);
    assert_eq!(client.call("AUTH app x"), "OK");
    assert_eq!(client.call("RATE.LIMIT rate:1 1 600000"), ":1");
    assert_eq!(
        client.call("RATE.LIMIT other 1 600000"),
        "(error) NOPERM No permissions to access a key"
    );
    assert!(client.call("SET rate:1 0").contains("NOPERM"));
    assert_eq!(connect(&server).call("MGET rate:1 other"), "[\"1\", (nil)]");
}

#[test]
#[ignore = "needs redis-server"]
fn the_example_s_command_reaches_a_stock_redis_replica() {
    let (dir, clumsy) = (
        TempDir::new().unwrap(),
        keylatch::extension::Command::new("TRIP", 1),
    );
    let clumsy = Extension::new("clumsy", ()).command(clumsy.flag(Flag::Write), |_, server, _| {
        server.call(&[b"INCR", b"before"])?;
        panic!("halfway");
    });
    let primary = start_in(example::server().extension(clumsy), &dir, &[]);
    let port = primary.address().port().to_string();
    let replica = process::Server::redis(&["--replicaof", "127.0.0.1", &port]);
    let (mut client, mut copy) = (connect(&primary), replica.connect());
    wait_until("it has synced", || copy.info("master_link_status") == "up");
    assert!(client.call("TRIP").contains("has panicked"));
    assert_eq!(
        [(); 3].map(|()| client.call("RATE.LIMIT k 2 600000")),
        [":1", ":1", ":0"]
    );
    assert_eq!(client.call("WAIT 1 0"), ":1");
    assert_eq!(copy.call("MGET k before"), r#"["2", "1"]"#);
    assert_eq!(copy.call("PEXPIRETIME k"), client.call("PEXPIRETIME k"));
    assert_eq!(copy.info("unexpected_error_replies"), "0");
}

fn example_program() -> PathBuf {
    Path::new(keylatch_path()).with_file_name("examples/extended")
}

#[test]
#[ignore = "needs cargo build --example extended"]
fn the_example_is_a_whole_program_that_survives_a_kill() {
    let args = ["--appendonly", "yes"];
    let server = process::Server::start(|| Command::new(example_program()), &args);
    assert_eq!(server.connect().call("RATE.LIMIT k 1 600000"), ":1");
    let mut server = server.succeed(example_program(), &args);
    let mut client = server.connect();
    assert_eq!(client.call("RATE.LIMIT k 1 600000"), ":0");
    assert_eq!(client.info("mem_allocator"), "mimalloc");
    client.send("SHUTDOWN");
    assert!(server.wait_for_exit().success());
}

#[test]
fn a_cluster_routes_the_command_and_tells_of_a_failover() {
    let nodes = [(); 2].map(|()| {
        let (sender, roles) = mpsc::channel();
        let stray = keylatch::extension::Command::new("STRAY", 2).keys(1, 1, 1);
        let extension = Extension::new("node", sender)
            .on_role(|sender, _, role| {
                let _ = sender.send(role);
                Ok(())
            })
            .command(stray, |_, server, _| server.call(&[b"GET", b"b"]));
        let (dir, bus) = (TempDir::new().unwrap(), free_port().to_string());
        let port = free_port().to_string();
        let args = [
            "--port",
            &port,
            "--cluster-enabled",
            "yes",
            "--cluster-port",
            &bus,
        ];
        let server = start_in(example::server().extension(extension), &dir, &args);
        (server, roles, bus, dir)
    });
    let [mut first, mut second] = nodes.each_ref().map(|node| connect(&node.0));
    let port = nodes[0].0.address().port();
    assert_eq!(first.call("CLUSTER ADDSLOTSRANGE 0 16383"), "OK");
    assert_eq!(
        second.call(&format!("CLUSTER MEET 127.0.0.1 {port} {}", nodes[0].2)),
        "OK"
    );
    wait_until("the cluster is up", || {
        [&mut first, &mut second]
            .iter_mut()
            .all(|it| it.call("CLUSTER INFO").contains("cluster_state:ok"))
    });
    assert_eq!(first.call("RATE.LIMIT a 1 600000"), ":1");
    assert_eq!(
        second.call("RATE.LIMIT a 1 600000"),
        format!("(error) MOVED 15495 127.0.0.1:{port}")
    );
    assert_eq!(first.call("STRAY b"), "(nil)");
    assert!(first.call("STRAY a").contains("same slot"));

    let id = first.request(&["CLUSTER", "MYID"]).text();
    assert_eq!(second.call(&format!("CLUSTER REPLICATE {id}")), "OK");
    wait_until("it has synced, and is known to", || {
        second
            .call("INFO replication")
            .contains("master_link_status:up")
            && first.call("CLUSTER NODES").contains("slave")
    });
    wait_until("it accepts a failover", || {
        second.call("CLUSTER FAILOVER") == "OK"
    });
    let next_role = |at: usize| nodes[at].1.recv_timeout(process::PATIENCE).unwrap();
    assert_eq!(
        [1, 1, 1].map(next_role),
        [Role::Primary, Role::Replica, Role::Primary]
    );
    assert_eq!([0, 0].map(next_role), [Role::Primary, Role::Replica]);
    wait_until("the new primary serves", || {
        second.call("RATE.LIMIT a 1 600000") == ":0"
    });
}

#[cfg(feature = "consensus")]
#[test]
fn in_a_group_a_relayed_request_is_filtered_once() {
    use keylatch::extension::{Error, Verdict};
    use std::io::Write;

    let (ports, (sender, seen)) = ([(); 3].map(|()| free_port().to_string()), mpsc::channel());
    let members = ports.each_ref().map(|port| format!("127.0.0.1:{port}"));
    let nodes = ports.each_ref().map(|port| {
        let extension = Extension::new("watcher", sender.clone()).filter(|sender, request| {
            if request.args().any(|word| word == b"k") {
                let _ = sender.send(request.command().unwrap().to_owned());
            }
            match request.command() {
                Some("append") => Verdict::Rewrite(vec!["INCR".into(), "k".into()]),
                Some("select") => Verdict::Refuse(Error::new("one database")),
                _ => Verdict::Pass,
            }
        });
        let mut args = vec![
            "--port",
            port,
            "--consensus-timeout",
            "2000",
            "--consensus-members",
        ];
        args.extend(members.iter().map(String::as_str));
        let dir = TempDir::new().unwrap();
        (
            start_in(example::server().extension(extension), &dir, &args),
            dir,
        )
    });
    let leads = |node: &(Server, TempDir)| connect(&node.0).info("consensus_role") == "leader";
    wait_until("there is a leader", || nodes.iter().any(leads));
    let mut client = connect(&nodes.iter().find(|node| !leads(node)).unwrap().0);
    let lines = [
        ("RATE.LIMIT k 2 600000", ":1"),
        ("KEYS k", "(error) ERR KEYS is refused here: use SCAN"),
        ("APPEND k x", ":2"),
        ("SELECT 1", "(error) ERR one database"),
        ("MULTI", "OK"),
        ("DEL k", "QUEUED"),
        ("SELECT 1", "(error) ERR one database"),
        (
            "EXEC",
            "(error) EXECABORT Transaction discarded because of previous errors.",
        ),
        ("EVAL \"return redis.call('get', 'k')\" 0", "\"2\""),
        ("RATE.LIMIT k 2 600000", ":0"),
    ];
    let pipeline = lines.map(|(line, _)| format!("{line}\r\n")).concat();
    client.stream.write_all(pipeline.as_bytes()).unwrap();
    for (line, expected) in lines {
        assert_eq!(client.receive().to_string(), expected, "{line}");
    }
    let mut seen: Vec<_> = seen.try_iter().collect();
    seen.sort();
    assert_eq!(seen, ["append", "del", "get", "rate.limit", "rate.limit"]);
}
