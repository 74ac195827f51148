//! Encrypted connections: who gets in, what gets through, changes of settings, and replication.

use std::fs;
use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::process::Command;
use std::sync::Arc;

use rustls::version::{TLS12, TLS13};
use rustls::{CipherSuite, HandshakeKind, ProtocolVersion};
use tempfile::TempDir;

use crate::clients::output_of;
use crate::replication::{follow, wait_for_sync};
use authority::{Authority, TlsConnection, connect};
use keylatch::testing::process::{Connection, Server, free_port, keylatch_path, wait_until};
use keylatch::testing::wire::encode;

pub mod authority;
mod certificates;

/// A server with both ports, and the number of the one for TLS.
pub fn start(ca: &Authority, args: &[&str]) -> (Server, u16) {
    with_tls(Server::keylatch(&[&ca.flags()[..], args].concat()))
}

fn with_tls(server: Server) -> (Server, u16) {
    let port = move_port(&mut server.connect(), "tls-port");
    (server, port)
}

/// Another test may take a free port first.
fn move_port(admin: &mut Connection<impl Read + Write>, directive: &str) -> u16 {
    (0..5)
        .map(|_| free_port())
        .find(|port| admin.call(&format!("CONFIG SET {directive} {port}")) == "OK")
        .expect("a port can be set")
}

fn is_served(mut client: TlsConnection) -> bool {
    client.stream.write_all(b"PING\r\n").is_ok()
        && matches!(client.try_receive(), Ok(Some(reply)) if reply.text() == "PONG")
}

fn set(server: &Server, settings: &str) {
    assert_eq!(
        server.connect().call(&format!("CONFIG SET {settings}")),
        "OK"
    );
}

/// Waits until the server closes the socket.
fn drain(mut socket: TcpStream) {
    if let Err(error) = io::copy(&mut socket, &mut io::sink()) {
        assert_eq!(error.kind(), io::ErrorKind::ConnectionReset);
    }
}

fn plain(port: u16) -> TcpStream {
    Connection::to(("127.0.0.1", port)).unwrap().stream
}

#[test]
fn tls_auth_clients_decides_who_gets_in() {
    let (ca, other) = (Authority::new(), Authority::new());
    let (server, port) = start(&ca, &[]);
    for (mode, expected) in [
        ("yes", [true, false, false]),
        ("optional", [true, true, false]),
        ("no", [true, true, true]),
    ] {
        set(&server, &format!("tls-auth-clients {mode}"));
        for version in [&TLS12, &TLS13] {
            let served = [Some(&ca), None, Some(&other)]
                .map(|issuer| is_served(connect(port, &ca.client(issuer, &[version]))));
            assert_eq!(served, expected, "{mode} {version:?}");
        }
    }
    assert!(server.log().contains("A TLS handshake failed"));
}

#[test]
fn a_folder_of_authorities_counts_only_hashed_names() {
    let (ca, other) = (Authority::new(), Authority::new());
    let (server, port) = start(&ca, &[]);
    fs::create_dir(server.path("trusted")).unwrap();
    for (name, expected) in [("trusted/other.crt", false), ("trusted/0123abcd.0", true)] {
        fs::copy(&other.ca_file, server.path(name)).unwrap();
        set(&server, "tls-ca-cert-dir trusted");
        assert_eq!(
            is_served(connect(port, &ca.client(Some(&other), &[&TLS13]))),
            expected
        );
    }
}

#[test]
fn it_can_start_with_only_a_tls_port() {
    let (ca, dir) = (Authority::new(), Arc::new(TempDir::new().unwrap()));
    let port = std::cell::Cell::new(0);
    let command = || {
        port.set(free_port());
        let mut command = Command::new(keylatch_path());
        command.args(["--tls-port", &port.get().to_string()]);
        command
    };
    let server = Server::start_in(&dir, command, &[&ca.flags()[..], &["--port", "0"]].concat());
    assert_eq!(
        ca.connect(port.get()).call("CONFIG GET port"),
        r#"["port", "0"]"#
    );
    assert_eq!(server.log().matches("Listening").count(), 1);
}

