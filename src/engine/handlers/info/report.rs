//! The text of an `INFO` reply.

use std::fmt::{Display, Write};

pub struct Report(String);

impl Default for Report {
    /// With room for the default sections.
    fn default() -> Self {
        Self(String::with_capacity(6 << 10))
    }
}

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
        let start = self.0.len();
        let _ = write!(self.0, "{name}:{value}");
        if memchr::memchr2(b'\r', b'\n', &self.0.as_bytes()[start..]).is_some() {
            let line = self.0.split_off(start);
            self.0 += &line.replace(['\r', '\n'], " ");
        }
        self.0 += "\r\n";
    }

    /// A number of bytes, and the same for people.
    pub fn size(&mut self, name: &str, bytes: usize) {
        self.field(name, bytes);
        let name = format_args!("{name}_human");
        match bytes.checked_ilog(1024).unwrap_or(0).min(4) {
            0 => self.field(name, format_args!("{bytes}B")),
            power => {
                let amount = bytes as f64 / (1_u64 << (10 * power)) as f64;
                let unit = char::from(b"BKMGT"[power as usize]);
                self.field(name, format_args!("{amount:.2}{unit}"));
            }
        }
    }
}
