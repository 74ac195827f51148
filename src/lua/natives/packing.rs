//! `struct`: numbers and strings in the layout that a format describes.

use std::ffi::c_int;

use super::{Context, Fault, Item, string_at};

const MAX_INTEGER_SIZE: usize = 32;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Integer {
        is_signed: bool,
    },
    Float,
    Padding,
    /// With a size of 0, as long as the string, or on reading as the number before it says.
    Chars,
    /// A string that ends in a zero byte.
    Terminated,
}

/// A place in the first argument, and the modes that it has set so far.
struct Format {
    at: usize,
    is_big_endian: bool,
    max_alignment: usize,
}

impl Format {
    fn new(cx: &mut Context) -> Result<Self, Fault> {
        cx.check_string(1)?;
        Ok(Self {
            at: 0,
            is_big_endian: cfg!(target_endian = "big"),
            max_alignment: 1,
        })
    }

    fn peek(&self, cx: &Context) -> Option<u8> {
        string_at(&cx.stack, 1)
            .get(self.at)
            .copied()
            .filter(|&byte| byte != 0)
    }

    fn number(&mut self, cx: &mut Context, default: usize) -> Result<usize, Fault> {
        let mut number = None;
        while let Some(digit @ b'0'..=b'9') = self.peek(cx) {
            self.at += 1;
            number = Some(number.unwrap_or(0) * 10 + usize::from(digit - b'0'));
            if number > Some(i32::MAX as usize) {
                return Err(cx.fail(format_args!("integral size overflow")));
            }
        }
        Ok(number.unwrap_or(default))
    }

    /// The next field, and its size.
    fn next(&mut self, cx: &mut Context) -> Result<Option<(Kind, usize)>, Fault> {
        while let Some(option) = self.peek(cx) {
            self.at += 1;
            let integer = Kind::Integer {
                is_signed: option.is_ascii_lowercase(),
            };
            return Ok(Some(match option {
                b'b' | b'B' => (integer, 1),
                b'h' | b'H' => (integer, 2),
                b'l' | b'L' | b'T' => (integer, 8),
                b'i' | b'I' => match self.number(cx, 4)? {
                    size @ ..=MAX_INTEGER_SIZE => (integer, size),
                    size => {
                        return Err(cx.fail(format_args!(
                            "integral size {size} is larger than limit of {MAX_INTEGER_SIZE}"
                        )));
                    }
                },
                b'f' => (Kind::Float, 4),
                b'd' => (Kind::Float, 8),
                b'x' => (Kind::Padding, 1),
                b'c' => (Kind::Chars, self.number(cx, 1)?),
                b's' => (Kind::Terminated, 0),
                mode => {
                    self.set_mode(cx, mode)?;
                    continue;
                }
            }));
        }
        Ok(None)
    }

    fn set_mode(&mut self, cx: &mut Context, mode: u8) -> Result<(), Fault> {
        match mode {
            b' ' => {}
            b'<' | b'>' => self.is_big_endian = mode == b'>',
            b'!' => match self.number(cx, 8)? {
                alignment if alignment.is_power_of_two() => self.max_alignment = alignment,
                other => return Err(cx.fail(format_args!("alignment {other} is not a power of 2"))),
            },
            _ => {
                return Err(cx.bad_argument(
                    1,
                    format_args!("invalid format option '{}'", mode.escape_ascii()),
                ));
            }
        }
        Ok(())
    }

    /// Where a field begins, if the one before ends at `offset`.
    fn align(&self, offset: usize, kind: Kind, size: usize) -> usize {
        let mask = if kind == Kind::Chars {
            0
        } else {
            size.clamp(1, self.max_alignment) - 1
        };
        offset + ((mask + 1 - (offset & mask)) & mask)
    }
}

