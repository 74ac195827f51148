//! Arrays: reading and writing by index.

mod cursor;
mod grep;
mod reduce;
mod shared;

use shared::{
    ArrayError, MAX_RANGE, Span, index, limit, position, write_found, write_index, write_span,
};

use super::error::{Error, Outcome};
use super::row::{Handler, row};
use super::{Family, Parse};
use crate::resp::{Args, Reply};
use crate::store::{Class, Db};
use crate::types::Array;
use crate::types::array::SLICE_LEN;

pub static FAMILIES: &[&Family<Handler>] = &[&FAMILY];

const READS: &str = "RO access";
const UPDATES: &str = "RW update";

static FAMILY: Family<Handler> = Family {
    group: "array",
    category: "@array",
    rows: &[
        row("arset", -4, "write denyoom fast", arset)
            .key(1, UPDATES)
            .doc("key index value ...", "Sets the elements of an array from an index on."),
        row("armset", -4, "write denyoom fast", armset)
            .key(1, UPDATES)
            .doc("key index value [index value ...]", "Sets elements of an array, each at its index."),
        row("arget", 3, "readonly fast", arget)
            .key(1, READS)
            .doc("key index", "Gets an element of an array."),
        row("armget", -3, "readonly fast", armget)
            .key(1, READS)
            .doc("key index ...", "Gets several elements of an array."),
        row("argetrange", 4, "readonly", argetrange)
            .key(1, READS)
            .doc("key start end", "Gets a range of an array, with a null for each gap."),
        row("arscan", -4, "readonly", arscan)
            .key(1, READS)
            .doc("key start end [LIMIT limit]", "Lists the elements in a range, with their indexes."),
        row("ardel", -3, "write fast", ardel)
            .key(1, "RW delete")
            .doc("key index ...", "Removes elements of an array. The others keep their indexes."),
        row("ardelrange", -4, "write", ardelrange)
            .key(1, "RW delete")
            .doc("key start end [start end ...]", "Removes the elements in ranges of an array."),
        row("arlen", 2, "readonly fast", arlen)
            .key(1, READS)
            .doc("key", "Gets an array's greatest index plus one."),
        row("arcount", 2, "readonly fast", arcount)
            .key(1, READS)
            .doc("key", "Counts the elements of an array."),
        row("arinfo", -2, "readonly", arinfo)
            .key(1, READS)
            .doc("key [FULL]", "Describes an array and how it is stored."),
        row("arinsert", -3, "write denyoom fast", cursor::arinsert)
            .key(1, UPDATES)
            .doc("key value ...", "Sets elements at an array's cursor, and moves it on."),
        row("arring", -4, "write denyoom", cursor::arring)
            .key(1, UPDATES)
            .doc("key size value ...", "Sets elements at an array's cursor, which wraps at a size."),
        row("arnext", 2, "readonly fast", cursor::arnext)
            .key(1, READS)
            .doc("key", "Gets an array's cursor."),
        row("arseek", 3, "write fast", cursor::arseek)
            .key(1, UPDATES)
            .doc("key index", "Moves an array's cursor."),
        row("arlastitems", -3, "readonly", cursor::arlastitems)
            .key(1, READS)
            .doc("key count [REV]", "Gets the elements just before an array's cursor."),
        row("arop", -5, "readonly", reduce::arop).key(1, READS).doc(
            "key start end SUM|MIN|MAX|AND|OR|XOR|USED|MATCH [value]",
            "Reduces a range of an array to one number.",
        ),
        row("argrep", -6, "readonly", grep::argrep).key(1, READS).doc(
            "key start end EXACT|MATCH|GLOB|RE pattern [EXACT|MATCH|GLOB|RE pattern ...] [AND|OR] [LIMIT limit] [WITHVALUES] [NOCASE]",
            "Finds the elements in a range that match patterns.",
        ),
    ],
};

/// `ARSET key index value [value ...]`
fn arset(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let (key, first) = (args.bytes()?, index(args.bytes()?)?);
    first
        .checked_add(args.len() as u64)
        .ok_or(ArrayError::Overflow("array"))?;
    let mut array = db.edit_or_create::<Array>(key)?;
    reply.count(array.set_from(first, args));
    array.changed(Class::Array.event("arset"));
    Ok(())
}

/// `ARMSET key index value [index value ...]`
fn armset(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let key = args.bytes()?;
    let pairs = args.pairs().ok_or(Error::Arity("armset"))?;
    pairs.clone().try_for_each(|(at, _)| index(at).map(drop))?;
    let (mut array, mut added) = (db.edit_or_create::<Array>(key)?, 0);
    for (at, value) in pairs {
        added += usize::from(array.set(index(at)?, value));
    }
    array.changed(Class::Array.event("armset"));
    reply.count(added);
    Ok(())
}

