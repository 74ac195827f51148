//! The library functions that are written in Rust.
//!
//! A Lua error may leave any of them without returning, so they keep their buffers in the
//! [`Workspace`] and hold nothing else that has a destructor.

mod context;
mod json_decode;
mod json_encode;
mod json_options;
mod json_settings;
mod msgpack;
mod packing;
mod quoting;

pub use context::{Context, Fault, Workspace};
use context::{MAX_DEPTH, string_at};
pub use json_options::Settings;
pub use quoting::quote_arguments;

use std::ffi::c_int;

use super::stack::Item;
use super::{Sha, dialect};
use crate::sys::process;

/// A longer message to `redis.log` is cut short.
const MAX_LOGGED: usize = 1 << 20;

/// Returns how many results it has left on the stack.
type Native = fn(&mut Context) -> Result<c_int, Fault>;

pub static ALL: &[(&str, Native)] = &[
    ("sha1hex", sha1hex),
    ("log", log),
    ("set_targets", |cx| {
        let targets = cx.number(1)? as u8;
        match cx.host.set_targets(targets) {
            true => Ok(0),
            false => Err(cx.fail(format_args!("redis.set_repl is refused in a consensus group, since the members' data would differ"))),
        }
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
