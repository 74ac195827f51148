//! Files that may be sound though they cannot be read here, and file systems that lack a feature.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::sync::Arc;

use nix::errno::Errno;
use tempfile::TempDir;

use super::persistence::{config_in, restart};
use crate::files::{Disk, Io};
use crate::rdb;
use crate::testing::harness::{Harness, START_MILLIS};
use crate::testing::wire;

const MANIFEST: &str = "file part seq 1 type i\n";

fn commands(lines: &[&str]) -> Vec<u8> {
    (lines
        .iter()
        .flat_map(|line| wire::encode(&wire::words(line))))
    .collect()
}

/// Starts from an AOF of one file. A refusal must leave the file as it was.
fn start(manifest: &str, part: &[u8]) -> Result<Harness, String> {
    let folder = TempDir::new().unwrap();
    let files = folder.path().join("appendonlydir");
    fs::create_dir(&files).unwrap();
    fs::write(files.join("appendonly.aof.manifest"), manifest).unwrap();
    fs::write(files.join("part"), part).unwrap();
    Harness::open(config_in(&folder, true), START_MILLIS, Disk::default()).map_err(|error| {
        assert_eq!(fs::read(files.join("part")).unwrap(), part);
        error.to_string()
    })
}

#[track_caller]
fn assert_unknown(outcome: Result<Harness, String>, expected: &str) {
    let error = outcome
        .err()
        .unwrap_or_else(|| panic!("it started, not: {expected}"));
    assert!(error.contains(expected), "{error}");
    assert!(
        !["damaged", "--fix", "backup"]
            .iter()
            .any(|word| error.contains(word)),
        "{error}"
    );
}

#[test]
fn a_command_that_is_not_understood_stops_the_start() {
    let restore = |body: &[u8]| {
        let mut payload = body.to_vec();
        rdb::seal_payload(&mut payload, rdb::Version::Plain);
        wire::encode(&[b"RESTORE".as_slice(), b"k", b"0", &payload])
    };
    let cases = [
        ("FROB", commands(&["FROB k"])),
        ("SET", commands(&["SET k"])),
        ("SET", commands(&["SET k v NEWOPTION"])),
        ("PEXPIREAT", commands(&["PEXPIREAT text 1 NEWOPTION"])),
        ("XADD", commands(&["XADD s NEWOPTION 1-1 f v"])),
        (
            "XGROUP CREATE",
            commands(&["XGROUP CREATE s g 0 NEWOPTION"]),
        ),
        ("INCRBY", commands(&["INCRBY n 1.5"])),
        ("LTRIM", commands(&["LTRIM list first last"])),
        ("SELECT", commands(&["SELECT 99"])),
        ("EVAL", commands(&["EVAL \"redis.call('frob')\" 0"])),
        ("RESTORE", commands(&["RESTORE k 0 unsealed"])),
        ("RESTORE", restore(b"\x63\x01v")),
    ];
    // In a transaction it follows a harmless error, and replies that are nested or look like one.
    let plain = commands(&["SET text \"a\\r\\n-WRONGTYPE b\"", "RPUSH list a b"]);
    let transaction = [
        plain.clone(),
        commands(&["MULTI", "INCR text", "LPOP list 1", "GETSET text a"]),
    ]
    .concat();
    for (name, command) in cases {
        for (before, after) in [(&plain, "SET last 1"), (&transaction, "EXEC")] {
            assert_unknown(
                start(
                    MANIFEST,
                    &[before.as_slice(), &command, &commands(&[after])].concat(),
                ),
                &format!(
                    "part\", at offset {}: the command \"{name}\" failed",
                    before.len()
                ),
            );
        }
    }
}

