//! Doubles as Redis 7.2 reads them, which is by C's `strtod`, and as it writes them in replies: the
//! shortest digits that read back exactly.

use arrayvec::ArrayString;
use rustc_apfloat::ieee::Double;
use rustc_apfloat::{Float, Round};

use super::number::parse_i64;

pub type DoubleText = ArrayString<40>;

/// Reads a score or a weight. NaN is refused, and so is a number too large or too small to hold.
#[inline]
pub fn parse(text: &[u8]) -> Option<f64> {
    if let Some(whole) = parse_i64(text) {
        return Some(whole as f64);
    }
    let value = parse_saturating(text)?;
    let is_out_of_range = (value == 0.0 || value.is_infinite()) && has_nonzero_digit(text);
    (!is_out_of_range).then_some(value)
}

/// Reads an end of a range, where Redis is laxer: the text ends at a zero byte and may begin with
/// spaces, no text at all is 0, and a number out of range becomes 0 or infinite.
pub fn parse_lax(text: &[u8]) -> Option<f64> {
    let text = text.split(|&byte| byte == 0).next()?;
    let is_space = |byte: &&u8| matches!(byte, b' ' | b'\t'..=b'\r');
    match text {
        [] => Some(0.0),
        _ => parse_saturating(&text[text.iter().take_while(is_space).count()..]),
    }
}

fn parse_saturating(text: &[u8]) -> Option<f64> {
    let text = str::from_utf8(text).ok()?;
    let value = text.parse().ok().or_else(|| parse_hexadecimal(text))?;
    (!value.is_nan()).then_some(value)
}

#[cold]
fn parse_hexadecimal(text: &str) -> Option<f64> {
    fn unsigned(text: &str) -> &str {
        text.strip_prefix(['+', '-']).unwrap_or(text)
    }
    // The crate panics on more digits than it can count.
    i32::try_from(text.len()).ok()?;
    let text = text.to_ascii_lowercase();
    let body = unsigned(&text).strip_prefix("0x")?;
    let (mantissa, exponent) = body.split_once('p').unwrap_or((body, "0"));
    // The crate's grammar is looser than C's, so the shape is checked here.
    let is_number =
        |digits: &str, radix| !digits.is_empty() && digits.chars().all(|c| c.is_digit(radix));
    if !is_number(&mantissa.replacen('.', "", 1), 16) || !is_number(unsigned(exponent), 10) {
        return None;
    }
    let sign = if text.starts_with('-') { "-" } else { "" };
    let text = format!("{sign}0x{mantissa}p{exponent}");
    let parsed = Double::from_str_r(&text, Round::NearestTiesToEven).ok()?;
    Some(f64::from_bits(parsed.value.to_bits() as u64))
}

/// Whether a well-formed number has a digit other than 0 before its exponent.
fn has_nonzero_digit(text: &[u8]) -> bool {
    let is_hexadecimal = text.iter().any(|byte| matches!(byte, b'x' | b'X'));
    let (radix, marker) = if is_hexadecimal {
        (16, b'p')
    } else {
        (10, b'e')
    };
    text.iter()
        .take_while(|byte| byte.to_ascii_lowercase() != marker)
        .any(|&byte| byte != b'0' && char::from(byte).is_digit(radix))
}

pub fn format(value: f64) -> DoubleText {
    let mut text = DoubleText::new();
    if value.is_nan() {
        text.push_str("nan");
        return text;
    }
    if value.is_sign_negative() {
        text.push('-');
    }
    let value = value.abs();
    if value.is_infinite() {
        text.push_str("inf");
    } else if value <= (1u64 << 62) as f64 && value == (value as u64) as f64 {
        text.push_str(itoa::Buffer::new().format(value as u64));
    } else {
        lay_out(value, &mut text);
    }
    text
}

/// The same, but a whole number ends in `.0`. This is how an array's element is a double.
pub fn format_with_point(value: f64) -> DoubleText {
    let mut text = format(value);
    if value.is_finite() && !text.contains(['.', 'e']) {
        text.push_str(".0");
    }
    text
}

