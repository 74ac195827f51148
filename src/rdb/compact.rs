//! The layouts that Redis keeps small collections in, and writes to files as they are.

use super::Fault;
use crate::types::Element;

const END: u8 = 0xff;

#[derive(Clone, Copy)]
pub enum Layout {
    Listpack,
    Ziplist,
    Zipmap,
    Intset,
}

impl Layout {
    pub fn elements(self, bytes: &[u8]) -> Result<Vec<Element<'_>>, Fault> {
        match self {
            Self::Listpack => listpack(bytes).ok_or(Fault::Damaged("a listpack is malformed")),
            Self::Ziplist => ziplist(bytes).ok_or(Fault::Damaged("a ziplist is malformed")),
            Self::Zipmap => zipmap(bytes).ok_or(Fault::Damaged("a zipmap is malformed")),
            Self::Intset => intset(bytes).ok_or(Fault::Damaged("an intset is malformed")),
        }
    }
}

fn byte(rest: &mut &[u8]) -> Option<u8> {
    rest.split_off_first().copied()
}

/// A little-endian number of `len` bytes.
fn unsigned(rest: &mut &[u8], len: usize) -> Option<usize> {
    Some(
        rest.split_off(..len)?
            .iter()
            .rev()
            .fold(0, |value, &byte| value << 8 | usize::from(byte)),
    )
}

fn signed<'a>(rest: &mut &[u8], len: usize) -> Option<Element<'a>> {
    let (bytes, unused) = (rest.split_off(..len)?.iter().rev(), 64 - 8 * len);
    let word = bytes.fold(0, |word, &byte| word << 8 | i64::from(byte));
    Some(Element::Integer(word << unused >> unused))
}

fn string<'a>(len: usize, rest: &mut &'a [u8]) -> Option<Element<'a>> {
    rest.split_off(..len).map(Element::of)
}

/// Reads elements up to the end mark, which must be the last byte. A count of 65,535 means many.
fn until_end<'a>(
    mut rest: &'a [u8],
    count: usize,
    mut element: impl FnMut(&mut &'a [u8]) -> Option<Element<'a>>,
) -> Option<Vec<Element<'a>>> {
    let mut elements = Vec::with_capacity(count.min(rest.len() / 2));
    while *rest.first()? != END {
        elements.push(element(&mut rest)?);
    }
    (rest.len() == 1 && (count == elements.len() || count == 0xffff)).then_some(elements)
}

fn listpack(bytes: &[u8]) -> Option<Vec<Element<'_>>> {
    let mut rest = bytes;
    let (_, count) = (
        unsigned(&mut rest, 4).filter(|&len| len == bytes.len())?,
        unsigned(&mut rest, 2)?,
    );
    until_end(rest, count, |rest| {
        let before = rest.len();
        let element = match byte(rest)? {
            tag @ ..0x80 => Element::Integer(tag.into()),
            tag @ 0x80..0xc0 => string(usize::from(tag & 0x3f), rest)?,
            tag @ 0xc0..0xe0 => {
                Element::Integer((i16::from_be_bytes([tag, byte(rest)?]) << 3 >> 3).into())
            }
            tag @ 0xe0..0xf0 => string(usize::from(tag & 0xf) << 8 | unsigned(rest, 1)?, rest)?,
            0xf0 => string(unsigned(rest, 4)?, rest)?,
            tag @ 0xf1..=0xf3 => signed(rest, usize::from(tag - 0xef))?,
            0xf4 => signed(rest, 8)?,
            _ => return None,
        };
        rest.split_off(..trailer_len(before - rest.len()))?;
        Some(element)
    })
}

/// Each element of a listpack ends with its own length, seven bits to a byte.
#[inline]
fn trailer_len(len: usize) -> usize {
    if len < 128 {
        return 1;
    }
    2 + [16_383, 2_097_151, 268_435_455]
        .iter()
        .filter(|&&bound| len >= bound)
        .count()
}

fn ziplist(bytes: &[u8]) -> Option<Vec<Element<'_>>> {
    let mut rest = bytes;
    unsigned(&mut rest, 4).filter(|&len| len == bytes.len())?;
    let (_tail, count) = (unsigned(&mut rest, 4)?, unsigned(&mut rest, 2)?);
    until_end(rest, count, |rest| {
        // The length of the element before.
        if byte(rest)? == 0xfe {
            rest.split_off(..4)?;
        }
        match byte(rest)? {
            tag @ ..0x40 => string(tag.into(), rest),
            tag @ 0x40..0x80 => string(usize::from(tag & 0x3f) << 8 | unsigned(rest, 1)?, rest),
            0x80..0xc0 => string((unsigned(rest, 4)? as u32).swap_bytes() as usize, rest),
            0xc0 => signed(rest, 2),
            0xd0 => signed(rest, 4),
            0xe0 => signed(rest, 8),
            0xf0 => signed(rest, 3),
            0xfe => signed(rest, 1),
            tag @ 0xf1..0xfe => Some(Element::Integer((tag - 0xf1).into())),
            _ => None,
        }
    })
}

