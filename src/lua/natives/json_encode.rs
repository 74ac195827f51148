//! `cjson.encode`. Strings are bytes, not UTF-8, which is why no JSON crate does this job.

use std::ffi::c_int;
use std::fmt::Write as _;
use std::io::Write;

use arrayvec::ArrayString;

use super::Item;
use super::context::{ARRAY_MARK, Context, Fault, MAX_DEPTH, MAX_OUTPUT, string_at};
use super::json_options::Switch;

pub fn encode(cx: &mut Context) -> Result<c_int, Fault> {
    if cx.stack.len() != 1 {
        return Err(cx.bad_argument(1, format_args!("expected 1 argument")));
    }
    cx.work.output.clear();
    write_value(cx, 1, 0)?;
    cx.return_output()
}

fn refuse(cx: &mut Context, slot: c_int, reason: &str) -> Fault {
    let kind = cx.stack.type_name(slot);
    cx.fail(format_args!("Cannot serialise {kind}: {reason}"))
}

/// A table must be on top of the stack.
fn write_value(cx: &mut Context, slot: c_int, depth: usize) -> Result<(), Fault> {
    let (item, output) = (cx.stack.get(slot), &mut cx.work.output);
    match item {
        Item::Nil | Item::Null => output.extend(b"null"),
        Item::Boolean(value) => output.extend(if value { "true" } else { "false" }.bytes()),
        Item::String(bytes) => {
            let len = escaped_len(bytes, MAX_OUTPUT.saturating_sub(output.len()));
            if output.len() + len + 2 <= output.capacity() {
                write_string(bytes, output);
            } else {
                cx.make_room(len)?;
                write_string(string_at(&cx.stack, slot), &mut cx.work.output);
            }
        }
        Item::Number(value) if value.is_finite() => write_number(value, cx.json.precision, output),
        Item::Number(value) => match cx.json.encodes_invalid {
            Switch::Off => return Err(refuse(cx, slot, "must not be NaN or Inf")),
            Switch::On => output.extend(crate::text::double::format(value).bytes()),
            Switch::Null => output.extend(b"null"),
        },
        Item::Table => write_table(cx, depth + 1)?,
        Item::Other => return Err(refuse(cx, slot, "type not supported")),
    }
    cx.make_room(0)
}

fn write_table(cx: &mut Context, depth: usize) -> Result<(), Fault> {
    if depth > cx.json.encode_max_depth.min(MAX_DEPTH) {
        return Err(cx.fail(format_args!(
            "Cannot serialise, excessive nesting ({depth})"
        )));
    }
    cx.visit_table()?;
    // Slots that count from the bottom are cheaper to check.
    let table = cx.stack.len();
    if let Some(len) = list_len(cx)? {
        cx.work.output.push(b'[');
        for index in 1..=len {
            cx.work.output.extend((index > 1).then_some(b','));
            cx.stack.push_element(table, index);
            write_value(cx, table + 1, depth)?;
            cx.stack.pop();
        }
        cx.work.output.push(b']');
        return Ok(());
    }
    cx.work.output.push(b'{');
    for index in 1..=cx.push_sorted_keys()? {
        cx.stack.push_listed_pair(index);
        let quote = match cx.stack.get(table + 2) {
            Item::String(_) => None,
            Item::Number(_) => Some(b'"'),
            _ => return Err(refuse(cx, -2, "table key must be a number or string")),
        };
        cx.work.output.extend(quote);
        write_value(cx, table + 2, depth)?;
        cx.work.output.extend(quote);
        cx.work.output.push(b':');
        write_value(cx, table + 3, depth)?;
        cx.work.output.push(b',');
        cx.stack.pop();
        cx.stack.pop();
    }
    cx.stack.pop();
    cx.work.output.pop_if(|last| *last == b',');
    cx.work.output.push(b'}');
    Ok(())
}

