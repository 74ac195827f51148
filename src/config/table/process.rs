//! The server as a process: its log, its folder and its supervisor.

use crate::config::Change::{AtStart, Protected};
use crate::config::directive::Directive;
use crate::config::kind::{OneOf, Path, Text, YesNo};
use crate::config::logging::{Format, Timestamp};
use crate::config::process::{CpuList, OomAdjustment, OomScores, StopWords, Supervision};
use crate::config::settings::LogLevel;

const LOG_LEVELS: OneOf<LogLevel> = OneOf(&[
    ("debug", LogLevel::Debug),
    ("verbose", LogLevel::Verbose),
    ("notice", LogLevel::Notice),
    ("warning", LogLevel::Warning),
    ("nothing", LogLevel::Nothing),
]);

const SUPERVISIONS: OneOf<Supervision> = OneOf(&[
    ("upstart", Supervision::Upstart),
    ("systemd", Supervision::Systemd),
    ("auto", Supervision::Auto),
    ("no", Supervision::No),
]);

const FORMATS: OneOf<Format> = OneOf(&[
    ("legacy", Format::Legacy),
    ("logfmt", Format::Logfmt),
    ("json", Format::Json),
]);

const TIMESTAMPS: OneOf<Timestamp> = OneOf(&[
    ("legacy", Timestamp::Legacy),
    ("iso8601", Timestamp::Iso8601),
    ("milliseconds", Timestamp::Milliseconds),
]);

const FACILITIES: OneOf<u8> = OneOf(&[
    ("user", 1),
    ("daemon", 3),
    ("local0", 16),
    ("local1", 17),
    ("local2", 18),
    ("local3", 19),
    ("local4", 20),
    ("local5", 21),
    ("local6", 22),
    ("local7", 23),
]);

const OOM_ADJUSTMENTS: OneOf<OomAdjustment> = OneOf(&[
    ("no", OomAdjustment::No),
    ("yes", OomAdjustment::Relative),
    ("relative", OomAdjustment::Relative),
    ("absolute", OomAdjustment::Absolute),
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
    Directive::new("log-format", "legacy", field!(log.format, FORMATS), "The form of a line: legacy, which is Redis's, logfmt or json."),
    Directive::new("log-timestamp-format", "legacy", field!(log.timestamp, TIMESTAMPS), "The form of its time, which is in UTC: legacy, iso8601 or milliseconds."),
    Directive::new("hide-user-data-from-log", "no", field!(log.hides_user_data, YesNo), "Keep keys, arguments and the errors that may quote them out of the log."),
    Directive::new("syslog-enabled", "no", field!(log.syslog_enabled, YesNo), "Send the log to syslog as well.").change(AtStart),
    Directive::new("syslog-ident", "redis", field!(log.syslog_ident, Text), "The name that syslog shows.").change(AtStart),
    Directive::new("syslog-facility", "local0", field!(log.syslog_facility, FACILITIES), "One of user, daemon, and local0 to local7.").change(AtStart),
    Directive::new("syslog-socket", "/dev/log", field!(log.syslog_socket, Path), "The datagram socket that syslog listens on.").change(AtStart),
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
        "Tell systemd when the server is ready: no, systemd, or auto to do so if NOTIFY_SOCKET is set. Also upstart.",
    ).change(AtStart),
    Directive::new(
        "dir",
        ".",
        field!(dir, Path),
        "The working directory, which other paths are relative to.",
    )
    .change(Protected),
    Directive::new("shutdown-on-sigint", "default", field!(service.on_sigint, StopWords), "The options of SHUTDOWN that SIGINT stands for: default, or any of save, nosave, now and force."),
    Directive::new("shutdown-on-sigterm", "default", field!(service.on_sigterm, StopWords), "The same for SIGTERM."),
    Directive::new("oom-score-adj", "no", field!(service.oom_adjustment, OOM_ADJUSTMENTS), "Set the score by which Linux picks a process to kill: no, absolute, or yes or relative to add to the score at the start."),
    Directive::new("oom-score-adj-values", "0 200 800", field!(service.oom_scores, OomScores), "That score for a primary and for a replica. The third is for child processes, and keylatch has none."),
    Directive::new("server-cpulist", "", field!(service.server_cpus, CpuList), "The processors for the command thread and the I/O threads, such as `0,2-3` or `0-7:2`, on Linux.").alias("server_cpulist").change(AtStart),
    Directive::new("bio-cpulist", "", field!(service.background_cpus, CpuList), "The same for the threads that write files, free memory and load a primary's snapshot.").alias("bio_cpulist").change(AtStart),
];
