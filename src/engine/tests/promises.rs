//! What locks and waiters promise where they meet other features: restarts, replicas, a full disk,
//! scripts and limits.

use std::fs;
use std::sync::atomic::Ordering::SeqCst;

use tempfile::TempDir;

use super::disk_faults;
use super::persistence::{config_in, restart};
use super::simulation::pair::Pair;
use crate::engine::Wants;
use crate::files::{Disk, reservation};
use crate::psync::LinkError;
use crate::rdb::Fault;
use crate::testing::harness::{Harness, START_MILLIS};
use crate::testing::transcript::{NOTHING, Target};

const HOUR: i64 = 3_600_000;

fn token(server: &mut Harness, key: &str) -> i64 {
    let reply = server.call("a", &format!("LOCK.ACQUIRE {key} alice 1000"));
    reply[1..].parse().unwrap_or_else(|_| panic!("{reply}"))
}

fn saving(folder: &TempDir) -> Harness {
    disk_faults::start(folder, "save \"3600 1\"").0
}

fn synced_pair(settings: &str) -> Pair {
    let mut pair = Pair::new(settings);
    while !pair.carry(usize::MAX) {}
    pair.carry(usize::MAX);
    pair
}

fn heard(server: &mut Harness, client: &str) -> String {
    server
        .reply(client)
        .map_or(NOTHING.into(), |reply| reply.to_string())
}

#[test]
fn tokens_grow_over_a_clean_stop_and_then_a_crash() {
    let folder = TempDir::new().unwrap();
    let mut server = saving(&folder);
    server.call("a", "SHUTDOWN");
    let mut server = restart(server, 10).unwrap();
    let first = token(&mut server, "one");
    assert!(token(&mut restart(server, 10).unwrap(), "two") > first);
}

#[test]
fn tokens_grow_over_a_promotion_and_then_a_crash_with_or_without_persistence() {
    for save in ["\"\"", "\"3600 1\""] {
        let folder = TempDir::new().unwrap();
        let mut server = disk_faults::start(&folder, &format!("save {save}")).0;
        server.call("a", "REPLICAOF primary 1");
        server.call("a", "REPLICAOF NO ONE");
        let first = token(&mut server, "one");
        assert!(token(&mut restart(server, 10).unwrap(), "two") > first);
    }
}

#[test]
fn tokens_grow_though_an_older_snapshot_is_put_back_and_the_clock_too() {
    let folder = TempDir::new().unwrap();
    let (mut server, dump) = (saving(&folder), folder.path().join("dump.rdb"));
    let mut last = token(&mut server, "first");
    server.call("a", "SAVE");
    let old = fs::read(&dump).unwrap();
    for round in 0..3 {
        fs::write(&dump, &old).unwrap();
        server = restart(server, -HOUR).unwrap();
        let next = token(&mut server, &round.to_string());
        assert!(next > std::mem::replace(&mut last, next));
    }
}

#[test]
fn tokens_pass_those_in_files_without_a_reservation_and_the_grants_that_those_lack() {
    let folder = TempDir::new().unwrap();
    let mut server = saving(&folder);
    let saved = token(&mut server, "one");
    server.call("a", "SAVE");
    fs::remove_file(folder.path().join(reservation::FILE_NAME)).unwrap();
    // Format 1 went on from 2^32 past its files, and recorded that nowhere.
    let unrecorded = saved + (1 << 32) + 1_000_000;
    let mut server = restart(server, -HOUR).unwrap();
    server.advance(1);
    assert!(token(&mut restart(server, 0).unwrap(), "two") > unrecorded);
}

#[test]
fn a_damaged_reservation_stops_the_start() {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join(reservation::FILE_NAME), "17").unwrap();
    let opened = Harness::open(config_in(&folder, false), START_MILLIS, Disk::default());
    assert!(
        opened
            .err()
            .unwrap()
            .to_string()
            .contains("keylatch.tokens")
    );
}

