//! The reactor, as clients that behave oddly see it.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::{fs, thread};

use keylatch::testing::process::{Connection, Server, free_port, keylatch_path, wait_until};
use keylatch::testing::wire;

#[test]
fn a_client_that_half_closes_gets_all_its_replies() {
    let server = Server::keylatch(&[]);
    server.connect().call("SETRANGE big 5000000 x");
    let mut client = server.connect();
    client
        .stream
        .write_all(("GET big\r\n".repeat(20) + "PING\r\n").as_bytes())
        .unwrap();
    client.stream.shutdown(Shutdown::Write).unwrap();
    let mut replies = Vec::new();
    client.stream.read_to_end(&mut replies).unwrap();
    assert_eq!(
        replies.len(),
        20 * ("$5000001\r\n\r\n".len() + 5_000_001) + 7
    );
    assert!(replies.ends_with(b"+PONG\r\n"));
}

#[test]
fn a_pipeline_may_be_written_whole_before_any_of_it_is_read() {
    let server = Server::keylatch(&[]);
    let (mut client, value) = (server.connect(), "v".repeat(100_000));
    client
        .stream
        .write_all(&wire::encode(&["ECHO", &value]).repeat(1000))
        .unwrap();
    assert!((0..1000).all(|_| client.receive().text() == value));
}

#[test]
fn a_request_may_arrive_a_byte_at_a_time() {
    let server = Server::keylatch(&[]);
    let mut client = server.connect();
    wire::encode(&["ECHO", "a\r\nb"])
        .iter()
        .for_each(|byte| client.stream.write_all(&[*byte]).unwrap());
    assert_eq!(client.receive().text(), "a\r\nb");
}

#[test]
fn a_client_that_floods_the_server_starves_nobody() {
    let (server, is_done) = (Server::keylatch(&[]), AtomicBool::new(false));
    let mut writer = server.connect().stream;
    let mut reader = writer.try_clone().unwrap();
    thread::scope(|scope| {
        scope.spawn(move || std::io::copy(&mut reader, &mut std::io::sink()));
        scope.spawn(|| {
            let requests = "INCR flood\r\n".repeat(10_000);
            (0..100_000)
                .take_while(|_| !is_done.load(SeqCst))
                .for_each(|_| writer.write_all(requests.as_bytes()).unwrap());
            assert!(
                is_done.load(SeqCst),
                "the other client had to wait for the flood to end"
            );
            writer.shutdown(Shutdown::Both).unwrap();
        });
        let mut client = server.connect();
        wait_until("the flood starts", || client.call("EXISTS flood") == ":1");
        (0..50).for_each(|_| assert_eq!(client.call("PING"), "PONG"));
        is_done.store(true, SeqCst);
    });
}

#[test]
fn a_unix_socket_serves_and_is_removed_at_shutdown() {
    let mut server = Server::keylatch(&["--unixsocket", "k.sock", "--unixsocketperm", "700"]);
    assert_eq!(
        fs::metadata(server.path("k.sock"))
            .unwrap()
            .permissions()
            .mode()
            & 0o777,
        0o700
    );
    let (mut stream, mut replies) = (
        UnixStream::connect(server.path("k.sock")).unwrap(),
        String::new(),
    );
    stream.write_all(b"CLIENT INFO\r\nSHUTDOWN\r\n").unwrap();
    stream.read_to_string(&mut replies).unwrap();
    assert!(
        replies.contains(" addr=k.sock:0 ") && replies.contains(" flags=U "),
        "{replies}"
    );
    assert!(server.wait_for_exit().success() && !server.path("k.sock").exists());
}

#[test]
fn ipv6_is_served_where_the_machine_has_it() {
    let server = Server::keylatch(&["--bind", "127.0.0.1", "-::1"]);
    let reply = Connection::to(("::1", server.port))
        .map(|mut client| client.call("PING"))
        .ok();
    assert_eq!(
        reply,
        TcpListener::bind("[::1]:0").ok().map(|_| "PONG".into())
    );
}

#[test]
fn the_port_can_be_changed_and_stays_if_the_new_one_is_taken() {
    let (server, taken) = (
        Server::keylatch(&[]),
        TcpListener::bind("127.0.0.1:0").unwrap(),
    );
    let reply = server.connect().call(&format!(
        "CONFIG SET hz 11 port {}",
        taken.local_addr().unwrap().port()
    ));
    assert!(
        reply.ends_with("'port') - Unable to listen on this port. Check server logs."),
        "{reply}"
    );
    assert!(server.log().contains("is already in use"));
    let (mut client, mut port) = (server.connect(), 0);
    wait_until("a port is free", || {
        port = free_port();
        client.call(&format!("CONFIG SET port {port}")) == "OK"
    });
    assert_eq!(
        Connection::to(("127.0.0.1", port))
            .unwrap()
            .info("process_id"),
        server.child.id().to_string()
    );
}

