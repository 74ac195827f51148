//! Notes are what files and replicas are told of tokens, in places where Redis ignores them:
//! `keylatch-lock-1 <token>`, followed for a grant by ` <db> <since, in Unix ms> <key>`.

use super::grants::{Grant, Locks};
use super::tokens;
use crate::store::{DbIndex, Store};
use crate::text::number::parse_i64;
use crate::time::{Instant, Now};

/// What a note begins with. The number is the version of its format.
const NOTE: &str = "keylatch-lock-1";

impl Locks {
    pub fn note(db: DbIndex, key: &[u8], grant: Grant, now: Now) -> Option<Vec<u8>> {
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
        format!("{NOTE} {}", self.tokens.ceiling(now))
    }

    pub fn write_notes(&self, now: Now, mut each: impl FnMut(Vec<u8>)) {
        if self.tokens.known() > 0 {
            each(format!("{NOTE} {}", self.tokens.known()).into());
        }
        for db in self.databases() {
            self.iter(db)
                .filter_map(|(key, grant)| Self::note(db, key, grant, now))
                .for_each(&mut each);
        }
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
