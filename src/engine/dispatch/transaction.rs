//! What a refused command does to its client's transaction.

use crate::commands::Stop;
use crate::engine::context::Call;
use crate::engine::registry::{Command, Flags};
use crate::engine::state::cluster::Redirection;

/// A rejected command dooms the transaction, and a rejected `EXEC` ends it.
pub fn on_rejection(call: &mut Call, command: Option<&Command>, stop: Stop) -> Stop {
    match stop {
        Stop::Error(text)
            if command.is_some_and(|command| command.flags.contains(Flags::RUNS_QUEUE)) =>
        {
            end(call);
            if Redirection::is_text_of_one(&text) {
                return Stop::Error(text);
            }
            let reason = text.strip_prefix(b"ERR ").unwrap_or(&text);
            Stop::quoting("EXECABORT Transaction discarded because of: {}", &[reason])
        }
        stop => {
            call.client_mut()
                .transaction
                .iter_mut()
                .for_each(|transaction| transaction.is_doomed = true);
            stop
        }
    }
}

/// Leaves the transaction, if there is one, and stops watching.
pub fn end(call: &mut Call) {
    call.client_mut().transaction = None;
    call.engine.watches.forget(call.id);
}
