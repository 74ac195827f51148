//! `CLIENT`: naming, listing and closing connections.

use super::client_filter;
use super::help::help;
use super::row::{ALL_NODES, row};
use super::{pause, tracking};
use crate::commands::{Error, Family, Keyword, Outcome, Parse, ReplyError, Stop, integer, misuse};
use crate::engine::Engine;
use crate::engine::context::{Call, Handler};
use crate::engine::dispatch::{describe, wake};
use crate::engine::reactions::closing;
use crate::engine::state::client::{Client, ClientId, Replies};
use crate::resp::{Args, Reply};

const FLAGS: &str = "noscript loading stale keeps_caching";
const NAMING: &str = "noscript loading stale keeps_caching any_node";
const ADMIN: &str = "admin noscript loading stale keeps_caching";

pub static FAMILY: Family<Handler> = Family {
    group: "connection",
    category: "@connection",
    rows: &[
        row("client", -2, "", |call, _, reply| help(call, "client", reply)).doc("", "Commands about connections."),
        row("client|id", 2, FLAGS, id).doc("", "Tells this connection's number."),
        row("client|getname", 2, NAMING, getname).doc("", "Tells this connection's name."),
        row("client|setname", 3, NAMING, setname).tips(ALL_NODES).doc("connection-name", "Names this connection."),
        row("client|setinfo", 4, NAMING, setinfo).tips(ALL_NODES).doc("(LIB-NAME libname|LIB-VER libver)", "Records which library this connection belongs to."),
        row("client|info", 2, FLAGS, info).tips("nondeterministic_output").doc("", "Describes this connection."),
        row("client|list", -2, ADMIN, list).tips("nondeterministic_output").doc(client_filter::SYNTAX, "Describes the connections that match. `NOT-` before a filter turns it round."),
        row("client|kill", -3, ADMIN, kill).doc(
            client_filter::SYNTAX,
            "Closes the connections that match, or the one whose `ip:port` is the only argument.",
        ),
        row("client|capa", -3, "noscript loading stale allow_busy keeps_caching", capa).doc("capability ...", "With `redirect`, has a replica answer this connection's commands with its primary's address."),
        row("client|import-source", 3, FLAGS, import_source).doc("(ON|OFF)", "In `import-mode`, lets this connection see keys that have expired."),
        row("client|reply", 3, FLAGS, set_replies).doc("(ON|OFF|SKIP)", "Turns replies on or off, or skips the next."),
        row("client|unblock", -3, ADMIN, unblock).doc("client-id [TIMEOUT|ERROR]", "Ends another client's wait."),
        row("client|pause", -3, ADMIN, pause::client_pause).doc("timeout [WRITE|ALL]", "Holds back writes, or all commands, for some milliseconds."),
        row("client|unpause", 2, ADMIN, pause::client_unpause).doc("", "Ends a pause."),
        row("client|no-evict", 3, ADMIN, |call, args, reply| switch(&mut call.client_mut().modes.no_evict, args, reply)).doc("(ON|OFF)", "Exempts this connection from being closed to save memory."),
        row("client|no-touch", 3, FLAGS, no_touch).doc("(ON|OFF)", "Keeps this connection's commands from counting as uses of their keys."),
        row("client|tracking", -3, FLAGS, tracking::tracking).doc("(ON|OFF) [REDIRECT client-id] [(PREFIX prefix) ...] [BCAST] [OPTIN] [OPTOUT] [NOLOOP]", "Asks to be told when cached keys change."),
        row("client|caching", 3, FLAGS, tracking::caching).doc("(YES|NO)", "Says whether the next command's keys are cached."),
        row("client|getredir", 2, FLAGS, tracking::getredir).doc("", "Tells which connection gets this one's invalidations."),
        row("client|trackinginfo", 2, FLAGS, tracking::trackinginfo).doc("", "Describes this connection's tracking."),
        row("client|help", 2, "loading stale keeps_caching", |call, _, reply| help(call, "client", reply)).doc("", "Lists these subcommands."),
    ],
};

#[derive(Debug, thiserror::Error)]
enum ClientError {
    #[error("ERR Client names cannot contain spaces, newlines or special characters.")]
    BadName,
    #[error("ERR Invalid client ID")]
    InvalidId,
    #[error("ERR No such client")]
    NoSuchClient,
    #[error("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR")]
    BadReason,
    #[error("UNBLOCKED client unblocked via CLIENT UNBLOCK")]
    Unblocked,
    #[error("ERR Server is not in import mode")]
    NotImporting,
}

impl ReplyError for ClientError {}

/// Names go into `CLIENT LIST`, whose fields are split at spaces.
pub fn check_name(name: &[u8]) -> Outcome<&[u8]> {
    if name.iter().all(u8::is_ascii_graphic) {
        Ok(name)
    } else {
        Err(ClientError::BadName.into())
    }
}

/// `CLIENT ID`
fn id(call: &mut Call, _: Args, reply: &mut Reply) -> Outcome {
    reply.integer(call.id.serial() as i64);
    Ok(())
}

/// `CLIENT GETNAME`
fn getname(call: &mut Call, _: Args, reply: &mut Reply) -> Outcome {
    reply.bulk_or_null(Some(&call.client().identity.name).filter(|name| !name.is_empty()));
    Ok(())
}

/// `CLIENT SETNAME connection-name`
fn setname(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    call.client_mut().identity.name = check_name(args.bytes()?)?.to_vec();
    reply.ok();
    Ok(())
}

