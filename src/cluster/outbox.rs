//! Sending: the messages that this node makes, and what it hands to its host.

use bytes::Bytes;

use super::link::{Link, Order};
use super::membership::{Handover, Membership};
use super::message::{Beat, Body, Header, Publication};
use super::node::{Address, Flags, Key, LinkId, ME, Node};
use super::wire;
use crate::resp::Reply;

impl Membership {
    fn header(&self) -> Header {
        let (me, head) = (self.me(), &self.nodes[self.head_of(ME)]);
        let address = Address {
            ip: self.settings.address.ip.clone(),
            ..me.address.clone()
        };
        let handover = self.handover.map(|(step, _)| step);
        Header {
            sender: me.id,
            address: address.for_bus(self.settings.is_tls),
            flags: me.flags,
            primary: me.primary.map(|_| head.id),
            current_epoch: self.current_epoch,
            epoch: head.epoch,
            offset: self.local.offset,
            slots: if head.disowns {
                head.slots.without(&self.disowned)
            } else {
                head.slots.clone()
            },
            is_down: !self.is_up,
            is_paused: matches!(handover, Some(Handover::Giving(_))) && self.local.is_paused,
            is_forced: matches!(handover, Some(Handover::Ready)),
            takes_extensions: true,
        }
    }

    pub(super) fn send(&mut self, links: impl IntoIterator<Item = LinkId>, body: &Body) {
        let mut encoded = None;
        for id in links {
            let bytes =
                encoded.get_or_insert_with(|| Bytes::from(wire::encode(&self.header(), body)));
            let Some(link) = self.links.get_mut(&id) else {
                continue;
            };
            if link.output.is_empty() {
                self.orders.push(Order::Send(id));
            }
            link.output.raw_shared(bytes);
            self.stats.sent[body.kind()] += 1;
            self.stats.bytes_sent += bytes.len() as u64;
        }
    }

    /// The link that this node has opened to another, once it is up.
    pub(super) fn link_to(&self, key: Key) -> Option<LinkId> {
        self.nodes[key].outbound.filter(|id| self.links[id].is_open)
    }

    pub fn is_connected(&self, key: Key) -> bool {
        key == ME || self.link_to(key).is_some()
    }

    /// The other members of the cluster that pass a test.
    pub(super) fn others(&self, is_chosen: impl Fn(Key, &Node) -> bool) -> Vec<Key> {
        let others = self
            .nodes()
            .filter(|(_, node)| !node.is(Flags::MYSELF | Flags::HANDSHAKE));
        others
            .filter(|&(key, node)| is_chosen(key, node))
            .map(|(key, _)| key)
            .collect()
    }

    /// What is sent on a link that is still being opened waits for that.
    pub(super) fn send_to(&mut self, keys: impl IntoIterator<Item = Key>, body: &Body) {
        let links: Vec<_> = keys
            .into_iter()
            .filter_map(|key| self.nodes[key].outbound)
            .collect();
        self.send(links, body);
    }

    pub(super) fn broadcast(&mut self, body: &Body) {
        self.send_to(self.others(|_, _| true), body);
    }

    /// Sends a heartbeat, if there is a link.
    pub(super) fn beat(&mut self, key: Key, beat: Beat) {
        let Some(link) = self.link_to(key) else {
            return;
        };
        if beat != Beat::Pong {
            self.nodes[key].pinged_at.get_or_insert(self.now.instant());
        }
        let gossip = self.gossip_for(Some(key), self.nodes[key].is(Flags::TAKES_EXTENSIONS));
        self.send([link], &Body::Heartbeat(beat, gossip));
    }

    /// Passes a message on to every other node, or to those of this node's shard.
    pub fn publish(&mut self, is_sharded: bool, channel: &[u8], message: &[u8]) {
        let keys = self.others(|key, _| !is_sharded || self.shard_of(key) == self.shard_of(ME));
        if !keys.is_empty() {
            let (channel, message) = (channel.into(), message.into());
            self.send_to(
                keys,
                &Body::Publish(Publication {
                    is_sharded,
                    channel,
                    message,
                }),
            );
        }
    }

    pub(super) fn add_link(&mut self, link: Link) -> LinkId {
        self.last_link += 1;
        let (id, now) = (LinkId(self.last_link), self.time());
        self.links.insert(
            id,
            Link {
                created_at: now,
                heard_at: now,
                ..link
            },
        );
        id
    }

    pub(super) fn connect(&mut self, key: Key) {
        let id = self.add_link(Link {
            node: Some(key),
            is_outbound: true,
            ..Link::default()
        });
        let node = &mut self.nodes[key];
        node.outbound = Some(id);
        self.orders.push(Order::Connect(
            id,
            node.address.ip.clone(),
            node.address.bus_port,
        ));
    }

    /// The host has made the connection that it was ordered to.
    pub fn opened(&mut self, id: LinkId) {
        let Some(link) = self.links.get_mut(&id).filter(|link| link.is_outbound) else {
            return;
        };
        link.is_open = true;
        if let Some(key) = link.node {
            // Whoever answers the ping and not the question has no locks.
            self.nodes[key].has_tokens = None;
            self.ask_for_tokens(key);
            self.beat(
                key,
                if self.nodes[key].is(Flags::MEET) {
                    Beat::Meet
                } else {
                    Beat::Ping
                },
            );
        }
    }

    /// There are none while this node `needs_saving`.
    pub fn take_orders(&mut self) -> Vec<Order> {
        if self.needs_saving() {
            return Vec::new();
        }
        if std::mem::take(&mut self.has_news) {
            self.others(|_, _| true)
                .into_iter()
                .for_each(|key| self.beat(key, Beat::Pong));
        }
        self.answer_again();
        std::mem::take(&mut self.orders)
    }

    /// What may be sent on a link now.
    pub fn output(&self, id: LinkId) -> Option<&Reply> {
        (self.links.get(&id).filter(|_| !self.needs_saving())).map(|link| &link.output)
    }

    /// The first `len` bytes of that have been sent.
    pub fn sent(&mut self, id: LinkId, len: usize) {
        if let Some(Link { output, .. }) = self.links.get_mut(&id) {
            output.advance(len);
        }
    }
}
