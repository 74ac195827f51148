//! The settings for the server's log.

use std::path::PathBuf;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Format {
    #[default]
    Legacy,
    Logfmt,
    Json,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Timestamp {
    #[default]
    Legacy,
    Iso8601,
    Milliseconds,
}

#[derive(Clone, Default)]
pub struct LogSettings {
    pub format: Format,
    pub timestamp: Timestamp,
    pub hides_user_data: bool,
    pub syslog_enabled: bool,
    pub syslog_ident: Vec<u8>,
    /// As RFC 5424 numbers them.
    pub syslog_facility: u8,
    pub syslog_socket: PathBuf,
}
