//! Redis's conversions between replies and Lua values.

use super::Host;
use super::stack::{Item, Stack};
use crate::resp::{Element, Protocol, Reply, decode};

/// How deep a returned table may nest. It also ends a table that holds itself.
const MAX_DEPTH: usize = 1000;

/// Pushes the first reply in `input` as a Lua value.
pub fn push_reply(stack: &mut Stack, input: &mut &[u8]) {
    match decode(input).unwrap_or(Element::Null) {
        Element::Integer(value) => stack.push(Item::Number(value as f64)),
        Element::Bulk(bytes) => stack.push(Item::String(bytes)),
        Element::Nil => stack.push(Item::Boolean(false)),
        Element::Null => stack.push(Item::Nil),
        Element::Boolean(value) => stack.push(Item::Boolean(value)),
        Element::Status(text) => push_tagged(stack, "ok", |stack| stack.push(Item::String(text))),
        Element::Error(text) => push_error(stack, text),
        Element::Double(value) => {
            push_tagged(stack, "double", |stack| stack.push(Item::Number(value)))
        }
        Element::BigNumber(digits) => push_tagged(stack, "big_number", |stack| {
            stack.push(Item::String(digits))
        }),
        Element::Verbatim { format, text } => push_tagged(stack, "verbatim_string", |stack| {
            push_tagged(stack, "format", |stack| stack.push(Item::String(format)));
            stack.push(Item::String(b"string"));
            stack.push(Item::String(text));
            stack.set_pair();
        }),
        Element::Array(len) => {
            stack.push_list(len);
            for index in 1..=len {
                push_reply(stack, input);
                stack.set_element(index);
            }
        }
        Element::Map(len) => push_pairs(stack, "map", len, input, push_reply),
        Element::Set(len) => push_pairs(stack, "set", len, input, |stack, _| {
            stack.push(Item::Boolean(true))
        }),
    }
}

pub fn push_error(stack: &mut Stack, text: &[u8]) {
    push_tagged(stack, "err", |stack| stack.push(Item::String(text)));
}

/// Pushes `{tag = value}`.
fn push_tagged(stack: &mut Stack, tag: &str, push_value: impl FnOnce(&mut Stack)) {
    stack.push(Item::Table);
    stack.push(Item::String(tag.as_bytes()));
    push_value(stack);
    stack.set_pair();
}

fn push_pairs(
    stack: &mut Stack,
    tag: &str,
    len: usize,
    input: &mut &[u8],
    push_value: fn(&mut Stack, &mut &[u8]),
) {
    push_tagged(stack, tag, |stack| {
        stack.push(Item::Table);
        for _ in 0..len {
            push_reply(stack, input);
            push_value(stack, input);
            stack.set_pair();
        }
    });
}

/// Why a returned value was not written in full.
#[derive(Clone, Copy)]
pub enum Abort {
    TooDeep,
    Stopped,
}

/// Writes what a script returned.
pub struct Writer<'a> {
    pub reply: &'a mut Reply,
    pub host: &'a mut dyn Host,
    /// What the script chose with `redis.setresp`.
    pub protocol: Protocol,
}

