//! Setting or reading fields, and in the same step changing their deadlines or deleting them.
//!
//! An AOF or a replica gets the older commands that do the same.

use std::collections::BTreeMap;

use super::expire::{self, record};
use super::{HDEL, HEXPIRE, HPERSIST, HSET};
use crate::commands::expire::Ttl;
use crate::commands::{Error, Family, Handler, Keyword, Outcome, Parse, ReplyError, Stop, row};
use crate::resp::{Args, Reply};
use crate::store::{Db, Edit};
use crate::time::{Instant, Now};
use crate::types::Hash;

pub static FAMILY: Family<Handler> = Family {
    group: "hash",
    category: "@hash",
    rows: &[
        row("hsetex", -6, "write denyoom fast", hsetex).key(1, "RW update").doc(
            "key [NX|XX] [FNX|FXX] [EX seconds|PX milliseconds|EXAT unix-time-seconds|PXAT unix-time-milliseconds|KEEPTTL] FIELDS numfields (field value) ...",
            "Sets fields with one deadline, if a condition holds for the key and for all of them.",
        ),
        row("hgetex", -5, "write fast", hgetex).key(1, "RW access update").doc(
            "key [EX seconds|PX milliseconds|EXAT unix-time-seconds|PXAT unix-time-milliseconds|PERSIST] FIELDS numfields field ...",
            "Reads fields and changes their deadlines.",
        ),
        row("hgetdel", -5, "write fast", hgetdel).key(1, "RW access delete")
            .doc("key FIELDS numfields field ...", "Reads fields and deletes them."),
    ],
};

#[derive(Debug, thiserror::Error)]
enum OptionError {
    #[error("ERR Only one of EX, PX, EXAT, PXAT or {0} arguments can be specified")]
    TwoLifetimes(&'static str),
    #[error("ERR Only one of FXX or FNX arguments can be specified")]
    TwoConditions,
    #[error("ERR missing expire time")]
    NoTime,
    #[error("ERR FIELDS keyword specified multiple times")]
    TwoLists,
    #[error("ERR missing FIELDS argument")]
    NoList,
    #[error("ERR invalid number of fields")]
    Count,
    #[error("ERR wrong number of arguments")]
    TooFewFields,
}

impl ReplyError for OptionError {}

#[derive(Clone, Copy, PartialEq)]
enum Command {
    Set,
    Get,
}

#[derive(Clone, Copy, PartialEq)]
enum Lifetime {
    Keep,
    Forever,
    Until(Instant),
}

/// The arguments after the key, which may come in any order.
struct Request<'a> {
    lifetime: Lifetime,
    /// Whether the key must exist, or must not.
    key_exists: Option<bool>,
    /// Whether all of the fields must exist, or none.
    fields_exist: Option<bool>,
    /// For `HSETEX`, each is followed by its value.
    fields: Args<'a>,
}

impl<'a> Request<'a> {
    fn parse(mut args: Args<'a>, db: &mut Db, command: Command) -> Outcome<Self> {
        let (name, width, untimed, default) = match command {
            Command::Set => ("hsetex", 2, "KEEPTTL", Lifetime::Forever),
            Command::Get => ("hgetex", 1, "PERSIST", Lifetime::Keep),
        };
        let (mut lifetime, mut key_exists, mut fields_exist, mut fields) = (None, None, None, None);
        while let Some(word) = args.next() {
            let option = &*Keyword::new(word);
            match (option, Ttl::from_option(option), command) {
                (b"FIELDS", ..) if fields.is_some() => return Err(OptionError::TwoLists.into()),
                (b"FIELDS", ..) => fields = Some(list(&mut args, width, name)?),
                (_, Some(_), _) | (b"KEEPTTL", _, Command::Set) | (b"PERSIST", _, Command::Get)
                    if lifetime.is_some() =>
                {
                    return Err(OptionError::TwoLifetimes(untimed).into());
                }
                (_, Some(_), _) if args.is_empty() => return Err(OptionError::NoTime.into()),
                (_, Some(ttl), _) => {
                    let is_replayed = db.manner.is_replayed;
                    let time = expire::deadline(ttl, args.integer()?, db.now(), is_replayed, name)?;
                    lifetime = Some(Lifetime::Until(time));
                }
                (b"KEEPTTL", _, Command::Set) => lifetime = Some(Lifetime::Keep),
                (b"PERSIST", _, Command::Get) => lifetime = Some(Lifetime::Forever),
                (b"FNX" | b"FXX", _, Command::Set) => {
                    if fields_exist.replace(option == b"FXX").is_some() {
                        return Err(OptionError::TwoConditions.into());
                    }
                }
                (b"NX" | b"XX", _, Command::Set) => {
                    if key_exists.replace(option == b"XX") == Some(option == b"NX") {
                        return Err(Error::Syntax.into());
                    }
                }
                _ => return Err(Stop::quoting("ERR unknown argument: {}", &[word])),
            }
        }
        Ok(Self {
            lifetime: lifetime.unwrap_or(default),
            key_exists,
            fields_exist,
            fields: fields.ok_or(OptionError::NoList)?,
        })
    }
}

/// Takes a count, and `width` arguments for each.
fn list<'a>(args: &mut Args<'a>, width: usize, name: &'static str) -> Outcome<Args<'a>> {
    if Args::is_empty(args) {
        return Err(Error::Arity(name).into());
    }
    let count = (args.integer_in(1..=i32::MAX.into())).or(Err(OptionError::Count))?;
    let list = args.split_off(count as usize * width);
    Ok(list.ok_or(OptionError::TooFewFields)?)
}

