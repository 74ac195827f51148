//! The server as a process: its log, its folder and its supervisor.

use crate::config::Change::{AtStart, Protected};
use crate::config::directive::Directive;
use crate::config::kind::{OneOf, Path, YesNo};
use crate::config::process::Supervision;
use crate::config::settings::LogLevel;

const LOG_LEVELS: OneOf<LogLevel> = OneOf(&[
    ("debug", LogLevel::Debug),
    ("verbose", LogLevel::Verbose),
    ("notice", LogLevel::Notice),
    ("warning", LogLevel::Warning),
    ("nothing", LogLevel::Nothing),
]);

const SUPERVISIONS: OneOf<Supervision> = OneOf(&[
    ("systemd", Supervision::Systemd),
    ("auto", Supervision::Auto),
    ("no", Supervision::No),
]);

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
        "A file to keep the process id in while the server runs. Empty means none, or /var/run/redis.pid in the background.",
    )
    .change(AtStart),
    Directive::new(
        "daemonize",
        "no",
        field!(daemonize, YesNo),
        "Run in the background, unless supervised. Without a logfile, the log is then lost.",
    )
    .change(AtStart),
    Directive::new("supervised", "no", field!(service.supervised, SUPERVISIONS),
        "Tell systemd when the server is ready: no, systemd, or auto to do so if NOTIFY_SOCKET is set.",
    ).change(AtStart),
    Directive::new(
        "dir",
        ".",
        field!(dir, Path),
        "The working directory, which other paths are relative to.",
    )
    .change(Protected),
];
