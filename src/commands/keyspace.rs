//! Keys of any type, and whole databases.

use super::{Error, Family, Handler, Outcome, Parse, Reach, ReplyError, db_index, flush_mode, row};
use crate::resp::{Args, Reply};
use crate::store::{Class, Db, Event, View};

const SUMMED: &str = "request_policy:multi_shard response_policy:agg_sum";
const EVERYWHERE: &str = "request_policy:all_shards response_policy:all_succeeded";

pub static FAMILY: Family<Handler> = Family {
    group: "generic",
    category: "@keyspace",
    rows: &[
        row("del", -2, "write brief", del)
            .keys(1, -1, 1, "RM delete")
            .tips(SUMMED)
            .doc("key ...", "Deletes keys."),
        row("unlink", -2, "write fast", del)
            .keys(1, -1, 1, "RM delete")
            .tips(SUMMED)
            .doc(
                "key ...",
                "The same as DEL, which also frees large values in the background.",
            ),
        row("exists", -2, "readonly fast", exists)
            .keys(1, -1, 1, "RO")
            .tips(SUMMED)
            .doc("key ...", "Counts how many of the keys exist."),
        row("touch", -2, "readonly fast", touch)
            .keys(1, -1, 1, "RO")
            .tips(SUMMED)
            .doc("key ...", "Looks keys up, and counts those that exist."),
        row("type", 2, "readonly fast", type_of)
            .key(1, "RO")
            .doc("key", "Names the type of a key's value."),
        row("rename", 3, "write", rename)
            .key(1, "RW access delete")
            .key(2, "OW update")
            .doc(
                "key newkey",
                "Gives a key another name, replacing any key of that name.",
            ),
        row("renamenx", 3, "write fast", renamenx)
            .key(1, "RW access delete")
            .key(2, "OW insert")
            .doc("key newkey", "Gives a key a name that is not in use."),
        row("copy", -3, "write denyoom", copy)
            .reach(copy_reach)
            .key(1, "RO access")
            .key(2, "OW update")
            .doc(
                "source destination [DB destination-db] [REPLACE]",
                "Copies a value and its deadline to another key.",
            ),
        row("move", 3, "write fast", move_key)
            .reach(|_| Reach::SelectedAnd(2))
            .key(1, "RW access update")
            .doc("key db", "Moves a key to a database that does not have it."),
        row("randomkey", 1, "readonly", randomkey)
            .tips("request_policy:all_shards response_policy:special nondeterministic_output")
            .doc("", "Picks a key at random."),
        row("dbsize", 1, "readonly fast", dbsize)
            .tips("request_policy:all_shards response_policy:agg_sum")
            .doc("", "Counts the keys in the database."),
        row("flushdb", -1, "write @dangerous", flushdb)
            .tips(EVERYWHERE)
            .doc("[ASYNC|SYNC]", "Empties the database."),
        row("flushall", -1, "write @dangerous", flushall)
            .reach(|_| Reach::All)
            .tips(EVERYWHERE)
            .doc("[ASYNC|SYNC]", "Empties every database."),
        row("swapdb", 3, "write fast @dangerous", swapdb)
            .reach(|_| Reach::Both(1, 2))
            .doc("index1 index2", "Exchanges the contents of two databases."),
    ],
};

