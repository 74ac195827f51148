//! A server for one input: on the fake host, with small limits, and its files in a folder of its own.

use std::fs::{self, File};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::{env, io, process};

use crate::config::Config;
use crate::files::{Disk, Io, LoadError};
use crate::testing::harness::{Harness, START_MILLIS};
use crate::testing::wire::Frame;

/// Each database that has had a lock keeps an empty table for them.
const KEPT_FOR_LOCKS: usize = 4 * 132;

/// A temporary folder. The fuzzer cannot use `tempfile`, which only tests depend on.
pub struct Folder(pub PathBuf);

impl Folder {
    pub fn new() -> Self {
        static COUNT: AtomicU64 = AtomicU64::new(0);
        let (id, count) = (process::id(), COUNT.fetch_add(1, Ordering::Relaxed));
        let path = env::temp_dir().join(format!("keylatch-fuzz-{id}-{count}"));
        fs::create_dir(&path).unwrap();
        Self(path)
    }

    pub fn config(&self) -> Config {
        let mut config = Harness::config();
        // `Harness::contents` reads four databases.
        (config.dir, config.databases) = (self.0.clone(), 4);
        config.proto_max_bulk_len = 1 << 16;
        config
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.0);
    }
}

/// Syncing would take most of the time.
struct Unsynced;

impl Io for Unsynced {
    fn sync(&self, _: &File) -> io::Result<()> {
        Ok(())
    }
}

fn disk() -> Disk {
    Disk {
        io: Arc::new(Unsynced),
        ..Disk::default()
    }
}

/// Starts from the files in the folder. The clock runs meanwhile, to stop an endless library.
pub fn open(config: Config) -> Result<Harness, LoadError> {
    let mut server = Harness::starting_at(config, START_MILLIS);
    server.host.tick_micros = 1000;
    server.engine.open(disk())?;
    while server.engine.is_loading() && !server.engine.is_stopping() {
        server.settle();
    }
    server.host.tick_micros = 0;
    server.engine.take_failure().map_or(Ok(server), Err)
}

/// Starts from the files that `server` has written, at the same time.
pub fn restart(server: Harness) -> Harness {
    let (config, now) = (server.engine.config().clone(), server.host.now);
    drop(server);
    Harness::open(config, now.unix_millis(), disk()).unwrap_or_else(|error| panic!("{error}"))
}

pub fn is_error(reply: &Frame) -> bool {
    matches!(reply, Frame::Scalar(b'-', _))
}

/// Deletes every key by name, since a flush would zero the count whether or not it was right.
pub fn assert_memory_returns(server: &mut Harness) {
    let mut call = |words: &[&[u8]]| server.request("inspector", words).unwrap();
    for db in [b"0", b"1", b"2", b"3"] {
        call(&[b"SELECT", db]);
        for key in crate::testing::contents::items(call(&[b"KEYS", b"*"])) {
            call(&[b"DEL", crate::testing::contents::bytes(&key)]);
        }
    }
    let info = server.call("inspector", "INFO memory keyspace");
    assert!(info.contains(r"used_memory_dataset:0\r"), "{info}");
    assert_eq!(server.call("inspector", "FLUSHALL"), "OK");
    let fresh = Harness::starting_at(server.engine.config().clone(), START_MILLIS);
    let start = fresh.engine.used_memory();
    let used = server.engine.used_memory();
    assert!(
        (start..=start + KEPT_FOR_LOCKS).contains(&used),
        "{used} bytes, from {start}"
    );
}
