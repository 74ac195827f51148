//! Subscribing, publishing, and `PUBSUB`.

use std::collections::BTreeSet;

use super::help::help;
use super::row::row;
use crate::commands::{Family, Outcome, Parse, Stop, misuse};
use crate::engine::context::{Call, Handler, Origin};
use crate::engine::state::client::Replies;
use crate::engine::state::pubsub::{Kind, Name};
use crate::resp::{Args, Reply};
use crate::text::glob;

const TO_CHANNELS: &str = "pubsub noscript loading stale while_subscribed names_channels";
const TO_PATTERNS: &str = "pubsub noscript loading stale while_subscribed names_patterns";
const UNSUBSCRIBING: &str = "pubsub noscript loading stale while_subscribed";
const PUBLISHING: &str = "pubsub loading stale fast may_replicate names_channel";
const ASKING: &str = "pubsub loading stale";

pub static FAMILY: Family<Handler> = Family {
    group: "pubsub",
    category: "",
    rows: &[
        row("subscribe", -2, TO_CHANNELS, |call, args, reply| {
            subscribe(call, args, reply, Kind::Channel)
        })
        .doc("channel ...", "Listens to channels."),
        row("psubscribe", -2, TO_PATTERNS, |call, args, reply| {
            subscribe(call, args, reply, Kind::Pattern)
        })
        .doc("pattern ...", "Listens to the channels that match."),
        row("ssubscribe", -2, TO_CHANNELS, |call, args, reply| {
            subscribe(call, args, reply, Kind::Shard)
        })
        .keys(1, -1, 1, "not_key")
        .doc("shardchannel ...", "Listens to shard channels."),
        row("unsubscribe", -1, UNSUBSCRIBING, |call, args, reply| {
            unsubscribe(call, args, reply, Kind::Channel)
        })
        .doc(
            "[channel ...]",
            "Stops listening to these channels, or to all.",
        ),
        row("punsubscribe", -1, UNSUBSCRIBING, |call, args, reply| {
            unsubscribe(call, args, reply, Kind::Pattern)
        })
        .doc(
            "[pattern ...]",
            "Stops listening to these patterns, or to all.",
        ),
        row("sunsubscribe", -1, UNSUBSCRIBING, |call, args, reply| {
            unsubscribe(call, args, reply, Kind::Shard)
        })
        .keys(1, -1, 1, "not_key")
        .doc(
            "[shardchannel ...]",
            "Stops listening to these shard channels, or to all.",
        ),
        row("publish", 3, PUBLISHING, |call, args, reply| {
            publish(call, args, reply, Kind::Channel)
        })
        .doc(
            "channel message",
            "Sends a message, and counts those who get it.",
        ),
        row("spublish", 3, PUBLISHING, |call, args, reply| {
            publish(call, args, reply, Kind::Shard)
        })
        .key(1, "not_key")
        .doc(
            "shardchannel message",
            "Sends a message on a shard channel.",
        ),
        row("pubsub", -2, "", |call, _, reply| {
            help(call, "pubsub", reply)
        })
        .doc("", "Commands about channels."),
        row("pubsub|channels", -2, ASKING, |call, args, reply| {
            channels(call, args, reply, Kind::Channel)
        })
        .doc("[pattern]", "Lists the channels that have subscribers."),
        row("pubsub|shardchannels", -2, ASKING, |call, args, reply| {
            channels(call, args, reply, Kind::Shard)
        })
        .doc(
            "[pattern]",
            "Lists the shard channels that have subscribers.",
        ),
        row("pubsub|numsub", -2, ASKING, |call, args, reply| {
            numsub(call, args, reply, Kind::Channel)
        })
        .doc("[channel ...]", "Counts the subscribers of channels."),
        row("pubsub|shardnumsub", -2, ASKING, |call, args, reply| {
            numsub(call, args, reply, Kind::Shard)
        })
        .doc(
            "[shardchannel ...]",
            "Counts the subscribers of shard channels.",
        ),
        row("pubsub|numpat", 2, ASKING, numpat)
            .doc("", "Counts the patterns that have subscribers."),
        row("pubsub|help", 2, "loading stale", |call, _, reply| {
            help(call, "pubsub", reply)
        })
        .doc("", "Lists these subcommands."),
    ],
};

