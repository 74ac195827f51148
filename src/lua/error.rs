//! How a script's failure becomes an error reply.

use std::ffi::c_int;

use super::stack::{Item, Stack};
use super::{Failure, values};
use crate::text::double;

/// Why a script failed, and where.
#[derive(Default)]
pub struct ScriptError {
    pub text: Vec<u8>,
    pub was_stopped: bool,
    pub source: Vec<u8>,
    pub line: c_int,
}

impl ScriptError {
    pub fn into_failure(self, name: &[u8]) -> Failure {
        let mut text = self.text;
        if self.line > 0 {
            text.extend(
                [
                    b" script: ",
                    name,
                    b", on ",
                    &self.source,
                    format!(":{}.", self.line).as_bytes(),
                ]
                .concat(),
            );
        }
        Failure(text)
    }
}

/// The reply's text for the error value on top of the stack.
pub fn describe_error(stack: &mut Stack, text: &mut Vec<u8>) {
    if let Item::Table = stack.get(-1) {
        return text.extend(match stack.push_field(-1, "err") {
            Item::String(message) if !values::error_line(message).is_empty() => {
                values::error_line(message)
            }
            _ => b"ERR unknown error",
        });
    }
    text.extend(b"ERR ");
    match stack.get(-1) {
        Item::String(message) => text.extend(values::error_line(message)),
        Item::Number(value) => text.extend(double::format(value).bytes()),
        Item::Boolean(value) => text.extend(if value { "true" } else { "false" }.bytes()),
        Item::Nil => text.extend(b"nil"),
        Item::Table | Item::Null | Item::Other => text.extend(b"unknown error"),
    }
}
