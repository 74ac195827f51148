//! Applying a user's rights to a call, and recording what is denied.

use super::describe;
use crate::commands::{Outcome, Reach, Stop};
use crate::engine::context::{Call, Engine, Origin};
use crate::engine::registry::Command;
use crate::engine::state::acl::check::{self, Denial};
use crate::engine::state::acl::databases::{self, Scope};
use crate::engine::state::acl::log::{Incident, Reason};
use crate::engine::state::acl::selector::{Rights, Selector};
use crate::engine::state::acl::{user, users};
use crate::resp::Args;

/// Returns whether the client is now that user. `command` is what a failure is logged under.
pub fn log_in(call: &mut Call, command: &str, name: &[u8], password: &[u8]) -> bool {
    // Hashing first keeps the time taken from showing whether there is such a user.
    let hash = user::hash(password);
    let user = call.engine.acl.users.get(name);
    let Some(user) = user.filter(|user| user.accepts(&hash)).cloned() else {
        record(call, Reason::Auth, command.as_bytes(), name);
        return false;
    };
    call.client_mut().identity.is_authenticated = true;
    users::assign(call.client_mut(), user);
    true
}

/// A request that is being queued will run in the database that the queue has selected by then.
pub fn scope(call: &Call) -> Scope {
    let transaction = call.client().transaction.as_ref();
    Scope {
        selected: transaction
            .and_then(|it| it.selected)
            .unwrap_or(call.db.number()),
        count: call.engine.config.databases as u32,
    }
}

/// Asks without leaving a trace in `ACL LOG`.
pub fn is_permitted(call: &Call, command: &Command, request: &Args) -> bool {
    (call.client().restricted_user())
        .is_none_or(|user| check::denial(user, command, request, scope(call)).is_none())
}

/// Logs a new client in as the first user that its certificate names and that is on. If there is
/// none, the client stays as any other begins.
pub fn log_in_by_certificate(call: &mut Call, names: &[Vec<u8>]) {
    let mut named = names
        .iter()
        .filter_map(|name| call.engine.acl.users.get(name));
    if let Some(user) = named.find(|user| user.is_on).cloned() {
        call.client_mut().identity.is_authenticated = true;
        users::assign(call.client_mut(), user);
    } else if let Some(name) = names.first() {
        record(call, Reason::Certificate, b"", name);
    }
}

/// Checks a request that is about to be queued or run, and logs a denial.
pub fn enforce(call: &mut Call, command: &Command, request: &Args) -> Outcome {
    let Some(user) = (call.client().restricted_user()).filter(|_| !call.script.is_extension) else {
        return Ok(());
    };
    let scope = scope(call);
    if let Some(denial) = check::denial(user, command, request, scope) {
        return Err(refuse(call, denial, command, request));
    }
    let reads_any_key = |selector: &Selector| {
        selector.has_all_keys(Rights::READ)
            && check::denial_by(selector, command, request, scope).is_none()
    };
    let is_queued = call.origin == Origin::Client && call.client().transaction.is_some();
    if is_queued {
        if let Reach::Selects(at) = databases::reach(command, request)
            && let Some(transaction) = &mut call.client_mut().transaction
        {
            transaction.selected = scope.named(request, at).or(transaction.selected);
        }
        return Ok(());
    }
    match command.spec.forbid_indirect_keys {
        Some(forbid) if !user.selectors().any(reads_any_key) => forbid(request.clone()),
        _ => Ok(()),
    }
}

/// Checks what the handler of `outer`, an extension's command, calls. The right to `outer` stands for
/// the right to the command, but not to its keys, channels and databases. `outer` itself needed no
/// right if it `is_nested` in another such command.
pub fn enforce_within(
    call: &mut Call,
    (outer, outer_request): (&Command, &Args),
    is_nested: bool,
    command: &Command,
    request: &Args,
) -> Outcome {
    let identity = &call.client().identity;
    let Some(user) = identity.user.clone().filter(|_| identity.is_checked) else {
        return Ok(());
    };
    let scope = scope(call);
    let denial_by = |selector: &Selector| {
        if is_nested || selector.commands.has(outer, outer_request.get(1)) {
            let database = selector.databases.denied(command, request, scope);
            (database.map(Denial::Database))
                .or_else(|| check::denied_name(selector, command, request))
        } else {
            check::denial_by(selector, command, request, scope)
        }
    };
    let nearest = |nearest: Denial, it| Some(nearest.max(denial_by(it)?));
    if let Some(denial) = user.selectors().try_fold(Denial::Database(0), nearest) {
        return Err(refuse(call, denial, command, request));
    }
    let reads_any_key = |it: &Selector| it.has_all_keys(Rights::READ) && denial_by(it).is_none();
    match command.spec.forbid_indirect_keys {
        Some(forbid) if !user.selectors().any(reads_any_key) => forbid(request.clone()),
        _ => Ok(()),
    }
}

#[cold]
fn refuse(call: &mut Call, denial: Denial, command: &Command, request: &Args) -> Stop {
    let user = call.client().user_name().to_vec();
    let (reason, object) = denial.subject(command, request);
    record(call, reason, object, &user);
    let prefix = match call.origin {
        Origin::Script if !call.script.is_extension => "ERR ACL failure in script: ",
        Origin::Transaction => {
            "NOPERM ACLs rules changed between the moment the transaction was accumulated and the \
             EXEC call. This command is no longer allowed for the following reason: no permission to "
        }
        _ => "NOPERM ",
    };
    let cause: Vec<u8> = match (call.origin == Origin::Transaction, denial) {
        (true, Denial::Command) => "execute the command or subcommand".into(),
        (true, Denial::Database(_)) => "access the database".into(),
        (false, Denial::Database(_)) => "No permissions to access database".into(),
        (true, Denial::Key(_)) => "touch the specified keys".into(),
        (true, Denial::Channel(_)) => "access one of the channels used as arguments".into(),
        (false, Denial::Command) => denial.explain(&user, command, request),
        (false, _) => format!("No permissions to access a {}", reason.name()).into(),
    };
    Stop::Error([prefix.as_bytes(), &cause].concat())
}

/// Adds a denial to `ACL LOG`.
pub fn record(call: &mut Call, reason: Reason, object: &[u8], user: &[u8]) {
    let context = match call.origin {
        Origin::Script if call.script.is_extension => "module",
        Origin::Script => "lua",
        Origin::Transaction => "multi",
        _ if call.client().transaction.is_some() => "multi",
        _ => "toplevel",
    };
    let incident = Incident::new(reason, context, object, user);
    let mut client_info = String::new();
    describe::describe(call.engine, call.client(), &mut client_info);

    let Engine {
        acl, store, config, ..
    } = &mut *call.engine;
    acl.log
        .add(incident, client_info.trim_end().as_bytes(), store.now);
    acl.log.truncate(config.access.log_max_len);
}