#[test]
fn big_values_and_deep_pipelines_reach_a_slow_reader_that_has_closed_its_end() {
    let ca = Authority::new();
    let (server, port) = start(&ca, &[]);
    let value: Vec<u8> = (0..3_000_001).map(|_| fastrand::u8(..)).collect();
    let (mut requests, mut expected) =
        (encode(&[b"SET", &b"big"[..], &value]), b"+OK\r\n".to_vec());
    for count in 1..=40_000 {
        requests.extend(b"INCR n\r\n");
        expected.extend(format!(":{count}\r\n").bytes());
        if count % 5000 == 0 {
            requests.extend(b"GET big\r\n");
            expected.extend([b"$3000001\r\n", &value[..], b"\r\n"].concat());
        }
    }
    let mut admin = server.connect();
    for (version, notifies, shuts) in [
        (&TLS13, true, false),
        (&TLS12, true, true),
        (&TLS13, false, true),
    ] {
        admin.call("FLUSHALL");
        let mut stream = connect(port, &ca.client(Some(&ca), &[version])).stream;
        stream.write_all(&requests).unwrap();
        if notifies {
            stream.conn.send_close_notify();
        }
        stream.flush().unwrap();
        if shuts {
            stream.sock.shutdown(Shutdown::Write).unwrap();
        }
        wait_until("all has run", || admin.call("GET n") == "\"40000\"");
        // This fails unless the server ends with its own notice.
        let mut replies = Vec::new();
        stream.read_to_end(&mut replies).unwrap();
        assert!(
            replies == expected,
            "{} of {} bytes",
            replies.len(),
            expected.len()
        );
    }
}

#[test]
fn a_request_is_answered_however_its_records_arrive() {
    let ca = Authority::new();
    let (server, port) = start(&ca, &[]);
    let (mut client, mut admin) = (ca.connect(port), server.connect());
    // Written before the handshake, it leaves together with the handshake's last message.
    client.stream.conn.writer().write_all(b"PING\r\n").unwrap();
    assert_eq!(client.receive().text(), "PONG");

    client.stream.conn.refresh_traffic_keys().unwrap();
    client
        .stream
        .conn
        .writer()
        .write_all(b"ECHO a\r\n")
        .unwrap();
    let mut records = Vec::new();
    client.stream.conn.write_tls(&mut records).unwrap();
    for byte in records {
        client.stream.sock.write_all(&[byte]).unwrap();
        admin.call("PING");
    }
    assert_eq!(client.receive().text(), "a");

    // Around the sizes of a record and of a read.
    for len in [16 << 10, 108 << 10, 128 << 10]
        .into_iter()
        .flat_map(|size| size - 200..size + 8)
    {
        let text = "x".repeat(len);
        assert!(client.request(&["ECHO", &text]).text() == text);
    }

    client.stream.sock.write_all(&[23, 3, 3, 0, 99, 1]).unwrap();
    client.stream.sock.shutdown(Shutdown::Write).unwrap();
    assert!(client.is_closed());
}

#[test]
fn a_handshake_that_goes_wrong_or_never_ends_is_closed() {
    let ca = Authority::new();
    let (server, port) = start(&ca, &[]);
    // Nothing, part of a record, no TLS, and the start of a message of 16 MB.
    let openings: [&[u8]; 4] = [
        b"",
        &[22, 3, 1, 1, 0, 1],
        b"PING\r\n",
        &[22, 3, 1, 0, 4, 1, 255, 255, 255],
    ];
    let sockets = openings.map(|opening| {
        let mut socket = plain(port);
        socket.write_all(opening).unwrap();
        socket
    });
    assert_eq!(ca.connect(port).call("PING"), "PONG");
    sockets.into_iter().for_each(drain);
    assert_eq!(server.connect().call("PING"), "PONG");
}

#[test]
fn handshakes_are_bounded_by_maxclients_and_a_refusal_is_encrypted() {
    let ca = Authority::new();
    let (server, port) = start(&ca, &["--maxclients", "2", "--loglevel", "verbose"]);
    let _stalled: Vec<_> = (0..50).map(|_| plain(port)).collect();
    let mut first = ca.connect(port);
    wait_until("it is the only client", || {
        first.info("connected_clients") == "1"
    });
    let mut second = ca.connect(port);
    assert_eq!([first.call("PING"), second.call("PING")], ["PONG"; 2]);
    assert_eq!(
        ca.connect(port).receive().text(),
        "ERR max number of clients reached"
    );
    wait_until("the stalled ones are dropped", || {
        server
            .log()
            .matches("more connections than maxclients")
            .count()
            >= 40
    });
}

