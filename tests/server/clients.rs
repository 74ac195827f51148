//! Stock clients, with their default settings.

use std::process::Command;

use crate::support::process::{KEYLATCH, Server};

const INTEROP: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/interop");

/// What the program printed. It must succeed.
pub fn output_of(command: &mut Command) -> String {
    let output = command
        .output()
        .unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success(), "{command:?}: {text}");
    text
}

pub fn redis_cli(server: &Server, args: &[&str]) -> String {
    output_of(
        Command::new("redis-cli")
            .args(["-p", &server.port.to_string()])
            .args(args),
    )
    .trim_end()
    .to_owned()
}

#[test]
#[ignore = "needs redis-cli"]
fn redis_cli_takes_and_releases_a_lock() {
    let server = Server::keylatch(&[]);
    let unlock = "if redis.call('get', KEYS[1]) == ARGV[1] then return redis.call('del', KEYS[1]) else return 0 end";
    assert_eq!(
        redis_cli(&server, &["SET", "job", "alice", "NX", "EX", "30"]),
        "OK"
    );
    assert_eq!(
        redis_cli(&server, &["-3", "SET", "job", "bob", "NX", "EX", "30"]),
        ""
    );
    assert_eq!(
        redis_cli(&server, &["EVAL", unlock, "1", "job", "bob"]),
        "0"
    );
    assert_eq!(redis_cli(&server, &["--scan"]), "job");
    assert_eq!(
        redis_cli(&server, &["EVAL", unlock, "1", "job", "alice"]),
        "1"
    );
}

#[test]
#[ignore = "needs the packages in tests/interop/requirements.txt"]
fn python_clients_work() {
    let server = Server::keylatch(&[]);
    let mut pytest = Command::new("python3");
    pytest.args([
        "-B",
        "-m",
        "pytest",
        "-q",
        "-p",
        "no:cacheprovider",
        INTEROP,
    ]);
    std::os::unix::fs::symlink(KEYLATCH, server.path("redis-server")).unwrap();
    pytest
        .env("KEYLATCH_AS_REDIS_SERVER", server.path("redis-server"))
        .env("PYTHONDONTWRITEBYTECODE", "1");
    assert!(output_of(pytest.env("KEYLATCH_PORT", server.port.to_string())).contains(" passed"));
}

#[test]
#[ignore = "needs node, and the packages in tests/interop/package.json"]
fn node_clients_work() {
    let server = Server::keylatch(&[]);
    let (others, mut node) = (
        [(); 3].map(|()| Server::keylatch(&[])),
        Command::new("node"),
    );
    node.env(
        "KEYLATCH_PORTS",
        others
            .each_ref()
            .map(|other| other.port.to_string())
            .join(","),
    );
    node.args(["--test-reporter=tap", "clients.test.js"])
        .current_dir(INTEROP);
    assert!(output_of(node.env("KEYLATCH_PORT", server.port.to_string())).contains("# pass 3"));
}

#[test]
#[ignore = "needs redis-cli and redis-benchmark"]
fn redis_benchmark_and_the_modes_of_redis_cli_work() {
    let server = Server::keylatch(&[]);
    let port = server.port.to_string();
    let report = output_of(Command::new("redis-benchmark").args(["-p", &port, "-n", "300", "-q"]));
    assert!(
        report.contains("MSET")
            && !report.to_lowercase().contains("warning")
            && !report.contains("rror"),
        "{report}"
    );
    assert_eq!(server.connect().info("total_error_replies"), "0");

    let piped = output_of(Command::new("sh").args([
        "-c",
        &format!("seq 1000 | sed 's/.*/SADD big &/' | redis-cli -p {port} --pipe"),
    ]));
    assert!(piped.contains("errors: 0, replies: 1000"), "{piped}");
    assert!(redis_cli(&server, &["--bigkeys"]).contains(r#"'"big"' has 1000 members"#));
    assert!(redis_cli(&server, &["--memkeys"]).contains(r#"set found '"big"' has"#));
    assert_eq!(redis_cli(&server, &["--scan", "--pattern", "b*"]), "big");
}
