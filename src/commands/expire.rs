//! Setting and reading deadlines.

use super::{Error, Family, Handler, Keyword, Outcome, Parse, ReplyError, Stop, integer, row};
use crate::resp::{Args, Reply};
use crate::store::{Db, Entry, Event};
use crate::time::{Instant, Now};

pub static FAMILY: Family<Handler> = Family {
    group: "generic",
    category: "@keyspace",
    rows: &[
        row("expire", -3, "write fast effects", |db, args, reply| {
            expire(db, args, reply, Ttl::EX, "expire")
        })
        .key(1, "RW update")
        .doc(
            "key seconds [NX|XX|GT|LT]",
            "Makes a key expire after some seconds.",
        ),
        row("pexpire", -3, "write fast effects", |db, args, reply| {
            expire(db, args, reply, Ttl::PX, "pexpire")
        })
        .key(1, "RW update")
        .doc(
            "key milliseconds [NX|XX|GT|LT]",
            "Makes a key expire after some milliseconds.",
        ),
        row("expireat", -3, "write fast effects", |db, args, reply| {
            expire(db, args, reply, Ttl::EXAT, "expireat")
        })
        .key(1, "RW update")
        .doc(
            "key unix-time-seconds [NX|XX|GT|LT]",
            "Makes a key expire at a Unix time in seconds.",
        ),
        row("pexpireat", -3, "write fast effects", |db, args, reply| {
            expire(db, args, reply, Ttl::PXAT, "pexpireat")
        })
        .key(1, "RW update")
        .doc(
            "key unix-time-milliseconds [NX|XX|GT|LT]",
            "Makes a key expire at a Unix time in milliseconds.",
        ),
        row("ttl", 2, "readonly fast", |db, args, reply| {
            ttl(db, args, reply, Ttl::EX)
        })
        .key(1, "RO access")
        .tips("nondeterministic_output")
        .doc("key", "Tells how many seconds a key has left."),
        row("pttl", 2, "readonly fast", |db, args, reply| {
            ttl(db, args, reply, Ttl::PX)
        })
        .key(1, "RO access")
        .tips("nondeterministic_output")
        .doc("key", "Tells how many milliseconds a key has left."),
        row("expiretime", 2, "readonly fast", |db, args, reply| {
            ttl(db, args, reply, Ttl::EXAT)
        })
        .key(1, "RO access")
        .doc("key", "Tells a key's deadline in Unix seconds."),
        row("pexpiretime", 2, "readonly fast", |db, args, reply| {
            ttl(db, args, reply, Ttl::PXAT)
        })
        .key(1, "RO access")
        .doc("key", "Tells a key's deadline in Unix milliseconds."),
        row("persist", 2, "write fast", persist)
            .key(1, "RW update")
            .doc("key", "Takes away a key's deadline."),
    ],
};

#[derive(Debug, thiserror::Error)]
enum ExpireError {
    #[error("ERR NX and XX, GT or LT options at the same time are not compatible")]
    NxWithOthers,
    #[error("ERR GT and LT options at the same time are not compatible")]
    GtWithLt,
}

impl ReplyError for ExpireError {}

/// One of the four ways to state a deadline, named after the options of `SET`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ttl {
    millis_per_unit: i64,
    is_unix_time: bool,
}

impl Ttl {
    pub const EX: Self = Self {
        millis_per_unit: 1000,
        is_unix_time: false,
    };
    pub const PX: Self = Self {
        millis_per_unit: 1,
        is_unix_time: false,
    };
    pub const EXAT: Self = Self {
        millis_per_unit: 1000,
        is_unix_time: true,
    };
    pub const PXAT: Self = Self {
        millis_per_unit: 1,
        is_unix_time: true,
    };

    #[inline]
    pub fn from_option(option: &[u8]) -> Option<Self> {
        match option {
            b"EX" => Some(Self::EX),
            b"PX" => Some(Self::PX),
            b"EXAT" => Some(Self::EXAT),
            b"PXAT" => Some(Self::PXAT),
            _ => None,
        }
    }

