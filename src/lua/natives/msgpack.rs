//! `cmsgpack`: MessagePack without its binary and extension types, as Redis has it.

use std::ffi::c_int;

use rmp::{Marker, encode};

use super::{Context, Fault, Item, MAX_DEPTH, string_at};

/// A table below this many others is packed as nil, which also ends one that holds itself.
const MAX_PACKED_DEPTH: usize = 16;

pub fn pack(cx: &mut Context) -> Result<c_int, Fault> {
    if cx.stack.len() == 0 {
        return Err(cx.bad_argument(0, format_args!("MessagePack pack needs input.")));
    }
    cx.work.output.clear();
    for slot in 1..=cx.stack.len() {
        cx.stack.push_copy(slot);
        write_value(cx, 0)?;
    }
    cx.make_room(0)?;
    cx.return_output()
}

/// Writes the value on top of the stack, and pops it. Writing to a vector cannot fail.
fn write_value(cx: &mut Context, depth: usize) -> Result<(), Fault> {
    cx.make_room(string_at(&cx.stack, -1).len())?;
    let output = &mut cx.work.output;
    match cx.stack.get(-1) {
        Item::Boolean(value) => _ = encode::write_bool(output, value),
        Item::Number(value) if value == (value as i64) as f64 && value < i64::MAX as f64 => {
            _ = encode::write_sint(output, value as i64)
        }
        Item::Number(value) if value == f64::from(value as f32) => {
            _ = encode::write_f32(output, value as f32)
        }
        Item::Number(value) => _ = encode::write_f64(output, value),
        Item::String(bytes) => {
            let _ = encode::write_str_len(output, bytes.len() as u32);
            output.extend(bytes);
        }
        Item::Table if depth < MAX_PACKED_DEPTH => write_table(cx, depth + 1)?,
        Item::Table | Item::Nil | Item::Null | Item::Other => _ = encode::write_nil(output),
    }
    cx.stack.pop();
    Ok(())
}

/// A table whose keys are exactly 1 to n is an array.
fn write_table(cx: &mut Context, depth: usize) -> Result<(), Fault> {
    cx.visit_table()?;
    let (mut count, mut greatest) = (0, 0f64);
    cx.stack.push(Item::Nil);
    while cx.stack.next_pair() {
        cx.stack.pop();
        count += 1;
        greatest = match cx.stack.get(-1) {
            Item::Number(key) if key >= 1.0 && key.fract() == 0.0 => greatest.max(key),
            _ => f64::INFINITY,
        };
    }
    if greatest == f64::from(count) {
        let _ = encode::write_array_len(&mut cx.work.output, count);
        return (1..=count as usize).try_for_each(|index| {
            cx.stack.push_element(-1, index);
            write_value(cx, depth)
        });
    }
    let len = cx.push_sorted_keys()?;
    let _ = encode::write_map_len(&mut cx.work.output, len as u32);
    for index in 1..=len {
        cx.stack.push_listed_pair(index);
        cx.stack.push_copy(-2);
        write_value(cx, depth)?;
        write_value(cx, depth)?;
        cx.stack.pop();
    }
    cx.stack.pop();
    Ok(())
}

/// Returns up to `limit` values from `offset` on, after the offset to go on from, which is -1 at
/// the end. With neither, it returns all the values and no offset.
pub fn unpack(cx: &mut Context, limit: i64, offset: i64) -> Result<c_int, Fault> {
    cx.check_string(1)?;
    let (len, is_whole) = (string_at(&cx.stack, 1).len(), (limit, offset) == (0, 0));
    if offset < 0 || limit < 0 {
        return Err(cx.fail(format_args!(
            "Invalid request to unpack with offset of {offset} and limit of {len}."
        )));
    } else if offset as usize > len {
        return Err(cx.fail(format_args!(
            "Start offset {offset} greater than input length {len}."
        )));
    }
    cx.stack.push(Item::Nil);
    let (offset_slot, mut reader, mut count) = (
        cx.stack.len(),
        Reader {
            at: offset as usize,
        },
        0,
    );
    while reader.at < len && (is_whole || i64::from(count) < limit) {
        reader.push_value(cx, 0)?;
        count += 1;
    }
    cx.stack.push(Item::Number(if reader.at == len {
        -1.0
    } else {
        reader.at as f64
    }));
    cx.stack.replace(offset_slot);
    Ok(count + c_int::from(!is_whole))
}

