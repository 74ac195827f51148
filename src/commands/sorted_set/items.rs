//! The two ends of a sorted set, and replies of members and scores.

use std::ops::Range;

use crate::resp::Reply;
use crate::types::{SortedSet, Text};

/// The end of a sorted set that a command begins at.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum End {
    Min,
    Max,
}

impl End {
    /// The ranks of what lies at `places` from this end of `ranks`.
    pub(super) fn ranks(self, ranks: Range<usize>, places: Range<usize>) -> Range<usize> {
        let (near, far) = (places.start.min(ranks.len()), places.end.min(ranks.len()));
        match self {
            Self::Min => ranks.start + near..ranks.start + far,
            Self::Max => ranks.end - far..ranks.end - near,
        }
    }

    /// The members at `ranks`, from this end on.
    pub(super) fn walk(
        self,
        set: &SortedSet,
        ranks: Range<usize>,
    ) -> impl Iterator<Item = (Text<'_>, f64)> {
        let mut items = set.range(ranks);
        std::iter::from_fn(move || match self {
            Self::Min => items.next(),
            Self::Max => items.next_back(),
        })
    }
}

/// Replies with `len` members, and their scores if asked.
pub fn reply_items<'a>(
    len: usize,
    items: impl Iterator<Item = (Text<'a>, f64)>,
    with_scores: bool,
    reply: &mut Reply,
) {
    if with_scores {
        reply.pairs(len);
        for (member, score) in items {
            reply.pair();
            reply.bulk(member);
            reply.double(score);
        }
    } else {
        reply.array(len);
        items.for_each(|(member, _)| reply.bulk(member));
    }
}

pub fn reply_score(score: Option<f64>, reply: &mut Reply) {
    match score {
        Some(score) => reply.double(score),
        None => reply.null(),
    }
}
