//! All connected clients, and the output buffers that they take turns with.

use std::ops::{Index, IndexMut};

use foldhash::HashMap;
use slab::Slab;

use super::client::{Client, ClientId, Peer, Role, Route};
use crate::config::{OutputLimit, OutputLimits};
use crate::resp::Reply;
use crate::time::Instant;

const MAX_POOLED_BUFFERS: usize = 1024;

#[derive(Default)]
pub struct Clients {
    slots: Slab<Client>,
    last_serial: u64,
    by_serial: HashMap<u64, ClientId>,
    /// Those that the host has yet to look at.
    touched: Vec<ClientId>,
    /// An idle client holds no buffer, and a busy one need not allocate.
    buffer_pool: Vec<Vec<u8>>,
    /// The sum of the clients' `counted_memory`.
    counted_memory: usize,
    pub output_limits: OutputLimits,
    pub output_limit_disconnections: u64,
}

impl Clients {
    pub fn len(&self) -> usize {
        self.slots.len()
    }

    pub fn add(&mut self, peer: Peer, is_authenticated: bool, now: Instant) -> ClientId {
        self.last_serial += 1;
        let id = ClientId {
            serial: self.last_serial,
            slot: self.slots.vacant_key(),
        };
        self.slots
            .insert(Client::new(id, peer, is_authenticated, now));
        self.by_serial.insert(id.serial, id);
        id
    }

    pub fn remove(&mut self, id: ClientId) {
        self.by_serial.remove(&id.serial);
        self.counted_memory -= self.slots.remove(id.slot).counted_memory;
    }

    /// The client, unless it is gone or on its way out.
    pub fn get(&self, id: ClientId) -> Option<&Client> {
        self.slots
            .get(id.slot)
            .filter(|client| client.id == id && !client.is_closing)
    }

    pub fn has(&self, id: ClientId) -> bool {
        self.by_serial.contains_key(&id.serial)
    }

    /// Panics unless the totals and lists agree with the clients.
    pub fn check(&self) {
        let clients = || self.slots.iter().map(|(_, client)| client);
        assert_eq!(self.by_serial.len(), self.slots.len());
        assert_eq!(
            self.counted_memory,
            clients().map(|client| client.counted_memory).sum()
        );
        assert!(clients().all(|client| client.is_touched == self.touched.contains(&client.id)));
    }

    /// The client, even if it is on its way out.
    pub fn get_any(&mut self, id: ClientId) -> Option<&mut Client> {
        self.slots.get_mut(id.slot).filter(|client| client.id == id)
    }

    /// The client that `CLIENT ID` gives this number.
    pub fn find(&self, serial: i64) -> Option<ClientId> {
        let client = self.get(*self.by_serial.get(&(serial as u64))?)?;
        (!matches!(client.role, Role::Log | Role::Relay(_))).then_some(client.id)
    }

    /// The clients that are not on their way out.
    pub fn iter(&self) -> impl Iterator<Item = &Client> {
        self.connected().filter(|client| !client.is_closing)
    }

    /// Also those that close once they have read their output, which may be never.
    pub fn connected(&self) -> impl Iterator<Item = &Client> {
        self.slots
            .iter()
            .map(|(_, client)| client)
            .filter(|client| {
                !client.is_finished() && !matches!(client.role, Role::Log | Role::Relay(_))
            })
    }

    /// The links to the leader of a group.
    pub fn relays(&self) -> Vec<ClientId> {
        let clients = self.slots.iter().map(|(_, client)| client);
        let links = clients.filter(|client| matches!(client.role, Role::Relay(_)));
        links.map(|client| client.id).collect()
    }

    /// The engine's clock has been moved by so much, though no time has passed.
    pub fn shift_times(&mut self, millis: i64) {
        for (_, client) in &mut self.slots {
            client.connected_at = client.connected_at.plus_millis(millis);
            client.active_at = client.active_at.plus_millis(millis);
            client.delivery.over_soft_limit_since = None;
        }
    }

