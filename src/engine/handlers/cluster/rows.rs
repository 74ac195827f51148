//! The rows of cluster mode's commands. Outside it they are refused in the words that clients probe for.

use super::arguments::{ClusterError, membership};
use super::{nodes, reports, slot_stats, slots};
use crate::commands::{Family, Outcome, ReplyError};
use crate::engine::context::{Call, Handler};
use crate::engine::handlers::help::help;
use crate::engine::handlers::row::row;
use crate::resp::{Args, Reply};

const ADMIN: &str = "admin stale no_async_loading";
const REPORT: &str = "loading stale";
const ADMIN_REPORT: &str = "admin loading stale";
const MODE: &str = "loading stale fast @connection";
const VARIES: &str = "nondeterministic_output";
const NOT_ATOMIC: &str = "Is refused: slots move by SETSLOT and MIGRATE.";

pub static FAMILY: Family<Handler> = Family {
    group: "cluster",
    category: "",
    rows: &[
        row("cluster", -2, "", cluster_help).doc("", "Commands about the cluster."),
        row("cluster|help", 2, REPORT, cluster_help).doc("", "Lists these subcommands."),
        row("cluster|info", 2, REPORT, reports::info)
            .tips(VARIES)
            .doc(
                "",
                "Tells whether the cluster is up, and counts the messages of the bus.",
            ),
        row("cluster|myid", 2, REPORT, reports::my_id).doc("", "Tells this node's id."),
        row("cluster|myshardid", 2, REPORT, reports::my_shard_id)
            .tips(VARIES)
            .doc("", "Tells the id that a primary and its replicas share."),
        row("cluster|nodes", 2, REPORT, reports::nodes)
            .tips(VARIES)
            .doc("", "Describes each node in a line."),
        row("cluster|replicas", 3, ADMIN_REPORT, reports::replicas)
            .tips(VARIES)
            .doc("node-id", "The same for the replicas of a primary."),
        row("cluster|slaves", 3, ADMIN_REPORT, reports::replicas)
            .tips(VARIES)
            .doc("node-id", "The old name of CLUSTER REPLICAS."),
        row("cluster|slots", 2, REPORT, reports::slots)
            .tips(VARIES)
            .doc(
                "",
                "Lists the ranges of slots, each with its primary and replicas.",
            ),
        row("cluster|shards", 2, REPORT, reports::shards)
            .tips(VARIES)
            .doc("", "Lists the shards, each with its slots and nodes."),
        row("cluster|links", 2, REPORT, reports::links)
            .tips(VARIES)
            .doc("", "Describes the connections to and from other nodes."),
        row(
            "cluster|count-failure-reports",
            3,
            ADMIN_REPORT,
            reports::failure_reports,
        )
        .tips(VARIES)
        .doc(
            "node-id",
            "Counts the other primaries that get no answer from a node.",
        ),
        row("cluster|keyslot", 3, REPORT, slots::key_slot).doc("key", "Tells a key's slot."),
        row("cluster|countkeysinslot", 3, "stale", slots::count_keys)
            .doc("slot", "Counts this node's keys in a slot."),
        row("cluster|getkeysinslot", 4, "stale", slots::get_keys)
            .tips(VARIES)
            .doc("slot count", "Lists some of those keys."),
        row("cluster|slot-stats", -4, REPORT, slot_stats::slot_stats)
            .tips("nondeterministic_output request_policy:all_shards")
            .doc(
                "(SLOTSRANGE start-slot end-slot|ORDERBY metric [LIMIT limit] [ASC|DESC])",
                "Tells what this shard's slots hold, and what their commands have cost.",
            ),
        row("cluster|addslots", -3, ADMIN, slots::add)
            .doc("slot ...", "Takes slots that have no owner."),
        row("cluster|addslotsrange", -4, ADMIN, slots::add_ranges)
            .doc("(start-slot end-slot) ...", "The same for ranges."),
        row("cluster|delslots", -3, ADMIN, slots::remove)
            .doc("slot ...", "Makes this node forget who owns these slots."),
        row("cluster|delslotsrange", -4, ADMIN, slots::remove_ranges)
            .doc("(start-slot end-slot) ...", "The same for ranges."),
        row("cluster|flushslots", 2, ADMIN, slots::give_up_all).doc(
            "",
            "Gives up all of this node's slots. It must have no keys.",
        ),
        row(
            "cluster|flushslot",
            -3,
            "write admin no_async_loading effects",
            slots::flush,
        )
        .doc("slot [SYNC|ASYNC]", "Deletes this node's keys in a slot."),
        row("cluster|setslot", -4, ADMIN, slots::set).doc(
            "slot (IMPORTING node-id|MIGRATING node-id|NODE node-id|STABLE)",
            "Begins, ends or abandons the move of a slot.",
        ),
        row("cluster|meet", -4, ADMIN, nodes::meet).doc(
            "ip port [cluster-bus-port]",
            "Joins this node and another into one cluster.",
        ),
        row("cluster|forget", 3, ADMIN, nodes::forget)
            .doc("node-id", "Removes a node from the cluster."),
        row("cluster|replicate", 3, ADMIN, nodes::replicate)
            .doc("node-id", "Makes this node a replica of a primary."),
        row("cluster|failover", -2, ADMIN, nodes::failover).doc(
            "[FORCE|TAKEOVER]",
            "Makes this replica the primary. Without an option, no write is lost.",
        ),
        row("cluster|reset", -2, "admin noscript stale", nodes::reset).doc(
            "[HARD|SOFT]",
            "Forgets all other nodes and all slots. HARD also takes a new id.",
        ),
        row("cluster|bumpepoch", 2, ADMIN, nodes::bump_epoch)
            .tips(VARIES)
            .doc(
                "",
                "Gives this node the greatest epoch, without an election.",
            ),
        row("cluster|set-config-epoch", 3, ADMIN, nodes::set_epoch)
            .doc("config-epoch", "Gives a new node its first epoch."),
        row("cluster|saveconfig", 2, ADMIN, nodes::save).doc("", "Writes nodes.conf."),
        row("cluster|syncslots", -3, ADMIN, sync_slots).doc(
            "subcommand [arg ...]",
            "Is passed over when a primary sends it, and otherwise refused.",
        ),
        row("cluster|migration", -4, ADMIN, no_atomic_migration)
            .doc("subcommand arg ...", NOT_ATOMIC),
        row("cluster|migrateslots", -4, ADMIN, no_atomic_migration).doc("arg ...", NOT_ATOMIC),
        row("cluster|getslotmigrations", 2, ADMIN, no_atomic_migration).doc("", NOT_ATOMIC),
        row(
            "cluster|cancelslotmigrations",
            2,
            ADMIN,
            no_atomic_migration,
        )
        .doc("", NOT_ATOMIC),
        row("clusterscan", -2, "readonly @keyspace", no_cluster_scan)
            .doc("cursor [arg ...]", "Is refused: SCAN each primary."),
        row(
            "trimslots",
            -5,
            "write @keyspace @dangerous effects",
            slots::trim,
        )
        .doc(
            "RANGES numranges (startslot endslot) ...",
            "Deletes this node's keys in slots that it does not serve.",
        ),
        row("asking", 1, "fast @connection", asking).doc(
            "",
            "Lets the next command use a slot that is on its way to this node.",
        ),
        row("readonly", 1, MODE, |call, _, reply| {
            read_here(call, reply, true)
        })
        .doc(
            "",
            "Lets a replica answer reads: in a cluster, or after `CLIENT CAPA redirect`.",
        ),
        row("readwrite", 1, MODE, |call, _, reply| {
            read_here(call, reply, false)
        })
        .doc("", "Takes READONLY back."),
    ],
};

