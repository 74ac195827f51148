//! Sorted sets: the commands on single members.

mod algebra;
mod items;
mod pop;
mod range;

use items::{End, reply_items, reply_score};

use super::error::{Error, Outcome, ReplyError};
use super::row::{Handler, row};
use super::scan::scan_collection;
use super::set::Sample;
use super::{Family, Keyword, Parse};
use crate::resp::{Args, Reply};
use crate::store::{Class, Db};
use crate::text::double;
use crate::types::SortedSet;
use crate::types::sorted_set::builder::Builder;

/// From this many members on, a new set is made at once.
const MANY: usize = 16;

pub static FAMILIES: &[&Family<Handler>] =
    &[&FAMILY, &range::FAMILY, &pop::FAMILY, &algebra::FAMILY];

static FAMILY: Family<Handler> = Family {
    group: "sorted-set",
    category: "@sortedset",
    rows: &[
        row("zadd", -4, "write denyoom fast", |db, args, reply| {
            zadd(db, args, reply, AddOptions::empty())
        })
        .key(1, "RW update")
        .doc(
            "key [NX|XX] [GT|LT] [CH] [INCR] (score member) ...",
            "Adds members to a sorted set, or changes their scores.",
        ),
        row("zincrby", 4, "write denyoom fast", |db, args, reply| {
            zadd(db, args, reply, AddOptions::INCR)
        })
        .key(1, "RW access update")
        .doc("key increment member", "Adds to a member's score."),
        row("zrem", -3, "write fast", zrem)
            .key(1, "RW delete")
            .doc("key member ...", "Removes members from a sorted set."),
        row("zcard", 2, "readonly fast", zcard)
            .key(1, "RO")
            .doc("key", "Counts the members of a sorted set."),
        row("zscore", 3, "readonly fast", zscore)
            .key(1, "RO access")
            .doc("key member", "Reads a member's score."),
        row("zmscore", -3, "readonly fast", zmscore)
            .key(1, "RO access")
            .doc("key member ...", "Reads the scores of several members."),
        row("zrank", -3, "readonly fast", |db, args, reply| {
            zrank(db, args, reply, End::Min, "zrank")
        })
        .key(1, "RO access")
        .doc(
            "key member [WITHSCORE]",
            "Tells a member's place, counting from the lowest score.",
        ),
        row("zrevrank", -3, "readonly fast", |db, args, reply| {
            zrank(db, args, reply, End::Max, "zrevrank")
        })
        .key(1, "RO access")
        .doc(
            "key member [WITHSCORE]",
            "Tells a member's place, counting from the highest score.",
        ),
        row("zrandmember", -2, "readonly", zrandmember)
            .key(1, "RO access")
            .tips("nondeterministic_output")
            .doc(
                "key [count [WITHSCORES]]",
                "Picks members of a sorted set at random.",
            ),
        row("zscan", -3, "readonly", zscan)
            .key(1, "RO access")
            .tips("nondeterministic_output")
            .doc(
                "key cursor [MATCH pattern] [COUNT count] [NOSCORES]",
                "Lists the members of a sorted set a few at a time.",
            ),
    ],
};

#[derive(Debug, thiserror::Error)]
enum AddError {
    #[error("ERR XX and NX options at the same time are not compatible")]
    NxWithXx,
    #[error("ERR GT, LT, and/or NX options at the same time are not compatible")]
    Comparisons,
    #[error("ERR INCR option supports a single increment-element pair")]
    ManyIncrements,
    #[error("ERR resulting score is not a number (NaN)")]
    NotANumber,
}

impl ReplyError for AddError {}

bitflags::bitflags! {
    #[derive(Clone, Copy)]
    struct AddOptions: u8 {
        const NX = 1;
        const XX = 1 << 1;
        const GT = 1 << 2;
        const LT = 1 << 3;
        const CH = 1 << 4;
        const INCR = 1 << 5;
    }
}

impl AddOptions {
    #[inline]
    fn named(word: &[u8]) -> Option<Self> {
        // A score seldom begins with a letter, and need not be put in upper case.
        word.first().filter(|byte| byte.is_ascii_alphabetic())?;
        Self::from_name(str::from_utf8(&Keyword::new(word)).ok()?)
    }

    #[inline]
    fn check(self, pairs: usize) -> Result<(), AddError> {
        if self.contains(Self::NX | Self::XX) {
            Err(AddError::NxWithXx)
        } else if (self & (Self::NX | Self::GT | Self::LT))
            .bits()
            .count_ones()
            > 1
        {
            Err(AddError::Comparisons)
        } else if self.contains(Self::INCR) && pairs > 1 {
            Err(AddError::ManyIncrements)
        } else {
            Ok(())
        }
    }

    /// The score that a member with `old` gets, unless the options refuse it.
    #[inline]
    fn apply(self, old: Option<f64>, given: f64) -> Option<f64> {
        let Some(old) = old else {
            return (!self.contains(Self::XX)).then_some(given);
        };
        let new = if self.contains(Self::INCR) {
            old + given
        } else {
            given
        };
        let is_refused = self.contains(Self::NX)
            || (self.contains(Self::GT) && new <= old)
            || (self.contains(Self::LT) && new >= old);
        (!is_refused).then_some(new)
    }
}

