//! The commands that describe the cluster. They read the same table that redirections come from.

use std::collections::BTreeMap;

use super::arguments::{membership, node};
use crate::cluster::{Flags, KINDS, Key, ME, Membership};
use crate::commands::{Outcome, Parse, ReplyError};
use crate::config::cluster::Endpoint;
use crate::engine::context::Call;
use crate::engine::handlers::info::report::Report;
use crate::resp::{Args, Reply};

#[derive(Debug, thiserror::Error)]
#[error("ERR The specified node is not a master")]
struct NotPrimary;

impl ReplyError for NotPrimary {}

/// `CLUSTER INFO`
pub fn info(call: &mut Call, _: Args, reply: &mut Reply) -> Outcome {
    let (now, mut report) = (call.engine.store.now.instant(), Report::default());
    let membership = membership(call)?;
    let slots_of = |flags| {
        let nodes = membership.nodes().filter(|(_, node)| node.is(flags));
        nodes.map(|(_, node)| node.slot_count).sum::<usize>()
    };
    let [assigned, suspected, failed] =
        [Flags::PRIMARY, Flags::SUSPECTED, Flags::FAILED].map(slots_of);
    report.field(
        "cluster_state",
        if membership.is_up(now) { "ok" } else { "fail" },
    );
    report.field("cluster_slots_assigned", assigned);
    report.field("cluster_slots_ok", assigned - suspected - failed);
    report.field("cluster_slots_pfail", suspected);
    report.field("cluster_slots_fail", failed);
    report.field("cluster_known_nodes", membership.nodes().count());
    report.field("cluster_size", membership.voters());
    report.field("cluster_current_epoch", membership.current_epoch());
    report.field(
        "cluster_my_epoch",
        membership.node(membership.head_of(ME)).epoch,
    );
    let stats = &membership.stats;
    for (way, counts) in [("sent", stats.sent), ("received", stats.received)] {
        for (kind, count) in KINDS
            .into_iter()
            .zip(counts)
            .filter(|&(_, count)| count > 0)
        {
            report.field(format_args!("cluster_stats_messages_{kind}_{way}"), count);
        }
        report.field(
            format_args!("cluster_stats_messages_{way}"),
            counts.iter().sum::<u64>(),
        );
    }
    report.field("cluster_stats_bytes_sent", stats.bytes_sent);
    report.field("cluster_stats_bytes_received", stats.bytes_received);
    report.field(
        "total_cluster_links_buffer_limit_exceeded",
        stats.overfull_links,
    );
    reply.verbatim(b"txt", report.into_text());
    Ok(())
}

/// `CLUSTER MYID`
pub fn my_id(call: &mut Call, _: Args, reply: &mut Reply) -> Outcome {
    reply.bulk(membership(call)?.me().id);
    Ok(())
}

/// `CLUSTER MYSHARDID`
pub fn my_shard_id(call: &mut Call, _: Args, reply: &mut Reply) -> Outcome {
    reply.bulk(membership(call)?.shard_of(ME));
    Ok(())
}

/// `CLUSTER NODES`
pub fn nodes(call: &mut Call, _: Args, reply: &mut Reply) -> Outcome {
    let is_tls = call.client().peer.is_tls;
    reply.verbatim(b"txt", membership(call)?.describe_all(is_tls));
    Ok(())
}

/// `CLUSTER REPLICAS node-id`
pub fn replicas(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    let (is_tls, membership) = (call.client().peer.is_tls, membership(call)?);
    let primary = node(membership, args.bytes()?)?;
    if membership.node(primary).is(Flags::REPLICA) {
        return Err(NotPrimary.into());
    }
    let lines: Vec<_> = membership
        .replicas_of(primary)
        .map(|(key, _)| membership.describe(key, is_tls))
        .collect();
    reply.bulks(lines.iter());
    Ok(())
}

/// `CLUSTER COUNT-FAILURE-REPORTS node-id`
pub fn failure_reports(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    let membership = membership(call)?;
    reply.count(membership.reports_on(node(membership, args.bytes()?)?));
    Ok(())
}

/// `CLUSTER SLOTS`
pub fn slots(call: &mut Call, _: Args, reply: &mut Reply) -> Outcome {
    let (is_tls, membership) = (call.client().peer.is_tls, &*membership(call)?);
    let mut servers = BTreeMap::<Key, Vec<Key>>::new();
    for (key, node) in membership.nodes() {
        let is_useful =
            !node.is(Flags::FAILED | Flags::NO_ADDRESS) && membership.offset_of(key) > 0;
        servers
            .entry(membership.head_of(key))
            .or_default()
            .extend((node.primary.is_some() && is_useful).then_some(key));
    }
    servers
        .values_mut()
        .for_each(|replicas| replicas.sort_by_key(|&key| membership.node(key).id));
    let voters = membership.nodes().filter(|(_, node)| node.is_voter());
    let mut ranges: Vec<_> = voters
        .flat_map(|(key, node)| {
            node.slots
                .ranges()
                .map(move |range| (range.into_inner(), key))
        })
        .collect();
    ranges.sort_unstable();
    reply.array(ranges.len());
    for ((first, last), owner) in ranges {
        reply.array(3 + servers[&owner].len());
        reply.integer(first);
        reply.integer(last);
        [owner]
            .iter()
            .chain(&servers[&owner])
            .for_each(|&key| write_server(membership, key, is_tls, reply));
    }
    Ok(())
}

