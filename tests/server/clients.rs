//! Stock clients, with their default settings.

use std::process::Command;

use crate::support::process::Server;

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
        concat!(env!("CARGO_MANIFEST_DIR"), "/tests/interop"),
    ]);
    assert!(output_of(pytest.env("KEYLATCH_PORT", server.port.to_string())).contains(" passed"));
}
