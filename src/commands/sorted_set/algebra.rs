//! Unions, intersections and differences of sorted sets. A plain set counts as one whose scores are
//! all 1, and a missing key as an empty one.

use std::cmp::Ordering;

use foldhash::{HashMap, HashMapExt};

use super::reply_items;
use crate::commands::set::Operation::{self, Difference, Intersection, Union};
use crate::commands::set::{limit, prefers_probing, room_for_union};
use crate::commands::{Error, Family, Handler, Outcome, Parse, ReplyError, row};
use crate::resp::{Args, OwnedArgs, Reply};
use crate::store::{Class, Db, Recorder, View, WrongType};
use crate::text::double;
use crate::types::{Either, Set, SortedSet, Text};

pub static FAMILY: Family<Handler> = Family {
    group: "sorted-set",
    category: "@sortedset",
    rows: &[
        row("zunion", -3, "readonly", |db, args, reply| {
            combine(db, args, reply, Union, "zunion")
        })
        .counted_keys(1, "RO access")
        .doc(
            "numkeys key ... [WEIGHTS weight ...] [AGGREGATE (SUM|MIN|MAX|COUNT)] [WITHSCORES]",
            "Lists the members that any of the sorted sets has.",
        ),
        row("zinter", -3, "readonly", |db, args, reply| {
            combine(db, args, reply, Intersection, "zinter")
        })
        .counted_keys(1, "RO access")
        .doc(
            "numkeys key ... [WEIGHTS weight ...] [AGGREGATE (SUM|MIN|MAX|COUNT)] [WITHSCORES]",
            "Lists the members that all of the sorted sets have.",
        ),
        row("zdiff", -3, "readonly", |db, args, reply| {
            combine(db, args, reply, Difference, "zdiff")
        })
        .counted_keys(1, "RO access")
        .doc(
            "numkeys key ... [WITHSCORES]",
            "Lists the members that only the first sorted set has.",
        ),
        row("zunionstore", -4, "write denyoom", |db, args, reply| {
            store(db, args, reply, Union, "zunionstore")
        })
        .key(1, "OW update")
        .counted_keys(2, "RO access")
        .doc(
            "destination numkeys key ... [WEIGHTS weight ...] [AGGREGATE (SUM|MIN|MAX|COUNT)]",
            "Stores the union of sorted sets.",
        ),
        row("zinterstore", -4, "write denyoom", |db, args, reply| {
            store(db, args, reply, Intersection, "zinterstore")
        })
        .key(1, "OW update")
        .counted_keys(2, "RO access")
        .doc(
            "destination numkeys key ... [WEIGHTS weight ...] [AGGREGATE (SUM|MIN|MAX|COUNT)]",
            "Stores the intersection of sorted sets.",
        ),
        row("zdiffstore", -4, "write denyoom", |db, args, reply| {
            store(db, args, reply, Difference, "zdiffstore")
        })
        .key(1, "OW update")
        .counted_keys(2, "RO access")
        .doc(
            "destination numkeys key ...",
            "Stores the difference of sorted sets.",
        ),
        row("zintercard", -3, "readonly", zintercard)
            .counted_keys(1, "RO access")
            .doc(
                "numkeys key ... [LIMIT limit]",
                "Counts the members that all of the sorted sets have.",
            ),
    ],
};

#[derive(Debug, thiserror::Error)]
enum AlgebraError {
    #[error("ERR at least 1 input key is needed for '{0}' command")]
    NoKeys(&'static str),
    #[error("ERR weight value is not a float")]
    Weight,
}

impl ReplyError for AlgebraError {}

type Item<'a> = (Text<'a>, f64);

/// One key's value, of which at most one kind is there.
#[derive(Clone, Copy)]
struct Input<'a> {
    sorted: Option<&'a SortedSet>,
    plain: Option<&'a Set>,
    weight: f64,
    /// Every member scores 1.
    is_counted: bool,
}

