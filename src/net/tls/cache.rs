//! The sessions that clients may resume. rustls's own cache has no lifetime, and allocates for its
//! whole size at once.

use std::collections::{HashMap, VecDeque};
use std::fmt;
use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant};

use rustls::server::StoresServerSessions;

pub struct SessionCache {
    capacity: usize,
    lifetime: Duration,
    entries: Mutex<Entries>,
}

#[derive(Default)]
struct Entries {
    sessions: HashMap<Vec<u8>, Vec<u8>>,
    /// Oldest first. A key stays here after its session is taken.
    arrivals: VecDeque<(Instant, Vec<u8>)>,
}

impl SessionCache {
    /// A capacity of 0 means no limit.
    pub fn new(capacity: usize, lifetime: Duration) -> Self {
        Self {
            capacity: if capacity == 0 { usize::MAX } else { capacity },
            lifetime,
            entries: Mutex::default(),
        }
    }

    /// The entries, without those that are too old or leave no room for `more`.
    fn current(&self, more: usize) -> Option<MutexGuard<'_, Entries>> {
        let mut entries = self.entries.lock().ok()?;
        while let Some((since, _)) = entries.arrivals.front()
            && (since.elapsed() >= self.lifetime || entries.arrivals.len() + more > self.capacity)
        {
            let (_, key) = entries.arrivals.pop_front()?;
            entries.sessions.remove(&key);
        }
        Some(entries)
    }
}

impl StoresServerSessions for SessionCache {
    fn put(&self, key: Vec<u8>, session: Vec<u8>) -> bool {
        let Some(mut entries) = self.current(1) else {
            return false;
        };
        entries.arrivals.push_back((Instant::now(), key.clone()));
        entries.sessions.insert(key, session);
        true
    }

    fn get(&self, key: &[u8]) -> Option<Vec<u8>> {
        self.current(0)?.sessions.get(key).cloned()
    }

    fn take(&self, key: &[u8]) -> Option<Vec<u8>> {
        self.current(0)?.sessions.remove(key)
    }

    fn can_cache(&self) -> bool {
        true
    }
}

/// The sessions hold secrets.
impl fmt::Debug for SessionCache {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("SessionCache").finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_forgets_the_oldest_and_the_expired() {
        let kept = |capacity, lifetime| {
            let cache = SessionCache::new(capacity, lifetime);
            (0..3).for_each(|key| _ = cache.put(vec![key], Vec::new()));
            [0, 1, 2].map(|key| cache.get(&[key]).is_some())
        };
        assert_eq!(kept(2, Duration::MAX), [false, true, true]);
        assert_eq!(kept(0, Duration::MAX), [true; 3]);
        assert_eq!(kept(0, Duration::ZERO), [false; 3]);
    }
}
