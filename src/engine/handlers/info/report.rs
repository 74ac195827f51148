//! The text of an `INFO` reply.

use std::fmt::{Display, Write};

#[derive(Default)]
pub struct Report(String);

impl Report {
    pub fn section(&mut self, title: &str) {
        let gap = if self.0.is_empty() { "" } else { "\r\n" };
        let _ = write!(self.0, "{gap}# {title}\r\n");
    }

    pub fn into_text(self) -> String {
        self.0
    }

    /// A line break in a value, such as a path, would start a false field.
    pub fn field(&mut self, name: impl Display, value: impl Display) {
        let _ = write!(
            self.0,
            "{name}:{}\r\n",
            value.to_string().replace(['\r', '\n'], " ")
        );
    }

    /// A number of bytes, and the same for people.
    pub fn size(&mut self, name: &str, bytes: usize) {
        self.field(name, bytes);
        let human = match bytes.checked_ilog(1024).unwrap_or(0).min(4) {
            0 => format!("{bytes}B"),
            power => format!(
                "{:.2}{}",
                bytes as f64 / 1024f64.powi(power as i32),
                char::from(b"BKMGT"[power as usize])
            ),
        };
        self.field(format_args!("{name}_human"), human);
    }
}
