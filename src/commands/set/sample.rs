//! Picking several elements at random, for `SRANDMEMBER`, `HRANDFIELD` and `ZRANDMEMBER`.

use foldhash::{HashSet, HashSetExt};

use crate::commands::{Error, Outcome, Parse, ReplyError};
use crate::resp::{Args, Reply};
use crate::types::Text;

/// A negative count asks for a reply that the size of the collection does not bound. These do.
const MAX_REPEATS: usize = 10_000_000;
const MAX_REPEATED_BYTES: usize = 512 << 20;
/// A pick from a packed collection walks it, so up to this length one walk serves all picks.
const MAX_WALKED: usize = 512;

#[derive(Debug, thiserror::Error)]
#[error("ERR value is out of range")]
struct TooMany;

impl ReplyError for TooMany {}

/// How many elements are wanted, and in what shape.
#[derive(Clone, Copy)]
pub struct Sample {
    count: usize,
    may_repeat: bool,
    with_values: bool,
}

impl Sample {
    /// Reads `count [option]`, where `option` is the word that asks for values.
    pub fn parse(mut args: Args, option: &[u8]) -> Outcome<Self> {
        let count = args.integer_in(-i64::MAX..=i64::MAX)?;
        let word = args.keyword();
        if word.as_deref().is_some_and(|word| word != option) || !args.is_empty() {
            return Err(Error::Syntax.into());
        }
        if word.is_some() && count.abs() > i64::MAX / 2 {
            return Err(TooMany.into());
        }
        Ok(Self {
            count: count.unsigned_abs() as usize,
            may_repeat: count < 0,
            with_values: word.is_some(),
        })
    }

    /// Replies with a sample of the `len` elements in `all`. `pick` draws one, and may miss.
    pub fn reply<'a, V: Copy>(
        self,
        len: usize,
        all: impl Iterator<Item = (Text<'a>, V)>,
        pick: impl Fn() -> Option<(Text<'a>, V)>,
        reply_value: impl Fn(&mut Reply, V),
        reply: &mut Reply,
    ) -> Outcome {
        let count = match self.may_repeat {
            true if self.count > MAX_REPEATS => return Err(TooMany.into()),
            true => self.count,
            false => self.count.min(len),
        };
        let start = reply.len();
        if self.with_values {
            reply.pairs(count);
        } else {
            reply.array(count);
        }
        let write = |(name, value): (Text, V)| {
            if self.with_values {
                reply.pair();
            }
            reply.bulk(name);
            if self.with_values {
                reply_value(reply, value);
            }
            if self.may_repeat && reply.len() - start > MAX_REPEATED_BYTES {
                return Err(TooMany.into());
            }
            Ok(())
        };

        let is_worth_a_walk = len <= MAX_WALKED || count > len / 3;
        let picks = std::iter::repeat_with(pick).flatten();
        match (self.may_repeat, is_worth_a_walk) {
            (true, true) => {
                let all: Vec<_> = all.collect();
                let mut picks = (0..count).map(|_| all[fastrand::usize(..len)]);
                picks.try_for_each(write)
            }
            (true, false) => picks.take(count).try_for_each(write),
            (false, true) => select(all, len, count).take(count).try_for_each(write),
            (false, false) => {
                let mut seen = HashSet::with_capacity(count);
                let distinct = picks.filter(|&(name, _)| seen.insert(name));
                distinct.take(count).try_for_each(write)
            }
        }
    }
}

/// `count` of the `len` items in `all`, in their order, with every choice equally likely.
fn select<T>(
    all: impl Iterator<Item = T>,
    len: usize,
    mut count: usize,
) -> impl Iterator<Item = T> {
    all.zip((1..=len).rev()).filter_map(move |(item, left)| {
        (fastrand::usize(..left) < count).then(|| {
            count -= 1;
            item
        })
    })
}
