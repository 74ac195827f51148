//! A disk that is full, or that fails to sync.

use std::fs::{self, File};
use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use tempfile::TempDir;

use super::persistence::{config_in, restart};
use crate::files::{Disk, Io};
use crate::testing::harness::{Harness, START_MILLIS};
use crate::testing::transcript::{NOTHING, Target};

#[derive(Default)]
pub struct Faulty {
    pub is_full: AtomicBool,
    fails_to_sync: AtomicBool,
    syncs: AtomicUsize,
}

impl Io for Faulty {
    fn write(&self, mut file: &File, bytes: &[u8]) -> io::Result<()> {
        if !self.is_full.load(SeqCst) {
            return file.write_all(bytes);
        }
        file.write_all(&bytes[..bytes.len() / 2])?;
        Err(io::ErrorKind::StorageFull.into())
    }

    fn sync(&self, _: &File) -> io::Result<()> {
        self.syncs.fetch_add(1, SeqCst);
        if self.fails_to_sync.load(SeqCst) {
            Err(io::Error::other("bad sector"))
        } else {
            Ok(())
        }
    }
}

pub fn start(folder: &TempDir, settings: &str) -> (Harness, Arc<Faulty>) {
    let faulty = Arc::new(Faulty::default());
    let disk = Disk {
        io: faulty.clone(),
        ..Disk::default()
    };
    let mut server = Harness::open(
        config_in(folder, settings.contains("appendfsync")),
        START_MILLIS,
        disk,
    )
    .unwrap();
    assert_eq!(server.call("a", &format!("CONFIG SET {settings}")), "OK");
    server.call("a", "SET kept 1");
    (server, faulty)
}

#[test]
fn a_full_disk_refuses_writes_and_acknowledges_none_until_space_returns() {
    for policy in ["always", "everysec", "no"] {
        let folder = TempDir::new().unwrap();
        let (mut server, disk) = start(&folder, &format!("appendfsync {policy}"));
        server.call("waiter", "BLPOP queue 0");
        disk.is_full.store(true, SeqCst);
        server.send(
            "a",
            b"GET kept\r\nRPUSH queue job\r\nDEL nothing\r\nPING\r\n",
        );
        let replies = ["a", "a", "a", "a", "waiter"].map(|client| {
            server
                .reply(client)
                .unwrap()
                .to_string()
                .contains("MISCONF")
        });
        assert_eq!(replies, [false, true, true, false, true]);
        for line in [
            "SET refused 1",
            "EVAL \"return redis.call('set', 'refused', 1)\" 0",
        ] {
            assert!(server.call("a", line).contains("MISCONF"));
        }
        assert_eq!(server.call("a", "MGET kept refused"), r#"["1", (nil)]"#);

        server.call("a", "BGREWRITEAOF");
        server.wait_for_info("aof_last_bgrewrite_status:err");

        disk.is_full.store(false, SeqCst);
        server.advance(200);
        assert_eq!(server.call("a", "SET later 1"), "OK");
        assert_eq!(
            restart(server, 0)
                .unwrap()
                .call("a", "MGET kept refused later"),
            r#"["1", (nil), "1"]"#
        );
    }
}

#[test]
fn a_failed_sync_refuses_writes_until_the_log_is_rewritten() {
    for (policy, is_acknowledged) in [("always", false), ("everysec", true)] {
        let folder = TempDir::new().unwrap();
        let (mut server, disk) = start(&folder, &format!("appendfsync {policy}"));
        server.call("a", "WAITAOF 1 0 0");
        server.wait_for_info("blocked_clients:0");
        server.reply("a");
        disk.fails_to_sync.store(true, SeqCst);
        assert_eq!(server.call("a", "SET doubtful 1") == "OK", is_acknowledged);
        server.advance(1000);
        server.wait_for_info("aof_last_write_status:err");
        server.advance(1);
        server.wait_for_info("aof_last_bgrewrite_status:err");
        assert!(server.call("a", "SET refused 1").contains("MISCONF"));

        disk.fails_to_sync.store(false, SeqCst);
        server.advance(6000);
        server.wait_for_info("aof_last_write_status:ok");
        assert_eq!(server.call("a", "SET later 1"), "OK");
        assert_eq!(
            restart(server, 0)
                .unwrap()
                .call("a", "MGET kept refused later"),
            r#"["1", (nil), "1"]"#
        );
    }
}

#[test]
fn one_sync_serves_every_client_of_a_turn_and_comes_before_their_replies() {
    let folder = TempDir::new().unwrap();
    let (mut server, disk) = start(&folder, "appendfsync always");
    let before = disk.syncs.load(SeqCst);
    let ids = ["a", "b", "c"].map(|client| server.id(client).unwrap());
    ids.iter()
        .for_each(|&id| server.engine.receive(id, b"INCR n\r\n", &mut server.host));
    assert!(ids.iter().all(|&id| server.engine.sendable(id) == 0));
    server.engine.commit(&mut server.host);
    assert!(ids.iter().all(|&id| server.engine.sendable(id) > 0));
    assert_eq!(disk.syncs.load(SeqCst), before + 1);
}

#[test]
fn waitaof_waits_for_the_sync() {
    let folder = TempDir::new().unwrap();
    let (mut server, disk) = start(&folder, "appendfsync no");
    assert_eq!(server.call("a", "WAITAOF 0 0 0"), "[:0, :0]");
    let before = disk.syncs.load(SeqCst);
    assert_eq!(server.call("a", "WAITAOF 1 1 50"), NOTHING);
    while disk.syncs.load(SeqCst) == before
        || server.call("b", "SET x 1") != "OK"
        || !server.engine.persistence.logging.has_synced(1)
    {
        server.settle();
    }
    server.advance(51);
    assert_eq!(server.reply("a").unwrap().to_string(), "[:1, :0]");
}

#[test]
fn a_failed_save_keeps_the_old_file_refuses_writes_and_is_tried_again() {
    let folder = TempDir::new().unwrap();
    let (mut server, disk) = start(&folder, "save \"3600 1\"");
    server.call("a", "SAVE");
    let old = fs::read(folder.path().join("dump.rdb")).unwrap();
    disk.is_full.store(true, SeqCst);
    server.call("a", "SET later 1");
    server.call("a", "BGSAVE");
    server.wait_for_info("rdb_last_bgsave_status:err");
    assert!(server.call("a", "SET refused 1").contains("MISCONF"));
    assert!(
        server
            .call("a", "SHUTDOWN")
            .contains("Errors trying to SHUTDOWN")
    );
    assert_eq!(fs::read(folder.path().join("dump.rdb")).unwrap(), old);
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 1);

    disk.is_full.store(false, SeqCst);
    server.advance(6000);
    server.wait_for_info("rdb_last_bgsave_status:ok");
    assert_eq!(server.call("a", "DEL kept"), ":1");
    assert_eq!(restart(server, 0).unwrap().call("a", "GET later"), "\"1\"");
}
