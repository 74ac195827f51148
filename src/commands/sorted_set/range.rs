//! Reading, counting and removing a range of a sorted set: by rank, by score or by member.

use std::ops::{Bound, Range};

use super::{End, reply_items};
use crate::commands::parse::index_range;
use crate::commands::{Error, Family, Handler, Outcome, Parse, ReplyError, integer, row};
use crate::resp::{Args, Reply};
use crate::store::{Class, Db};
use crate::text::double;
use crate::types::SortedSet;

pub static FAMILY: Family<Handler> = Family {
    group: "sorted-set",
    category: "@sortedset",
    rows: &[
        row("zrange", -4, "readonly", |db, args, reply| {
            zrange(db, args, reply, None)
        })
        .key(1, "RO access")
        .doc(
            "key start stop [BYSCORE|BYLEX] [REV] [LIMIT offset count] [WITHSCORES]",
            "Lists a range of a sorted set.",
        ),
        row("zrevrange", -4, "readonly", |db, args, reply| {
            zrange(db, args, reply, Some((By::Rank, End::Max)))
        })
        .key(1, "RO access")
        .doc(
            "key start stop [WITHSCORES]",
            "The old form of ZRANGE with REV.",
        ),
        row("zrangebyscore", -4, "readonly", |db, args, reply| {
            zrange(db, args, reply, Some((By::Score, End::Min)))
        })
        .key(1, "RO access")
        .doc(
            "key min max [WITHSCORES] [LIMIT offset count]",
            "The old form of ZRANGE with BYSCORE.",
        ),
        row("zrevrangebyscore", -4, "readonly", |db, args, reply| {
            zrange(db, args, reply, Some((By::Score, End::Max)))
        })
        .key(1, "RO access")
        .doc(
            "key max min [WITHSCORES] [LIMIT offset count]",
            "The old form of ZRANGE with BYSCORE and REV.",
        ),
        row("zrangebylex", -4, "readonly", |db, args, reply| {
            zrange(db, args, reply, Some((By::Member, End::Min)))
        })
        .key(1, "RO access")
        .doc(
            "key min max [LIMIT offset count]",
            "The old form of ZRANGE with BYLEX.",
        ),
        row("zrevrangebylex", -4, "readonly", |db, args, reply| {
            zrange(db, args, reply, Some((By::Member, End::Max)))
        })
        .key(1, "RO access")
        .doc(
            "key max min [LIMIT offset count]",
            "The old form of ZRANGE with BYLEX and REV.",
        ),
        row("zrangestore", -5, "write denyoom", zrangestore)
            .key(1, "OW update")
            .key(2, "RO access")
            .doc(
                "destination source min max [BYSCORE|BYLEX] [REV] [LIMIT offset count]",
                "Stores a range of a sorted set.",
            ),
        row("zcount", 4, "readonly fast", |db, args, reply| {
            count(db, args, reply, By::Score)
        })
        .key(1, "RO access")
        .doc("key min max", "Counts the members between two scores."),
        row("zlexcount", 4, "readonly fast", |db, args, reply| {
            count(db, args, reply, By::Member)
        })
        .key(1, "RO access")
        .doc("key min max", "Counts the members between two strings."),
        row("zremrangebyrank", 4, "write", |db, args, reply| {
            remove(db, args, reply, By::Rank, "zremrangebyrank")
        })
        .key(1, "RW delete")
        .doc("key start stop", "Removes the members between two ranks."),
        row("zremrangebyscore", 4, "write", |db, args, reply| {
            remove(db, args, reply, By::Score, "zremrangebyscore")
        })
        .key(1, "RW delete")
        .doc("key min max", "Removes the members between two scores."),
        row("zremrangebylex", 4, "write", |db, args, reply| {
            remove(db, args, reply, By::Member, "zremrangebylex")
        })
        .key(1, "RW delete")
        .doc("key min max", "Removes the members between two strings."),
    ],
};

#[derive(Debug, thiserror::Error)]
enum RangeError {
    #[error("ERR min or max is not a float")]
    Score,
    #[error("ERR min or max not valid string range item")]
    Member,
    #[error(
        "ERR syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX"
    )]
    LimitByRank,
    #[error("ERR syntax error, WITHSCORES not supported in combination with BYLEX")]
    ScoresByMember,
}

impl ReplyError for RangeError {}

#[derive(Clone, Copy, PartialEq, Eq)]
enum By {
    Rank,
    Score,
    Member,
}

enum Interval<'a> {
    Ranks(i64, i64),
    Scores(Bound<f64>, Bound<f64>),
    Members(Bound<&'a [u8]>, Bound<&'a [u8]>),
    /// From `+`, or up to `-`.
    Nothing,
}

impl<'a> Interval<'a> {
    fn parse(by: By, min: &'a [u8], max: &'a [u8]) -> Outcome<Self> {
        Ok(match by {
            By::Rank => Self::Ranks(integer(min)?, integer(max)?),
            By::Score => Self::Scores(score_bound(min)?, score_bound(max)?),
            By::Member => match (member_bound(min)?, member_bound(max)?) {
                _ if min.starts_with(b"+") || max.starts_with(b"-") => Self::Nothing,
                (min, max) => Self::Members(min, max),
            },
        })
    }

    /// `end` is where indexes count from.
    fn ranks(&self, set: &SortedSet, end: End) -> Range<usize> {
        match *self {
            Self::Ranks(start, stop) => {
                end.ranks(0..set.len(), index_range(start, stop, set.len()))
            }
            Self::Scores(min, max) => set.ranks_by_score((min, max)),
            Self::Members(min, max) => set.ranks_by_member(min, max),
            Self::Nothing => 0..0,
        }
    }
}

