//! `keylatch ping` and `keylatch locks`, and what they share with `keylatch lock`: URLs, logging
//! in, and being told from a server's command line.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpListener;
use std::process::{Command, Stdio};
use std::sync::Arc;

use tempfile::TempDir;

use crate::tls::{self, authority::Authority};
use keylatch::testing::process::{Server, keylatch_path};

/// The program as a client of `server`, in its folder.
pub fn tool(server: &Server, args: &[&str]) -> Command {
    let mut command = Command::new(keylatch_path());
    (command.args(args).current_dir(server.dir.path()))
        .env("KEYLATCH_URL", format!("redis://127.0.0.1:{}", server.port))
        .env_remove("REDISCLI_AUTH")
        .stdin(Stdio::null());
    command
}

/// The exit code, standard output and standard error.
pub fn outcome(command: &mut Command) -> (i32, String, String) {
    let output = command.output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    let code = output.status.code().unwrap();
    (code, text(output.stdout), text(output.stderr))
}

pub fn assert_fails(command: &mut Command, code: i32, reason: &str) {
    let (found, out, error) = outcome(command);
    assert_eq!((found, &*out), (code, ""), "{command:?}: {error}");
    assert!(error.contains(reason), "{command:?}: {error}");
    assert!(!error.contains("secret"), "{error}");
}

#[test]
fn ping_succeeds_only_if_the_server_is_ready() {
    let server = Server::keylatch(&[]);
    let mut ping = tool(&server, &["ping"]);
    assert_eq!(outcome(&mut ping), (0, "PONG\n".into(), "".into()));

    let mock = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("redis://{}", mock.local_addr().unwrap());
    for (reply, reason) in [
        ("-LOADING not yet\x1b\r\n", "LOADING not yet\\x1b"),
        (
            "HTTP/1.1 400 Bad Request\r\n",
            "not one that keylatch gives",
        ),
        (
            "*1\r\n*1\r\n*1\r\n*1\r\n*1\r\n",
            "not one that keylatch gives",
        ),
        ("$999999999999\r\n", "closed the connection"),
    ] {
        std::thread::scope(|scope| {
            scope.spawn(|| {
                let mut stream = mock.accept().unwrap().0;
                stream.read_exact(&mut [0; 14]).unwrap();
                stream.write_all(reply.as_bytes()).unwrap();
            });
            assert_fails(ping.env("KEYLATCH_URL", &url), 69, reason);
        });
    }
    assert_fails(ping.args(["--timeout", "50ms"]), 69, "in time");
}

#[test]
fn the_password_comes_from_the_url_or_the_environment_and_is_never_printed() {
    let server = Server::keylatch(&["--requirepass", "secret/1"]);
    let mut admin = server.connect();
    admin.call("AUTH secret/1");
    admin.call("ACL SETUSER al on >secret2 ~job +@all");
    let url = |login: &str| format!("redis://{login}@127.0.0.1:{}/3", server.port);
    let ping = |login| tool(&server, &["ping", "--url", &url(login)]);
    assert_eq!(outcome(&mut ping(":secret%2F1")).0, 0);
    assert_eq!(outcome(ping("").env("REDISCLI_AUTH", "secret/1")).0, 0);
    assert_eq!(outcome(ping("al").env("REDISCLI_AUTH", "secret2")).0, 0);
    assert_eq!(outcome(ping("al:secret2").env("REDISCLI_AUTH", "x")).0, 0);
    assert_fails(&mut ping(":secret3"), 69, "WRONGPASS");
    assert_fails(&mut tool(&server, &["ping", &url(":secret")]), 64, "--url");
    assert_fails(ping("").env("KEYLATCH_URL", ""), 69, "NOAUTH");
    assert_fails(
        tool(&server, &["ping"]).env("KEYLATCH_URL", ""),
        64,
        "redis://",
    );

    let lock = |key| tool(&server, &["lock", key, "--", keylatch_path(), "locks"]);
    assert_fails(&mut lock("job"), 69, "REDISCLI_AUTH");
    assert_fails(
        lock("other").env("KEYLATCH_URL", url("al:secret2")),
        69,
        "NOPERM",
    );
    let (code, list, _) = outcome(lock("job").env("KEYLATCH_URL", url("al:secret2")));
    assert!(code == 0 && list.contains("\njob "), "{list}");
    admin.call("SELECT 3");
    admin.call("SET job bob");
    let mut hasty = tool(&server, &["lock", "--no-wait", "job", "--", "true"]);
    assert_fails(hasty.env("KEYLATCH_URL", url("al:secret2")), 75, "job");
}

