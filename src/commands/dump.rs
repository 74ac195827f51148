//! `DUMP` and `RESTORE`: one value in the format of snapshots.

use super::{Error, Family, Handler, Outcome, Parse, ReplyError, Ttl, row};
use crate::rdb::{self, Dialect, Encoder, Loaded, Reader};
use crate::resp::{Args, Reply};
use crate::store::{Class, Db, Event};

pub static FAMILY: Family<Handler> = Family {
    group: "generic",
    category: "@keyspace",
    rows: &[
        row("dump", 2, "readonly", dump)
            .key(1, "RO access")
            .tips("nondeterministic_output")
            .doc("key", "Encodes a value for RESTORE."),
        row("restore", -4, "write denyoom @dangerous effects", restore)
            .key(1, "OW update")
            .doc(
                "key ttl serialized-value [REPLACE] [ABSTTL] [IDLETIME seconds] [FREQ frequency]",
                "Makes a key of what DUMP gave.",
            ),
        row(
            "restore-asking",
            -4,
            "write denyoom @dangerous effects imports_key",
            restore,
        )
        .key(1, "OW update")
        .doc(
            "key ttl serialized-value [REPLACE] [ABSTTL] [IDLETIME seconds] [FREQ frequency]",
            "The same as RESTORE, as the nodes of a cluster send it.",
        ),
    ],
};

#[derive(Debug, thiserror::Error)]
pub enum RestoreError {
    #[error("BUSYKEY Target key name already exists.")]
    Exists,
    #[error("ERR Invalid {0} value, must be >= 0")]
    Negative(&'static str),
    #[error("ERR Invalid FREQ value, must be >= 0 and <= 255")]
    Frequency,
    #[error("ERR DUMP payload version or checksum are wrong")]
    Unsealed,
    #[error("ERR Bad data format")]
    Malformed,
}

impl ReplyError for RestoreError {}

/// `DUMP key`
fn dump(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let (now, wants_valkey) = (db.now(), db.store().limits.writes_for_valkey);
    match db.read(args.bytes()?) {
        Some(view) => reply.bulk_shared(&Encoder::dump_preferring(wants_valkey, view, now).into()),
        None => reply.null(),
    }
    Ok(())
}

/// `RESTORE key ttl serialized-value [REPLACE] [ABSTTL] [IDLETIME seconds] [FREQ frequency]`
fn restore(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let (key, amount, payload, now) = (args.bytes()?, args.bytes()?, args.bytes()?, db.now());
    let (mut replaces, mut ttl, mut idle, mut frequency) = (false, Ttl::PX, None, None);
    while let Some(option) = args.keyword() {
        match &*option {
            b"REPLACE" => replaces = true,
            b"ABSTTL" => ttl = Ttl::PXAT,
            b"IDLETIME" if frequency.is_none() => {
                idle = Some(
                    u64::try_from(args.integer()?).or(Err(RestoreError::Negative("IDLETIME")))?,
                )
            }
            b"FREQ" if idle.is_none() => {
                frequency = Some(u8::try_from(args.integer()?).or(Err(RestoreError::Frequency))?)
            }
            _ => return Err(Error::Syntax.into()),
        }
    }
    let unsummed = rdb::open_unsummed_payload(payload).filter(|_| db.manner.is_replayed);
    let mut entry = db.entry(key);
    if entry.exists() && !replaces {
        return Err(RestoreError::Exists.into());
    }
    let deadline = match super::integer(amount)? {
        ..0 => return Err(RestoreError::Negative("TTL").into()),
        0 => None,
        amount => Some(
            ttl.deadline(amount, now)
                .ok_or(Error::ExpireTime("restore"))?,
        ),
    };
    let mut reader = Reader::of(
        (unsummed.or_else(|| rdb::open_payload(payload))).ok_or(RestoreError::Unsealed)?,
    );
    match reader.byte().and_then(|encoding| {
        rdb::read_value(&mut reader, encoding, Dialect::of_payload(payload), now)
    }) {
        Err(_) | Ok(Loaded::Empty) => return Err(RestoreError::Malformed.into()),
        Ok(_) if deadline.is_some_and(|deadline| entry.is_due(deadline)) => {
            _ = entry.remove(Event::DEL)
        }
        Ok(value) => value.store_in(&mut entry, deadline, Class::Generic.event("restore")),
    }
    entry.set_usage(idle, frequency);
    reply.ok();
    Ok(())
}
