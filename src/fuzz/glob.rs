//! Globs, against a model that shares no code with the matcher. The input is a pattern, a newline
//! and a text.

use super::{seeds, split_once};
use crate::text::glob;

/// The model takes pattern × text steps every time.
const MAX_LEN: usize = 256;

enum Element {
    Star,
    /// One byte: in one of these ranges, or if negated in none.
    Byte {
        ranges: Vec<(u8, u8)>,
        is_negated: bool,
    },
}

pub fn run(input: &[u8]) {
    let (pattern, text) = split_once(&input[..input.len().min(MAX_LEN)], b"\n");
    assert_eq!(glob::matches(pattern, text), model(pattern, text));
}

fn model(pattern: &[u8], text: &[u8]) -> bool {
    // Whether the elements so far match the text's first so many bytes.
    let mut reached: Vec<bool> = (0..=text.len()).map(|len| len == 0).collect();
    for element in elements(pattern) {
        match element {
            Element::Star => (1..=text.len()).for_each(|len| reached[len] |= reached[len - 1]),
            Element::Byte { ranges, is_negated } => {
                for (at, byte) in text.iter().enumerate().rev() {
                    let is_listed = || ranges.iter().any(|(low, high)| low <= byte && byte <= high);
                    reached[at + 1] = reached[at] && is_listed() != is_negated;
                }
                reached[0] = false;
            }
        }
    }
    reached[text.len()]
}

fn elements(mut pattern: &[u8]) -> Vec<Element> {
    let mut elements = Vec::new();
    while let Some(&first) = pattern.split_off_first() {
        let (mut ranges, mut is_negated) = (Vec::new(), false);
        match first {
            b'*' => {
                elements.push(Element::Star);
                continue;
            }
            b'?' => ranges.push((0, 255)),
            b'[' => {
                is_negated = pattern.starts_with(b"^");
                pattern = &pattern[usize::from(is_negated)..];
                while let Some(&byte) = pattern.split_off_first().filter(|&&byte| byte != b']') {
                    if byte != b'\\' && pattern.len() >= 2 && pattern[0] == b'-' {
                        ranges.push((byte.min(pattern[1]), byte.max(pattern[1])));
                        pattern = &pattern[2..];
                    } else {
                        ranges.push(literal(byte, &mut pattern));
                    }
                }
            }
            _ => ranges.push(literal(first, &mut pattern)),
        }
        elements.push(Element::Byte { ranges, is_negated });
    }
    elements
}

/// A backslash stands for the byte after it, or at the end for itself.
fn literal(byte: u8, rest: &mut &[u8]) -> (u8, u8) {
    let escaped = (byte == b'\\').then(|| rest.split_off_first()).flatten();
    let byte = escaped.copied().unwrap_or(byte);
    (byte, byte)
}

pub fn seeds() -> Vec<Vec<u8>> {
    let patterns = [&["KEYS"][..], &["PSUBSCRIBE"], &["CONFIG", "GET"]].map(seeds::arguments_of);
    let patterns = patterns.into_iter().flatten().flatten();
    patterns
        .map(|pattern| [&pattern[..], &pattern].join(&b'\n'))
        .chain([b"*[^a-c\\]]?\\*\nxyz*".into()])
        .collect()
}
