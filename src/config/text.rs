//! The text of a file that people write: its size, its encoding and its lines.

use std::io::{self, Read};

const MAX_FILE_SIZE: u64 = 16 << 20;

/// The lines that are not comments, trimmed, each with its number.
pub fn numbered_lines(text: &[u8]) -> impl Iterator<Item = (&[u8], usize)> {
    let newline = if text.contains(&b'\n') { b'\n' } else { b'\r' };
    // A byte-order mark also turns up in the middle, where files were joined.
    text.split(move |&byte| byte == newline)
        .map(|line| {
            line.strip_prefix("\u{feff}".as_bytes())
                .unwrap_or(line)
                .trim_ascii()
        })
        .zip(1..)
        .filter(|(line, _)| !line.starts_with(b"#"))
}

pub fn read_text(source: impl Read) -> io::Result<Vec<u8>> {
    let mut text = Vec::new();
    if source.take(MAX_FILE_SIZE + 1).read_to_end(&mut text)? as u64 > MAX_FILE_SIZE {
        return Err(io::ErrorKind::FileTooLarge.into());
    }
    Ok(text)
}

/// How to read each two bytes of a text, if it begins as UTF-16 does.
pub(super) fn utf16_unit(text: &[u8]) -> Option<fn([u8; 2]) -> u16> {
    match text {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => Some(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => Some(u16::from_be_bytes),
        _ => None,
    }
}

/// Turns UTF-16, with or without a byte-order mark, into UTF-8. Anything else is left as bytes.
pub fn decode(text: Vec<u8>) -> io::Result<Vec<u8>> {
    let invalid = || io::Error::other("the text is not valid UTF-16; save it as UTF-8");
    let Some(unit) = utf16_unit(&text) else {
        return Ok(text);
    };
    let (pairs, []) = text.as_chunks() else {
        return Err(invalid());
    };
    let decoded: Result<String, _> = char::decode_utf16(pairs.iter().copied().map(unit)).collect();
    decoded.map(String::into_bytes).map_err(|_| invalid())
}
