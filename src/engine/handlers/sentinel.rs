//! The questions that client libraries ask of Sentinel. Every member of a group answers them, with
//! the leader as the primary, and the other members as both its replicas and the other sentinels.

use super::consensus::group;
use super::help::help;
use super::row::row;
use crate::commands::{Family, Outcome, Parse, ReplyError};
use crate::config::consensus::Address;
use crate::consensus::Status;
use crate::engine::context::{Call, Handler};
use crate::resp::{Args, Reply};

const FLAGS: &str = "noscript loading stale allow_busy per_node";

pub static FAMILY: Family<Handler> = Family {
    group: "server",
    category: "",
    rows: &[
        row("sentinel", -2, "", |call, _, reply| {
            help(call, "sentinel", reply)
        })
        .doc(
            "",
            "Sentinel's queries, which the members of a consensus group answer.",
        ),
        row("sentinel|get-master-addr-by-name", 3, FLAGS, address)
            .doc("name", "Tells the leader's host and port."),
        row("sentinel|get-primary-addr-by-name", 3, FLAGS, address)
            .doc("name", "The same, by Valkey's name."),
        row("sentinel|masters", 2, FLAGS, leaders).doc(
            "",
            "Describes the leader, in a list that is empty while there is none.",
        ),
        row("sentinel|primaries", 2, FLAGS, leaders).doc("", "The same, by Valkey's name."),
        row("sentinel|master", 3, FLAGS, leader).doc("name", "Describes the leader."),
        row("sentinel|primary", 3, FLAGS, leader).doc("name", "The same, by Valkey's name."),
        row("sentinel|replicas", 3, FLAGS, followers)
            .doc("name", "Describes the members that do not lead."),
        row("sentinel|slaves", 3, FLAGS, followers)
            .doc("name", "The old name of SENTINEL REPLICAS."),
        row("sentinel|sentinels", 3, FLAGS, others).doc("name", "Describes the other members."),
        row("sentinel|myid", 2, FLAGS, |call, _, reply| {
            reply.bulk(run_id(status(call)?.id));
            Ok(())
        })
        .doc("", "Tells this member's id."),
        row("sentinel|help", 2, FLAGS, |call, _, reply| {
            help(call, "sentinel", reply)
        })
        .doc("", "Lists these subcommands."),
    ],
};

#[derive(Debug, thiserror::Error)]
enum SentinelError {
    #[error("ERR No such master with that name")]
    Unknown,
    #[error("MASTERDOWN No leader can be reached")]
    NoLeader,
}

impl ReplyError for SentinelError {}

fn status(call: &mut Call) -> Outcome<Status> {
    let status = group(call)?.status.clone();
    call.client_mut().identity.takes_us_for_sentinel = true;
    Ok(status)
}

fn status_if_named(call: &mut Call, mut args: Args) -> Outcome<Status> {
    let status = status(call)?;
    match args.bytes()? == call.engine.config.consensus.name {
        true => Ok(status),
        false => Err(SentinelError::Unknown.into()),
    }
}

fn run_id(id: u64) -> String {
    format!("{id:040x}")
}

/// `SENTINEL GET-MASTER-ADDR-BY-NAME name`
fn address(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    let (status, is_known) = (
        status(call)?,
        args.bytes()? == call.engine.config.consensus.name,
    );
    match status.leading_node().filter(|_| is_known) {
        Some(leader) => reply.bulks([&leader.host, &leader.port.to_string()].into_iter()),
        None => reply.null_array(),
    }
    Ok(())
}

/// `SENTINEL MASTERS`
fn leaders(call: &mut Call, _: Args, reply: &mut Reply) -> Outcome {
    let status = status(call)?;
    reply.array(status.leading_node().iter().len());
    (status.leading_node().into_iter()).for_each(|it| describe_leader(call, &status, it, reply));
    Ok(())
}

/// `SENTINEL MASTER name`
fn leader(call: &mut Call, args: Args, reply: &mut Reply) -> Outcome {
    let status = status_if_named(call, args)?;
    describe_leader(
        call,
        &status,
        status.leading_node().ok_or(SentinelError::NoLeader)?,
        reply,
    );
    Ok(())
}

fn describe_leader(call: &Call, status: &Status, leader: &Address, reply: &mut Reply) {
    let (settings, others) = (
        &call.engine.config.consensus,
        status.members.len().saturating_sub(1),
    );
    let more = [
        ("role-reported", "master".into()),
        ("config-epoch", status.term.to_string()),
        ("num-slaves", others.to_string()),
        ("num-other-sentinels", others.to_string()),
        ("quorum", (status.voters() / 2 + 1).to_string()),
        ("down-after-milliseconds", settings.timeout.to_string()),
    ];
    describe(status, &settings.name, leader, "master", &more, reply);
}

/// `SENTINEL REPLICAS name`
fn followers(call: &mut Call, args: Args, reply: &mut Reply) -> Outcome {
    let status = status_if_named(call, args)?;
    let leader = status.leading_node();
    let more = [
        ("role-reported", "slave".into()),
        ("master-link-status", leader.map_or("err", |_| "ok").into()),
        ("master-host", leader.map_or("?", |it| &it.host).into()),
        ("master-port", leader.map_or(0, |it| it.port).to_string()),
    ];
    describe_all_but(&status, leader, "slave", &more, reply);
    Ok(())
}

/// `SENTINEL SENTINELS name`
fn others(call: &mut Call, args: Args, reply: &mut Reply) -> Outcome {
    let status = status_if_named(call, args)?;
    describe_all_but(&status, Some(&status.own), "sentinel", &[], reply);
    Ok(())
}

fn describe_all_but(
    status: &Status,
    except: Option<&Address>,
    role: &str,
    more: &[(&str, String)],
    reply: &mut Reply,
) {
    let seats = status
        .members
        .iter()
        .filter(|it| Some(&it.address) != except);
    reply.array(seats.clone().count());
    for seat in seats {
        let flags = format!(
            "{role}{}",
            if seat.is_reachable {
                ""
            } else {
                ",s_down,disconnected"
            }
        );
        describe(
            status,
            seat.address.to_string().as_bytes(),
            &seat.address,
            &flags,
            more,
            reply,
        );
    }
}

/// As with Sentinel, every value is a string.
fn describe(
    status: &Status,
    name: &[u8],
    address: &Address,
    flags: &str,
    more: &[(&str, String)],
    reply: &mut Reply,
) {
    let seat = status.members.iter().find(|it| it.address == *address);
    reply.map(5 + more.len());
    reply.field("name").bulk(name);
    reply.field("ip").bulk(&address.host);
    reply.field("port").bulk(address.port.to_string());
    reply
        .field("runid")
        .bulk(seat.map(|it| run_id(it.id)).unwrap_or_default());
    reply.field("flags").bulk(flags);
    more.iter()
        .for_each(|(name, value)| reply.field(name).bulk(value));
}
