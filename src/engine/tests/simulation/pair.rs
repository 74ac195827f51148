//! A primary and its replica, each with a log, joined by a link that the test carries by hand.

use std::cell::RefCell;
use std::io::{self, Read, Write};
use std::mem;

use tempfile::TempDir;

use crate::engine::Peer;
use crate::engine::tests::harness::{Harness, START_MILLIS};
use crate::engine::tests::persistence::config_in;
use crate::engine::tests::transcript::Target;
use crate::persist::Disk;
use crate::repl::handshake;

pub struct Pair {
    pub primary: Harness,
    pub replica: Harness,
    /// The name of the link on both servers, while it is up.
    link: Option<String>,
    links: usize,
    _folders: [TempDir; 2],
}

/// The primary's end of a link, for a handshake that blocks.
struct Cable<'a>(RefCell<&'a mut Harness>, &'a str);

impl Read for &Cable<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut primary = self.0.borrow_mut();
        for _ in 0..1_000_000 {
            if let bytes @ [_, ..] = &primary.take_bytes(self.1, buffer.len())[..] {
                buffer[..bytes.len()].copy_from_slice(bytes);
                return Ok(bytes.len());
            }
            primary.settle();
        }
        Err(io::ErrorKind::TimedOut.into())
    }
}

impl Write for &Cable<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.borrow_mut().send(self.1, bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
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
            link: None,
            links: 0,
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

    /// Carries up to `len` bytes of the stream, and what the replica answers. If the link is down and
    /// the replica is trying to connect, it lets it. Returns whether the replica has caught up.
    pub fn carry(&mut self, len: usize) -> bool {
        self.replica.settle();
        if let Some(request) = self.replica.host.link.take() {
            self.cut();
            self.links += 1;
            let name = format!("link {}", self.links);
            let cable = Cable(RefCell::new(&mut self.primary), &name);
            let mut synced = handshake(&cable, &cable, &request).unwrap();
            let first = mem::take(&mut synced.stream);
            let Harness { engine, host, .. } = &mut self.replica;
            let id = engine.link_established(Peer::default(), synced, host);
            self.replica.adopt(&name, id);
            self.replica.send(&name, &first);
            self.link = Some(name);
        }
        let Some(link) = &self.link else { return false };
        self.primary
            .send(link, &self.replica.take_bytes(link, usize::MAX));
        let bytes = self.primary.take_bytes(link, len);
        self.replica.send(link, &bytes);
        assert!(
            self.replica.id(link).is_some(),
            "the replica has dropped the link"
        );
        bytes.len() < len
    }

    pub fn cut(&mut self) {
        if let Some(link) = self.link.take() {
            self.primary.disconnect(&link);
            self.replica.disconnect(&link);
        }
    }

    /// Kills the primary, and starts it again after `damage` has been done to its files.
    pub fn crash_primary(&mut self, damage: impl FnOnce()) {
        if let Some(link) = self.link.take() {
            self.replica.disconnect(&link);
        }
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