/// What `zmij` has printed, as `digits * 10^exponent`, with no zero at either end of the digits.
fn digits_of(printed: &str) -> (DoubleText, i32) {
    let (mantissa, exponent) = printed.split_once('e').unwrap_or((printed, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let mut digits = DoubleText::new();
    if whole == "0" {
        digits.push_str(fraction.trim_start_matches('0'));
    } else {
        digits.push_str(whole);
        digits.push_str(fraction);
    }
    let zeros = digits.len() - digits.trim_end_matches('0').len();
    digits.truncate(digits.len() - zeros);
    (
        digits,
        exponent.parse().unwrap_or(0) + zeros as i32 - fraction.len() as i32,
    )
}

/// Writes a positive, finite value.
fn lay_out(value: f64, text: &mut DoubleText) {
    const ZEROS: &str = "0000000";
    let mut buffer = zmij::Buffer::new();
    let printed = buffer.format_finite(value);
    // In this range both write any fraction without an exponent.
    if (1e-3..1e4).contains(&value) {
        return text.push_str(printed);
    }
    let (digits, exponent) = digits_of(printed);
    let whole_digits = digits.len() as i32 + exponent;
    let mut put = |parts: &[&str]| parts.iter().for_each(|part| text.push_str(part));
    match exponent {
        0..8 => put(&[&digits, &ZEROS[..exponent as usize]]),
        -6..0 if whole_digits <= 0 => put(&["0.", &ZEROS[..-whole_digits as usize], &digits]),
        -6..0 => {
            let (whole, fraction) = digits.split_at(whole_digits as usize);
            put(&[whole, ".", fraction]);
        }
        _ => {
            let (first, rest) = digits.split_at(1);
            put(&[first, if rest.is_empty() { "" } else { "." }, rest]);
            put(&[if whole_digits > 0 { "e+" } else { "e" }]);
            put(&[itoa::Buffer::new().format(whole_digits - 1)]);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn each_form_is_the_one_that_redis_picks() {
        let cases = [
            (123.0, "123"),
            (1e17, "100000000000000000"),
            (1e20, "1e+20"),
            (1e-5, "0.00001"),
            (1e-7, "1e-7"),
            (0.1, "0.1"),
            (0.00123456789, "0.00123456789"),
            (0.000999999999, "9.99999999e-4"),
            (9999.123456789, "9999.123456789"),
            (12345.678, "12345.678"),
            (12345678901234e6, "12345678901234000000"),
            (-1234.5678, "-1234.5678"),
            (12345.1234567, "1.23451234567e+4"),
            (-0.0, "-0"),
            (f64::INFINITY, "inf"),
        ];
        for (value, text) in cases {
            assert_eq!(format(value).as_str(), text);
        }
    }

    #[test]
    fn what_strtod_reads_is_read() {
        let cases = [
            ("+.5", 0.5),
            ("0e9", 0.0),
            ("-0X1.8p1", -3.0),
            ("5e-324", 5e-324),
        ];
        for (text, value) in cases {
            assert_eq!(parse(text.as_bytes()), Some(value), "{text:?}");
        }
        assert_eq!(parse(b"-Infinity"), Some(f64::NEG_INFINITY));
        for text in [
            "",
            " 1",
            "1 ",
            "nan",
            "1e",
            "0x",
            "1e400",
            "1e-400",
            "0xep99999",
        ] {
            assert_eq!(parse(text.as_bytes()), None, "{text:?}");
        }
        assert_eq!(parse_lax(b" 1e400"), Some(f64::INFINITY));
        assert_eq!([parse_lax(b""), parse_lax(b" ")], [Some(0.0), None]);
    }

    proptest! {
        #[test]
        fn every_double_reads_back(value: f64) {
            prop_assert_eq!(format(value).parse::<f64>(), Ok(value));
        }
    }
}
