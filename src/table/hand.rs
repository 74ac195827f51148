//! Going round a table a few buckets at a time, like a clock's hand.
//!
//! Unlike a scan it hashes nothing, and promises nothing: while segments split or merge, a lap may
//! miss a record or meet it twice.

use super::{Record, Table};
use crate::time::Instant;

#[derive(Clone, Copy, Default)]
pub struct Hand {
    segment: usize,
    bucket: usize,
}

impl<V> Table<V> {
    /// Shows `each` the records of the next bucket or more, until it has seen `count`, a lap has ended
    /// or many buckets have been passed over. Returns whether the lap has ended. `each` must not change
    /// a record's size or deadline.
    pub fn advance(
        &mut self,
        hand: &mut Hand,
        count: usize,
        needs_deadline: bool,
        mut each: impl FnMut(&mut Record<V>),
    ) -> bool {
        let (mut seen, mut steps, alarm_of) = (0, 0, self.directory.alarm_of);
        while let Some(segment) = self.directory.segments.get_mut(hand.segment) {
            if seen >= count || steps > 64 * count {
                return false;
            }
            steps += 1;
            if hand.bucket >= segment.bucket_count()
                || (needs_deadline && segment.earliest == Instant::NEVER)
            {
                (hand.segment, hand.bucket) = (hand.segment + 1, 0);
                continue;
            }
            segment.visit_bucket(hand.bucket, needs_deadline, alarm_of, |record| {
                seen += 1;
                each(record);
            });
            hand.bucket += 1;
        }
        *hand = Hand::default();
        true
    }
}