#[test]
fn a_unix_url_reaches_the_socket() {
    let server = Server::keylatch(&["--unixsocket", "k.sock"]);
    let url = format!("unix://{}?db=2", server.path("k.sock").display());
    let args = ["lock", "--url", &url, "job", "--", keylatch_path(), "locks"];
    assert!(!outcome(&mut tool(&server, &args)).1.contains("job"));
    let (code, list, _) = outcome(tool(&server, &args).args(["--url", &url]));
    assert!(code == 0 && list.contains("\njob "), "{list}");
}

#[test]
fn a_tls_url_checks_the_authority_and_the_name_and_shows_a_certificate() {
    let (ca, other) = (Authority::new(), Authority::new());
    let (server, port) = tls::start(&ca, &[]);
    let url = format!("rediss://127.0.0.1:{port}");
    let own = ["--cert", &ca.cert_file, "--key", &ca.key_file];
    let lock = |options: &[&str]| {
        let mut lock = tool(&server, &["lock", "--url", &url]);
        lock.args(options).args(["job", "--", "echo", "ran"]);
        lock.env("SSL_CERT_FILE", &ca.ca_file);
        lock
    };
    let with = |more: &[&str]| lock(&[&own, more].concat());
    assert_eq!(outcome(&mut lock(&own)), (0, "ran\n".into(), "".into()));
    assert_fails(&mut lock(&[]), 69, "127.0.0.1");
    assert_fails(
        &mut with(&["--cacert", &other.ca_file]),
        69,
        "UnknownIssuer",
    );
    assert_fails(
        &mut with(&["--sni", "other.test"]),
        69,
        "not valid for name",
    );
    assert_fails(&mut with(&["--cacert", "missing"]), 64, "--cacert");
    assert_fails(tool(&server, &["ping"]).args(own), 64, "needs a rediss://");
}

#[test]
fn locks_are_listed_escaped_and_cut_with_a_word() {
    let server = Server::keylatch(&["--test-clock", "yes", "--lock-keys", "plain"]);
    let list = |args: &[&str]| outcome(tool(&server, &["locks"]).args(args));
    assert_eq!(list(&["--json"]).1, "[]\n");
    let mut client = server.connect();
    let token = client.call(r#"LOCK.ACQUIRE "a\n\x1b[2J" "b\"\xff" 36000000"#);
    client.call("CLOCK.ADVANCE 5400001");
    client.call("SET plain bob");

    let (code, table, error) = list(&[]);
    let rows: Vec<Vec<_>> = (table.lines().map(|row| row.split_whitespace().collect())).collect();
    assert_eq!((code, rows.len(), &*error), (0, 3, ""));
    assert_eq!(rows[0], ["KEY", "OWNER", "TOKEN", "HELD", "TTL", "WAITERS"]);
    assert_eq!(
        rows[1][..4],
        [r"a\n\x1b[2J", r#"b"\xff"#, &token[1..], "1h30m"]
    );
    assert_eq!([rows[2][2], rows[2][4], rows[2][5]], ["-", "-", "0"]);

    let (code, json, error) = list(&["--json", "--count", "1"]);
    let start = r#"[
  {"key": "a\u000a\u001b[2J", "owner": "b\"\udcff", "token": "#;
    assert!(code == 0 && json.starts_with(start), "{json}");
    assert!(json.ends_with("\"waiters\": 0}\n]\n") && !json.contains("plain"));
    assert!(error.contains("cut at the 1 held longest"), "{error}");
    let (_, table, error) = list(&["p*", "--count", "1"]);
    assert!(table.contains("plain") && error.is_empty(), "{table}");
}

#[test]
fn a_config_file_with_a_tools_name_still_starts_a_server() {
    for name in ["lock", "locks", "ping"] {
        let dir = Arc::new(TempDir::new().unwrap());
        fs::write(dir.path().join(name), "maxclients 77").unwrap();
        let command = || {
            let mut command = Command::new(keylatch_path());
            command.arg(name);
            command
        };
        let server = Server::start_in(&dir, command, &[]);
        assert_eq!(server.connect().info("maxclients"), "77");
        let mut lock = tool(&server, &["lock", "job", "--", "echo", "ran"]);
        assert_eq!(outcome(&mut lock).1, "ran\n");
    }
}
