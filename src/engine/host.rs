//! What the engine needs of whatever runs it.

use std::io;
use std::time::Duration;

use super::Engine;
use crate::config::Config;
use crate::repl::LinkRequest;
use crate::time::Now;

pub trait Host {
    fn now(&mut self) -> Now;

    /// Nanoseconds since any fixed moment. It times every command, so it should be cheap.
    fn stopwatch(&mut self) -> u64 {
        self.now().micros as u64 * 1000
    }

    /// Gives the other clients a turn in the middle of a long script, so that they hear `BUSY` and
    /// can send `SCRIPT KILL`. It does not wait, and leaves alone a client that wants `Nothing`.
    fn serve_others(&mut self, engine: &mut Engine);

    /// Puts the settings that concern the host into effect, or else says why not and changes nothing.
    fn reconfigure(&mut self, old: &Config, new: &Config) -> Result<(), Unapplied>;

    /// Ends any attempt to reach a primary, and starts this one. It does not wait: the engine is
    /// told later, by `link_established` or `link_failed`.
    fn link(&mut self, request: Option<LinkRequest>);

    /// Connects to another server, and waits until that is done.
    fn dial(&mut self, host: &str, port: u16, timeout: Duration) -> io::Result<Box<dyn Line>>;
}

/// A blocking connection to another server.
pub trait Line {
    /// Sends requests, and returns the first line of each of `count` replies.
    fn exchange(&mut self, requests: &[u8], count: usize) -> io::Result<Vec<Vec<u8>>>;
}

/// The directive that could not be put into effect, and why.
pub type Unapplied = (&'static str, String);
