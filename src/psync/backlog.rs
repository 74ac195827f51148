//! The end of the replication stream, for replicas that have missed only a little.

use std::collections::VecDeque;

#[derive(Default)]
pub struct Backlog(VecDeque<u8>);

impl Backlog {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn push(&mut self, bytes: &[u8], capacity: usize) {
        let bytes = &bytes[bytes.len().saturating_sub(capacity)..];
        self.0
            .drain(..(self.0.len() + bytes.len()).saturating_sub(capacity));
        self.0.extend(bytes);
        self.0.shrink_to(2 * capacity);
    }

    /// The last `len` bytes, if it has that many.
    pub fn last(&self, len: u64) -> Option<[&[u8]; 2]> {
        let (skipped, (old, new)) = (
            self.0.len().checked_sub(len.try_into().ok()?)?,
            self.0.as_slices(),
        );
        Some([
            &old[skipped.min(old.len())..],
            &new[skipped.saturating_sub(old.len())..],
        ])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_holds_the_end_of_what_was_pushed() {
        let (mut backlog, mut all, mut rng) =
            (Backlog::default(), Vec::new(), fastrand::Rng::with_seed(1));
        for _ in 0..500 {
            let bytes: Vec<u8> = (0..rng.usize(..70)).map(|_| rng.u8(..)).collect();
            backlog.push(&bytes, 50);
            all.extend(bytes);
            for len in 0..60 {
                let expected = all
                    .len()
                    .checked_sub(len)
                    .filter(|_| len <= 50)
                    .map(|start| all[start..].to_vec());
                assert_eq!(
                    backlog.last(len as u64).map(|parts| parts.concat()),
                    expected
                );
            }
        }
    }
}
