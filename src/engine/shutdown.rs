//! Stopping: writes wait while the replicas catch up, and then the data goes to disk.

use super::call::Call;
use super::pause::{self, Reason};
use super::{ClientId, Engine, Host, persistence};
use crate::commands::{Error, Outcome, Parse, ReplyError};
use crate::persist::LoadError;
use crate::resp::{Args, Reply};
use crate::time::Instant;

#[derive(Debug, thiserror::Error)]
enum ShutdownError {
    #[error("ERR No shutdown in progress.")]
    NotInProgress,
    #[error("ERR Errors trying to SHUTDOWN. Check logs.")]
    Failed,
}

impl ReplyError for ShutdownError {}

/// The `tracing` target of what whoever sits at the terminal must see, wherever the log goes.
pub const TERMINAL: &str = "terminal";

/// How the host asks for a stop.
#[derive(Clone, Copy, PartialEq)]
pub enum StopRequest {
    Plain,
    /// Ctrl-C. If the data could not be saved at the last one, this one stops all the same.
    Interrupt,
}

#[derive(Clone, Copy, Default)]
struct Manner {
    /// The settings decide if this does not.
    saves: Option<bool>,
    is_forced: bool,
    is_immediate: bool,
    is_interrupt: bool,
}

/// A shutdown that waits for replicas.
pub struct Shutdown {
    manner: Manner,
    /// Where the last write ends in their stream.
    offset: u64,
    deadline: Instant,
    /// They hear nothing unless it fails.
    callers: Vec<ClientId>,
}

/// `SHUTDOWN [NOSAVE|SAVE] [NOW] [FORCE] [ABORT]`
pub fn shutdown(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    let (mut manner, mut save, mut no_save, mut abort) = (Manner::default(), false, false, false);
    while let Some(option) = args.keyword() {
        match &*option {
            b"SAVE" => save = true,
            b"NOSAVE" => no_save = true,
            b"NOW" => manner.is_immediate = true,
            b"FORCE" => manner.is_forced = true,
            b"ABORT" => abort = true,
            _ => return Err(Error::Syntax.into()),
        }
    }
    let has_manner = save || no_save || manner.is_immediate || manner.is_forced;
    if (save && no_save) || (abort && has_manner) {
        return Err(Error::Syntax.into());
    } else if abort {
        call.engine
            .shutdown
            .as_ref()
            .ok_or(ShutdownError::NotInProgress)?;
        tracing::info!("A client called the shutdown off");
        give_up(call.engine);
        reply.ok();
        return Ok(());
    } else if call.engine.scripts.is_running() && !no_save {
        return Err(call.engine.scripts.busy().into());
    }
    tracing::info!("A client asked for shutdown");
    manner.saves = (save || no_save).then_some(save);
    begin(call.engine, call.host, manner);
    if let Some(shutdown) = &mut call.engine.shutdown {
        shutdown.callers.push(call.id);
        call.client_mut().is_held = true;
    } else if !call.engine.is_stopping {
        return Err(ShutdownError::Failed.into());
    }
    Ok(())
}

/// For a signal; a second one ends the wait. The owner of an embedded server can be neither kept
/// waiting nor refused.
pub fn request(engine: &mut Engine, host: &mut dyn Host, request: StopRequest) {
    let is_interrupt = request == StopRequest::Interrupt;
    let insists = is_interrupt && engine.persistence.has_refused_interrupt;
    let manner = Manner {
        saves: None,
        is_forced: engine.config.is_embedded || insists,
        is_immediate: engine.config.is_embedded || insists || engine.shutdown.is_some(),
        is_interrupt,
    };
    begin(engine, host, manner);
}

fn begin(engine: &mut Engine, host: &mut dyn Host, manner: Manner) {
    let (offset, seconds) = (
        engine.propagation.replicas.offset(),
        engine.config.shutdown_timeout,
    );
    let may_wait = !manner.is_immediate && seconds > 0 && !engine.scripts.is_running();
    if let Some(shutdown) = engine.shutdown.as_mut().filter(|_| may_wait) {
        shutdown.manner = manner;
    } else if may_wait && engine.replication.count_lagging(offset) > 0 {
        tracing::info!("Waiting up to {seconds} s for the replicas to catch up");
        engine.replication.request_acknowledgements();
        engine.shutdown = Some(Shutdown {
            manner,
            offset,
            deadline: engine.store.now.instant().plus_millis(1000 * seconds),
            callers: Vec::new(),
        });
        pause::hold_writes(engine, Reason::Shutdown, true);
    } else {
        finish(engine, host, manner);
    }
}

pub fn tick(engine: &mut Engine, host: &mut dyn Host) {
    if let Some(shutdown) = &engine.shutdown
        && (engine.replication.count_lagging(shutdown.offset) == 0
            || engine.store.now.is_past(shutdown.deadline))
    {
        let lagging = engine.replication.count_lagging(shutdown.offset);
        if lagging > 0 {
            tracing::warn!(lagging, "Stopping before every replica has caught up");
        }
        finish(engine, host, shutdown.manner);
    }
}

/// Once it is stopping, the engine runs no more commands, and aborts a running script.
fn finish(engine: &mut Engine, host: &mut dyn Host, manner: Manner) {
    let is_safe = engine.is_stopping
        || persistence::before_exit(engine, host, manner.saves)
        || manner.saves == Some(false);
    engine.is_stopping = is_safe || manner.is_forced;
    let (persistence, folder) = (&mut engine.persistence, &engine.config.dir);
    if !engine.is_stopping {
        persistence.has_refused_interrupt |= manner.is_interrupt;
        tracing::warn!(
            target: TERMINAL,
            "Not stopping, since the data could not be saved in {folder:?}: {}. {} stops anyway, and loses what is not saved.",
            persistence.last_error().unwrap_or("a script is writing"),
            if manner.is_interrupt { "A second Ctrl-C" } else { "SHUTDOWN NOSAVE" },
        );
        give_up(engine);
    } else if !is_safe && manner.is_interrupt {
        persistence.failure = Some(LoadError::Unsaved(folder.clone()));
    }
}

fn give_up(engine: &mut Engine) {
    let Some(shutdown) = engine.shutdown.take() else {
        return;
    };
    for id in shutdown.callers {
        if engine.clients.get(id).is_some() {
            engine
                .clients
                .output(id)
                .error(ShutdownError::Failed.to_string());
            engine.clients[id].resume(engine.store.now.instant());
        }
    }
    pause::hold_writes(engine, Reason::Shutdown, false);
}