    /// Those that have done nothing since then, and wait for nothing.
    pub fn idle_since(&self, since: Instant) -> Vec<ClientId> {
        let clients = self.slots.iter().map(|(_, client)| client);
        clients
            .filter(|client| {
                client.active_at < since
                    && client.role == Role::Normal
                    && (client.is_closing
                        || !(client.hold.is_some()
                            || matches!(client.route, Route::Leader(_))
                            || client.modes.is_subscriber
                            || client.modes.is_monitor))
            })
            .map(|client| client.id)
            .collect()
    }

    #[inline]
    pub fn touch(&mut self, id: ClientId) {
        if !std::mem::replace(&mut self[id].is_touched, true) {
            self.touched.push(id);
        }
    }

    pub fn has_touched(&self) -> bool {
        !self.touched.is_empty()
    }

    /// Those of them that have output which is held.
    pub fn touched_and_held(&self) -> impl Iterator<Item = ClientId> {
        let touched = self.touched.iter().filter_map(|id| self.slots.get(id.slot));
        touched
            .filter(|it| it.sendable() < it.output.len())
            .map(|it| it.id)
    }

    pub fn take_touched(&mut self, ids: &mut Vec<ClientId>) {
        for id in self.touched.drain(..) {
            if let Some(client) = self.slots.get_mut(id.slot).filter(|client| client.id == id) {
                client.is_touched = false;
                ids.push(id);
            }
        }
    }

    /// A client's output, to write to. The host will send it before it next sleeps.
    #[inline]
    pub fn output(&mut self, id: ClientId) -> &mut Reply {
        self.touch(id);
        let output = &mut self.slots[id.slot].output;
        if output.capacity() == 0
            && let Some(buffer) = self.buffer_pool.pop()
        {
            output.swap_buffer(buffer);
        }
        output
    }

    /// Takes a client's output out, so that a handler can have both it and the engine. What is
    /// sent to the client meanwhile collects in its place.
    #[inline]
    pub fn take_output(&mut self, id: ClientId) -> Reply {
        let limit = self[id].output_limit(&self.output_limits).hard;
        let output = self.output(id);
        let mut reply = std::mem::take(output);
        (output.protocol, reply.limit) = (reply.protocol, limit);
        reply
    }

    #[inline]
    pub fn restore_output(&mut self, id: ClientId, mut reply: Reply) {
        let client = &mut self.slots[id.slot];
        reply.limit = 0;
        if !client.output.is_empty() {
            reply.append(&mut client.output);
        }
        client.output = reply;
        self.touch(id);
        self.enforce_hard_limit(id, self[id].output_limit(&self.output_limits), 0);
    }

    /// Sends a message that the client did not ask for just now. Unlike replies, these cannot be
    /// held back until it reads, so the limit for subscribers applies to any client but a replica.
    #[inline]
    pub fn deliver(&mut self, id: ClientId, write: impl FnOnce(&mut Reply)) {
        if self[id].is_closing {
            return;
        }
        let (limits, before) = (self.output_limits, self[id].output.len());
        write(self.output(id));
        let client = &mut self[id];
        client.delivery.pushed += client.output.len() - before;
        match client.role {
            Role::Replica => self.enforce_hard_limit(id, limits.replica, 0),
            // A large reply that is on its way does not count.
            _ => {
                let replies = client.output.len().saturating_sub(client.delivery.pushed);
                self.enforce_hard_limit(id, limits.pubsub, replies);
            }
        }
    }

    #[inline]
    fn enforce_hard_limit(&mut self, id: ClientId, limit: OutputLimit, exempt: usize) {
        let output = &self[id].output;
        if (limit.hard > 0 && output.len() - exempt >= limit.hard)
            || output.has_overflowed()
            || output.has_hit_limit
        {
            self.cut_off(id);
        }
    }