#[test]
fn an_error_that_the_stored_data_causes_does_not() {
    let data = [
        "SET text \"a\\r\\n-ERR syntax error\"",
        "SET most 9223372036854775807",
        "RPUSH list a",
        "HSET hash f a",
        "ZADD zset inf a",
        "XADD s 5-5 f v",
        "XADD s 6-6 f v",
        "XDEL s 6-6",
        "XGROUP CREATE s g 0",
    ];
    let failing = [
        "LPUSH text a",
        "PFADD text a",
        "RENAME missing b",
        "INCR text",
        "DECRBY text 2",
        "INCRBYFLOAT text 1.5",
        "INCR most",
        "LSET list 9 a",
        "HINCRBY hash f 1",
        "ZINCRBY zset -inf a",
        "SORT list STORE sorted",
        "RESTORE text 0 payload",
        "XADD s 1-1 f v",
        "XSETID s 1-1",
        "XSETID s 5-6",
        "XSETID s 9-9 ENTRIESADDED 0",
        "XGROUP CREATE s g 0",
        "XGROUP CREATE missing g 0",
        "XCLAIM s other c 0 5-5",
        "EVAL \"error('its own')\" 0",
    ];
    let lines = [
        &data[..],
        &failing,
        &["MULTI"],
        &failing,
        &["GETSET text a", "EXEC", "SET last 1"],
    ]
    .concat();
    let mut server = start(MANIFEST, &commands(&lines)).unwrap();
    assert_eq!(server.call("a", "MGET text last"), r#"["a", "1"]"#);
    for line in failing {
        assert!(server.call("a", line).starts_with("(error)"), "{line}");
    }
}

#[test]
fn a_file_of_an_unknown_kind_is_not_called_damaged() {
    let cases: [(&[u8], &str); 7] = [
        (b"VALKEY080\x18\x01k\xff", "type or opcode 24"),
        (b"REDIS0014\xf3\x01\0abc", "a module attached"),
        (b"REDIS0011\x63\x01k\x01v\xff", "type or opcode 99"),
        (b"REDIS0011\xf2\xbf\xff", "type or opcode 242"),
        (b"REDIS0011\x00\x01k\xc4\xff", "encoding of a string"),
        (b"REDIS0011\x12\x01k\x01\x03\xff", "list node"),
        (b"OTHERDB001\r\n", "begin"),
    ];
    for (file, expected) in cases {
        assert_unknown(start("file part seq 1 type b\n", file), expected);
        for (name, appendonly) in [("dump.rdb", false), ("appendonly.aof", true)] {
            let folder = TempDir::new().unwrap();
            fs::write(folder.path().join(name), file).unwrap();
            let outcome = Harness::open(
                config_in(&folder, appendonly),
                START_MILLIS,
                Disk::default(),
            );
            assert_unknown(outcome.map_err(|error| error.to_string()), expected);
        }
    }
    assert_unknown(start("file part seq 1 type z\n", b""), "at line 1");
}

/// A mount that refuses `chmod`, and fails to sync a folder.
struct Mount(Errno);

impl Io for Mount {
    fn sync(&self, file: &File) -> io::Result<()> {
        if file.metadata()?.is_dir() {
            Err(self.0.into())
        } else {
            Ok(())
        }
    }

    fn set_permissions(&self, _: &File, _: Permissions) -> io::Result<()> {
        Err(Errno::EPERM.into())
    }
}

fn mounted(folder: &TempDir, appendonly: bool, error: Errno) -> Harness {
    let disk = Disk {
        io: Arc::new(Mount(error)),
        ..Disk::default()
    };
    Harness::open(config_in(folder, appendonly), START_MILLIS, disk).unwrap()
}

#[test]
fn files_are_saved_where_a_folder_cannot_be_synced_or_a_mode_changed() {
    for appendonly in [false, true] {
        let folder = TempDir::new().unwrap();
        let (mut server, dump) = (
            mounted(&folder, appendonly, Errno::EINVAL),
            folder.path().join("dump.rdb"),
        );
        assert_eq!(server.call("a", "SAVE"), "OK");
        fs::set_permissions(&dump, Permissions::from_mode(0o600)).unwrap();
        server.call("a", "BGREWRITEAOF");
        server.wait_for_info("aof_rewrite_in_progress:0");
        assert!(
            server
                .call("a", "INFO")
                .contains("aof_last_bgrewrite_status:ok")
        );
        assert_eq!(server.call("a", "SET k v"), "OK");
        assert_eq!(server.call("a", "SAVE"), "OK");
        assert_eq!(
            fs::metadata(&dump).unwrap().permissions().mode() & 0o777,
            0o600
        );
        assert_eq!(restart(server, 0).unwrap().call("a", "GET k"), "\"v\"");
    }
}

#[test]
fn a_folder_whose_sync_really_fails_still_fails_the_save() {
    let folder = TempDir::new().unwrap();
    assert!(
        mounted(&folder, false, Errno::EIO)
            .call("a", "SAVE")
            .starts_with("(error)")
    );
}
