//! When hooks run, what they are told, and when they may write.

use std::time::Duration;

use tempfile::TempDir;

use super::{Seen, extend, kit, play, server_with};
use crate::engine::Additions;
use crate::engine::tests::persistence::config_in;
use crate::engine::tests::simulation::pair::Pair;
use crate::extension::{Context, Error, Extension, KeyEvent, LockEvent, Parts};
use crate::files::Disk;
use crate::testing::harness::{Harness, START_MILLIS};
use crate::testing::transcript::{NOTHING, Target};

const TENTH: Duration = Duration::from_millis(100);

fn key_watcher(seen: &Seen) -> Parts {
    let extension = Extension::new("keys", seen.clone()).on_key(|seen, _, event| match event {
        KeyEvent::Changed { db, key, name } => {
            seen.note(format!("{name} {db} {}", key.escape_ascii()))
        }
        other => seen.note(format!("{other:?}")),
    });
    extension.parts
}

fn lock_watcher(seen: &Seen) -> Parts {
    let extension = Extension::new("leases", seen.clone()).on_lock(|seen, _, event| {
        let (fate, key, token) = match event {
            LockEvent::Granted { key, token, .. } => ("granted", key, token),
            LockEvent::Released { key, token, .. } => ("released", key, token),
            LockEvent::Expired { key, token, .. } => ("expired", key, token),
        };
        let mark = token.map_or("", |_| " with a token");
        seen.note(format!("{fate} {}{mark}", key.escape_ascii()))
    });
    extension.parts
}

/// Notes what becomes of a write.
fn try_write(seen: &mut Seen, server: &mut Context) -> Result<(), Error> {
    let (may_write, result) = (server.may_write(), server.call(&[b"INCR", b"ticks"]));
    let text = result.map_or_else(|error| error.to_string(), |_| "OK".into());
    seen.note(format!("{may_write} {}", text.split(' ').next().unwrap()))
}

#[test]
fn start_comes_after_loading_and_stop_last() {
    let (seen, folder) = (Seen::default(), TempDir::new().unwrap());
    let mut server =
        Harness::open(config_in(&folder, true), START_MILLIS, Disk::default()).unwrap();
    server.call("a", "SET k v");
    drop(server);
    let extension = Extension::new("life", seen.clone())
        .on_role(|seen, _, role| seen.note(format!("{role:?}")))
        .on_client(|seen, _, event| seen.note(&format!("{event:?}")[..9]))
        .on_start(|seen, server| seen.note(format!("start {:?}", server.call(&[b"DBSIZE"])?)))
        .on_stop(try_write);
    let mut server = Harness::starting_at(config_in(&folder, true), START_MILLIS);
    let additions = Additions::new(vec![extension.parts, key_watcher(&seen)]);
    server.engine.extend(additions.unwrap());
    server.engine.open(Disk::default()).unwrap();
    server.id("early");
    server.settle();
    assert_eq!(seen.take(), ["start Integer(1)", "Primary", "Connected"]);
    server.call("late", "QUIT");
    server.settle();
    assert_eq!(seen.take(), ["Connected", "Disconnec"]);
    server.engine.stop_extensions(&mut server.host);
    assert_eq!(seen.take(), ["false ERR"]);
    assert_eq!(
        std::sync::Arc::strong_count(&seen.0),
        1,
        "the state is dropped"
    );
}

#[test]
fn a_key_hook_hears_of_every_kind_of_change() {
    let seen = Seen::default();
    let mut server = server_with(vec![key_watcher(&seen), kit()]);
    for line in [
        "SET a 1 PX 10",
        "GET a",
        "DO b SELECT 1 ; RPUSH b x",
        "SWAPDB 1 2",
    ] {
        server.call("a", line);
    }
    server.advance(11);
    server.call("a", "SET big v");
    server.call(
        "a",
        "CONFIG SET maxmemory 1 maxmemory-policy allkeys-random",
    );
    let mut events = seen.take();
    events[6..].sort();
    assert_eq!(
        events,
        [
            "set 0 a",
            "expire 0 a",
            "rpush 1 b",
            "Swapped { dbs: [1, 2] }",
            "expired 0 a",
            "set 0 big",
            "evicted 0 big",
            "evicted 2 b"
        ]
    );
    server.call("a", "CONFIG SET maxmemory 0");
    server.call("a", "SET k v");
    server.call("a", "FLUSHDB");
    assert_eq!(seen.take(), ["set 0 k", "Flushed { db: 0 }"]);
}

