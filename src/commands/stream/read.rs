//! `XREAD` and `XREADGROUP`: reading several streams at once, or waiting for one to grow.

use std::ops::Bound::{Excluded, Unbounded};

use super::error::{StreamError, no_group_to_read};
use super::group::{Member, visit};
use super::{id, limit, reply_each, reply_entry, reply_id, reply_id_and_fields};
use crate::commands::spec::KeyPositions;
use crate::commands::{Error, Keyword, Outcome, Parse, Wait, Wanted};
use crate::resp::{Args, OwnedArgs, Reply};
use crate::store::{Class, Db};
use crate::time::{Instant, Now};
use crate::types::Stream;
use crate::types::stream::{Entry, Group, Id, Log, one_more};

#[derive(Clone, Copy, PartialEq)]
enum Command {
    Read,
    ReadGroup,
}

struct Request<'a> {
    count: usize,
    deadline: Option<Instant>,
    member: Option<Member<'a>>,
    needs_ack: bool,
    /// `CLAIM`: pending entries that have been idle for this long are handed out too.
    min_idle: Option<i64>,
    keys: Args<'a>,
    ids: Args<'a>,
}

impl<'a> Request<'a> {
    fn parse(mut args: Args<'a>, now: Now, command: Command) -> Outcome<Self> {
        let (mut count, mut deadline, mut member, mut needs_ack) = (0, None, None, true);
        let mut min_idle = None;
        let only_in_group = |option| match command {
            Command::Read => Err(StreamError::NeedsGroup(option)),
            Command::ReadGroup => Ok(()),
        };
        loop {
            match (args.keyword().as_deref(), args.len()) {
                (Some(b"COUNT"), _) => count = args.integer()?,
                (Some(b"BLOCK"), _) => deadline = Some(Wait::millis(args.bytes()?, now)?),
                (Some(b"GROUP"), 2..) => {
                    only_in_group("GROUP")?;
                    member = Some(Member::parse(&mut args)?);
                }
                (Some(b"NOACK"), _) => {
                    only_in_group("NOACK")?;
                    needs_ack = false;
                }
                (Some(b"CLAIM"), 1..) => {
                    only_in_group("CLAIM")?;
                    min_idle = match args.integer().or(Err(StreamError::IdleTime))? {
                        ..0 => return Err(StreamError::NegativeIdleTime.into()),
                        millis => Some(millis),
                    };
                }
                (Some(b"STREAMS"), 1..) => break,
                _ => return Err(Error::Syntax.into()),
            }
        }
        let keys = args.split_off(args.len() / 2);
        let keys = keys
            .filter(|keys| keys.len() == args.len())
            .ok_or(match command {
                Command::Read => StreamError::Unbalanced("xread", '$'),
                Command::ReadGroup => StreamError::Unbalanced("xreadgroup", '>'),
            })?;
        Ok(Self {
            count: limit(count),
            deadline,
            member,
            needs_ack,
            min_idle,
            keys,
            ids: args,
        })
    }

    fn streams(&self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> + use<'a> {
        self.keys.clone().zip(self.ids.clone())
    }
}

