//! `XCLAIM` and `XAUTOCLAIM`: taking over the entries that another consumer has left pending.

use super::error::{StreamError, no_key_or_group, unknown_claim_option};
use super::group::{Member, visit};
use super::{id, reply_each, reply_entry, reply_id};
use crate::commands::{Error, Keyword, Outcome, Parse};
use crate::resp::{Args, Reply};
use crate::store::{Class, Db, Edit};
use crate::types::Stream;
use crate::types::stream::{Entry, Group, Id, Log, one_more};

const DEFAULT_COUNT: usize = 100;
/// `XAUTOCLAIM` looks at this many pending entries for each one that it may claim.
const ATTEMPTS_PER_CLAIM: usize = 10;
const MAX_COUNT: i64 = i64::MAX / 16;

/// The terms on which entries are claimed.
struct Claim<'a> {
    member: Member<'a>,
    now: i64,
    min_idle: i64,
    delivery_time: i64,
    delivery_count: Option<u64>,
    /// Whether an entry that is not pending may be claimed too.
    is_forced: bool,
    wants_only_ids: bool,
}

enum Attempt<'a> {
    Claimed(Entry<'a>),
    /// It was pending but had been deleted, and is now forgotten.
    Deleted,
    Refused,
}

impl<'a> Claim<'a> {
    fn new(member: Member<'a>, now: i64, min_idle: i64) -> Self {
        Self {
            member,
            now,
            min_idle,
            delivery_time: now,
            delivery_count: None,
            is_forced: false,
            wants_only_ids: false,
        }
    }

    fn attempt<'l>(&self, id: Id, group: &mut Group, log: &'l Log) -> Attempt<'l> {
        let Some(entry) = log.get(id) else {
            let was_pending = group.acknowledge(id);
            return if was_pending {
                Attempt::Deleted
            } else {
                Attempt::Refused
            };
        };
        let count = match group.pending().get(&id) {
            Some(delivery) if delivery.has_idled(self.min_idle, self.now) => delivery.count,
            None if self.is_forced => 1,
            _ => return Attempt::Refused,
        };
        let count = match self.delivery_count {
            Some(given) => given,
            None if self.wants_only_ids => count,
            None => one_more(count),
        };
        group.assign(id, self.member.consumer, self.delivery_time, count);
        self.member.note_active(group, self.now);
        Attempt::Claimed(entry)
    }

    fn reply(&self, reply: &mut Reply, claimed: Vec<Entry>) {
        reply_each(reply, claimed.into_iter(), |reply, entry| {
            if self.wants_only_ids {
                reply_id(reply, entry.id);
            } else {
                reply_entry(reply, entry);
            }
        });
    }
}

fn stream_with_group<'d>(db: &'d mut Db, key: &'d [u8], group: &[u8]) -> Outcome<Edit<'d, Stream>> {
    (db.entry(key).counted().edit::<Stream>()?)
        .filter(|stream| stream.groups().contains_key(group))
        .ok_or_else(|| no_key_or_group(key, group))
}

/// `XCLAIM key group consumer min-idle-time id [id ...] [IDLE ms] [TIME unix-time-milliseconds]
/// [RETRYCOUNT count] [FORCE] [JUSTID] [LASTID lastid]`
pub fn xclaim(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let (key, member) = (args.bytes()?, Member::parse(&mut args)?);
    let now = db.now().unix_millis();
    let mut stream = stream_with_group(db, key, member.group)?;
    let number = |args: &mut Args, name| {
        args.integer()
            .or(Err(StreamError::Argument(name, "XCLAIM")))
    };
    let mut claim = Claim::new(member, now, number(&mut args, "min-idle-time")?);
    let ids: Vec<Id> = args.clone().map_while(|arg| id::exact(arg).ok()).collect();
    args.split_off(ids.len());
    let (mut time, mut last_id) = (now, Id::ZERO);
    while let Some(option) = args.next() {
        match (&*Keyword::new(option), args.len()) {
            (b"FORCE", _) => claim.is_forced = true,
            (b"JUSTID", _) => claim.wants_only_ids = true,
            (b"IDLE", 1..) => time = now.saturating_sub(number(&mut args, "IDLE option")?),
            (b"TIME", 1..) => time = number(&mut args, "TIME option")?,
            (b"RETRYCOUNT", 1..) => {
                claim.delivery_count = number(&mut args, "RETRYCOUNT option")?.try_into().ok();
            }
            (b"LASTID", 1..) => last_id = id::exact(args.bytes()?)?,
            _ => return Err(unknown_claim_option(option)),
        }
    }
    // A client's clock may be a little ahead, so an impossible time is no error.
    if (0..now).contains(&time) {
        claim.delivery_time = time;
    }

    let has_changed = visit(&mut stream, member, now, |group, log| {
        let (mut claimed, mut has_changed) = (Vec::new(), last_id > group.last_delivered);
        group.last_delivered = group.last_delivered.max(last_id);
        for id in ids {
            match claim.attempt(id, group, log) {
                Attempt::Claimed(entry) => claimed.push(entry),
                Attempt::Deleted => {}
                Attempt::Refused => continue,
            }
            has_changed = true;
        }
        claim.reply(reply, claimed);
        has_changed
    });
    stream.changed_if(
        has_changed == Some(true),
        Class::Unannounced.aside("xclaim").waking(true),
    );
    Ok(())
}

/// `XAUTOCLAIM key group consumer min-idle-time start [COUNT count] [JUSTID]`
pub fn xautoclaim(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let (key, member) = (args.bytes()?, Member::parse(&mut args)?);
    let min_idle =
        (args.integer()).or(Err(StreamError::Argument("min-idle-time", "XAUTOCLAIM")))?;
    let mut claim = Claim::new(member, db.now().unix_millis(), min_idle);
    let (start, mut count) = (id::range_start(args.bytes()?)?, DEFAULT_COUNT);
    while let Some(option) = args.keyword() {
        match (&*option, args.len()) {
            (b"COUNT", 1..) => {
                count = args.integer_in(1..=MAX_COUNT).or(Err(Error::Count))? as usize;
            }
            (b"JUSTID", _) => claim.wants_only_ids = true,
            _ => return Err(Error::Syntax.into()),
        }
    }

    let mut stream = stream_with_group(db, key, member.group)?;
    let has_changed = visit(&mut stream, member, claim.now, |group, log| {
        let pending_from =
            |group: &Group, id| group.pending().range(id..).next().map(|(&id, _)| id);
        let (mut claimed, mut deleted) = (Vec::new(), Vec::new());
        let mut cursor = pending_from(group, start);
        for _ in 0..count * ATTEMPTS_PER_CLAIM {
            let Some(id) = cursor.filter(|_| claimed.len() + deleted.len() < count) else {
                break;
            };
            match claim.attempt(id, group, log) {
                Attempt::Claimed(entry) => claimed.push(entry),
                Attempt::Deleted => deleted.push(id),
                Attempt::Refused => {}
            }
            cursor = id.next().and_then(|next| pending_from(group, next));
        }
        let has_changed = claimed.len() + deleted.len() > 0;
        reply.array(3);
        reply_id(reply, cursor.unwrap_or(Id::ZERO));
        claim.reply(reply, claimed);
        reply_each(reply, deleted.into_iter(), reply_id);
        has_changed
    });
    stream.changed_if(
        has_changed == Some(true),
        Class::Unannounced.aside("xautoclaim"),
    );
    Ok(())
}
