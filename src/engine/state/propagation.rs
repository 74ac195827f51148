//! Turning what commands have done into a stream of commands that does the same, whenever and
//! wherever it is run. The AOF gets one such stream, and the replicas another.
//!
//! Most commands stand for themselves. One that is flagged `effects` is replaced by what the journal
//! says it did; and one that depends on chance says itself what to put in its place. All that one
//! client's command sets off is a unit, which `MULTI` and `EXEC` enclose if it has several parts.

use crate::engine::registry::Command;
use crate::engine::state::acl::names::Names;
use crate::rdb::Encoder;
use crate::resp::{Args, write_command};
use crate::store::{Change, DbIndex, Event, Manner, Store};
use crate::time::{Instant, Now};
use crate::types::Hash;
use std::collections::BTreeMap;

bitflags::bitflags! {
    /// Who gets the effects of a script. The bits are those of `redis.set_repl`.
    #[derive(Clone, Copy)]
    pub struct Targets: u8 {
        const LOG = 1;
        const REPLICAS = 2;
    }
}

#[derive(Default)]
pub struct Feed {
    pub is_on: bool,
    bytes: Vec<u8>,
    /// How many bytes came before those.
    taken: u64,
    selected: Option<DbIndex>,
    /// Where the open unit begins, and how many commands it has.
    unit: Option<(usize, usize)>,
    /// That unit is never to end, and so nobody gets it.
    is_cut_off: bool,
}

impl Feed {
    /// The offset in the stream of the next byte.
    pub fn offset(&self) -> u64 {
        self.taken + self.bytes.len() as u64
    }

    pub fn taken(&self) -> u64 {
        self.taken
    }

    /// The units that are complete and have not been taken.
    pub fn pending(&self) -> &[u8] {
        &self.bytes[..self.unit.map_or(self.bytes.len(), |(start, _)| start)]
    }

    pub fn take_pending(&mut self) {
        let len = self.pending().len();
        self.bytes.drain(..len);
        self.bytes.shrink_to(1 << 20);
        self.taken += len as u64;
        self.unit = self.unit.map(|(_, commands)| (0, commands));
    }

    /// Goes on from another offset, with nothing pending.
    pub fn restart_at(&mut self, offset: u64) {
        *self = Self {
            is_on: self.is_on,
            taken: offset,
            ..Self::default()
        };
    }

    /// Adds whole units that are in the protocol already.
    pub fn append(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }

    /// What follows is for a reader that has selected no database yet.
    pub fn forget_selection(&mut self) {
        self.selected = None;
    }

    #[inline]
    fn push<'w>(&mut self, db: DbIndex, words: impl ExactSizeIterator<Item = &'w [u8]>) {
        if self.selected.replace(db) != Some(db) {
            write_command(
                &mut self.bytes,
                [
                    b"SELECT",
                    itoa::Buffer::new().format(db.number()).as_bytes(),
                ]
                .into_iter(),
            );
        }
        self.unit.get_or_insert((self.bytes.len(), 0)).1 += 1;
        write_command(&mut self.bytes, words);
    }

    #[inline]
    fn end_unit(&mut self) {
        if let Some((start, 2..)) = self.unit.take_if(|_| !self.is_cut_off) {
            self.bytes.splice(start..start, *b"*1\r\n$5\r\nMULTI\r\n");
            self.bytes.extend(b"*1\r\n$4\r\nEXEC\r\n");
        }
    }
}

#[derive(Default)]
pub struct Propagation {
    pub log: Feed,
    pub replicas: Feed,
}

impl Propagation {
    pub fn is_on(&self) -> bool {
        self.log.is_on || self.replicas.is_on
    }

