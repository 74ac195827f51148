//! Adding, removing and listing the entries of a stream.

use super::error::StreamError;
use super::id::{self, NewId};
use super::{limit, reply_each, reply_entry, reply_id};
use crate::commands::{Error, Keyword, Outcome, Parse};
use crate::resp::{Args, Reply};
use crate::store::{Class, Db, Edit};
use crate::types::Stream;
use crate::types::stream::{Id, MAX_ENTRIES, Precision, Threshold};

/// How many entries a `~` trim removes at most, unless `LIMIT` says otherwise.
const DEFAULT_TRIM_LIMIT: i64 = 100 * MAX_ENTRIES as i64;

/// `MAXLEN|MINID [=|~] threshold [LIMIT count]`, as far as it has been read.
#[derive(Default)]
struct TrimOptions {
    threshold: Option<Threshold>,
    is_approximate: bool,
    limit: Option<i64>,
}

impl TrimOptions {
    /// Takes the values of `option`. Returns false if it is not one of these.
    #[inline]
    fn take(&mut self, option: &[u8], args: &mut Args) -> Outcome<bool> {
        let amount = |args: &mut Args, name| match args.integer()? {
            ..0 => Outcome::Err(StreamError::Negative(name).into()),
            amount => Ok(amount),
        };
        match option {
            _ if Args::is_empty(args) => return Ok(false),
            b"MAXLEN" | b"MINID" if self.threshold.is_some() => {
                return Err(StreamError::TwoThresholds.into());
            }
            b"MAXLEN" | b"MINID" => {
                if args.len() > 1 && matches!(args.get(0), Some(b"~" | b"=")) {
                    self.is_approximate = args.bytes()? == b"~";
                }
                self.threshold = Some(match option {
                    b"MAXLEN" => Threshold::MaxLen(amount(args, "MAXLEN")? as usize),
                    _ => Threshold::MinId(id::exact(args.bytes()?)?),
                });
            }
            b"LIMIT" => self.limit = Some(amount(args, "LIMIT")?),
            _ => return Ok(false),
        }
        Ok(true)
    }

    #[inline]
    fn finish(&self, is_replayed: bool) -> Result<Option<(Threshold, Precision)>, StreamError> {
        let precision = match (self.threshold, self.is_approximate, self.limit) {
            (None, _, Some(1..)) => return Err(StreamError::LimitAlone),
            // Redis passes `~` on as `=`, and leaves the `LIMIT` in.
            (_, false, Some(_)) if !is_replayed => return Err(StreamError::ExactLimit),
            (_, false, _) => Precision::Exact,
            (_, true, count) => Precision::WholeNodes {
                limit: limit(count.unwrap_or(DEFAULT_TRIM_LIMIT)),
            },
        };
        Ok(self.threshold.map(|threshold| (threshold, precision)))
    }
}

fn trim(stream: &mut Edit<Stream>, (threshold, precision): (Threshold, Precision)) -> usize {
    let removed = stream.log_mut().trim(threshold, precision);
    stream.changed_if(removed > 0, Class::Stream.event("xtrim").waking(false));
    // What `~` removes depends on where the nodes of this copy begin.
    let len = stream.log().len();
    if let Some(mut recorder) = stream.recorder().filter(|_| removed > 0) {
        recorder.command(
            "XTRIM",
            [b"MAXLEN", itoa::Buffer::new().format(len).as_bytes()],
        );
    }
    removed
}

/// `XADD key [NOMKSTREAM] [MAXLEN|MINID [=|~] threshold [LIMIT count]] *|id field value ...`
pub fn xadd(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let (key, now) = (args.bytes()?, db.now().unix_millis());
    let (mut options, mut may_create, mut wanted) = (TrimOptions::default(), true, None);
    while wanted.is_none()
        && let Some(word) = args.next()
    {
        match &*Keyword::new(word) {
            b"NOMKSTREAM" => may_create = false,
            option if options.take(option, &mut args)? => {}
            _ => wanted = Some(NewId::parse(word)?),
        }
    }
    let trimming = options.finish(db.manner.is_replayed)?;
    let wanted = wanted
        .filter(|_| !args.is_empty() && args.len().is_multiple_of(2))
        .ok_or(Error::Arity("xadd"))?;
    if wanted == NewId::Exactly(Id::ZERO) {
        return Err(StreamError::ZeroId.into());
    }

    let entry = db.entry(key);
    if !may_create && !entry.exists() {
        reply.null();
        return Ok(());
    }
    let mut stream = entry.edit_or_create::<Stream>()?;
    let log = stream.log_mut();
    let id = wanted.resolve(log.last_id, now)?;
    log.append(id, args.clone());
    if let Some(mut recorder) = stream.recorder() {
        recorder.command(
            "XADD",
            [id.text().as_bytes()]
                .into_iter()
                .chain(args.map(|arg| -> &[u8] { arg })),
        );
    }
    stream.changed(Class::Stream.event("xadd"));
    if let Some(trimming) = trimming {
        trim(&mut stream, trimming);
    }
    reply_id(reply, id);
    Ok(())
}

