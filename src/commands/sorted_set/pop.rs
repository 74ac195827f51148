//! Taking members from either end of a sorted set, and waiting for some to take.

use super::End;
use crate::commands::parse::multi_pop;
use crate::commands::{Error, Family, Handler, Outcome, Parse, Wait, row};
use crate::resp::{Args, Reply};
use crate::store::{Class, Db, Edit};
use crate::types::SortedSet;

const KEYS: &str = "RW access delete";

pub static FAMILY: Family<Handler> = Family {
    group: "sorted-set",
    category: "@sortedset",
    rows: &[
        row("zpopmin", -2, "write fast", |db, args, reply| {
            zpop(db, args, reply, End::Min)
        })
        .key(1, KEYS)
        .doc("key [count]", "Takes the members with the lowest scores."),
        row("zpopmax", -2, "write fast", |db, args, reply| {
            zpop(db, args, reply, End::Max)
        })
        .key(1, KEYS)
        .doc("key [count]", "Takes the members with the highest scores."),
        row("zmpop", -4, "write", zmpop).counted_keys(1, KEYS).doc(
            "numkeys key ... (MIN|MAX) [COUNT count]",
            "Takes members from the first sorted set that has any.",
        ),
        row("bzpopmin", -3, "write blocking fast", |db, args, reply| {
            bzpop(db, args, reply, End::Min)
        })
        .keys(1, -2, 1, KEYS)
        .doc(
            "key ... timeout",
            "Takes the member with the lowest score, or waits for one.",
        ),
        row("bzpopmax", -3, "write blocking fast", |db, args, reply| {
            bzpop(db, args, reply, End::Max)
        })
        .keys(1, -2, 1, KEYS)
        .doc(
            "key ... timeout",
            "Takes the member with the highest score, or waits for one.",
        ),
        row("bzmpop", -5, "write blocking", bzmpop)
            .counted_keys(2, KEYS)
            .doc(
                "timeout numkeys key ... (MIN|MAX) [COUNT count]",
                "Takes members from the first sorted set that has any, or waits for one.",
            ),
    ],
};

/// Takes `count` members, which must exist, and replies with each and its score after `header`.
fn pop(
    set: &mut Edit<SortedSet>,
    end: End,
    count: usize,
    header: fn(&mut Reply),
    reply: &mut Reply,
) {
    let ranks = end.ranks(0..set.len(), 0..count);
    for (member, score) in end.walk(set, ranks.clone()) {
        header(reply);
        reply.bulk(member);
        reply.double(score);
    }
    set.remove_range(ranks);
    let name = match end {
        End::Min => "zpopmin",
        End::Max => "zpopmax",
    };
    set.changed_if(count > 0, Class::SortedSet.event(name));
}

/// `ZPOPMIN key [count]` and `ZPOPMAX key [count]`
fn zpop(db: &mut Db, mut args: Args, reply: &mut Reply, end: End) -> Outcome {
    let key = args.bytes()?;
    let count = match args.len() {
        0 => None,
        1 => Some(args.amount()?),
        _ => return Err(Error::Syntax.into()),
    };
    match (db.edit::<SortedSet>(key)?, count) {
        (None, _) => reply.array(0),
        (Some(mut set), None) => pop(&mut set, end, 1, |reply| reply.array(2), reply),
        (Some(mut set), Some(count)) => {
            let count = count.min(set.len());
            reply.pairs(count);
            pop(&mut set, end, count, Reply::pair, reply);
        }
    }
    Ok(())
}

/// `BZPOPMIN key [key ...] timeout` and `BZPOPMAX key [key ...] timeout`
fn bzpop(db: &mut Db, mut args: Args, reply: &mut Reply, end: End) -> Outcome {
    let keys = args.split_off(args.len() - 1).ok_or(Error::Syntax)?;
    let deadline = Wait::seconds(args.bytes()?, db.now())?;
    for key in keys.clone() {
        if let Some(mut set) = db.edit::<SortedSet>(key)? {
            reply.array(3);
            reply.bulk(key);
            pop(&mut set, end, 1, |_| {}, reply);
            return Ok(());
        }
    }
    Err(Wait::on::<SortedSet>(keys, deadline).into())
}

/// `ZMPOP numkeys key [key ...] MIN|MAX [COUNT count]`
fn zmpop(db: &mut Db, args: Args, reply: &mut Reply) -> Outcome {
    let (keys, end, count) = multi_pop(args, end_named)?;
    if !pop_first(db, keys, end, count, reply)? {
        reply.null_array();
    }
    Ok(())
}

/// `BZMPOP timeout numkeys key [key ...] MIN|MAX [COUNT count]`
fn bzmpop(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let timeout = args.bytes()?;
    let (keys, end, count) = multi_pop(args, end_named)?;
    let deadline = Wait::seconds(timeout, db.now())?;
    if pop_first(db, keys.clone(), end, count, reply)? {
        return Ok(());
    }
    Err(Wait::on::<SortedSet>(keys, deadline).into())
}

fn end_named(word: &[u8]) -> Option<End> {
    match word {
        b"MIN" => Some(End::Min),
        b"MAX" => Some(End::Max),
        _ => None,
    }
}

/// Pops from the first of `keys` that exists, and returns whether one did.
fn pop_first(db: &mut Db, keys: Args, end: End, count: usize, reply: &mut Reply) -> Outcome<bool> {
    for key in keys {
        if let Some(mut set) = db.edit::<SortedSet>(key)? {
            let count = count.min(set.len());
            reply.array(2);
            reply.bulk(key);
            reply.array(count);
            pop(&mut set, end, count, |reply| reply.array(2), reply);
            return Ok(true);
        }
    }
    Ok(false)
}
