//! The link between a primary and its replica, which a test carries by hand.

use std::cell::RefCell;
use std::io::{self, Read, Write};
use std::mem;

use crate::engine::Peer;
use crate::psync::handshake;
use crate::testing::harness::Harness;
use crate::testing::transcript::Target;

#[derive(Default)]
pub struct Cable {
    /// The name of the link on both servers, while it is up.
    link: Option<String>,
    links: usize,
}

#[derive(Debug, PartialEq)]
pub struct DroppedByReplica;

impl Cable {
    pub fn is_up(&self) -> bool {
        self.link.is_some()
    }

    /// Carries up to `len` bytes of the stream, and what the replica answers. If the link is down and
    /// the replica is trying to connect, it lets it. Returns whether the replica has caught up.
    pub fn carry(
        &mut self,
        primary: &mut Harness,
        replica: &mut Harness,
        len: usize,
    ) -> Result<bool, DroppedByReplica> {
        replica.settle();
        if let Some(request) = replica.host.link.take() {
            self.cut(primary, replica);
            self.links += 1;
            let name = format!("link {}", self.links);
            let end = End(RefCell::new(primary), &name);
            let mut synced = handshake(&end, &end, &request).unwrap();
            let first = mem::take(&mut synced.stream);
            let id = (replica.engine).link_established(Peer::default(), synced, &mut replica.host);
            replica.adopt(&name, id);
            replica.send(&name, &first);
            self.link = Some(name);
        }
        let Some(link) = &self.link else {
            return Ok(false);
        };
        primary.send(link, &replica.take_bytes(link, usize::MAX));
        let bytes = primary.take_bytes(link, len);
        replica.send(link, &bytes);
        replica
            .id(link)
            .map(|_| bytes.len() < len)
            .ok_or(DroppedByReplica)
    }

    pub fn cut(&mut self, primary: &mut Harness, replica: &mut Harness) {
        if let Some(link) = self.link.take() {
            primary.disconnect(&link);
            replica.disconnect(&link);
        }
    }
}

/// The primary's end of a link, for a handshake that blocks.
struct End<'a>(RefCell<&'a mut Harness>, &'a str);

impl Read for &End<'_> {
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

impl Write for &End<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.borrow_mut().send(self.1, bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
