//! The commands that open, set up and end a connection.

use super::row::row;
use super::{client, extensions};
use crate::REDIS_VERSION;
use crate::commands::{Error, Family, Keyword, Outcome, Parse, Reach, ReplyError, Stop, db_index};
use crate::engine::context::{Call, Handler, Origin};
use crate::engine::dispatch::{access, transaction};
use crate::engine::reactions::closing;
use crate::engine::state::acl::user;
use crate::engine::state::client::Modes;
use crate::engine::state::client::Role;
use crate::psync::Position;
use crate::resp::{Args, Protocol, Reply};
use crate::store::DbIndex;

const HANDSHAKE: &str = "noscript loading stale fast no_auth allow_busy any_node session";
const QUIT: &str =
    "noscript loading stale fast no_auth allow_busy unqueued while_subscribed any_node";
const RESET: &str = "noscript loading stale fast no_auth allow_busy unqueued while_subscribed any_node session ends_queue";

pub static FAMILY: Family<Handler> = Family {
    group: "connection",
    category: "@connection",
    rows: &[
        row(
            "ping",
            -1,
            "fast while_subscribed health_check any_node",
            ping,
        )
        .tips("request_policy:all_shards response_policy:all_succeeded")
        .doc("[message]", "Checks that the server answers."),
        row("echo", 2, "loading stale fast any_node", echo)
            .doc("message", "Sends the message back."),
        row("hello", -1, HANDSHAKE, hello)
            .secrets(|_, word| 2 * usize::from(word.eq_ignore_ascii_case(b"auth")))
            .doc(
                "[protover [AUTH username password] [SETNAME clientname]]",
                "Chooses RESP2 or RESP3, and describes the server.",
            ),
        row("auth", -2, HANDSHAKE, auth).secret_after::<0>().doc(
            "[username] password",
            "Logs in, as the default user if none is named.",
        ),
        row("select", 2, "loading stale fast any_node", select)
            .reach(|_| Reach::Selects(1))
            .doc("index", "Chooses the database."),
        row("quit", -1, QUIT, quit).doc("", "Closes the connection."),
        row("reset", 1, RESET, reset).doc("", "Makes the connection as good as new."),
    ],
};

#[derive(Debug, thiserror::Error)]
enum HandshakeError {
    #[error("ERR Protocol version is not an integer or out of range")]
    VersionNotInteger,
    #[error("NOPROTO unsupported protocol version")]
    UnknownVersion,
    #[error(
        "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO \
         <proto> AUTH <user> <pass> option can be used to authenticate the client and select the \
         RESP protocol version at the same time"
    )]
    HelloBeforeAuth,
    #[error(
        "ERR AUTH <password> called without any password configured for the default user. Are you \
         sure your configuration is correct?"
    )]
    NoPassword,
    #[error("WRONGPASS invalid username-password pair or user is disabled.")]
    WrongPassword,
}

impl ReplyError for HandshakeError {}

/// `PING [message]`
fn ping(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    match (args.next(), args.next()) {
        (message, None)
            if call.client().modes.is_subscriber
                && !reply.is_resp3()
                && call.origin != Origin::Script =>
        {
            reply.bulks([b"pong", message.unwrap_or_default()].iter())
        }
        (None, _) => reply.status("PONG"),
        (Some(message), None) => reply.bulk(message),
        _ => return Err(Error::Arity("ping").into()),
    }
    Ok(())
}

/// `ECHO message`
fn echo(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    let (message, db) = (args.bytes()?, call.db);
    // In an AOF or from a primary, it may tell a lock's token.
    if call.manner.is_replayed
        && call
            .engine
            .locks
            .read_note(message, &call.engine.store)
            .is_some()
    {
        call.engine.propagation.send_note(call.targets, db, message);
    }
    if call.client().role == Role::Log
        && let Some(position) = Position::from_note(message)
    {
        call.engine.replication.loaded_position = Some((position, call.engine.store.changes));
    }
    reply.bulk(message);
    Ok(())
}

