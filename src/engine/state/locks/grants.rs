//! What is known of each held lock beyond its key: the token, and since when it has been held.
//!
//! The key is the truth, and a grant follows it through the journal: it ends when the key stops
//! holding its owner, whichever command did that.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use super::held::{Grant, Held, grant_in};
use super::news::{Fate, News};
use super::tokens::Tokens;
use crate::engine::state::client::ClientId;
use crate::engine::state::queues::Key;
use crate::engine::state::stats::Durations;
use crate::engine::state::stats::RateLimit;
use crate::store::{Change, DbIndex, Event, Manner, Store, View};
use crate::text::Quoted;
use crate::text::{digest, glob};
use crate::time::{Instant, Now};

#[derive(Clone, Copy, Default)]
pub struct Stats {
    pub grants: u64,
    pub waits: u64,
    pub timeouts: u64,
    pub lapsed: u64,
    pub wait_times: Durations,
    pub hold_times: Durations,
}

/// The patterns with spaces for their commas, if they have any outside brackets.
fn without_commas(patterns: &[Vec<u8>]) -> Option<Vec<u8>> {
    let (mut text, mut is_in_class, mut is_escaped, mut has_comma) =
        (patterns.join(&b' '), false, false, false);
    for byte in &mut text {
        match *byte {
            _ if std::mem::take(&mut is_escaped) => {}
            b'\\' => is_escaped = true,
            b'[' | b']' => is_in_class = *byte == b'[',
            b',' if !is_in_class => (*byte, has_comma) = (b' ', true),
            _ => {}
        }
    }
    text.dedup_by(|next, byte| [*byte, *next] == *b"  ");
    has_comma.then_some(text)
}

/// A snapshot's walk over all the grants.
pub(super) struct Walk {
    pub began: Now,
    /// The greatest token that was known then.
    pub known: i64,
    /// Those of the databases that have been flushed since.
    pub flushed: Vec<Held>,
}

#[derive(Default)]
pub struct Locks {
    pub(super) by_db: BTreeMap<DbIndex, Held>,
    pub(super) walk: Option<Walk>,
    /// `lock-keys`.
    patterns: Vec<Vec<u8>>,
    pub tokens: Tokens,
    /// Closed connections whose ephemeral locks have yet to be released.
    abandoned: Vec<ClientId>,
    /// Leases that are dated from the start of the running command, which may be long past.
    pub backdated: Vec<(DbIndex, Key, Instant)>,
    lapse_warnings: RateLimit,
    pub stats: Stats,
    pub news: News,
}

impl Locks {
    pub fn new(now: Now) -> Self {
        Self {
            tokens: Tokens::new(now),
            ..Self::default()
        }
    }

    pub fn len(&self) -> usize {
        self.by_db.values().map(|held| held.grants.len()).sum()
    }

    pub fn is_listening(&self) -> bool {
        !self.patterns.is_empty() || self.by_db.values().any(|held| !held.grants.is_empty())
    }

    pub fn memory(&self) -> usize {
        self.by_db
            .values()
            .map(|held| held.grants.size() + held.ephemeral_size)
            .sum()
    }

    #[inline]
    pub fn has_backdated(&self) -> bool {
        !self.backdated.is_empty()
    }

    pub fn get(&self, db: DbIndex, key: &[u8]) -> Option<Grant> {
        self.by_db.get(&db)?.get(key)
    }

    pub fn iter(&self, db: DbIndex) -> impl Iterator<Item = (&[u8], Grant)> {
        let records = self
            .by_db
            .get(&db)
            .into_iter()
            .flat_map(|held| held.grants.iter());
        records.filter_map(|record| Some((record.key(), grant_in(record)?)))
    }

    /// The token of `owner`, whom the key now holds: the one that it has, or else a new one.
    #[inline]
    pub fn grant(
        &mut self,
        db: DbIndex,
        key: &[u8],
        owner: &[u8],
        (tied_to, is_unconfirmed): (Option<ClientId>, bool),
        now: Instant,
    ) -> i64 {
        let held = self.by_db.entry(db).or_default();
        let old = held.remove(key);
        let token = old.and_then(|grant| grant.token).unwrap_or_else(|| {
            self.stats.grants += 1;
            let token = self.tokens.take();
            self.news.add(Fate::Granted, db, key, Some(token));
            token
        });
        let since = old.map_or(now, |grant| grant.since);
        held.insert(
            key,
            Grant {
                token: Some(token),
                since,
                owner_digest: digest(owner),
                tied_to,
                is_unconfirmed,
            },
        );
        token
    }

