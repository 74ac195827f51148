//! The effects of directives that no other subject's tests cover.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use crate::config::Config;
use crate::files::Disk;
use crate::testing::harness::{Harness, START_MILLIS};

fn start(folder: &Path, flags: &str) -> Result<Harness, String> {
    let args = [
        "--dir",
        folder.to_str().unwrap(),
        "--appendonly",
        "yes",
        "--test-clock",
        "yes",
    ];
    let args: Vec<_> = args
        .into_iter()
        .chain(flags.split_whitespace())
        .map(Into::into)
        .collect();
    let config = Config::new().with_args(&args, io::empty()).unwrap();
    Harness::open(config, START_MILLIS, Disk::default()).map_err(|error| error.to_string())
}

fn increment(folder: &Path) -> PathBuf {
    folder.join("appendonlydir/appendonly.aof.1.incr.aof")
}

/// A folder whose AOF sets `k`, and then has `tail`.
fn aof_ending_in(tail: &str) -> TempDir {
    let folder = TempDir::new().unwrap();
    start(folder.path(), "").unwrap().call("a", "SET k v");
    let file = fs::OpenOptions::new()
        .append(true)
        .open(increment(folder.path()));
    file.unwrap().write_all(tail.as_bytes()).unwrap();
    folder
}

#[test]
fn a_damaged_tail_is_cut_off_only_if_it_is_small_enough() {
    let folder = aof_ending_in("*1\r\nrubbish\r\n");
    let (folder, before) = (folder.path(), fs::read(increment(folder.path())).unwrap());
    assert!(start(folder, "--aof-load-corrupt-tail-max-size 12").is_err());
    assert_eq!(fs::read(increment(folder)).unwrap(), before);
    let mut server = start(folder, "--aof-load-corrupt-tail-max-size 13").unwrap();
    assert_eq!(server.call("a", "STRLEN k"), ":1");
    assert_eq!(
        fs::read(increment(folder)).unwrap(),
        before[..before.len() - 13]
    );
}

#[test]
fn panic_makes_any_failure_in_the_aof_stop_the_start() {
    let folder = aof_ending_in("*3\r\n$5\r\nLPUSH\r\n$1\r\nk\r\n$1\r\na\r\n");
    let error = start(folder.path(), "--propagation-error-behavior panic")
        .err()
        .unwrap();
    assert!(error.contains("WRONGTYPE"), "{error}");
    assert!(
        start(
            folder.path(),
            "--propagation-error-behavior panic-on-replicas"
        )
        .is_ok()
    );
}

#[test]
fn the_aof_has_one_timestamp_for_each_second_with_a_write() {
    let folder = TempDir::new().unwrap();
    let mut server = start(folder.path(), "--aof-timestamp-enabled yes").unwrap();
    for line in ["INCR k", "INCR k", "CLOCK.ADVANCE 5000", "INCR k"] {
        server.call("a", line);
    }
    drop(server);
    let text = fs::read_to_string(increment(folder.path())).unwrap();
    let stamps: Vec<_> = text.lines().filter(|it| it.starts_with('#')).collect();
    assert_eq!(
        stamps,
        [0, 5].map(|it| format!("#TS:{}", START_MILLIS / 1000 + it))
    );
    assert_eq!(start(folder.path(), "").unwrap().call("a", "INCR k"), ":4");
}

#[test]
fn the_zone_is_reported_once_it_is_set_and_stays_one_field() {
    let mut server = Harness::new();
    assert!(!server.call("a", "HELLO").contains("availability_zone"));
    server.call("a", r#"CONFIG SET availability-zone "eu\r\nrole:x""#);
    assert!(server.call("a", "HELLO").contains("availability_zone"));
    let info = server.request("a", &["INFO", "server"]).unwrap().text();
    assert!(
        info.lines()
            .any(|it| it == r"availability_zone:eu\r\nrole:x")
    );
}

#[test]
fn the_slow_log_keeps_as_much_as_it_is_told_and_no_password() {
    let mut server = Harness::new();
    server.call("a", "CONFIG SET slowlog-log-slower-than 0");
    server.call("a", "CONFIG SET primaryauth hunter2");
    server.call(
        "a",
        "CONFIG SET slowlog-entry-max-argc 3 slowlog-entry-max-string-len 5",
    );
    server.call("a", "RPUSH abcdefgh 1 2 3");
    let log = server.call("a", "SLOWLOG GET");
    assert!(
        log.contains("abcde... (3 more bytes)") && log.contains("(3 more arguments)"),
        "{log}"
    );
    assert!(
        log.contains("primaryauth") && !log.contains("hunter2"),
        "{log}"
    );
}

#[test]
fn a_base_of_commands_gives_back_every_type_and_the_locks() {
    let folder = TempDir::new().unwrap();
    let mut server = start(folder.path(), "--aof-use-rdb-preamble no").unwrap();
    let many: String = (0..300).map(|it| format!(" {it} m{it}")).collect();
    for line in [
        "SET text v PX 100000",
        &format!("RPUSH list{many}"),
        &format!("SADD set{many}"),
        &format!("ZADD scores inf a 0.1 b{many}"),
        &format!("HSET hash{many}"),
        "HSET timed a 1 b 2",
        "HEXPIRE timed 100 FIELDS 1 a",
        "SELECT 3",
        "XADD stream 1-1 f v",
        "XGROUP CREATE stream g 0",
        "XREADGROUP GROUP g c STREAMS stream >",
        "EXPIRE stream 100",
        r##"FUNCTION LOAD "#!lua name=l\nredis.register_function('f', function() return 7 end)""##,
        "LOCK.ACQUIRE job alice 100000",
        "BGREWRITEAOF",
    ] {
        assert!(!server.call("a", line).contains("(error)"), "{line}");
    }
    server.wait_for_info("aof_rewrites:2");
    let (contents, lock) = (server.contents(), server.call("a", "LOCK.INFO job"));
    drop(server);
    let base = fs::read(
        folder
            .path()
            .join("appendonlydir/appendonly.aof.2.base.aof"),
    )
    .unwrap();
    assert!(base.starts_with(b"*3\r\n$8\r\nFUNCTION"));

    let mut server = start(folder.path(), "").unwrap();
    server.call("a", "SELECT 3");
    assert_eq!(server.contents(), contents);
    assert_eq!(server.call("a", "LOCK.INFO job"), lock);
    assert_eq!(server.call("a", "FCALL f 0"), ":7");
}
