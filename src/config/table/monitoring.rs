//! What is recorded about how long commands take.

use crate::config::Change;
use crate::config::directive::Directive;
use crate::config::kind::{INT, Integer, Invalid, Kind, Size, YesNo};
use crate::text::double;

struct Percentiles;

impl Kind<Vec<f64>> for Percentiles {
    const IS_LIST: bool = true;

    fn parse(&self, words: &[&[u8]]) -> Result<Vec<f64>, Invalid> {
        let invalid =
            |cause| Invalid::Because(format!("latency-tracking-info-percentiles {cause}"));
        let parse = |word: &&[u8]| match double::parse(word) {
            Some(percentile @ 0.0..=100.0) => Ok(percentile),
            Some(_) => Err(invalid("parameters should sit between [0.0,100.0]")),
            None => Err(invalid("parameters must be numbers")),
        };
        words
            .iter()
            .filter(|word| !word.is_empty())
            .map(parse)
            .collect()
    }

    fn show(&self, percentiles: &Vec<f64>) -> Vec<u8> {
        let words: Vec<_> = percentiles.iter().map(f64::to_string).collect();
        words.join(" ").into()
    }
}

pub const ROWS: &[Directive] = &[
    Directive::new(
        "slowlog-log-slower-than",
        "10000",
        field!(slowlog_log_slower_than, Integer(-1, i64::MAX)),
        "Microseconds from which a command goes in the slow log. -1 means never.").alias("commandlog-execution-slower-than"),
Directive::new("slowlog-max-len",
        "128",
        field!(slowlog_max_len, Integer(0, i64::MAX)),
        "How many entries the slow log keeps.").alias("commandlog-slow-execution-max-len"),
    Directive::new(
        "slowlog-entry-max-argc",
        "32",
        field!(slowlog_entry_max_argc, Integer(2, INT)),
        "How many words of a command an entry keeps.",
    ),
    Directive::new(
        "slowlog-entry-max-string-len",
        "128",
        field!(slowlog_entry_max_string_len, Size(1, i64::MAX)),
        "How many bytes of each word it keeps.",
    ),
    Directive::new(
        "latency-monitor-threshold",
        "0",
        field!(latency_monitor_threshold, Integer(0, i64::MAX)),
        "Milliseconds from which a pause is recorded for LATENCY. 0 means never.",
    ),
    Directive::new(
        "latency-tracking",
        "yes",
        field!(latency_tracking, YesNo),
        "Keep a histogram of each command's running time.",
    ),
    Directive::new(
        "latency-tracking-info-percentiles",
        "50 99 99.9",
        field!(latency_tracking_info_percentiles, Percentiles),
        "The percentiles that INFO latencystats shows.",
    ),
Directive::new("commandlog-request-larger-than", "1048576", field!(commandlog_request_larger_than, Integer(-1, i64::MAX)), "Bytes from which a request goes in COMMANDLOG's large-request log. -1 means never."),
Directive::new("commandlog-large-request-max-len", "128", field!(commandlog_large_request_max_len, Integer(0, i64::MAX)), "How many entries that log keeps."),
Directive::new("commandlog-reply-larger-than", "1048576", field!(commandlog_reply_larger_than, Integer(-1, i64::MAX)), "Bytes from which a reply goes in COMMANDLOG's large-reply log. -1 means never."),
Directive::new("commandlog-large-reply-max-len", "128", field!(commandlog_large_reply_max_len, Integer(0, i64::MAX)), "How many entries that log keeps."),
Directive::new("metrics-port", "0", field!(metrics_port, Integer(0, 65535)), "A port on the bind addresses for /metrics and /healthz over HTTP, with no password. 0 means none.").change(Change::AtStart),
];