/// `XTRIM key MAXLEN|MINID [=|~] threshold [LIMIT count]`
pub fn xtrim(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let (key, mut options) = (args.bytes()?, TrimOptions::default());
    while let Some(option) = args.keyword() {
        if !options.take(&option, &mut args)? {
            return Err(Error::Syntax.into());
        }
    }
    let trimming = match options.finish(db.manner.is_replayed) {
        Ok(Some(trimming)) => trimming,
        Err(error) if options.threshold.is_some() || options.limit > Some(0) => {
            return Err(error.into());
        }
        _ => return Err(StreamError::NoThreshold.into()),
    };
    reply.count((db.edit(key)?).map_or(0, |mut stream| trim(&mut stream, trimming)));
    Ok(())
}

/// `XDEL key id [id ...]`
pub fn xdel(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let mut deleted = 0;
    if let Some(mut stream) = db.edit::<Stream>(args.bytes()?)? {
        let ids = id::all_exact(args)?;
        deleted = ids.filter(|&id| stream.log_mut().delete(id)).count();
        stream.changed_if(deleted > 0, Class::Stream.event("xdel").waking(false));
    }
    reply.count(deleted);
    Ok(())
}

/// `XSETID key last-id [ENTRIESADDED entries-added] [MAXDELETEDID max-deleted-id]`
pub fn xsetid(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let (key, last_id) = (args.bytes()?, id::exact(args.bytes()?)?);
    let not_below = |id, what| {
        (last_id >= id)
            .then_some(id)
            .ok_or(StreamError::LastIdBelow(what))
    };
    let (mut added, mut max_deleted) = (None, Id::ZERO);
    while let Some(option) = args.keyword() {
        match &*option {
            b"ENTRIESADDED" => {
                let count = u64::try_from(args.integer()?);
                added = Some(count.map_err(|_| StreamError::NegativeEntriesAdded)?);
            }
            b"MAXDELETEDID" => {
                let id = id::exact(args.bytes()?)?;
                max_deleted = not_below(id, "the provided max_deleted_entry_id")?;
            }
            _ => return Err(Error::Syntax.into()),
        }
    }
    let mut stream = db.edit::<Stream>(key)?.ok_or(Error::NoSuchKey)?;
    let log = stream.log_mut();
    not_below(log.max_deleted_id, "current max_deleted_entry_id")?;
    if let Some(top) = log.last() {
        not_below(top.id, "the target stream top item")?;
    }
    if added.is_some_and(|added| added < log.len() as u64) {
        return Err(StreamError::TooFewEntriesAdded.into());
    }
    log.last_id = last_id;
    log.entries_added = added.unwrap_or(log.entries_added);
    if max_deleted != Id::ZERO {
        log.max_deleted_id = max_deleted;
    }
    stream.changed(Class::Stream.aside("xsetid"));
    reply.ok();
    Ok(())
}

/// `XLEN key`
pub fn xlen(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let stream = db.read_as::<Stream>(args.bytes()?)?;
    reply.count(stream.map_or(0, |stream| stream.log().len()));
    Ok(())
}

#[derive(Clone, Copy)]
pub enum Order {
    OldestFirst,
    NewestFirst,
}

/// `XRANGE key start end [COUNT count]` and `XREVRANGE key end start [COUNT count]`
pub fn xrange(db: &mut Db, mut args: Args, reply: &mut Reply, order: Order) -> Outcome {
    let (key, from, to) = (args.bytes()?, args.bytes()?, args.bytes()?);
    let ids = match order {
        Order::OldestFirst => id::range_start(from)?..=id::range_end(to)?,
        Order::NewestFirst => id::range_start(to)?..=id::range_end(from)?,
    };
    let mut count = usize::MAX;
    while let Some(option) = args.keyword() {
        match &*option {
            b"COUNT" => count = args.integer()?.max(0) as usize,
            _ => return Err(Error::Syntax.into()),
        }
    }
    match (db.read_as::<Stream>(key)?.map(Stream::log), order) {
        (None, _) => reply.array(0),
        _ if count == 0 => reply.null_array(),
        (Some(log), Order::OldestFirst) => {
            reply_each(reply, log.range(ids).take(count), reply_entry);
        }
        (Some(log), Order::NewestFirst) => {
            reply_each(reply, log.range_back(ids).take(count), reply_entry);
        }
    }
    Ok(())
}
