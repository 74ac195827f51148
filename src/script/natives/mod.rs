//! The library functions that are written in Rust.
//!
//! A Lua error may leave any of them without returning, so they keep their buffers in the
//! [`Workspace`] and hold nothing else that has a destructor.

mod json_decode;
mod json_encode;
mod json_settings;
mod msgpack;
mod packing;
mod quoting;

use std::ffi::c_int;
use std::fmt::{self, Write};

use arrayvec::ArrayString;

pub use json_settings::Settings as JsonSettings;
pub use quoting::quote_arguments;

use super::stack::{Item, KeyOrder, Stack};
use super::{Host, Sha, dialect};
use crate::sys::process;

/// How deep an encoded or decoded value may nest, which bounds the use of Rust's stack.
const MAX_DEPTH: usize = 1000;
/// The longest string that a function builds. A few shared tables can stand for an endless one.
const MAX_OUTPUT: usize = 512 << 20;
/// Room in the output for a number, a header or some punctuation, which are written unchecked.
const SLACK: usize = 64;
/// A table whose metatable has this field is a JSON array, even if it is empty.
const ARRAY_MARK: &str = "__is_cjson_array";
/// A longer message to `redis.log` is cut short.
const MAX_LOGGED: usize = 1 << 20;

/// Returns how many results it has left on the stack.
type Native = fn(&mut Context) -> Result<c_int, Fault>;

pub static ALL: &[(&str, Native)] = &[
    ("sha1hex", sha1hex),
    ("log", log),
    ("set_targets", |cx| {
        cx.number(1)
            .map(|targets| cx.host.set_targets(targets as u8))
            .and(Ok(0))
    }),
    ("translate", translate),
    ("sorted_keys", sorted_keys),
    ("os.clock", clock),
    ("math.random", random),
    ("math.randomseed", randomseed),
    ("cjson.encode", json_encode::encode),
    ("cjson.decode", json_decode::decode),
    (
        "cjson.encode_sparse_array",
        json_settings::encode_sparse_array,
    ),
    ("cjson.encode_max_depth", |cx| {
        json_settings::number(cx, c_int::MAX, |json| &mut json.encode_max_depth)
    }),
    ("cjson.decode_max_depth", |cx| {
        json_settings::number(cx, c_int::MAX, |json| &mut json.decode_max_depth)
    }),
    ("cjson.encode_number_precision", |cx| {
        json_settings::number(cx, 14, |json| &mut json.precision)
    }),
    ("cjson.encode_keep_buffer", |cx| {
        json_settings::switch(cx, false, |json| &mut json.keeps_buffer)
    }),
    ("cjson.encode_invalid_numbers", |cx| {
        json_settings::switch(cx, true, |json| &mut json.encodes_invalid)
    }),
    ("cjson.decode_invalid_numbers", |cx| {
        json_settings::switch(cx, false, |json| &mut json.decodes_invalid)
    }),
    ("cjson.decode_array_with_array_mt", |cx| {
        json_settings::switch(cx, false, |json| &mut json.marks_arrays)
    }),
    ("cmsgpack.pack", msgpack::pack),
    ("cmsgpack.unpack", |cx| msgpack::unpack(cx, 0, 0)),
    ("cmsgpack.unpack_one", |cx| {
        cx.optional_integer(2, 0)
            .and_then(|offset| msgpack::unpack(cx, 1, offset))
    }),
    ("cmsgpack.unpack_limit", |cx| {
        let (limit, offset) = (cx.number(2)? as i64, cx.optional_integer(3, 0)?);
        msgpack::unpack(cx, limit, offset)
    }),
    ("struct.pack", packing::pack),
    ("struct.unpack", packing::unpack),
    ("struct.size", packing::size),
];

pub enum Fault {
    /// Its text is on top of the stack.
    Message,
    /// The script has been told to stop.
    Stopped,
}

pub struct Workspace {
    input: Vec<u8>,
    output: Vec<u8>,
    keys: KeyOrder,
    /// The state of `rand48`, which Redis uses so that a seed gives the same numbers everywhere.
    random: u64,
    tables_visited: u32,
}

impl Default for Workspace {
    fn default() -> Self {
        Self {
            input: Vec::new(),
            output: Vec::new(),
            keys: KeyOrder::default(),
            random: fastrand::u64(..),
            tables_visited: 0,
        }
    }
}

impl Workspace {
    /// Runs after each script.
    #[inline]
    pub fn reset(&mut self) {
        if self.input.capacity() + self.output.capacity() + self.keys.size() > 1 << 20 {
            (self.input, self.output, self.keys) = Default::default();
        }
    }
}

pub struct Context<'a> {
    pub stack: Stack,
    pub name: &'static str,
    pub host: &'a mut dyn Host,
    pub work: &'a mut Workspace,
    pub json: &'a mut JsonSettings,
}