fn score_bound(text: &[u8]) -> Result<Bound<f64>, RangeError> {
    match text.strip_prefix(b"(") {
        Some(score) => double::parse_lax(score).map(Bound::Excluded),
        None => double::parse_lax(text).map(Bound::Included),
    }
    .ok_or(RangeError::Score)
}

fn member_bound(text: &[u8]) -> Result<Bound<&[u8]>, RangeError> {
    match text {
        [b'(', member @ ..] => Ok(Bound::Excluded(member)),
        [b'[', member @ ..] => Ok(Bound::Included(member)),
        [b'+' | b'-'] | [b'+' | b'-', 0, ..] => Ok(Bound::Unbounded),
        _ => Err(RangeError::Member),
    }
}

/// The arguments of `ZRANGE` after its key.
struct Query<'a> {
    interval: Interval<'a>,
    end: End,
    /// The places, from that end of the interval, that `LIMIT` leaves.
    window: Range<usize>,
    with_scores: bool,
}

impl<'a> Query<'a> {
    /// `implied` is what the name of an old form says, which its options then may not.
    fn parse(mut args: Args<'a>, implied: Option<(By, End)>, is_stored: bool) -> Outcome<Self> {
        let (first, second) = (args.bytes()?, args.bytes()?);
        let (mut by, mut end) = implied.unzip();
        let (mut offset, mut count, mut with_scores) = (0, -1, false);
        while let Some(option) = args.keyword() {
            match &*option {
                b"WITHSCORES" if !is_stored => with_scores = true,
                b"LIMIT" if args.len() >= 2 => (offset, count) = (args.integer()?, args.integer()?),
                b"REV" if end.is_none() => end = Some(End::Max),
                b"BYSCORE" if by.is_none() => by = Some(By::Score),
                b"BYLEX" if by.is_none() => by = Some(By::Member),
                _ => return Err(Error::Syntax.into()),
            }
        }
        let (by, end) = (by.unwrap_or(By::Rank), end.unwrap_or(End::Min));
        let (min, max) = match (by, end) {
            (By::Rank, _) if count != -1 => return Err(RangeError::LimitByRank.into()),
            (By::Member, _) if with_scores => return Err(RangeError::ScoresByMember.into()),
            (By::Rank, _) | (_, End::Min) => (first, second),
            (_, End::Max) => (second, first),
        };
        // A negative offset skips everything, and a negative count takes everything.
        let [offset, count] = [offset, count].map(|n| usize::try_from(n).unwrap_or(usize::MAX));
        let offset = if by == By::Rank { 0 } else { offset };
        Ok(Self {
            interval: Interval::parse(by, min, max)?,
            end,
            window: offset..offset.saturating_add(count),
            with_scores,
        })
    }

    fn ranks(&self, set: &SortedSet) -> Range<usize> {
        self.end
            .ranks(self.interval.ranks(set, self.end), self.window.clone())
    }
}

/// `ZRANGE key start stop [BYSCORE|BYLEX] [REV] [LIMIT offset count] [WITHSCORES]` and its five
/// old forms
fn zrange(db: &mut Db, mut args: Args, reply: &mut Reply, implied: Option<(By, End)>) -> Outcome {
    let (key, query) = (args.bytes()?, Query::parse(args, implied, false)?);
    match db.read_as::<SortedSet>(key)? {
        Some(set) => {
            let ranks = query.ranks(set);
            reply_items(
                ranks.len(),
                query.end.walk(set, ranks),
                query.with_scores,
                reply,
            );
        }
        None => reply.array(0),
    }
    Ok(())
}

/// `ZRANGESTORE destination source min max [BYSCORE|BYLEX] [REV] [LIMIT offset count]`
fn zrangestore(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let (destination, source) = (args.bytes()?, args.bytes()?);
    let query = Query::parse(args, None, true)?;
    let source = db.read_as::<SortedSet>(source)?;
    let result = source.map_or_else(SortedSet::default, |set| {
        set.range(query.ranks(set)).collect()
    });
    reply.count(result.len());
    db.entry(destination)
        .set_collection(result, Class::SortedSet.event("zrangestore"));
    Ok(())
}

/// `ZCOUNT key min max` and `ZLEXCOUNT key min max`
fn count(db: &mut Db, mut args: Args, reply: &mut Reply, by: By) -> Outcome {
    let key = args.bytes()?;
    let interval = Interval::parse(by, args.bytes()?, args.bytes()?)?;
    let set = db.read_as::<SortedSet>(key)?;
    reply.count(set.map_or(0, |set| interval.ranks(set, End::Min).len()));
    Ok(())
}

/// `ZREMRANGEBYRANK key start stop` and its two twins
fn remove(db: &mut Db, mut args: Args, reply: &mut Reply, by: By, name: &'static str) -> Outcome {
    let (key, mut removed) = (args.bytes()?, 0);
    let interval = Interval::parse(by, args.bytes()?, args.bytes()?)?;
    if let Some(mut set) = db.edit::<SortedSet>(key)? {
        let ranks = interval.ranks(&set, End::Min);
        removed = ranks.len();
        if removed == set.len() {
            set.clear();
        } else {
            set.remove_range(ranks);
        }
        set.changed_if(removed > 0, Class::SortedSet.event(name));
    }
    reply.count(removed);
    Ok(())
}
