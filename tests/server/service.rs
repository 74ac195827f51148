//! Running as a service: systemd, the background, signals, and Redis's own config files.

use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::process::Command;
use std::{env, fs};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;

use keylatch::testing::process::{
    Connection, PATIENCE, Server, free_port, keylatch_path, wait_until,
};

fn signal(server: &Server, signal: Signal) {
    kill(Pid::from_raw(server.child.id() as i32), signal).unwrap();
}

fn under_systemd(socket: impl AsRef<Path>, args: &[&str]) -> Server {
    let command = || {
        let mut command = Command::new(keylatch_path());
        command.env("NOTIFY_SOCKET", socket.as_ref());
        command
    };
    Server::start(command, args)
}

/// Receives notices up to the one that has `line`.
fn hear(systemd: &UnixDatagram, line: &str) -> String {
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();
    let (mut heard, mut buffer) = (String::new(), [0; 256]);
    while !heard.lines().any(|known| known == line) {
        let len = systemd.recv(&mut buffer).unwrap();
        heard += str::from_utf8(&buffer[..len]).unwrap();
    }
    heard
}

#[test]
fn systemd_hears_that_it_is_ready_and_that_it_stops() {
    for mode in ["systemd", "auto"] {
        let folder = TempDir::new().unwrap();
        let path = folder.path().join("notify");
        let systemd = UnixDatagram::bind(&path).unwrap();
        let args = [
            "--supervised",
            mode,
            "--daemonize",
            "yes",
            "--pidfile",
            "pid",
        ];
        let mut server = under_systemd(&path, &args);
        assert!(hear(&systemd, "READY=1").contains("STATUS=Ready to accept connections\n"));
        // It has not forked.
        let pid = fs::read_to_string(server.path("pid")).unwrap();
        assert_eq!(pid, format!("{}\n", server.child.id()));
        signal(&server, Signal::SIGTERM);
        hear(&systemd, "STOPPING=1");
        assert!(server.wait_for_exit().success() && !server.path("pid").exists());
    }
}

#[test]
#[cfg(target_os = "linux")]
fn the_socket_of_systemd_may_be_abstract() {
    use std::os::linux::net::SocketAddrExt;
    let name = format!("keylatch-test-{}", fastrand::u64(..));
    let address = std::os::unix::net::SocketAddr::from_abstract_name(&name).unwrap();
    let systemd = UnixDatagram::bind_addr(&address).unwrap();
    let _server = under_systemd(format!("@{name}"), &["--supervised", "systemd"]);
    hear(&systemd, "READY=1");
}

#[test]
fn systemd_hears_nothing_unasked_and_may_be_absent() {
    let folder = TempDir::new().unwrap();
    let systemd = UnixDatagram::bind(folder.path().join("notify")).unwrap();
    let server = under_systemd(folder.path().join("notify"), &[]);
    assert_eq!(server.connect().call("PING"), "PONG");
    systemd.set_nonblocking(true).unwrap();
    assert!(systemd.recv(&mut [0]).is_err());

    for (socket, warning) in [("", "NOTIFY_SOCKET is not set"), ("gone", "Cannot notify")] {
        let server = under_systemd(socket, &["--supervised", "systemd"]);
        assert_eq!(server.connect().call("PING"), "PONG");
        assert!(server.log().contains(warning));
    }
}

#[test]
fn it_outlives_sighup_and_the_rotation_of_its_log() {
    let mut server = Server::keylatch(&["--logfile", "log"]);
    fs::rename(server.path("log"), server.path("log.1")).unwrap();
    signal(&server, Signal::SIGHUP);
    assert_eq!(server.connect().call("PING"), "PONG");
    signal(&server, Signal::SIGTERM);
    assert!(server.wait_for_exit().success());
    assert!(server.log().contains("Received SIGTERM") && !server.log().contains("Ready"));
}

