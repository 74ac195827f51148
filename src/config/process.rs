//! The settings for running under a supervisor.

/// Whether to report to systemd.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Supervision {
    #[default]
    No,
    /// If it listens.
    Auto,
    Systemd,
}

#[derive(Clone, Default, PartialEq)]
pub struct ServiceSettings {
    pub supervised: Supervision,
    /// Whether systemd is told of the server's state. It is settled at the start.
    pub is_supervised: bool,
}
