//! Removing the oldest entries of a stream, by `XTRIM` or as part of `XADD`.

use super::delete::{References, forget};
use super::error::StreamError;
use super::{id, limit};
use crate::commands::{Error, Outcome, Parse};
use crate::resp::{Args, Reply};
use crate::store::{Class, Db, Edit};
use crate::types::Stream;
use crate::types::stream::{Id, MAX_ENTRIES, Precision, Threshold};

/// How many entries a `~` trim removes at most, unless `LIMIT` says otherwise.
const DEFAULT_TRIM_LIMIT: i64 = 100 * MAX_ENTRIES as i64;

/// `MAXLEN|MINID [=|~] threshold [LIMIT count] [KEEPREF|DELREF|ACKED]`, as far as it has been read.
#[derive(Default)]
pub struct TrimOptions {
    threshold: Option<Threshold>,
    is_approximate: bool,
    limit: Option<i64>,
    references: Option<References>,
}

impl TrimOptions {
    /// Takes the values of `option`. Returns false if it is not one of these.
    #[inline]
    pub fn take(&mut self, option: &[u8], args: &mut Args) -> Outcome<bool> {
        let amount = |args: &mut Args, name| match args.integer()? {
            ..0 => Outcome::Err(StreamError::Negative(name).into()),
            amount => Ok(amount),
        };
        if self.references.is_none()
            && let Some(references) = References::from_option(option)
        {
            self.references = Some(references);
            return Ok(true);
        }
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
    pub fn finish(&self, is_replayed: bool) -> Result<Option<Trim>, StreamError> {
        let precision = match (self.threshold, self.is_approximate, self.limit) {
            (None, _, Some(1..)) => return Err(StreamError::LimitAlone),
            // Redis passes `~` on as `=`, and leaves the `LIMIT` in.
            (_, false, Some(_)) if !is_replayed => return Err(StreamError::ExactLimit),
            (_, false, _) => Precision::Exact,
            (_, true, count) => Precision::WholeNodes {
                limit: limit(count.unwrap_or(DEFAULT_TRIM_LIMIT)),
            },
        };
        Ok(self.threshold.map(|threshold| Trim {
            threshold,
            precision,
            references: self.references.unwrap_or_default(),
        }))
    }
}

pub struct Trim {
    threshold: Threshold,
    precision: Precision,
    references: References,
}

impl Trim {
    /// Returns how many entries it removed.
    pub fn apply(self, stream: &mut Edit<Stream>) -> usize {
        let (mut newest_removed, len_before) = (Id::ZERO, stream.log().len());
        let (threshold, precision, mut unlinked) = (self.threshold, self.precision, Vec::new());
        match self.references {
            References::Keep => stream.log_mut().trim(threshold, precision),
            References::Delete => {
                let (log, each) = (stream.log_mut(), |id| unlinked.push(id));
                log.trim_sparing(threshold, precision, Id::MAX, |_| true, each)
            }
            References::Await => {
                stream.trim_acknowledged(threshold, precision, |id| newest_removed = id)
            }
        };
        let (len, first) = (stream.log().len(), stream.log().first_id());
        stream.changed_if(len < len_before, Class::Stream.event("xtrim").waking(false));
        // What `~` removes depends on where the nodes of this copy begin.
        match stream.recorder().filter(|_| len < len_before) {
            Some(mut recorder) if len > 0 && first < newest_removed => {
                let bound = newest_removed.next().unwrap_or(Id::MAX).text();
                recorder.command("XTRIM", [b"MINID", bound.as_bytes(), b"ACKED"]);
            }
            Some(mut recorder) => {
                let mut digits = itoa::Buffer::new();
                recorder.command("XTRIM", [b"MAXLEN", digits.format(len).as_bytes()]);
            }
            None => {}
        }
        forget(stream, &unlinked);
        len_before - len
    }
}

/// `XTRIM key MAXLEN|MINID [=|~] threshold [LIMIT count] [KEEPREF|DELREF|ACKED]`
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
    reply.count((db.edit(key)?).map_or(0, |mut stream| trimming.apply(&mut stream)));
    Ok(())
}
