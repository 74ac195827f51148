//! I/O threads: with `io-threads N`, N - 1 workers own the sockets. They shake hands, read, parse and
//! write, and the command thread only runs what they have parsed.
//!
//! The threads share nothing but mailboxes. A connection has at most one parcel of input and one
//! piece of output on their way, which keeps its order and bounds its memory. To the engine, a worker
//! is one more buffer of the socket.

mod mailbox;
mod messages;
mod worker;

pub use messages::{News, Order, Report};

use std::io;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use mio::{Poll, Token, Waker};

use mailbox::Mailbox;
use worker::Worker;

/// The most output that a worker holds for one connection.
pub const MAX_PIECE: usize = 256 * 1024;

struct Handle {
    mailbox: Arc<Mailbox<Order>>,
    /// The orders of this turn.
    outbox: Vec<Order>,
    thread: JoinHandle<()>,
}

pub struct Workers {
    handles: Vec<Handle>,
    reports: Arc<Mailbox<Report>>,
}

impl Workers {
    /// `waker` wakes the command thread.
    pub fn start(count: usize, waker: Arc<Waker>) -> io::Result<Self> {
        let mut workers = Self {
            handles: Vec::new(),
            reports: Mailbox::new(waker),
        };
        for number in 1..=count {
            let poll = Poll::new()?;
            let mailbox = Mailbox::new(Waker::new(poll.registry(), Token(usize::MAX))?.into());
            let worker = Worker::new(poll, Arc::clone(&mailbox), Arc::clone(&workers.reports));
            let thread = thread::Builder::new()
                .name(format!("io-{number}"))
                .spawn(move || worker.run())?;
            workers.handles.push(Handle {
                mailbox,
                outbox: Vec::new(),
                thread,
            });
        }
        Ok(workers)
    }

    /// Orders with the same `slot` reach the same worker, in order, at the next `post`.
    pub fn order(&mut self, slot: usize, order: Order) {
        let count = self.handles.len();
        self.handles[slot % count].outbox.push(order);
    }

    /// Shares out room for so many handshakes.
    pub fn shed(&mut self, room: usize) {
        let share = room.div_ceil(self.handles.len());
        self.handles
            .iter_mut()
            .for_each(|handle| handle.outbox.push(Order::Shed(share)));
    }

    pub fn post(&mut self) {
        self.handles
            .iter_mut()
            .for_each(|handle| handle.mailbox.post(&mut handle.outbox));
    }

    pub fn take_reports(&self, reports: &mut Vec<Report>) {
        self.reports.take(reports);
    }

    /// A worker ends only if its poller fails, and its clients would then wait for ever.
    pub fn has_lost_one(&self) -> bool {
        self.handles
            .iter()
            .any(|handle| handle.thread.is_finished())
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        self.handles
            .iter_mut()
            .for_each(|handle| handle.outbox.push(Order::Stop));
        self.post();
        self.handles
            .drain(..)
            .for_each(|handle| _ = handle.thread.join());
    }
}
