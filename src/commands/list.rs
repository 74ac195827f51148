//! Lists: pushing, popping, waiting for an element, and editing by index or by value.

use super::parse::{index_range, multi_pop};
use super::{Error, Family, Handler, Keyword, Outcome, Parse, ReplyError, Wait, integer, row};
use crate::resp::{Args, Reply};
use crate::store::{Class, Db, Edit, Event};
use crate::time::Instant;
use crate::types::list::End::{self, Back, Front};
use crate::types::{List, Text};

pub static FAMILIES: &[&Family<Handler>] = &[&FAMILY];

const POPS: &str = "RW access delete";
const INSERTS: &str = "RW insert";

static FAMILY: Family<Handler> = Family {
    group: "list",
    category: "@list",
    rows: &[
        row("lpush", -3, "write denyoom fast", |db, args, reply| {
            push(db, args, reply, Front)
        })
        .key(1, INSERTS)
        .doc("key element ...", "Adds elements to the front of a list."),
        row("rpush", -3, "write denyoom fast", |db, args, reply| {
            push(db, args, reply, Back)
        })
        .key(1, INSERTS)
        .doc("key element ...", "Adds elements to the back of a list."),
        row("lpushx", -3, "write denyoom fast", |db, args, reply| {
            pushx(db, args, reply, Front)
        })
        .key(1, INSERTS)
        .doc(
            "key element ...",
            "Adds elements to the front of a list that exists.",
        ),
        row("rpushx", -3, "write denyoom fast", |db, args, reply| {
            pushx(db, args, reply, Back)
        })
        .key(1, INSERTS)
        .doc(
            "key element ...",
            "Adds elements to the back of a list that exists.",
        ),
        row("lpop", -2, "write fast", |db, args, reply| {
            pop(db, args, reply, Front)
        })
        .key(1, POPS)
        .doc("key [count]", "Takes elements from the front of a list."),
        row("rpop", -2, "write fast", |db, args, reply| {
            pop(db, args, reply, Back)
        })
        .key(1, POPS)
        .doc("key [count]", "Takes elements from the back of a list."),
        row("blpop", -3, "write blocking", |db, args, reply| {
            bpop(db, args, reply, Front)
        })
        .keys(1, -2, 1, POPS)
        .doc(
            "key ... timeout",
            "Takes the first element of one of several lists, or waits for one.",
        ),
        row("brpop", -3, "write blocking", |db, args, reply| {
            bpop(db, args, reply, Back)
        })
        .keys(1, -2, 1, POPS)
        .doc(
            "key ... timeout",
            "Takes the last element of one of several lists, or waits for one.",
        ),
        row("lmpop", -4, "write", |db, args, reply| {
            mpop(db, args, reply, None)
        })
        .counted_keys(1, POPS)
        .doc(
            "numkeys key ... (LEFT|RIGHT) [COUNT count]",
            "Takes elements from the first of several lists that has any.",
        ),
        row("blmpop", -5, "write blocking", blmpop)
            .counted_keys(2, POPS)
            .doc(
                "timeout numkeys key ... (LEFT|RIGHT) [COUNT count]",
                "Takes elements from one of several lists, or waits for some.",
            ),
        row("lmove", 5, "write denyoom", |db, args, reply| {
            lmove(db, args, reply, None)
        })
        .key(1, POPS)
        .key(2, INSERTS)
        .doc(
            "source destination (LEFT|RIGHT) (LEFT|RIGHT)",
            "Moves an element from an end of one list to an end of another.",
        ),
        row("blmove", 6, "write denyoom blocking", |db, args, reply| {
            lmove(db, args, reply, None)
        })
        .key(1, POPS)
        .key(2, INSERTS)
        .doc(
            "source destination (LEFT|RIGHT) (LEFT|RIGHT) timeout",
            "Moves an element between lists, or waits for one.",
        ),
        row("rpoplpush", 3, "write denyoom", |db, args, reply| {
            lmove(db, args, reply, Some((Back, Front)))
        })
        .key(1, POPS)
        .key(2, INSERTS)
        .doc(
            "source destination",
            "Moves the last element of one list to the front of another.",
        ),
        row(
            "brpoplpush",
            4,
            "write denyoom blocking",
            |db, args, reply| lmove(db, args, reply, Some((Back, Front))),
        )
        .key(1, POPS)
        .key(2, INSERTS)
        .doc(
            "source destination timeout",
            "Moves the last element of one list to the front of another, or waits for one.",
        ),
        row("llen", 2, "readonly fast", llen)
            .key(1, "RO")
            .doc("key", "Counts the elements of a list."),
        row("lindex", 3, "readonly", lindex)
            .key(1, "RO access")
            .doc("key index", "Reads one element of a list."),
        row("lrange", 4, "readonly", lrange)
            .key(1, "RO access")
            .doc("key start stop", "Reads part of a list."),
        row("lpos", -3, "readonly", lpos).key(1, "RO access").doc(
            "key element [RANK rank] [COUNT num-matches] [MAXLEN len]",
            "Finds where an element is in a list.",
        ),
        row("lset", 4, "write denyoom", lset)
            .key(1, "RW update")
            .doc("key index element", "Replaces one element of a list."),
        row("linsert", 5, "write denyoom", linsert)
            .key(1, INSERTS)
            .doc(
                "key (BEFORE|AFTER) pivot element",
                "Puts an element beside another.",
            ),
        row("lrem", 4, "write", lrem).key(1, "RW delete").doc(
            "key count element",
            "Removes copies of an element from a list.",
        ),
        row("ltrim", 4, "write", ltrim)
            .key(1, "RW delete")
            .doc("key start stop", "Cuts a list down to a part of it."),
    ],
};

