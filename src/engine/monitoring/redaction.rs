//! Keeps passwords out of the slow log and `MONITOR`.

use crate::engine::registry::Command;
use crate::resp::Args;

const SECRET_DIRECTIVES: &[&str] = &[
    "requirepass",
    "masterauth",
    "masteruser",
    "tls-key-file-pass",
    "tls-client-key-file-pass",
];

/// A request's words, with the secret ones replaced. It errs on the side of hiding.
pub fn redact<'a>(command: &Command, request: &Args<'a>) -> impl Iterator<Item = &'a [u8]> {
    let (name, name_words, mut hidden) = (command.spec.name, command.name_words, 0);
    request.clone().enumerate().map(move |(index, word)| {
        let is = |known: &str| word.eq_ignore_ascii_case(known.as_bytes());
        let is_secret = hidden > 0;
        let secrets_after = match name {
            _ if index + 1 < name_words => 0,
            "auth" | "acl|setuser" | "acl|getuser" | "acl|deluser" => usize::MAX,
            "hello" if is("auth") => 2,
            "migrate" if index > 5 && is("auth") => 1,
            "migrate" if index > 5 && is("auth2") => 2,
            "config|set" if SECRET_DIRECTIVES.iter().copied().any(is) => 1,
            // These carry another request.
            "acl|dryrun" if index == 3 => usize::MAX,
            "command|getkeys" | "command|getkeysandflags" if index == 2 => usize::MAX,
            _ => 0,
        };
        hidden = secrets_after.max(hidden - usize::from(is_secret));
        if is_secret { b"(redacted)" } else { word }
    })
}
