//! A snapshot as commands: the base of an AOF under `aof-use-rdb-preamble no`.

use crate::engine::Engine;
use crate::engine::state::job::Image;
use crate::rdb::Encoder;
use crate::resp::{OwnedArgs, write_command};
use crate::store::{DbIndex, View};
use crate::text::double;
use crate::time::{Instant, Now};
use crate::types::{Feature, Value};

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
    let (mut header, mut ending, now) = (Vec::new(), Vec::new(), engine.store.now);
    for library in engine.scripts.functions.libraries.values() {
        write(&mut header, &[b"FUNCTION", b"LOAD", &library.code]);
    }
    // A lock's token is read only once its key is there.
    (engine.locks).write_notes(now, |note| write(&mut ending, &[b"ECHO", &note]));
    let mut selected = None::<DbIndex>;
    engine.store.begin_snapshot(header, move |out, db, view| {
        if selected.replace(db) != Some(db) {
            write(out, &[b"SELECT", db.to_string().as_bytes()]);
        }
        write_key(out, view, now);
    });
    Image::ending_in(ending)
}

fn write(out: &mut Vec<u8>, words: &[&[u8]]) {
    write_command(out, words.iter().copied());
}

fn write_key(out: &mut Vec<u8>, view: View, now: Now) {
    let key = view.key();
    let unix_millis = |deadline| now.unix_millis_of(deadline).max(1).to_string();
    match view.object() {
        None | Some(Value::String(_)) => {
            write(out, &[b"SET", key, &view.string().unwrap_or_default()])
        }
        Some(Value::List(list)) => {
            write_batches(out, "RPUSH", key, list.iter(), |words, it| words.push(&it))
        }
        Some(Value::Set(set)) => {
            write_batches(out, "SADD", key, set.iter(), |words, it| words.push(&it))
        }
        Some(Value::SortedSet(set)) => {
            write_batches(out, "ZADD", key, set.iter(), |words, (member, score)| {
                words.push(double::format(score).as_bytes());
                words.push(&member);
            })
        }
        Some(Value::Hash(hash)) => {
            write_batches(
                out,
                "HSET",
                key,
                hash.iter(Instant::DAWN),
                |words, (field, value)| {
                    words.push(&field);
                    words.push(&value);
                },
            );
            for ((field, _), deadline) in hash.iter_with_deadlines(Instant::DAWN) {
                if let Some(time) = deadline.map(unix_millis) {
                    write(
                        out,
                        &[b"HPEXPIREAT", key, time.as_bytes(), b"FIELDS", b"1", &field],
                    );
                }
            }
        }
        Some(_) => write(
            out,
            &[
                b"RESTORE",
                key,
                b"0",
                &Encoder::dump(view, now, Instant::DAWN),
            ],
        ),
    }
    if let Some(time) = view.deadline().map(unix_millis) {
        write(out, &[b"PEXPIREAT", key, time.as_bytes()]);
    }
}

fn write_batches<T>(
    out: &mut Vec<u8>,
    name: &str,
    key: &[u8],
    items: impl Iterator<Item = T>,
    add: impl Fn(&mut OwnedArgs, T),
) {
    let (mut items, mut words) = (items.peekable(), OwnedArgs::default());
    while items.peek().is_some() {
        words.clear();
        words.push(name.as_bytes());
        words.push(key);
        let until = words.size() + BATCH_BYTES;
        while let Some(item) =
            items.next_if(|_| words.args().len() < BATCH_WORDS && words.size() < until)
        {
            add(&mut words, item);
        }
        write_command(out, words.args());
    }
}