#[derive(Debug, thiserror::Error)]
enum ListError {
    #[error("ERR index out of range")]
    Index,
    #[error(
        "ERR RANK can't be zero: use 1 to start from the first match, 2 from the second ... or use negative to start from the end of the list"
    )]
    ZeroRank,
    #[error("ERR {0} can't be negative")]
    Negative(&'static str),
}

impl ReplyError for ListError {}

fn end_named(word: &[u8]) -> Option<End> {
    match &*Keyword::new(word) {
        b"LEFT" => Some(Front),
        b"RIGHT" => Some(Back),
        _ => None,
    }
}

fn pushed(end: End) -> Event {
    Class::List.event(if end == Front { "lpush" } else { "rpush" })
}

fn popped(end: End) -> Event {
    Class::List.event(if end == Front { "lpop" } else { "rpop" })
}

/// The element that `index` names, if any. A negative one counts from the back.
fn position(index: i64, list: &List) -> Option<usize> {
    index_range(index, index, list.len()).next()
}

/// `LPUSH key element [element ...]` and `RPUSH`
#[inline]
fn push(db: &mut Db, mut args: Args, reply: &mut Reply, end: End) -> Outcome {
    reply.count(push_all(db.edit_or_create(args.bytes()?)?, args, end));
    Ok(())
}

/// `LPUSHX key element [element ...]` and `RPUSHX`
fn pushx(db: &mut Db, mut args: Args, reply: &mut Reply, end: End) -> Outcome {
    let list = db.edit(args.bytes()?)?;
    reply.count(list.map_or(0, |list| push_all(list, args, end)));
    Ok(())
}

/// Returns the new length.
#[inline]
fn push_all<'a>(mut list: Edit<List>, values: impl Iterator<Item = &'a [u8]>, end: End) -> usize {
    values.for_each(|value| list.push(end, value));
    list.changed(pushed(end));
    list.len()
}

/// `LPOP key [count]` and `RPOP`
#[inline]
fn pop(db: &mut Db, mut args: Args, reply: &mut Reply, end: End) -> Outcome {
    let key = args.bytes()?;
    let count = match args.len() {
        0 => None,
        1 => Some(args.amount()?),
        _ => return Err(Error::Arity(popped(end).name).into()),
    };
    match (db.edit::<List>(key)?, count) {
        (Some(list), None) => pop_one(list, end, reply),
        (Some(list), Some(count)) => pop_many(list, end, count, reply),
        (None, None) => reply.null(),
        (None, Some(_)) => reply.null_array(),
    }
    Ok(())
}

#[inline]
fn pop_one(mut list: Edit<List>, end: End, reply: &mut Reply) {
    reply.bulk_or_null(list.peek(end));
    list.discard(end, 1);
    list.changed(popped(end));
}