    pub fn enforce_soft_limits(&mut self, now: Instant) {
        let mut overdue = Vec::new();
        for (_, client) in &mut self.slots {
            let limit = client.output_limit(&self.output_limits);
            let is_over = limit.soft > 0 && client.output.len() >= limit.soft;
            client.delivery.over_soft_limit_since =
                is_over.then(|| client.delivery.over_soft_limit_since.unwrap_or(now));
            if client
                .delivery
                .over_soft_limit_since
                .is_some_and(|since| now.millis_since(since) / 1000 > limit.soft_seconds)
            {
                overdue.push(client.id);
            }
        }
        overdue.into_iter().for_each(|id| self.cut_off(id));
    }

    /// The other subsystems forget the client once the host has disconnected it.
    #[cold]
    pub fn cut_off(&mut self, id: ClientId) {
        if self[id].is_closing {
            return self[id].discard_output();
        }
        let client = &mut self.slots[id.slot];
        tracing::warn!(
            client = id.serial,
            address = client.peer.address,
            unread = client.output.len(),
            "Closing a client that is past its client-output-buffer-limit"
        );
        client.close();
        client.discard_output();
        self.output_limit_disconnections += 1;
        self.touch(id);
    }

    pub fn sent(&mut self, id: ClientId, len: usize, now: Instant) {
        self[id].output.advance(len);
        self.note_progress(id, len, now);
    }

    pub fn lend_output(&mut self, id: ClientId, max: usize, now: Instant) -> Option<Reply> {
        let client = &mut self[id];
        let max = max.min(client.sendable());
        let may_lend = !client.delivery.is_lent && max > 0;
        let piece = may_lend.then(|| client.output.split_front(max));
        client.delivery.is_lent |= may_lend;
        self.note_progress(id, piece.as_ref().map_or(0, Reply::len), now);
        piece
    }

    pub fn return_output(&mut self, id: ClientId, mut piece: Reply) {
        self.pool(piece.swap_buffer(Vec::new()));
        let client = &mut self[id];
        client.delivery.is_lent = false;
        if client.is_closing || !client.output.is_empty() {
            self.touch(id);
        }
    }

    #[inline]
    fn note_progress(&mut self, id: ClientId, len: usize, now: Instant) {
        let client = &mut self[id];
        // Only hearing from a primary shows that it is alive.
        if len > 0 && client.role != Role::Primary {
            client.active_at = now;
        }
        client.delivery.sent += len as u64;
        if client.output.is_empty() {
            client.delivery.pushed = 0;
            let buffer = client.output.swap_buffer(Vec::new());
            self.pool(buffer);
        }
    }

    #[inline]
    fn pool(&mut self, buffer: Vec<u8>) {
        if buffer.capacity() > 0 && self.buffer_pool.len() < MAX_POOLED_BUFFERS {
            self.buffer_pool.push(buffer);
        }
    }

    /// The memory of all the clients that may be closed for it. Unless it `is_exact`, those that
    /// were not active in this turn count with what they held when they last were.
    pub fn count_memory(&mut self, is_exact: bool) -> usize {
        let mut recount = |client: &mut Client| {
            let memory = if client.is_evictable() {
                client.memory()
            } else {
                0
            };
            self.counted_memory += memory;
            self.counted_memory -= std::mem::replace(&mut client.counted_memory, memory);
        };
        if is_exact {
            self.slots
                .iter_mut()
                .for_each(|(_, client)| recount(client));
        }
        for id in &self.touched {
            self.slots
                .get_mut(id.slot)
                .into_iter()
                .for_each(&mut recount);
        }
        self.counted_memory
    }

    /// Lets the pool dwindle, so that a burst does not hold memory for ever.
    pub fn trim_buffer_pool(&mut self) {
        self.buffer_pool.drain(..self.buffer_pool.len() / 16);
    }
}

impl Index<ClientId> for Clients {
    type Output = Client;

    #[inline]
    fn index(&self, id: ClientId) -> &Client {
        debug_assert_eq!(self.slots[id.slot].id, id);
        &self.slots[id.slot]
    }
}

impl IndexMut<ClientId> for Clients {
    #[inline]
    fn index_mut(&mut self, id: ClientId) -> &mut Client {
        debug_assert_eq!(self.slots[id.slot].id, id);
        &mut self.slots[id.slot]
    }
}
