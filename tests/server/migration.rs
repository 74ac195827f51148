//! Moving in from Redis and Valkey, and back out, by each road that `docs/migrating.md` gives.

use std::path::{Path, PathBuf};
use std::process::Command;

use crate::oracle::redis_version;
use crate::persistence::fill;
use crate::replication::{follow, wait_for_sync};
use keylatch::testing::contents::{assert_same, bytes, items};
use keylatch::testing::process::{
    Connection, Server, keylatch_path, redis_server, valkey_server, wait_until,
};
use keylatch::testing::wire::meets;

const EAGER: &[&str] = &["--repl-diskless-sync-delay", "0"];

struct Peer {
    program: PathBuf,
    version: String,
    dialect: &'static str,
}

impl Peer {
    fn both() -> [Self; 2] {
        [
            Self {
                program: redis_server(),
                version: redis_version(),
                dialect: "redis",
            },
            Self {
                program: valkey_server(),
                version: "valkey".into(),
                dialect: "valkey",
            },
        ]
    }

    fn start(&self, args: &[&str]) -> Server {
        Server::start(|| Command::new(&self.program), &[EAGER, args].concat())
    }

    /// Every type in every size, and what only this peer's version has.
    fn fill(&self, client: &mut Connection, tag: &str) {
        fill(client, tag);
        let mut lines = Vec::new();
        for size in [2, 200, 3000] {
            let (key, each) = (format!("{tag}:{size}"), |text: &str| -> String {
                (0..size)
                    .map(|n| text.replace('#', &n.to_string()))
                    .collect()
            });
            if self.version == "valkey" || meets(&self.version, "8.8") {
                lines.extend([
                    format!("HSET timed{key} plain 1{}", each(" f# v#")),
                    format!(
                        "HPEXPIREAT timed{key} 4000000000000 FIELDS {size}{}",
                        each(" f#")
                    ),
                    format!("HSETEX timed{key} PXAT 4000000000001 FIELDS 1 n 1"),
                    format!("HINCRBYFLOAT timed{key} n 0.5"),
                    format!("HGETEX timed{key} PERSIST FIELDS 1 f0"),
                    format!("HGETDEL timed{key} FIELDS 1 f1"),
                    format!("COPY timed{key} copy{key}"),
                ]);
            }
            if meets(&self.version, "8.8") {
                lines.extend([
                    format!("ARSET dense{key} 0{}", each(" v#")),
                    format!("ARMSET sparse{key}{}", each(" 1#000 #")),
                    format!("ARRING ring{key} 100{}", each(" #.5")),
                    format!("INCREX counter{key} BYINT 5"),
                    format!("XADD once{key} IDMP producer message * f v"),
                    format!("XADD nacked{key} 1-1 f v"),
                    format!("XGROUP CREATE nacked{key} g 0"),
                    format!("XREADGROUP GROUP g c STREAMS nacked{key} >"),
                    format!("XNACK nacked{key} g FAIL IDS 1 1-1"),
                ]);
            }
        }
        for line in lines {
            let reply = client.call(&line);
            assert!(!reply.starts_with("(error)"), "{}: {reply}", &line[..20]);
        }
    }
}

#[test]
#[ignore = "needs redis-server and valkey-server"]
fn data_moves_in_and_back_out_by_snapshot_and_by_aof() {
    for peer in Peer::both() {
        for args in [["--save", "3600 1"], ["--appendonly", "yes"]] {
            let mut server = peer.start(&args);
            let ours = [&args[..], &["--rdb-dialect", peer.dialect]].concat();
            for (tag, next, args) in [
                ("in", Path::new(keylatch_path()), &ours[..]),
                ("out", &peer.program, &args),
            ] {
                let mut client = server.connect();
                peer.fill(&mut client, &format!("{tag}1"));
                client.call("BGREWRITEAOF");
                wait_until("the rewrite is done", || {
                    client.info("aof_rewrite_in_progress") == "0"
                });
                peer.fill(&mut client, &format!("{tag}2"));
                if tag == "in" && args[0] == "--appendonly" {
                    // Their AOFs lose a group's count of entries read, so what they load themselves is the measure.
                    server = server.succeed(&peer.program, &args[..2]);
                    client = server.connect();
                }
                let contents = client.contents();
                client.send("SHUTDOWN");
                assert!(server.wait_for_exit().success());
                server = server.succeed(next, args);
                let what = format!("{} {tag} {}", peer.version, args[0]);
                assert_same(&contents, &server.connect().contents(), &what);
            }
        }
    }
}

#[test]
#[ignore = "needs redis-server and valkey-server"]
fn data_moves_in_and_back_out_by_payload() {
    for peer in Peer::both() {
        let servers = [
            peer.start(&[]),
            Server::keylatch(&["--rdb-dialect", peer.dialect]),
            peer.start(&[]),
        ];
        peer.fill(&mut servers[0].connect(), "a");
        servers[0].connect().call("FUNCTION FLUSH");
        for pair in servers.windows(2) {
            let (mut from, mut to) = (pair[0].connect(), pair[1].connect());
            for db in 0..3 {
                for client in [&mut from, &mut to] {
                    client.call(&format!("SELECT {db}"));
                }
                for key in items(from.request(&["KEYS", "*"])).iter().map(bytes) {
                    let end = from
                        .request(&[b"PEXPIRETIME", key])
                        .text()
                        .replace("-1", "0");
                    let payload = from.request(&[b"DUMP", key]);
                    let restore = [b"RESTORE", key, end.as_bytes(), bytes(&payload), b"ABSTTL"];
                    assert_eq!(to.request(&restore).text(), "OK", "{}", key.escape_ascii());
                }
            }
            assert_same(&from.contents(), &to.contents(), &peer.version);
        }
    }
}