#[derive(Debug, thiserror::Error)]
enum Unsupported {
    #[error(
        "ERR keylatch does not support atomic slot migration. Use CLUSTER SETSLOT and MIGRATE, as redis-cli --cluster reshard does."
    )]
    AtomicMigration,
    #[error("ERR keylatch does not support CLUSTERSCAN. Use SCAN on each primary.")]
    ClusterScan,
}

impl ReplyError for Unsupported {}

fn cluster_help(call: &mut Call, _: Args, reply: &mut Reply) -> Outcome {
    membership(call)?;
    help(call, "cluster", reply)
}

fn no_atomic_migration(call: &mut Call, _: Args, _: &mut Reply) -> Outcome {
    membership(call)?;
    Err(Unsupported::AtomicMigration.into())
}

fn no_cluster_scan(call: &mut Call, _: Args, _: &mut Reply) -> Outcome {
    membership(call)?;
    Err(Unsupported::ClusterScan.into())
}

/// A primary tells its replicas so how an atomic migration stands. The keys come as ordinary writes.
fn sync_slots(call: &mut Call, args: Args, reply: &mut Reply) -> Outcome {
    if !call.manner.is_replayed {
        return no_atomic_migration(call, args, reply);
    }
    reply.ok();
    Ok(())
}

/// `ASKING`
fn asking(call: &mut Call, _: Args, reply: &mut Reply) -> Outcome {
    call.engine.cluster.as_ref().ok_or(ClusterError::Disabled)?;
    call.client_mut().modes.will_ask = true;
    reply.ok();
    Ok(())
}

/// `READONLY` and `READWRITE`. Valkey also has them outside cluster mode, for clients that take redirections.
fn read_here(call: &mut Call, reply: &mut Reply, reads_here: bool) -> Outcome {
    if call.engine.cluster.is_none() && !call.client().identity.takes_redirects {
        return Err(ClusterError::Disabled.into());
    }
    call.client_mut().modes.reads_from_replica = reads_here;
    reply.ok();
    Ok(())
}