/// `HSETEX key [NX|XX] [FNX|FXX] [EX ...|PX ...|EXAT ...|PXAT ...|KEEPTTL] FIELDS numfields field value ...`
fn hsetex(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let (key, clock, now) = (args.bytes()?, db.now(), db.horizon());
    let request = Request::parse(args, db, Command::Set)?;
    let pairs = request.fields.clone().pairs().ok_or(Error::Syntax)?;
    let names = pairs.clone().map(|(name, _)| name);
    let entry = db.entry(key);
    let exists = entry.exists();
    let mut hash = entry.edit_or_create::<Hash>()?;
    let holds = request.key_exists.is_none_or(|wanted| wanted == exists)
        && (request.fields_exist).is_none_or(|wanted| {
            names
                .clone()
                .all(|name| hash.get(name, now).is_some() == wanted)
        });
    reply.integer(holds);
    if !holds {
        return Ok(());
    }

    for (name, value) in pairs {
        match request.lifetime {
            Lifetime::Keep => hash.update(name, value, now),
            Lifetime::Forever => _ = hash.insert(name, value, now),
            Lifetime::Until(deadline) if deadline <= now => _ = hash.remove(name, now),
            Lifetime::Until(deadline) => {
                hash.update(name, value, now);
                hash.set_deadline(name, Some(deadline), now);
            }
        }
    }
    hash.note_fields(names.clone());
    hash.changed(HSET);
    if matches!(request.lifetime, Lifetime::Until(_)) {
        hash.note_fields(names);
    }
    match request.lifetime {
        Lifetime::Until(deadline) if deadline <= now => {
            hash.changed(HDEL);
            if let Some(mut recorder) = hash.recorder() {
                recorder.command("HDEL", request.fields.step_by(2));
            }
        }
        lifetime => {
            hash.changed_if(matches!(lifetime, Lifetime::Until(_)), HEXPIRE);
            record_pairs(&mut hash, request.fields, clock, now);
        }
    }
    Ok(())
}

/// Says that these fields have these values, and the deadlines that they now have.
fn record_pairs(hash: &mut Edit<Hash>, pairs: Args, clock: Now, now: Instant) {
    if hash.recorder().is_none() {
        return;
    }
    let mut by_deadline = BTreeMap::<_, Vec<_>>::new();
    for name in pairs.clone().step_by(2) {
        if let Some(deadline) = hash.deadline(name, now).flatten() {
            by_deadline.entry(deadline).or_default().push(name);
        }
    }
    if let Some(mut recorder) = hash.recorder() {
        recorder.command("HSET", pairs);
        for (deadline, names) in by_deadline {
            record(&mut recorder, &names, clock.unix_millis_of(deadline));
        }
    }
}

/// `HGETEX key [EX ...|PX ...|EXAT ...|PXAT ...|PERSIST] FIELDS numfields field [field ...]`
fn hgetex(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let (key, clock, now) = (args.bytes()?, db.now(), db.horizon());
    // A wrong type is reported before a wrong option.
    let request = Request::parse(args, db, Command::Get);
    let mut hash = db.entry(key).edit_or_create::<Hash>()?;
    let Request {
        lifetime, fields, ..
    } = request?;
    let new = match lifetime {
        Lifetime::Until(deadline) if deadline <= now => {
            take(&mut hash, fields, now, reply);
            return Ok(());
        }
        Lifetime::Until(deadline) => Some(deadline),
        Lifetime::Keep | Lifetime::Forever => None,
    };

    let (is_recorded, mut changed, mut has_changed) =
        (hash.recorder().is_some(), Vec::new(), false);
    reply.array(fields.len());
    for field in fields {
        reply.bulk_or_null(hash.get(field, now));
        if lifetime != Lifetime::Keep
            && (hash.deadline(field, now)).is_some_and(|old| old.or(new).is_some())
        {
            hash.set_deadline(field, new, now);
            changed.extend(is_recorded.then_some(field));
            hash.note_fields([field]);
            has_changed = true;
        }
    }
    hash.changed_if(has_changed, new.map_or(HPERSIST, |_| HEXPIRE));
    match (hash.recorder().filter(|_| has_changed), new) {
        (Some(mut recorder), Some(deadline)) => {
            record(&mut recorder, &changed, clock.unix_millis_of(deadline));
        }
        (Some(mut recorder), None) => {
            let mut digits = itoa::Buffer::new();
            let head = ["FIELDS", digits.format(changed.len())].map(str::as_bytes);
            recorder.command("HPERSIST", head.iter().chain(&changed).copied());
        }
        (None, _) => {}
    }
    Ok(())
}

/// `HGETDEL key FIELDS numfields field [field ...]`
fn hgetdel(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let now = db.horizon();
    let mut hash = db.edit_or_create::<Hash>(args.bytes()?)?;
    take(&mut hash, expire::fields(args)?, now, reply);
    Ok(())
}

/// Replies with the values of fields, and deletes them.
fn take(hash: &mut Edit<Hash>, fields: Args, now: Instant, reply: &mut Reply) {
    let mut has_changed = false;
    reply.array(fields.len());
    for field in fields.clone() {
        reply.bulk_or_null(hash.get(field, now));
        if hash.remove(field, now) {
            hash.note_fields([field]);
            has_changed = true;
        }
    }
    hash.changed_if(has_changed, HDEL);
    if let Some(mut recorder) = hash.recorder().filter(|_| has_changed) {
        recorder.command("HDEL", fields);
    }
}