fn write_server(membership: &Membership, key: Key, is_tls: bool, reply: &mut Reply) {
    let (node, kind) = (
        membership.node(key),
        membership.settings().preferred_endpoint_type,
    );
    reply.array(4);
    reply.bulk_or_null((kind != Endpoint::Unknown).then(|| node.endpoint(kind)));
    reply.integer(node.address.port_for(is_tls));
    reply.bulk(node.id);
    let (has_ip, has_hostname) = (
        kind != Endpoint::Ip,
        kind != Endpoint::Hostname && !node.hostname.is_empty(),
    );
    reply.map(usize::from(has_ip) + usize::from(has_hostname));
    if has_ip {
        reply.field("ip").bulk(&node.address.ip);
    }
    if has_hostname {
        reply.field("hostname").bulk(&node.hostname);
    }
}

/// `CLUSTER SHARDS`
pub fn shards(call: &mut Call, _: Args, reply: &mut Reply) -> Outcome {
    let (membership, mut shards) = (&*membership(call)?, BTreeMap::<_, Vec<Key>>::new());
    for (key, _) in membership
        .nodes()
        .filter(|(_, node)| !node.is(Flags::HANDSHAKE))
    {
        shards
            .entry(membership.shard_of(key))
            .or_default()
            .push(key);
    }
    reply.array(shards.len());
    for mut keys in shards.into_values() {
        keys.sort_by_key(|&key| (!membership.node(key).is_voter(), membership.node(key).id));
        let ranges: Vec<_> = keys
            .iter()
            .flat_map(|&key| membership.node(key).slots.ranges())
            .collect();
        reply.map(2);
        reply.field("slots").array(2 * ranges.len());
        ranges
            .iter()
            .flat_map(|range| [*range.start(), *range.end()])
            .for_each(|slot| reply.integer(slot));
        reply.field("nodes").array(keys.len());
        keys.into_iter()
            .for_each(|key| write_member(membership, key, reply));
    }
    Ok(())
}

fn write_member(membership: &Membership, key: Key, reply: &mut Reply) {
    let (node, offset) = (membership.node(key), membership.offset_of(key));
    let ports = [
        ("port", node.address.port),
        ("tls-port", node.address.tls_port),
    ];
    let ports = ports.into_iter().filter(|&(_, port)| port > 0);
    reply.map(6 + ports.clone().count() + usize::from(!node.hostname.is_empty()));
    reply.field("id").bulk(node.id);
    ports.for_each(|(name, port)| reply.field(name).integer(port));
    reply.field("ip").bulk(&node.address.ip);
    reply
        .field("endpoint")
        .bulk(node.endpoint(membership.settings().preferred_endpoint_type));
    if !node.hostname.is_empty() {
        reply.field("hostname").bulk(&node.hostname);
    }
    reply.field("role").bulk(if node.is(Flags::REPLICA) {
        "replica"
    } else {
        "master"
    });
    reply.field("replication-offset").integer(offset as i64);
    reply.field("health").bulk(match () {
        () if node.is(Flags::FAILED) => "fail",
        () if node.is(Flags::REPLICA) && offset == 0 => "loading",
        () => "online",
    });
}

/// `CLUSTER LINKS`
pub fn links(call: &mut Call, _: Args, reply: &mut Reply) -> Outcome {
    let (now, membership) = (call.engine.store.now, &*membership(call)?);
    let mut links: Vec<_> = membership
        .links()
        .filter_map(|link| Some((link.node?, link)))
        .collect();
    links.sort_by_key(|(key, link)| (*key, !link.is_outbound));
    reply.array(links.len());
    for (key, link) in links {
        reply.map(6);
        reply
            .field("direction")
            .bulk(if link.is_outbound { "to" } else { "from" });
        reply.field("node").bulk(membership.node(key).id);
        reply
            .field("create-time")
            .integer(now.unix_millis_of(link.created_at));
        reply
            .field("events")
            .bulk(if link.output.is_empty() { "r" } else { "rw" });
        reply
            .field("send-buffer-allocated")
            .count(link.output.len().max(link.output.capacity()));
        reply.field("send-buffer-used").count(link.output.len());
    }
    Ok(())
}
