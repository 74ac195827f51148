//! The loop itself.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::mpsc::Receiver;
use std::time::Duration;

use mio::Poll;

use super::error::NetError;
use super::group;
use super::remote::{self, Remote};
use super::sockets::{ConfigHook, Sockets};
use super::sweeper::Sweeper;
use crate::config::Config;
use crate::engine::{Additions, Engine, Host};
use crate::files::Disk;
use crate::time::Instant;

pub struct Reactor {
    engine: Engine,
    sockets: Sockets,
    sweeper: Sweeper,
    next_cron: Instant,
    advances: Receiver<remote::Advance>,
}

impl Reactor {
    /// Opens the listening sockets.
    pub fn new(
        mut config: Config,
        additions: Additions,
        on_config: ConfigHook,
    ) -> Result<Self, NetError> {
        let poll = Poll::new()?;
        let (remote, advances) = Remote::new(poll.registry())?;
        let mut sockets = Sockets::new(poll, remote, &config, on_config)?;
        config.port = sockets
            .address()
            .map_or(config.port, |address| address.port());
        group::prepare(&mut config)?;
        let now = sockets.now();
        let mut engine = Engine::new(config, now);
        engine.extend(additions);
        Ok(Self {
            engine,
            sockets,
            sweeper: Sweeper::default(),
            next_cron: now.instant(),
            advances,
        })
    }

    pub fn remote(&self) -> Remote {
        self.sockets.remote.clone()
    }

    /// The first TCP address that it listens on without TLS.
    pub fn address(&self) -> Option<SocketAddr> {
        self.sockets.address()
    }

    /// Starts the other threads, and finds the files to load.
    pub fn open(&mut self) -> Result<(), NetError> {
        self.sockets.start_workers(self.engine.config())?;
        let remote = self.remote();
        let disk = Disk {
            wake: Arc::new(move || remote.wake()),
            ..Disk::default()
        };
        self.engine.open(disk.clone())?;
        self.sockets.join_group(self.engine.config(), disk)?;
        Ok(self.before_sleep()?)
    }

    /// Loads the data, for so long at most. Clients that connect meanwhile are told `LOADING`.
    pub fn load_for(&mut self, limit: Duration) -> Result<(), NetError> {
        let start = std::time::Instant::now();
        self.run_while(|engine| engine.is_loading() && start.elapsed() < limit)
    }

    /// The kinds of connection that it listens for, by Redis's names.
    pub fn transports(&self) -> impl Iterator<Item = &'static str> {
        let config = self.engine.config();
        let has_unix = !config.unixsocket.as_os_str().is_empty();
        [
            ("tcp", config.port != 0),
            ("unix", has_unix),
            ("tls", config.tls.port != 0),
        ]
        .into_iter()
        .filter_map(|(name, is_on)| is_on.then_some(name))
    }

    pub fn is_stopping(&self) -> bool {
        self.engine.is_stopping()
    }

    /// Serves until it is stopped, then closes every socket.
    pub fn run(&mut self) -> Result<(), NetError> {
        let result = self.run_while(|_| true);
        self.engine.stop_extensions(&mut self.sockets);
        self.sockets.close_all(&mut self.engine);
        result
    }

    /// For a process that is about to exit: the system takes the memory back far sooner than freeing
    /// each key would.
    pub fn leak_data(self) {
        std::mem::forget(self.engine);
    }

    fn run_while(&mut self, goes_on: impl Fn(&Engine) -> bool) -> Result<(), NetError> {
        while goes_on(&self.engine) && !self.engine.is_stopping() {
            let timeout = self.time_to_sleep();
            self.sockets.wait(timeout, &mut self.engine)?;
            let woken_at = self.sockets.stopwatch();
            self.sockets.serve_ready(&mut self.engine);
            self.before_sleep()?;
            self.engine
                .end_turn(self.sockets.stopwatch().saturating_sub(woken_at));
        }
        self.engine
            .take_failure()
            .map_or(Ok(()), |failure| Err(failure.into()))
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
        Duration::from_micros(micros.max(0) as u64).min(self.sweeper.patience())
    }

    fn before_sleep(&mut self) -> io::Result<()> {
        while let Ok((millis, report)) = self.advances.try_recv() {
            let _ = report.send(self.engine.advance_clock(millis, &mut self.sockets));
        }
        self.sockets.take_link(&mut self.engine);
        self.sockets.hear_group(&mut self.engine);
        self.engine.run_timers(&mut self.sockets);
        self.sockets.follow_role(self.engine.config());
        self.sockets.start_link(self.engine.config());
        let now = self.sockets.now().instant();
        if now >= self.next_cron {
            self.next_cron = now.plus_millis(1000 / self.engine.config().hz);
            self.engine.cron(&mut self.sockets);
            self.sockets.cron(self.engine.config())?;
        }
        self.sockets.flush(&mut self.engine);
        self.sweeper.dispose(self.engine.take_garbage());
        Ok(())
    }
}