impl<'a> Input<'a> {
    fn of(view: Option<View<'a>>) -> Result<Self, WrongType> {
        let sorted = view.and_then(|view| view.get().ok());
        let plain = view
            .filter(|_| sorted.is_none())
            .map(View::get)
            .transpose()?;
        Ok(Self {
            sorted,
            plain,
            weight: 1.0,
            is_counted: false,
        })
    }

    fn len(&self) -> usize {
        self.sorted.map_or(0, SortedSet::len) + self.plain.map_or(0, Set::len)
    }

    /// With its weight, which may make it NaN.
    fn score(&self, member: &[u8]) -> Option<f64> {
        let score = match self.plain {
            Some(set) => set.contains(member).then_some(1.0),
            None => self.sorted?.score(member),
        };
        Some(self.weighted(score?))
    }

    fn weighted(&self, score: f64) -> f64 {
        self.weight * if self.is_counted { 1.0 } else { score }
    }

    fn iter(self) -> impl Iterator<Item = Item<'a>> {
        let plain = self.plain.into_iter().flat_map(Set::iter);
        let items = match self.sorted {
            Some(set) => Either::Left(set.iter()),
            None => Either::Right(plain.map(|member| (member, 1.0))),
        };
        items.map(move |(member, score)| (member, nan_to_zero(self.weighted(score))))
    }
}

/// Reads `numkeys key [key ...]`, and looks the keys up.
fn inputs<'a>(db: &'a mut Db, args: &mut Args, name: &'static str) -> Outcome<Vec<Input<'a>>> {
    let count = usize::try_from(args.integer()?).ok().filter(|&n| n > 0);
    let count = count.ok_or(AlgebraError::NoKeys(name))?;
    let keys = args.split_off(count).ok_or(Error::Syntax)?;
    for key in keys.clone() {
        Input::of(db.read(key))?;
    }
    Ok(keys
        .map(|key| Input::of(db.peek(key)))
        .collect::<Result<_, _>>()?)
}

#[derive(Clone, Copy)]
enum Aggregate {
    Sum,
    Min,
    Max,
    /// The sum of the weights.
    Count,
}

impl Aggregate {
    fn apply(self, total: f64, score: f64) -> f64 {
        match self {
            Self::Sum | Self::Count => nan_to_zero(total + score),
            Self::Min if score < total => score,
            Self::Max if score > total => score,
            Self::Min | Self::Max => total,
        }
    }
}

fn nan_to_zero(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

/// Reads the options and works the result out, in order. Also returns whether scores are wanted.
fn evaluate<'a>(
    mut inputs: Vec<Input<'a>>,
    mut args: Args,
    operation: Operation,
    is_stored: bool,
) -> Outcome<(Vec<Item<'a>>, bool)> {
    let (mut aggregate, mut with_scores) = (Aggregate::Sum, false);
    while let Some(option) = args.keyword() {
        match &*option {
            b"WEIGHTS" if operation != Difference && args.len() >= inputs.len() => {
                for input in &mut inputs {
                    input.weight = double::parse(args.bytes()?).ok_or(AlgebraError::Weight)?;
                }
            }
            b"AGGREGATE" if operation != Difference => {
                aggregate = match args.keyword().as_deref() {
                    Some(b"SUM") => Aggregate::Sum,
                    Some(b"MIN") => Aggregate::Min,
                    Some(b"MAX") => Aggregate::Max,
                    Some(b"COUNT") => Aggregate::Count,
                    _ => return Err(Error::Syntax.into()),
                }
            }
            b"WITHSCORES" if !is_stored => with_scores = true,
            _ => return Err(Error::Syntax.into()),
        }
    }
    for input in &mut inputs {
        input.is_counted = matches!(aggregate, Aggregate::Count);
    }
    let mut items = match operation {
        Union => union(inputs, aggregate),
        Intersection => intersection(inputs, aggregate).collect(),
        Difference => difference(inputs[0], &inputs[1..]),
    };
    items.sort_unstable_by(|(a, a_score), (b, b_score)| {
        let by_score = a_score.partial_cmp(b_score).unwrap_or(Ordering::Equal);
        by_score.then_with(|| a[..].cmp(b))
    });
    Ok((items, with_scores))
}

