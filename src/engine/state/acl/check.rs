//! Whether a user may make a request, and what it is told if not.

use super::databases::Scope;
use super::log::Reason;
use super::selector::{Rights, Selector};
use super::user::User;
use crate::engine::registry::{Command, Flags};
use crate::engine::state::client::Client;
use crate::engine::state::pubsub::Kind;
use crate::resp::Args;
use crate::store::DbIndex;

/// A database, a key or a channel is given by its position. Of several selectors' denials the greatest is
/// reported, since that selector came nearest to allowing the request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Denial {
    Database(usize),
    Command,
    Key(usize),
    Channel(usize),
}

impl Denial {
    pub fn subject<'a>(self, command: &Command, request: &Args<'a>) -> (Reason, &'a [u8]) {
        match self {
            Self::Database(0) => (Reason::Database, command.spec.name.as_bytes()),
            Self::Database(at) => (Reason::Database, request.get(at).unwrap_or_default()),
            Self::Command => (Reason::Command, command.spec.name.as_bytes()),
            Self::Key(at) => (Reason::Key, request.get(at).unwrap_or_default()),
            Self::Channel(at) => (Reason::Channel, request.get(at).unwrap_or_default()),
        }
    }

    /// As `ACL DRYRUN` puts it.
    pub fn explain(self, user: &[u8], command: &Command, request: &Args) -> Vec<u8> {
        let (reason, object) = self.subject(command, request);
        if let Self::Database(at) = self {
            let object = request.get(at).unwrap_or_default();
            return [
                b"User ",
                user,
                b" has no permissions to access database ",
                object,
            ]
            .concat();
        }
        let verb = if self == Self::Command {
            "run"
        } else {
            "access"
        };
        let (middle, end) = (
            format!(" has no permissions to {verb} the '"),
            format!("' {}", reason.name()),
        );
        [b"User ", user, middle.as_bytes(), object, end.as_bytes()].concat()
    }
}

pub fn denial(user: &User, command: &Command, request: &Args, scope: Scope) -> Option<Denial> {
    user.selectors()
        .try_fold(Denial::Database(0), |nearest, it| {
            Some(nearest.max(denial_by(it, command, request, scope)?))
        })
}

pub fn denial_by(
    selector: &Selector,
    command: &Command,
    request: &Args,
    scope: Scope,
) -> Option<Denial> {
    if let Some(at) = selector.databases.denied(command, request, scope) {
        Some(Denial::Database(at))
    } else if !command.flags.contains(Flags::NO_AUTH)
        && !selector.commands.has(command, request.get(1))
    {
        Some(Denial::Command)
    } else {
        denied_name(selector, command, request)
    }
}

/// A key or a channel that the selector does not allow.
pub fn denied_name(selector: &Selector, command: &Command, request: &Args) -> Option<Denial> {
    if command.flags.contains(Flags::PUBSUB) {
        denied_channel(selector, command, request).map(Denial::Channel)
    } else {
        denied_key(selector, command, request).map(Denial::Key)
    }
}

fn denied_key(selector: &Selector, command: &Command, request: &Args) -> Option<usize> {
    let has = |at, needed| (request.get(at)).is_none_or(|key| selector.has_key(key, needed));
    // The options need not be read to learn which rights are needed, if the user has them all.
    if selector.has_all_keys(Rights::all())
        || (command.spec.only_key()).is_some_and(|at| has(at, Rights::all()))
    {
        return None;
    }
    (command.spec).first_key_where(request, |at, flags| !has(at, rights_for(flags)))
}

/// A command that only asks whether a key exists, or how large it is, needs neither right.
fn rights_for(key_flags: &str) -> Rights {
    let right = |flag| match flag {
        "access" => Rights::READ,
        "insert" | "update" | "delete" => Rights::WRITE,
        _ => Rights::empty(),
    };
    key_flags.split_ascii_whitespace().map(right).collect()
}

fn denied_channel(selector: &Selector, command: &Command, request: &Args) -> Option<usize> {
    let (kind, count) = match command.flags {
        flags if flags.contains(Flags::NAMES_CHANNEL) => (Kind::Channel, 1),
        flags if flags.contains(Flags::NAMES_CHANNELS) => (Kind::Channel, usize::MAX),
        flags if flags.contains(Flags::NAMES_PATTERNS) => (Kind::Pattern, usize::MAX),
        _ => return None,
    };
    let mut names = request.clone().enumerate().skip(1).take(count);
    names.find_map(|(at, name)| (!has_topic(selector, kind, name)).then_some(at))
}

pub fn has_topic(selector: &Selector, kind: Kind, name: &[u8]) -> bool {
    match kind {
        Kind::Pattern => selector.has_channel_pattern(name),
        Kind::Channel | Kind::Shard => selector.has_channel(name),
    }
}

/// For a command that chooses its own keys: whether a selector that allows it may read this one.
pub fn may_read(
    client: &Client,
    command: &Command,
    first_arg: Option<&[u8]>,
    db: DbIndex,
    key: &[u8],
) -> bool {
    client.restricted_user().is_none_or(|user| {
        (user.selectors()).any(|it| {
            it.commands.has(command, first_arg)
                && it.databases.has(db.number())
                && it.has_key(key, Rights::READ)
        })
    })
}
