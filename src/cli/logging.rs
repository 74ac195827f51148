//! Sends `tracing` events to standard output or to `logfile`.

use std::fs::{File, OpenOptions};
use std::io::{self, IsTerminal};
use std::path::Path;

use tracing::level_filters::LevelFilter;
use tracing_subscriber::fmt::writer::{BoxMakeWriter, OptionalWriter};
use tracing_subscriber::prelude::*;
use tracing_subscriber::{fmt, reload};

use crate::config::{Config, LogLevel};
use crate::engine::TERMINAL;
use crate::net::ConfigHook;

/// Returns the hook that makes the logger follow `CONFIG SET loglevel`.
pub fn install(config: &Config) -> io::Result<ConfigHook> {
    let path = config.logfile.clone();
    let writer = if path.as_os_str().is_empty() {
        BoxMakeWriter::new(io::stdout)
    } else {
        open(&path)?;
        // Opening the file for each line lets it be rotated without telling the server.
        BoxMakeWriter::new(move || OptionalWriter::from(open(&path).ok()))
    };
    let (filter, handle) = reload::Layer::new(level_filter(config.loglevel));
    let format = fmt::layer()
        .with_target(false)
        .log_internal_errors(false)
        .with_writer(writer);
    let shows_log = config.logfile.as_os_str().is_empty() && io::stdout().is_terminal();
    let terminal = fmt::layer()
        .without_time()
        .with_target(false)
        .log_internal_errors(false)
        .with_writer(io::stderr.with_filter(move |event| {
            event.target() == TERMINAL && !shows_log && io::stderr().is_terminal()
        }));
    // A program that has its own logger keeps it.
    let _ = tracing_subscriber::registry()
        .with(filter)
        .with(format)
        .with(terminal)
        .try_init();
    Ok(Box::new(move |config| {
        _ = handle.reload(level_filter(config.loglevel))
    }))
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
