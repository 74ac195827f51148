//! Any node serves any client.

use std::io::{Read, Write};
use std::net::Shutdown;
use std::process::Command;

use super::{CALM, ask};
use crate::clients::output_of;
use crate::tls::authority::Authority;
use keylatch::testing::group::Group;
use keylatch::testing::process::{free_port, keylatch_path, wait_until};

#[test]
fn a_follower_relays_a_client_and_answers_for_itself_in_order() {
    let mut group = Group::start(3, CALM);
    let (leader, follower) = (group.leader(), group.follower());
    let (port, mut client) = (group.ports[follower], group.nodes[follower].connect());
    let script = [
        ("SELECT 3", "OK"),
        ("CLIENT SETNAME worker", "OK"),
        ("SET job alice NX EX 30", "OK"),
        ("CONFIG GET port", &format!(r#"["port", "{port}"]"#)),
        ("SET job bob NX EX 30", "(nil)"),
        ("CLIENT GETNAME", r#""worker""#),
        ("MULTI", "OK"),
        ("INCR n", "QUEUED"),
        ("PING", "QUEUED"),
        ("EXEC", "[:1, PONG]"),
        ("MULTI", "OK"),
        (
            "CONFIG SET hz 5",
            "(error) ERR 'config|set' concerns one node of the group: send it outside a transaction",
        ),
        ("DISCARD", "OK"),
        ("BLPOP nothing 0.05", "(nil array)"),
        (
            "ROLE",
            &format!(
                r#"["slave", "127.0.0.1", :{}, "connected""#,
                group.ports[leader]
            ),
        ),
        ("WAIT 1 0", ":1"),
        ("HELLO 3", "{"),
        ("CONFIG GET port", &format!(r#"{{"port": "{port}"}}"#)),
        ("GET missing", "(null)"),
        ("QUIT", "OK"),
    ];
    script.iter().for_each(|(line, _)| client.send(line));
    for (line, expected) in script {
        let reply = client.receive().to_string();
        assert!(reply.starts_with(expected), "{line}: {reply}");
    }
    assert!(client.is_closed());
    let mut direct = group.nodes[leader].connect();
    assert_eq!(
        [direct.call("SELECT 3"), direct.call("GET job")],
        ["OK", r#""alice""#]
    );

    // As with `echo ... | nc`.
    let (mut socket, mut answer) = (group.nodes[follower].connect().stream, String::new());
    socket.write_all(b"INCR once\r\nPING\r\n").unwrap();
    socket.shutdown(Shutdown::Write).unwrap();
    socket.read_to_string(&mut answer).unwrap();
    assert_eq!(answer, ":1\r\n+PONG\r\n");

    let (mut client, value) = (group.nodes[follower].connect(), "v".repeat(3 << 20));
    assert_eq!(client.request(&["SET", "large", &value]).text(), "OK");
    (0..5).for_each(|_| client.send("GET large"));
    assert!((0..5).all(|_| client.receive().text() == value));
}

#[test]
fn waiters_and_listeners_on_different_nodes_meet() {
    let mut group = Group::start(3, CALM);
    let leader = group.leader();
    let [mut admin, mut holder, mut waiter, mut listener] =
        [0, 1, 2, 2].map(|it| group.nodes[(leader + it) % 3].connect());
    listener.call("SUBSCRIBE news");
    assert_eq!(holder.call("PUBLISH news hello"), ":1");
    assert_eq!(
        listener.receive().to_string(),
        r#"["message", "news", "hello"]"#
    );
    let first = holder.call("LOCK.ACQUIRE job alice 600000 EPHEMERAL REPLICAS 1");
    waiter.send("LOCK.ACQUIRE job bob 600000 WAIT 0");
    let address = waiter.stream.local_addr().unwrap().to_string();
    wait_until("bob waits", || {
        admin.call("LOCK.WAITERS job").contains(&address)
    });
    drop(holder);
    let token = |reply: &str| reply[1..].parse::<i64>().unwrap();
    assert_eq!(token(&waiter.receive().to_string()), token(&first) + 1);
}

#[test]
fn members_and_relays_use_the_password_and_tls_of_replicas_and_the_client_s_own_user() {
    let (ca, tls_ports) = (Authority::new(), [(); 3].map(|()| free_port()));
    let args = [
        "--tls-replication",
        "yes",
        "--requirepass",
        "secret",
        "--user",
        "app",
        "on",
        ">pw",
        "~app:*",
        "+@all",
        "-@admin",
    ];
    let launcher = move |index: usize| {
        let mut command = Command::new(keylatch_path());
        command.args(["--tls-port", &tls_ports[index].to_string()]);
        command
    };
    let mut group = Group::plan(3, &[CALM, &ca.flags(), &args].concat(), Box::new(launcher));
    group.addresses = tls_ports.map(|port| format!("127.0.0.1:{port}")).into();
    group.launch();
    let (mut client, value) = (ca.connect(tls_ports[group.follower()]), "v".repeat(1 << 20));
    assert!(client.call("GET app:1").contains("NOAUTH"));
    assert_eq!(client.call("AUTH app pw"), "OK");
    assert_eq!(client.request(&["SET", "app:1", &value]).text(), "OK");
    for refused in [
        "GET other",
        "CONFIG GET port",
        "CONSENSUS.RELAY default a 2 0 b c d",
        "CONSENSUS.LINK 1",
        "CONSENSUS.PASS +OK",
    ] {
        assert!(client.call(refused).contains("NOPERM"), "{refused}");
    }
    assert_eq!(
        [client.call("AUTH secret"), client.call("GET other")],
        ["OK", "(nil)"]
    );
    assert_eq!(client.call("CONFIG GET hz"), r#"["hz", "10"]"#);
    assert_eq!(client.call("RESET"), "RESET");
    assert!(
        ["GET other", "CONFIG GET hz"]
            .iter()
            .all(|line| client.call(line).contains("NOAUTH"))
    );
}

#[test]
fn sentinel_clients_hear_of_the_new_leader_and_relayed_ones_are_closed() {
    let mut group = Group::start(3, CALM);
    let (old, follower) = (group.leader(), group.follower());
    let [mut sentinel, mut client] = [(); 2].map(|()| group.nodes[follower].connect());
    let token = client.call("LOCK.ACQUIRE job alice 600000");
    wait_until("it knows the members", || {
        sentinel.info("consensus_members") == "3"
    });
    let address = |port| format!(r#"["127.0.0.1", "{port}"]"#);
    assert_eq!(
        sentinel.call("SENTINEL get-master-addr-by-name mymaster"),
        address(group.ports[old])
    );
    assert_eq!(
        sentinel.call("SENTINEL get-master-addr-by-name other"),
        "(nil array)"
    );
    assert_eq!(
        sentinel
            .call("SENTINEL sentinels mymaster")
            .matches("runid")
            .count(),
        2
    );
    sentinel.call("PSUBSCRIBE *");
    group.kill(old);
    let new = group.leader();
    let change = format!(
        "mymaster 127.0.0.1 {} 127.0.0.1 {}",
        group.ports[old], group.ports[new]
    );
    assert_eq!(
        sentinel.receive().to_string(),
        format!(r#"["pmessage", "*", "+switch-master", "{change}"]"#)
    );
    assert!(client.is_closed());
    assert_eq!(
        ask(&group.nodes[follower], "LOCK.ACQUIRE job bob 1000"),
        "(nil)"
    );
    assert_eq!(
        ask(&group.nodes[follower], "LOCK.ACQUIRE job alice 1000"),
        token
    );
}

#[test]
fn without_a_majority_commands_get_an_error_and_the_node_still_answers_for_itself() {
    let mut group = Group::start(3, &[]);
    let leader = group.leader();
    assert_eq!(ask(&group.nodes[leader], "SET k kept"), "OK");
    [1, 2]
        .into_iter()
        .for_each(|it| group.kill((leader + it) % 3));
    let mut client = group.nodes[leader].connect();
    client.send("SET k lost");
    let reply = client.try_receive().unwrap().map(|it| it.to_string());
    assert!(reply.is_none_or(|it| it.contains("MASTERDOWN")));
    let mut client = group.nodes[leader].connect();
    assert_eq!(
        client.call("GET k"),
        "(error) MASTERDOWN No leader can be reached: no majority of the group answers"
    );
    assert_eq!(
        [client.call("PING"), client.info("consensus_leader")],
        ["PONG", ""]
    );
    assert!(client.call("MULTI").contains("MASTERDOWN") && client.is_closed());
    group.restart((leader + 1) % 3);
    assert_eq!(ask(&group.nodes[leader], "EXISTS k"), ":1");
}

#[test]
fn a_wrapped_command_keeps_its_lock_through_an_election() {
    let mut group = Group::start(3, &[]);
    let leader = group.leader();
    let urls = [0, 1, 2].map(|it| format!("redis://{}", group.addresses[(leader + it) % 3]));
    let (started, done) = (group.nodes[0].path("started"), group.nodes[0].path("done"));
    let script = format!("touch {started:?}; until [ -e {done:?} ]; do sleep 0.05; done");
    let mut wrapper = Command::new(keylatch_path());
    wrapper.arg("lock").env("KEYLATCH_URL", urls.join(" "));
    let mut wrapper = wrapper
        .args(["job", "--", "sh", "-c", &script])
        .spawn()
        .unwrap();
    wait_until("the command runs", || started.exists());
    group.kill(leader);
    let survivor = &group.nodes[(leader + 1) % 3];
    assert_eq!(ask(survivor, "EXISTS job"), ":1");
    std::fs::write(done, "").unwrap();
    assert!(wrapper.wait().unwrap().success());
    assert_eq!(ask(survivor, "EXISTS job"), ":0");
    let flags = urls.iter().flat_map(|url| ["--url", url]);
    assert_eq!(
        output_of(Command::new(keylatch_path()).arg("ping").args(flags)),
        "PONG\n"
    );
}

/// The program kills the leader, whose process id it is given.
fn survives(program: &str, args: &[&str]) {
    let mut group = Group::start(3, &[]);
    let (leader, mut command) = (group.leader(), Command::new(program));
    let ports = [0, 1, 2].map(|it| group.ports[(leader + it) % 3].to_string());
    command
        .args(args)
        .arg(group.nodes[leader].child.id().to_string())
        .args(ports);
    let output =
        output_of(command.current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/interop")));
    assert!(output.contains("went on"), "{output}");
}

#[test]
#[ignore = "needs the packages in tests/interop/requirements.txt"]
fn redis_py_goes_on_after_the_leader_is_killed() {
    survives("python3", &["-B", "consensus.py"]);
}

#[test]
#[ignore = "needs node, and the packages in tests/interop/package.json"]
fn ioredis_goes_on_after_the_leader_is_killed() {
    survives("node", &["consensus.js"]);
}