/// `CLIENT SETINFO LIB-NAME libname | LIB-VER libver`
fn setinfo(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    let (attribute, value) = (args.bytes()?, args.bytes()?);
    let field = match &*Keyword::new(attribute) {
        b"LIB-NAME" => &mut call.client_mut().identity.library_name,
        b"LIB-VER" => &mut call.client_mut().identity.library_version,
        _ => return Err(Stop::quoting("ERR Unrecognized option '{}'", &[attribute])),
    };
    let refusal = |_| {
        Stop::quoting(
            "ERR {} cannot contain spaces, newlines or special characters.",
            &[attribute],
        )
    };
    *field = check_name(value).map_err(refusal)?.to_vec();
    reply.ok();
    Ok(())
}

/// `CLIENT INFO`
fn info(call: &mut Call, _: Args, reply: &mut Reply) -> Outcome {
    reply_descriptions(call.engine, [call.client()], reply);
    Ok(())
}

/// `CLIENT CAPA capability [capability ...]`
fn capa(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    call.client_mut().identity.takes_redirects |=
        args.any(|name| name.eq_ignore_ascii_case(b"redirect"));
    reply.ok();
    Ok(())
}

/// `CLIENT IMPORT-SOURCE ON|OFF`
fn import_source(call: &mut Call, args: Args, reply: &mut Reply) -> Outcome {
    if !call.engine.config.import_mode && args.clone().keyword().as_deref() != Some(b"OFF") {
        return Err(ClientError::NotImporting.into());
    }
    switch(&mut call.client_mut().modes.is_import_source, args, reply)?;
    call.follow_client();
    Ok(())
}

/// `CLIENT LIST [filter value ...]`
fn list(call: &mut Call, args: Args, reply: &mut Reply) -> Outcome {
    let (mut serials, engine) = (args.clone(), &*call.engine);
    let is_by_id = serials.keyword().as_deref() == Some(b"ID") && !serials.is_empty();
    let clients = if is_by_id && serials.clone().all(|serial| integer(serial).is_ok()) {
        // Redis answers in the order that it was asked in.
        let all = client_filter::choose(call, Args::default(), false)?;
        let find = |serial: i64| {
            all.binary_search_by_key(&(serial as u64), |client| client.id.serial())
                .ok()
        };
        serials
            .flat_map(integer)
            .filter_map(find)
            .map(|at| all[at])
            .collect()
    } else if is_by_id && serials.integer().is_err() {
        return Err(ClientError::InvalidId.into());
    } else {
        client_filter::choose(call, args, false)?
    };
    reply_descriptions(engine, clients, reply);
    Ok(())
}

/// `CLIENT KILL ip:port`, or `CLIENT KILL filter value [filter value ...]`
fn kill(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    let victims = if args.len() == 1 {
        let address = args.bytes()?;
        let victims: Vec<_> = (call.engine.clients.connected())
            .filter(|client| client.peer.address.as_bytes() == address)
            .collect();
        victims.first().ok_or(ClientError::NoSuchClient)?;
        reply.ok();
        victims
    } else {
        let victims = client_filter::choose(call, args, true)?;
        reply.count(victims.len());
        victims
    };
    // The caller's own output is in `reply`, so it still gets this answer.
    let victims: Vec<ClientId> = victims.iter().map(|client| client.id).collect();
    victims
        .into_iter()
        .for_each(|id| closing::kill(call.engine, id));
    Ok(())
}

/// `CLIENT REPLY ON|OFF|SKIP`
fn set_replies(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    let replies = &mut call.client_mut().modes.replies;
    *replies = match args.keyword().as_deref() {
        Some(b"ON") => Replies::On,
        Some(b"SKIP") if *replies != Replies::Off => Replies::Skipped(2),
        Some(b"OFF" | b"SKIP") => Replies::Off,
        _ => return Err(Error::Syntax.into()),
    };
    reply.ok();
    Ok(())
}

/// `CLIENT UNBLOCK client-id [TIMEOUT|ERROR]`
fn unblock(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    if args.len() > 2 {
        return Err(misuse("CLIENT", "unblock"));
    }
    let serial = args.bytes()?;
    let is_error = match args.keyword().as_deref() {
        None | Some(b"TIMEOUT") => false,
        Some(b"ERROR") => true,
        Some(_) => return Err(ClientError::BadReason.into()),
    };
    let was_blocked = call
        .engine
        .clients
        .find(integer(serial)?)
        .is_some_and(|id| match is_error {
            true => wake::interrupt(call.engine, id, |_, output| {
                output.error(ClientError::Unblocked.to_string())
            }),
            false => wake::give_up(call.engine, call.host, id),
        });
    reply.integer(was_blocked);
    Ok(())
}

/// `CLIENT NO-TOUCH ON|OFF`
fn no_touch(call: &mut Call, args: Args, reply: &mut Reply) -> Outcome {
    switch(&mut call.client_mut().modes.no_touch, args, reply)?;
    call.follow_client();
    Ok(())
}

/// `CLIENT NO-EVICT ON|OFF` and `CLIENT NO-TOUCH ON|OFF`
fn switch(flag: &mut bool, mut args: Args, reply: &mut Reply) -> Outcome {
    *flag = match args.keyword().as_deref() {
        Some(b"ON") => true,
        Some(b"OFF") => false,
        _ => return Err(Error::Syntax.into()),
    };
    reply.ok();
    Ok(())
}

fn reply_descriptions<'a>(
    engine: &Engine,
    clients: impl IntoIterator<Item = &'a Client>,
    reply: &mut Reply,
) {
    let mut text = String::new();
    clients
        .into_iter()
        .for_each(|client| describe::describe(engine, client, &mut text));
    reply.verbatim(b"txt", text);
}
