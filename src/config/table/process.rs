//! The server as a process: its log, its folder and its supervisor.

use crate::config::Change::{AtStart, Protected};
use crate::config::kind::{OneOf, Path, YesNo};
use crate::config::{Directive, LogLevel};

const LOG_LEVELS: OneOf<LogLevel> = OneOf(&[
    ("debug", LogLevel::Debug),
    ("verbose", LogLevel::Verbose),
    ("notice", LogLevel::Notice),
    ("warning", LogLevel::Warning),
    ("nothing", LogLevel::Nothing),
]);

#[derive(Clone, Default, PartialEq)]
pub struct ServiceSettings {}

pub const ROWS: &[Directive] = &[
    Directive::new(
        "loglevel",
        "notice",
        field!(loglevel, LOG_LEVELS),
        "One of debug, verbose, notice, warning and nothing.",
    ),
    Directive::new(
        "logfile",
        "",
        field!(logfile, Path),
        "The file to log to. Empty means standard output.",
    )
    .change(AtStart),
    Directive::new(
        "pidfile",
        "",
        field!(pidfile, Path),
        "A file to keep the process id in while the server runs.",
    )
    .change(AtStart),
    Directive::new(
        "daemonize",
        "no",
        field!(daemonize, YesNo),
        "Run in the background. Without a logfile, the log is then lost.",
    )
    .change(AtStart),
    Directive::new(
        "dir",
        ".",
        field!(dir, Path),
        "The working directory, which other paths are relative to.",
    )
    .change(Protected),
];