/// The length of the table on top, if it is written as an array. An empty one needs the mark.
fn list_len(cx: &mut Context) -> Result<Option<usize>, Fault> {
    if cx.stack.push_metatable() {
        let mark = cx.stack.push_field(-1, ARRAY_MARK);
        let is_marked = !matches!(mark, Item::Nil | Item::Boolean(false));
        cx.stack.pop();
        cx.stack.pop();
        if is_marked {
            return Ok(Some(cx.stack.list_len()));
        }
    }
    let (mut len, mut count) = (0, 0usize);
    cx.stack.push(Item::Nil);
    while cx.stack.next_pair() {
        cx.stack.pop();
        match cx.stack.get(-1) {
            Item::Number(key) if key >= 1.0 && key == f64::from(key as i32) => {
                (len, count) = (len.max(key as usize), count + 1)
            }
            _ => {
                cx.stack.pop();
                return Ok(None);
            }
        }
    }
    let json = *cx.json;
    let is_sparse = json.sparse_ratio > 0
        && len > count.saturating_mul(json.sparse_ratio)
        && len > json.sparse_safe;
    if is_sparse && json.converts_sparse == Switch::Off {
        return Err(refuse(cx, -1, "excessively sparse array"));
    }
    Ok(Some(len).filter(|&len| len > 0 && !is_sparse))
}

/// At least what a string takes between its quotes, and more than `room` only if it does not fit.
fn escaped_len(bytes: &[u8], room: usize) -> usize {
    const LONGEST_ESCAPE: usize = 6;
    // For a short string, some spare room is cheaper than a count.
    if bytes.len() <= room.min(1 << 16) / LONGEST_ESCAPE {
        return LONGEST_ESCAPE * bytes.len();
    }
    let len = |byte: &u8| match byte {
        b'"' | b'\\' | b'/' | 0x08..=0x0a | 0x0c | 0x0d => 2,
        ..0x20 | 0x7f => LONGEST_ESCAPE,
        _ => 1,
    };
    bytes.iter().map(len).sum()
}

fn write_string(mut bytes: &[u8], output: &mut Vec<u8>) {
    const IS_ESCAPED: [bool; 256] = {
        let (mut table, mut byte) = ([false; 256], 0);
        while byte < 256 {
            table[byte] = matches!(byte as u8, b'"' | b'\\' | b'/' | ..0x20 | 0x7f);
            byte += 1;
        }
        table
    };
    output.push(b'"');
    while let Some(at) = bytes.iter().position(|&it| IS_ESCAPED[usize::from(it)]) {
        output.extend_from_slice(&bytes[..at]);
        match bytes[at] {
            byte @ (b'"' | b'\\' | b'/') => output.extend([b'\\', byte]),
            byte @ (0x08..=0x0a | 0x0c | 0x0d) => {
                output.extend([b'\\', b"btn.fr"[usize::from(byte - 8)]]);
            }
            byte => _ = write!(output, "\\u{byte:04x}"),
        }
        bytes = &bytes[at + 1..];
    }
    output.extend_from_slice(bytes);
    output.push(b'"');
}

/// C's `%.*g`, for a finite number.
#[inline(never)]
fn write_number(value: f64, precision: usize, output: &mut Vec<u8>) {
    let (whole, mut buffer) = (value as i64, zmij::Buffer::new());
    if value != 0.0 && whole.unsigned_abs() < 10_u64.pow(precision as u32) {
        if whole as f64 == value {
            return output.extend_from_slice(itoa::Buffer::new().format(whole).as_bytes());
        }
        // If the shortest digits are few enough, rounding gives the same.
        let shortest = buffer.format_finite(value);
        if value.abs() >= 1e-4 && shortest.len() <= precision + 1 {
            return output.extend_from_slice(shortest.as_bytes());
        }
    }
    let trimmed = |digits: &str| {
        if digits.contains('.') {
            digits.trim_end_matches('0').trim_end_matches('.').len()
        } else {
            digits.len()
        }
    };
    let mut text = ArrayString::<40>::new();
    let _ = write!(text, "{value:.0$e}", precision - 1);
    let (mantissa, exponent) = text.split_once('e').unwrap_or_default();
    let exponent: i32 = exponent.parse().unwrap_or(0);
    if (-4..precision as i32).contains(&exponent) {
        text.clear();
        let _ = write!(
            text,
            "{value:.0$}",
            (precision as i32 - 1 - exponent) as usize
        );
        output.extend(text[..trimmed(&text)].bytes());
    } else {
        let _ = write!(output, "{}e{exponent:+03}", &mantissa[..trimmed(mantissa)]);
    }
}
