//! Keeps passwords out of the slow log and `MONITOR`.

use crate::engine::registry::Command;
use crate::resp::Args;

/// A request's words, with the secret ones replaced. It errs on the side of hiding.
pub fn redact<'a>(command: &Command, request: &Args<'a>) -> impl Iterator<Item = &'a [u8]> {
    let (secrets_after, mut hidden) = (command.spec.secrets_after, 0);
    request.clone().enumerate().map(move |(index, word)| {
        let is_secret = hidden > 0;
        let secrets_after = secrets_after.map_or(0, |count| count(index, word));
        hidden = secrets_after.max(hidden - usize::from(is_secret));
        if is_secret { b"(redacted)" } else { word }
    })
}
