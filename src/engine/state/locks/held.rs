//! The grants of one database, and a snapshot's walk over them.

use std::collections::BTreeMap;

use crate::engine::state::client::ClientId;
use crate::engine::state::queues::Key;
use crate::store::DbIndex;
use crate::table::pass::Pass;
use crate::table::{Payload, Record, Table};
use crate::text::digest;
use crate::time::Instant;

#[derive(Clone, Copy)]
pub struct Grant {
    /// A lock that was taken with `SET` has none.
    pub token: Option<i64>,
    pub since: Instant,
    pub(super) owner_digest: u64,
    /// The connection that an ephemeral lock ends with.
    pub(super) tied_to: Option<ClientId>,
    /// The latest attempt to acquire it waits for replicas, and has not been told the token.
    pub(super) is_unconfirmed: bool,
}

impl Grant {
    pub fn is_to(&self, owner: &[u8]) -> bool {
        digest(owner) == self.owner_digest
    }
}

/// An entry of `Held::ephemeral` without its key's bytes, in nodes that are half full.
const TIE_SIZE: usize = 2 * size_of::<((ClientId, Option<i64>), Key)>();

struct Walk {
    /// The database's number at the start.
    db: DbIndex,
    pass: Pass,
    /// Those that were removed ahead of the pass.
    removed: Vec<Record<Grant>>,
}

#[derive(Default)]
pub struct Held {
    pub grants: Table<Grant>,
    /// By connection and token.
    pub ephemeral: BTreeMap<(ClientId, Option<i64>), Key>,
    /// The bytes that `ephemeral` takes.
    pub ephemeral_size: usize,
    walk: Option<Walk>,
}

impl Held {
    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<Grant> {
        grant_in(self.grants.at(self.grants.find(key).ok()?))
    }

    #[inline]
    pub fn remove(&mut self, key: &[u8]) -> Option<Grant> {
        let record = self.grants.remove(self.grants.find(key).ok()?);
        let grant = grant_in(&record)?;
        if let Some(walk) = self
            .walk
            .as_mut()
            .filter(|it| !it.pass.has_visited(&record))
        {
            walk.removed.push(record);
        }
        if let Some(id) = grant.tied_to {
            self.ephemeral.remove(&(id, grant.token));
            self.ephemeral_size -= TIE_SIZE + key.len();
        }
        Some(grant)
    }

    /// The key must have no grant.
    #[inline]
    pub fn insert(&mut self, key: &[u8], grant: Grant) {
        if let Err(hash) = self.grants.find(key) {
            self.grants.insert(hash, Record::object(key, grant, None));
        }
        if let Some(id) = grant.tied_to {
            self.ephemeral.insert((id, grant.token), key.into());
            self.ephemeral_size += TIE_SIZE + key.len();
        }
    }

    pub fn tied_to(&self, id: ClientId) -> impl Iterator<Item = &Key> {
        self.ephemeral
            .range((id, None)..=(id, Some(i64::MAX)))
            .map(|(_, key)| key)
    }

    pub fn begin_walk(&mut self, db: DbIndex) {
        self.walk = Some(Walk {
            db,
            pass: self.grants.begin_pass(),
            removed: Vec::new(),
        });
    }

    pub fn is_being_walked(&self) -> bool {
        self.walk.is_some()
    }

    /// Shows `each` a thousand or so of the grants that there were at the start.
    pub fn walk_on(&mut self, mut each: impl FnMut(DbIndex, &[u8], Grant)) {
        let Some(walk) = &mut self.walk else { return };
        let mut show = |record: &Record<Grant>| {
            grant_in(record).inspect(|&grant| each(walk.db, record.key(), grant));
            true
        };
        if !walk.removed.is_empty() {
            let rest = walk.removed.len().saturating_sub(1000);
            walk.removed.drain(rest..).all(|record| show(&record));
        } else if let Some(pass) = self.grants.continue_pass(walk.pass, |record| show(record)) {
            walk.pass = pass;
        } else {
            self.walk = None;
        }
    }
}

#[inline]
pub fn grant_in(record: &Record<Grant>) -> Option<Grant> {
    match record.payload() {
        Payload::Object(grant) => Some(*grant),
        Payload::Inline(_) => None,
    }
}
