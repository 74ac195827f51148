//! The commands that change a group's members, and those that its members send each other.

use super::client::check_name;
use super::row::row;
use crate::commands::{Error, Family, Outcome, Parse, ReplyError, Stop, db_index};
use crate::config::consensus::Address;
use crate::consensus::{Change, LINK_VERSION, Order};
use crate::engine::context::{Call, Errand, Handler};
use crate::engine::reactions::closing;
use crate::engine::state::acl::users;
use crate::engine::state::client::Hold;
use crate::engine::state::group::Group;
use crate::resp::{Args, Protocol, Reply};

const CHANGING: &str = "admin noscript no_multi";
const BETWEEN_MEMBERS: &str = "admin noscript no_multi loading stale allow_busy per_node";

pub static FAMILY: Family<Handler> = Family {
    group: "server",
    category: "",
    rows: &[
        row("consensus.add", 2, CHANGING, |call, args, _| {
            change(call, args, Change::Add)
        })
        .doc(
            "host:port",
            "Makes a running node a member of the group, in place of any that had its address.",
        ),
        row("consensus.remove", 2, CHANGING, |call, args, _| {
            change(call, args, Change::Remove)
        })
        .doc("host:port", "Takes a member out of the group."),
        row("consensus.link", 2, BETWEEN_MEMBERS, link).doc(
            "version",
            "Makes the connection a link between two members.",
        ),
        row("consensus.relay", 8, BETWEEN_MEMBERS, relay).doc(
            "user address protover db name lib-name lib-ver",
            "Makes the connection stand for a client of another member.",
        ),
        row("consensus.pass", -1, "admin noscript passes", |_, _, _| {
            Err(GroupError::NotRelayed.into())
        })
        .doc(
            "[reply [refused-command]]",
            "Sends such a client its member's own reply or refusal, or else closes the connection.",
        ),
    ],
};

#[derive(Debug, thiserror::Error)]
pub enum GroupError {
    #[error("ERR this server is in no consensus group: it was started without consensus-members")]
    Off,
    #[error("ERR an address must be host:port")]
    Address,
    #[error("ERR this member speaks version {LINK_VERSION} of the group's protocol")]
    Version,
    #[error("ERR this node is not the leader")]
    NotLeading,
    #[error("ERR only a member that relays a client may send this")]
    NotRelayed,
    #[error("ERR another change of members is under way")]
    Changing,
}

impl ReplyError for GroupError {}

pub fn group<'a>(call: &'a mut Call) -> Result<&'a mut Group, GroupError> {
    call.engine.group.as_deref_mut().ok_or(GroupError::Off)
}

/// `CONSENSUS.ADD host:port` and `CONSENSUS.REMOVE host:port`, which are answered when they are done.
fn change(call: &mut Call, mut args: Args, kind: fn(Address) -> Change) -> Outcome {
    let (id, group) = (call.id, group(call)?);
    let change = kind(Address::parse(args.bytes()?).ok_or(GroupError::Address)?);
    if !group.changers.is_empty() {
        return Err(GroupError::Changing.into());
    }
    group.changers.push(id);
    call.client_mut().hold = Some(Hold::Group);
    call.host.run_errand(Errand::Order(Order::Change {
        change,
        ticket: id.serial(),
    }));
    Ok(())
}

/// `CONSENSUS.LINK version`. The consensus thread sends the reply.
fn link(call: &mut Call, mut args: Args, _: &mut Reply) -> Outcome {
    group(call)?;
    if args.bytes()? != LINK_VERSION.as_bytes() {
        return Err(GroupError::Version.into());
    }
    call.host.run_errand(Errand::Link(call.id));
    closing::close(call.engine, call.id);
    Ok(())
}

/// `CONSENSUS.RELAY user address protover db name lib-name lib-ver`
fn relay(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    if !group(call)?.status.leads {
        return Err(GroupError::NotLeading.into());
    }
    let (name, address) = (args.bytes()?, args.bytes()?);
    let user = call
        .engine
        .acl
        .users
        .get(name)
        .filter(|user| user.is_on)
        .cloned();
    let user =
        user.ok_or_else(|| Stop::quoting("ERR the leader has no user '{}' that is on", &[name]))?;
    let protocol = match args.integer()? {
        2 => Protocol::Resp2,
        3 => Protocol::Resp3,
        _ => return Err(Error::Syntax.into()),
    };
    let db = db_index(&call.engine.store, &mut args)?;
    let mut text = || -> Outcome<Vec<u8>> { Ok(check_name(args.bytes()?)?.into()) };
    let names = (text()?, text()?, text()?);

    reply.ok();
    let client = call.client_mut();
    users::assign(client, user);
    let identity = &mut client.identity;
    (
        identity.name,
        identity.library_name,
        identity.library_version,
    ) = names;
    (identity.is_relayed, identity.is_authenticated) = (true, true);
    client.peer.address = address.escape_ascii().to_string().replace(' ', "_");
    (client.peer.is_local, client.db) = (false, db);
    (client.output.protocol, reply.protocol) = (protocol, protocol);
    call.follow_client();
    Ok(())
}