/// Redis 7.0 tells no replica how many entries a group has read, unless that is set.
fn restate_entries_read(client: &mut Connection) {
    for db in 0..3 {
        client.call(&format!("SELECT {db}"));
        for key in items(client.request(&["KEYS", "stream*"]))
            .iter()
            .map(bytes)
        {
            let key = key.escape_ascii();
            client.call(&format!("XGROUP SETID \"{key}\" group 3-3 ENTRIESREAD 3"));
        }
    }
}

#[test]
#[ignore = "needs redis-server and valkey-server"]
fn data_moves_in_and_back_out_by_replication_and_failover() {
    for peer in Peer::both() {
        let (theirs, ours, late) = (peer.start(&[]), Server::keylatch(&[]), peer.start(&[]));
        peer.fill(&mut theirs.connect(), "first");
        follow(&ours, theirs.port);
        for (tag, primary, replica) in [("in", &theirs, &ours), ("out", &ours, &theirs)] {
            wait_for_sync(primary, replica);
            let mut client = primary.connect();
            peer.fill(&mut client, tag);
            if tag == "in" && peer.version.starts_with("7.0") {
                restate_entries_read(&mut primary.connect());
            }
            if tag == "out" {
                let payload = client.request(&["DUMP", "out"]);
                client.request(&[b"RESTORE", &b"restored"[..], b"0", bytes(&payload)]);
                // This one needs a snapshot in its own dialect.
                follow(&late, ours.port);
                wait_for_sync(&ours, &late);
                assert_same(
                    &ours.connect().contents(),
                    &late.connect().contents(),
                    &peer.version,
                );
            }
            assert_eq!(
                client.call(&format!("FAILOVER TO 127.0.0.1 {}", replica.port)),
                "OK"
            );
            wait_for_sync(replica, primary);
            assert_same(
                &primary.connect().contents(),
                &replica.connect().contents(),
                &format!("{} {tag}", peer.version),
            );
        }
        assert_eq!(
            [&theirs, &ours].map(|it| it.connect().info("sync_full")),
            ["1", "1"]
        );
        for log in [theirs.log(), ours.log()] {
            assert!(
                !log.contains("cannot be applied") && !log.contains("CRITICAL"),
                "{log}"
            );
        }
    }
}

#[test]
#[ignore = "needs valkey-server"]
fn a_replica_of_valkeys_kind_is_told_what_it_cannot_have_and_gets_the_rest_in_its_own_terms() {
    let (ours, theirs) = (
        Server::keylatch(&[]),
        Server::start(|| Command::new(valkey_server()), &[]),
    );
    let mut client = ours.connect();
    client.call("ARSET array 0 v");
    follow(&theirs, ours.port);
    wait_until("both say why", || {
        [&ours, &theirs]
            .iter()
            .all(|it| it.log().contains("cannot hold an array"))
    });
    client.call("DEL array");
    wait_for_sync(&ours, &theirs);
    client.call("HSET h plain 1");
    client.call("HSETEX h PXAT 4000000000000 FIELDS 2 a 1 b 2");
    for line in [
        "MSET a x b y",
        "BITOP ONE one a b",
        "BITOP DIFF a nothing nothing",
        "ZADD z 5 m 6 n",
        "ZUNIONSTORE counted 2 z z AGGREGATE COUNT",
    ] {
        assert!(!client.call(line).starts_with("(error)"), "{line}");
    }
    let payload = client.request(&["DUMP", "h"]);
    client.request(&[
        b"RESTORE",
        &b"copy"[..],
        b"4000000000009",
        bytes(&payload),
        b"ABSTTL",
    ]);
    wait_for_sync(&ours, &theirs);
    assert_same(
        &client.contents(),
        &theirs.connect().contents(),
        "a restored hash",
    );
    client.call("ARSET array 0 v");
    wait_until("it is refused again", || {
        theirs.log().matches("cannot hold an array").count() > 2
    });
    assert_eq!(theirs.connect().info("master_link_status"), "down");
}

#[test]
fn a_replica_that_restarts_cleanly_needs_only_a_partial_sync() {
    for setting in [["--save", "3600 1"], ["--appendonly", "yes"]] {
        let primary = Server::keylatch(&[]);
        let (port, mut client) = (primary.port.to_string(), primary.connect());
        let args = [
            &setting[..],
            &[
                "--replicaof",
                "127.0.0.1",
                &port,
                "--replica-read-only",
                "no",
            ],
        ]
        .concat();
        let mut replica = Server::keylatch(&args);
        client.call("SELECT 2");
        // A write of its own makes its data no longer the primary's.
        for (own, full_syncs) in [("PING", "1"), ("PING", "1"), ("SET own 1", "2")] {
            wait_for_sync(&primary, &replica);
            client.call("INCR n");
            wait_for_sync(&primary, &replica);
            replica.connect().call(own);
            replica.connect().send("SHUTDOWN");
            assert!(replica.wait_for_exit().success());
            client.call("INCR n");
            replica = replica.succeed(keylatch_path(), &args);
            wait_for_sync(&primary, &replica);
            assert_same(
                &primary.connect().contents(),
                &replica.connect().contents(),
                own,
            );
            assert_eq!(client.info("sync_full"), full_syncs, "{setting:?}");
        }
    }
}