#[test]
fn a_token_ahead_of_the_clock_is_refused_until_it_can_be_reserved() {
    let folder = TempDir::new().unwrap();
    let (mut server, disk) = disk_faults::start(&folder, "save \"3600 1\"");
    disk.is_full.store(true, SeqCst);
    token(&mut server, "covered-by-the-clock");
    server.step_wall_clock(-HOUR);
    server.advance(1);
    assert!(
        server
            .call("a", "LOCK.ACQUIRE job alice 1000")
            .contains("MISCONF Cannot reserve")
    );
    assert_eq!(server.call("a", "EXISTS job"), ":0");
    disk.is_full.store(false, SeqCst);
    server.advance(1000);
    token(&mut server, "job");
}

#[test]
fn a_primary_that_is_cut_off_refuses_its_waiters_too() {
    let mut pair = synced_pair("min-replicas-to-write 1");
    token(&mut pair.primary, "job");
    pair.primary.call("bob", "LOCK.ACQUIRE job bob 1000 WAIT 0");
    pair.cut();
    pair.primary.advance(1001);
    assert!(heard(&mut pair.primary, "bob").contains("NOREPLICAS"));
    assert_eq!(pair.primary.call("a", "EXISTS job"), ":0");
}

#[test]
fn whoever_is_told_misconf_holds_nothing_new_and_keeps_what_it_had() {
    let script = "EVAL \"return redis.call('lock.acquire', 'job', 'bob', 1000)\" 0";
    for is_known_to_be_full in [false, true] {
        for line in [
            "LOCK.ACQUIRE held bob 1000 WAIT 0",
            "LOCK.ACQUIRE job bob 1000",
            script,
        ] {
            let folder = TempDir::new().unwrap();
            let (mut server, disk) = disk_faults::start(&folder, "appendfsync always");
            token(&mut server, "held");
            disk.is_full.store(line.contains("job"), SeqCst);
            if is_known_to_be_full && line.contains("job") {
                server.call("a", "SET x 1");
            }
            server.send("bob", format!("{line}\r\n").as_bytes());
            disk.is_full.store(true, SeqCst);
            if is_known_to_be_full {
                server.call("a", "SET x 1");
            }
            server.advance(1001);
            assert!(heard(&mut server, "bob").contains("MISCONF"), "{line}");
            assert_eq!(server.call("a", "EXISTS held job"), ":0", "{line}");
        }
    }
    let folder = TempDir::new().unwrap();
    let (mut server, disk) = disk_faults::start(&folder, "appendfsync always");
    token(&mut server, "job");
    disk.is_full.store(true, SeqCst);
    assert!(
        server
            .call("a", "LOCK.ACQUIRE job alice 1000")
            .contains("MISCONF")
    );
    assert_eq!(server.call("a", "GET job"), "\"alice\"");
}

#[test]
fn a_waiter_that_a_script_wakes_is_replicated_whatever_the_script_has_set() {
    let mut pair = synced_pair("appendfsync no");
    token(&mut pair.primary, "job");
    pair.primary
        .call("bob", "LOCK.ACQUIRE job bob 1000 WAIT 0 REPLICAS 1");
    pair.primary.call(
        "a",
        "EVAL \"redis.set_repl(redis.REPL_NONE) return redis.call('del','job')\" 0",
    );
    assert_eq!(heard(&mut pair.primary, "bob"), NOTHING);
    (0..2).for_each(|_| _ = pair.carry(usize::MAX));
    let grant = format!("\"bob\", \"token\", {}", heard(&mut pair.primary, "bob"));
    assert!(pair.replica.call("a", "LOCK.INFO job").contains(&grant));
    pair.crash_primary(|| {});
    assert!(pair.primary.call("a", "LOCK.INFO job").contains(&grant));
}

