//! What the engine needs of whatever runs it.

use super::Engine;
use crate::config::Config;
use crate::time::Now;

pub trait Host {
    fn now(&mut self) -> Now;

    /// Gives the other clients a turn in the middle of a long script, so that they hear `BUSY` and
    /// can send `SCRIPT KILL`. It does not wait, and leaves alone a client that wants `Nothing`.
    fn serve_others(&mut self, engine: &mut Engine);

    /// Puts the settings that concern the host into effect, or else says why not and changes nothing.
    fn reconfigure(&mut self, old: &Config, new: &Config) -> Result<(), String>;
}