/// Replies with a map from each key to what `read` writes for it, less the keys for which that
/// returns false. In RESP2 the map is an array of pairs. Returns whether any key was left.
fn reply_streams<'k, T>(
    reply: &mut Reply,
    streams: impl Iterator<Item = (&'k [u8], T)>,
    mut read: impl FnMut(&mut Reply, &'k [u8], T) -> Outcome<bool>,
) -> Outcome<bool> {
    let (start, mut served) = (reply.mark(), 0);
    for (key, position) in streams {
        let before = reply.mark();
        if !reply.is_resp3() {
            reply.array(2);
        }
        reply.bulk(key);
        if read(reply, key, position)? {
            served += 1;
        } else {
            reply.rewind(before);
        }
    }
    reply.insert_at(start, |reply| match served {
        0 => reply.null_array(),
        _ if reply.is_resp3() => reply.map(served),
        _ => reply.array(served),
    });
    Ok(served > 0)
}

/// `XREAD [COUNT count] [BLOCK milliseconds] STREAMS key [key ...] id [id ...]`
pub fn xread(db: &mut Db, args: Args, reply: &mut Reply) -> Outcome {
    let request = Request::parse(args.clone(), db.now(), Command::Read)?;
    let mut positions = Vec::with_capacity(request.keys.len());
    let has_read = reply_streams(reply, request.streams(), |reply, key, id| {
        let log = db.read_as::<Stream>(key)?.map(Stream::log);
        let last_id = log.map_or(Id::ZERO, |log| log.last_id);
        let after = match id {
            b"$" => last_id,
            b"+" => (log.and_then(|log| log.last()?.id.previous())).unwrap_or(last_id),
            b">" => return Err(StreamError::UndeliveredWithoutGroup.into()),
            _ => id::exact(id)?,
        };
        positions.push(after);
        let entries = log.into_iter().flat_map(|log| log.after(after));
        Ok(reply_each(reply, entries.take(request.count), reply_entry) > 0)
    })?;
    let Some(deadline) = request.deadline.filter(|_| !has_read) else {
        return Ok(());
    };
    // `$` must go on meaning the ID that was the last when the wait began.
    let mut pinned: OwnedArgs = args.clone().take(args.len() - positions.len()).collect();
    positions
        .iter()
        .for_each(|id| pinned.push(id.text().as_bytes()));
    let mut wait = Wait::new(
        request.keys.zip(positions.into_iter().map(Wanted::After)),
        deadline,
    );
    wait.next_args = Some(pinned);
    Err(wait.into())
}

/// What a consumer asks for.
#[derive(Clone, Copy)]
enum Position {
    /// Entries that the group has not had yet.
    New,
    /// Its own pending entries after this one.
    Pending(Id),
}

/// `XREADGROUP GROUP group consumer [COUNT count] [BLOCK milliseconds] [CLAIM min-idle-time]
/// [NOACK] STREAMS key ... id ...`
pub fn xreadgroup(db: &mut Db, args: Args, reply: &mut Reply) -> Outcome {
    let request = Request::parse(args, db.now(), Command::ReadGroup)?;
    let member = request.member.ok_or(StreamError::MissingGroupOption)?;
    let now = db.now().unix_millis();
    let mut streams = Vec::with_capacity(request.keys.len());
    for (key, id) in request.streams() {
        db.read_as::<Stream>(key)?
            .and_then(|stream| stream.groups().get(member.group))
            .ok_or_else(|| no_group_to_read(key, member.group))?;
        let position = match id {
            b">" => Position::New,
            [sign @ (b'$' | b'+')] => {
                return Err(StreamError::MeaninglessInGroup(char::from(*sign)).into());
            }
            _ => match id::exact(id)? {
                Id::MAX => Position::New,
                id => Position::Pending(id),
            },
        };
        streams.push((key, position));
    }

    let mut claimable_at = i64::MAX;
    let has_read = reply_streams(reply, streams.into_iter(), |reply, key, position| {
        let mut stream = (db.edit(key)?).ok_or_else(|| no_group_to_read(key, member.group))?;
        let served = visit(&mut stream, member, now, |group, log| match position {
            Position::New => {
                let (idle, next) = idle_entries(&request, now, group, log);
                claimable_at = claimable_at.min(next);
                deliver(&request, member, now, idle, group, log, reply) > 0
            }
            Position::Pending(after) => {
                redeliver(after, request.count, member, now, group, log, reply);
                true
            }
        });
        stream.changed_if(
            served == Some(true),
            Class::Unannounced.aside("xreadgroup").waking(true),
        );
        Ok(served == Some(true))
    })?;
    match request.deadline {
        Some(until) if !has_read => {
            let wanted = Wanted::Group(member.group.into(), request.min_idle);
            let mut wait = Wait::new(request.keys.map(|key| (key, wanted.clone())), until);
            if claimable_at < i64::MAX {
                wait.retry_at = db.now().instant_of(claimable_at);
            }
            Err(wait.into())
        }
        _ => Ok(()),
    }
}

/// The entries that `CLAIM` takes now, and the Unix time at which the next is idle enough.
fn idle_entries<'l>(
    request: &Request,
    now: i64,
    group: &mut Group,
    log: &'l Log,
) -> (Vec<Entry<'l>>, i64) {
    let mut entries = Vec::new();
    let Some(min_idle) = request.min_idle else {
        return (entries, i64::MAX);
    };
    let existing =
        (group.by_idleness()).filter_map(|(id, delivery)| Some((log.get(id)?, delivery)));
    for (entry, delivery) in existing.take(request.count) {
        if !delivery.has_idled(min_idle, now) {
            return (entries, delivery.time().saturating_add(min_idle));
        }
        entries.push(entry);
    }
    (entries, i64::MAX)
}