/// `HELLO [protover [AUTH username password] [SETNAME clientname]]`
fn hello(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    let protocol = match (!args.is_empty()).then(|| args.integer()) {
        None => reply.protocol,
        Some(Ok(2)) => Protocol::Resp2,
        Some(Ok(3)) => Protocol::Resp3,
        Some(Ok(_)) => return Err(HandshakeError::UnknownVersion.into()),
        Some(Err(_)) => return Err(HandshakeError::VersionNotInteger.into()),
    };
    let (mut credentials, mut name) = (None, None);
    while let Some(option) = args.next() {
        match (&*Keyword::new(option), args.len()) {
            (b"AUTH", 2..) => credentials = Some((args.bytes()?, args.bytes()?)),
            (b"SETNAME", 1..) => name = Some(client::check_name(args.bytes()?)?),
            _ => {
                return Err(Stop::quoting(
                    "ERR Syntax error in HELLO option '{}'",
                    &[option],
                ));
            }
        }
    }
    if let Some((user, password)) = credentials {
        authenticate(call, "HELLO", user, password)?;
    }
    if call.needs_auth() {
        return Err(HandshakeError::HelloBeforeAuth.into());
    }
    if let Some(name) = name {
        call.client_mut().identity.name = name.to_vec();
    }
    set_protocol(call, reply, protocol);

    let zone = &call.engine.config.availability_zone;
    reply.map(7 + usize::from(!zone.is_empty()));
    reply.field("server").bulk("redis");
    reply.field("version").bulk(REDIS_VERSION);
    reply.field("proto").integer(protocol as i64);
    reply.field("id").integer(call.id.serial() as i64);
    reply.field("mode").bulk(if call.engine.cluster.is_some() {
        "cluster"
    } else {
        "standalone"
    });
    reply
        .field("role")
        .bulk(if call.engine.replication.is_replica() {
            "replica"
        } else {
            "master"
        });
    extensions::list(call.engine, reply.field("modules"));
    if !zone.is_empty() {
        reply.field("availability_zone").bulk(zone);
    }
    Ok(())
}

fn set_protocol(call: &mut Call, reply: &mut Reply, protocol: Protocol) {
    reply.protocol = protocol;
    call.client_mut().output.protocol = protocol;
}

/// `AUTH [username] password`
fn auth(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    let user = match args.len() {
        1 if call.engine.acl.default_user().needs_no_password => {
            return Err(HandshakeError::NoPassword.into());
        }
        1 => user::DEFAULT,
        2 => args.bytes()?,
        _ => return Err(Error::Syntax.into()),
    };
    authenticate(call, "AUTH", user, args.bytes()?)?;
    reply.ok();
    Ok(())
}

fn authenticate(call: &mut Call, command: &str, user: &[u8], password: &[u8]) -> Outcome {
    match access::log_in(call, command, user, password) {
        true => Ok(()),
        false => Err(HandshakeError::WrongPassword.into()),
    }
}

/// `SELECT index`
fn select(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    if call.engine.cluster.is_some() && args.clone().integer()? != 0 {
        return Err(Error::InCluster("SELECT").into());
    }
    call.db = db_index(&call.engine.store, &mut args)?;
    // A script's choice lasts only as long as the script.
    if call.origin != Origin::Script {
        call.client_mut().db = call.db;
    }
    reply.ok();
    Ok(())
}

/// `QUIT`
fn quit(call: &mut Call, _: Args, reply: &mut Reply) -> Outcome {
    reply.ok();
    closing::close(call.engine, call.id);
    Ok(())
}

/// `RESET`
fn reset(call: &mut Call, _: Args, reply: &mut Reply) -> Outcome {
    transaction::end(call);
    call.engine
        .monitoring
        .stop_monitor(&mut call.engine.clients[call.id]);
    set_protocol(call, reply, Protocol::Resp2);
    call.engine.acl.log_out(&mut call.engine.clients[call.id]);
    let client = call.client_mut();
    (client.db, client.identity.name) = (DbIndex::default(), Vec::new());
    client.modes = Modes::default();
    call.engine.pubsub.forget(call.id);
    call.engine.tracking.forget(call.id, &mut call.engine.store);
    call.follow_client();
    reply.status("RESET");
    Ok(())
}