fn pop_many(mut list: Edit<List>, end: End, count: usize, reply: &mut Reply) {
    let count = count.min(list.len());
    reply.array(count);
    walk(&list, end)
        .take(count)
        .for_each(|element| reply.bulk(element));
    list.discard(end, count);
    list.changed_if(count > 0, popped(end));
}

/// The elements, beginning at the end `from`.
fn walk(list: &List, from: End) -> impl Iterator<Item = Text<'_>> {
    let mut elements = list.iter();
    std::iter::from_fn(move || match from {
        Front => elements.next(),
        Back => elements.next_back(),
    })
}

/// `BLPOP key [key ...] timeout` and `BRPOP`
fn bpop(db: &mut Db, mut args: Args, reply: &mut Reply, end: End) -> Outcome {
    let keys = args.split_off(args.len() - 1).ok_or(Error::Syntax)?;
    let deadline = Wait::seconds(args.bytes()?, db.now())?;
    for key in keys.clone() {
        if let Some(list) = db.edit(key)? {
            reply.array(2);
            reply.bulk(key);
            pop_one(list, end, reply);
            return Ok(());
        }
    }
    Err(Wait::on::<List>(keys, deadline).into())
}

/// `BLMPOP timeout numkeys key [key ...] LEFT|RIGHT [COUNT count]`
fn blmpop(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let timeout = args.next();
    mpop(db, args, reply, timeout)
}

/// `LMPOP numkeys key [key ...] LEFT|RIGHT [COUNT count]`
fn mpop(db: &mut Db, args: Args, reply: &mut Reply, timeout: Option<&[u8]>) -> Outcome {
    let (keys, end, count) = multi_pop(args, end_named)?;
    let deadline = deadline(db, timeout)?;
    for key in keys.clone() {
        if let Some(list) = db.edit(key)? {
            reply.array(2);
            reply.bulk(key);
            pop_many(list, end, count, reply);
            return Ok(());
        }
    }
    reply.null_array();
    deadline.map_or(Ok(()), |until| Err(Wait::on::<List>(keys, until).into()))
}

/// `None` for the twin that does not wait.
fn deadline(db: &Db, timeout: Option<&[u8]>) -> Outcome<Option<Instant>> {
    let deadline = timeout.map(|timeout| Wait::seconds(timeout, db.now()));
    Ok(deadline.transpose()?)
}

/// `LMOVE source destination LEFT|RIGHT LEFT|RIGHT` and `RPOPLPUSH source destination`, whose name
/// says the `ends`. `BLMOVE` and `BRPOPLPUSH` add a timeout.
fn lmove(db: &mut Db, mut args: Args, reply: &mut Reply, ends: Option<(End, End)>) -> Outcome {
    let (source, destination) = (args.bytes()?, args.bytes()?);
    let mut end = || args.next().and_then(end_named);
    let (from, to) = ends.or_else(|| end().zip(end())).ok_or(Error::Syntax)?;
    let deadline = deadline(db, args.next())?;

    let Some(element) = (db.entry(source).get::<List>()?)
        .and_then(|list| list.peek(from))
        .map(|element| element.to_vec())
    else {
        reply.null();
        return deadline.map_or(Ok(()), |until| {
            let mut wait = Wait::on::<List>([source], until);
            wait.at_once = Reply::null;
            Err(wait.into())
        });
    };
    // Pushing first checks the destination's type, and never empties a list that is rotated.
    push_all(db.edit_or_create(destination)?, [&*element].into_iter(), to);
    if let Some(list) = db.edit(source)? {
        pop_one(list, from, reply);
    }
    Ok(())
}

/// `LLEN key`
fn llen(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    reply.count(db.read_as(args.bytes()?)?.map_or(0, List::len));
    Ok(())
}

/// `LINDEX key index`
fn lindex(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    reply.bulk_or_null(match db.read_as::<List>(args.bytes()?)? {
        Some(list) => position(args.integer()?, list).and_then(|at| list.iter_from(at).next()),
        None => None,
    });
    Ok(())
}

