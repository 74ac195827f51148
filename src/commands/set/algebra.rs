//! Unions, intersections and differences of sets. A missing key is an empty set.

use foldhash::{HashSet, HashSetExt};

use crate::commands::{Error, Family, Handler, Outcome, Parse, ReplyError, row};
use crate::resp::{Args, Reply};
use crate::store::{Class, Db};
use crate::text::number::parse_i64;
use crate::types::set::builder::{Builder, arrange};
use crate::types::{Element, Set};
use Operation::{Difference, Intersection, Union};

const UNORDERED: &str = "nondeterministic_output_order";

pub static FAMILY: Family<Handler> = Family {
    group: "set",
    category: "@set",
    rows: &[
        row("sunion", -2, "readonly", |db, args, reply| {
            combine(db, args, reply, Union)
        })
        .keys(1, -1, 1, "RO access")
        .tips(UNORDERED)
        .doc("key ...", "Lists the members that any of the sets has."),
        row("sinter", -2, "readonly", sinter)
            .keys(1, -1, 1, "RO access")
            .tips(UNORDERED)
            .doc("key ...", "Lists the members that all of the sets have."),
        row("sdiff", -2, "readonly", |db, args, reply| {
            combine(db, args, reply, Difference)
        })
        .keys(1, -1, 1, "RO access")
        .tips(UNORDERED)
        .doc("key ...", "Lists the members that only the first set has."),
        row("sunionstore", -3, "write denyoom", |db, args, reply| {
            store(db, args, reply, Union, "sunionstore")
        })
        .key(1, "OW update")
        .keys(2, -1, 1, "RO access")
        .doc("destination key ...", "Stores the union of sets."),
        row("sinterstore", -3, "write denyoom", |db, args, reply| {
            store(db, args, reply, Intersection, "sinterstore")
        })
        .key(1, "RW update")
        .keys(2, -1, 1, "RO access")
        .doc("destination key ...", "Stores the intersection of sets."),
        row("sdiffstore", -3, "write denyoom", |db, args, reply| {
            store(db, args, reply, Difference, "sdiffstore")
        })
        .key(1, "OW update")
        .keys(2, -1, 1, "RO access")
        .doc("destination key ...", "Stores the difference of sets."),
        row("sintercard", -3, "readonly", sintercard)
            .counted_keys(1, "RO access")
            .doc(
                "numkeys key ... [LIMIT limit]",
                "Counts the members that all of the sets have.",
            ),
    ],
};

#[derive(Debug, thiserror::Error)]
enum AlgebraError {
    #[error("ERR LIMIT can't be negative")]
    Limit,
}

impl ReplyError for AlgebraError {}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Operation {
    Union,
    Intersection,
    Difference,
}

/// `SUNION key [key ...]` and `SDIFF key [key ...]`
fn combine(db: &mut Db, args: Args, reply: &mut Reply, operation: Operation) -> Outcome {
    let mut members = apply(operation, db.read_all(args)?);
    arrange(&mut members);
    reply.set(members.len());
    members.iter().for_each(|member| reply.bulk(member.text()));
    Ok(())
}

/// `SUNIONSTORE destination key [key ...]` and its two twins
fn store(
    db: &mut Db,
    mut args: Args,
    reply: &mut Reply,
    operation: Operation,
    name: &'static str,
) -> Outcome {
    let destination = args.bytes()?;
    let members = apply(operation, db.read_all(args)?);
    let has_text = || members.iter().any(|it| matches!(it, Element::Bytes(_)));
    let mut result = match operation {
        Intersection if has_text() => Builder::in_insertion_order(members.len()),
        _ => Builder::expecting(members.len()),
    };
    members.into_iter().for_each(|member| result.add(member));
    let result = result.finish().expect("the members are distinct");
    reply.count(result.len());
    db.entry(destination)
        .set_collection(result, Class::Set.event(name));
    Ok(())
}

