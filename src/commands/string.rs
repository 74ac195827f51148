//! Strings: setting, getting and editing them.

use super::conditional::Comparison;
use super::expire::Ttl;
use super::spec::{Begin, FindKeys, KeyPositions, KeySpec};
use super::{Error, Family, Handler, Outcome, Parse, ReplyError, row};
use crate::resp::{Args, MIN_SHARED, Reply};
use crate::store::{Class, Db, Entry, Event, Str};
use crate::time::{Instant, Now};

pub static FAMILY: Family<Handler> = Family {
    group: "string",
    category: "@string",
    rows: &[
        row("get", 2, "readonly fast", get).key(1, "RO access").doc("key", "Reads a string."),
        row("set", -3, "write denyoom brief effects", set)
            .key(1, "RW access update variable_flags")
            .key_finder(set_keys)
            .doc(
                "key value [NX|XX|IFEQ ifeq-value|IFNE ifne-value|IFDEQ ifdeq-digest|IFDNE ifdne-digest] [GET] [EX seconds|PX milliseconds|EXAT unix-time-seconds|PXAT unix-time-milliseconds|KEEPTTL]",
                "Stores a string, if a condition holds and with a deadline if asked.",
            ),
        row("setnx", 3, "write denyoom fast", setnx).key(1, "OW insert").doc("key value", "Stores a string unless the key exists."),
        row("setex", 4, "write denyoom brief effects", |db, args, reply| setex(db, args, reply, Ttl::EX, "setex"))
            .key(1, "OW update").doc("key seconds value", "Stores a string for some seconds."),
        row("psetex", 4, "write denyoom brief effects", |db, args, reply| setex(db, args, reply, Ttl::PX, "psetex"))
            .key(1, "OW update").doc("key milliseconds value", "Stores a string for some milliseconds."),
        row("getset", 3, "write denyoom fast", getset).key(1, "RW access update").doc("key value", "Stores a string and gives back the old one."),
        row("getdel", 2, "write fast", getdel).key(1, "RW access delete").doc("key", "Reads a string and deletes it."),
        row("getex", -2, "write fast effects", getex).key(1, "RW access update").doc(
            "key [EX seconds|PX milliseconds|EXAT unix-time-seconds|PXAT unix-time-milliseconds|PERSIST]",
            "Reads a string and changes its deadline.",
        ),
        row("mget", -2, "readonly fast", mget).keys(1, -1, 1, "RO access").tips("request_policy:multi_shard").doc("key ...", "Reads several strings."),
        row("mset", -3, "write denyoom", mset).keys(1, -1, 2, "OW update")
            .tips("request_policy:multi_shard response_policy:all_succeeded").doc("(key value) ...", "Stores several strings at once."),
        row("msetnx", -3, "write denyoom", msetnx).keys(1, -1, 2, "OW insert").doc("(key value) ...", "Stores several strings if none of the keys exists."),
        row("msetex", -4, "write denyoom effects", msetex).key_spec(KeySpec { flags: "OW update", begin: Begin::Index(1), find: FindKeys::CountedPairs })
            .tips("request_policy:multi_shard response_policy:all_succeeded").doc(
                "numkeys (key value) ... [NX|XX] [EX seconds|PX milliseconds|EXAT unix-time-seconds|PXAT unix-time-milliseconds|KEEPTTL]",
                "Stores several strings with one deadline, if a condition holds for all.",
            ),
        row("append", 3, "write denyoom fast", append).key(1, "RW insert").doc("key value", "Adds to the end of a string."),
        row("strlen", 2, "readonly fast", strlen).key(1, "RO").doc("key", "Counts the bytes of a string."),
        row("getrange", 4, "readonly", getrange).key(1, "RO access").doc("key start end", "Reads part of a string."),
        row("substr", 4, "readonly", getrange).key(1, "RO access").doc("key start end", "The old name of GETRANGE."),
        row("setrange", 4, "write denyoom", setrange).key(1, "RW update").doc("key offset value", "Overwrites part of a string, padding it with zeros if need be."),
    ],
};

