//! What the data types write to the AOF: that it is in proportion, and that it can be replayed.

use tempfile::TempDir;

use super::persistence::{config_in, restart};
use crate::files::Disk;
use crate::testing::contents::assert_same;
use crate::testing::harness::{Harness, START_MILLIS};
use crate::testing::transcript::Target;
use crate::types::Hash;

fn logging_in(folder: &TempDir) -> Harness {
    Harness::open(config_in(folder, true), START_MILLIS, Disk::default()).unwrap()
}

fn run(server: &mut Harness, line: &str) {
    let reply = server.call("a", line);
    assert!(!reply.starts_with("(error)"), "{reply}");
}

fn assert_replays(mut server: Harness) {
    let contents = server.contents();
    assert_same(
        &contents,
        &restart(server, 0).unwrap().contents(),
        "after a restart",
    );
}

/// The numbers below `count`, each followed by `suffix`.
fn numbers(count: usize, suffix: &str) -> String {
    let words: Vec<_> = (0..count).map(|n| format!("{n}{suffix}")).collect();
    words.join(" ")
}

#[test]
fn a_key_is_not_logged_once_for_each_member() {
    let folder = TempDir::new().unwrap();
    let (mut server, key) = (logging_in(&folder), "k".repeat(10_000));
    let (members, pairs, ids) = (numbers(100, ""), numbers(101, " v"), numbers(100, "-1"));
    run(&mut server, &format!("SADD s{key} {members}"));
    run(&mut server, &format!("XGROUP CREATE x{key} g 0 MKSTREAM"));
    for id in ids.split(' ') {
        run(&mut server, &format!("XADD x{key} {id} f v"));
    }
    for line in [
        format!("HSET h{key} {pairs}"),
        format!("HEXPIRE h{key} 0 FIELDS 100 {members}"),
        format!("HSET h{key} {pairs}"),
        format!("HPEXPIRE h{key} 5 FIELDS 100 {members}"),
        format!("SPOP s{key} 99"),
        format!("XREADGROUP GROUP g c STREAMS x{key} >"),
        format!("XREADGROUP GROUP g c COUNT 50 STREAMS x{key} 0"),
        format!("XDEL x{key} {}", numbers(20, "-1")),
        format!("XCLAIM x{key} g d 0 {ids}"),
    ] {
        let before = server.engine.propagation.log.offset();
        run(&mut server, &line);
        server.advance(10);
        let logged = server.engine.propagation.log.offset() - before;
        assert!(
            logged < 5 * key.len() as u64,
            "{logged} bytes for {}",
            &line[..10]
        );
    }
    assert_replays(server);
}

#[test]
fn overdue_fields_go_all_at_once_only_before_a_write() {
    const FIELDS: usize = 20_000;
    let stored = |server: &Harness, key: &str| {
        let view = server.engine.store.peek(Default::default(), key.as_bytes());
        view.unwrap()
            .get::<Hash>()
            .unwrap()
            .len(crate::time::Instant::DAWN)
    };
    for (line, key, is_write) in [
        ("HGET h 1", "h", false),
        ("HINCRBY h 1 1", "h", true),
        ("HDEL h 1", "h", true),
        ("COPY h i", "i", true),
        ("RENAME h i", "i", true),
    ] {
        let folder = TempDir::new().unwrap();
        let mut server = logging_in(&folder);
        run(
            &mut server,
            &format!("HSET h {}", numbers(FIELDS + 1, " 7")),
        );
        run(
            &mut server,
            &format!("HPEXPIRE h 5 FIELDS {FIELDS} {}", numbers(FIELDS, "")),
        );
        // Without a turn of the loop, which would finish the sweep.
        server.host.now.micros += 10_000;
        let (id, request) = (server.id("b").unwrap(), format!("{line}\r\n"));
        server
            .engine
            .receive(id, request.as_bytes(), &mut server.host);
        assert_eq!(stored(&server, key) <= 2, is_write, "{line}");
        server.settle();
        assert_replays(server);
    }
}

#[test]
fn the_counts_of_a_stream_stop_where_they_can_be_replayed() {
    let folder = TempDir::new().unwrap();
    let (mut server, max) = (logging_in(&folder), i64::MAX);
    for line in [
        "XADD x 1-1 f v",
        &format!("XSETID x 1-1 ENTRIESADDED {max}"),
        "XADD x 2-1 f v",
        &format!("XGROUP CREATE x g 1-1 ENTRIESREAD {max}"),
        "XREADGROUP GROUP g c STREAMS x >",
        &format!("XCLAIM x g c 0 2-1 RETRYCOUNT {max}"),
        "XCLAIM x g c 0 2-1",
        "XREADGROUP GROUP g c STREAMS x 0",
    ] {
        run(&mut server, line);
    }
    let mut server = restart(server, 0).unwrap();
    for line in ["XINFO STREAM x", "XINFO GROUPS x", "XPENDING x g - + 1"] {
        assert!(
            server.call("a", line).contains(&format!(":{max}")),
            "{line}"
        );
    }
}

#[test]
fn a_lower_limit_on_strings_does_not_stop_a_replay() {
    let folder = TempDir::new().unwrap();
    let mut server = logging_in(&folder);
    let writes = [
        "SETRANGE a 2000000 x",
        "APPEND a y",
        "SETBIT b 16000000 1",
        "BITFIELD c SET u8 16000000 1",
    ];
    writes.iter().for_each(|line| run(&mut server, line));
    run(&mut server, "CONFIG SET proto-max-bulk-len 1mb");
    let mut server = restart(server, 0).unwrap();
    let lengths = ["a", "b", "c"].map(|key| server.call("a", &format!("STRLEN {key}")));
    assert_eq!(lengths, [":2000002", ":2000001", ":2000001"]);
    assert!(
        writes
            .iter()
            .all(|line| server.call("a", line).starts_with("(error)"))
    );
}