/// Hands out the `idle` entries and then new ones, and counts them.
fn deliver(
    request: &Request,
    member: Member,
    now: i64,
    idle: Vec<Entry>,
    group: &mut Group,
    log: &Log,
    reply: &mut Reply,
) -> usize {
    let claimed = idle.len();
    let new = log
        .after(group.last_delivered)
        .take(request.count - claimed);
    let entries = idle.into_iter().chain(new).enumerate();
    let delivered = reply_each(reply, entries, |reply, (index, entry)| {
        let (mut idle_time, mut count) = (0, 0);
        if index < claimed {
            let delivery = &group.pending()[&entry.id];
            (idle_time, count) = (delivery.idle_time(now), delivery.count);
        } else {
            group.advance(log, entry.id);
        }
        if request.needs_ack || index < claimed {
            group.assign(entry.id, member.consumer, now, one_more(count));
        }
        if request.min_idle.is_none() {
            return reply_entry(reply, entry);
        }
        reply.array(4);
        reply_id_and_fields(reply, entry);
        reply.integer(idle_time);
        reply.integer(count.cast_signed());
    });
    if claimed > 0 || (delivered > 0 && request.needs_ack) {
        member.note_active(group, now);
    }
    delivered
}

/// Hands a consumer its pending entries again. One that has been deleted has no fields.
fn redeliver(
    after: Id,
    count: usize,
    member: Member,
    now: i64,
    group: &mut Group,
    log: &Log,
    reply: &mut Reply,
) {
    let pending = group.consumers()[member.consumer].pending();
    let ids: Vec<Id> = (pending
        .range((Excluded(after), Unbounded))
        .take(count)
        .copied())
    .collect();
    reply.array(ids.len());
    for id in ids {
        if let Some(entry) = log.get(id) {
            group.redeliver(id, now);
            reply_entry(reply, entry);
        } else {
            reply.array(2);
            reply_id(reply, id);
            reply.null_array();
        }
    }
}

/// The keys are the first half of what follows `STREAMS`, which may also be the name of a group.
pub fn keys(request: Args) -> KeyPositions {
    let mut at = 1;
    loop {
        at += match request.get(at).map(Keyword::new).as_deref() {
            Some(b"NOACK") => 1,
            Some(b"COUNT" | b"BLOCK" | b"CLAIM") => 2,
            Some(b"GROUP") => 3,
            Some(b"STREAMS") if (request.len() - at - 1).is_multiple_of(2) => break,
            _ => return Vec::new(),
        };
    }
    let keys = (at + 1..).take((request.len() - at - 1) / 2);
    keys.map(|at| (at, "RO access")).collect()
}

/// Whether there is a `BLOCK` among the options, which begin at position `FIRST`.
pub fn asks_to_block<const FIRST: usize>(request: Args) -> bool {
    (request.skip(FIRST).map(Keyword::new))
        .find(|word| matches!(&**word, b"BLOCK" | b"STREAMS"))
        .is_some_and(|word| *word == *b"BLOCK")
}
