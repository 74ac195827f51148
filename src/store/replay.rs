//! The commands that an AOF or a replica must get, where they are not the one that ran.

use super::DbIndex;
use crate::resp::{Args, OwnedArgs};

/// A list of commands, each for a database.
#[derive(Default)]
pub struct Commands {
    words: OwnedArgs,
    lengths: Vec<(DbIndex, usize)>,
}

impl Commands {
    pub(super) fn push<'w>(&mut self, db: DbIndex, words: impl IntoIterator<Item = &'w [u8]>) {
        self.lengths.push((
            db,
            words.into_iter().map(|word| self.words.push(word)).count(),
        ));
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.lengths.is_empty()
    }

    pub fn drain(&mut self, mut each: impl FnMut(DbIndex, Args)) {
        let mut words = self.words.args();
        self.lengths
            .drain(..)
            .for_each(|(db, len)| each(db, words.split_off(len).unwrap_or_default()));
        self.words.clear();
    }
}

#[derive(Default)]
pub struct Replay {
    /// While there is neither an AOF nor a replica, nothing is recorded.
    pub is_on: bool,
    /// Deletions of what has expired. They come before the command that found it so.
    pub expiries: Commands,
    /// What the running command, which depends on time or chance, has said that it did.
    pub substitutes: Commands,
    /// Whether it has said so at all, if only that it did nothing.
    pub is_substituted: bool,
}

impl Replay {
    #[inline]
    pub(super) fn expire(&mut self, db: DbIndex, words: &[&[u8]]) {
        if self.is_on {
            self.expiries.push(db, words.iter().copied());
        }
    }
}

/// Takes the commands that stand for a change to one key.
pub struct Recorder<'a> {
    pub(super) commands: &'a mut Commands,
    pub(super) db: DbIndex,
    pub(super) key: &'a [u8],
}

impl Recorder<'_> {
    /// `name` is the one or two words before the key.
    pub fn command<'w>(&mut self, name: &str, args: impl IntoIterator<Item = &'w [u8]>) {
        let count = name
            .split(' ')
            .map(|word| self.commands.words.push(word.as_bytes()))
            .count();
        self.commands.words.push(self.key);
        let count = count
            + 1
            + args
                .into_iter()
                .map(|arg| self.commands.words.push(arg))
                .count();
        self.commands.lengths.push((self.db, count));
    }
}
