//! Replication between real processes, with Redis on either side.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::path::Path;
use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread;

use crate::clients::{output_of, redis_cli};
use crate::persistence::{FIXTURES, assert_as_expected, fill};
use keylatch::testing::contents::assert_same;
use keylatch::testing::process::{Connection, Server, wait_until};
use keylatch::testing::template::Templates;

/// Stands between a replica and its primary, so that the link can be cut.
struct Cable {
    port: u16,
    links: Arc<Mutex<Vec<TcpStream>>>,
    /// How many bytes from the primary the next link passes before it breaks.
    budget: Arc<AtomicUsize>,
}

impl Cable {
    fn to(primary: &Server) -> Self {
        let (listener, target) = (TcpListener::bind("127.0.0.1:0").unwrap(), primary.port);
        let cable = Self {
            port: listener.local_addr().unwrap().port(),
            links: Arc::default(),
            budget: Arc::new(usize::MAX.into()),
        };
        let (links, budget) = (Arc::clone(&cable.links), Arc::clone(&cable.budget));
        // It outlives the cable, since a replica may reconnect at any time.
        thread::spawn(move || {
            for near in listener.incoming().flatten() {
                let Ok(far) = TcpStream::connect(("127.0.0.1", target)) else {
                    return;
                };
                links.lock().unwrap().push(near.try_clone().unwrap());
                for (from, to, limit) in [
                    (&near, &far, usize::MAX),
                    (&far, &near, budget.load(SeqCst)),
                ] {
                    let (from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
                    to.set_nodelay(true).unwrap();
                    thread::spawn(move || {
                        let _ = io::copy(&mut from.take(limit as u64), &mut to);
                        to.shutdown(Shutdown::Both)
                    });
                }
            }
        });
        cable
    }

    fn cut(&self) {
        self.links
            .lock()
            .unwrap()
            .drain(..)
            .for_each(|link| _ = link.shutdown(Shutdown::Both));
    }
}

pub fn follow(replica: &Server, port: u16) {
    assert_eq!(
        replica
            .connect()
            .call(&format!("REPLICAOF 127.0.0.1 {port}")),
        "OK"
    );
}

pub fn wait_for_sync(primary: &Server, replica: &Server) {
    let (mut primary, mut replica) = (primary.connect(), replica.connect());
    wait_until("the replica has caught up", || {
        replica.info("role") == "slave"
            && replica.info("master_link_status") == "up"
            && ["master_replid", "master_repl_offset"]
                .iter()
                .all(|field| primary.info(field) == replica.info(field))
    });
}

pub fn token(client: &mut Connection, line: &str) -> i64 {
    let reply = client.call(line);
    reply
        .trim_start_matches(':')
        .parse()
        .unwrap_or_else(|_| panic!("{line}: {reply}"))
}

/// Random writes go to the first server, and must reach each of the others through the one before.
fn replicate(chain: &[Server], version: &str) {
    let (cables, mut rng): (Vec<_>, _) = (
        chain.iter().map(Cable::to).collect(),
        fastrand::Rng::with_seed(11),
    );
    let mut admin = chain[0].connect();
    fill(&mut admin, "before");
    chain[1..]
        .iter()
        .zip(&cables)
        .for_each(|(replica, cable)| follow(replica, cable.port));
    chain
        .windows(2)
        .for_each(|pair| wait_for_sync(&pair[0], &pair[1]));
    assert_same(
        &admin.contents(),
        &chain[chain.len() - 1].connect().contents(),
        "the first sync",
    );
    admin.call("FLUSHALL");

    for templates in Templates::all(version) {
        let mut client = chain[0].connect();
        for _ in 0..600 {
            let words = templates.request(&mut rng).words;
            // These would wait.
            if templates.name != "chance" || !matches!(&words[0][..2], b"BL" | b"BR" | b"BZ") {
                client.request(&words);
            }
            match rng.u16(..200) {
                0 => cables[rng.usize(..chain.len() - 1)].cut(),
                1..20 => _ = admin.call(&format!("EVAL \"redis.call('sadd', 'e', ARGV[1], 0) redis.call('spop', 'e') redis.call('set', 't' .. ARGV[1], 1, 'px', ARGV[1])\" 0 {}", rng.u8(1..30))),
                _ => {}
            }
        }
        drop(client);
        // Long enough for every short TTL to end.
        thread::sleep(std::time::Duration::from_millis(60));
        let mut expected = admin.contents();
        for pair in chain.windows(2) {
            wait_for_sync(&pair[0], &pair[1]);
            let mut actual = pair[1].connect().contents();
            if actual != expected {
                // A TTL may have ended between the two readings.
                (expected, actual) = (admin.contents(), pair[1].connect().contents());
            }
            assert_same(&expected, &actual, &templates.name);
        }
        admin.call("FLUSHALL");
    }
    assert!(admin.info("sync_partial_ok") != "0");
    for server in chain {
        assert!(
            !server.log().contains("cannot be applied") && !server.log().contains("CRITICAL"),
            "{}",
            server.log()
        );
    }
}

const EAGER: &[&str] = &["--repl-diskless-sync-delay", "0"];

#[test]
fn a_chain_of_keylatch_servers_has_the_same_data() {
    replicate(
        &[
            Server::keylatch(&[]),
            Server::keylatch(&["--appendonly", "yes"]),
            Server::keylatch(&[]),
        ],
        "keylatch",
    );
}

#[test]
#[ignore = "needs redis-server"]
fn keylatch_follows_redis() {
    replicate(&[Server::redis(EAGER), Server::keylatch(&[])], "7.0");
    // A snapshot whose length comes first, and a password.
    let primary = Server::redis(&["--repl-diskless-sync", "no", "--requirepass", "secret"]);
    let mut admin = primary.connect();
    admin.call("AUTH secret");
    admin.call("SET k v");
    let replica = Server::keylatch(&[
        "--replicaof",
        "127.0.0.1",
        &primary.port.to_string(),
        "--masterauth",
        "hunter2",
    ]);
    wait_until("the refusal is logged", || {
        replica.log().contains("WRONGPASS")
    });
    replica
        .connect()
        .call("CONFIG SET masterauth secret masteruser default");
    wait_until("it has synced", || {
        replica.connect().call("GET k") == "\"v\""
    });
    assert!(!replica.log().contains("hunter2"));
}

#[test]
#[ignore = "needs redis-server"]
fn redis_follows_keylatch_locks_included() {
    let chain = [
        Server::keylatch(&[]),
        Server::redis(EAGER),
        Server::keylatch(&[]),
    ];
    replicate(&chain, "7.0");
    let granted = token(
        &mut chain[0].connect(),
        "LOCK.ACQUIRE job alice 600000 WAIT 0",
    );
    chain
        .windows(2)
        .for_each(|pair| wait_for_sync(&pair[0], &pair[1]));
    assert_eq!(chain[1].connect().call("GET job"), "\"alice\"");
    assert_eq!(chain[1].connect().info("unexpected_error_replies"), "0");
    assert!(
        chain[2]
            .connect()
            .call("LOCK.INFO job")
            .contains(&granted.to_string())
    );
}

pub fn pair(primary_args: &[&str], replica_args: &[&str]) -> (Server, Server) {
    let (primary, replica) = (
        Server::keylatch(primary_args),
        Server::keylatch(replica_args),
    );
    follow(&replica, primary.port);
    wait_for_sync(&primary, &replica);
    (primary, replica)
}

#[test]
fn a_replica_refuses_writes_hides_expired_keys_and_acknowledges() {
    let (primary, replica) = pair(
        &[],
        &[
            "--test-clock",
            "yes",
            "--appendonly",
            "yes",
            "--repl-timeout",
            "100000",
        ],
    );
    let (mut writer, mut reader) = (primary.connect(), replica.connect());
    writer.call("SET k v EX 1000");
    assert_eq!(
        [
            writer.call("WAIT 1 0"),
            writer.call("WAIT 2 10"),
            writer.call("WAITAOF 0 1 0")
        ],
        [":1", ":1", "[:0, :1]"]
    );
    assert!(
        reader.call("SET k w").contains("READONLY") && reader.call("ROLE").contains("connected")
    );
    reader.call("CLOCK.ADVANCE 2000000");
    assert_eq!(
        [reader.call("GET k"), reader.call("DBSIZE")],
        ["(nil)", ":1"]
    );
    writer.call("PERSIST k");
    writer.call("WAIT 1 0");
    assert_eq!(reader.call("GET k"), "\"v\"");

    writer.call("CONFIG SET min-replicas-to-write 2");
    assert!(writer.call("SET k w").contains("NOREPLICAS"));
    reader.call("CONFIG SET replica-serve-stale-data no");
    drop(primary);
    wait_until("the link is down", || {
        reader.call("GET k").contains("MASTERDOWN")
    });
}

#[test]
fn a_sync_that_is_cut_off_leaves_the_old_data() {
    let (primary, replica) = (Server::keylatch(&[]), Server::keylatch(&[]));
    fill(&mut primary.connect(), "new");
    replica.connect().call("SET old 1");
    let cable = Cable::to(&primary);
    cable.budget.store(300_000, SeqCst);
    follow(&replica, cable.port);
    wait_until("it has failed twice", || {
        replica.log().matches("Cannot sync").count() >= 2
    });
    assert_eq!(replica.connect().call("KEYS *"), r#"["old"]"#);
    cable.budget.store(usize::MAX, SeqCst);
    wait_for_sync(&primary, &replica);
    assert_same(
        &primary.connect().contents(),
        &replica.connect().contents(),
        "at last",
    );
}

#[test]
fn a_replica_that_stops_reading_is_dropped() {
    let primary = Server::keylatch(&["--client-output-buffer-limit", "replica", "1mb", "0", "0"]);
    let (mut client, mut stalled) = (primary.connect(), primary.connect());
    stalled.send("SYNC");
    wait_until("it is attached", || client.info("connected_slaves") == "1");
    let value = "x".repeat(100_000);
    wait_until("it is dropped", || {
        client.request(&["SET", "k", &value]).text() == "OK"
            && client.info("connected_slaves") == "0"
    });
    assert!(primary.log().contains("client-output-buffer-limit"));
}

/// The fixture is what a primary of format 1 sent in answer to `PSYNC`: a snapshot, and then writes.
#[test]
fn a_primary_of_the_first_format_is_followed_and_replaced() {
    const LAST_TOKEN: i64 = 309_318_311_246_212;
    let fixture = Path::new(FIXTURES).join("format-1-link");
    let primary = TcpListener::bind("127.0.0.1:0").unwrap();
    let replica = Server::keylatch(&[]);
    follow(&replica, primary.local_addr().unwrap().port());
    let (mut link, mut client) = (primary.accept().unwrap().0, replica.connect());
    link.write_all(b"+OK\r\n-ERR Unrecognized REPLCONF option: version\r\n")
        .unwrap();
    link.write_all(&std::fs::read(fixture.join("link")).unwrap())
        .unwrap();
    wait_until("it has all", || client.call("GET last") == r#""1""#);

    assert_eq!(client.call("REPLICAOF NO ONE"), "OK");
    assert_as_expected(&replica, &fixture, "after the promotion");
    let token = client.call("LOCK.ACQUIRE gone frank 1000");
    assert!(token[1..].parse::<i64>().unwrap() > LAST_TOKEN);
}

#[test]
fn a_bad_stream_is_logged_and_leads_to_a_full_sync() {
    let fake = TcpListener::bind("127.0.0.1:0").unwrap();
    let replica = Server::keylatch(&[
        "--replicaof",
        "127.0.0.1",
        &fake.local_addr().unwrap().port().to_string(),
    ]);
    let sync = [
        format!(
            "+OK\r\n+OK\r\n+FULLRESYNC {} 0\r\n\n$18\r\nREDIS0009",
            "a".repeat(40)
        )
        .as_bytes(),
        b"\xff\0\0\0\0\0\0\0\0",
    ]
    .concat();
    for (stream, count) in [
        &b"JSON.SET k $ 1\r\n"[..],
        b"*1\r\n?\r\n",
        b"SET k v\r\nLPUSH k v\r\n",
    ]
    .into_iter()
    .zip(1..)
    {
        let (mut link, mut heard) = (fake.accept().unwrap().0, String::new());
        link.write_all(&[&sync, stream].concat()).unwrap();
        link.read_to_string(&mut heard).unwrap();
        assert!(heard.contains("PSYNC\r\n$1\r\n?"), "{heard}");
        assert_eq!(replica.log().matches("cannot be applied").count(), count);
    }
}

#[test]
#[ignore = "needs redis-cli and redis-check-rdb"]
fn redis_cli_fetches_a_valid_snapshot() {
    let (server, folder) = (
        Server::keylatch(&[]),
        Arc::new(tempfile::TempDir::new().unwrap()),
    );
    fill(&mut server.connect(), "a");
    let path = folder.path().join("dump.rdb");
    redis_cli(&server, &["--rdb", path.to_str().unwrap()]);
    output_of(Command::new("redis-check-rdb").arg(&path));
    let copy = Server::start_in(
        &folder,
        || Command::new(keylatch::testing::process::keylatch_path()),
        &[],
    );
    assert_same(
        &server.connect().contents(),
        &copy.connect().contents(),
        "the copy",
    );
}

#[test]
fn a_busy_script_on_a_replica_only_delays_the_stream() {
    let (primary, replica) = pair(&[], &["--busy-reply-threshold", "1"]);
    let (mut looping, mut other) = (replica.connect(), replica.connect());
    looping.send("EVAL \"while true do end\" 0");
    wait_until("it is busy", || other.call("PING").contains("BUSY"));
    let mut writer = primary.connect();
    writer.call("INCR n");
    assert_eq!(
        [
            writer.call("WAIT 1 50"),
            other.call("SCRIPT KILL"),
            writer.call("WAIT 1 0")
        ],
        [":0", "OK", ":1"]
    );
    assert_eq!(
        [other.call("GET n"), writer.info("sync_full")],
        ["\"1\"", "1"]
    );
}

#[test]
fn a_replica_that_talks_but_does_not_read_its_snapshot_is_dropped() {
    let primary = Server::keylatch(&["--repl-timeout", "1"]);
    let (mut admin, mut replica) = (primary.connect(), primary.connect());
    admin.call("CONFIG SET rdbcompression no");
    (0..400).for_each(|key| _ = admin.call(&format!("SETRANGE {key} 100000 x")));
    replica.call("REPLCONF capa eof");
    replica.send("PSYNC ? -1");
    wait_until("it is dropped", || replica.stream.write_all(b"\n").is_err());
    assert!(
        primary
            .log()
            .contains("silent for longer than repl-timeout")
    );
}

#[test]
fn a_replica_takes_writes_past_its_own_limit_on_input() {
    let (primary, replica) = pair(&[], &["--client-query-buffer-limit", "1mb"]);
    primary
        .connect()
        .request(&["SET", "k", &"v".repeat(3_000_000)]);
    wait_for_sync(&primary, &replica);
    assert_eq!(primary.connect().info("sync_full"), "1");
    assert_eq!(replica.connect().call("STRLEN k"), ":3000000");
}
