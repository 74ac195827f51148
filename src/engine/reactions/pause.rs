//! Starting and ending a pause. While it lasts, nothing expires.

use super::derived;
use crate::engine::Engine;
use crate::engine::state::pause::Reason;

pub fn hold_writes(engine: &mut Engine, reason: Reason, holds: bool) {
    if holds {
        engine.pause.reasons |= reason as u8;
    } else {
        engine.pause.reasons &= !(reason as u8);
    }
    release(engine);
}

pub fn lift(engine: &mut Engine) {
    engine.pause.current = None;
    release(engine);
}

/// Lets every held client try again.
fn release(engine: &mut Engine) {
    derived::refresh(engine);
    for id in std::mem::take(&mut engine.pause.held) {
        engine.clients[id].resume(engine.store.now.instant());
        engine.clients.touch(id);
    }
}