#[derive(Debug, thiserror::Error)]
enum StringError {
    #[error("ERR offset is out of range")]
    NegativeOffset,
    #[error("ERR invalid numkeys value")]
    BadKeyCount,
    #[error("ERR wrong number of key-value pairs")]
    TooFewPairs,
}

impl ReplyError for StringError {}

#[inline]
fn reply_string(reply: &mut Reply, value: Option<Str>) {
    match value {
        Some(Str::Inline(bytes)) => reply.bulk(bytes),
        Some(Str::Shared(bytes)) => reply.bulk_shared(bytes),
        None => reply.null(),
    }
}

/// `GET key`
fn get(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    reply_string(reply, db.read_string(args.bytes()?)?);
    Ok(())
}

#[derive(Clone, Copy, PartialEq)]
enum Condition {
    Missing,
    Exists,
    Compared(Comparison),
}

impl Condition {
    /// An option may be repeated; two different ones conflict.
    #[inline]
    fn choose(self, chosen: &mut Option<Self>) -> Result<(), Error> {
        if chosen.replace(self).is_none_or(|old| old == self) {
            Ok(())
        } else {
            Err(Error::Syntax)
        }
    }
}

/// The option of `SET` or `GETEX` that decides the key's deadline.
#[derive(Clone, Copy)]
enum Lifetime<'a> {
    Keep,
    Forever,
    Limited(Ttl, &'a [u8]),
}

impl<'a> Lifetime<'a> {
    /// An option may be repeated, and the last one counts; two different ones conflict.
    #[inline]
    fn choose(self, chosen: &mut Option<Self>) -> Result<(), Error> {
        match (chosen.replace(self), self) {
            (None, _) | (Some(Self::Keep), Self::Keep) | (Some(Self::Forever), Self::Forever) => {
                Ok(())
            }
            (Some(Self::Limited(old, _)), Self::Limited(new, _)) if old == new => Ok(()),
            _ => Err(Error::Syntax),
        }
    }

    #[inline]
    fn limited(option: &[u8], args: &mut Args<'a>) -> Result<Self, Error> {
        Ok(Self::Limited(
            Ttl::from_option(option).ok_or(Error::Syntax)?,
            args.bytes()?,
        ))
    }

    #[inline]
    fn deadline(self, now: Now, command: &'static str) -> Result<Option<Instant>, Error> {
        match self {
            Self::Limited(ttl, amount) => ttl.positive_deadline(amount, now, command).map(Some),
            Self::Keep | Self::Forever => Ok(None),
        }
    }
}

/// `SET key value [NX|XX|IFEQ ...|IFNE ...|IFDEQ ...|IFDNE ...] [GET] [EX ...|PX ...|EXAT ...|PXAT ...|KEEPTTL]`
fn set(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let (key, value) = (args.bytes()?, args.bytes()?);
    let (mut condition, mut wants_old, mut lifetime) = (None, false, None);
    let mut operand = b"".as_slice();
    while let Some(option) = args.keyword() {
        match &*option {
            b"NX" => Condition::Missing.choose(&mut condition)?,
            b"XX" => Condition::Exists.choose(&mut condition)?,
            [b'I', ..] => {
                Condition::Compared(Comparison::from_option(&option).ok_or(Error::Syntax)?)
                    .choose(&mut condition)?;
                operand = args.bytes()?;
            }
            b"GET" => wants_old = true,
            b"KEEPTTL" => Lifetime::Keep.choose(&mut lifetime)?,
            option => Lifetime::limited(option, &mut args)?.choose(&mut lifetime)?,
        }
    }
    let lifetime = lifetime.unwrap_or(Lifetime::Forever);
    let deadline = lifetime.deadline(db.now(), "set")?;

    let mut entry = db.entry(key);
    let holds = match condition {
        None => true,
        Some(Condition::Missing) => !entry.exists(),
        Some(Condition::Exists) => entry.exists(),
        Some(Condition::Compared(comparison)) => comparison.holds(&entry, operand)?,
    };
    if wants_old {
        entry = entry.counted();
        reply_string(reply, entry.string()?);
    } else if holds {
        reply.ok();
    } else {
        reply.null();
    }
    // A conditional SET takes a lock, or renews it.
    let is_claim = || condition.is_some() && entry.view().is_none_or(|view| view.is_claim());
    match deadline {
        _ if !holds => {}
        Some(deadline) if is_claim() => entry.set_claim(value, deadline),
        _ => store(&mut entry, value, lifetime, deadline),
    }
    Ok(())
}

