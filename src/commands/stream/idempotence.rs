//! Idempotent producers: `XADD` with `IDMP` or `IDMPAUTO`, `XCFGSET` and `XIDMPRECORD`.

use xxhash_rust::xxh3::Xxh3;

use super::id::{self, NewId};
use crate::commands::{Error, Outcome, Parse, ReplyError};
use crate::resp::{Args, Reply};
use crate::store::{Class, Db, Edit, Event};
use crate::types::Stream;
use crate::types::stream::{Id, Ledger, Window, one_more};

const LEDGER_CHANGED: Event = Class::Unannounced.aside("xidmp");

#[derive(Debug, thiserror::Error)]
enum IdempotenceError {
    #[error("ERR syntax error, IDMP/IDMPAUTO specified multiple times")]
    Twice,
    #[error("ERR syntax error, IDMP/IDMPAUTO can be used only with auto-generated IDs")]
    ExplicitId,
    #[error("ERR syntax error, {0} requires a non-empty {1} ID")]
    EmptyOption(&'static str, &'static str),
    #[error("ERR {0} ID must be non-empty")]
    Empty(&'static str),
    #[error("ERR No such message in stream")]
    NoEntry,
    #[error("ERR IID already exists for this producer with a different stream ID")]
    Taken,
    #[error("ERR {0} specified multiple times")]
    SettingTwice(&'static str),
    #[error("ERR {0} must be between 1 and {1} {2}")]
    SettingRange(&'static str, u32, &'static str),
    #[error("ERR At least one parameter must be specified")]
    NoSetting,
}

impl ReplyError for IdempotenceError {}

/// Who sends an entry, and under which idempotent ID.
pub struct Submission<'a> {
    producer: &'a [u8],
    given: Option<&'a [u8]>,
    /// Stands in if none is given.
    digest: [u8; 16],
}

impl<'a> Submission<'a> {
    /// Takes the values of `IDMP` or `IDMPAUTO`. Returns false if `option` is neither.
    #[inline]
    pub fn take(chosen: &mut Option<Self>, option: &[u8], args: &mut Args<'a>) -> Outcome<bool> {
        let name = match (option, args.len()) {
            (b"IDMP", 2..) => "IDMP",
            (b"IDMPAUTO", 1..) => "IDMPAUTO",
            _ => return Ok(false),
        };
        if chosen.is_some() {
            return Err(IdempotenceError::Twice.into());
        }
        let mut next = |what| {
            let word = args.next().filter(|word| !word.is_empty());
            word.ok_or(IdempotenceError::EmptyOption(name, what))
        };
        *chosen = Some(Self {
            producer: next("producer")?,
            given: (name == "IDMP").then(|| next("idempotent")).transpose()?,
            digest: [0; 16],
        });
        Ok(true)
    }

    /// A client must leave the entry's ID to the server.
    pub fn check(wanted: NewId, is_replayed: bool) -> Outcome {
        if wanted == NewId::Any || is_replayed {
            Ok(())
        } else {
            Err(IdempotenceError::ExplicitId.into())
        }
    }

    /// Works the idempotent ID out from the entry's fields and values, if none is given.
    pub fn identify(&mut self, strings: Args) {
        if self.given.is_none() {
            self.digest = digest(strings);
        }
    }

    fn name(&self) -> &[u8] {
        self.given.unwrap_or(&self.digest)
    }

    /// The entry that this one repeats, if any. A repeat is counted, but only here: a replica
    /// that had forgotten the original would add it.
    pub fn repeats(&self, stream: &mut Edit<Stream>, now: i64) -> Option<Id> {
        let ledger = stream.ledger_mut().as_mut()?;
        let original = ledger.find(self.producer, self.name(), now)?;
        ledger.duplicates = one_more(ledger.duplicates);
        stream.changed(LEDGER_CHANGED);
        stream.recorder();
        Some(original)
    }