/// `LRANGE key start stop`
fn lrange(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let (key, start, stop) = (args.bytes()?, args.integer()?, args.integer()?);
    let missing = List::default();
    let list = db.read_as(key)?.unwrap_or(&missing);
    let range = index_range(start, stop, list.len());
    reply.array(range.len());
    list.iter_from(range.start)
        .take(range.len())
        .for_each(|element| reply.bulk(element));
    Ok(())
}

/// `LPOS key element [RANK rank] [COUNT num-matches] [MAXLEN len]`
fn lpos(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let (key, wanted) = (args.bytes()?, args.bytes()?);
    let (mut rank, mut count, mut max_len) = (1, None, usize::MAX);
    let limit = |arg, name| match integer(arg) {
        Ok(0) => Ok(usize::MAX),
        Ok(limit @ 1..) => Ok(limit as usize),
        _ => Err(ListError::Negative(name)),
    };
    while let Some(option) = args.keyword() {
        match &*option {
            b"RANK" => match args.integer_in(-i64::MAX..=i64::MAX)? {
                0 => return Err(ListError::ZeroRank.into()),
                nonzero => rank = nonzero,
            },
            b"COUNT" => count = Some(limit(args.bytes()?, "COUNT")?),
            b"MAXLEN" => max_len = limit(args.bytes()?, "MAXLEN")?,
            _ => return Err(Error::Syntax.into()),
        }
    }
    let missing = List::default();
    let list = db.read_as(key)?.unwrap_or(&missing);
    let mut matches = (list.find(wanted, if rank > 0 { Front } else { Back }, max_len))
        .map(|step| {
            if rank > 0 {
                step
            } else {
                list.len() - 1 - step
            }
        })
        .skip(rank.unsigned_abs() as usize - 1);
    if let Some(count) = count {
        let start = reply.mark();
        let found = matches.take(count).map(|index| reply.count(index)).count();
        reply.insert_at(start, |reply| reply.array(found));
    } else if let Some(index) = matches.next() {
        reply.count(index);
    } else {
        reply.null();
    }
    Ok(())
}

/// `LSET key index element`
fn lset(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let mut list = db.edit::<List>(args.bytes()?)?.ok_or(Error::NoSuchKey)?;
    let index = position(args.integer()?, &list).ok_or(ListError::Index)?;
    list.set(index, args.bytes()?);
    list.changed(Class::List.event("lset"));
    reply.ok();
    Ok(())
}

/// `LINSERT key BEFORE|AFTER pivot element`
fn linsert(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let key = args.bytes()?;
    let offset = match args.keyword().as_deref() {
        Some(b"BEFORE") => 0,
        Some(b"AFTER") => 1,
        _ => return Err(Error::Syntax.into()),
    };
    let (pivot, value) = (args.bytes()?, args.bytes()?);
    let Some(mut list) = db.edit::<List>(key)? else {
        reply.count(0);
        return Ok(());
    };
    let Some(index) = list.find(pivot, Front, usize::MAX).next() else {
        reply.integer(-1);
        return Ok(());
    };
    list.insert(index + offset, value);
    list.changed(Class::List.event("linsert"));
    reply.count(list.len());
    Ok(())
}

/// `LREM key count element`
fn lrem(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let (key, count) = (args.bytes()?, args.integer_in(-i64::MAX..=i64::MAX)?);
    let (from, limit) = match count {
        0 => (Front, usize::MAX),
        1.. => (Front, count as usize),
        ..0 => (Back, count.unsigned_abs() as usize),
    };
    let mut removed = 0;
    if let Some(mut list) = db.edit::<List>(key)? {
        removed = list.remove_equal(args.bytes()?, from, limit);
        list.changed_if(removed > 0, Class::List.event("lrem"));
    }
    reply.count(removed);
    Ok(())
}

/// `LTRIM key start stop`
fn ltrim(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let (key, start, stop) = (args.bytes()?, args.integer()?, args.integer()?);
    if let Some(mut list) = db.edit::<List>(key)? {
        let len = list.len();
        let kept = index_range(start, stop, len);
        list.discard(Back, len - kept.end);
        list.discard(Front, kept.start);
        // Redis announces a trim even if it removed nothing.
        list.changed(Class::List.event("ltrim"));
    }
    reply.ok();
    Ok(())
}
