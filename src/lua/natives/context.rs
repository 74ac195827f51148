//! What a function that is written in Rust has to work with: its arguments, its output and its errors.

use std::ffi::c_int;
use std::fmt::{self, Write};

use arrayvec::ArrayString;

use super::json_options::Settings;
use crate::lua::Host;
use crate::lua::stack::{Item, KeyOrder, Stack};

/// How deep an encoded or decoded value may nest, which bounds the use of Rust's stack.
pub const MAX_DEPTH: usize = 1000;
/// The longest string that a function builds. A few shared tables can stand for an endless one.
pub const MAX_OUTPUT: usize = 512 << 20;
/// Room in the output for a number, a header or some punctuation, which are written unchecked.
const SLACK: usize = 64;
/// A table whose metatable has this field is a JSON array, even if it is empty.
pub const ARRAY_MARK: &str = "__is_cjson_array";

pub enum Fault {
    /// Its text is on top of the stack.
    Message,
    /// The script has been told to stop.
    Stopped,
}

pub struct Workspace {
    pub(super) input: Vec<u8>,
    pub(super) output: Vec<u8>,
    keys: KeyOrder,
    /// The state of `rand48`, which Redis uses so that a seed gives the same numbers everywhere.
    pub(super) random: u64,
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
    pub json: &'a mut Settings,
}

impl Context<'_> {
    #[cold]
    pub(super) fn fail(&mut self, message: fmt::Arguments) -> Fault {
        let mut text = ArrayString::<200>::new();
        let _ = text.write_fmt(message);
        self.stack.push(Item::String(text.as_bytes()));
        Fault::Message
    }

    #[cold]
    pub(super) fn bad_argument(&mut self, slot: c_int, problem: fmt::Arguments) -> Fault {
        let name = self.name.rsplit('.').next().unwrap_or_default();
        self.fail(format_args!("bad argument #{slot} to '{name}' ({problem})"))
    }

    fn wrong_type(&mut self, slot: c_int, expected: &str) -> Fault {
        let found = self.stack.type_name(slot);
        self.bad_argument(slot, format_args!("{expected} expected, got {found}"))
    }

    pub(super) fn number(&mut self, slot: c_int) -> Result<f64, Fault> {
        self.stack
            .number(slot)
            .ok_or_else(|| self.wrong_type(slot, "number"))
    }

    pub(super) fn optional_integer(&mut self, slot: c_int, default: i64) -> Result<i64, Fault> {
        match self.stack.get(slot) {
            Item::Nil => Ok(default),
            _ => Ok(self.number(slot)? as i64),
        }
    }

    /// Checks that an argument is a string or a number, and copies its text to the input buffer.
    pub(super) fn read_input(&mut self, slot: c_int) -> Result<(), Fault> {
        self.check_string(slot)?;
        string_at(&self.stack, slot).clone_into(&mut self.work.input);
        Ok(())
    }

    pub(super) fn check_string(&mut self, slot: c_int) -> Result<(), Fault> {
        self.stack.stringify(slot);
        match self.stack.get(slot) {
            Item::String(_) => Ok(()),
            _ => Err(self.wrong_type(slot, "string")),
        }
    }

    /// Makes room in the output buffer for `len` more bytes, or fails before it takes any memory.
    #[inline]
    pub(super) fn make_room(&mut self, len: usize) -> Result<(), Fault> {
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
    pub(super) fn visit_table(&mut self) -> Result<(), Fault> {
        self.work.tables_visited = self.work.tables_visited.wrapping_add(1);
        if self.work.tables_visited.is_multiple_of(64) && self.host.must_stop() {
            Err(Fault::Stopped)
        } else {
            Ok(())
        }
    }

    /// Pushes the sorted keys of the table on top, and counts them. The order of `next` depends on
    /// when each string was made, so equal tables would not be encoded alike.
    pub(super) fn push_sorted_keys(&mut self) -> Result<usize, Fault> {
        let len = self.stack.push_sorted_keys(&mut self.work.keys);
        if len > 1000 && self.host.must_stop() {
            return Err(Fault::Stopped);
        }
        Ok(len)
    }

    pub(super) fn return_output(&mut self) -> Result<c_int, Fault> {
        self.stack.push(Item::String(&self.work.output));
        Ok(1)
    }

    pub(super) fn return_number(&mut self, value: f64) -> Result<c_int, Fault> {
        self.stack.push(Item::Number(value));
        Ok(1)
    }
}

/// Anything but a string reads as empty.
pub fn string_at(stack: &Stack, slot: c_int) -> &[u8] {
    if let Item::String(bytes) = stack.get(slot) {
        bytes
    } else {
        b""
    }
}
