//! What a script asks of the server.

use crate::resp::{Args, Reply};

/// What a running script needs of the server.
pub trait Host {
    /// Runs one command for `redis.call`.
    fn call(&mut self, request: Args, reply: &mut Reply);
    /// Whether the script's user may send this request. `None` if there is no such command.
    fn is_permitted(&mut self, request: Args) -> Option<bool>;
    /// Chooses who gets the writes that follow, for `redis.set_repl`. False if everyone must.
    fn set_targets(&mut self, _targets: u8) -> bool {
        true
    }
    /// Asked every few microseconds.
    fn must_stop(&mut self) -> bool;
}
