//! A server on a thread of the calling process.

use std::error::Error;
use std::ffi::{OsStr, OsString};
use std::net::SocketAddr;
use std::sync::mpsc;
use std::thread::{self, JoinHandle};
use std::time::Duration;
use std::{fmt, io};

use crate::config::Config;
use crate::config::process::{OomAdjustment, Supervision};
use crate::engine::Additions;
use crate::extension::Parts;
use crate::net::{Reactor, Remote};

/// As much as a main thread has. Scripts may nest values a thousand deep.
const STACK_SIZE: usize = 8 << 20;

/// Why a [`Server`] did not start.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct StartError(Box<dyn Error + Send + Sync>);

impl StartError {
    fn new(cause: impl Into<Box<dyn Error + Send + Sync>>) -> Self {
        Self(cause.into())
    }
}

/// A running server, which stops when this is dropped.
///
/// Servers share nothing, so any number can run side by side. One installs no signal handler,
/// logger or allocator, and touches no file unless its settings ask for it. Its log goes to the
/// process's `tracing` subscriber, if there is one.
pub struct Server {
    address: SocketAddr,
    remote: Remote,
    thread: Option<JoinHandle<()>>,
}

impl Server {
    /// Starts an empty server on a free port of 127.0.0.1.
    pub fn start() -> Result<Self, StartError> {
        Self::start_with([""; 0])
    }

    /// The same, with the arguments that the `keylatch` program takes, such as
    /// `["--requirepass", "secret"]`.
    pub fn start_with(
        args: impl IntoIterator<Item = impl AsRef<OsStr>>,
    ) -> Result<Self, StartError> {
        Self::start_extended(args, Vec::new())
    }

    pub(crate) fn start_extended(
        args: impl IntoIterator<Item = impl AsRef<OsStr>>,
        extensions: Vec<Parts>,
    ) -> Result<Self, StartError> {
        let additions = Additions::new(extensions).map_err(StartError::new)?;
        let args: Vec<OsString> = args.into_iter().map(|arg| arg.as_ref().into()).collect();
        let config = Config::embedded()
            .with_args(&args, io::empty())
            .map_err(StartError::new)?;
        if config.daemonize
            || config.service.supervised != Supervision::No
            || !config.logfile.as_os_str().is_empty()
            || !config.pidfile.as_os_str().is_empty()
            || config.log.syslog_enabled
            || config.service.oom_adjustment != OomAdjustment::No
            || !config.service.server_cpus.numbers.is_empty()
            || !config.service.background_cpus.numbers.is_empty()
        {
            return Err(StartError::new(
                "daemonize, supervised, logfile, pidfile, syslog-enabled, oom-score-adj and the CPU lists concern a whole process, so an embedded server does not take them",
            ));
        }
        (config.notices().iter()).for_each(|notice| tracing::warn!("{notice}"));
        // A Lua state cannot move between threads, so the reactor is made on its own.
        let (report, started) = mpsc::channel();
        let serve = move || match Reactor::new(config, additions, Box::new(|_| {})).and_then(
            |mut reactor| {
                reactor.open()?;
                reactor.load_for(Duration::MAX).map(|()| reactor)
            },
        ) {
            Err(error) => _ = report.send(Err(StartError::new(error))),
            Ok(mut reactor) => {
                let address = reactor
                    .address()
                    .ok_or_else(|| StartError::new("an embedded server needs an address in bind"));
                let is_listening = address.is_ok();
                let _ = report.send(address.map(|address| (address, reactor.remote())));
                if is_listening && let Err(error) = reactor.run() {
                    tracing::error!("{error}");
                }
            }
        };
        let thread = thread::Builder::new()
            .name("keylatch".into())
            .stack_size(STACK_SIZE)
            .spawn(serve)
            .map_err(StartError::new)?;
        let (address, remote) = started.recv().map_err(StartError::new)??;
        Ok(Self {
            address,
            remote,
            thread: Some(thread),
        })
    }

    /// The address that it listens on.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The address as clients take it, such as `redis://127.0.0.1:40123`.
    pub fn url(&self) -> String {
        format!("redis://{}", self.address)
    }

    /// Makes time pass at once, to the millisecond. When it returns, the TTLs, leases and timeouts
    /// on the way have fired, in order.
    ///
    /// # Panics
    /// If the server has been shut down, or would be more than 1000 years ahead in all.
    pub fn advance_clock(&self, by: Duration) {
        let millis = i64::try_from(by.as_millis()).unwrap_or(i64::MAX);
        assert!(
            self.remote.advance_clock(millis),
            "the server has stopped, or cannot advance by {by:?}"
        );
    }
}

impl fmt::Debug for Server {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Server")
            .field("address", &self.address)
            .finish_non_exhaustive()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.remote.stop();
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
