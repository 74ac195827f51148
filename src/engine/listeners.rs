//! Passes the store's journal on to every subsystem that follows changes to keys.

use super::Engine;

/// Runs after each command, and after each step of expiry.
#[inline]
pub fn notify(engine: &mut Engine) {
    if !engine.store.journal.is_empty() {
        drain(engine);
    }
}

/// Turns the journal on if anyone listens. A subsystem calls this when it starts to.
pub fn update(engine: &mut Engine) {
    engine.store.journal.is_on = !engine.watches.is_empty();
}

fn drain(engine: &mut Engine) {
    let mut changes = std::mem::take(&mut engine.changes);
    engine.store.journal.hand_over(&mut changes);
    for change in changes.iter() {
        engine.watches.on_change(change, &mut engine.store);
    }
    changes.clear();
    engine.changes = changes;
    update(engine);
}