/// `SINTER key [key ...]`
fn sinter(db: &mut Db, args: Args, reply: &mut Reply) -> Outcome {
    let (members, start) = (intersection(db.read_all(args)?), reply.mark());
    let count = members.map(|member| reply.bulk(member.text())).count();
    reply.insert_at(start, |reply| reply.set(count));
    Ok(())
}

/// `SINTERCARD numkeys key [key ...] [LIMIT limit]`
fn sintercard(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let count = args.at_least_one("numkeys")?;
    let keys = args.split_off(count).ok_or(Error::KeysBeyondArgs)?;
    let limit = limit(args)?;
    reply.count(intersection(db.read_all(keys)?).take(limit).count());
    Ok(())
}

/// Reads the `[LIMIT limit]` that ends a count of an intersection, where 0 means none.
pub fn limit(mut args: Args) -> Outcome<usize> {
    let mut limit = 0;
    while let Some(option) = args.keyword() {
        if &*option != b"LIMIT" {
            return Err(Error::Syntax.into());
        }
        limit = parse_i64(args.bytes()?)
            .and_then(|limit| usize::try_from(limit).ok())
            .ok_or(AlgebraError::Limit)?;
    }
    Ok(if limit == 0 { usize::MAX } else { limit })
}

/// The members of the result, in the order that they are found in.
fn apply(operation: Operation, sets: Vec<Option<&Set>>) -> Vec<Element<'_>> {
    match (operation, sets.as_slice()) {
        (Union, _) => union(sets.into_iter().flatten().collect()),
        (Intersection, _) => intersection(sets).collect(),
        (Difference, [Some(first), others @ ..]) => {
            difference(first, others.iter().flatten().copied().collect())
        }
        (Difference, _) => Vec::new(),
    }
}

fn union(sets: Vec<&Set>) -> Vec<Element<'_>> {
    let room = room_for_union(sets.iter().map(|set| set.len()));
    let (mut seen, mut members) = (HashSet::with_capacity(room), Vec::with_capacity(room));
    for set in sets {
        (set.elements().filter(|&member| seen.insert(member))).for_each(|it| members.push(it));
    }
    members
}

/// Enough for most unions of sets of these lengths, and at most twice what any needs.
pub fn room_for_union(lens: impl Iterator<Item = usize> + Clone) -> usize {
    lens.clone().sum::<usize>().min(2 * lens.max().unwrap_or(0))
}

/// Walks the smallest set, in its order.
fn intersection(sets: Vec<Option<&Set>>) -> impl Iterator<Item = Element<'_>> {
    let mut sets: Vec<_> = sets.into_iter().collect::<Option<_>>().unwrap_or_default();
    sets.sort_by_key(|set| set.len());
    let candidates = sets.first().copied().into_iter().flat_map(Set::elements);
    let mut others: Vec<_> = sets.into_iter().skip(1).map(Set::prober).collect();
    candidates.filter(move |&member| others.iter_mut().all(|has| has(member)))
}

fn difference<'a>(first: &'a Set, others: Vec<&'a Set>) -> Vec<Element<'a>> {
    let mut members = Vec::with_capacity(first.len());
    first.elements().for_each(|member| members.push(member));
    if prefers_probing(first.len(), others.iter().map(|set| set.len())) {
        for mut has in others.into_iter().map(Set::prober) {
            members.retain(|&member| !has(member));
        }
    } else {
        let mut left: HashSet<_> = members.iter().copied().collect();
        (others.into_iter().flat_map(Set::elements)).for_each(|member| _ = left.remove(&member));
        arrange(&mut members);
        members.retain(|member| left.contains(member));
    }
    members
}

/// Whether a difference costs less by looking for each of the first set's members in all the others
/// than by removing all their members from a copy of it. A probe costs about half a change.
pub fn prefers_probing(first: usize, others: impl ExactSizeIterator<Item = usize>) -> bool {
    first * (1 + others.len()) / 2 <= first + others.sum::<usize>()
}
