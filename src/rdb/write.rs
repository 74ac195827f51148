//! Writing keys and values.

use std::ops::RangeInclusive;

use super::primitives::{length, string};
use super::version::Unfit;
use super::{Dialect, Version, array, kind, lzf, opcode, seal_payload, stream};
use crate::store::{DbIndex, View};
use crate::time::{Instant, Now};
use crate::types::{Collection, Feature, Hash, Value};

/// Compressing a shorter string costs more than it saves, and a longer one would pause the loop.
const COMPRESSED: RangeInclusive<usize> = 4096..=1 << 20;

/// A named value about the file. Redis ignores names that it does not know.
pub fn write_aux(out: &mut Vec<u8>, name: &str, value: impl AsRef<[u8]>) {
    out.push(opcode::AUX);
    string(out, name.as_bytes());
    string(out, value.as_ref());
}

pub fn write_function(out: &mut Vec<u8>, code: &[u8]) {
    out.push(opcode::FUNCTION);
    string(out, code);
}

pub struct Encoder {
    version: Version,
    /// Converts deadlines to Unix time.
    now: Now,
    /// Fields with a deadline before this are left out.
    horizon: Instant,
    compresses: bool,
    selected: Option<DbIndex>,
}

impl Encoder {
    /// Writes the first bytes of a file.
    pub fn begin(out: &mut Vec<u8>, version: Version, now: Now, compresses: bool) -> Self {
        out.extend(version.header().bytes());
        Self {
            version,
            now,
            horizon: Instant::DAWN,
            compresses,
            selected: None,
        }
    }

    /// The payload of `DUMP`, as Redis reads it.
    pub fn dump(view: View, now: Now, horizon: Instant) -> Vec<u8> {
        Self::dump_for(Dialect::Redis, view, now, horizon)
            .expect("Redis's dialect holds everything")
    }

    /// In Valkey's dialect if that is wanted and holds the value, and else in Redis's.
    pub fn dump_preferring(wants_valkey: bool, view: View, now: Now) -> Vec<u8> {
        let payload =
            wants_valkey.then(|| Self::dump_for(Dialect::Valkey, view, now, now.instant()).ok());
        payload
            .flatten()
            .unwrap_or_else(|| Self::dump(view, now, now.instant()))
    }

    pub fn dump_for(
        dialect: Dialect,
        view: View,
        now: Now,
        horizon: Instant,
    ) -> Result<Vec<u8>, Unfit> {
        let feature = view.object().map_or(Feature::Plain, Value::feature);
        let version = Version::holding(feature, dialect)?;
        let encoder = Self {
            version,
            now,
            horizon,
            compresses: false,
            selected: None,
        };
        let mut payload = vec![encoder.kind_of(view)];
        encoder.value(&mut payload, view);
        seal_payload(&mut payload, version);
        Ok(payload)
    }

    /// Tells a reader how many keys a database will have, and how many with a deadline.
    pub fn sizes(&mut self, out: &mut Vec<u8>, db: DbIndex, keys: usize, deadlines: usize) {
        self.select(out, db);
        out.push(opcode::SIZES);
        length(out, keys as u64);
        length(out, deadlines as u64);
    }

    #[inline]
    fn select(&mut self, out: &mut Vec<u8>, db: DbIndex) {
        if self.selected.replace(db) != Some(db) {
            out.push(opcode::SELECT);
            length(out, db.number().into());
        }
    }

    /// Keys may come in any order, also across databases.
    #[inline]
    pub fn entry(&mut self, out: &mut Vec<u8>, db: DbIndex, view: View) {
        self.select(out, db);
        if let Some(deadline) = view.deadline() {
            out.push(opcode::DEADLINE_MILLIS);
            out.extend(self.now.unix_millis_of(deadline).max(0).to_le_bytes());
        }
        out.push(self.kind_of(view));
        string(out, view.key());
        self.value(out, view);
    }

    #[inline]
    fn kind_of(&self, view: View) -> u8 {
        match view.object() {
            None | Some(Value::String(_)) => kind::STRING,
            Some(Value::Array(_)) => kind::ARRAY,
            Some(Value::List(_)) => kind::LIST,
            Some(Value::Set(_)) => kind::SET,
            Some(Value::SortedSet(_)) => kind::SORTED_SET,
            Some(Value::Hash(hash)) if hash.has_deadlines() => match self.version {
                Version::Valkey => kind::VALKEY_TIMED_HASH,
                _ => kind::TIMED_HASH,
            },
            Some(Value::Hash(_)) => kind::HASH,
            Some(Value::Stream(stream)) => match stream.feature() {
                Feature::ReleasedEntries => kind::STREAM_5,
                Feature::Idempotence => kind::STREAM_4,
                _ if self.version > Version::Streams => kind::STREAM_3,
                _ => kind::STREAM_2,
            },
        }
    }

    #[inline]
    fn value(&self, out: &mut Vec<u8>, view: View) {
        match view.object() {
            None | Some(Value::String(_)) => self.string(out, &view.string().unwrap_or_default()),
            Some(Value::Array(elements)) => {
                array::write(out, elements, |out, text| self.string(out, text))
            }
            Some(Value::List(list)) => {
                length(out, list.len() as u64);
                list.iter().for_each(|element| self.string(out, &element));
            }
            Some(Value::Set(set)) => {
                length(out, set.len() as u64);
                set.iter().for_each(|member| self.string(out, &member));
            }
            Some(Value::SortedSet(set)) => {
                length(out, set.len() as u64);
                for (member, score) in set.iter() {
                    self.string(out, &member);
                    out.extend(score.to_le_bytes());
                }
            }
            Some(Value::Hash(hash)) => self.hash(out, hash),
            Some(Value::Stream(entries)) => {
                stream::write(out, entries, self.kind_of(view), self.now.unix_millis())
            }
        }
    }

    fn hash(&self, out: &mut Vec<u8>, hash: &Hash) {
        let unix_millis = |deadline| self.now.unix_millis_of(deadline).max(1);
        let fields = || hash.iter_with_deadlines(self.horizon);
        let is_timed_for_valkey = hash.has_deadlines() && self.version == Version::Valkey;
        let earliest = (hash.has_deadlines() && !is_timed_for_valkey).then(|| {
            let deadlines = fields().filter_map(|(_, deadline)| deadline);
            deadlines.min().map_or(1, unix_millis)
        });
        out.extend(earliest.iter().flat_map(|time| time.to_le_bytes()));
        length(out, hash.len(self.horizon) as u64);
        for ((field, value), deadline) in fields() {
            if let Some(earliest) = earliest {
                length(
                    out,
                    deadline.map_or(0, |time| (unix_millis(time) - earliest + 1) as u64),
                );
            }
            self.string(out, &field);
            self.string(out, &value);
            if is_timed_for_valkey {
                out.extend(deadline.map_or(-1, unix_millis).to_le_bytes());
            }
        }
    }

    #[inline]
    fn string(&self, out: &mut Vec<u8>, text: &[u8]) {
        if COMPRESSED.contains(&text.len())
            && self.compresses
            && let compressed = lzf::compress(text)
            && compressed.len() + 8 < text.len()
        {
            out.push(0xc3);
            length(out, compressed.len() as u64);
            length(out, text.len() as u64);
            out.extend(compressed);
        } else {
            string(out, text);
        }
    }
}