impl Context<'_> {
    #[cold]
    fn fail(&mut self, message: fmt::Arguments) -> Fault {
        let mut text = ArrayString::<200>::new();
        let _ = text.write_fmt(message);
        self.stack.push(Item::String(text.as_bytes()));
        Fault::Message
    }

    #[cold]
    fn bad_argument(&mut self, slot: c_int, problem: fmt::Arguments) -> Fault {
        let name = self.name.rsplit('.').next().unwrap_or_default();
        self.fail(format_args!("bad argument #{slot} to '{name}' ({problem})"))
    }

    fn wrong_type(&mut self, slot: c_int, expected: &str) -> Fault {
        let found = self.stack.type_name(slot);
        self.bad_argument(slot, format_args!("{expected} expected, got {found}"))
    }

    fn number(&mut self, slot: c_int) -> Result<f64, Fault> {
        self.stack
            .number(slot)
            .ok_or_else(|| self.wrong_type(slot, "number"))
    }

    fn optional_integer(&mut self, slot: c_int, default: i64) -> Result<i64, Fault> {
        match self.stack.get(slot) {
            Item::Nil => Ok(default),
            _ => Ok(self.number(slot)? as i64),
        }
    }

    /// Checks that an argument is a string or a number, and copies its text to the input buffer.
    fn read_input(&mut self, slot: c_int) -> Result<(), Fault> {
        self.check_string(slot)?;
        string_at(&self.stack, slot).clone_into(&mut self.work.input);
        Ok(())
    }

    fn check_string(&mut self, slot: c_int) -> Result<(), Fault> {
        self.stack.stringify(slot);
        match self.stack.get(slot) {
            Item::String(_) => Ok(()),
            _ => Err(self.wrong_type(slot, "string")),
        }
    }

    /// Makes room in the output buffer for `len` more bytes, or fails before it takes any memory.
    #[inline]
    fn make_room(&mut self, len: usize) -> Result<(), Fault> {
        let output = &mut self.work.output;
        let needed = output.len() + len;
        if needed > MAX_OUTPUT {
            return Err(self.fail(format_args!("the result would exceed 512 MB")));
        } else if needed + SLACK > output.capacity() {
            // Left to itself, a vector would double to twice the limit.
            let capacity = (2 * output.capacity()).clamp(needed, MAX_OUTPUT) + SLACK;
            if output.try_reserve_exact(capacity - output.len()).is_err() {
                return Err(self.fail(format_args!("not enough memory")));
            }
        }
        Ok(())
    }

    /// Called for each table that is encoded, since the hook does not fire in Rust.
    fn visit_table(&mut self) -> Result<(), Fault> {
        self.work.tables_visited = self.work.tables_visited.wrapping_add(1);
        if self.work.tables_visited.is_multiple_of(64) && self.host.must_stop() {
            Err(Fault::Stopped)
        } else {
            Ok(())
        }
    }

    /// Pushes the sorted keys of the table on top, and counts them. The order of `next` depends on
    /// when each string was made, so equal tables would not be encoded alike.
    fn push_sorted_keys(&mut self) -> Result<usize, Fault> {
        let len = self.stack.push_sorted_keys(&mut self.work.keys);
        if len > 1000 && self.host.must_stop() {
            return Err(Fault::Stopped);
        }
        Ok(len)
    }

    fn return_output(&mut self) -> Result<c_int, Fault> {
        self.stack.push(Item::String(&self.work.output));
        Ok(1)
    }

    fn return_number(&mut self, value: f64) -> Result<c_int, Fault> {
        self.stack.push(Item::Number(value));
        Ok(1)
    }
}

/// Anything but a string reads as empty.
fn string_at(stack: &Stack, slot: c_int) -> &[u8] {
    if let Item::String(bytes) = stack.get(slot) {
        bytes
    } else {
        b""
    }
}

fn sha1hex(cx: &mut Context) -> Result<c_int, Fault> {
    cx.stack.stringify(1);
    let sha = Sha::of(string_at(&cx.stack, 1));
    cx.stack.push(Item::String(sha.as_ref()));
    Ok(1)
}

/// Takes one of Redis's four levels, and a text.
fn log(cx: &mut Context) -> Result<c_int, Fault> {
    let level = cx.number(1)? as i64;
    let text = string_at(&cx.stack, 2);
    let text =
        String::from_utf8_lossy(&text[..text.len().min(MAX_LOGGED)]).replace(char::is_control, " ");
    match level {
        0 => tracing::trace!("{text}"),
        1 => tracing::debug!("{text}"),
        2 => tracing::info!("{text}"),
        _ => tracing::warn!("{text}"),
    }
    Ok(0)
}

fn translate(cx: &mut Context) -> Result<c_int, Fault> {
    cx.check_string(1)?;
    cx.work.output.clear();
    cx.make_room(string_at(&cx.stack, 1).len())?;
    dialect::translate(string_at(&cx.stack, 1), &mut cx.work.output);
    cx.return_output()
}

/// A list of the keys of a table, in the order that `pairs` visits them.
fn sorted_keys(cx: &mut Context) -> Result<c_int, Fault> {
    cx.push_sorted_keys().and(Ok(1))
}

fn clock(cx: &mut Context) -> Result<c_int, Fault> {
    let (system, user) = process::cpu_time().unwrap_or_default();
    cx.return_number((system + user).as_secs_f64())
}

fn random(cx: &mut Context) -> Result<c_int, Fault> {
    const MAX: u64 = i32::MAX as u64;
    cx.work.random = cx.work.random.wrapping_mul(0x5_deec_e66d).wrapping_add(0xb) % (1 << 48);
    let fraction = ((cx.work.random >> 17) % MAX) as f64 / MAX as f64;
    let (low, high) = match cx.stack.len() {
        0 => return cx.return_number(fraction),
        1 => (1.0, cx.number(1)?.trunc()),
        2 => (cx.number(1)?.trunc(), cx.number(2)?.trunc()),
        _ => return Err(cx.fail(format_args!("wrong number of arguments"))),
    };
    if low > high {
        return Err(cx.bad_argument(cx.stack.len(), format_args!("interval is empty")));
    }
    cx.return_number((fraction * (high - low + 1.0)).floor() + low)
}

fn randomseed(cx: &mut Context) -> Result<c_int, Fault> {
    cx.work.random = u64::from(cx.number(1)? as i64 as u32) << 16 | 0x330e;
    Ok(0)
}