    /// Remembers that it became the entry `id`. A stream without a window takes the `default`.
    pub fn record(&self, stream: &mut Edit<Stream>, id: Id, default: Window) {
        let ledger = (stream.ledger_mut()).get_or_insert_with(|| Ledger::new(default).into());
        let first_window = (ledger.added == 0).then(|| ledger.window());
        ledger.record(self.producer, [(self.name().into(), id)]);
        // A replica's default may differ.
        first_window
            .into_iter()
            .for_each(|it| record_window(stream, it));
        if let Some(mut recorder) = stream.recorder() {
            let id = id.text();
            recorder.command("XIDMPRECORD", [self.producer, self.name(), id.as_bytes()]);
        }
    }
}

/// The same for any order of the fields. It has to be the very ID that Redis gives the entry, or
/// a repeat would go unnoticed after the stream has moved between servers.
fn digest(strings: Args) -> [u8; 16] {
    let (mut sums, mut parity) = ([0_u64; 2], [0_u64; 2]);
    for (field, value) in strings.pairs().into_iter().flatten() {
        let mut hasher = Xxh3::new();
        for part in [field, &(field.len() as u64).to_le_bytes(), value] {
            hasher.update(part);
        }
        let hash = hasher.digest128();
        for (half, word) in [hash as u64, (hash >> 64) as u64].into_iter().enumerate() {
            sums[half] = sums[half].wrapping_add(word);
            parity[half] ^= word;
        }
    }
    let [low, high] = [0, 1].map(|half| u128::from(sums[half] ^ parity[1 - half].rotate_left(1)));
    (high << 64 | low).to_le_bytes()
}

/// Forgets a few idempotent IDs that are too old.
#[inline]
pub fn tidy(stream: &mut Stream, now: i64) {
    if let Some(ledger) = stream.ledger_mut() {
        ledger.tidy(now);
    }
}

fn record_window(stream: &mut Edit<Stream>, Window { seconds, max_size }: Window) {
    if let Some(mut recorder) = stream.recorder() {
        let terms = format!("IDMP-DURATION {seconds} IDMP-MAXSIZE {max_size}");
        recorder.command("XCFGSET", terms.split(' ').map(str::as_bytes));
    }
}

/// `XCFGSET key [IDMP-DURATION seconds] [IDMP-MAXSIZE count]`
pub fn xcfgset(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let default = db.store().limits.idempotence_window;
    let mut stream = db.edit::<Stream>(args.bytes()?)?.ok_or(Error::NoSuchKey)?;
    let (mut seconds, mut max_size, widest) = (None, None, Window::WIDEST);
    while let Some(option) = args.keyword() {
        let (setting, name, max, unit) = match (&*option, args.len()) {
            (b"IDMP-DURATION", 1..) => (&mut seconds, "IDMP-DURATION", widest.seconds, "seconds"),
            (b"IDMP-MAXSIZE", 1..) => (&mut max_size, "IDMP-MAXSIZE", widest.max_size, "entries"),
            _ => return Err(Error::Syntax.into()),
        };
        if setting.is_some() {
            return Err(IdempotenceError::SettingTwice(name).into());
        }
        let value = u32::try_from(args.integer()?).ok();
        let value = value.filter(|value| (1..=max).contains(value));
        *setting = Some(value.ok_or(IdempotenceError::SettingRange(name, max, unit))?);
    }
    seconds.or(max_size).ok_or(IdempotenceError::NoSetting)?;

    let old = stream.ledger().map(Ledger::window);
    let window = Window {
        seconds: seconds.unwrap_or(old.unwrap_or(default).seconds),
        max_size: max_size.unwrap_or(old.unwrap_or(default).max_size),
    };
    reply.ok();
    if old == Some(window) {
        return Ok(());
    }
    // A new window starts with no IDs, and the counts go on.
    let mut ledger = Box::new(Ledger::new(window));
    if let Some(old) = stream.ledger() {
        (ledger.added, ledger.duplicates) = (old.added, old.duplicates);
    }
    let old = stream.ledger_mut().replace(ledger);
    stream.changed(LEDGER_CHANGED);
    record_window(&mut stream, window);
    drop(stream);
    db.store().dispose(old);
    Ok(())
}

/// `XIDMPRECORD key pid iid stream-id`
pub fn xidmprecord(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let (key, producer, name) = (args.bytes()?, args.bytes()?, args.bytes()?);
    let id = id::exact(args.bytes()?)?;
    for (word, what) in [(producer, "producer"), (name, "idempotent")] {
        if word.is_empty() {
            return Err(IdempotenceError::Empty(what).into());
        }
    }
    let (now, default) = (db.now().unix_millis(), db.store().limits.idempotence_window);
    let is_replayed = db.manner.is_replayed;
    let mut stream = db.edit::<Stream>(key)?.ok_or(Error::NoSuchKey)?;
    stream.log().get(id).ok_or(IdempotenceError::NoEntry)?;
    match (stream.ledger()).and_then(|ledger| ledger.find(producer, name, now)) {
        Some(known) if known == id => {}
        // By a primary's clock, the earlier use may have been too old.
        Some(_) if !is_replayed => return Err(IdempotenceError::Taken.into()),
        _ => {
            let submission = Submission {
                producer,
                given: Some(name),
                digest: [0; 16],
            };
            tidy(&mut stream, now);
            submission.record(&mut stream, id, default);
            stream.changed(LEDGER_CHANGED);
        }
    }
    reply.ok();
    Ok(())
}