#[inline]
fn store(entry: &mut Entry, value: &[u8], lifetime: Lifetime, deadline: Option<Instant>) {
    let kept = if let Lifetime::Keep = lifetime {
        entry.deadline()
    } else {
        None
    };
    entry.set_string(value, deadline.or(kept), Event::SET);
    if deadline.is_some() {
        entry.announce(Event::EXPIRE);
    }
}

/// Only with `GET` or a comparison does `SET` read its key.
fn set_keys(request: Args) -> KeyPositions {
    let reads = request
        .skip(3)
        .map(super::Keyword::new)
        .any(|option| *option == *b"GET" || Comparison::from_option(&option).is_some());
    vec![(
        1,
        if reads {
            "RW access update"
        } else {
            "OW update"
        },
    )]
}

/// `SETNX key value`
fn setnx(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let mut entry = db.entry(args.bytes()?);
    reply.integer(!entry.exists());
    if !entry.exists() {
        entry.set_string(args.bytes()?, None, Event::SET);
    }
    Ok(())
}

/// `SETEX key seconds value` and `PSETEX key milliseconds value`
fn setex(db: &mut Db, mut args: Args, reply: &mut Reply, ttl: Ttl, name: &'static str) -> Outcome {
    let (key, lifetime) = (args.bytes()?, Lifetime::Limited(ttl, args.bytes()?));
    let deadline = lifetime.deadline(db.now(), name)?;
    store(&mut db.entry(key), args.bytes()?, lifetime, deadline);
    reply.ok();
    Ok(())
}

/// `GETSET key value`
fn getset(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let mut entry = db.entry(args.bytes()?).counted();
    reply_string(reply, entry.string()?);
    entry.set_string(args.bytes()?, None, Event::SET);
    Ok(())
}

/// `GETDEL key`
fn getdel(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let mut entry = db.entry(args.bytes()?).counted();
    reply_string(reply, entry.string()?);
    entry.remove(Event::DEL);
    Ok(())
}

/// `GETEX key [EX ...|PX ...|EXAT ...|PXAT ...|PERSIST]`
fn getex(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let (key, now, mut lifetime) = (args.bytes()?, db.now(), None);
    while let Some(option) = args.keyword() {
        match &*option {
            b"PERSIST" => Lifetime::Forever.choose(&mut lifetime)?,
            option => Lifetime::limited(option, &mut args)?.choose(&mut lifetime)?,
        }
    }
    let mut entry = db.entry(key).counted();
    reply_string(reply, entry.string()?);
    if let Some(lifetime) = lifetime.filter(|_| entry.exists()) {
        match lifetime.deadline(now, "getex")? {
            Some(deadline) => super::expire::expire_at(&mut entry, deadline),
            None => _ = super::expire::make_lasting(&mut entry),
        }
    }
    Ok(())
}

/// `MGET key [key ...]`
fn mget(db: &mut Db, args: Args, reply: &mut Reply) -> Outcome {
    reply.array(args.len());
    for key in args {
        reply_string(reply, db.read_string(key).unwrap_or(None));
    }
    Ok(())
}

/// `MSET key value [key value ...]`
fn mset(db: &mut Db, args: Args, reply: &mut Reply) -> Outcome {
    for (key, value) in args.pairs().ok_or(Error::Arity("mset"))? {
        db.entry(key).set_string(value, None, Event::SET);
    }
    reply.ok();
    Ok(())
}

/// `MSETNX key value [key value ...]`
fn msetnx(db: &mut Db, args: Args, reply: &mut Reply) -> Outcome {
    let pairs = args.pairs().ok_or(Error::Arity("msetnx"))?;
    let all_missing = pairs.clone().all(|(key, _)| !db.entry(key).exists());
    if all_missing {
        pairs.for_each(|(key, value)| db.entry(key).set_string(value, None, Event::SET));
    }
    reply.integer(all_missing);
    Ok(())
}