fn zipmap(bytes: &[u8]) -> Option<Vec<Element<'_>>> {
    let (&pairs, rest) = bytes.split_first()?;
    let mut is_value = true;
    until_end(
        rest,
        if pairs < 0xfe {
            2 * usize::from(pairs)
        } else {
            0xffff
        },
        |rest| {
            is_value = !is_value;
            let len = match byte(rest)? {
                0xfe => unsigned(rest, 4)?,
                len => len.into(),
            };
            let spare = unsigned(rest, is_value.into())?;
            string(len, rest).filter(|_| rest.split_off(..spare).is_some())
        },
    )
}

fn intset(mut rest: &[u8]) -> Option<Vec<Element<'_>>> {
    let (width, count) = (unsigned(&mut rest, 4)?, unsigned(&mut rest, 4)?);
    if !matches!(width, 2 | 4 | 8) || rest.len() != width * count {
        return None;
    }
    (0..count).map(|_| signed(&mut rest, width)).collect()
}

/// Builds a listpack, which streams have no plainer encoding than.
pub struct ListpackWriter {
    elements: Vec<u8>,
    count: usize,
}

impl Default for ListpackWriter {
    /// With room for most nodes of a stream.
    fn default() -> Self {
        Self {
            elements: Vec::with_capacity(6 << 10),
            count: 0,
        }
    }
}

impl ListpackWriter {
    #[inline(always)]
    pub fn integer(&mut self, value: i64) {
        let bytes = value.to_le_bytes();
        match value {
            0..0x80 => self.element(&bytes[..1], b""),
            -0x1000..0x1000 => self.element(&[0xc0 | bytes[1] & 0x1f, bytes[0]], b""),
            -0x8000_0000..0x8000_0000 => self.element(&[0xf3], &bytes[..4]),
            _ => self.element(&[0xf4], &bytes),
        }
    }

    #[cfg(test)]
    pub fn string(&mut self, text: &[u8]) {
        self.add(Element::of(text));
    }

    #[inline(always)]
    pub fn add(&mut self, element: Element) {
        let text = match element {
            Element::Integer(value) => return self.integer(value),
            Element::Bytes(text) => text,
        };
        let [a, b, c, d] = (text.len() as u32).to_le_bytes();
        match text.len() {
            ..0x40 => self.element(&[0x80 | a], text),
            0x40..0x1000 => self.element(&[0xe0 | b, a], text),
            _ => self.element(&[0xf0, a, b, c, d], text),
        }
    }

    #[inline(always)]
    fn element(&mut self, head: &[u8], body: &[u8]) {
        let len = head.len() + body.len();
        let last = trailer_len(len) - 1;
        for &byte in head {
            self.elements.push(byte);
        }
        if !body.is_empty() {
            self.elements.extend_from_slice(body);
        }
        self.elements.push((len >> (7 * last)) as u8 & 0x7f);
        for place in (0..last).rev() {
            self.elements.push((len >> (7 * place)) as u8 | 0x80);
        }
        self.count += 1;
    }

    pub fn finish(&self) -> Vec<u8> {
        let (len, count) = (7 + self.elements.len(), self.count.min(0xffff));
        [
            &(len as u32).to_le_bytes()[..],
            &(count as u16).to_le_bytes(),
            &self.elements,
            &[END],
        ]
        .concat()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(layout: Layout, bytes: &[u8]) -> Vec<String> {
        let elements = layout.elements(bytes).unwrap();
        // No prefix is valid, and no change of a byte panics.
        assert!((0..bytes.len()).all(|len| layout.elements(&bytes[..len]).is_err()));
        for (at, byte) in
            (0..bytes.len().min(80)).flat_map(|at| (0..=255).map(move |byte| (at, byte)))
        {
            let _ = layout.elements(&[&bytes[..at], &[byte], &bytes[at + 1..]].concat());
        }
        elements
            .iter()
            .map(|it| String::from_utf8_lossy(&it.text()).into())
            .collect()
    }

    #[test]
    fn the_old_layouts_read_back() {
        let entries = b"\x00\x02hi\x04\xf3\x02\xfe\x80\x03\xc0\x00\x80\x04\xf0\xff\xff\x7f\xfe\x05\0\0\0\x40\x01x\x08\x80\0\0\0\x01y\xff";
        let ziplist = [
            &[10 + entries.len() as u8, 0, 0, 0, 0, 0, 0, 0, 7, 0],
            &entries[..],
        ]
        .concat();
        assert_eq!(
            read(Layout::Ziplist, &ziplist),
            ["hi", "2", "-128", "-32768", "8388607", "x", "y"]
        );
        assert_eq!(
            read(Layout::Zipmap, b"\x02\x01a\x02\x01bc?\x00\x01\x00d\xff"),
            ["a", "bc", "", "d"]
        );
        assert_eq!(
            read(Layout::Intset, b"\x02\0\0\0\x02\0\0\0\xff\xff\x00\x01"),
            ["-1", "256"]
        );
    }

    #[test]
    fn a_listpack_reads_back() {
        let numbers = [0, 127, 128, -1, -4096, 4096, i32::MIN.into(), i64::MAX]
            .map(|number| number.to_string());
        let texts: Vec<_> = numbers
            .into_iter()
            .chain([0, 63, 64, 125, 126, 4095, 4096, 16_378].map(|len| "x".repeat(len)))
            .collect();
        let mut writer = ListpackWriter::default();
        texts.iter().for_each(|text| writer.string(text.as_bytes()));
        assert_eq!(read(Layout::Listpack, &writer.finish()), texts);
    }
}