/// `ZADD key [NX|XX] [GT|LT] [CH] [INCR] score member [score member ...]` and
/// `ZINCRBY key increment member`
fn zadd(db: &mut Db, mut args: Args, reply: &mut Reply, mut options: AddOptions) -> Outcome {
    let key = args.bytes()?;
    while let Some(option) = args.get(0).and_then(AddOptions::named) {
        options |= option;
        args.next();
    }
    let count = args.len() / 2;
    let pairs = args.pairs().filter(|_| count > 0).ok_or(Error::Syntax)?;
    options.check(count)?;
    let mut items = pairs.map(|(score, member)| Some((member, double::parse(score)?)));
    // The first score is kept, since there is mostly one. The others are parsed twice.
    let first = items
        .next()
        .flatten()
        .filter(|_| items.clone().all(|item| item.is_some()));
    let first = first.ok_or(Error::NotFloat)?;

    let mut set = db.edit_or_create::<SortedSet>(key)?;
    let (mut added, mut changed, mut new) = (0, 0, None);
    let items = [first].into_iter().chain(items.flatten());
    if count >= MANY && set.len() == 0 && !options.contains(AddOptions::XX) {
        let mut all = Builder::default();
        items
            .clone()
            .for_each(|(member, score)| all.add(member, score));
        // What a repeated member gets depends on the options.
        if let Ok(all) = all.finish() {
            (*set, added, changed) = (all, count, count);
        }
    }
    for (member, given) in items.take(count - added) {
        let old = set.update(member, |old| {
            new = options.apply(old, given);
            new.filter(|score| !score.is_nan())
        });
        // Only an increment makes NaN, and that is alone, so nothing has changed.
        if new.is_some_and(f64::is_nan) {
            return Err(AddError::NotANumber.into());
        }
        added += usize::from(new.is_some() && old.is_none());
        changed += usize::from(new.is_some() && old != new);
    }
    if options.contains(AddOptions::INCR) {
        set.changed_if(changed > 0, Class::SortedSet.event("zincr"));
        reply_score(new, reply);
    } else {
        set.changed_if(changed > 0, Class::SortedSet.event("zadd"));
        reply.count(if options.contains(AddOptions::CH) {
            changed
        } else {
            added
        });
    }
    Ok(())
}

/// `ZREM key member [member ...]`
fn zrem(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let mut removed = 0;
    if let Some(mut set) = db.edit::<SortedSet>(args.bytes()?)? {
        removed = args.filter(|member| set.remove(member)).count();
        set.changed_if(removed > 0, Class::SortedSet.event("zrem"));
    }
    reply.count(removed);
    Ok(())
}

/// `ZCARD key`
fn zcard(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    reply.count(
        db.read_as::<SortedSet>(args.bytes()?)?
            .map_or(0, SortedSet::len),
    );
    Ok(())
}

/// `ZSCORE key member`
fn zscore(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let (set, member) = (db.read_as::<SortedSet>(args.bytes()?)?, args.bytes()?);
    reply_score(set.and_then(|set| set.score(member)), reply);
    Ok(())
}

/// `ZMSCORE key member [member ...]`
fn zmscore(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let set = db.read_as::<SortedSet>(args.bytes()?)?;
    reply.array(args.len());
    args.for_each(|member| reply_score(set.and_then(|set| set.score(member)), reply));
    Ok(())
}

/// `ZRANK key member [WITHSCORE]` and `ZREVRANK`
fn zrank(db: &mut Db, mut args: Args, reply: &mut Reply, end: End, name: &'static str) -> Outcome {
    let (key, member) = (args.bytes()?, args.bytes()?);
    let with_score = match args.keyword().as_deref() {
        None => false,
        Some(_) if !args.is_empty() => return Err(Error::Arity(name).into()),
        Some(b"WITHSCORE") => true,
        Some(_) => return Err(Error::Syntax.into()),
    };
    let found = db.read_as::<SortedSet>(key)?.and_then(|set| {
        let (rank, score) = set.rank(member)?;
        Some((end.ranks(0..set.len(), rank..rank + 1).start, score))
    });
    match (found, with_score) {
        (None, false) => reply.null(),
        (None, true) => reply.null_array(),
        (Some((place, _)), false) => reply.count(place),
        (Some((place, score)), true) => {
            reply.array(2);
            reply.count(place);
            reply.double(score);
        }
    }
    Ok(())
}

/// `ZRANDMEMBER key [count [WITHSCORES]]`
fn zrandmember(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let key = args.bytes()?;
    let sample = (!args.is_empty()).then(|| Sample::parse(args, b"WITHSCORES"));
    match (sample.transpose()?, db.read_as::<SortedSet>(key)?) {
        (None, set) => reply.bulk_or_null(set.and_then(SortedSet::random).map(|(it, _)| it)),
        (Some(_), None) => reply.array(0),
        (Some(sample), Some(set)) => {
            // Asked for all of a set, Redis lists it from the highest score.
            let all = set.iter().rev();
            sample.reply(set.len(), all, || set.random(), Reply::double, reply)?;
        }
    }
    Ok(())
}

/// `ZSCAN key cursor [MATCH pattern] [COUNT count] [NOSCORES]`
fn zscan(db: &mut Db, args: Args, reply: &mut Reply) -> Outcome {
    scan_collection(db, args, reply, |set: &SortedSet, cursor, page| {
        set.scan(cursor, |member, score| {
            page.offer_pair(member, double::format(score).as_bytes());
        })
    })
}
