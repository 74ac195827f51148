//! Stopping: writes wait while the replicas catch up, or a group finds another leader, and then
//! the data goes to disk.

use super::{group, persistence, timers};
use crate::commands::ReplyError;
use crate::config::process::StopOptions;
use crate::engine::Engine;
use crate::engine::context::Host;
use crate::engine::reactions::pause;
use crate::engine::state::pause::Reason;
use crate::engine::state::shutdown::{Shutdown, Terms};
use crate::files::LoadError;

#[derive(Debug, thiserror::Error)]
pub enum ShutdownError {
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

/// For a signal; a second one ends the wait. The owner of an embedded server can be neither kept
/// waiting nor refused.
pub fn request(engine: &mut Engine, host: &mut dyn Host, request: StopRequest) {
    let is_interrupt = request == StopRequest::Interrupt;
    let insists = is_interrupt && engine.persistence.has_refused_interrupt;
    let options = match request {
        StopRequest::Plain => engine.config.service.on_sigterm,
        StopRequest::Interrupt => engine.config.service.on_sigint,
    };
    let has = |option| options.intersects(option);
    let terms = Terms {
        saves: has(StopOptions::SAVE | StopOptions::NOSAVE).then(|| has(StopOptions::SAVE)),
        is_forced: has(StopOptions::FORCE) || engine.config.is_embedded || insists,
        is_immediate: has(StopOptions::NOW)
            || engine.config.is_embedded
            || insists
            || engine.shutdown.is_some(),
        is_interrupt,
    };
    begin(engine, host, terms);
}

pub fn begin(engine: &mut Engine, host: &mut dyn Host, terms: Terms) {
    let (offset, seconds) = (
        engine.propagation.replicas.offset(),
        engine.config.shutdown_timeout,
    );
    let may_wait = !terms.is_immediate && seconds > 0 && !engine.scripts.is_running();
    let leads = engine.group.as_ref().is_some_and(|it| it.status.leads);
    if let Some(shutdown) = engine.shutdown.as_mut().filter(|_| may_wait) {
        shutdown.terms = terms;
    } else if may_wait && (leads || engine.replication.count_lagging(offset) > 0) {
        let goal = if leads {
            "another member to take over"
        } else {
            "the replicas to catch up"
        };
        tracing::info!("Waiting up to {seconds} s for {goal}");
        engine.replication.request_acknowledgements();
        engine.shutdown = Some(Shutdown {
            terms,
            offset,
            deadline: engine.store.now.instant().plus_millis(1000 * seconds),
            callers: Vec::new(),
        });
        pause::hold_writes(engine, Reason::Shutdown, true);
    } else {
        finish(engine, host, terms);
    }
}

pub fn tick(engine: &mut Engine, host: &mut dyn Host) {
    if engine.shutdown.is_some()
        && timers::release_before_leaving(engine)
        && let Some(shutdown) = &mut engine.shutdown
    {
        shutdown.offset = engine.propagation.replicas.offset();
        engine.replication.request_acknowledgements();
    }
    let is_free =
        engine.shutdown.is_none() || engine.group.is_none() || group::hand_over(engine, host);
    if let Some(shutdown) = &engine.shutdown
        && ((is_free && engine.replication.count_lagging(shutdown.offset) == 0)
            || engine.store.now.is_past(shutdown.deadline))
    {
        let lagging = engine.replication.count_lagging(shutdown.offset);
        if lagging > 0 {
            tracing::warn!(lagging, "Stopping before every replica has caught up");
        }
        finish(engine, host, shutdown.terms);
    }
}

/// Once it is stopping, the engine runs no more commands, and aborts a running script.
fn finish(engine: &mut Engine, host: &mut dyn Host, terms: Terms) {
    timers::release_before_leaving(engine);
    let is_safe = engine.is_stopping
        || persistence::before_exit(engine, host, terms.saves)
        || terms.saves == Some(false);
    engine.is_stopping = is_safe || terms.is_forced;
    let (persistence, folder) = (&mut engine.persistence, &engine.config.dir);
    if !engine.is_stopping {
        persistence.has_refused_interrupt |= terms.is_interrupt;
        tracing::warn!(
            target: TERMINAL,
            "Not stopping, since the data could not be saved in {folder:?}: {}. {} stops anyway, and loses what is not saved.",
            persistence.last_error().unwrap_or("a script is writing"),
            if terms.is_interrupt { "A second Ctrl-C" } else { "SHUTDOWN NOSAVE" },
        );
        give_up(engine);
    } else if !is_safe && terms.is_interrupt {
        persistence.failure = Some(LoadError::Unsaved(folder.clone()));
    }
}

pub fn give_up(engine: &mut Engine) {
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
    engine
        .group
        .iter_mut()
        .for_each(|it| it.is_handing_over = false);
    pause::hold_writes(engine, Reason::Shutdown, false);
}