#[test]
fn protocols_ciphers_and_resumption_follow_the_settings() {
    let ca = Authority::new();
    let (server, port) = start(&ca, &[]);
    let agreed = |config| {
        let mut client = connect(port, config);
        assert_eq!(client.call("PING"), "PONG");
        client.stream.conn
    };
    let suite = |config| agreed(config).negotiated_cipher_suite().unwrap().suite();
    let [old, new, both] = [&[&TLS12][..], &[&TLS13], &[&TLS13, &TLS12]]
        .map(|versions| ca.client(Some(&ca), versions));

    for (settings, second) in [
        ("tls-session-caching no", HandshakeKind::Full),
        ("tls-session-caching yes", HandshakeKind::Resumed),
        ("tls-session-cache-timeout 0", HandshakeKind::Full),
    ] {
        set(&server, settings);
        for config in [&old, &new] {
            assert_eq!(agreed(config).handshake_kind(), Some(HandshakeKind::Full));
            assert_eq!(agreed(config).handshake_kind(), Some(second), "{settings}");
        }
    }

    set(
        &server,
        "tls-ciphersuites TLS_CHACHA20_POLY1305_SHA256:TLS_AES_256_GCM_SHA384 tls-ciphers AES128",
    );
    assert_eq!(
        suite(&old),
        CipherSuite::TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256
    );
    assert_eq!(suite(&new), CipherSuite::TLS13_AES_256_GCM_SHA384);
    set(&server, "tls-prefer-server-ciphers yes");
    assert_eq!(suite(&new), CipherSuite::TLS13_CHACHA20_POLY1305_SHA256);

    set(&server, "tls-protocols TLSv1.2");
    assert_eq!(
        agreed(&both).protocol_version(),
        Some(ProtocolVersion::TLSv1_2)
    );
    set(&server, "tls-protocols TLSv1.3");
    assert!(!is_served(connect(port, &old)));
}

#[test]
fn setting_the_same_path_loads_a_renewed_certificate_and_ports_can_move() {
    let (ca, next) = (Authority::new(), Authority::new());
    let (server, port) = start(&ca, &["--tls-auth-clients", "no"]);
    let mut early = ca.connect(port);
    assert_eq!(early.call("PING"), "PONG");
    fs::copy(&next.cert_file, &ca.cert_file).unwrap();
    fs::copy(&next.key_file, &ca.key_file).unwrap();
    assert!(!is_served(next.connect(port)));
    set(&server, &format!("tls-cert-file {}", ca.cert_file));
    assert!(is_served(next.connect(port)));

    set(&server, &format!("port {port} tls-port {}", server.port));
    assert!(is_served(next.connect(server.port)));
    assert_eq!(Connection::over(plain(port)).call("PING"), "PONG");
    assert!(is_served(next.connect(move_port(&mut early, "tls-port"))));
    assert_eq!(early.call("CONFIG SET tls-port 0"), "OK");
    assert!(is_served(early));
}

