//! All connected clients, and the output buffers that they take turns with.

use std::ops::{Index, IndexMut};

use slab::Slab;

use super::client::{Client, ClientId, Peer};
use crate::resp::Reply;
use crate::time::Instant;

const MAX_POOLED_BUFFERS: usize = 1024;

#[derive(Default)]
pub struct Clients {
    slots: Slab<Client>,
    last_serial: u64,
    /// Those that the host has yet to look at.
    touched: Vec<ClientId>,
    /// An idle client holds no buffer, and a busy one need not allocate.
    buffer_pool: Vec<Vec<u8>>,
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
        id
    }

    pub fn remove(&mut self, id: ClientId) {
        self.slots.remove(id.slot);
    }

    /// The clients that are not on their way out.
    pub fn iter(&self) -> impl Iterator<Item = &Client> {
        self.slots
            .iter()
            .map(|(_, client)| client)
            .filter(|client| !client.is_closing)
    }

    pub fn idle_since(&self, since: Instant) -> Vec<ClientId> {
        self.slots
            .iter()
            .filter(|(_, client)| client.active_at < since)
            .map(|(_, client)| client.id)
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

    pub fn sent(&mut self, id: ClientId, len: usize, now: Instant) {
        let client = &mut self.slots[id.slot];
        if len > 0 {
            client.active_at = now;
        }
        client.output.advance(len);
        if client.output.is_empty() {
            let buffer = client.output.swap_buffer(Vec::new());
            if buffer.capacity() > 0 && self.buffer_pool.len() < MAX_POOLED_BUFFERS {
                self.buffer_pool.push(buffer);
            }
        }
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
