//! `CLIENT PAUSE`. A paused client's command stays in its input, and nothing expires meanwhile.

use super::call::Call;
use super::client::Role;
use super::introspection::misuse;
use super::registry::{Command, Flags};
use super::{ClientId, Engine};
use crate::commands::{Outcome, Parse, ReplyError, Wait};
use crate::resp::{Args, Reply};
use crate::time::Instant;

#[derive(Debug, thiserror::Error)]
#[error("ERR CLIENT PAUSE mode must be WRITE or ALL")]
struct BadMode;

impl ReplyError for BadMode {}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Mode {
    Write,
    All,
}

#[derive(Clone, Copy)]
pub enum Reason {
    Failover = 1,
    Shutdown = 2,
}

#[derive(Default)]
pub struct Pause {
    current: Option<(Mode, Instant)>,
    /// A bit for each `Reason` that holds writes back, for as long as it takes.
    reasons: u8,
    /// In the order that they were stopped.
    held: Vec<ClientId>,
}

impl Pause {
    #[inline]
    pub fn is_on(&self) -> bool {
        self.current.is_some() | (self.reasons != 0)
    }

    #[inline]
    pub fn end(&self) -> Instant {
        self.current.map_or(Instant::NEVER, |(_, end)| end)
    }

    pub fn held_clients(&self) -> usize {
        self.held.len()
    }

    pub fn forget(&mut self, id: ClientId) {
        self.held.retain(|&held| held != id);
    }
}

/// Stops the calling client, if this request must wait for the pause to end.
#[cold]
pub fn hold(call: &mut Call, command: Option<&Command>, request: &Args) -> bool {
    let Some(command) = command.filter(|_| call.client().role == Role::Normal) else {
        return false;
    };
    let mode = call
        .engine
        .pause
        .current
        .map_or(Mode::Write, |(mode, _)| mode);
    let is_refused = !command.spec.accepts(request.len())
        || call.needs_auth()
        || !super::acl::is_permitted(call.client(), command, request);
    let may_write = call
        .flags_of(command, request)
        .intersects(Flags::WRITE | Flags::MAY_REPLICATE);
    let must_wait = !is_refused && (mode == Mode::All || may_write);
    if must_wait && call.client().has_hung_up {
        call.engine.close(call.id);
    } else if must_wait {
        call.client_mut().is_held = true;
        call.engine.pause.held.push(call.id);
    }
    must_wait
}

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
    engine.update_restrictions();
    for id in std::mem::take(&mut engine.pause.held) {
        engine.clients[id].resume(engine.store.now.instant());
        engine.clients.touch(id);
    }
}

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
        call.engine.update_restrictions();
    }
    reply.ok();
    Ok(())
}

/// `CLIENT UNPAUSE`
pub fn client_unpause(call: &mut Call, _: Args, reply: &mut Reply) -> Outcome {
    lift(call.engine);
    reply.ok();
    Ok(())
}
