//! Scores as packed elements. Most are whole or have few decimals, and take fewer than eight bytes.

use crate::types::packed::{Element, read_integer, width_of};

#[inline]
pub fn encode(score: f64, buffer: &mut [u8; 8]) -> Element<'_> {
    // Bits are compared, since -0 equals 0.
    let is_exactly = |value: f64| value.to_bits() == score.to_bits();
    if is_exactly(score as i64 as f64) {
        return Element::Integer(score as i64);
    }
    let thousandths = (score * 1000.0).round() as i64;
    let width = width_of(thousandths);
    if width < 8 && is_exactly(thousandths as f64 / 1000.0) {
        *buffer = thousandths.to_le_bytes();
        Element::Bytes(&buffer[..width])
    } else {
        *buffer = score.to_le_bytes();
        Element::Bytes(buffer)
    }
}

#[inline]
pub fn decode(element: Element) -> f64 {
    match element {
        Element::Integer(whole) => whole as f64,
        Element::Bytes(bytes) => match bytes.try_into() {
            Ok(bits) => f64::from_le_bytes(bits),
            Err(_) => read_integer(bytes) as f64 / 1000.0,
        },
    }
}
