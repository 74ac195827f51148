//! Starting, logging and stopping.

use std::fs;
use std::io::Write;
use std::net::TcpListener;
use std::process::Command;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use keylatch::testing::process::{Server, keylatch_path, wait_until};

/// The exit code, and all that was printed.
pub fn run(args: &[&str]) -> (Option<i32>, String) {
    let output = Command::new(keylatch_path()).args(args).output().unwrap();
    (
        output.status.code(),
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
    )
}

#[test]
fn signals_stop_it_cleanly() {
    for signal in [Signal::SIGTERM, Signal::SIGINT] {
        let mut server = Server::keylatch(&[]);
        let mut client = server.connect();
        assert_eq!(client.call("PING"), "PONG");
        kill(Pid::from_raw(server.child.id() as i32), signal).unwrap();
        assert!(server.wait_for_exit().success() && client.is_closed());
        assert!(server.log().contains(&format!("Received {signal}")));
    }
}

#[test]
fn a_clean_stop_sends_the_replies_that_the_socket_takes() {
    let server = Server::keylatch(&[]);
    let mut client = server.connect();
    client.call("SETRANGE k 300000 v");
    // One write, so that all three run in the last turn.
    client
        .stream
        .write_all(b"GET k\r\nINCR n\r\nSHUTDOWN NOSAVE\r\n")
        .unwrap();
    client.receive();
    assert_eq!(client.receive().to_string(), ":1");
}

#[test]
fn a_taken_port_gets_one_sentence() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = taken.local_addr().unwrap().port().to_string();
    let sentence = format!(
        "keylatch: port {port} of 127.0.0.1 is already in use: stop the server that has it, or choose another with --port\n"
    );
    assert_eq!(
        run(&["--port", &port, "--loglevel", "nothing"]),
        (Some(1), sentence)
    );
}

#[test]
fn a_bad_config_file_names_the_line() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, "port 0\n\ntimout 5\n").unwrap();
    let path = file.path().to_str().unwrap();
    let message = format!(
        "keylatch: {path}, line 3: keylatch has no directive \"timout\"; did you mean \"timeout\"?\n"
    );
    assert_eq!(run(&[path]), (Some(1), message));
}

#[test]
fn the_log_file_follows_the_level_and_survives_rotation() {
    let server = Server::keylatch(&["--logfile", "log"]);
    assert_eq!(server.connect().call("CONFIG SET loglevel verbose"), "OK");
    assert!(!server.log().contains("Accepted"));
    fs::rename(server.path("log"), server.path("log.1")).unwrap();
    server.connect().call("PING");
    assert!(server.log().contains("Accepted"));
}

#[test]
fn under_the_name_redis_server_it_gives_that_version_and_can_go_into_the_background() {
    let folder = tempfile::TempDir::new().unwrap();
    let (program, pidfile, port) = (
        folder.path().join("redis-server"),
        folder.path().join("pid"),
        keylatch::testing::process::free_port(),
    );
    std::os::unix::fs::symlink(keylatch_path(), &program).unwrap();
    let run = |args: &[&str]| {
        crate::clients::output_of(Command::new(&program).args(args).current_dir(&folder))
    };
    assert!(run(&["--version"]).starts_with("Redis server v=8.8.0 "));

    run(&[
        "--port",
        &port.to_string(),
        "--save",
        "",
        "--daemonize",
        "yes",
        "--pidfile",
        "pid",
    ]);
    let mut client = keylatch::testing::process::Connection::to(("127.0.0.1", port)).unwrap();
    let (pid, written) = (client.info("process_id"), std::fs::read_to_string(&pidfile));
    client.send("SHUTDOWN");
    assert_eq!(written.unwrap().trim(), pid);
    keylatch::testing::process::wait_until("the pidfile is removed", || !pidfile.exists());
}

#[test]
#[cfg(target_os = "linux")]
fn memory_goes_back_to_the_system_when_most_keys_are_deleted() {
    let server = Server::keylatch(&[]);
    let mut client = server.connect();
    let for_keys = |body| format!("EVAL \"for key = 1, 200000 do {body} end\" 0");
    client.call(&for_keys("redis.call('setrange', key, 499, key)"));
    let full = server.memory("VmRSS");
    client.call(&for_keys("if key % 10 > 0 then redis.call('del', key) end"));
    keylatch::testing::process::wait_until("it has shrunk", || server.memory("VmRSS") < full / 2);
    assert_eq!(client.call("DBSIZE"), ":20000");
    assert_eq!(client.call("GETRANGE 123450 499 -1"), "\"123450\"");
}

#[test]
fn a_second_ctrl_c_stops_a_server_that_cannot_save() {
    let mut server = Server::keylatch(&["--save", "3600 1"]);
    // Unlike a folder's mode, this stops root too.
    fs::create_dir(server.path("dump.rdb")).unwrap();
    let pid = Pid::from_raw(server.child.id() as i32);
    for (signal, advice) in [
        (Signal::SIGTERM, "SHUTDOWN NOSAVE"),
        (Signal::SIGINT, "A second Ctrl-C"),
    ] {
        kill(pid, signal).unwrap();
        let sentence = format!("Is a directory (os error 21). {advice} stops anyway");
        wait_until("it says why", || server.log().contains(&sentence));
        assert_eq!(server.connect().call("DBSIZE"), ":0");
    }
    kill(pid, Signal::SIGINT).unwrap();
    assert_eq!(server.wait_for_exit().code(), Some(1));
    assert!(server.log().contains("keylatch: stopped without saving"));
}

#[test]
fn a_nearly_empty_server_is_hardly_fragmented() {
    let server = Server::keylatch(&[]);
    let mut client = server.connect();
    client.call("SET k v");
    let ratio: f64 = client.info("mem_fragmentation_ratio").parse().unwrap();
    assert!((0.7..1.5).contains(&ratio), "{ratio}");
}
