//! Keys, owners and servers' messages, made safe to print.

use std::fmt::{self, Display, Formatter, Write};

/// Whether a terminal would act on it, hide it, or reorder the text around it.
fn is_unprintable(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200b}'..='\u{200f}' | '\u{2028}'..='\u{202e}')
        || matches!(c, '\u{2060}'..='\u{2069}' | '\u{feff}')
}

/// For a terminal. Readable UTF-8 stays, and other bytes are escaped as redis-cli reads them.
pub struct Printable<'a>(pub &'a [u8]);

impl Display for Printable<'_> {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        for chunk in self.0.utf8_chunks() {
            for c in chunk.valid().chars() {
                if is_unprintable(c) || c == '\\' {
                    c.encode_utf8(&mut [0; 4])
                        .as_bytes()
                        .escape_ascii()
                        .fmt(out)?;
                } else {
                    out.write_char(c)?;
                }
            }
            chunk.invalid().escape_ascii().fmt(out)?;
        }
        Ok(())
    }
}

/// A JSON string. A byte that is not UTF-8 becomes `\udcXX`, as in Python's `surrogateescape`, so
/// that different keys stay different.
pub struct Json<'a>(pub &'a [u8]);

impl Display for Json<'_> {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        out.write_char('"')?;
        for chunk in self.0.utf8_chunks() {
            for c in chunk.valid().chars() {
                match c {
                    '"' | '\\' => write!(out, "\\{c}")?,
                    _ if is_unprintable(c) => write!(out, "\\u{:04x}", u32::from(c))?,
                    _ => out.write_char(c)?,
                }
            }
            for byte in chunk.invalid() {
                write!(out, "\\udc{byte:02x}")?;
            }
        }
        out.write_char('"')
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_readable_text_is_left_as_it_is() {
        let text = ["é\"\\\n\x1b\x7f\u{9b}\u{202e}".as_bytes(), b"\xff"].concat();
        assert_eq!(
            Printable(&text).to_string(),
            r#"é"\\\n\x1b\x7f\xc2\x9b\xe2\x80\xae\xff"#
        );
        assert_eq!(
            Json(&text).to_string(),
            r#""é\"\\\u000a\u001b\u007f\u009b\u202e\udcff""#
        );
    }
}
