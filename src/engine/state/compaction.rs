//! How far compaction has got. `duties/compaction.rs` does the work.

use crate::store::DbIndex;
use crate::time::Instant;

#[derive(Default)]
pub struct Compaction {
    /// The database that the lap has got to.
    pub at: Option<DbIndex>,
    /// The store's count of moves when it began.
    pub relocated: u64,
    /// The least waste since the last lap that found little to move.
    pub accepted_waste: Option<usize>,
    /// The resident bytes, and those that are files, at the latest run of the cron.
    pub pages: Option<[usize; 2]>,
    /// Until then, free pages are released at each run of the cron.
    pub releases_until: Instant,
}

impl Compaction {
    pub fn is_running(&self) -> bool {
        self.at.is_some()
    }
}
