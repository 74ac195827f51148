//! A snapshot as commands: the base of an AOF under `aof-use-rdb-preamble no`.

use std::collections::VecDeque;

use crate::engine::Engine;
use crate::engine::state::job::Image;
use crate::rdb::{Encoder, SlicedPayload};
use crate::resp::{OwnedArgs, write_command};
use crate::store::{DbIndex, Format, Slicer, View};
use crate::text::double;
use crate::time::{Instant, Now};
use crate::types::{Feature, Piece, Value};

/// A command is ended at either, so that a large collection loads a piece at a time.
const BATCH_WORDS: usize = 128;
const BATCH_BYTES: usize = 1 << 20;
/// With more data than this, one `RESTORE` might be too long to be read back.
const MAX_RESTORED: usize = 1 << 30;

/// Whether the next base is to be commands.
pub fn is_wanted(engine: &Engine) -> bool {
    !engine.config.aof_use_rdb_preamble
        && (engine.store.newest_feature() == Feature::Plain || engine.used_memory() <= MAX_RESTORED)
}

/// Takes the snapshot's instant. The store must not be capturing already.
pub fn begin(engine: &mut Engine) -> Image {
    let (mut header, now) = (Vec::new(), engine.store.now);
    for library in engine.scripts.functions.libraries.values() {
        write(&mut header, &[b"FUNCTION", b"LOAD", &library.code]);
    }
    engine.store.begin_snapshot(header, Commands(now));
    engine.locks.begin_walk(now);
    Image::Commands
}

fn write(out: &mut Vec<u8>, words: &[&[u8]]) {
    write_command(out, words.iter().copied());
}

/// Writes a command up to its last argument, whose `len` bytes and line end are to follow.
fn begin_command(out: &mut Vec<u8>, words: &[&[u8]], len: usize) {
    out.extend(format!("*{}\r\n", words.len() + 1).bytes());
    for word in words {
        out.extend(format!("${}\r\n", word.len()).bytes());
        out.extend([word, &b"\r\n"[..]].concat());
    }
    out.extend(format!("${len}\r\n").bytes());
}

fn unix_millis(deadline: Instant, now: Now) -> String {
    now.unix_millis_of(deadline).max(1).to_string()
}

fn write_deadline(out: &mut Vec<u8>, key: &[u8], deadline: Option<Instant>, now: Now) {
    if let Some(time) = deadline.map(|deadline| unix_millis(deadline, now)) {
        write(out, &[b"PEXPIREAT", key, time.as_bytes()]);
    }
}

struct Commands(Now);

impl Format for Commands {
    fn select(&self, out: &mut Vec<u8>, db: DbIndex) {
        write(out, &[b"SELECT", db.to_string().as_bytes()]);
    }

    fn key(&self, out: &mut Vec<u8>, view: View) {
        if let Ok(text) = view.string() {
            write(out, &[b"SET", view.key(), &text]);
            write_deadline(out, view.key(), view.deadline(), self.0);
        } else if let (Some(value), Some(mut slicer)) = (view.object(), self.begin_key(out, view)) {
            value.pieces(Instant::DAWN, |piece| slicer.add(out, piece));
            while slicer.finish(out) {}
        }
    }

    fn begin_key(&self, out: &mut Vec<u8>, view: View) -> Option<Box<dyn Slicer>> {
        let name = match view.object()? {
            Value::String(blob) => {
                begin_command(out, &[b"SET", view.key()], blob.bytes().len());
                None
            }
            Value::List(_) => Some("RPUSH"),
            Value::Set(_) => Some("SADD"),
            Value::SortedSet(_) => Some("ZADD"),
            Value::Hash(_) => Some("HSET"),
            Value::Array(_) | Value::Stream(_) => {
                let mut end = b"\r\n".to_vec();
                write_deadline(&mut end, view.key(), view.deadline(), self.0);
                return Some(Box::new(Restore {
                    key: view.key().into(),
                    payload: Some(Encoder::begin_dump(view, self.0)?),
                    rest: [end].into(),
                }));
            }
        };
        Some(Box::new(Batches {
            name,
            key: view.key().into(),
            deadline: view.deadline(),
            now: self.0,
            words: OwnedArgs::default(),
        }))
    }
}

/// The commands that fill one key.
struct Batches {
    /// A string has none: its pieces are the last argument of one `SET`.
    name: Option<&'static str>,
    key: Box<[u8]>,
    deadline: Option<Instant>,
    now: Now,
    /// The arguments of the next command.
    words: OwnedArgs,
}

impl Batches {
    fn end_command(&mut self, out: &mut Vec<u8>) {
        if let Some(name) = self.name.filter(|_| !self.words.args().is_empty()) {
            let words = [name.as_bytes(), &self.key]
                .into_iter()
                .chain(self.words.args());
            write(out, &words.collect::<Vec<_>>());
            self.words.clear();
        }
    }
}

impl Slicer for Batches {
    fn add(&mut self, out: &mut Vec<u8>, piece: Piece) {
        match piece {
            Piece::Bytes(bytes) => out.extend_from_slice(bytes),
            Piece::Element(element) => self.words.push(&element),
            Piece::Scored(member, score) => {
                self.words.push(double::format(score).as_bytes());
                self.words.push(&member);
            }
            Piece::Field(field, value, deadline) => {
                self.words.push(&field);
                self.words.push(&value);
                if let Some(time) = deadline.map(|deadline| unix_millis(deadline, self.now)) {
                    self.end_command(out);
                    let time = time.as_bytes();
                    write(
                        out,
                        &[b"HPEXPIREAT", &self.key, time, b"FIELDS", b"1", &field],
                    );
                }
            }
            Piece::Indexed(..) | Piece::Stream(_) => {
                unreachable!("these types are restored")
            }
        }
        if self.words.args().len() >= BATCH_WORDS || self.words.size() >= BATCH_BYTES {
            self.end_command(out);
        }
    }

    fn finish(&mut self, out: &mut Vec<u8>) -> bool {
        if self.name.is_none() {
            out.extend(b"\r\n");
        }
        self.end_command(out);
        write_deadline(out, &self.key, self.deadline, self.now);
        false
    }
}

/// One `RESTORE`, for a value that other commands cannot make whole. The payload's length comes
/// before it, so nothing is written until all of it is known.
struct Restore {
    key: Box<[u8]>,
    payload: Option<SlicedPayload>,
    /// What is yet to be written.
    rest: VecDeque<Vec<u8>>,
}

impl Slicer for Restore {
    fn add(&mut self, _: &mut Vec<u8>, piece: Piece) {
        if let Some(payload) = &mut self.payload {
            payload.add(piece);
        }
    }

    fn finish(&mut self, out: &mut Vec<u8>) -> bool {
        if let Some(mut parts) = self.payload.take().map(SlicedPayload::into_parts) {
            let len = parts.iter().map(Vec::len).sum();
            begin_command(out, &[b"RESTORE", &self.key, b"0"], len);
            parts.append(&mut self.rest);
            self.rest = parts;
        }
        out.extend(self.rest.pop_front().unwrap_or_default());
        !self.rest.is_empty()
    }
}