    /// Takes over a grant that was made elsewhere or before a restart.
    pub fn restore(&mut self, db: DbIndex, key: &[u8], owner: &[u8], token: i64, since: Instant) {
        let held = self.by_db.entry(db).or_default();
        if held.remove(key).is_none_or(|old| old.token != Some(token)) {
            self.news.add(Fate::Granted, db, key, Some(token));
        }
        held.insert(
            key,
            Grant {
                token: Some(token),
                since,
                owner_digest: digest(owner),
                tied_to: None,
                is_unconfirmed: false,
            },
        );
    }

    /// The databases that may have grants.
    pub fn databases(&self) -> impl Iterator<Item = DbIndex> {
        self.by_db.keys().copied()
    }

    pub fn is_tied_to(&self, id: ClientId) -> bool {
        self.by_db
            .values()
            .any(|held| held.tied_to(id).next().is_some())
    }

    /// An attempt that waited for replicas has been told its token.
    pub fn confirm(&mut self, db: DbIndex, key: &[u8]) {
        let held = self.by_db.entry(db).or_default();
        if let Some(mut grant) = held.remove(key) {
            grant.is_unconfirmed = false;
            held.insert(key, grant);
        }
    }

    /// Gives back the grant of such an attempt that has failed, wherever `SWAPDB` has taken it. Not so
    /// if a later attempt by the same owner has been told the token. Returns whether it did.
    pub fn withdraw(&mut self, key: &[u8], token: i64) -> bool {
        let is_it = |grant: Grant| grant.token == Some(token) && grant.is_unconfirmed;
        let db = (self.databases()).find(|&db| self.get(db, key).is_some_and(is_it));
        db.map(|db| self.give_back(db, key, token)).is_some()
    }

    /// Has a grant released, like an abandoned one, if it still stands then.
    fn give_back(&mut self, db: DbIndex, key: &[u8], token: i64) {
        let (held, nobody) = (self.by_db.entry(db).or_default(), ClientId::default());
        if let Some(mut grant) = held.get(key).filter(|grant| grant.token == Some(token)) {
            grant.tied_to = Some(nobody);
            held.remove(key);
            held.insert(key, grant);
            self.abandoned.push(nobody);
        }
    }

    /// The same for the grants whose tokens are in any of these ranges. It takes a pass over all.
    pub fn give_back_all(&mut self, tokens: &[RangeInclusive<i64>]) {
        let lowest = tokens
            .iter()
            .map(|range| *range.start())
            .min()
            .unwrap_or(i64::MAX);
        let is_listed =
            |token: &i64| *token >= lowest && tokens.iter().any(|range| range.contains(token));
        let listed: Vec<_> = (self.by_db.keys())
            .flat_map(|&db| self.iter(db).map(move |(key, grant)| (db, key, grant)))
            .filter_map(|(db, key, grant)| {
                Some((grant.token.filter(is_listed)?, db, Key::from(key)))
            })
            .collect();
        listed
            .iter()
            .for_each(|(token, db, key)| self.give_back(*db, key, *token));
    }

    /// Whether the key is a lock, and so must not be evicted.
    pub fn is_lock(&self, db: DbIndex, key: &[u8]) -> bool {
        self.get(db, key).is_some() || self.matches(key)
    }

    /// It is for the primary to release locks, so here none ends with its connection any more.
    pub fn untie_all(&mut self) {
        self.abandoned.clear();
        for held in self.by_db.values_mut() {
            for key in std::mem::take(&mut held.ephemeral).into_values() {
                if let Some(grant) = held.remove(&key) {
                    held.insert(
                        &key,
                        Grant {
                            tied_to: None,
                            ..grant
                        },
                    );
                }
            }
        }
    }

    /// A connection has closed. Its locks are released once the keyspace may be written.
    pub fn abandon(&mut self, id: ClientId) {
        if self.is_tied_to(id) {
            self.abandoned.push(id);
        }
    }

    #[inline]
    pub fn has_abandoned(&self) -> bool {
        !self.abandoned.is_empty()
    }

    /// The locks of one closed connection.
    pub fn take_abandoned(&mut self) -> Vec<(DbIndex, Key)> {
        let Some(id) = self.abandoned.pop() else {
            return Vec::new();
        };
        self.by_db
            .iter()
            .flat_map(|(&db, held)| held.tied_to(id).map(move |key| (db, key.clone())))
            .collect()
    }