#[test]
fn a_script_that_has_written_does_not_excuse_the_waiter_that_it_wakes() {
    let mut server = Harness::new();
    token(&mut server, "job");
    server.call("bob", "LOCK.ACQUIRE job bob 1000 WAIT 0");
    server.send(
        "a",
        b"MULTI\r\nCONFIG SET min-replicas-to-write 1\r\nDEL job\r\nEXEC\r\n",
    );
    assert!(heard(&mut server, "bob").contains("NOREPLICAS"));

    server.call("b", "CONFIG SET min-replicas-to-write 0 lock-keys job");
    server.call("b", "SET job alice");
    server.call("bob", "LOCK.ACQUIRE job bob 1000 WAIT 0");
    server.call("b", "CONFIG SET maxmemory 1");
    assert_eq!(
        server.call("b", "EVAL \"return redis.call('del', 'job')\" 0"),
        ":1"
    );
    assert!(heard(&mut server, "bob").contains("OOM"));
}

#[test]
fn a_readers_error_on_a_replica_is_not_taken_for_the_primarys() {
    let mut pair = synced_pair("appendfsync no");
    pair.replica.call("reader", "XREAD BLOCK 0 STREAMS a b $ $");
    pair.primary.call("a", "SET a x");
    pair.primary.call("a", "XADD b * f 1");
    pair.carry(usize::MAX);
    assert!(heard(&mut pair.replica, "reader").contains("WRONGTYPE"));
    assert!(
        pair.replica
            .call("a", "INFO")
            .contains("master_link_status:up")
    );
}

#[test]
fn past_maxmemory_the_holder_may_ask_again_and_nobody_else() {
    let mut server = Harness::new();
    let granted = token(&mut server, "job");
    server.call("a", "CONFIG SET maxmemory 1");
    assert_eq!(token(&mut server, "job"), granted);
    for line in ["LOCK.ACQUIRE job bob 1000", "LOCK.ACQUIRE other alice 1000"] {
        assert!(server.call("b", line).contains("OOM"));
    }
}

/// Each run of a reader looks its stream up, so the hits count the runs.
#[test]
fn a_change_to_a_stream_runs_only_the_readers_that_it_serves() {
    let mut server = Harness::new();
    let runs = |server: &mut Harness, client: &str, line: &str| {
        let before = server.engine.store.stats.hits;
        server.advance(1);
        server.call(client, line);
        server.engine.store.stats.hits - before
    };
    server.call("a", "XGROUP CREATE s g $ MKSTREAM");
    for n in 0..50 {
        let read = format!("XREADGROUP GROUP g c{n} BLOCK 0 STREAMS s >");
        assert_eq!(runs(&mut server, &format!("c{n}"), &read), 1);
        assert_eq!(
            runs(&mut server, &format!("r{n}"), "XREAD BLOCK 0 STREAMS s 9-0"),
            1
        );
    }
    assert_eq!(runs(&mut server, "a", "XADD s 1-0 f v"), 1);
    assert!(heard(&mut server, "c0").contains("1-0"));
    for line in ["XACK s g 1-0", "XDEL s 1-0", "XGROUP CREATE s other $"] {
        // One hit may be its own.
        assert!(runs(&mut server, "a", line) <= 1, "{line}");
    }
    assert_eq!(runs(&mut server, "a", "XADD s 9-1 f v"), 51);
    server.call("a", "XGROUP DESTROY s g");
    assert!((2..50).all(|n| heard(&mut server, &format!("c{n}")).contains("NOGROUP")));
}

#[test]
fn a_client_that_never_reads_is_closed_at_its_output_limit_however_high() {
    for (limit, megabytes) in [("100mb 0 0", 100), ("0 80mb 0", 80)] {
        let mut server = Harness::new();
        server.call(
            "a",
            &format!("CONFIG SET client-output-buffer-limit \"normal {limit}\""),
        );
        server.call("a", "SETRANGE k 1048575 v");
        let (id, mut most) = (server.id("b").unwrap(), 0);
        for _ in 0..megabytes + 2 {
            server.engine.receive(id, b"GET k\r\n", &mut server.host);
            most = most.max(server.engine.output(id).len() >> 20);
        }
        for _ in 0..2 {
            server.engine.cron(&mut server.host);
            server.host.now.micros += 2_000_000;
            server.engine.run_timers(&mut server.host);
        }
        assert_eq!(server.engine.wants(id), Wants::Disconnect, "{limit}");
        assert!((megabytes - 1..=megabytes).contains(&most), "{most}");
    }
}

