//! The directives whose effect is outside the engine: the log, signals, sockets and the process.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixDatagram;
use std::process::Command;

use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, getegid, geteuid};
use tempfile::TempDir;

use crate::replication::{follow, wait_for_sync};
use keylatch::testing::process::{PATIENCE, Server, keylatch_path, wait_until};

fn warn(server: &Server, text: &str) {
    let script = "redis.log(redis.LOG_WARNING, ARGV[1])";
    server.connect().request(&["EVAL", script, "0", text]);
}

#[test]
fn the_ready_lines_are_those_that_test_containers_wait_for() {
    let server = Server::keylatch(&["--unixsocket", "socket"]);
    for transport in ["tcp", "unix"] {
        let line = format!(" * Ready to accept connections {transport}\n");
        wait_until(&line, || server.log().contains(&line));
    }
    assert!(
        server
            .log()
            .starts_with(&format!("{}:M ", server.child.id()))
    );
}

#[test]
fn the_log_follows_its_format_and_the_role() {
    let (primary, server) = (Server::keylatch(&[]), Server::keylatch(&[]));
    follow(&server, primary.port);
    wait_for_sync(&primary, &server);
    server.connect().call("CONFIG SET log-format json");
    warn(&server, "a \"b\"\nc");
    let log = server.log();
    let line = log.lines().last().unwrap();
    assert!(
        log.contains(":S ") && line.contains(r#""role":"replica""#),
        "{log}"
    );
    assert!(
        line.ends_with(r#""level":"warning","message":"a \"b\" c"}"#),
        "{log}"
    );
}

#[test]
fn syslog_gets_the_log_and_cannot_hold_the_server_up() {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("syslog");
    let syslog = UnixDatagram::bind(&path).unwrap();
    syslog.set_read_timeout(Some(PATIENCE)).unwrap();
    let server = Server::keylatch(&[
        "--syslog-socket",
        path.to_str().unwrap(),
        "--syslog-enabled",
        "yes",
        "--syslog-ident",
        "cache",
        "--syslog-facility",
        "local3",
    ]);
    let mut buffer = [0; 256];
    let len = syslog.recv(&mut buffer).unwrap();
    let start = format!("<157>cache[{}]: keylatch", server.child.id());
    assert!(
        buffer[..len].starts_with(start.as_bytes()),
        "{}",
        buffer[..len].escape_ascii()
    );
    let flood = "for i = 1, 2000 do redis.log(redis.LOG_WARNING, i) end return 1";
    assert_eq!(
        server.connect().request(&["EVAL", flood, "0"]).to_string(),
        ":1"
    );
}

#[test]
fn keys_can_be_kept_out_of_the_log() {
    let server = Server::keylatch(&["--loglevel", "debug"]);
    let mut client = server.connect();
    for line in [
        "GET shown",
        "CONFIG SET hide-user-data-from-log yes",
        "GET private",
    ] {
        client.call(line);
    }
    let log = server.log();
    assert!(
        log.contains("shown") && log.contains("*redacted*") && !log.contains("private"),
        "{log}"
    );
}

#[test]
fn each_signal_stops_it_in_the_way_that_it_is_told() {
    for (signal, rules, saves) in [
        (Signal::SIGINT, "", true),
        (Signal::SIGTERM, "3600 1", false),
    ] {
        let mut server = Server::keylatch(&[
            "--save",
            rules,
            "--shutdown-on-sigint",
            "save",
            "--shutdown-on-sigterm",
            "nosave",
            "now",
        ]);
        server.connect().call("SET k v");
        kill(Pid::from_raw(server.child.id() as i32), signal).unwrap();
        assert!(server.wait_for_exit().success());
        assert_eq!(server.path("dump.rdb").exists(), saves, "{signal}");
    }
}

#[test]
fn the_unix_socket_gets_its_group() {
    // Only root may give a file to a group that it is not in.
    let group = getegid().as_raw() + u32::from(geteuid().is_root());
    let server = Server::keylatch(&[
        "--unixsocket",
        "socket",
        "--unixsocketgroup",
        &group.to_string(),
    ]);
    assert_eq!(fs::metadata(server.path("socket")).unwrap().gid(), group);
}

#[test]
fn one_start_names_the_mistakes_in_directives_and_in_users() {
    let args = ["--port", "x", "--user", "a", "+nonesuch", "--hz", "y"];
    let output = Command::new(keylatch_path()).args(args).output().unwrap();
    let message = String::from_utf8_lossy(&output.stderr);
    assert_eq!(message.lines().count(), 3, "{message}");
    assert!(
        ["port:", "hz:", "+nonesuch"]
            .iter()
            .all(|it| message.contains(it))
    );
}

#[test]
fn a_replica_that_is_told_to_panic_stops_when_a_command_fails() {
    let primary = Server::keylatch(&[]);
    let mut replica = Server::keylatch(&[
        "--propagation-error-behavior",
        "panic-on-replicas",
        "--replica-read-only",
        "no",
    ]);
    follow(&replica, primary.port);
    wait_for_sync(&primary, &replica);
    replica.connect().call("SET k v");
    primary.connect().call("RPUSH k a");
    assert_eq!(replica.wait_for_exit().code(), Some(1));
    assert!(replica.log().contains("as propagation-error-behavior asks"));
}

#[test]
#[cfg(target_os = "linux")]
fn outgoing_connections_come_from_the_source_address() {
    let target = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let port = target.local_addr().unwrap().port();
    let server = Server::keylatch(&[
        "--bind-source-addr",
        "127.0.0.2",
        "--mptcp",
        "yes",
        "--repl-mptcp",
        "yes",
    ]);
    let mut client = server.connect();
    client.call("SET k v");
    client.send(&format!("MIGRATE 127.0.0.1 {port} k 0 60000"));
    assert_eq!(target.accept().unwrap().1.ip().to_string(), "127.0.0.2");
    client.receive();
    client.call("CONFIG SET bind-source-addr 127.0.0.3");
    follow(&server, port);
    // `MIGRATE` may have tried twice.
    wait_until("the replica connects", || {
        target.accept().unwrap().1.ip().to_string() == "127.0.0.3"
    });
}

#[test]
#[cfg(target_os = "linux")]
fn the_oom_score_follows_the_role() {
    let primary = Server::keylatch(&[]);
    let server = Server::keylatch(&[
        "--oom-score-adj",
        "absolute",
        "--oom-score-adj-values",
        "998 999 1000",
    ]);
    let score =
        || fs::read_to_string(format!("/proc/{}/oom_score_adj", server.child.id())).unwrap();
    assert_eq!(score(), "998\n");
    follow(&server, primary.port);
    wait_until("the score is a replica's", || score() == "999\n");
}

#[test]
#[cfg(target_os = "linux")]
fn threads_keep_to_their_processors() {
    let own = nix::sched::sched_getaffinity(Pid::from_raw(0)).unwrap();
    let usable: Vec<_> = (0..1024)
        .filter(|&it| own.is_set(it) == Ok(true))
        .map(|it| it.to_string())
        .collect();
    let (first, last) = (&usable[0], &usable[usable.len() - 1]);
    // A primary that never answers keeps a background thread alive.
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let server = Server::keylatch(&["--server-cpulist", first, "--bio-cpulist", last]);
    follow(&server, silent.local_addr().unwrap().port());
    let _link = silent.accept().unwrap();
    let tasks = fs::read_dir(format!("/proc/{}/task", server.child.id())).unwrap();
    let statuses: Vec<_> = tasks
        .flat_map(|it| fs::read_to_string(it?.path().join("status")))
        .collect();
    for (name, cpu) in [("keylatch", first), ("link", last)] {
        let status = statuses
            .iter()
            .find(|it| it.starts_with(&format!("Name:\t{name}\n")));
        assert!(
            status
                .unwrap()
                .contains(&format!("Cpus_allowed_list:\t{cpu}\n")),
            "{name}"
        );
    }
}