    #[inline]
    pub fn send_to<'w>(
        &mut self,
        targets: Targets,
        db: DbIndex,
        words: impl ExactSizeIterator<Item = &'w [u8]> + Clone,
    ) {
        for (feed, target) in [
            (&mut self.log, Targets::LOG),
            (&mut self.replicas, Targets::REPLICAS),
        ] {
            if feed.is_on && targets.contains(target) {
                feed.push(db, words.clone());
            }
        }
    }

    /// Passes a request on under its command's original name.
    #[inline]
    pub fn send_request(
        &mut self,
        targets: Targets,
        db: DbIndex,
        command: &Command,
        request: &Args,
        names: &Names,
    ) {
        if names.are_original() {
            return self.send_to(targets, db, request.clone());
        }
        let name = command.spec.name.split('|').next().unwrap_or_default();
        let words = request.clone().enumerate();
        self.send_to(
            targets,
            db,
            words.map(|(at, word)| if at == 0 { name.as_bytes() } else { word }),
        );
    }

    #[inline]
    pub fn send(&mut self, targets: Targets, db: DbIndex, words: &[&[u8]]) {
        self.send_to(targets, db, words.iter().copied());
    }

    /// Sends a note as an `ECHO`, which Redis passes over.
    #[inline]
    pub fn send_note(&mut self, targets: Targets, db: DbIndex, note: &[u8]) {
        self.send(targets, db, &[b"ECHO", note]);
    }

    #[inline]
    pub fn end_unit(&mut self) {
        self.log.end_unit();
        self.replicas.end_unit();
    }

    /// The server stops in the middle of a script. Nobody may get a part of it, or of its transaction.
    pub fn cut_off(&mut self) {
        (self.log.is_cut_off, self.replicas.is_cut_off) = (true, true);
    }

    /// Passes on the deletions of what has expired. Outside a command, each `stands_alone`.
    #[inline]
    pub fn send_expiries(&mut self, store: &mut Store, stands_alone: bool) {
        if !store.replay.expiries.is_empty() {
            store.replay.expiries.drain(|db, words| {
                self.send_to(Targets::all(), db, words);
                if stands_alone {
                    self.end_unit();
                }
            });
        }
    }

    fn send_timed_hash(
        &mut self,
        targets: Targets,
        db: DbIndex,
        key: &[u8],
        hash: &Hash,
        (now, horizon): (Now, Instant),
    ) {
        let fields: Vec<_> = hash.iter_with_deadlines(horizon).collect();
        let (mut pairs, mut by_deadline) =
            (vec![&b"HSET"[..], key], BTreeMap::<_, Vec<&[u8]>>::new());
        for ((field, value), deadline) in &fields {
            pairs.extend([&**field, &**value]);
            deadline
                .iter()
                .for_each(|&deadline| by_deadline.entry(deadline).or_default().push(field));
        }
        self.send(targets, db, &[b"DEL", key]);
        self.send(targets, db, &pairs);
        for (deadline, names) in by_deadline {
            let (time, count) = (
                now.unix_millis_of(deadline).max(1).to_string(),
                names.len().to_string(),
            );
            self.send(
                targets,
                db,
                &[
                    &[
                        b"HPEXPIREAT",
                        key,
                        time.as_bytes(),
                        b"FIELDS",
                        count.as_bytes(),
                    ],
                    &names[..],
                ]
                .concat(),
            );
        }
    }

    /// Says what the keys in the journal have become. It must hold only the running command's changes.
    pub fn send_effects(&mut self, targets: Targets, store: &mut Store, manner: Manner) {
        let horizon = manner.horizon(store.now);
        self.send_expiries(store, false);
        let (store, mut digits, mut previous) = (&*store, itoa::Buffer::new(), None);
        for change in store.journal.iter() {
            let Change::Key { db, key, event } = change else {
                continue;
            };
            let is_covered = event == Event::EXPIRE && previous == Some(key);
            if is_covered
                || !event.alters_value
                || event == Event::EXPIRED
                || event == Event::FIELDS_EXPIRED
            {
                continue;
            }
            previous = Some(key);
            let Some(view) = store.peek_from(horizon, db, key) else {
                self.send(targets, db, &[b"DEL", key]);
                continue;
            };
            let deadline = view.deadline().map(|deadline| {
                digits
                    .format(store.now.unix_millis_of(deadline).max(1))
                    .as_bytes()
            });
            match (view.string(), deadline) {
                (_, Some(deadline)) if event == Event::EXPIRE => {
                    self.send(targets, db, &[b"PEXPIREAT", key, deadline])
                }
                _ if event == Event::PERSIST => self.send(targets, db, &[b"PERSIST", key]),
                (Ok(value), None) => self.send(targets, db, &[b"SET", key, &value]),
                (Ok(value), Some(deadline)) => {
                    self.send(targets, db, &[b"SET", key, &value, b"PXAT", deadline])
                }
                // Redis and Valkey cannot read each other's payloads of such a hash.
                (Err(_), _)
                    if let Ok(hash) = view.get::<Hash>()
                        && hash.has_deadlines() =>
                {
                    self.send_timed_hash(targets, db, key, hash, (store.now, horizon));
                    deadline.into_iter().for_each(|deadline| {
                        self.send(targets, db, &[b"PEXPIREAT", key, deadline])
                    });
                }
                (Err(_), _) => self.send(
                    targets,
                    db,
                    &[
                        b"RESTORE",
                        key,
                        deadline.unwrap_or(b"0"),
                        &Encoder::dump(view, store.now, horizon),
                        b"REPLACE",
                        b"ABSTTL",
                    ],
                ),
            }
        }
    }
}