#[test]
fn a_sync_that_cannot_succeed_says_why_and_is_tried_once_a_minute() {
    let mut server = Harness::new();
    server.call("a", "REPLICAOF primary 1");
    let mut waits = Vec::new();
    for _ in 0..8 {
        let start = server.host.now.instant();
        while server.host.link.take().is_none() {
            server.advance(50);
        }
        waits.push(server.host.now.instant().millis_since(start));
        let error = LinkError::Unreadable(Fault::Module("ReJSON-RL".into()));
        server.engine.link_failed(&error, &mut server.host);
    }
    assert_eq!(waits, [0, 50, 200, 800, 3200, 12_800, 51_200, 60_000]);
    let info = server.call("a", "INFO replication");
    assert!(
        info.split_once("master_link_error:")
            .unwrap()
            .1
            .contains("ReJSON-RL")
    );
}

#[test]
fn of_many_readers_that_would_claim_only_the_first_is_run_and_the_next_takes_over() {
    let mut server = Harness::new();
    server.call("a", "XGROUP CREATE s g $ MKSTREAM");
    for n in 0..50 {
        server.call(
            &format!("c{n}"),
            &format!("XREADGROUP GROUP g c{n} BLOCK 0 CLAIM 100 STREAMS s >"),
        );
    }
    let hits = server.engine.store.stats.hits;
    server.call("a", "XADD s 1-0 f v");
    assert!(heard(&mut server, "c0").contains("1-0"));
    server.disconnect("c1");
    server.advance(101);
    assert!(heard(&mut server, "c2").contains("1-0"));
    server.advance(101);
    assert!(heard(&mut server, "c3").contains("1-0"));
    assert!(server.engine.store.stats.hits - hits < 12);
}

#[test]
fn one_reply_cannot_grow_past_the_output_limit() {
    let mut server = Harness::new();
    server.call(
        "a",
        "CONFIG SET client-output-buffer-limit \"normal 1mb 0 0\"",
    );
    server.call("a", "SETRANGE k 3999 v");
    let (id, request) = (
        server.id("b").unwrap(),
        format!("MGET{}\r\n", " k".repeat(20_000)),
    );
    server
        .engine
        .receive(id, request.as_bytes(), &mut server.host);
    assert!(server.engine.output(id).len() < 1 << 20);
    assert!(
        server
            .call("a", "INFO stats")
            .contains("client_output_buffer_limit_disconnections:1")
    );
}

#[test]
fn a_grant_that_is_given_back_during_a_failover_or_a_shutdown_does_not_outlive_it() {
    for leaving in ["FAILOVER", "SHUTDOWN"] {
        let mut pair = synced_pair("lock-replica-timeout 500");
        pair.primary
            .call("alice", "LOCK.ACQUIRE job alice 600000 REPLICAS 1");
        pair.primary.call("admin", leaving);
        pair.primary.advance(501);
        assert!(heard(&mut pair.primary, "alice").contains("given back"));
        assert_eq!(pair.primary.call("a", "EXISTS job"), ":0", "{leaving}");
        pair.carry(usize::MAX);
        assert_eq!(pair.replica.call("a", "EXISTS job"), ":0", "{leaving}");
    }
}

#[test]
fn an_attempt_that_fails_gives_back_only_what_nobody_has_been_told() {
    for (meanwhile, error, left) in [
        ("PING", "given back", [":0", ":0"]),
        ("LOCK.ACQUIRE job alice 600000", "stands", [":1", ":0"]),
        ("SWAPDB 0 1", "lost", [":0", ":0"]),
    ] {
        let mut server = synced_pair("lock-replica-timeout 500").primary;
        server.call("alice", "LOCK.ACQUIRE job alice 600000 REPLICAS 1");
        server.call("a", meanwhile);
        server.advance(501);
        assert!(heard(&mut server, "alice").contains(error), "{meanwhile}");
        let exists = |db| {
            server.call("a", &format!("SELECT {db}"));
            server.call("a", "EXISTS job")
        };
        assert_eq!([0, 1].map(exists), left, "{meanwhile}");
    }
}
