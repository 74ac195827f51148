//! A walk over a large sorted set in its order, which files are quickest to load in.

use super::tree::{Item, Tree};

/// Items in one step.
const STEP: usize = 256;

#[derive(Default)]
pub struct Walk {
    /// The last of the set's items that the walk has passed.
    passed: Option<Item>,
    /// Items ahead that were not there at the start, and those that were and are gone.
    added: Tree,
    removed: Tree,
}

impl Walk {
    fn is_ahead(&self, item: &Item) -> bool {
        (self.passed.as_ref()).is_none_or(|passed| passed.is_before(item.member(), item.score))
    }

    pub fn note_added(&mut self, item: &Item) {
        if self.is_ahead(item) {
            self.added.insert(item.clone());
        }
    }

    pub fn note_removed(&mut self, item: &Item) {
        if self.is_ahead(item) && !self.added.remove_if_there(item) {
            self.removed.insert(item.clone());
        }
    }

    /// Returns whether there may be more.
    pub fn step(&mut self, order: &Tree, len: usize, mut each: impl FnMut(&Item)) -> bool {
        let start = order.partition_point(|item| !self.is_ahead(item));
        let mut present = order.range(start..len).peekable();
        for _ in 0..STEP {
            let is_first = |gone: &&Item| {
                (present.peek()).is_none_or(|next| !next.is_before(gone.member(), gone.score))
            };
            if let Some(gone) = self.removed.first().filter(is_first).cloned() {
                each(&self.removed.remove(gone.member(), gone.score));
                continue;
            }
            let Some(item) = present.next() else {
                return false;
            };
            if !self.added.remove_if_there(item) {
                each(item);
            }
            self.passed = Some(item.clone());
        }
        true
    }
}
