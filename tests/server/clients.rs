//! Stock clients, with their default settings.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::{Command, Stdio};

use keylatch::testing::process::{Server, free_port, keylatch_path, wait_until};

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
    std::os::unix::fs::symlink(keylatch_path(), server.path("redis-server")).unwrap();
    pytest
        .env("KEYLATCH_AS_REDIS_SERVER", server.path("redis-server"))
        .env(
            "PYTHONPATH",
            concat!(env!("CARGO_MANIFEST_DIR"), "/examples"),
        )
        .env("PYTHONDONTWRITEBYTECODE", "1");
    assert!(output_of(pytest.env("SERVER_PORT", server.port.to_string())).contains(" passed"));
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
        "SERVER_PORTS",
        others
            .each_ref()
            .map(|other| other.port.to_string())
            .join(","),
    );
    node.args(["--test-reporter=tap", "clients.test.js"])
        .current_dir(INTEROP);
    assert!(output_of(node.env("SERVER_PORT", server.port.to_string())).contains("# pass 3"));
}

#[test]
#[ignore = "needs node, and the packages in tests/interop/package.json"]
fn the_example_holder_for_node_works() {
    let (server, mut node) = (Server::keylatch(&[]), Command::new("node"));
    node.args(["--test-reporter=tap", "holder.test.js"])
        .current_dir(INTEROP);
    assert!(output_of(node.env("SERVER_PORT", server.port.to_string())).contains("# pass 5"));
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
    assert!(
        redis_cli(&server, &["--bigkeys"])
            .replace('\'', "")
            .contains(r#""big" has 1000 members"#)
    );
    assert!(
        redis_cli(&server, &["--memkeys"])
            .replace('\'', "")
            .contains(r#"set found "big" has"#)
    );
    assert_eq!(redis_cli(&server, &["--scan", "--pattern", "b*"]), "big");
}

#[test]
#[ignore = "needs redis-cli"]
fn redis_cli_watches_the_server_and_finds_hot_keys() {
    let server = Server::keylatch(&["--maxmemory-policy", "allkeys-lfu"]);
    redis_cli(&server, &["MSET", "hot", "1", "cold", "1"]);
    redis_cli(&server, &["-r", "500", "GET", "hot"]);
    let report = redis_cli(&server, &["--hotkeys"]);
    assert!(
        report
            .lines()
            .find(|line| line.starts_with("hot key found"))
            .unwrap()
            .contains("hot\""),
        "{report}"
    );
    assert_eq!(
        redis_cli(&server, &["--latency", "-i", "0.1"])
            .split(' ')
            .count(),
        4
    );
    let stat = format!(
        "stdbuf -oL redis-cli -p {} --stat -i 0.01 | head -3",
        server.port
    );
    let table = output_of(Command::new("sh").args(["-c", &stat]));
    assert!(table.lines().last().unwrap().starts_with("2 "), "{table}");
    // redis-cli 8 probes with READONLY, which Redis refuses too.
    let mut client = server.connect();
    let probes = client
        .call("INFO commandstats")
        .matches("cmdstat_readonly")
        .count();
    assert_eq!(client.info("total_error_replies"), probes.to_string());
}

#[test]
#[ignore = "needs prometheus-redis-exporter"]
fn the_prometheus_exporter_scrapes_it_with_no_error() {
    let server = Server::keylatch(&["--slowlog-log-slower-than", "60000000"]);
    let address = format!("127.0.0.1:{}", free_port());
    server.connect().call("SET k v");
    let mut exporter = Command::new("prometheus-redis-exporter")
        .args(["-redis.addr", &format!("redis://127.0.0.1:{}", server.port)])
        .args(["-web.listen-address", &address])
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut page = String::new();
    wait_until("the exporter answers", || {
        TcpStream::connect(&address).is_ok_and(|mut stream| {
            stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").is_ok()
                && stream.read_to_string(&mut page).is_ok()
        })
    });
    exporter.kill().unwrap();
    let log = String::from_utf8(exporter.wait_with_output().unwrap().stderr).unwrap();
    assert!(!log.contains("level=error"), "{log}");
    for metric in [
        "redis_up 1",
        "redis_exporter_last_scrape_error{err=\"\"} 0",
        "redis_db_keys{db=\"db0\"} 1",
        "redis_commands_total{cmd=\"set\"} 1",
        "redis_slowlog_length 0",
    ] {
        assert!(page.contains(metric), "{metric} is not in {page}");
    }
    assert_eq!(server.connect().info("total_error_replies"), "0");
}
