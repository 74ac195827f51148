//! `metrics-port`.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::{Command, Stdio};

use keylatch::testing::process::{PATIENCE, Server, free_port, wait_until};

fn start(args: &[&str]) -> (Server, u16) {
    let port = free_port();
    (
        Server::keylatch(&[&["--metrics-port", &port.to_string()], args].concat()),
        port,
    )
}

fn connect(port: u16) -> TcpStream {
    let stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream
}

/// All that comes back before the connection closes or is reset.
fn rest_of(mut stream: TcpStream) -> String {
    let mut bytes = Vec::new();
    if let Err(error) = stream.read_to_end(&mut bytes) {
        assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
    }
    String::from_utf8(bytes).unwrap()
}

fn ask(port: u16, request: &str) -> String {
    let mut stream = connect(port);
    stream.write_all(request.as_bytes()).unwrap();
    rest_of(stream)
}

fn get(port: u16, path: &str) -> String {
    ask(
        port,
        &format!("GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n"),
    )
}

/// A lease has run out after five minutes, and a waiter has got the lock.
fn page_after_some_locking() -> String {
    let (server, port) = start(&["--test-clock", "yes"]);
    let (mut holder, mut waiter) = (server.connect(), server.connect());
    holder.call("LOCK.ACQUIRE secret-key secret-owner 300000");
    waiter.send("LOCK.ACQUIRE secret-key other 9000000 WAIT 0");
    wait_until("it waits", || {
        get(port, "/metrics").contains("keylatch_lock_waiters 1\n")
    });
    holder.call("CLOCK.ADVANCE 400000");
    waiter.receive();
    get(port, "/metrics?x=1")
        .split_once("\r\n\r\n")
        .unwrap()
        .1
        .into()
}

#[test]
fn the_page_counts_locks_and_names_no_key_or_owner() {
    let page = page_after_some_locking();
    for line in [
        "keylatch_locks_held 1",
        "keylatch_lock_waiters 0",
        "keylatch_lock_leases_expired_total 1",
        "keylatch_lock_wait_seconds_bucket{le=\"30\"} 0",
        "keylatch_lock_wait_seconds_bucket{le=\"3600\"} 1",
        "keylatch_lock_hold_seconds_bucket{le=\"300\"} 0",
        "keylatch_lock_hold_seconds_count 1",
        "keylatch_keys{db=\"0\"} 1",
        "keylatch_command_calls_total{command=\"lock.acquire\"} 2",
    ] {
        assert!(page.lines().any(|it| it == line), "{line} is not in {page}");
    }
    assert!(!page.contains("secret"));
}

#[test]
#[ignore = "needs promtool"]
fn promtool_finds_no_fault_with_the_page() {
    let mut command = Command::new("promtool");
    let mut tool = command
        .args(["check", "metrics"])
        .stdin(Stdio::piped())
        .spawn()
        .unwrap();
    (tool.stdin.take().unwrap())
        .write_all(page_after_some_locking().as_bytes())
        .unwrap();
    assert!(tool.wait().unwrap().success());
}

#[test]
fn healthz_fails_when_ping_does() {
    let (server, port) = start(&["--save", "3600 1"]);
    assert!(get(port, "/healthz").starts_with("HTTP/1.1 200 OK\r\n"));
    std::fs::create_dir(server.path("dump.rdb")).unwrap();
    server.connect().call("SAVE");
    assert!(server.connect().call("PING").contains("MISCONF"));
    let response = get(port, "/healthz");
    assert!(response.starts_with("HTTP/1.1 503") && response.ends_with("written to disk\n"));
}

#[test]
fn odd_slow_and_oversized_requests_hold_up_nobody() {
    let (server, port) = start(&[]);
    let silent: Vec<_> = (0..20).map(|_| connect(port)).collect();
    assert!(get(port, "/other").starts_with("HTTP/1.1 404"));
    assert!(ask(port, "POST /metrics HTTP/1.1\r\n\r\n").starts_with("HTTP/1.1 405"));
    assert!(ask(port, "HEAD /metrics HTTP/1.0\r\n\r\n").ends_with("close\r\n\r\n"));
    assert_eq!(ask(port, "*1\r\n$8\r\nFLUSHALL\r\n"), "");
    assert_eq!(get(port, &"/".repeat(9000)), "");

    let mut split = connect(port);
    split.write_all(b"GET /hea").unwrap();
    assert_eq!(server.connect().call("PING"), "PONG");
    split.write_all(b"lthz HTTP/1.1\r\n\r\n").unwrap();
    assert!(rest_of(split).ends_with("\r\n\r\nok\n"));
    assert!(silent.into_iter().all(|stream| rest_of(stream).is_empty()));
}
