//! The reactor: one thread that waits for sockets and deadlines, and feeds the engine.
//!
//! ```text
//! poll -> accept -> read and run each ready client -> timers, cron -> flush -> poll
//! ```
//!
//! Replies are written just before the loop sleeps, so a client gets one write per turn however
//! many commands it sent. Nothing here knows a command.

mod listener;
mod sockets;
mod stream;
mod sweeper;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use mio::Waker;

pub use listener::ListenError;

use crate::config::Config;
use crate::engine::{Engine, Host};
use crate::time::Instant;
use sockets::Sockets;
use sweeper::Sweeper;

/// Is told of new settings, for those that concern the process, such as the log level.
pub type ConfigHook = Box<dyn FnMut(&Config)>;

#[derive(Debug, thiserror::Error)]
pub enum NetError {
    #[error(transparent)]
    Listen(#[from] ListenError),
    #[error("cannot wait for connections: {0}")]
    Poll(#[from] io::Error),
}

/// Stops a reactor from another thread.
#[derive(Clone)]
pub struct Stopper(Arc<(AtomicBool, Waker)>);

impl Stopper {
    pub fn stop(&self) {
        self.0.0.store(true, Ordering::Relaxed);
        // If waking fails, the next cron wakes the loop instead.
        let _ = self.0.1.wake();
    }

    fn is_set(&self) -> bool {
        self.0.0.load(Ordering::Relaxed)
    }
}

pub struct Reactor {
    engine: Engine,
    sockets: Sockets,
    sweeper: Sweeper,
    next_cron: Instant,
}

impl Reactor {
    /// Opens the listening sockets.
    pub fn new(config: Config, on_config: ConfigHook) -> Result<Self, NetError> {
        let mut sockets = Sockets::new(&config, on_config)?;
        let now = sockets.now();
        Ok(Self {
            engine: Engine::new(config, now),
            sockets,
            sweeper: Sweeper::default(),
            next_cron: now.instant(),
        })
    }

    pub fn stopper(&self) -> Stopper {
        self.sockets.stopper.clone()
    }

    /// Serves until it is stopped, then closes every socket.
    pub fn run(&mut self) -> Result<(), NetError> {
        while !self.engine.is_stopping() {
            let timeout = self.time_to_sleep();
            self.sockets.wait(timeout, &mut self.engine)?;
            self.sockets.serve_ready(&mut self.engine);
            self.before_sleep();
        }
        self.sockets.close_all();
        Ok(())
    }

    fn time_to_sleep(&mut self) -> Duration {
        if self.sockets.has_work() || self.engine.has_touched() {
            return Duration::ZERO;
        }
        // A deadline has passed once its millisecond is over.
        let wake_at = self
            .next_cron
            .min(self.engine.next_deadline().plus_millis(1));
        let micros = wake_at
            .as_millis()
            .saturating_mul(1000)
            .saturating_sub(self.sockets.now().micros);
        Duration::from_micros(micros.max(0) as u64)
    }

    fn before_sleep(&mut self) {
        self.engine.run_timers(&mut self.sockets);
        let now = self.sockets.now().instant();
        if now >= self.next_cron {
            self.next_cron = now.plus_millis(1000 / self.engine.config().effective_hz());
            self.engine.cron();
            self.sockets.retry_accepting();
        }
        self.sockets.flush(&mut self.engine);
        self.sweeper.dispose(self.engine.take_garbage());
    }
}