#[test]
fn a_wrong_setting_is_refused_with_its_cause_and_changes_nothing() {
    let (ca, other) = (Authority::new(), Authority::new());
    let (server, port) = start(&ca, &[]);
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let (taken, spare) = (taken.local_addr().unwrap().port(), free_port());
    let locked =
        "-----BEGIN ENCRYPTED PRIVATE KEY-----\nAAAA\n-----END ENCRYPTED PRIVATE KEY-----\n";
    fs::write(server.path("locked"), locked).unwrap();
    fs::write(server.path("appendonlydir"), "in the way").unwrap();
    let renewal = format!(
        "tls-cert-file {} tls-key-file {}",
        other.cert_file, other.key_file
    );
    let mut admin = server.connect();
    let mut settings = admin.request(&["CONFIG", "GET", "*"]);
    let mut refuses = |change: &str, cause: &str| {
        let reply = admin.call(&format!("CONFIG SET {change}"));
        assert!(
            reply.contains("CONFIG SET failed") && reply.contains(cause),
            "{change}: {reply}"
        );
        assert!(!reply.contains("hunter2") && !server.log().contains("hunter2"));
        let now = admin.request(&["CONFIG", "GET", "*"]);
        assert_eq!(std::mem::replace(&mut settings, now), settings);
        assert!(is_served(ca.connect(port)), "{change}");
        assert_eq!(server.connect().call("PING"), "PONG");
    };
    for (change, cause) in [
        ("tls-cert-file missing", "No such file"),
        ("tls-cert-file .", "not a regular file"),
        ("tls-cert-file log", "no certificate"),
        ("tls-key-file log", "no private key"),
        ("tls-key-file locked", "the key is encrypted"),
        ("tls-key-file \"\"", "tls-key-file is not set"),
        (
            &format!("tls-key-file {}", other.key_file),
            "does not belong",
        ),
        ("tls-client-cert-file log", "tls-client-key-file is not set"),
        ("tls-ca-cert-file \"\"", "needs tls-ca-cert-file"),
        ("tls-ca-cert-dir missing", "No such file"),
        (
            "tls-key-file locked tls-key-file-pass hunter2",
            "does not decrypt",
        ),
        (r#"bind "127.0.0.1 127.0.0.1""#, "Failed to bind"),
        ("tls-protocols \"TLSv1 TLSv1.1\"", "only TLSv1.2 and"),
        ("tls-ciphers RC4", "selects none"),
        ("tls-ciphersuites TLS_AES_128_CCM_SHA256", "selects none"),
        (&format!("tls-port {}", server.port), "Unable to listen"),
        (
            &format!("port {spare} tls-cert-file missing"),
            "No such file",
        ),
        (&format!("{renewal} port {taken}"), "Unable to listen"),
        (
            &format!("{renewal} port {spare} tls-port {taken}"),
            "Unable to listen",
        ),
    ] {
        refuses(change, cause);
    }
    // The engine takes this one back after the host has made it, when the old key is gone.
    fs::remove_file(&ca.key_file).unwrap();
    refuses(&format!("{renewal} appendonly yes"), "appendonly");
}

/// A full sync, the stream with `WAIT`, and a partial resync.
fn replicate((primary, port): (Server, u16), (replica, own_port): (Server, u16)) {
    let (mut writer, mut reader) = (primary.connect(), replica.connect());
    let big: String = (0..2_000_000).map(|_| fastrand::alphanumeric()).collect();
    set(&primary, "repl-diskless-sync-delay 0");
    set(&replica, "tls-replication yes");
    writer.request(&["SET", "before", &big]);
    follow(&replica, port);
    wait_for_sync(&primary, &replica);
    assert!(writer.info("slave0").contains(&format!("port={own_port},")));

    writer.request(&["SET", "during", &big]);
    assert_eq!(writer.call("WAIT 1 0"), ":1");
    assert_eq!(writer.call("CLIENT KILL TYPE replica"), ":1");
    writer.call("SET after 1");
    assert_eq!(writer.call("WAIT 1 0"), ":1");
    assert_eq!(
        [writer.info("sync_full"), writer.info("sync_partial_ok")],
        ["1", "1"]
    );
    for key in ["before", "during", "after"] {
        assert!(reader.request(&["GET", key]) == writer.request(&["GET", key]));
    }
}

#[test]
fn a_replica_syncs_over_tls() {
    let ca = Authority::new();
    replicate(start(&ca, &[]), start(&ca, &[]));
}

#[test]
fn a_replica_checks_its_primary_and_shows_its_client_certificate() {
    let (ca, other) = (Authority::new(), Authority::new());
    let (primary, port) = start(&ca, &[]);
    let (replica, _) = start(&other, &["--tls-replication", "yes"]);
    follow(&replica, port);
    wait_until("it distrusts the primary", || {
        replica.log().contains("invalid peer certificate")
    });
    set(
        &replica,
        &format!(
            "tls-ca-cert-file {} tls-client-cert-file {} tls-client-key-file {}",
            ca.ca_file, ca.cert_file, ca.key_file
        ),
    );
    wait_for_sync(&primary, &replica);
}

#[test]
#[ignore = "needs a Redis that was built with TLS"]
fn it_replicates_with_redis_over_tls_both_ways() {
    let ca = Authority::new();
    let redis = || with_tls(Server::redis(&ca.flags()));
    replicate(redis(), start(&ca, &[]));
    replicate(start(&ca, &[]), redis());
}

#[test]
#[ignore = "needs redis-cli with TLS"]
fn redis_cli_connects() {
    let ca = Authority::new();
    let (_server, port) = start(&ca, &[]);
    let mut cli = Command::new("redis-cli");
    cli.args(["--tls", "-p", &port.to_string(), "--cacert", &ca.ca_file]);
    cli.args(["--cert", &ca.cert_file, "--key", &ca.key_file, "PING"]);
    assert_eq!(output_of(&mut cli).trim(), "PONG");
}
