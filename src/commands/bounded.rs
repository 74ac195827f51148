//! `INCREX`: a counter with bounds and a deadline, such as a rate limiter needs.

use super::expire::{Ttl, make_lasting};
use super::{Error, Family, Handler, Outcome, Parse, ReplyError, row};
use crate::resp::{Args, Reply};
use crate::store::{Class, Db, Event};
use crate::text::extended::Extended;
use crate::text::number::parse_i64;

pub static FAMILY: Family<Handler> = Family {
    group: "string",
    category: "@string",
    rows: &[
        row("increx", -2, "write denyoom fast effects", increx).key(1, "RW access update").doc(
            "key [BYFLOAT float|BYINT integer] [SATURATE] [LBOUND lowerbound] [UBOUND upperbound] [EX seconds|PX milliseconds|EXAT unix-time-seconds|PXAT unix-time-milliseconds|PERSIST] [ENX]",
            "Adds to a number within bounds, and changes its deadline.",
        ),
    ],
};

#[derive(Debug, thiserror::Error)]
enum BoundedError {
    #[error("ERR {0} is not {1}")]
    Unreadable(&'static str, &'static str),
    #[error("ERR {0} cannot be Infinity")]
    Infinite(&'static str),
    #[error("ERR LBOUND can't be greater than UBOUND")]
    CrossedBounds,
    #[error("ERR ENX flag requires an expiration")]
    NoExpiration,
    #[error("ERR applied increment would {0}")]
    Applied(&'static str),
}

impl ReplyError for BoundedError {}

/// The two kinds of number that it counts in.
trait Number: Copy + PartialOrd {
    const ZERO: Self;
    const EVENT: Event;
    /// How errors name the kind, and a result that is too large for it.
    const NAME: &str;
    const EXCESS: &str;

    fn parse(text: &[u8]) -> Option<Self>;
    fn limits() -> (Self, Self);
    fn is_finite(self) -> bool;
    fn plus(self, other: Self) -> Option<Self>;
    fn minus(self, other: Self) -> Option<Self>;
    fn with_text(self, write: impl FnOnce(&[u8]));
    fn reply(self, reply: &mut Reply);

    fn read(text: &[u8], what: &'static str) -> Result<Self, BoundedError> {
        Self::parse(text).ok_or(BoundedError::Unreadable(what, Self::NAME))
    }

    fn finite(self, what: &'static str) -> Result<Self, BoundedError> {
        (self.is_finite().then_some(self)).ok_or(BoundedError::Infinite(what))
    }
}

impl Number for i64 {
    const ZERO: Self = 0;
    const EVENT: Event = Class::String.event("incrby");
    const NAME: &str = "an integer or out of range";
    const EXCESS: &str = "overflow";

    fn parse(text: &[u8]) -> Option<Self> {
        parse_i64(text)
    }

    fn limits() -> (Self, Self) {
        (Self::MIN, Self::MAX)
    }

    fn is_finite(self) -> bool {
        true
    }

    fn plus(self, other: Self) -> Option<Self> {
        self.checked_add(other)
    }

    fn minus(self, other: Self) -> Option<Self> {
        self.checked_sub(other)
    }

    fn with_text(self, write: impl FnOnce(&[u8])) {
        write(itoa::Buffer::new().format(self).as_bytes());
    }

    fn reply(self, reply: &mut Reply) {
        reply.integer(self);
    }
}

impl Number for Extended {
    const ZERO: Self = Self::ZERO;
    const EVENT: Event = Class::String.event("incrbyfloat");
    const NAME: &str = "a valid float";
    const EXCESS: &str = "be Infinity";

    fn parse(text: &[u8]) -> Option<Self> {
        Self::parse(text)
    }

    fn limits() -> (Self, Self) {
        (Self::largest().negated(), Self::largest())
    }

    fn is_finite(self) -> bool {
        self.is_finite()
    }

    fn plus(self, other: Self) -> Option<Self> {
        self.checked_add(other)
    }

    fn minus(self, other: Self) -> Option<Self> {
        self.checked_add(other.negated())
    }

    fn with_text(self, write: impl FnOnce(&[u8])) {
        write(self.to_string().as_bytes());
    }

    fn reply(self, reply: &mut Reply) {
        self.with_text(|text| reply.decimal(text));
    }
}

enum Increment {
    Integer(i64),
    Float(Extended),
}

/// All but the increment, which decides how the bounds are read.
#[derive(Default)]
struct Options<'a> {
    lower: Option<&'a [u8]>,
    upper: Option<&'a [u8]>,
    saturates: bool,
    ttl: Option<(Ttl, &'a [u8])>,
    persists: bool,
    /// `ENX`
    keeps_deadline: bool,
}

/// `INCREX key [BYFLOAT float|BYINT integer] [SATURATE] [LBOUND lowerbound] [UBOUND upperbound]
/// [EX ...|PX ...|EXAT ...|PXAT ...|PERSIST] [ENX]`
fn increx(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let (key, mut increment, mut options) = (args.bytes()?, None, Options::default());
    while let Some(option) = args.keyword() {
        let has_lifetime = options.ttl.is_some() || options.persists;
        match &*option {
            b"BYINT" if increment.is_none() => {
                increment = Some(Increment::Integer(i64::read(args.bytes()?, "Increment")?));
            }
            b"BYFLOAT" if increment.is_none() => {
                let amount = Extended::read(args.bytes()?, "Increment")?;
                increment = Some(Increment::Float(amount.finite("BYFLOAT increment")?));
            }
            b"LBOUND" if options.lower.is_none() => options.lower = Some(args.bytes()?),
            b"UBOUND" if options.upper.is_none() => options.upper = Some(args.bytes()?),
            b"SATURATE" if !options.saturates => options.saturates = true,
            b"ENX" if !options.keeps_deadline && !options.persists => options.keeps_deadline = true,
            b"PERSIST" if !has_lifetime && !options.keeps_deadline => options.persists = true,
            option => {
                let ttl = Ttl::from_option(option).filter(|_| !has_lifetime);
                options.ttl = Some((ttl.ok_or(Error::Syntax)?, args.bytes()?));
            }
        }
    }
    match increment.unwrap_or(Increment::Integer(1)) {
        Increment::Integer(amount) => add(db, key, amount, &options, reply),
        Increment::Float(amount) => add(db, key, amount, &options, reply),
    }
}

fn add<N: Number>(
    db: &mut Db,
    key: &[u8],
    increment: N,
    options: &Options,
    reply: &mut Reply,
) -> Outcome {
    let (least, greatest) = N::limits();
    let lower = (options.lower).map_or(Ok(least), |text| N::read(text, "LBOUND"))?;
    let upper = (options.upper).map_or(Ok(greatest), |text| N::read(text, "UBOUND"))?;
    if lower > upper {
        return Err(BoundedError::CrossedBounds.into());
    }
    if options.keeps_deadline && options.ttl.is_none() {
        return Err(BoundedError::NoExpiration.into());
    }
    let deadline = (options.ttl)
        .map(|(ttl, amount)| ttl.positive_deadline(amount, db.now(), "increx"))
        .transpose()?;

    let mut entry = db.entry(key);
    let old = match entry.string()? {
        Some(text) => N::read(&text, "value")?.finite("value")?,
        None => N::ZERO,
    };
    reply.array(2);
    let new = match old.plus(increment) {
        Some(sum) if lower <= sum && sum <= upper => sum,
        _ if !options.saturates => {
            old.reply(reply);
            N::ZERO.reply(reply);
            return Ok(());
        }
        Some(sum) if sum < lower => lower,
        None if increment < N::ZERO => lower,
        _ => upper,
    };
    let applied = new.minus(old).ok_or(BoundedError::Applied(N::EXCESS))?;
    new.reply(reply);
    applied.reply(reply);

    let kept = entry.deadline();
    match deadline.filter(|_| !options.keeps_deadline || kept.is_none()) {
        Some(deadline) if entry.is_due(deadline) => _ = entry.remove(Event::DEL),
        Some(deadline) => {
            new.with_text(|text| entry.set_string(text, Some(deadline), N::EVENT));
            entry.announce(Event::EXPIRE);
        }
        None => new.with_text(|text| entry.set_string(text, kept, N::EVENT)),
    }
    if options.persists {
        make_lasting(&mut entry);
    }
    Ok(())
}
