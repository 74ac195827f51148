//! Writing the format's lengths and uncompressed strings.

use crate::text::number::parse_i64;

#[inline(always)]
pub fn length(out: &mut Vec<u8>, len: u64) {
    match len {
        ..0x40 => out.push(len as u8),
        0x40..0x4000 => out.extend((len as u16 | 0x4000).to_be_bytes()),
        0x4000..0x1_0000_0000 => out.extend([0x80].into_iter().chain((len as u32).to_be_bytes())),
        _ => out.extend([0x81].into_iter().chain(len.to_be_bytes())),
    }
}

#[inline(always)]
pub fn string(out: &mut Vec<u8>, text: &[u8]) {
    match parse_i64(text) {
        Some(number @ -0x80..0x80) => out.extend([0xc0, number as u8]),
        Some(number @ -0x8000..0x8000) => {
            out.extend([0xc1].into_iter().chain((number as i16).to_le_bytes()))
        }
        Some(number @ -0x8000_0000..0x8000_0000) => {
            out.extend([0xc2].into_iter().chain((number as i32).to_le_bytes()))
        }
        _ => {
            length(out, text.len() as u64);
            out.extend_from_slice(text);
        }
    }
}
