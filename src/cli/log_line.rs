//! One line of the log, in Redis's form or in one of Valkey's.

use std::fmt::Write;

use ::time::OffsetDateTime;
use tracing::Level;

use crate::config::logging::{Format, Timestamp};

#[derive(Clone, Copy)]
pub struct Style {
    pub format: Format,
    pub timestamp: Timestamp,
    pub is_replica: bool,
}

/// How a level is shown.
pub struct Severity {
    mark: char,
    name: &'static str,
    /// As RFC 5424 numbers them.
    pub syslog: u8,
}

impl Severity {
    pub fn of(level: Level) -> Self {
        let (mark, name, syslog) = match level {
            Level::TRACE => ('.', "debug", 7),
            Level::DEBUG => ('-', "verbose", 6),
            Level::INFO => ('*', "notice", 5),
            _ => ('#', "warning", 4),
        };
        Self { mark, name, syslog }
    }
}

impl Style {
    /// `message` must hold no control character.
    pub fn line(self, pid: u32, now: OffsetDateTime, level: Level, message: &str) -> String {
        let (Severity { mark, name, .. }, time) = (Severity::of(level), self.time(now));
        let (letter, role) = if self.is_replica {
            ('S', "replica")
        } else {
            ('M', "primary")
        };
        let escaped = || message.replace('\\', r"\\").replace('"', r#"\""#);
        let mut line = match self.format {
            Format::Legacy => format!("{pid}:{letter} {time} {mark} {message}"),
            Format::Logfmt => format!(
                r#"pid={pid} role={role} timestamp="{time}" level={name} message="{}""#,
                escaped()
            ),
            Format::Json => format!(
                r#"{{"pid":{pid},"role":"{role}","timestamp":"{time}","level":"{name}","message":"{}"}}"#,
                escaped()
            ),
        };
        line.push('\n');
        line
    }

    fn time(self, now: OffsetDateTime) -> String {
        let ((year, month, day), (hour, minute, second, milli)) =
            (now.to_calendar_date(), now.to_hms_milli());
        let clock = format!("{hour:02}:{minute:02}:{second:02}.{milli:03}");
        match self.timestamp {
            Timestamp::Legacy => format!("{day:02} {:.3} {year} {clock}", month.to_string()),
            Timestamp::Iso8601 => format!("{year}-{:02}-{day:02}T{clock}+00:00", month as u8),
            Timestamp::Milliseconds => (now.unix_timestamp_nanos() / 1_000_000).to_string(),
        }
    }
}

/// An event's message, and then its other fields as `name=value`, on one line.
pub fn message(event: &tracing::Event) -> String {
    let (mut text, mut fields) = (String::new(), String::new());
    event.record(
        &mut |field: &tracing::field::Field, value: &dyn std::fmt::Debug| {
            let _ = match field.name() {
                "message" => write!(text, "{value:?}"),
                name => write!(fields, " {name}={value:?}"),
            };
        },
    );
    (text + &fields).replace(char::is_control, " ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_format_is_that_of_redis_or_valkey() {
        let now = OffsetDateTime::from_unix_timestamp_nanos(1_709_607_845_006_000_000).unwrap();
        for (format, timestamp, is_replica, expected) in [
            (
                Format::Legacy,
                Timestamp::Legacy,
                false,
                r#"7:M 05 Mar 2024 03:04:05.006 * a "b\"#,
            ),
            (
                Format::Logfmt,
                Timestamp::Iso8601,
                true,
                r#"pid=7 role=replica timestamp="2024-03-05T03:04:05.006+00:00" level=notice message="a \"b\\""#,
            ),
            (
                Format::Json,
                Timestamp::Milliseconds,
                false,
                r#"{"pid":7,"role":"primary","timestamp":"1709607845006","level":"notice","message":"a \"b\\"}"#,
            ),
        ] {
            let style = Style {
                format,
                timestamp,
                is_replica,
            };
            assert_eq!(
                style.line(7, now, Level::INFO, r#"a "b\"#),
                format!("{expected}\n")
            );
        }
    }
}
