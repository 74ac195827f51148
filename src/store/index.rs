//! The number of a database.

use std::fmt;

/// The number of a database that exists.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct DbIndex(pub(super) u32);

impl DbIndex {
    pub fn number(self) -> u32 {
        self.0
    }
}

impl fmt::Display for DbIndex {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}
