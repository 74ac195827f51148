//! Sets: the commands on their members.

mod algebra;
mod members;
mod sample;

pub use algebra::{Operation, limit, prefers_probing, room_for_union};
use members::{SADD, SREM, reply_members};
pub use sample::Sample;

use super::error::{Error, Outcome};
use super::row::{Handler, row};
use super::scan::scan_collection;
use super::{Family, Parse};
use crate::resp::{Args, OwnedArgs, Reply};
use crate::store::{Class, Db, Edit};
use crate::types::Set;

pub static FAMILIES: &[&Family<Handler>] = &[&FAMILY, &algebra::FAMILY];

static FAMILY: Family<Handler> = Family {
    group: "set",
    category: "@set",
    rows: &[
        row("sadd", -3, "write denyoom fast", sadd)
            .key(1, "RW insert")
            .doc("key member ...", "Adds members to a set."),
        row("srem", -3, "write fast", srem)
            .key(1, "RW delete")
            .doc("key member ...", "Removes members from a set."),
        row("smove", 4, "write fast", smove)
            .key(1, "RW access delete")
            .key(2, "RW insert")
            .doc(
                "source destination member",
                "Moves a member to another set.",
            ),
        row("spop", -2, "write fast", spop)
            .key(1, "RW access delete")
            .tips("nondeterministic_output")
            .doc("key [count]", "Takes members out of a set at random."),
        row("scard", 2, "readonly fast", scard)
            .key(1, "RO")
            .doc("key", "Counts the members of a set."),
        row("sismember", 3, "readonly fast", sismember)
            .key(1, "RO")
            .doc("key member", "Tells whether a set has a member."),
        row("smismember", -3, "readonly fast", smismember)
            .key(1, "RO access")
            .doc(
                "key member ...",
                "Tells which of several members a set has.",
            ),
        row("smembers", 2, "readonly", smembers)
            .key(1, "RO access")
            .tips("nondeterministic_output_order")
            .doc("key", "Lists the members of a set."),
        row("srandmember", -2, "readonly", srandmember)
            .key(1, "RO access")
            .tips("nondeterministic_output")
            .doc("key [count]", "Picks members of a set at random."),
        row("sscan", -3, "readonly", sscan)
            .key(1, "RO access")
            .tips("nondeterministic_output")
            .doc(
                "key cursor [MATCH pattern] [COUNT count]",
                "Lists the members of a set a few at a time.",
            ),
    ],
};

/// `SADD key member [member ...]`
fn sadd(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let mut set = db.edit_or_create::<Set>(args.bytes()?)?;
    let added = set.insert_all(args);
    set.changed_if(added > 0, SADD);
    reply.count(added);
    Ok(())
}

/// `SREM key member [member ...]`
fn srem(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let mut removed = 0;
    if let Some(mut set) = db.edit::<Set>(args.bytes()?)? {
        removed = args.filter(|member| set.remove(member)).count();
        set.changed_if(removed > 0, SREM);
    }
    reply.count(removed);
    Ok(())
}

/// `SMOVE source destination member`
fn smove(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let (from, to, member) = (args.bytes()?, args.bytes()?, args.bytes()?);
    let is_member = db.entry(from).get::<Set>()?.map(|set| set.contains(member));
    // Without a source, the destination's type does not matter.
    if is_member.is_some() {
        db.entry(to).get::<Set>()?;
    }
    let is_member = is_member.unwrap_or(false);
    if is_member && from != to {
        if let Some(mut source) = db.edit::<Set>(from)? {
            source.remove(member);
            source.changed(SREM);
        }
        let mut destination = db.edit_or_create::<Set>(to)?;
        let is_new = destination.insert(member);
        destination.changed_if(is_new, SADD);
    }
    reply.integer(is_member);
    Ok(())
}

/// `SPOP key [count]`
fn spop(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let key = args.bytes()?;
    let count = match args.len() {
        0 => None,
        1 => Some(args.amount()?),
        _ => return Err(Error::Syntax.into()),
    };
    let Some(mut set) = db.edit::<Set>(key)? else {
        match count {
            Some(_) => reply.set(0),
            None => reply.null(),
        }
        return Ok(());
    };
    match count {
        Some(count) if count >= set.len() => {
            reply_members(&set, reply);
            set.clear();
        }
        Some(count) => {
            reply.set(count);
            pop(&mut set, count, reply);
        }
        None => pop(&mut set, 1, reply),
    }
    set.changed_if(count != Some(0), Class::Set.event("spop"));
    Ok(())
}

fn pop(set: &mut Edit<Set>, count: usize, reply: &mut Reply) {
    let mut member = Vec::new();
    let mut popped = (count > 0 && set.recorder().is_some()).then(OwnedArgs::default);
    for _ in 0..count {
        member.clear();
        member.extend_from_slice(set.random().as_deref().unwrap_or_default());
        set.remove(&member);
        reply.bulk(&member);
        if let Some(popped) = &mut popped {
            popped.push(&member);
        }
    }
    if let Some(popped) = popped
        && let Some(mut recorder) = set.recorder()
    {
        recorder.command("SREM", popped.args());
    }
}

/// `SCARD key`
fn scard(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    reply.count(db.read_as::<Set>(args.bytes()?)?.map_or(0, Set::len));
    Ok(())
}

/// `SISMEMBER key member`
fn sismember(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let (set, member) = (db.read_as::<Set>(args.bytes()?)?, args.bytes()?);
    reply.integer(set.is_some_and(|set| set.contains(member)));
    Ok(())
}

/// `SMISMEMBER key member [member ...]`
fn smismember(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let set = db.read_as::<Set>(args.bytes()?)?;
    reply.array(args.len());
    args.for_each(|member| reply.integer(set.is_some_and(|set| set.contains(member))));
    Ok(())
}

/// `SMEMBERS key`
fn smembers(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    match db.read_as::<Set>(args.bytes()?)? {
        Some(set) => reply_members(set, reply),
        None => reply.set(0),
    }
    Ok(())
}

/// `SRANDMEMBER key [count]`
fn srandmember(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let key = args.bytes()?;
    let sample = match args.len() {
        0 => None,
        1 => Some(Sample::parse(args, b"")?),
        _ => return Err(Error::Syntax.into()),
    };
    match (sample, db.read_as::<Set>(key)?) {
        (None, set) => reply.bulk_or_null(set.and_then(Set::random)),
        (Some(_), None) => reply.array(0),
        (Some(sample), Some(set)) => {
            let alone = |member| (member, ());
            let (all, pick) = (set.iter().map(alone), || set.random().map(alone));
            sample.reply(set.len(), all, pick, |_, ()| {}, reply)?;
        }
    }
    Ok(())
}

/// `SSCAN key cursor [MATCH pattern] [COUNT count]`
fn sscan(db: &mut Db, args: Args, reply: &mut Reply) -> Outcome {
    scan_collection(db, args, reply, |set: &Set, cursor, page| {
        set.scan(cursor, |member| _ = page.offer(member))
    })
}
