//! What the wrapper and the guard tell each other. A message is a kind and a number, in nine bytes.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::time::Duration;

use nix::sys::signal::Signal;

/// From the wrapper.
#[derive(Clone, Copy)]
pub enum Order {
    /// The lease now runs from this moment.
    Renewed(Duration),
    /// Start the command with this token. It follows the first `Renewed`.
    Start(i64),
    PassOn(Signal),
    /// The server says that the lock is not ours.
    Lost,
}

/// From the guard.
#[derive(Clone, Copy)]
pub enum Report {
    /// With the system's error number.
    CannotRun(i32),
    /// The lease was not renewed in time, and the command is being ended. `Finished` follows.
    Overdue,
    Finished(ExitStatus),
}

impl Order {
    pub fn send(self, channel: &UnixStream) {
        match self {
            Self::Renewed(start) => send(channel, b'R', start.as_micros() as i64),
            Self::Start(token) => send(channel, b'S', token),
            Self::PassOn(signal) => send(channel, b'P', signal as i64),
            Self::Lost => send(channel, b'L', 0),
        }
    }

    /// `None` once the wrapper has gone.
    pub fn receive(channel: &UnixStream) -> Option<Self> {
        Some(match receive(channel)? {
            (b'R', micros) => Self::Renewed(Duration::from_micros(micros as u64)),
            (b'S', token) => Self::Start(token),
            (b'P', signal) => Self::PassOn(Signal::try_from(signal as i32).ok()?),
            _ => Self::Lost,
        })
    }
}

impl Report {
    pub fn send(self, channel: &UnixStream) {
        match self {
            Self::CannotRun(errno) => send(channel, b'C', errno.into()),
            Self::Finished(status) => send(channel, b'F', status.into_raw().into()),
            Self::Overdue => send(channel, b'O', 0),
        }
    }

    /// `None` once the guard has gone.
    pub fn receive(channel: &UnixStream) -> Option<Self> {
        Some(match receive(channel)? {
            (b'C', errno) => Self::CannotRun(errno as i32),
            (b'F', status) => Self::Finished(ExitStatus::from_raw(status as i32)),
            _ => Self::Overdue,
        })
    }
}

/// It is one write, so threads may share the channel. A peer that has gone shows at the next read.
fn send(mut channel: &UnixStream, kind: u8, number: i64) {
    let mut message = [kind; 9];
    message[1..].copy_from_slice(&number.to_ne_bytes());
    let _ = channel.write_all(&message);
}

fn receive(mut channel: &UnixStream) -> Option<(u8, i64)> {
    let mut message = [0; 9];
    channel.read_exact(&mut message).ok()?;
    let [kind, number @ ..] = message;
    Some((kind, i64::from_ne_bytes(number)))
}
