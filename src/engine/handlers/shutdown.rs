//! `SHUTDOWN`.

use crate::commands::{Error, Outcome, Parse};
use crate::engine::context::Call;
use crate::engine::duties::shutdown::{self, ShutdownError};
use crate::engine::state::client::Hold;
use crate::engine::state::shutdown::Terms;
use crate::resp::{Args, Reply};

/// `SHUTDOWN [NOSAVE|SAVE] [NOW] [FORCE] [ABORT]`
pub fn shutdown(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    let (mut terms, mut save, mut no_save, mut abort) = (Terms::default(), false, false, false);
    while let Some(option) = args.keyword() {
        match &*option {
            b"SAVE" => save = true,
            b"NOSAVE" => no_save = true,
            b"NOW" => terms.is_immediate = true,
            b"FORCE" => terms.is_forced = true,
            b"ABORT" => abort = true,
            _ => return Err(Error::Syntax.into()),
        }
    }
    let has_terms = save || no_save || terms.is_immediate || terms.is_forced;
    if (save && no_save) || (abort && has_terms) {
        return Err(Error::Syntax.into());
    } else if abort {
        call.engine
            .shutdown
            .as_ref()
            .ok_or(ShutdownError::NotInProgress)?;
        tracing::info!("A client called the shutdown off");
        shutdown::give_up(call.engine);
        reply.ok();
        return Ok(());
    } else if call.engine.scripts.is_running() && !no_save {
        return Err(call.engine.scripts.busy().into());
    }
    tracing::info!("A client asked for shutdown");
    terms.saves = (save || no_save).then_some(save);
    shutdown::begin(call.engine, call.host, terms);
    if let Some(shutdown) = &mut call.engine.shutdown {
        shutdown.callers.push(call.id);
        call.client_mut().hold = Some(Hold::Shutdown);
    } else if !call.engine.is_stopping {
        return Err(ShutdownError::Failed.into());
    }
    Ok(())
}
