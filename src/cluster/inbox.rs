//! Receiving: cutting a link's bytes into messages, and telling who sent each.

use super::link::Link;
use super::membership::Membership;
use super::message::{Beat, Body, Gossip, Header};
use super::node::{Address, Flags, Key, LinkId, ME, NodeId};
use super::wire::{self, Malformed};

/// Links on which no known node has spoken. Past this many, the oldest is closed.
const MAX_STRANGERS: usize = 1024;
/// A stranger has only a heartbeat to send.
const MAX_FROM_STRANGER: usize = 256 << 10;
const MAX_FROM_MEMBER: usize = i32::MAX as usize;

impl Membership {
    /// The host has accepted a connection between these addresses.
    pub fn accept(&mut self, peer_ip: String, local_ip: String) -> LinkId {
        let mut strangers = self.links.iter().filter(|(_, link)| link.node.is_none());
        if let Some((&oldest, _)) = strangers.next()
            && strangers.count() + 1 >= MAX_STRANGERS
        {
            self.close(oldest);
        }
        self.add_link(Link {
            is_open: true,
            peer_ip,
            local_ip,
            ..Link::default()
        })
    }

    /// Takes bytes from a link. A malformed message closes that link, and does nothing else.
    pub fn receive(&mut self, id: LinkId, bytes: &[u8]) {
        let Some(link) = self.links.get_mut(&id) else {
            return;
        };
        link.heard_at = self.now.instant();
        self.stats.bytes_received += bytes.len() as u64;
        let mut input = std::mem::take(&mut link.input);
        input.extend_from_slice(bytes);
        match (self.take_messages(id, &input), self.links.get_mut(&id)) {
            (_, None) => {}
            (Ok(0), Some(link)) => link.input = input,
            (Ok(used), Some(link)) => link.input = input[used..].into(),
            (Err(cause), Some(link)) => {
                match link.node {
                    Some(key) => tracing::warn!(
                        "Closing a link of node {}, whose message is malformed: {cause}",
                        self.nodes[key]
                    ),
                    None => tracing::debug!(
                        address = link.peer_ip,
                        "Closing a link whose message is malformed: {cause}"
                    ),
                }
                self.close(id);
            }
        }
    }

    /// Returns how many bytes were whole messages.
    fn take_messages(&mut self, id: LinkId, input: &[u8]) -> Result<usize, Malformed> {
        let mut rest = input;
        while self.links.contains_key(&id)
            && let Some(len) = wire::length(rest)?
        {
            let is_stranger = |sender| {
                NodeId::parse(sender)
                    .and_then(|it| self.find(&it))
                    .is_none()
            };
            if len > MAX_FROM_MEMBER
                || (len > MAX_FROM_STRANGER && wire::sender(rest).is_some_and(is_stranger))
            {
                return Err(Malformed::TooLong);
            }
            let Some(message) = rest.split_off(..len) else {
                break;
            };
            if let Some((header, body)) = wire::decode(message)? {
                self.stats.received[body.kind()] += 1;
                let revision = self.revision;
                self.hear(id, header, body);
                if self.revision != revision {
                    self.assess();
                }
            }
        }
        Ok(input.len() - rest.len())
    }

    fn hear(&mut self, id: LinkId, mut header: Header, body: Body) {
        header.address = header.address.for_bus(self.settings.is_tls);
        if matches!(body, Body::Heartbeat(..)) && !self.confirm_identity(id, &header) {
            return;
        }
        let sender = self.find(&header.sender).filter(|&key| key != ME);
        if let Some(sender) = sender {
            self.note_sender(id, sender, &header);
        }
        match (body, sender) {
            (Body::Heartbeat(beat, gossip), _) => {
                self.hear_heartbeat(id, sender, &header, beat, gossip)
            }
            (Body::Tokens(tokens), _) => self.hear_tokens(id, sender, tokens),
            (_, None) => {}
            (Body::Fail(failed), Some(sender)) => self.hear_failure(sender, &failed),
            (Body::Publish(publication), _) => self.published.push(publication),
            (Body::VoteRequest, Some(sender)) => self.consider_vote(id, sender, &header),
            (Body::Vote, Some(sender)) => self.count_vote(sender, header.current_epoch),
            (Body::Update(owner, epoch, slots), _) => self.hear_update(&owner, epoch, &slots),
            (Body::Handover, Some(sender)) => self.begin_giving(sender),
        }
    }

