//! Writing keys and values.

use std::ops::RangeInclusive;

use super::primitives::{length, string};
use super::version::Unfit;
use super::{Dialect, Version, array, kind, lzf, opcode, seal_payload, stream};
use crate::store::{DbIndex, Format, Slicer, View};
use crate::time::{Instant, Now};
use crate::types::{Collection, Feature, Hash, Piece, Value};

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

/// How the fields of a hash give their deadlines.
#[derive(Clone, Copy)]
enum Deadlines {
    None,
    /// Before each field, counting from 1 at this Unix time.
    Since(i64),
    /// After each value, as in Valkey.
    After,
}

#[derive(Clone, Copy)]
pub struct Encoder {
    version: Version,
    /// Converts deadlines to Unix time.
    now: Now,
    /// Fields with a deadline before this are left out.
    horizon: Instant,
    compresses: bool,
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
        };
        let mut payload = vec![encoder.kind_of(view)];
        encoder.value(&mut payload, view);
        seal_payload(&mut payload, version);
        Ok(payload)
    }

    /// Tells a reader how many keys a database will have, and how many with a deadline.
    pub fn sizes(&self, out: &mut Vec<u8>, db: DbIndex, keys: usize, deadlines: usize) {
        self.select(out, db);
        out.push(opcode::SIZES);
        length(out, keys as u64);
        length(out, deadlines as u64);
    }

    /// What comes before a key's value.
    #[inline]
    fn name(&self, out: &mut Vec<u8>, view: View) {
        if let Some(deadline) = view.deadline() {
            out.push(opcode::DEADLINE_MILLIS);
            out.extend(self.now.unix_millis_of(deadline).max(0).to_le_bytes());
        }
        out.push(self.kind_of(view));
        string(out, view.key());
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
            Some(value) => {
                let deadlines = self.head(out, value);
                value.pieces(self.horizon, |piece| self.piece(out, piece, deadlines));
                self.tail(out, view);
            }
        }
    }

    /// What comes before a value's pieces.
    fn head(&self, out: &mut Vec<u8>, value: &Value) -> Deadlines {
        match value {
            Value::String(blob) => length(out, blob.bytes().len() as u64),
            Value::Array(elements) => array::write_head(out, elements),
            Value::List(list) => length(out, list.len() as u64),
            Value::Set(set) => length(out, set.len() as u64),
            Value::SortedSet(set) => length(out, set.len() as u64),
            Value::Stream(entries) => length(out, entries.log().node_count() as u64),
            Value::Hash(hash) => return self.hash_head(out, hash),
        }
        Deadlines::None
    }

    fn hash_head(&self, out: &mut Vec<u8>, hash: &Hash) -> Deadlines {
        let deadlines = match hash.earliest_deadline() {
            _ if !hash.has_deadlines() => Deadlines::None,
            _ if self.version == Version::Valkey => Deadlines::After,
            earliest => {
                let earliest = earliest.map_or(1, |time| self.field_time(time.max(self.horizon)));
                out.extend(earliest.to_le_bytes());
                Deadlines::Since(earliest)
            }
        };
        length(out, hash.len(self.horizon) as u64);
        deadlines
    }

    fn field_time(&self, deadline: Instant) -> i64 {
        self.now.unix_millis_of(deadline).max(1)
    }

    #[inline(always)]
    fn piece(&self, out: &mut Vec<u8>, piece: Piece, deadlines: Deadlines) {
        match piece {
            Piece::Bytes(bytes) => out.extend_from_slice(bytes),
            Piece::Element(element) => self.string(out, &element),
            Piece::Scored(member, score) => {
                self.string(out, &member);
                out.extend(score.to_le_bytes());
            }
            Piece::Field(name, value, deadline) => {
                let time = deadline.map(|deadline| self.field_time(deadline));
                if let Deadlines::Since(earliest) = deadlines {
                    length(out, time.map_or(0, |time| (time - earliest + 1) as u64));
                }
                self.string(out, &name);
                self.string(out, &value);
                if let Deadlines::After = deadlines {
                    out.extend(time.unwrap_or(-1).to_le_bytes());
                }
            }
            Piece::Indexed(index, value) => {
                array::write_index(out, index);
                self.string(out, &value);
            }
            Piece::Entries(node) => stream::write_node(out, node),
        }
    }

    /// What follows a value's pieces.
    fn tail(&self, out: &mut Vec<u8>, view: View) {
        if let Some(Value::Stream(entries)) = view.object() {
            stream::write_tail(out, entries, self.kind_of(view), self.now.unix_millis());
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

/// Keys may come in any order, also across databases.
impl Format for Encoder {
    fn select(&self, out: &mut Vec<u8>, db: DbIndex) {
        out.push(opcode::SELECT);
        length(out, db.number().into());
    }

    fn key(&self, out: &mut Vec<u8>, view: View) {
        self.name(out, view);
        self.value(out, view);
    }

    fn begin_key(&self, out: &mut Vec<u8>, view: View) -> Option<Box<dyn Slicer>> {
        self.name(out, view);
        if let Ok(text) = view.string()
            && self.compresses
            && COMPRESSED.contains(&text.len())
        {
            return Some(Box::new(Gathered(*self, Vec::new())));
        }
        let (deadlines, mut tail) = (self.head(out, view.object()?), Vec::new());
        self.tail(&mut tail, view);
        Some(Box::new(Sliced {
            encoder: *self,
            deadlines,
            tail,
        }))
    }
}

struct Sliced {
    encoder: Encoder,
    deadlines: Deadlines,
    tail: Vec<u8>,
}

impl Slicer for Sliced {
    fn add(&mut self, out: &mut Vec<u8>, piece: Piece) {
        self.encoder.piece(out, piece, self.deadlines);
    }

    fn finish(mut self: Box<Self>, out: &mut Vec<u8>) {
        out.append(&mut self.tail);
    }
}

/// A string that is compressed, which takes all of it.
struct Gathered(Encoder, Vec<u8>);

impl Slicer for Gathered {
    fn add(&mut self, _: &mut Vec<u8>, piece: Piece) {
        self.0.piece(&mut self.1, piece, Deadlines::None);
    }

    fn finish(self: Box<Self>, out: &mut Vec<u8>) {
        self.0.string(out, &self.1);
    }
}
