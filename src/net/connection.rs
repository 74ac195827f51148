//! A client's connection, as the command thread sees it: a socket of its own, or one that a worker has.

use std::collections::VecDeque;
use std::{io, mem};

use mio::Registry;

use super::parcel::Parcel;
use super::stream::Stream;
use super::workers::{MAX_PIECE, Order, Workers};
use crate::engine::{ClientId, Engine, Wants};

pub enum Way {
    Direct(Stream),
    ByWorker,
}

pub struct Connection {
    pub id: ClientId,
    pub way: Way,
    /// What has been read, until the engine wants it.
    pub parcel: Option<Box<Parcel>>,
    /// Its last read held too few requests for their cache misses to overlap.
    pub is_shallow: bool,
    pub is_queued: bool,
}

impl Connection {
    #[inline]
    pub fn enqueue_if_due(&mut self, engine: &Engine, ready: &mut VecDeque<usize>) {
        let is_due = match (engine.wants(self.id), &self.way) {
            (Wants::Turn, _) => true,
            (Wants::Input, _) if self.parcel.is_some() => true,
            (Wants::Input, Way::Direct(stream)) => stream.is_readable(),
            (Wants::Input, Way::ByWorker) | (Wants::Nothing | Wants::Disconnect, _) => false,
        };
        if is_due && !mem::replace(&mut self.is_queued, true) {
            ready.push_back(self.id.slot());
        }
    }

    #[inline]
    pub fn flush(
        &mut self,
        engine: &mut Engine,
        registry: &Registry,
        workers: Option<&mut Workers>,
    ) -> io::Result<()> {
        if let Way::Direct(stream) = &mut self.way {
            let len = engine.sendable(self.id);
            let sent = stream.send(engine.output(self.id), len, registry)?;
            tracing::trace!(client = self.id.serial(), bytes = sent, "reply flushed");
            engine.sent(self.id, sent);
            if !stream.is_full() && sent < len {
                engine.touch(self.id);
            }
        } else if let Some(workers) = workers
            && let Some(piece) = engine.lend_output(self.id, MAX_PIECE)
        {
            tracing::trace!(
                client = self.id.serial(),
                bytes = piece.len(),
                "reply flushed"
            );
            workers.order(self.id.slot(), Order::Write(self.id, piece));
        }
        Ok(())
    }
}
