//! Channels, patterns and shard channels. A message is copied to each subscriber's output as it is
//! published, so nobody waits for a subscriber that is slow to read.

use std::collections::BTreeSet;

use bytes::Bytes;
use foldhash::HashMap;

use super::call::Call;
use super::client::Replies;
use super::clients::Clients;
use super::introspection::{help, misuse};
use super::{ClientId, Handler, listeners, row};
use crate::commands::{Family, Outcome, Parse, Stop};
use crate::resp::{Args, MIN_SHARED, Reply};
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
        row("pubsub", -2, "", |_, _, reply| help("pubsub", reply))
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
        row("pubsub|help", 2, "loading stale", |_, _, reply| {
            help("pubsub", reply)
        })
        .doc("", "Lists these subcommands."),
    ],
};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Channel,
    Pattern,
    Shard,
}

impl Kind {
    pub const ALL: [Self; 3] = [Self::Channel, Self::Pattern, Self::Shard];

    fn word(self, stem: &str) -> String {
        ["", "p", "s"][self as usize].to_owned() + stem
    }
}

type Name = Box<[u8]>;

#[derive(Default)]
pub struct PubSub {
    /// For each kind, the subscribers of each name.
    topics: [HashMap<Name, BTreeSet<ClientId>>; 3],
    by_client: HashMap<ClientId, [BTreeSet<Name>; 3]>,
    /// The message that is going out, encoded once for all its subscribers.
    encoded: Reply,
}

impl PubSub {
    pub fn is_empty(&self) -> bool {
        self.by_client.is_empty()
    }

    pub fn subscribers(&self) -> usize {
        self.by_client.len()
    }

    pub fn topics(&self, kind: Kind) -> usize {
        self.topics[kind as usize].len()
    }

    pub fn count(&self, id: ClientId, kind: Kind) -> usize {
        self.by_client
            .get(&id)
            .map_or(0, |names| names[kind as usize].len())
    }

    pub fn subscriptions(&self, id: ClientId) -> impl Iterator<Item = (Kind, &[u8])> {
        let by_kind = self.by_client.get(&id).into_iter().flatten();
        by_kind
            .zip(Kind::ALL)
            .flat_map(|(names, kind)| names.iter().map(move |name| (kind, &**name)))
    }

    fn add(&mut self, id: ClientId, kind: Kind, name: &[u8]) {
        self.by_client.entry(id).or_default()[kind as usize].insert(name.into());
        self.topics[kind as usize]
            .entry(name.into())
            .or_default()
            .insert(id);
    }

    fn remove(&mut self, id: ClientId, kind: Kind, name: &[u8]) {
        let topics = &mut self.topics[kind as usize];
        if let Some(ids) = topics.get_mut(name)
            && ids.remove(&id)
            && ids.is_empty()
        {
            topics.remove(name);
        }
        if let Some(names) = self.by_client.get_mut(&id)
            && names[kind as usize].remove(name)
            && names.iter().all(BTreeSet::is_empty)
        {
            self.by_client.remove(&id);
        }
    }

    pub fn forget(&mut self, id: ClientId) {
        for (kind, names) in Kind::ALL
            .into_iter()
            .zip(self.by_client.remove(&id).unwrap_or_default())
        {
            names.iter().for_each(|name| self.remove(id, kind, name));
        }
    }

    /// Returns how many subscriptions the message went to.
    pub fn publish(
        &mut self,
        clients: &mut Clients,
        kind: Kind,
        channel: &[u8],
        message: &[u8],
    ) -> usize {
        let (mut count, mut shared) = (0, None);
        let mut send = |ids: &BTreeSet<ClientId>, head: &[&[u8]]| {
            head.iter().for_each(|part| self.encoded.bulk(part));
            if message.len() < MIN_SHARED {
                self.encoded.bulk(message);
            } else if shared.is_none() {
                shared = Some(Bytes::copy_from_slice(message));
            }
            let encoded = self.encoded.contiguous();
            for &id in ids {
                clients.deliver(id, |output| {
                    output.push(head.len() + 1);
                    output.raw(encoded);
                    shared
                        .iter()
                        .for_each(|message| output.bulk_shared(message));
                });
            }
            self.encoded.clear();
            count += ids.len();
        };
        if let Some(ids) = self.topics[kind as usize].get(channel) {
            send(
                ids,
                &[
                    if kind == Kind::Shard {
                        b"smessage"
                    } else {
                        b"message"
                    },
                    channel,
                ],
            );
        }
        for (pattern, ids) in &self.topics[Kind::Pattern as usize] {
            if kind == Kind::Channel && glob::matches(pattern, channel) {
                send(ids, &[b"pmessage", pattern, channel]);
            }
        }
        count
    }
}

/// Tells the client how many subscriptions it now has. Shard channels are counted apart.
fn confirm(call: &mut Call, reply: &mut Reply, kind: Kind, stem: &str, name: Option<&[u8]>) {
    let [channels, patterns, shards] =
        Kind::ALL.map(|kind| call.engine.pubsub.count(call.id, kind));
    let client = call.client_mut();
    client.is_subscriber = channels + patterns + shards > 0;
    // It is a push, which is sent even while replies are off.
    let reply = if client.replies == Replies::On {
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
    if kind == Kind::Shard && call.origin == super::call::Origin::Transaction {
        return Err(Stop::quoting(
            "ERR SSUBSCRIBE isn't allowed for a DENY BLOCKING client",
            &[],
        ));
    }
    for name in args {
        call.engine.pubsub.add(call.id, kind, name);
        confirm(call, reply, kind, "subscribe", Some(name));
    }
    listeners::update(call.engine);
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
    reply.count(
        engine
            .pubsub
            .publish(&mut engine.clients, kind, args.bytes()?, args.bytes()?),
    );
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
