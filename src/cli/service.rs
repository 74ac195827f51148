//! Running as a service: under a supervisor or in the background, with a pidfile.

use std::fs;
use std::path::{Path, PathBuf};

use nix::sys::signal::{Signal, raise};

use crate::config::Config;
use crate::config::process::Supervision;
use crate::sys::process::Supervisor;

const DAEMON_PIDFILE: &str = "/var/run/redis.pid";

pub struct Service {
    supervisor: Option<Supervisor>,
    pub goes_to_background: bool,
    pub pidfile: PathBuf,
}

impl Service {
    /// Settles what the settings leave to the environment, and notes that in them.
    pub fn new(config: &mut Config, found: Option<Supervisor>) -> Self {
        let mode = config.service.supervised;
        let supervisor = found.filter(|_| matches!(mode, Supervision::Systemd | Supervision::Auto));
        let is_upstarts = mode == Supervision::Upstart && std::env::var_os("UPSTART_JOB").is_some();
        if is_upstarts {
            // Upstart's `expect stop` takes this for a report, and lets the process go on.
            let _ = raise(Signal::SIGSTOP);
        }
        if mode == Supervision::Systemd && supervisor.is_none() {
            tracing::warn!("supervised is systemd, but NOTIFY_SOCKET is not set");
        }
        config.service.is_supervised = supervisor.is_some();
        // A supervisor would take the parent's exit for the server's.
        let goes_to_background = config.daemonize && supervisor.is_none() && !is_upstarts;
        if goes_to_background && config.pidfile.as_os_str().is_empty() {
            config.pidfile = DAEMON_PIDFILE.into();
        }
        Self {
            supervisor,
            goes_to_background,
            pidfile: config.pidfile.clone(),
        }
    }

    pub fn notify(&self, lines: &str) {
        if let Some(supervisor) = &self.supervisor {
            supervisor.notify(lines);
        }
    }
}

/// A file that holds the process's id until this is dropped.
pub struct Pidfile<'a>(&'a Path);

impl<'a> Pidfile<'a> {
    /// As in Redis, failing to write it does not stop the server.
    pub fn create(path: &'a Path) -> Option<Self> {
        if path.as_os_str().is_empty() {
            return None;
        }
        let written = fs::write(path, format!("{}\n", std::process::id()));
        written
            .inspect_err(|error| tracing::warn!("Cannot write the pidfile {path:?}: {error}"))
            .ok()
            .map(|()| Self(path))
    }
}

impl Drop for Pidfile<'_> {
    fn drop(&mut self) {
        let _ = fs::remove_file(self.0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_daemon_has_a_pidfile_by_default() {
        for (daemonize, given, expected) in [
            (false, "", ""),
            (true, "", "/var/run/redis.pid"),
            (true, "own.pid", "own.pid"),
        ] {
            let mut config = Config::new();
            (config.daemonize, config.pidfile) = (daemonize, given.into());
            assert_eq!(Service::new(&mut config, None).pidfile, Path::new(expected));
        }
    }
}
