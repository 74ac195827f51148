//! A map that remembers the order of its entries, since a user is described in the order that its
//! rules were given. No change takes time in proportion to the number of entries.

use std::collections::BTreeMap;

#[derive(Clone, Default)]
pub struct Ordered<V> {
    entries: BTreeMap<Vec<u8>, (u64, V)>,
    added: u64,
}

impl<V: Default> Ordered<V> {
    /// The value of `key`, which goes last if it is new.
    pub fn entry(&mut self, key: &[u8]) -> &mut V {
        self.added += 1;
        let entry = self.entries.entry(key.into());
        &mut entry.or_insert((self.added, V::default())).1
    }

    pub fn get(&self, key: &[u8]) -> Option<&V> {
        self.entries.get(key).map(|(_, value)| value)
    }

    pub fn remove(&mut self, key: &[u8]) -> bool {
        self.entries.remove(key).is_some()
    }

    pub fn remove_prefixed(&mut self, prefix: &[u8]) {
        let keys = self.entries.range(prefix.to_vec()..).map(|(key, _)| key);
        let doomed: Vec<_> = keys
            .take_while(|key| key.starts_with(prefix))
            .cloned()
            .collect();
        doomed.iter().for_each(|key| _ = self.remove(key));
    }

    pub fn clear(&mut self) {
        self.entries.clear();
    }

    /// Unlike `in_order`, this does not allocate.
    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &V)> {
        self.entries
            .iter()
            .map(|(key, (_, value))| (&key[..], value))
    }

    pub fn in_order(&self) -> impl ExactSizeIterator<Item = (&[u8], &V)> {
        let mut entries: Vec<_> = self.entries.iter().collect();
        entries.sort_unstable_by_key(|(_, (place, _))| *place);
        entries
            .into_iter()
            .map(|(key, (_, value))| (&key[..], value))
    }
}
