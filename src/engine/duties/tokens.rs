//! Keeping the reservation of fencing tokens on disk. `state/locks/tokens.rs` decides when that is needed.

use crate::engine::Engine;
use crate::engine::state::locks::tokens::Reserving;
use crate::files::reservation;

/// Sees to it that every later start passes `token`, or else says why that cannot be.
#[cold]
pub fn secure(engine: &mut Engine, token: i64) -> Result<(), &str> {
    let Engine {
        locks,
        config,
        persistence,
        store,
        ..
    } = engine;
    let keeps_data = config.appendonly || !config.save.is_empty();
    let reserving = if keeps_data {
        Reserving::Always
    } else {
        Reserving::AheadOfTheClock
    };
    locks.tokens.secure(token, reserving, store.now, |target| {
        match config.uses_files() {
            true => reservation::raise(&persistence.disk, &config.dir, target),
            false => Ok(()),
        }
    })
}
