//! A primary and its replica, each with an AOF, joined by a link that the test carries by hand.

use std::mem;

use tempfile::TempDir;

use super::cable::Cable;
use crate::engine::tests::persistence::config_in;
use crate::testing::harness::{Harness, START_MILLIS};

use crate::files::Disk;

pub struct Pair {
    pub primary: Harness,
    pub replica: Harness,
    cable: Cable,
    _folders: [TempDir; 2],
}

impl Pair {
    pub fn new(settings: &str) -> Self {
        let folders = [(); 2].map(|()| TempDir::new().unwrap());
        let [primary, replica] = folders.each_ref().map(|folder| {
            let mut server =
                Harness::open(config_in(folder, true), START_MILLIS, Disk::default()).unwrap();
            assert_eq!(
                server.call("admin", &format!("CONFIG SET {settings}")),
                "OK"
            );
            server
        });
        let mut pair = Self {
            primary,
            replica,
            cable: Cable::default(),
            _folders: folders,
        };
        pair.replica.call("admin", "REPLICAOF primary 1");
        pair
    }

    /// Time passes without waking either server.
    pub fn pass(&mut self, millis: i64) {
        self.primary.host.now.micros += millis * 1000;
        self.replica.host.now.micros += millis * 1000;
    }

    /// Returns whether the replica has caught up.
    pub fn carry(&mut self, len: usize) -> bool {
        (self.cable.carry(&mut self.primary, &mut self.replica, len))
            .expect("the replica has dropped the link")
    }

    pub fn cut(&mut self) {
        self.cable.cut(&mut self.primary, &mut self.replica);
    }

    /// Kills the primary, and starts it again after `damage` has been done to its files.
    pub fn crash_primary(&mut self, damage: impl FnOnce()) {
        self.cable.cut(&mut Harness::new(), &mut self.replica);
        let (config, now) = (self.primary.engine.config().clone(), self.primary.host.now);
        self.primary = Harness::new();
        damage();
        self.primary = Harness::open(config, now.unix_millis(), Disk::default()).unwrap();
    }

    pub fn fail_over(&mut self) {
        self.cut();
        mem::swap(&mut self.primary, &mut self.replica);
        self.primary.call("admin", "REPLICAOF NO ONE");
        self.replica.call("admin", "REPLICAOF primary 1");
    }
}
