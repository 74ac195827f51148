//! Channels, patterns and shard channels. A message is copied to each subscriber's output as it is
//! published, so nobody waits for a subscriber that is slow to read.

use std::collections::BTreeSet;

use bytes::Bytes;
use foldhash::HashMap;

use super::client::ClientId;
use super::clients::Clients;
use crate::resp::{MIN_SHARED, Reply};
use crate::text::glob;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Channel,
    Pattern,
    Shard,
}

impl Kind {
    pub const ALL: [Self; 3] = [Self::Channel, Self::Pattern, Self::Shard];

    pub fn word(self, stem: &str) -> String {
        ["", "p", "s"][self as usize].to_owned() + stem
    }
}

pub type Name = Box<[u8]>;

#[derive(Default)]
pub struct PubSub {
    /// For each kind, the subscribers of each name.
    pub topics: [HashMap<Name, BTreeSet<ClientId>>; 3],
    pub by_client: HashMap<ClientId, [BTreeSet<Name>; 3]>,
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

    pub fn add(&mut self, id: ClientId, kind: Kind, name: &[u8]) {
        self.by_client.entry(id).or_default()[kind as usize].insert(name.into());
        self.topics[kind as usize]
            .entry(name.into())
            .or_default()
            .insert(id);
    }

    pub fn remove(&mut self, id: ClientId, kind: Kind, name: &[u8]) {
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