    /// Whether the node that answers on a link is the one that it was opened to. A handshake ends here.
    fn confirm_identity(&mut self, id: LinkId, header: &Header) -> bool {
        let link = &self.links[&id];
        let Some(key) = link.node.filter(|_| link.is_outbound) else {
            return true;
        };
        if !self.nodes[key].is(Flags::HANDSHAKE) {
            if self.nodes[key].id != header.sender {
                tracing::warn!(
                    "Node {} is gone: {} answers at its address",
                    self.nodes[key],
                    header.sender
                );
                self.nodes[key].flags |= Flags::NO_ADDRESS;
                self.nodes[key].address = Address::default();
                self.close(id);
                self.note(key);
                return false;
            }
        } else if let Some(&known) = self.keys.get(&header.sender) {
            let ip = self.nodes[key].address.ip.clone();
            if known != ME {
                self.move_node(known, address_in(header, &ip));
            }
            self.remove_node(key);
            return false;
        } else {
            self.rename(key, header.sender);
            let node = &mut self.nodes[key];
            (node.flags, node.shard) = (Flags::empty(), header.sender);
            node.address = Address {
                ip: node.address.ip.clone(),
                bus_port: node.address.bus_port,
                ..header.address
            };
            tracing::info!("Met node {node}");
        }
        true
    }

    /// What follows from any message of a known node.
    fn note_sender(&mut self, id: LinkId, sender: Key, header: &Header) {
        if self.links[&id].node.is_none() {
            let old = self.nodes[sender].inbound.replace(id);
            old.into_iter().for_each(|old| self.close(old));
            self.links
                .entry(id)
                .and_modify(|link| link.node = Some(sender));
            self.nodes[sender].connect_at = self.time();
        }
        let node = &mut self.nodes[sender];
        (node.heard_at, node.offset) = (Some(self.now.instant()), header.offset);
        if header.takes_extensions || header.flags.contains(Flags::TAKES_EXTENSIONS) {
            node.flags |= Flags::TAKES_EXTENSIONS;
        }
        if header.current_epoch > self.current_epoch {
            self.current_epoch = header.current_epoch;
            self.promise();
        }
        if header.is_paused && self.me().primary == Some(sender) {
            self.hear_last_offset(header.offset);
        }
    }

    fn hear_heartbeat(
        &mut self,
        id: LinkId,
        sender: Option<Key>,
        header: &Header,
        beat: Beat,
        gossip: Gossip,
    ) {
        let Some(link) = self.links.get(&id) else {
            return;
        };
        let is_outbound = link.is_outbound;
        if beat != Beat::Pong && !is_outbound {
            let (address, own_ip) = (address_in(header, &link.peer_ip), link.local_ip.clone());
            let me = &mut self.nodes[ME].address;
            // Only so does a node learn which of its addresses the others use.
            if self.settings.address.ip.is_empty()
                && (beat == Beat::Meet || me.ip.is_empty())
                && me.ip != own_ip
            {
                me.ip = own_ip;
                self.note(ME);
            }
            match sender {
                Some(sender) => self.move_node(sender, address),
                None if beat == Beat::Meet => _ = self.begin_handshake(address, Flags::empty()),
                None => {}
            }
        }
        if let Some(sender) = sender {
            if beat == Beat::Pong && is_outbound {
                self.hear_pong(sender);
            } else if beat == Beat::Pong && !header.address.ip.is_empty() {
                self.move_node(sender, header.address.clone());
            }
            if !self.is_outdated(sender, header) {
                self.hear_role(sender, header);
                self.hear_claim(id, sender, header);
                self.hear_gossip(sender, header, gossip);
            }
        }
        // It comes last, so that a node with an outdated claim has the correction by then.
        if beat != Beat::Pong {
            let gossip = self.gossip_for(sender, header.takes_extensions);
            self.send([id], &Body::Heartbeat(Beat::Pong, gossip));
        }
    }

    /// Returns false if there are too many nodes.
    pub(super) fn begin_handshake(&mut self, address: Address, flags: Flags) -> bool {
        let is_same = |it: &Address| (&it.ip, it.bus_port) == (&address.ip, address.bus_port);
        if self
            .nodes()
            .any(|(_, node)| node.is(Flags::HANDSHAKE) && is_same(&node.address))
        {
            return true;
        }
        let key = self.add_node(NodeId::random(), flags | Flags::HANDSHAKE, address);
        key.inspect(|&key| self.connect(key)).is_some()
    }

    pub(super) fn move_node(&mut self, key: Key, address: Address) {
        let node = &mut self.nodes[key];
        if node.address == address || address.ip.is_empty() {
            return;
        }
        let old = std::mem::replace(&mut node.address, address);
        node.flags -= Flags::NO_ADDRESS;
        tracing::info!("Node {node} has a new address");
        if let Some(link) = node
            .outbound
            .filter(|_| (&old.ip, old.bus_port) != (&node.address.ip, node.address.bus_port))
        {
            self.close(link);
        }
        self.revision += 1;
        self.note(key);
    }
}

/// The address that the sender announces, or else the one that it was seen at.
fn address_in(header: &Header, seen_ip: &str) -> Address {
    let mut address = header.address.clone();
    if address.ip.is_empty() {
        address.ip = seen_ip.into();
    }
    address
}