#[test]
fn clients_past_maxclients_are_told_so() {
    let server = Server::keylatch(&["--maxclients", "1"]);
    let mut first = server.connect();
    assert_eq!(first.call("PING"), "PONG");
    assert_eq!(
        server.connect().receive().to_string(),
        "(error) ERR max number of clients reached"
    );
}

#[test]
fn an_idle_client_is_closed_after_the_timeout() {
    assert!(Server::keylatch(&["--timeout", "1"]).connect().is_closed());
}

#[test]
fn an_untouched_key_expires() {
    let server = Server::keylatch(&["--hz", "1"]);
    let mut client = server.connect();
    client.call("SET k v PX 20");
    wait_until("the key is removed", || client.call("DBSIZE") == ":0");
    assert_eq!(client.info("expired_keys"), "1");
}

#[test]
fn running_out_of_descriptors_only_delays_new_clients() {
    // Descriptors that it inherits use up the ones that the server keeps in reserve.
    let starved = || {
        let mut shell = Command::new("bash");
        shell.args([
            "-c",
            r#"for n in {10..55}; do eval "exec $n</dev/null"; done; ulimit -n 64; exec "$@""#,
            "-",
            keylatch_path(),
        ]);
        shell
    };
    let server = Server::start(starved, &[]);
    let mut clients: Vec<_> = (0..30).map(|_| server.connect()).collect();
    wait_until("accepting fails", || {
        server.log().contains("Cannot accept connections")
    });
    assert_eq!(clients[0].call("PING"), "PONG");
    let mut last = clients.pop().unwrap();
    drop(clients);
    assert_eq!(last.call("PING"), "PONG");
    assert!(server.log().matches("Cannot accept").count() < 30);
}

