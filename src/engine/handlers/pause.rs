//! `CLIENT PAUSE` and `CLIENT UNPAUSE`.

use crate::commands::{Outcome, Parse, ReplyError, Wait, misuse};
use crate::engine::context::Call;
use crate::engine::reactions::pause;
use crate::engine::state::pause::Mode;
use crate::resp::{Args, Reply};
use crate::time::Instant;

#[derive(Debug, thiserror::Error)]
#[error("ERR CLIENT PAUSE mode must be WRITE or ALL")]
struct BadMode;

impl ReplyError for BadMode {}

/// `CLIENT PAUSE timeout [WRITE|ALL]`. A pause that is under way gets no shorter and no milder.
pub fn client_pause(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    if args.len() > 2 {
        return Err(misuse("CLIENT", "pause"));
    }
    let (timeout, now) = (args.bytes()?, call.engine.store.now);
    let mode = match args.keyword().as_deref() {
        None | Some(b"ALL") => Mode::All,
        Some(b"WRITE") => Mode::Write,
        Some(_) => return Err(BadMode.into()),
    };
    let end = Wait::millis(timeout, now)?;
    // Here 0 means no time at all.
    if end != Instant::NEVER {
        let (old_mode, old_end) = call.engine.pause.current.unwrap_or((mode, end));
        call.engine.pause.current = Some((mode.max(old_mode), end.max(old_end)));
    }
    reply.ok();
    Ok(())
}

/// `CLIENT UNPAUSE`
pub fn client_unpause(call: &mut Call, _: Args, reply: &mut Reply) -> Outcome {
    pause::lift(call.engine);
    reply.ok();
    Ok(())
}
