//! How other threads reach a reactor.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};

use mio::{Registry, Token, Waker};

const WAKER: Token = Token(usize::MAX);

/// Milliseconds to advance the clock by, and where to say whether that was done.
pub type Advance = (i64, mpsc::Sender<bool>);

#[derive(Clone)]
pub struct Remote {
    is_stopped: Arc<AtomicBool>,
    advances: mpsc::Sender<Advance>,
    waker: Arc<Waker>,
}

impl Remote {
    pub(super) fn new(registry: &Registry) -> io::Result<(Self, mpsc::Receiver<Advance>)> {
        let (advances, inbox) = mpsc::channel();
        Ok((
            Self {
                is_stopped: Arc::default(),
                advances,
                waker: Arc::new(Waker::new(registry, WAKER)?),
            },
            inbox,
        ))
    }

    /// If waking fails, the next cron wakes the loop instead.
    pub fn wake(&self) {
        let _ = self.waker.wake();
    }

    pub(super) fn waker(&self) -> Arc<Waker> {
        Arc::clone(&self.waker)
    }

    pub fn stop(&self) {
        self.is_stopped.store(true, Ordering::Relaxed);
        self.wake();
    }

    /// Whether it has been asked to stop since the last call.
    pub(super) fn take_stop(&self) -> bool {
        self.is_stopped.load(Ordering::Relaxed) && self.is_stopped.swap(false, Ordering::Relaxed)
    }

    /// Waits until it is done, and returns whether it could be.
    pub fn advance_clock(&self, millis: i64) -> bool {
        let (report, done) = mpsc::channel();
        let _ = self.advances.send((millis, report));
        self.wake();
        done.recv().unwrap_or(false)
    }
}