#[derive(Debug, thiserror::Error)]
enum KeyspaceError {
    #[error("ERR source and destination objects are the same")]
    SameObject,
    #[error("ERR invalid {0} DB index")]
    InvalidIndex(&'static str),
}

impl ReplyError for KeyspaceError {}

/// `DEL key [key ...]`
fn del(db: &mut Db, args: Args, reply: &mut Reply) -> Outcome {
    reply.count(args.filter(|key| db.entry(key).remove(Event::DEL)).count());
    Ok(())
}

/// `EXISTS key [key ...]`
fn exists(db: &mut Db, args: Args, reply: &mut Reply) -> Outcome {
    reply.count(args.filter(|key| db.inspect(key).is_some()).count());
    Ok(())
}

/// `TOUCH key [key ...]`
fn touch(db: &mut Db, args: Args, reply: &mut Reply) -> Outcome {
    db.manner.is_muted = false;
    reply.count(args.filter(|key| db.read(key).is_some()).count());
    Ok(())
}

/// `TYPE key`
fn type_of(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    reply.status(db.inspect(args.bytes()?).map_or("none", View::type_name));
    Ok(())
}

/// `RENAME key newkey`
fn rename(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let (from, to) = (args.bytes()?, args.bytes()?);
    // Renaming a key to its own name changes nothing.
    if from != to || !db.entry(from).exists() {
        rename_key(db, from, to)?;
    }
    reply.ok();
    Ok(())
}

/// `RENAMENX key newkey`
fn renamenx(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let (from, to) = (args.bytes()?, args.bytes()?);
    let is_taken = db.entry(from).exists() && db.entry(to).exists();
    if !is_taken {
        rename_key(db, from, to)?;
    }
    reply.integer(!is_taken);
    Ok(())
}

fn rename_key(db: &mut Db, from: &[u8], to: &[u8]) -> Outcome {
    let events = ["rename_from", "rename_to"].map(|name| Class::Generic.event(name));
    let was_there = db.transfer(from, (db.index(), to), events);
    Ok(was_there.then_some(()).ok_or(Error::NoSuchKey)?)
}

/// `COPY source destination [DB destination-db] [REPLACE]`
fn copy(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let (from, to) = (args.bytes()?, args.bytes()?);
    let (mut target, mut replace) = (db.index(), false);
    while let Some(option) = args.keyword() {
        match &*option {
            b"REPLACE" => replace = true,
            b"DB" => target = db_index(db.store(), &mut args)?,
            _ => return Err(Error::Syntax.into()),
        }
    }
    if (target, to) == (db.index(), from) {
        return Err(KeyspaceError::SameObject.into());
    }
    let may_write = replace || !db.other(target).entry(to).exists();
    let source = db.entry(from).counted();
    let value = may_write.then(|| source.duplicate()).flatten();
    reply.integer(value.is_some());
    if let Some(value) = value {
        db.other(target)
            .entry(to)
            .attach(value, Class::Generic.event("copy_to"));
    }
    Ok(())
}

/// The last `DB` option counts, as in `copy`.
fn copy_reach(request: &Args) -> Reach {
    let options = request.clone().enumerate().skip(3);
    let last = options
        .filter(|(_, word)| word.eq_ignore_ascii_case(b"DB"))
        .last();
    last.map_or(Reach::Selected, |(at, _)| Reach::SelectedAnd(at + 1))
}

/// `MOVE key db`
fn move_key(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    if db.store().has_slots() {
        return Err(Error::InCluster("MOVE").into());
    }
    let (key, target) = (args.bytes()?, db_index(db.store(), &mut args)?);
    if target == db.index() {
        return Err(KeyspaceError::SameObject.into());
    }
    let is_taken = db.other(target).entry(key).exists();
    let events = ["move_from", "move_to"].map(|name| Class::Generic.event(name));
    reply.integer(!is_taken && db.transfer(key, (target, key), events));
    Ok(())
}

/// `RANDOMKEY`
fn randomkey(db: &mut Db, _: Args, reply: &mut Reply) -> Outcome {
    reply.bulk_or_null(db.random_key());
    Ok(())
}

/// `DBSIZE`
fn dbsize(db: &mut Db, _: Args, reply: &mut Reply) -> Outcome {
    reply.count(db.len());
    Ok(())
}

/// `FLUSHDB [ASYNC|SYNC]`
fn flushdb(db: &mut Db, args: Args, reply: &mut Reply) -> Outcome {
    flush_mode(args)?;
    db.flush();
    db.store().changes += 1;
    reply.ok();
    Ok(())
}

/// `FLUSHALL [ASYNC|SYNC]`
fn flushall(db: &mut Db, args: Args, reply: &mut Reply) -> Outcome {
    flush_mode(args)?;
    db.store().flush_all();
    db.store().changes += 1;
    db.store().was_emptied = true;
    reply.ok();
    Ok(())
}

/// `SWAPDB index1 index2`
fn swapdb(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let store = db.store();
    if store.has_slots() {
        return Err(Error::InCluster("SWAPDB").into());
    }
    let mut index = |which| match db_index(store, &mut args) {
        Err(Error::NotInteger | Error::OutOfRange(..)) => Err(KeyspaceError::InvalidIndex(which)),
        index => Ok(index),
    };
    let (first, second) = (index("first")?, index("second")?);
    store.db(first?).swap_with(second?);
    reply.ok();
    Ok(())
}
