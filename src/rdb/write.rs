//! Writing keys and values.

use std::ops::RangeInclusive;

use super::primitives::{length, string};
use super::version::Unfit;
use super::{Dialect, SlicedPayload, Version, array, kind, lzf, opcode, seal_payload, stream};
use crate::store::{DbIndex, Format, Slicer, View};
use crate::time::{Instant, Now};
use crate::types::{Collection, Feature, Hash, Piece, Stream, Value};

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

/// What the head of a value has settled about its pieces.
#[derive(Clone, Copy)]
enum Style {
    Plain,
    /// A deadline comes before each field of a hash, counting from 1 at this Unix time.
    DeadlinesSince(i64),
    /// It comes after each value, as in Valkey.
    DeadlinesAfter,
    /// A stream of this kind.
    Stream(u8),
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
        let encoder = Self::for_payload(dialect, view, now, horizon)?;
        let mut payload = vec![encoder.kind_of(view)];
        encoder.value(&mut payload, view);
        seal_payload(&mut payload, encoder.version);
        Ok(payload)
    }

    /// Like `dump`, for a value whose pieces are to follow.
    pub fn begin_dump(view: View, now: Now) -> Option<SlicedPayload> {
        let encoder = Self::for_payload(Dialect::Redis, view, now, Instant::DAWN)
            .expect("Redis's dialect holds everything");
        let mut head = vec![encoder.kind_of(view)];
        let slicer = encoder.begin_value(&mut head, view.object()?);
        Some(SlicedPayload::new(head, slicer, encoder.version))
    }

    fn for_payload(
        dialect: Dialect,
        view: View,
        now: Now,
        horizon: Instant,
    ) -> Result<Self, Unfit> {
        let feature = view.object().map_or(Feature::Plain, Value::feature);
        Ok(Self {
            version: Version::holding(feature, dialect)?,
            now,
            horizon,
            compresses: false,
        })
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
            Some(Value::Stream(stream)) => self.stream_kind(stream),
        }
    }

    fn stream_kind(&self, stream: &Stream) -> u8 {
        match stream.feature() {
            Feature::ReleasedEntries => kind::STREAM_5,
            Feature::Idempotence => kind::STREAM_4,
            _ if self.version > Version::Streams => kind::STREAM_3,
            _ => kind::STREAM_2,
        }
    }

    #[inline]
    fn value(&self, out: &mut Vec<u8>, view: View) {
        match view.object() {
            None | Some(Value::String(_)) => self.string(out, &view.string().unwrap_or_default()),
            Some(value) => {
                let style = self.head(out, value);
                value.pieces(
                    self.horizon,
                    #[inline(always)]
                    |piece| self.piece(out, piece, style),
                );
                self.tail(out, value);
            }
        }
    }

    /// What comes before a value's pieces.
    fn head(&self, out: &mut Vec<u8>, value: &Value) -> Style {
        match value {
            Value::String(blob) => length(out, blob.bytes().len() as u64),
            Value::Array(elements) => array::write_head(out, elements),
            Value::List(list) => length(out, list.len() as u64),
            Value::Set(set) => length(out, set.len() as u64),
            Value::SortedSet(set) => length(out, set.len() as u64),
            Value::Stream(entries) => {
                length(out, entries.log().node_count() as u64);
                return Style::Stream(self.stream_kind(entries));
            }
            Value::Hash(hash) => return self.hash_head(out, hash),
        }
        Style::Plain
    }

    fn hash_head(&self, out: &mut Vec<u8>, hash: &Hash) -> Style {
        let style = match hash.earliest_deadline() {
            _ if !hash.has_deadlines() => Style::Plain,
            _ if self.version == Version::Valkey => Style::DeadlinesAfter,
            earliest => {
                let earliest = earliest.map_or(1, |time| self.field_time(time.max(self.horizon)));
                out.extend(earliest.to_le_bytes());
                Style::DeadlinesSince(earliest)
            }
        };
        length(out, hash.len(self.horizon) as u64);
        style
    }

    fn field_time(&self, deadline: Instant) -> i64 {
        self.now.unix_millis_of(deadline).max(1)
    }

    #[inline(always)]
    fn piece(&self, out: &mut Vec<u8>, piece: Piece, style: Style) {
        match piece {
            Piece::Bytes(bytes) => out.extend_from_slice(bytes),
            Piece::Element(element) => self.string(out, &element),
            Piece::Scored(member, score) => {
                self.string(out, &member);
                out.extend(score.to_le_bytes());
            }
            Piece::Field(name, value, deadline) => {
                let time = deadline.map(|deadline| self.field_time(deadline));
                if let Style::DeadlinesSince(earliest) = style {
                    length(out, time.map_or(0, |time| (time - earliest + 1) as u64));
                }
                self.string(out, &name);
                self.string(out, &value);
                if let Style::DeadlinesAfter = style {
                    out.extend(time.unwrap_or(-1).to_le_bytes());
                }
            }
            Piece::Indexed(index, value) => {
                array::write_index(out, index);
                self.string(out, &value);
            }
            Piece::Stream(part) => {
                if let Style::Stream(kind) = style {
                    stream::write_part(out, part, kind);
                }
            }
        }
    }

    /// What follows a value's pieces.
    fn tail(&self, out: &mut Vec<u8>, value: &Value) {
        if let Value::Stream(entries) = value {
            let kind = self.stream_kind(entries);
            stream::write_tail(out, entries, kind, self.now.unix_millis());
        }
    }

    /// Writes a value's head, and returns what writes the rest.
    fn begin_value(&self, out: &mut Vec<u8>, value: &Value) -> Box<dyn Slicer> {
        let (style, mut tail) = (self.head(out, value), Vec::new());
        self.tail(&mut tail, value);
        Box::new(Sliced {
            encoder: *self,
            style,
            tail,
        })
    }

    #[inline(always)]
    fn string(&self, out: &mut Vec<u8>, text: &[u8]) {
        if !(COMPRESSED.contains(&text.len()) && self.compresses && write_compressed(out, text)) {
            string(out, text);
        }
    }
}

/// Returns false, and writes nothing, if that would not be shorter.
fn write_compressed(out: &mut Vec<u8>, text: &[u8]) -> bool {
    let compressed = lzf::compress(text);
    let is_shorter = compressed.len() + 8 < text.len();
    if is_shorter {
        out.push(0xc3);
        length(out, compressed.len() as u64);
        length(out, text.len() as u64);
        out.extend(compressed);
    }
    is_shorter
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
        Some(self.begin_value(out, view.object()?))
    }
}

struct Sliced {
    encoder: Encoder,
    style: Style,
    tail: Vec<u8>,
}

impl Slicer for Sliced {
    fn add(&mut self, out: &mut Vec<u8>, piece: Piece) {
        self.encoder.piece(out, piece, self.style);
    }

    fn finish(&mut self, out: &mut Vec<u8>) -> bool {
        out.append(&mut self.tail);
        false
    }
}

/// A string that is compressed, which takes all of it.
struct Gathered(Encoder, Vec<u8>);

impl Slicer for Gathered {
    fn add(&mut self, _: &mut Vec<u8>, piece: Piece) {
        self.0.piece(&mut self.1, piece, Style::Plain);
    }

    fn finish(&mut self, out: &mut Vec<u8>) -> bool {
        self.0.string(out, &self.1);
        false
    }
}