    /// Changing the patterns takes a pass over every key.
    pub fn set_patterns(&mut self, patterns: &[Vec<u8>], store: &mut Store) {
        if self.patterns == patterns {
            return;
        }
        self.patterns = patterns.to_vec();
        if let Some(spelling) = without_commas(patterns) {
            tracing::warn!(
                "The patterns of lock-keys are parted by spaces, and a comma matches only a comma. You may mean: lock-keys {}",
                Quoted(&spelling)
            );
        }
        for db in store.indexes() {
            let unmatched = self
                .iter(db)
                .filter(|(key, grant)| grant.token.is_none() && !self.matches(key));
            for key in unmatched.map(|(key, _)| Key::from(key)).collect::<Vec<_>>() {
                self.by_db.entry(db).or_default().remove(&key);
                self.news.add(Fate::Released, db, &key, None);
            }
        }
        self.adopt_all(store);
    }

    /// Gives a grant to every key that `lock-keys` matches.
    pub fn adopt_all(&mut self, store: &mut Store) {
        let (now, has_patterns) = (store.now.instant(), !self.patterns.is_empty());
        for db in store.indexes().filter(|_| has_patterns) {
            store
                .db_in(db, Manner::REPLAYED)
                .iter()
                .for_each(|view| self.adopt(db, view, true, now));
        }
    }

    fn matches(&self, key: &[u8]) -> bool {
        self.patterns
            .iter()
            .any(|pattern| glob::matches(pattern, key))
    }

    /// Gives a grant to a string that `lock-keys` matches, unless it has one.
    fn adopt(&mut self, db: DbIndex, view: View, notes_owner: bool, since: Instant) {
        if self.matches(view.key())
            && let Ok(owner) = view.string()
            && self.get(db, view.key()).is_none()
        {
            self.news.add(Fate::Granted, db, view.key(), None);
            let owner_digest = if notes_owner { digest(&owner) } else { 0 };
            self.by_db.entry(db).or_default().insert(
                view.key(),
                Grant {
                    token: None,
                    since,
                    owner_digest,
                    tied_to: None,
                    is_unconfirmed: false,
                },
            );
        }
    }

    #[inline]
    pub fn on_change(&mut self, change: Change<&[u8]>, store: &mut Store) {
        match change {
            Change::Key { event, .. }
                if !event.alters_value || event == Event::EXPIRE || event == Event::PERSIST => {}
            Change::Key { db, key, event } => self.on_write(db, key, event, store),
            Change::Flushed(db) => match (self.take_flushed(db), &mut self.walk) {
                (Some(held), Some(walk)) if held.is_being_walked() => walk.flushed.push(held),
                (held, _) => store.dispose(held),
            },
            Change::Swapped(a, b) => {
                let swapped = [(b, self.by_db.remove(&a)), (a, self.by_db.remove(&b))];
                self.by_db.extend(
                    swapped
                        .into_iter()
                        .filter_map(|(db, held)| Some((db, held?))),
                );
            }
        }
    }

    fn take_flushed(&mut self, db: DbIndex) -> Option<Held> {
        let held = self.by_db.remove(&db)?;
        if self.news.is_on {
            for record in held.grants.iter() {
                let token = grant_in(record).and_then(|grant| grant.token);
                self.news.add(Fate::Released, db, record.key(), token);
            }
        }
        Some(held)
    }

    #[inline]
    fn on_write(&mut self, db: DbIndex, key: &[u8], event: Event, store: &mut Store) {
        // A lease that looks over from a replica may yet be extended.
        let (now, keys, is_set) = (
            store.now.instant(),
            store.db_in(db, Manner::REPLAYED),
            event == Event::SET,
        );
        if let Some(held) = self.by_db.get_mut(&db)
            && let Some(grant) = held.remove(key)
        {
            // Some clients renew a lease by setting the same owner again.
            let is_same_owner = |view: View| view.string().is_ok_and(|owner| grant.is_to(&owner));
            if is_set && keys.peek(key).is_some_and(is_same_owner) {
                held.insert(key, grant);
            } else {
                self.stats.hold_times.add(now.millis_since(grant.since));
                if event == Event::EXPIRED {
                    self.note_lapse(key, grant, now);
                    self.news.add(Fate::Expired, db, key, grant.token);
                } else {
                    self.news.add(Fate::Released, db, key, grant.token);
                }
            }
        }
        if !self.patterns.is_empty()
            && let Some(view) = keys.peek(key)
        {
            // Hashing the value after each APPEND would take quadratic time.
            self.adopt(db, view, is_set, now);
        }
    }

    #[cold]
    fn note_lapse(&mut self, key: &[u8], grant: Grant, now: Instant) {
        self.stats.lapsed += 1;
        if let Some(unlogged) = self.lapse_warnings.admit(now) {
            tracing::warn!(
                key = %Quoted(key),
                held_ms = now.millis_since(grant.since),
                unlogged,
                "A lease ran out while its lock was held"
            );
        }
    }
}