/// Tells the client how many subscriptions it now has. Shard channels are counted apart.
fn confirm(call: &mut Call, reply: &mut Reply, kind: Kind, stem: &str, name: Option<&[u8]>) {
    let [channels, patterns, shards] =
        Kind::ALL.map(|kind| call.engine.pubsub.count(call.id, kind));
    let client = call.client_mut();
    client.modes.is_subscriber = channels + patterns + shards > 0;
    // It is a push, which is sent even while replies are off.
    let reply = if client.modes.replies == Replies::On {
        reply
    } else {
        &mut client.output
    };
    reply.push(3);
    reply.bulk(kind.word(stem));
    reply.bulk_or_null(name);
    reply.count(if kind == Kind::Shard {
        shards
    } else {
        channels + patterns
    });
}

/// `SUBSCRIBE channel [channel ...]` and its twins
fn subscribe(call: &mut Call, args: Args, reply: &mut Reply, kind: Kind) -> Outcome {
    if kind == Kind::Shard && call.origin == Origin::Transaction {
        return Err(Stop::quoting(
            "ERR SSUBSCRIBE isn't allowed for a DENY BLOCKING client",
            &[],
        ));
    }
    for name in args {
        call.engine.pubsub.add(call.id, kind, name);
        confirm(call, reply, kind, "subscribe", Some(name));
    }

    Ok(())
}

/// `UNSUBSCRIBE [channel ...]` and its twins
fn unsubscribe(call: &mut Call, args: Args, reply: &mut Reply, kind: Kind) -> Outcome {
    let names: Vec<Name> = match call.engine.pubsub.by_client.get(&call.id) {
        Some(names) if args.is_empty() => names[kind as usize].iter().cloned().collect(),
        _ => args.map(Name::from).collect(),
    };
    for name in &names {
        call.engine.pubsub.remove(call.id, kind, name);
        confirm(call, reply, kind, "unsubscribe", Some(name));
    }
    if names.is_empty() {
        confirm(call, reply, kind, "unsubscribe", None);
    }
    Ok(())
}

/// `PUBLISH channel message` and `SPUBLISH shardchannel message`
fn publish(call: &mut Call, mut args: Args, reply: &mut Reply, kind: Kind) -> Outcome {
    let engine = &mut *call.engine;
    let (channel, message) = (args.bytes()?, args.bytes()?);
    reply.count(
        engine
            .pubsub
            .publish(&mut engine.clients, kind, channel, message),
    );
    if let Some(cluster) = engine.cluster.as_mut().filter(|_| !call.manner.is_replayed) {
        cluster
            .membership
            .publish(kind == Kind::Shard, channel, message);
    }
    Ok(())
}

/// `PUBSUB CHANNELS [pattern]` and `PUBSUB SHARDCHANNELS [pattern]`
fn channels(call: &mut Call, mut args: Args, reply: &mut Reply, kind: Kind) -> Outcome {
    let pattern = args.next().unwrap_or(b"*");
    if !args.is_empty() {
        return Err(misuse(
            "PUBSUB",
            if kind == Kind::Shard {
                "shardchannels"
            } else {
                "channels"
            },
        ));
    }
    let names = call.engine.pubsub.topics[kind as usize].keys();
    reply.bulks(
        names
            .filter(|name| glob::matches(pattern, name))
            .collect::<Vec<_>>()
            .into_iter(),
    );
    Ok(())
}

/// `PUBSUB NUMSUB [channel ...]` and `PUBSUB SHARDNUMSUB [shardchannel ...]`
fn numsub(call: &mut Call, args: Args, reply: &mut Reply, kind: Kind) -> Outcome {
    reply.array(2 * args.len());
    for name in args {
        reply.bulk(name);
        reply.count(
            call.engine.pubsub.topics[kind as usize]
                .get(name)
                .map_or(0, BTreeSet::len),
        );
    }
    Ok(())
}

/// `PUBSUB NUMPAT`
fn numpat(call: &mut Call, _: Args, reply: &mut Reply) -> Outcome {
    reply.count(call.engine.pubsub.topics(Kind::Pattern));
    Ok(())
}
