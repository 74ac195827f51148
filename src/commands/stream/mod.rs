//! Streams: the rows of their commands, and the parts of replies that those share.

mod claim;
mod delete;
mod entries;
mod error;
mod group;
mod id;
mod idempotence;
mod info;
mod read;
mod release;
mod replies;
mod trim;

use replies::{limit, reply_each, reply_entry, reply_id, reply_id_and_fields};

use super::error::Error;
use super::row::{Handler, row};
use super::{Begin, Family, FindKeys, KeySpec};

pub static FAMILIES: &[&Family<Handler>] = &[&FAMILY];

const VARIES: &str = "nondeterministic_output";
/// The handler of a row that only holds subcommands, which the engine never runs.
const CONTAINER: Handler = |_, _, _| Err(Error::Syntax.into());

const fn keys_after_streams(from: i32) -> KeySpec {
    KeySpec {
        flags: "RO access",
        begin: Begin::Keyword("STREAMS", from),
        find: FindKeys::Half,
    }
}

static FAMILY: Family<Handler> = Family {
    group: "stream",
    category: "@stream",
    rows: &[
        row("xadd", -5, "write denyoom fast", entries::xadd).key(1, "RW update").tips(VARIES).doc(
            "key [NOMKSTREAM] [KEEPREF|DELREF|ACKED] [IDMPAUTO pid|IDMP pid iid] [(MAXLEN|MINID) [=|~] threshold [LIMIT count]] (*|id) (field value) ...",
            "Adds an entry to a stream, and trims it if asked.",
        ),
        row("xtrim", -4, "write", trim::xtrim).key(1, "RW delete").tips(VARIES)
            .doc("key (MAXLEN|MINID) [=|~] threshold [LIMIT count] [KEEPREF|DELREF|ACKED]", "Removes the oldest entries of a stream."),
        row("xdel", -3, "write fast", delete::xdel).key(1, "RW delete").doc("key id ...", "Removes entries from a stream."),
        row("xdelex", -5, "write fast", delete::xdelex).key(1, "RW delete")
            .doc("key [KEEPREF|DELREF|ACKED] IDS numids id ...", "Removes entries, with regard to the groups that have them pending."),
        row("xackdel", -6, "write fast", delete::xackdel).key(1, "RW update delete")
            .doc("key group [KEEPREF|DELREF|ACKED] IDS numids id ...", "Acknowledges pending entries, and removes them from the stream."),
        row("xcfgset", -2, "write fast", idempotence::xcfgset).key(1, "RW update")
            .doc("key [IDMP-DURATION idmp-duration] [IDMP-MAXSIZE idmp-maxsize]", "Sets for how long a stream remembers idempotent IDs, and how many."),
        row("xidmprecord", 5, "write denyoom fast", idempotence::xidmprecord).key(1, "RW update")
            .doc("key pid iid stream-id", "Gives an entry an idempotent ID."),
        row("xsetid", -3, "write denyoom fast", entries::xsetid).key(1, "RW update")
            .doc("key last-id [ENTRIESADDED entries-added] [MAXDELETEDID max-deleted-id]", "Sets what a stream remembers of its past."),
        row("xlen", 2, "readonly fast", entries::xlen).key(1, "RO").doc("key", "Counts the entries of a stream."),
        row("xrange", -4, "readonly", |db, args, reply| entries::xrange(db, args, reply, entries::Order::OldestFirst))
            .key(1, "RO access").doc("key start end [COUNT count]", "Reads the entries between two IDs."),
        row("xrevrange", -4, "readonly", |db, args, reply| entries::xrange(db, args, reply, entries::Order::NewestFirst))
            .key(1, "RO access").doc("key end start [COUNT count]", "Reads the entries between two IDs, newest first."),
        row("xread", -4, "readonly blocking", read::xread).key_spec(keys_after_streams(1)).blocks_if(read::asks_to_block::<1>).key_finder(read::keys).doc(
            "[COUNT count] [BLOCK milliseconds] STREAMS key ... id ...",
            "Reads what follows an ID in each of some streams, or waits for it.",
        ),
        row("xreadgroup", -7, "write blocking", read::xreadgroup).key_spec(keys_after_streams(4)).blocks_if(read::asks_to_block::<4>).key_finder(read::keys).doc(
            "GROUP group consumer [COUNT count] [BLOCK milliseconds] [CLAIM min-idle-time] [NOACK] STREAMS key ... id ...",
            "Hands a consumer new entries or its pending ones, or waits for new ones.",
        ),
        row("xack", -4, "write fast", group::xack).key(1, "RW update").doc("key group id ...", "Marks pending entries as dealt with."),
        row("xnack", -7, "write fast", release::xnack).key(1, "RW update")
            .doc("key group (SILENT|FAIL|FATAL) IDS numids id ... [RETRYCOUNT count] [FORCE]", "Gives pending entries back, for any consumer to claim at once."),
        row("xpending", -3, "readonly", group::xpending).key(1, "RO access").tips(VARIES)
            .doc("key group [[IDLE min-idle-time] start end count [consumer]]", "Sums up or lists the pending entries of a group."),
        row("xclaim", -6, "write fast", claim::xclaim).key(1, "RW update").tips(VARIES).doc(
            "key group consumer min-idle-time id ... [IDLE ms] [TIME unix-time-milliseconds] [RETRYCOUNT count] [FORCE] [JUSTID] [LASTID lastid]",
            "Hands pending entries to another consumer.",
        ),
        row("xautoclaim", -6, "write fast", claim::xautoclaim).key(1, "RW delete").tips(VARIES).doc(
            "key group consumer min-idle-time start [COUNT count] [JUSTID]",
            "Finds entries that have long been pending, and hands them to another consumer.",
        ),
        row("xgroup", -2, "", CONTAINER).doc("", "Manages consumer groups."),
        row("xgroup|create", -5, "write denyoom", group::create).key(2, "RW insert")
            .doc("key group (id|$) [MKSTREAM] [ENTRIESREAD entries-read]", "Makes a consumer group."),
        row("xgroup|setid", -5, "write", group::setid).key(2, "RW update")
            .doc("key group (id|$) [ENTRIESREAD entries-read]", "Sets how far a group has read."),
        row("xgroup|destroy", 4, "write", group::destroy).key(2, "RW delete").doc("key group", "Removes a consumer group."),
        row("xgroup|createconsumer", 5, "write denyoom", group::createconsumer).key(2, "RW insert").doc("key group consumer", "Adds a consumer to a group."),
        row("xgroup|delconsumer", 5, "write", group::delconsumer).key(2, "RW delete")
            .doc("key group consumer", "Removes a consumer, and forgets its pending entries."),
        row("xinfo", -2, "", CONTAINER).doc("", "Describes streams and their readers."),
        row("xinfo|stream", -3, "readonly", info::stream).key(2, "RO access").doc("key [FULL [COUNT count]]", "Describes a stream."),
        row("xinfo|groups", 3, "readonly", info::groups).key(2, "RO access").doc("key", "Describes the groups of a stream."),
        row("xinfo|consumers", 4, "readonly", info::consumers).key(2, "RO access").tips(VARIES).doc("key group", "Describes the consumers of a group."),
    ],
};