impl Writer<'_> {
    /// Writes the value on top of the stack, and pops it.
    pub fn write(&mut self, stack: &mut Stack, depth: usize) -> Result<(), Abort> {
        match (stack.get(-1), self.protocol) {
            (Item::String(bytes), _) => self.reply.bulk(bytes),
            // What does not fit becomes the least integer, as it does in C on x86.
            (Item::Number(value), _) if value.abs() < i64::MAX as f64 => {
                self.reply.integer(value as i64)
            }
            (Item::Number(_), _) => self.reply.integer(i64::MIN),
            (Item::Boolean(value), Protocol::Resp3) => self.reply.boolean(value),
            (Item::Boolean(true), Protocol::Resp2) => self.reply.integer(1),
            (Item::Boolean(false) | Item::Nil | Item::Null | Item::Other, _) => self.reply.null(),
            (Item::Table, _) if depth == MAX_DEPTH => return Err(Abort::TooDeep),
            // A few shared tables can stand for an enormous tree.
            (Item::Table, _)
                if depth > 0 && (self.reply.has_overflowed() || self.host.must_stop()) =>
            {
                return Err(Abort::Stopped);
            }
            (Item::Table, _) => self.write_table(stack, depth + 1)?,
        }
        stack.pop();
        Ok(())
    }

    fn write_table(&mut self, stack: &mut Stack, depth: usize) -> Result<(), Abort> {
        for tag in [
            "err",
            "ok",
            "double",
            "big_number",
            "verbatim_string",
            "map",
            "set",
        ] {
            let is_written = match (tag, stack.push_field(-1, tag)) {
                (_, Item::Nil) => false,
                _ => self.write_tagged(stack, tag, depth)?,
            };
            stack.pop();
            if is_written {
                return Ok(());
            }
        }
        // A list ends at its first nil.
        let (start, mut len) = (self.reply.mark(), 0);
        while !matches!(stack.push_element(-1, len + 1), Item::Nil) {
            self.write(stack, depth)?;
            len += 1;
        }
        stack.pop();
        self.reply.insert_at(start, |reply| reply.array(len));
        Ok(())
    }

    /// Writes the value on top as `tag` says, if it is of the type for that.
    fn write_tagged(&mut self, stack: &mut Stack, tag: &str, depth: usize) -> Result<bool, Abort> {
        match (tag, stack.get(-1)) {
            ("err", Item::String(text)) => self.reply.error(error_line(text)),
            ("ok", Item::String(text)) => self.reply.status(up_to_nul(text)),
            ("double", Item::Number(value)) => self.reply.double(value),
            ("big_number", Item::String(digits)) => self.reply.big_number(&on_one_line(digits)),
            ("verbatim_string", Item::Table) => return Ok(self.write_verbatim(stack)),
            ("map" | "set", Item::Table) => self.write_pairs(stack, tag == "map", depth)?,
            _ => return Ok(false),
        }
        Ok(true)
    }

    fn write_verbatim(&mut self, stack: &mut Stack) -> bool {
        stack.push_field(-1, "format");
        stack.push_field(-2, "string");
        let is_valid =
            if let (Item::String(format), Item::String(text)) = (stack.get(-2), stack.get(-1)) {
                self.reply.verbatim(
                    &std::array::from_fn(|index| format.get(index).copied().unwrap_or(b' ')),
                    text,
                );
                true
            } else {
                false
            };
        stack.pop();
        stack.pop();
        is_valid
    }

    fn write_pairs(
        &mut self,
        stack: &mut Stack,
        with_values: bool,
        depth: usize,
    ) -> Result<(), Abort> {
        let (start, mut len) = (self.reply.mark(), 0);
        stack.push(Item::Nil);
        while stack.next_pair() {
            stack.push_copy(-2);
            self.write(stack, depth)?;
            if with_values {
                self.write(stack, depth)?
            } else {
                stack.pop()
            }
            len += 1;
        }
        self.reply.insert_at(start, |reply| {
            if with_values {
                reply.map(len)
            } else {
                reply.set(len)
            }
        });
        Ok(())
    }
}

fn on_one_line(text: &[u8]) -> Vec<u8> {
    let blanked = |byte: &u8| if b"\r\n".contains(byte) { b' ' } else { *byte };
    text.iter().map(blanked).collect()
}

/// Redis treats these texts as C strings.
fn up_to_nul(text: &[u8]) -> &[u8] {
    &text[..memchr::memchr(0, text).unwrap_or(text.len())]
}

pub fn error_line(text: &[u8]) -> &[u8] {
    let mut text = up_to_nul(text);
    while let [rest @ .., b'\r' | b'\n'] = text {
        text = rest;
    }
    text
}
