//! Sends `tracing` events to standard output or to `logfile`, and to syslog.

use std::fs::{File, OpenOptions};
use std::io::{self, IsTerminal, Write};
use std::os::unix::net::UnixDatagram;
use std::panic;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use tracing::level_filters::LevelFilter;
use tracing::subscriber::Interest;
use tracing::{Event, Level, Metadata, Subscriber};
use tracing_subscriber::layer::Context;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{Layer, reload};

use super::client::Printable;
use super::log_line::{self, Severity, Style};
use crate::config::logging::LogSettings;
use crate::config::{Config, LogLevel};
use crate::engine::TERMINAL;
use crate::net::ConfigHook;

/// Less than any system's limit on a datagram.
const MAX_SYSLOG_LEN: usize = 2048;

struct Logger {
    style: Style,
    /// Empty for standard output.
    path: PathBuf,
    syslog: Option<Syslog>,
}

/// Returns the hook that makes the logger follow `CONFIG SET` and the server's role.
pub fn install(config: &Config) -> io::Result<ConfigHook> {
    if !config.logfile.as_os_str().is_empty() {
        open(&config.logfile)?;
    }
    let (filter, filter_handle) = reload::Layer::new(level_filter(config.loglevel));
    let (logger, logger_handle) = reload::Layer::new(Logger {
        style: style(config),
        path: config.logfile.clone(),
        syslog: (config.log.syslog_enabled)
            .then(|| Syslog::new(&config.log))
            .transpose()?,
    });
    // A program that has its own logger keeps it.
    let _ = tracing_subscriber::registry()
        .with(logger)
        .with(filter)
        .try_init();
    Ok(Box::new(move |config| {
        let _ = filter_handle.reload(level_filter(config.loglevel));
        let _ = logger_handle.modify(|logger| logger.style = style(config));
    }))
}

/// An extension's panic may quote a client, and standard error may go where the log does.
/// Any other panic is left to the hook that is there.
pub fn escape_panics() {
    let usual = panic::take_hook();
    panic::set_hook(Box::new(move |info| {
        match info.payload_as_str().and_then(escaped) {
            Some(text) => {
                let place = info.location().map(ToString::to_string);
                let _ = writeln!(
                    io::stderr(),
                    "panicked at {}: {text}",
                    place.unwrap_or_default()
                );
            }
            None => usual(info),
        }
    }));
}

fn escaped(message: &str) -> Option<Printable<'_>> {
    (message.contains(char::is_control)).then_some(Printable(message.as_bytes()))
}

fn style(config: &Config) -> Style {
    Style {
        format: config.log.format,
        timestamp: config.log.timestamp,
        is_replica: config.replicaof.is_some(),
    }
}

impl<S: Subscriber> Layer<S> for Logger {
    /// openraft tells of every lost message. What an operator needs of that is logged by `consensus`.
    fn register_callsite(&self, site: &'static Metadata<'static>) -> Interest {
        match site.target().starts_with("openraft") {
            true => Interest::never(),
            false => Interest::always(),
        }
    }

    fn on_event(&self, event: &Event, _: Context<S>) {
        let (level, message) = (*event.metadata().level(), log_line::message(event));
        let (pid, has_file) = (std::process::id(), !self.path.as_os_str().is_empty());
        let line = (self.style).line(pid, SystemTime::now().into(), level, &message);
        // Opening the file for each line lets it be rotated without telling the server.
        let _ = match has_file {
            true => open(&self.path).and_then(|mut file| file.write_all(line.as_bytes())),
            false => io::stdout().write_all(line.as_bytes()),
        };
        if let Some(syslog) = &self.syslog {
            syslog.send(pid, level, &message);
        }
        if event.metadata().target() == TERMINAL
            && io::stderr().is_terminal()
            && (has_file || !io::stdout().is_terminal())
        {
            let _ = writeln!(io::stderr(), "{message}");
        }
    }
}

/// A line is dropped if syslog is away or behind, so that it cannot hold the server up.
struct Syslog {
    socket: UnixDatagram,
    path: PathBuf,
    ident: String,
    facility: u8,
}

impl Syslog {
    fn new(settings: &LogSettings) -> io::Result<Self> {
        let socket = UnixDatagram::unbound()?;
        socket.set_nonblocking(true)?;
        Ok(Self {
            socket,
            path: settings.syslog_socket.clone(),
            ident: String::from_utf8_lossy(&settings.syslog_ident).replace(char::is_control, " "),
            facility: settings.syslog_facility,
        })
    }

    /// The daemon adds the time.
    fn send(&self, pid: u32, level: Level, message: &str) {
        let priority = 8 * self.facility + Severity::of(level).syslog;
        let text = format!("<{priority}>{}[{pid}]: {message}", self.ident);
        let text = &text[..text.floor_char_boundary(MAX_SYSLOG_LEN)];
        let _ = self.socket.send_to(text.as_bytes(), &self.path);
    }
}

fn open(path: &Path) -> io::Result<File> {
    OpenOptions::new().create(true).append(true).open(path)
}

fn level_filter(level: LogLevel) -> LevelFilter {
    match level {
        LogLevel::Debug => LevelFilter::TRACE,
        LogLevel::Verbose => LevelFilter::DEBUG,
        LogLevel::Notice => LevelFilter::INFO,
        LogLevel::Warning => LevelFilter::WARN,
        LogLevel::Nothing => LevelFilter::OFF,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_cannot_forge_a_line() {
        assert!(escaped("plain").is_none());
        assert_eq!(escaped("a\r\nb").unwrap().to_string(), r"a\r\nb");
    }
}