#[test]
fn a_hook_runs_after_a_transaction_and_before_the_next_command() {
    let seen = Seen::default();
    let counter = Extension::new("counter", ())
        .on_key(|_, server, _| server.call(&[b"INCR", b"changes"]).map(drop));
    let mut server = server_with(vec![counter.parts]);
    server.send(
        "a",
        b"MULTI\r\nSET a 1\r\nGET changes\r\nEXEC\r\nGET changes\r\n",
    );
    let replies = [(); 5].map(|()| server.reply("a").unwrap().to_string());
    assert_eq!(replies[3..], ["[OK, (nil)]", "\"1\""]);

    // Another extension does hear of what it writes, and a waiter is served.
    let feeder = Extension::new("feeder", ()).every(TENTH, |_, server| {
        server.call(&[b"RPUSH", b"list", b"x"]).map(drop)
    });
    let mut server = server_with(vec![feeder.parts, key_watcher(&seen)]);
    assert_eq!(server.call("a", "BLPOP list 0"), NOTHING);
    server.advance(100);
    assert_eq!(server.reply("a").unwrap().to_string(), r#"["list", "x"]"#);
    assert_eq!(seen.take(), ["rpush 0 list", "lpop 0 list", "del 0 list"]);
}

#[test]
fn hooks_that_set_each_other_off_come_to_an_end() {
    let echo = |name| {
        let extension = Extension::new(name, ());
        (extension.on_key(|_, server, _| server.call(&[b"INCR", b"n"]).map(drop))).parts
    };
    play(
        &mut server_with(vec![echo("ping"), echo("pong")]),
        &["a> SET k v => OK", "a> GET n => \"16\""],
    );
}

#[test]
fn a_lock_hook_hears_of_each_grant_and_its_end_once() {
    let seen = Seen::default();
    let mut server = server_with(vec![lock_watcher(&seen)]);
    server.call("a", "CONFIG SET lock-keys j*");
    server.call("alice", "LOCK.ACQUIRE job alice 100");
    server.call("alice", "LOCK.ACQUIRE job alice 100");
    server.call("alice", "LOCK.EXTEND job alice 100");
    server.call("bob", "LOCK.ACQUIRE job bob 100 WAIT 0 EPHEMERAL");
    assert_eq!(seen.take(), ["granted job with a token"]);
    server.advance(101);
    server.disconnect("bob");
    assert_eq!(
        seen.take(),
        [
            "expired job with a token",
            "granted job with a token",
            "released job with a token"
        ]
    );
    for line in [
        "SET jam x NX PX 100",
        "SET jam x PX 100",
        "SET other x",
        "FLUSHALL",
    ] {
        server.call("a", line);
    }
    assert_eq!(seen.take(), ["granted jam", "released jam"]);
}

#[test]
fn a_replica_hears_of_keys_and_of_locks_once_it_is_promoted() {
    let (seen, mut pair) = (Seen::default(), Pair::new("appendfsync no"));
    let roles = Extension::new("roles", seen.clone()).on_role(|seen, server, role| {
        seen.note(format!("{role:?}"))?;
        try_write(seen, server)
    });
    while !pair.carry(usize::MAX) {}
    extend(
        &mut pair.replica,
        vec![roles.parts, key_watcher(&seen), lock_watcher(&seen)],
    );
    assert_eq!(seen.take(), ["Replica", "false READONLY"]);
    pair.primary.call("a", "LOCK.ACQUIRE job alice 100");
    pair.carry(usize::MAX);
    pair.carry(usize::MAX);
    assert_eq!(seen.take(), ["set 0 job", "expire 0 job"]);
    pair.fail_over();
    assert_eq!(seen.take(), ["Primary", "true OK", "incrby 0 ticks"]);
    pair.primary.advance(101);
    assert_eq!(seen.take(), ["expired 0 job", "expired job with a token"]);
}

#[test]
fn a_timer_keeps_its_beat_and_writes_only_when_a_client_could() {
    let seen = Seen::default();
    let mut server = server_with(vec![
        Extension::new("timer", seen.clone())
            .every(TENTH, try_write)
            .parts,
    ]);
    server.advance(99);
    assert_eq!(seen.take(), [""; 0]);
    server.advance(201);
    assert_eq!(seen.take(), ["true OK"; 3]);
    assert!(server.engine.advance_clock(1000, &mut server.host));
    server.advance(99);
    assert_eq!(seen.take(), ["true OK"]);
    for (before, expected, after) in [
        (
            "CLIENT PAUSE 9000 WRITE",
            "false TRYAGAIN",
            "CLIENT UNPAUSE",
        ),
        (
            "CONFIG SET maxmemory 1",
            "true OOM",
            "CONFIG SET maxmemory 0",
        ),
        (
            "CONFIG SET min-replicas-to-write 1",
            "true NOREPLICAS",
            "CONFIG SET min-replicas-to-write 0",
        ),
        (
            "CONFIG SET replica-read-only no",
            "true OK",
            "REPLICAOF primary 1",
        ),
        ("SET writable yes", "false READONLY", "REPLICAOF NO ONE"),
    ] {
        assert_eq!(server.call("admin", before), "OK");
        server.advance(100);
        assert_eq!(seen.take(), [expected], "{before}");
        assert_eq!(server.call("admin", after), "OK");
    }
    assert_eq!(server.call("a", "GET ticks"), "\"5\"");
}

#[test]
fn a_panic_in_a_hook_or_in_info_stops_nothing_else() {
    let clumsy = Extension::new("clumsy", ())
        .every(TENTH, |_, server| {
            server.call(&[b"INCR", b"n"])?;
            panic!("halfway");
        })
        .before_sleep(|_, server| server.call(&[b"NOPE"]).map(drop))
        .info(|_, info| {
            info.field("a:b", "c\r\nd");
            panic!("halfway");
        });
    let mut server = server_with(vec![clumsy.parts]);
    server.advance(200);
    play(
        &mut server,
        &[
            "a> GET n => \"2\"",
            r##"a> INFO clumsy => "# clumsy\r\nclumsy_a_b:c  d\r\n""##,
        ],
    );
    assert!(server.call("a", "INFO").contains("connected_clients:1\\r"));
}

#[test]
fn a_hook_cannot_take_an_ephemeral_lock() {
    let seen = Seen::default();
    let eager = Extension::new("eager", seen.clone()).every(TENTH, |seen, server| {
        let taken = server.call(&[b"LOCK.ACQUIRE", b"job", b"me", b"9000", b"EPHEMERAL"]);
        seen.note(taken.unwrap_err())
    });
    let mut server = server_with(vec![eager.parts]);
    server.advance(100);
    assert_eq!(
        seen.take(),
        ["ERR a hook has no connection for an EPHEMERAL lock to end with"]
    );
}
