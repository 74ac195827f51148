//! `ACL LOG`: the latest denials, and INFO's counts of them. Anyone who can connect can add to it,
//! so both the number of entries and the size of each are limited.

use std::collections::VecDeque;

use crate::resp::Reply;
use crate::time::{Instant, Now};

const MAX_NAME_LEN: usize = 1024;
const MAX_CLIENT_INFO_LEN: usize = 4096;
/// A denial is counted with one like it among this many of the latest, if that is this recent.
const GROUPED_ENTRIES: usize = 10;
const GROUPED_MILLIS: i64 = 60_000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reason {
    Auth,
    Command,
    Key,
    Channel,
    Certificate,
    Database,
}

impl Reason {
    pub fn name(self) -> &'static str {
        ["auth", "command", "key", "channel", "tls-cert", "database"][self as usize]
    }
}

#[derive(PartialEq, Eq)]
pub struct Incident {
    reason: Reason,
    context: &'static str,
    object: Vec<u8>,
    user: Vec<u8>,
}

impl Incident {
    pub fn new(reason: Reason, context: &'static str, object: &[u8], user: &[u8]) -> Self {
        Self {
            reason,
            context,
            object: clip(object, MAX_NAME_LEN),
            user: clip(user, MAX_NAME_LEN),
        }
    }
}

fn clip(text: &[u8], len: usize) -> Vec<u8> {
    text[..text.len().min(len)].to_vec()
}

struct Entry {
    incident: Incident,
    id: i64,
    count: i64,
    client_info: Vec<u8>,
    updated_at: Instant,
    created_unix_millis: i64,
    updated_unix_millis: i64,
}

#[derive(Default)]
pub struct Log {
    /// The latest first.
    entries: VecDeque<Entry>,
    next_id: i64,
    /// For each `Reason`.
    pub denials: [u64; 6],
}

impl Log {
    pub fn add(&mut self, incident: Incident, client_info: &[u8], now: Now) {
        self.denials[incident.reason as usize] += 1;
        let unix_millis = now.unix_millis_of(now.instant());
        let alike = self.entries.iter().take(GROUPED_ENTRIES).position(|entry| {
            entry.incident == incident
                && now.instant().millis_since(entry.updated_at) <= GROUPED_MILLIS
        });
        let (id, count, created_unix_millis) = match alike.and_then(|at| self.entries.remove(at)) {
            Some(earlier) => (earlier.id, earlier.count + 1, earlier.created_unix_millis),
            None => (self.next_id, 1, unix_millis),
        };
        self.next_id = self.next_id.max(id + 1);
        self.entries.push_front(Entry {
            incident,
            id,
            count,
            client_info: clip(client_info, MAX_CLIENT_INFO_LEN),
            updated_at: now.instant(),
            created_unix_millis,
            updated_unix_millis: unix_millis,
        });
    }

    pub fn truncate(&mut self, len: usize) {
        self.entries.truncate(len);
    }

    pub fn reply(&self, count: usize, now: Instant, reply: &mut Reply) {
        reply.array(count.min(self.entries.len()));
        for entry in self.entries.iter().take(count) {
            reply.map(10);
            reply.field("count").integer(entry.count);
            reply.field("reason").bulk(entry.incident.reason.name());
            reply.field("context").bulk(entry.incident.context);
            reply.field("object").bulk(&entry.incident.object);
            reply.field("username").bulk(&entry.incident.user);
            let age = now.millis_since(entry.updated_at) as f64 / 1000.0;
            reply.field("age-seconds").double(age);
            reply.field("client-info").bulk(&entry.client_info);
            reply.field("entry-id").integer(entry.id);
            (reply.field("timestamp-created")).integer(entry.created_unix_millis);
            (reply.field("timestamp-last-updated")).integer(entry.updated_unix_millis);
        }
    }
}
