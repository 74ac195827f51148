//! What has happened to locks, kept for the hooks of extensions.

use crate::engine::state::queues::Key;
use crate::store::DbIndex;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fate {
    Granted,
    Released,
    Expired,
}

pub struct Item {
    pub fate: Fate,
    pub db: DbIndex,
    pub key: Key,
    pub token: Option<i64>,
}

#[derive(Default)]
pub struct News {
    /// While no hook listens, nothing is kept.
    pub is_on: bool,
    pub items: Vec<Item>,
}

impl News {
    #[inline]
    pub fn add(&mut self, fate: Fate, db: DbIndex, key: &[u8], token: Option<i64>) {
        if self.is_on {
            self.push(fate, db, key, token);
        }
    }

    #[cold]
    fn push(&mut self, fate: Fate, db: DbIndex, key: &[u8], token: Option<i64>) {
        // A key that `lock-keys` matches is seen to be a lock just before it gets its token.
        self.items.pop_if(|last| {
            (last.fate, last.token, fate) == (Fate::Granted, None, Fate::Granted)
                && (last.db, &*last.key) == (db, key)
        });
        self.items.push(Item {
            fate,
            db,
            key: key.into(),
            token,
        });
    }
}
