//! Notes are what files and replicas are told of tokens, in places where Redis ignores them:
//! `keylatch-lock-1 <token>`, followed for a grant by ` <db> <since, in Unix ms> <key>`.

use super::grants::{Locks, Walk};
use super::held::Grant;
use super::tokens;
use crate::store::{DbIndex, Store};
use crate::text::number::parse_i64;
use crate::time::{Instant, Now};

/// What a note begins with. The number is the version of its format.
const NOTE: &str = "keylatch-lock-1";

impl Locks {
    /// What tells a file or a replica of this key's grant, if it has a token.
    #[inline]
    pub fn grant_note(&self, db: DbIndex, key: &[u8], now: Now) -> Option<Vec<u8>> {
        Self::note(db, key, self.get(db, key)?, now)
    }

    fn note(db: DbIndex, key: &[u8], grant: Grant, now: Now) -> Option<Vec<u8>> {
        Some(
            [
                format!(
                    "{NOTE} {} {db} {} ",
                    grant.token?,
                    now.unix_millis_of(grant.since)
                )
                .as_bytes(),
                key,
            ]
            .concat(),
        )
    }

    /// What tells a replica how far tokens may have got.
    pub fn ceiling_note(&self, now: Now) -> String {
        Self::token_note(self.tokens.ceiling(now))
    }

    pub fn token_note(token: i64) -> String {
        format!("{NOTE} {token}")
    }

    /// Takes the instant of a snapshot. The last walk must have ended.
    pub fn begin_walk(&mut self, now: Now) {
        (self.by_db.iter_mut()).for_each(|(&db, held)| held.begin_walk(db));
        self.walk = Some(Walk {
            began: now,
            known: self.tokens.known(),
            flushed: Vec::new(),
        });
    }

    /// Gives `each` some of the notes of that instant. Returns whether there may be more.
    pub fn walk_on(&mut self, store: &mut Store, mut each: impl FnMut(Vec<u8>)) -> bool {
        let Some(walk) = &mut self.walk else {
            return false;
        };
        let mut all = self.by_db.values_mut().chain(&mut walk.flushed);
        if let Some(held) = all.find(|held| held.is_being_walked()) {
            held.walk_on(|db, key, grant| {
                (Self::note(db, key, grant, walk.began).into_iter()).for_each(&mut each)
            });
            return true;
        }
        if walk.known > 0 {
            each(Self::token_note(walk.known).into());
        }
        store.dispose(self.walk.take().filter(|walk| !walk.flushed.is_empty()));
        false
    }

    /// The key must hold its owner already. `None` if the text is no note, or tells of no lock.
    pub fn read_note(&mut self, note: &[u8], store: &Store) -> Option<()> {
        let mut words = note
            .strip_prefix(NOTE.as_bytes())?
            .strip_prefix(b" ")?
            .splitn(4, |&byte| byte == b' ');
        let mut number = || parse_i64(words.next()?);
        let token = number().filter(|token| (0..=tokens::MAX).contains(token))?;
        self.tokens.note(token, store.now);
        let (db, since) = (
            store.index(number()?)?,
            store.now.instant_of(number()?).min(store.now.instant()),
        );
        let key = words.next()?;
        let owner = store.peek_from(Instant::DAWN, db, key)?.string().ok()?;
        self.restore(db, key, &owner, token, since);
        Some(())
    }
}