fn union(mut inputs: Vec<Input<'_>>, aggregate: Aggregate) -> Vec<Item<'_>> {
    // Rounding depends on the order of a sum, and Redis begins with the smallest set.
    inputs.sort_by_key(Input::len);
    let mut totals = HashMap::with_capacity(room_for_union(inputs.iter().map(Input::len)));
    (inputs.into_iter().flat_map(Input::iter)).for_each(|(member, score)| {
        totals
            .entry(member)
            .and_modify(|total| *total = aggregate.apply(*total, score))
            .or_insert(score);
    });
    totals.into_iter().collect()
}

fn intersection(
    mut inputs: Vec<Input<'_>>,
    aggregate: Aggregate,
) -> impl Iterator<Item = Item<'_>> {
    inputs.sort_by_key(Input::len);
    inputs[0].iter().filter_map(move |(member, score)| {
        let add = |total, input: &Input| Some(aggregate.apply(total, input.score(&member)?));
        Some((member, inputs[1..].iter().try_fold(score, add)?))
    })
}

fn difference<'a>(first: Input<'a>, others: &[Input<'a>]) -> Vec<Item<'a>> {
    if prefers_probing(first.len(), others.iter().map(Input::len)) {
        let is_unique = |(member, _): &Item| others.iter().all(|it| it.score(member).is_none());
        return first.iter().filter(is_unique).collect();
    }
    let mut left: HashMap<_, _> = first.iter().collect();
    for (member, _) in others.iter().copied().flat_map(Input::iter) {
        left.remove(&member);
    }
    left.into_iter().collect()
}

/// `ZUNION numkeys key [key ...] [WEIGHTS ...] [AGGREGATE ...] [WITHSCORES]` and its two twins
fn combine(
    db: &mut Db,
    mut args: Args,
    reply: &mut Reply,
    operation: Operation,
    name: &'static str,
) -> Outcome {
    let (items, with_scores) = evaluate(inputs(db, &mut args, name)?, args, operation, false)?;
    reply_items(items.len(), items.into_iter(), with_scores, reply);
    Ok(())
}

/// `ZUNIONSTORE destination numkeys key [key ...] [WEIGHTS ...] [AGGREGATE ...]` and its two twins
fn store(
    db: &mut Db,
    mut args: Args,
    reply: &mut Reply,
    operation: Operation,
    name: &'static str,
) -> Outcome {
    let destination = args.bytes()?;
    let inputs = inputs(db, &mut args, name)?;
    let is_counted = args.clone().any(|word| word.eq_ignore_ascii_case(b"COUNT"));
    let (items, _) = evaluate(inputs, args, operation, true)?;
    let result: SortedSet = items.into_iter().collect();
    reply.count(result.len());
    let mut entry = db.entry(destination);
    // Valkey and older versions of Redis would pass over `AGGREGATE COUNT`, and lose the key.
    if is_counted && let Some(recorder) = entry.recorder() {
        record_whole(recorder, &result);
    }
    entry.set_collection(result, Class::SortedSet.event(name));
    Ok(())
}

fn record_whole(mut recorder: Recorder, set: &SortedSet) {
    recorder.command("DEL", []);
    let mut items = set.iter().peekable();
    while items.peek().is_some() {
        let mut words = OwnedArgs::default();
        for (member, score) in items.by_ref().take(1000) {
            words.push(double::format(score).as_bytes());
            words.push(&member);
        }
        recorder.command("ZADD", words.args());
    }
}

/// `ZINTERCARD numkeys key [key ...] [LIMIT limit]`
fn zintercard(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let members = intersection(inputs(db, &mut args, "zintercard")?, Aggregate::Sum);
    reply.count(members.take(limit(args)?).count());
    Ok(())
}