    /// `None` if the deadline does not fit a Unix time in milliseconds.
    #[inline]
    pub fn deadline(self, amount: i64, now: Now) -> Option<Instant> {
        let base = if self.is_unix_time {
            0
        } else {
            now.unix_millis()
        };
        Some(
            now.instant_of(
                amount
                    .checked_mul(self.millis_per_unit)?
                    .checked_add(base)?,
            ),
        )
    }

    /// Reads an amount that must be positive, as in `SET`.
    #[inline]
    pub fn positive_deadline(
        self,
        amount: &[u8],
        now: Now,
        command: &'static str,
    ) -> Result<Instant, Error> {
        let amount = integer(amount)?;
        self.deadline(amount, now)
            .filter(|_| amount > 0)
            .ok_or(Error::ExpireTime(command))
    }

    /// Like `amount`, but rounded up, as it is for the fields of a hash.
    pub fn amount_rounded_up(self, deadline: Instant, now: Now) -> i64 {
        self.amount(deadline.plus_millis((self.millis_per_unit - 1) / 2), now)
    }

    /// The inverse of `deadline`, rounded to the nearest unit.
    pub fn amount(self, deadline: Instant, now: Now) -> i64 {
        let millis = if self.is_unix_time {
            now.unix_millis_of(deadline)
        } else {
            deadline.millis_since(now.instant())
        };
        millis.max(0).saturating_add(self.millis_per_unit / 2) / self.millis_per_unit
    }
}

/// `EXPIRE key amount [NX|XX|GT|LT]` and its three twins
fn expire(db: &mut Db, mut args: Args, reply: &mut Reply, ttl: Ttl, name: &'static str) -> Outcome {
    let (key, amount, now) = (args.bytes()?, args.bytes()?, db.now());
    let (mut nx, mut xx, mut gt, mut lt) = (false, false, false, false);
    for option in args {
        match &*Keyword::new(option) {
            b"NX" => nx = true,
            b"XX" => xx = true,
            b"GT" => gt = true,
            b"LT" => lt = true,
            _ => return Err(Stop::quoting("ERR Unsupported option {}", &[option])),
        }
    }
    if nx && (xx || gt || lt) {
        return Err(ExpireError::NxWithOthers.into());
    }
    if gt && lt {
        return Err(ExpireError::GtWithLt.into());
    }
    let deadline = ttl
        .deadline(integer(amount)?, now)
        .ok_or(Error::ExpireTime(name))?;

    let mut entry = db.entry(key);
    let is_refused = match entry.deadline() {
        Some(old) => nx || (gt && deadline <= old) || (lt && deadline >= old),
        None => xx || gt || !entry.exists(),
    };
    if !is_refused {
        expire_at(&mut entry, deadline);
    }
    reply.integer(!is_refused);
    Ok(())
}

/// Sets a deadline, or deletes the key if that time has come.
pub fn expire_at(entry: &mut Entry, deadline: Instant) {
    if entry.is_due(deadline) {
        entry.remove(Event::DEL);
    } else {
        entry.set_deadline(Some(deadline), Event::EXPIRE);
    }
}

/// Takes away the key's deadline, and returns whether it had one.
pub fn make_lasting(entry: &mut Entry) -> bool {
    entry
        .deadline()
        .map(|_| entry.set_deadline(None, Event::PERSIST))
        .is_some()
}

/// `PERSIST key`
fn persist(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    reply.integer(make_lasting(&mut db.entry(args.bytes()?)));
    Ok(())
}

/// `TTL key` and its three twins
fn ttl(db: &mut Db, mut args: Args, reply: &mut Reply, ttl: Ttl) -> Outcome {
    let now = db.now();
    reply.integer(
        match db.inspect(args.bytes()?).map(|view| view.deadline()) {
            None => -2,
            Some(None) => -1,
            Some(Some(deadline)) => ttl.amount(deadline, now),
        },
    );
    Ok(())
}
