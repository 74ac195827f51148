//! How other threads reach a reactor.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};

use mio::{Registry, Token, Waker};

use crate::engine::StopRequest;

const WAKER: Token = Token(usize::MAX);

/// Milliseconds to advance the clock by, and where to say whether that was done.
pub type Advance = (i64, mpsc::Sender<bool>);

#[derive(Clone)]
pub struct Remote {
    is_stopped: Arc<AtomicBool>,
    is_interrupted: Arc<AtomicBool>,
    advances: mpsc::Sender<Advance>,
    waker: Arc<Waker>,
}

impl Remote {
    pub(super) fn new(registry: &Registry) -> io::Result<(Self, mpsc::Receiver<Advance>)> {
        let (advances, inbox) = mpsc::channel();
        Ok((
            Self {
                is_stopped: Arc::default(),
                is_interrupted: Arc::default(),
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

    /// Passes Ctrl-C on.
    pub fn interrupt(&self) {
        self.is_interrupted.store(true, Ordering::Relaxed);
        self.wake();
    }

    /// How it has been asked to stop since the last call.
    pub(super) fn take_stop(&self) -> Option<StopRequest> {
        let take =
            |flag: &AtomicBool| flag.load(Ordering::Relaxed) && flag.swap(false, Ordering::Relaxed);
        match take(&self.is_interrupted) {
            true => Some(StopRequest::Interrupt),
            false => take(&self.is_stopped).then_some(StopRequest::Plain),
        }
    }

    /// Waits until it is done, and returns whether it could be.
    pub fn advance_clock(&self, millis: i64) -> bool {
        let (report, done) = mpsc::channel();
        let _ = self.advances.send((millis, report));
        self.wake();
        done.recv().unwrap_or(false)
    }
}