/// `ARGET key index`
fn arget(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let (array, index) = (db.read_as::<Array>(args.bytes()?)?, index(args.bytes()?)?);
    reply.bulk_or_null(array.and_then(|array| array.get(index)));
    Ok(())
}

/// `ARMGET key index [index ...]`
fn armget(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let array = db.read_as::<Array>(args.bytes()?)?;
    reply.array(args.len());
    for at in args {
        let index = index(at)?;
        reply.bulk_or_null(array.and_then(|array| array.get(index)));
    }
    Ok(())
}

/// `ARGETRANGE key start end`
fn argetrange(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let (key, span) = (args.bytes()?, Span::parse(&mut args)?);
    let array = db.read_as(key)?;
    let len = span.start.abs_diff(span.end) + 1;
    if len > MAX_RANGE {
        return Err(ArrayError::LongRange.into());
    }
    reply.array(len as usize);
    write_span(reply, array, span);
    Ok(())
}

/// `ARSCAN key start end [LIMIT limit]`
fn arscan(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let (key, span) = (args.bytes()?, Span::parse(&mut args)?);
    let limit = match (args.keyword().as_deref(), args.len()) {
        (None, _) => usize::MAX,
        (Some(b"LIMIT"), 1) => limit(&mut args)?,
        (_, 1) => return Err(Error::Syntax.into()),
        _ => return Err(Error::Arity("arscan").into()),
    };
    write_found(reply, span.elements(db.read_as(key)?).take(limit), true);
    Ok(())
}

/// `ARDEL key index [index ...]`
fn ardel(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let key = args.bytes()?;
    delete(db, key, args.map(|at| (at, at)), "ardel", reply)
}

/// `ARDELRANGE key start end [start end ...]`
fn ardelrange(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let key = args.bytes()?;
    let ranges = args.pairs().ok_or(Error::Arity("ardelrange"))?;
    delete(db, key, ranges, "ardelrange", reply)
}

fn delete<'a>(
    db: &mut Db,
    key: &[u8],
    ranges: impl Iterator<Item = (&'a [u8], &'a [u8])> + Clone,
    event: &'static str,
    reply: &mut Reply,
) -> Outcome {
    let spans = ranges.map(|(start, end)| -> Outcome<Span> {
        let (start, end) = (index(start)?, index(end)?);
        Ok(Span { start, end })
    });
    spans.clone().try_for_each(|span| span.map(drop))?;
    let mut removed = 0;
    if let Some(mut array) = db.edit::<Array>(key)? {
        removed = spans.flatten().map(|span| array.remove(span.range())).sum();
        array.changed_if(removed > 0, Class::Array.event(event));
    }
    reply.count(removed);
    Ok(())
}

/// `ARLEN key`
fn arlen(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    write_index(reply, db.read_as(args.bytes()?)?.map_or(0, Array::len));
    Ok(())
}

/// `ARCOUNT key`
fn arcount(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    reply.count(db.read_as(args.bytes()?)?.map_or(0, Array::count));
    Ok(())
}

/// `ARINFO key [FULL]`. The names are Redis's, and the figures are those of keylatch's slices.
fn arinfo(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let key = args.bytes()?;
    let is_full = match args.keyword().as_deref() {
        None => false,
        Some(b"FULL") if args.is_empty() => true,
        Some(_) => return Err(Error::Syntax.into()),
    };
    let array = db.read_as::<Array>(key)?.ok_or(Error::NoSuchKey)?;
    reply.map(if is_full { 12 } else { 7 });
    reply.field("count").count(array.count());
    write_index(reply.field("len"), array.len());
    write_index(
        reply.field("next-insert-index"),
        cursor::next_index(array).unwrap_or(0),
    );
    reply.field("slices").count(array.slice_count());
    reply.field("directory-size").count(array.slice_count());
    reply.field("super-dir-entries").count(0);
    reply.field("slice-size").count(SLICE_LEN);
    if is_full {
        write_slices(reply, array);
    }
    Ok(())
}

/// A slice counts as dense if it has no gap.
fn write_slices(reply: &mut Reply, array: &Array) {
    let (mut dense, mut in_dense) = (0, 0);
    for (count, _) in array.slices().filter(|&(count, span)| count as u64 == span) {
        (dense, in_dense) = (dense + 1, in_dense + count);
    }
    let (sparse, in_sparse) = (array.slice_count() - dense, array.count() - in_dense);
    let mean = |total: usize, slices: usize| total as f64 / slices.max(1) as f64;
    reply.field("dense-slices").count(dense);
    reply.field("sparse-slices").count(sparse);
    reply.field("avg-dense-size").double(mean(in_dense, dense));
    reply
        .field("avg-dense-fill")
        .double(mean(in_dense, dense * SLICE_LEN));
    reply
        .field("avg-sparse-size")
        .double(mean(in_sparse, sparse));
}