/// A place in the first argument. That is not copied, since a caller may take one value at a time.
struct Reader {
    at: usize,
}

impl Reader {
    /// Copies the next `len` bytes to the input buffer.
    fn take(&mut self, cx: &mut Context, len: usize) -> Result<(), Fault> {
        match string_at(&cx.stack, 1)[self.at..].get(..len) {
            Some(bytes) => bytes.clone_into(&mut cx.work.input),
            None => return Err(cx.fail(format_args!("Missing bytes in input."))),
        }
        self.at += len;
        Ok(())
    }

    fn unsigned(&mut self, cx: &mut Context, len: usize) -> Result<u64, Fault> {
        self.take(cx, len)?;
        Ok(cx
            .work
            .input
            .iter()
            .fold(0, |value, &byte| value << 8 | u64::from(byte)))
    }

    fn push_value(&mut self, cx: &mut Context, depth: usize) -> Result<(), Fault> {
        let marker = Marker::from_u8(self.unsigned(cx, 1)? as u8);
        // A number, or a length.
        let bits = match marker {
            Marker::FixPos(value)
            | Marker::FixStr(value)
            | Marker::FixArray(value)
            | Marker::FixMap(value) => value.into(),
            Marker::U8 | Marker::I8 | Marker::Str8 => self.unsigned(cx, 1)?,
            Marker::U16 | Marker::I16 | Marker::Str16 | Marker::Array16 | Marker::Map16 => {
                self.unsigned(cx, 2)?
            }
            Marker::U32
            | Marker::I32
            | Marker::F32
            | Marker::Str32
            | Marker::Array32
            | Marker::Map32 => self.unsigned(cx, 4)?,
            Marker::U64 | Marker::I64 | Marker::F64 => self.unsigned(cx, 8)?,
            _ => 0,
        };
        let item = match marker {
            Marker::Null => Item::Nil,
            Marker::True | Marker::False => Item::Boolean(marker == Marker::True),
            Marker::FixPos(_) | Marker::U8 | Marker::U16 | Marker::U32 | Marker::U64 => {
                Item::Number(bits as f64)
            }
            Marker::FixNeg(value) => Item::Number(value.into()),
            Marker::I8 => Item::Number((bits as i8).into()),
            Marker::I16 => Item::Number((bits as i16).into()),
            Marker::I32 => Item::Number((bits as i32).into()),
            Marker::I64 => Item::Number(bits as i64 as f64),
            Marker::F32 => Item::Number(f32::from_bits(bits as u32).into()),
            Marker::F64 => Item::Number(f64::from_bits(bits)),
            Marker::FixStr(_) | Marker::Str8 | Marker::Str16 | Marker::Str32 => {
                self.take(cx, bits as usize)?;
                Item::String(&cx.work.input)
            }
            Marker::FixArray(_) | Marker::Array16 | Marker::Array32 => {
                return self.push_table(cx, bits, false, depth + 1);
            }
            Marker::FixMap(_) | Marker::Map16 | Marker::Map32 => {
                return self.push_table(cx, bits, true, depth + 1);
            }
            _ => return Err(cx.fail(format_args!("Bad data format in input."))),
        };
        cx.stack.push(item);
        Ok(())
    }

    fn push_table(
        &mut self,
        cx: &mut Context,
        len: u64,
        has_keys: bool,
        depth: usize,
    ) -> Result<(), Fault> {
        if depth > MAX_DEPTH {
            return Err(cx.fail(format_args!("stack overflow (the input nests too deep)")));
        }
        cx.stack
            .push_map(if has_keys { len.min(16) as u8 } else { 0 });
        for index in 1..=len {
            if has_keys {
                self.push_value(cx, depth)?;
            } else {
                cx.stack.push(Item::Number(index as f64));
            }
            self.push_value(cx, depth)?;
            cx.stack.set_pair();
        }
        Ok(())
    }
}