/// `MSETEX numkeys key value [key value ...] [NX|XX] [EX ...|PX ...|EXAT ...|PXAT ...|KEEPTTL]`
fn msetex(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let count = args
        .integer_in(1..=i32::MAX.into())
        .map_err(|_| StringError::BadKeyCount)?;
    let pairs = args
        .split_off(2 * count as usize)
        .and_then(Args::pairs)
        .ok_or(StringError::TooFewPairs)?;
    let (mut condition, mut lifetime) = (None, None);
    while let Some(option) = args.keyword() {
        match &*option {
            b"NX" => Condition::Missing.choose(&mut condition)?,
            b"XX" => Condition::Exists.choose(&mut condition)?,
            b"KEEPTTL" => Lifetime::Keep.choose(&mut lifetime)?,
            option => Lifetime::limited(option, &mut args)?.choose(&mut lifetime)?,
        }
    }
    let lifetime = lifetime.unwrap_or(Lifetime::Forever);
    let deadline = lifetime.deadline(db.now(), "msetex")?;
    let holds = condition.is_none_or(|condition| {
        pairs
            .clone()
            .all(|(key, _)| db.entry(key).exists() == (condition == Condition::Exists))
    });
    if holds {
        pairs.for_each(|(key, value)| store(&mut db.entry(key), value, lifetime, deadline));
    }
    reply.integer(holds);
    Ok(())
}

/// `APPEND key value`
fn append(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let limit = db.max_string_len();
    let mut entry = db.entry(args.bytes()?);
    let offset = entry.string()?.unwrap_or_default().len();
    reply.count(overwrite(
        &mut entry,
        offset,
        args.bytes()?,
        limit,
        Class::String.event("append"),
    )?);
    Ok(())
}

/// `SETRANGE key offset value`
fn setrange(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let (key, offset, value) = (args.bytes()?, args.integer()?, args.bytes()?);
    let offset = usize::try_from(offset).map_err(|_| StringError::NegativeOffset)?;
    let limit = db.max_string_len();
    let mut entry = db.entry(key);
    let len = entry.string()?.unwrap_or_default().len();
    reply.count(if value.is_empty() {
        len
    } else {
        overwrite(
            &mut entry,
            offset,
            value,
            limit,
            Class::String.event("setrange"),
        )?
    });
    Ok(())
}

/// Writes `value` at `offset`, and returns the string's new length.
fn overwrite(
    entry: &mut Entry,
    offset: usize,
    value: &[u8],
    limit: usize,
    event: Event,
) -> Outcome<usize> {
    let end = offset
        .checked_add(value.len())
        .filter(|&end| end <= limit)
        .ok_or(Error::StringTooLong)?;
    Ok(entry.edit_span(offset..end, event, |bytes| {
        bytes[offset..end].copy_from_slice(value);
        bytes.len()
    })?)
}

/// `STRLEN key`
fn strlen(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    reply.count(db.read_string(args.bytes()?)?.unwrap_or_default().len());
    Ok(())
}

/// `GETRANGE key start end`
fn getrange(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let (key, start, end) = (args.bytes()?, args.integer()?, args.integer()?);
    let value = db.read_string(key)?.unwrap_or_default();
    // Unlike the ranges of lists, an end before the beginning of the string counts as 0.
    let offset = |index: i64| if index < 0 { (value.len() as i64 + index).max(0) } else { index } as usize;
    let range = offset(start)..(offset(end) + 1).min(value.len());
    let is_reversed = start < 0 && end < start;
    let part = value
        .get(range)
        .filter(|_| !is_reversed)
        .unwrap_or_default();
    match value {
        Str::Shared(whole) if part.len() >= MIN_SHARED.max(whole.len() / 2) => {
            reply.bulk_shared(&whole.slice_ref(part));
        }
        _ => reply.bulk(part),
    }
    Ok(())
}