#[test]
fn maxclients_leaves_descriptors_for_the_io_threads() {
    let limited = || {
        let mut shell = Command::new("bash");
        shell.args(["-c", r#"ulimit -n 128; exec "$@""#, "-", keylatch_path()]);
        shell
    };
    let server = Server::start(limited, &["--io-threads", "25"]);
    let mut clients: Vec<_> = (0..47).map(|_| server.connect()).collect();
    assert_eq!(
        clients[0].call("CONFIG GET maxclients"),
        r#"["maxclients", "48"]"#
    );
    assert!(
        clients
            .iter_mut()
            .all(|client| client.call("PING") == "PONG")
    );
    assert_eq!(clients[0].call("SAVE"), "OK");
}

#[test]
#[cfg(target_os = "linux")]
fn an_encoder_refuses_a_long_result_before_it_takes_the_memory() {
    let server = Server::keylatch(&[]);
    // 90 MB, each byte of which takes six.
    let script = r"return cjson.encode(string.rep('\1', 9e7))";
    let reply = server.connect().request(&["EVAL", script, "0"]).text();
    assert!(reply.contains("would exceed 512 MB"), "{reply}");
    let status = std::fs::read_to_string(format!("/proc/{}/status", server.child.id())).unwrap();
    let peak = status
        .split("VmHWM:")
        .nth(1)
        .unwrap()
        .split_whitespace()
        .next();
    assert!(
        peak.unwrap().parse::<u64>().unwrap() < 450 << 10,
        "{status}"
    );
}

#[test]
fn a_long_script_makes_others_busy_and_can_be_killed() {
    let server = Server::keylatch(&["--busy-reply-threshold", "10"]);
    let endless = [
        "while true do end",
        "while true do pcall(function() while true do redis.call('ping') end end) end",
        "local f = function() while true do end end while true do xpcall(f, f) end",
        "while true do coroutine.resume(coroutine.create(function() while true do end end)) end",
        "local t = {} for i = 1, 60 do t = {t, t} end return t",
    ];
    for script in endless {
        let mut runner = server.connect();
        runner.send(&format!("EVAL \"{script}\" 0"));
        runner.send("PING");
        wait_until("the server is busy", || {
            server.connect().call("GET k").starts_with("(error) BUSY")
        });
        assert_eq!(server.connect().call("SCRIPT KILL"), "OK");
        assert!(
            runner
                .receive()
                .text()
                .starts_with("ERR Script killed by user"),
            "{script}"
        );
        assert_eq!(runner.receive().text(), "PONG");
    }
}

#[test]
fn a_script_that_has_written_ends_only_with_the_server() {
    let mut server = Server::keylatch(&["--busy-reply-threshold", "10"]);
    let (mut runner, mut other) = (server.connect(), server.connect());
    runner.send("EVAL \"redis.call('set', 'k', 'v') while true do end\" 0");
    wait_until("the server is busy", || {
        other.call("PING").starts_with("(error) BUSY")
    });
    assert!(other.call("SCRIPT KILL").starts_with("(error) UNKILLABLE"));
    assert!(other.call("SHUTDOWN").starts_with("(error) BUSY"));
    other.send("SHUTDOWN NOSAVE");
    assert!(server.wait_for_exit().success());
}

#[test]
fn a_busy_scripts_client_is_sent_nothing_and_outlives_its_connection() {
    let server = Server::keylatch(&["--busy-reply-threshold", "1"]);
    let mut other = server.connect();
    for disconnects in [false, true] {
        let mut client = server.connect();
        for line in ["HELLO 3", "SUBSCRIBE news"] {
            client.call(line);
        }
        client.send("EVAL \"redis.call('publish', 'news', 'x') while true do end\" 0");
        wait_until("it is busy", || other.call("PING").contains("BUSY"));
        let client = (!disconnects).then_some(client);
        assert!(other.call("PING").contains("BUSY"));
        assert_eq!(other.call("SCRIPT KILL"), "OK");
        client
            .into_iter()
            .for_each(|mut client| assert!(client.receive().to_string().contains("killed")));
        wait_until("it is free", || other.call("PING") == "PONG");
    }
}

#[test]
fn with_io_threads_each_client_keeps_its_order_however_its_input_is_split() {
    let server = Server::keylatch(&["--io-threads", "4"]);
    let talk = |number: u64| {
        let (mut client, mut rng) = (server.connect(), fastrand::Rng::with_seed(number));
        let (key, mut requests, mut expected) = (number.to_string(), Vec::new(), Vec::new());
        for count in 1..=3000 {
            let text = "*1\r\n$4\r\nQUIT\r\n".repeat(if count % 100 == 0 {
                30_000
            } else {
                rng.usize(..3)
            });
            requests.extend(
                [
                    wire::encode(&["INCR", &key]),
                    wire::encode(&["ECHO", &text]),
                ]
                .concat(),
            );
            expected.extend(format!(":{count}\r\n${}\r\n{text}\r\n", text.len()).bytes());
        }
        let mut rest = &requests[..];
        while !rest.is_empty() {
            let most = if rng.bool() { 50 } else { 50_000 };
            let piece = rest
                .split_off(..rng.usize(1..most).min(rest.len()))
                .unwrap();
            client.stream.write_all(piece).unwrap();
        }
        client.stream.shutdown(Shutdown::Write).unwrap();
        let mut replies = Vec::new();
        client.stream.read_to_end(&mut replies).unwrap();
        assert!(replies == expected, "client {number}");
    };
    std::thread::scope(|scope| (0..6).for_each(|number| _ = scope.spawn(move || talk(number))));
    assert_eq!(server.connect().info("io_threads_active"), "1");
}

/// While the server is stopped they all become ready, and so are read before any of them runs.
#[test]
fn clients_that_are_read_together_keep_their_order_and_are_heard_during_a_script() {
    use nix::sys::signal::{Signal, kill};

    let server = Server::keylatch(&["--busy-reply-threshold", "1"]);
    let pid = nix::unistd::Pid::from_raw(server.child.id().cast_signed());
    let mut clients: Vec<_> = (0..40).map(|_| server.connect()).collect();
    for (at, client) in clients.iter_mut().enumerate() {
        assert_eq!(client.call(&format!("SELECT {}", at % 2)), "OK");
    }
    let mut together = |request: &dyn Fn(usize) -> String| {
        kill(pid, Signal::SIGSTOP).unwrap();
        for (at, client) in clients.iter_mut().enumerate() {
            client.stream.write_all(request(at).as_bytes()).unwrap();
        }
        kill(pid, Signal::SIGCONT).unwrap();
        Vec::from_iter(clients.iter_mut().map(|it| it.receive().to_string()))
    };
    let begun =
        together(&|at| format!("SET k{at} 1\r\n*3\r\n$6\r\nAPPEND\r\n$3\r\nx{at:02}\r\n$1"));
    assert_eq!(begun, ["OK"; 40]);
    let ended = together(&|_| format!("000\r\n{}\r\n", "v".repeat(1000)));
    assert_eq!(ended, [":1000"; 40]);
    assert_eq!(together(&|at| format!("INCR k{at}\r\n")), [":2"; 40]);

    let mut looper = server.connect();
    assert_eq!(looper.call("PING"), "PONG");
    let replies = together(&|at| {
        if at == 0 {
            let script = b"EVAL 'while true do end' 0\r\n";
            (&looper.stream).write_all(script).unwrap();
        }
        format!("GET k{at}\r\n")
    });
    assert!(
        replies
            .iter()
            .all(|it| it == "\"2\"" || it.contains("BUSY")),
        "{replies:?}"
    );
    wait_until("the script is killed", || {
        clients[0].call("SCRIPT KILL") == "OK"
    });
    assert!(looper.receive().text().contains("Script killed"));
}