/// Returns once the parent has exited, with whether it succeeded.
fn daemon(folder: &TempDir, port: u16) -> bool {
    let mut command = Command::new(keylatch_path());
    command.args(["--port", &port.to_string(), "--daemonize", "yes"]);
    command.args(["--pidfile", "pid", "--logfile", "log", "--dir"]);
    command.arg(folder.path()).status().unwrap().success()
}

#[test]
fn a_daemon_keeps_its_files_in_dir_and_logs_why_it_cannot_start() {
    let (folder, port) = (TempDir::new().unwrap(), free_port());
    let read = |name| fs::read_to_string(folder.path().join(name)).unwrap_or_default();
    assert!(daemon(&folder, port));
    let pid = Connection::to(("127.0.0.1", port))
        .unwrap()
        .info("process_id");
    let written = read("pid");
    kill(Pid::from_raw(pid.parse().unwrap()), Signal::SIGTERM).unwrap();
    assert_eq!(written.trim(), pid);
    wait_until("the pidfile is removed", || read("pid").is_empty());

    fs::write(folder.path().join("dump.rdb"), "not a snapshot").unwrap();
    assert!(!daemon(&folder, free_port()));
    wait_until("the cause is logged", || {
        read("log")
            .lines()
            .any(|line| line.contains(" # ") && line.contains("dump.rdb"))
    });
}

#[test]
fn a_daemon_that_cannot_listen_fails_in_the_foreground() {
    let taken = Server::keylatch(&[]);
    let port = taken.port.to_string();
    let (code, text) =
        crate::lifecycle::run(&["--port", &port, "--daemonize", "yes", "--save", ""]);
    assert!(code == Some(1) && text.contains("in use"), "{text}");
}

#[test]
fn a_feature_that_it_lacks_stops_the_start() {
    for (flag, value, cause) in [
        (
            "--rdma-port",
            "7",
            "keylatch does not support the RDMA module",
        ),
        (
            "--loadmodule",
            "search.so",
            "keylatch does not support modules",
        ),
        (
            "--rdma-port",
            "1",
            "keylatch does not support the RDMA module",
        ),
        ("--tls-port", "1", "tls-cert-file is not set"),
    ] {
        let output = Command::new(keylatch_path())
            .args(["--port", "0", flag, value])
            .output()
            .unwrap();
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.code() == Some(1) && message.contains(cause),
            "{message}"
        );
    }
}

#[test]
#[cfg(target_os = "linux")]
fn attempts_at_a_primary_that_are_given_up_leave_nothing_behind() {
    // It never accepts, so once its queue is full, connecting hangs.
    let deaf = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    socket2::SockRef::from(&deaf).listen(1).unwrap();
    let server = Server::keylatch(&["--repl-timeout", "3600"]);
    let mut client = server.connect();
    let count = |what| {
        fs::read_dir(format!("/proc/{}/{what}", server.child.id()))
            .unwrap()
            .count()
    };
    client.call("PING");
    let (threads, descriptors) = (count("task"), count("fd"));
    for _ in 0..300 {
        client.call(&format!(
            "REPLICAOF 127.0.0.1 {}",
            deaf.local_addr().unwrap().port()
        ));
        client.call("REPLICAOF NO ONE");
        assert!(count("task") < threads + 30);
    }
    wait_until("they have ended", || {
        count("task") <= threads && count("fd") <= descriptors
    });
    let primary = Server::keylatch(&[]);
    crate::replication::follow(&server, primary.port);
    crate::replication::wait_for_sync(&primary, &server);
}

#[test]
#[ignore = "needs Debian's /etc/redis/redis.conf, or the file that REDIS_CONF names"]
fn the_config_file_of_redis_starts_it() {
    let file = env::var_os("REDIS_CONF").unwrap_or("/etc/redis/redis.conf".into());
    let command = || {
        let mut command = Command::new(keylatch_path());
        command.arg(&file).env_remove("NOTIFY_SOCKET");
        command.args(["--supervised", "systemd", "--daemonize", "no"]);
        command
    };
    let server = Server::start(
        command,
        &["--dir", ".", "--logfile", "log", "--pidfile", "pid"],
    );
    assert_eq!(server.connect().call("PING"), "PONG");
}