pub fn pack(cx: &mut Context) -> Result<c_int, Fault> {
    let (mut format, mut slot) = (Format::new(cx)?, 1);
    // Redis's errors call the first missing argument nil.
    cx.stack.push(Item::Nil);
    cx.work.output.clear();
    while let Some((kind, size)) = format.next(cx)? {
        let start = format.align(cx.work.output.len(), kind, size);
        let padding = start - cx.work.output.len();
        cx.make_room(padding + if kind == Kind::Chars { 0 } else { size })?;
        cx.work.output.resize(start, 0);
        slot += c_int::from(kind != Kind::Padding);
        let bits = match kind {
            Kind::Padding => 0,
            Kind::Integer { .. } => cx.number(slot)? as i128 as u64,
            Kind::Float if size == 4 => (cx.number(slot)? as f32).to_bits().into(),
            Kind::Float => cx.number(slot)?.to_bits(),
            Kind::Chars | Kind::Terminated => {
                pack_string(cx, slot, size)?;
                cx.work
                    .output
                    .extend((kind == Kind::Terminated).then_some(0));
                continue;
            }
        };
        cx.work.output.extend(
            bits.to_le_bytes()
                .into_iter()
                .chain([0; MAX_INTEGER_SIZE])
                .take(size),
        );
        if format.is_big_endian {
            cx.work.output[start..].reverse();
        }
    }
    cx.make_room(0)?;
    cx.return_output()
}

fn pack_string(cx: &mut Context, slot: c_int, size: usize) -> Result<(), Fault> {
    cx.check_string(slot)?;
    let len = string_at(&cx.stack, slot).len();
    if len < size {
        return Err(cx.bad_argument(slot + 1, format_args!("string too short")));
    }
    let len = if size == 0 { len } else { size };
    cx.make_room(len)?;
    cx.work.output.extend(&string_at(&cx.stack, slot)[..len]);
    Ok(())
}

/// Returns the fields, and then the position after them.
pub fn unpack(cx: &mut Context) -> Result<c_int, Fault> {
    let mut format = Format::new(cx)?;
    cx.check_string(2)?;
    let Ok(mut at) = usize::try_from(cx.optional_integer(3, 1)?.saturating_sub(1)) else {
        return Err(cx.bad_argument(3, format_args!("offset must be 1 or greater")));
    };
    let base = cx.stack.len();
    while let Some((kind, mut size)) = format.next(cx)? {
        at = format.align(at, kind, size);
        if (kind, size) == (Kind::Chars, 0) {
            let previous = cx.stack.number(-1).filter(|_| cx.stack.len() > base);
            size = previous
                .ok_or_else(|| cx.fail(format_args!("format 'c0' needs a previous size")))?
                as i64 as usize;
            cx.stack.pop();
        }
        let Some(rest) = string_at(&cx.stack, 2)
            .get(at..)
            .filter(|rest| rest.len() >= size)
        else {
            return Err(cx.bad_argument(2, format_args!("data string too short")));
        };
        if kind == Kind::Terminated {
            let Some(len) = memchr::memchr(0, rest) else {
                return Err(cx.fail(format_args!("unfinished string in data")));
            };
            (size, at) = (len, at + 1);
        }
        rest[..size].clone_into(&mut cx.work.input);
        at += size;
        push_field(cx, kind, format.is_big_endian);
    }
    cx.stack.push(Item::Number(at as f64 + 1.0));
    Ok(cx.stack.len() - base)
}

/// Pushes the field whose bytes are in the input buffer.
fn push_field(cx: &mut Context, kind: Kind, is_big_endian: bool) {
    let bytes = &cx.work.input;
    let add = |bits: u64, &byte| bits << 8 | u64::from(byte);
    let bits = || {
        if is_big_endian {
            bytes.iter().fold(0, add)
        } else {
            bytes.iter().rev().fold(0, add)
        }
    };
    let unused = 64 - 8 * bytes.len().clamp(1, 8);
    cx.stack.push(match kind {
        Kind::Padding => return,
        Kind::Chars | Kind::Terminated => Item::String(bytes),
        Kind::Integer { is_signed: true } => {
            Item::Number(((bits() << unused) as i64 >> unused) as f64)
        }
        Kind::Integer { is_signed: false } => Item::Number(bits() as f64),
        Kind::Float if bytes.len() == 4 => Item::Number(f32::from_bits(bits() as u32).into()),
        Kind::Float => Item::Number(f64::from_bits(bits())),
    });
}

pub fn size(cx: &mut Context) -> Result<c_int, Fault> {
    let (mut format, mut total) = (Format::new(cx)?, 0);
    while let Some((kind, size)) = format.next(cx)? {
        if let (Kind::Terminated | Kind::Chars, 0) = (kind, size) {
            let option = if kind == Kind::Chars { "c0" } else { "s" };
            return Err(cx.bad_argument(1, format_args!("option '{option}' has no fixed size")));
        }
        total = format.align(total, kind, size) + size;
    }
    cx.return_number(total as f64)
}
