//! The commands that save and rewrite.

use super::row::row;
use crate::commands::{Error, Family, Outcome, Parse, ReplyError};
use crate::engine::context::{Call, Handler, Origin};
use crate::engine::duties::saving;
use crate::engine::state::job::Purpose;
use crate::resp::{Args, Reply};

const FLAGS: &str = "admin noscript no_async_loading per_node";

pub static FAMILY: Family<Handler> = Family {
    group: "server",
    category: "",
    rows: &[
        row(
            "save",
            1,
            "admin noscript no_async_loading no_multi per_node",
            save,
        )
        .doc("", "Writes a snapshot while every client waits."),
        row("bgsave", -1, FLAGS, bgsave).doc(
            "[SCHEDULE|CANCEL]",
            "Writes a snapshot in the background, or calls that off.",
        ),
        row(
            "bgrewriteaof",
            1,
            "admin noscript no_async_loading lone_server",
            bgrewriteaof,
        )
        .doc(
            "",
            "Replaces the log with a shorter one, in the background.",
        ),
        row(
            "lastsave",
            1,
            "loading stale fast per_node @admin @dangerous",
            lastsave,
        )
        .tips("nondeterministic_output")
        .doc("", "Tells the Unix time of the last save."),
    ],
};

#[derive(Debug, thiserror::Error)]
enum SaveError {
    #[error("ERR Background save already in progress")]
    Saving,
    #[error(
        "ERR Another child process is active (AOF?): can't BGSAVE right now. Use BGSAVE SCHEDULE in order to schedule a BGSAVE whenever possible."
    )]
    Busy,
    #[error("ERR Background append only file rewriting already in progress")]
    Rewriting,
    #[error("ERR The snapshot could not be written. Check logs.")]
    NotSaved,
    #[error(
        "ERR Can't execute an AOF background rewriting. Please check the server logs for more information."
    )]
    NotRewriting,
    #[error("ERR Background saving is currently not in progress or scheduled")]
    NotSaving,
    #[error(
        "ERR This node has not caught up, or the group has not committed all its data. Use BGSAVE, which waits for that."
    )]
    Uncommitted,
}

impl ReplyError for SaveError {}

/// `SAVE`
fn save(call: &mut Call, _: Args, reply: &mut Reply) -> Outcome {
    if call.engine.persistence.is_doing(Purpose::Save) {
        return Err(SaveError::Saving.into());
    } else if !saving::is_settled(call.engine) {
        return Err(SaveError::Uncommitted.into());
    } else if !saving::save_now(call.engine, call.host) {
        return Err(SaveError::NotSaved.into());
    }
    reply.ok();
    Ok(())
}

fn is_busy(call: &Call) -> bool {
    call.engine.persistence.job.is_some() || call.engine.store.is_capturing()
}

/// `BGSAVE [SCHEDULE]`
fn bgsave(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    // Inside a transaction it waits, so that the snapshot has all of that or none.
    let is_nested = call.origin != Origin::Client;
    // In a group it also waits for the data, and for a compaction, which nobody can foresee.
    let must_wait = is_nested
        || call.engine.persistence.is_doing(Purpose::Compaction)
        || call
            .engine
            .group
            .as_ref()
            .is_some_and(|it| !it.is_worth_saving());
    let may_wait = match args.keyword().as_deref() {
        None => must_wait,
        Some(b"SCHEDULE") if args.is_empty() => true,
        Some(b"CANCEL") if args.is_empty() => return cancel(call, reply),
        Some(_) => return Err(Error::Syntax.into()),
    };
    if call.engine.persistence.is_doing(Purpose::Save) {
        return Err(SaveError::Saving.into());
    } else if !is_busy(call) && !must_wait {
        saving::start_save(call.engine);
        reply.status("Background saving started");
    } else if may_wait {
        call.engine.persistence.request_save();
        reply.status("Background saving scheduled");
    } else {
        return Err(SaveError::Busy.into());
    }
    Ok(())
}

/// `BGSAVE CANCEL`
fn cancel(call: &mut Call, reply: &mut Reply) -> Outcome {
    if call.engine.persistence.is_doing(Purpose::Save) {
        saving::cancel(call.engine);
        reply.status("Background saving cancelled");
    } else if std::mem::take(&mut call.engine.persistence.saves.is_due) {
        reply.status("Scheduled background saving cancelled");
    } else {
        return Err(SaveError::NotSaving.into());
    }
    Ok(())
}

/// `BGREWRITEAOF`
fn bgrewriteaof(call: &mut Call, _: Args, reply: &mut Reply) -> Outcome {
    if call.engine.persistence.is_doing(Purpose::Rewrite) {
        return Err(SaveError::Rewriting.into());
    } else if is_busy(call) || call.origin != Origin::Client {
        call.engine.persistence.rewrites.is_due = true;
        reply.status("Background append only file rewriting scheduled");
    } else {
        saving::start_rewrite(call.engine);
        call.engine
            .persistence
            .job
            .as_ref()
            .ok_or(SaveError::NotRewriting)?;
        reply.status("Background append only file rewriting started");
    }
    Ok(())
}

/// `LASTSAVE`
fn lastsave(call: &mut Call, _: Args, reply: &mut Reply) -> Outcome {
    reply.integer(
        call.engine
            .store
            .now
            .unix_millis_of(call.engine.persistence.saved_at)
            / 1000,
    );
    Ok(())
}
