//! Doubles as Redis 7.2 writes them in replies: the shortest digits that read back exactly.

use std::fmt::Write;

use arrayvec::ArrayString;

pub type DoubleText = ArrayString<40>;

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
        let (digits, exponent) = shortest_digits(value);
        lay_out(&digits, exponent, &mut text);
    }
    text
}

/// A positive value as `digits * 10^exponent`, with no zero at either end of the digits.
fn shortest_digits(value: f64) -> (DoubleText, i32) {
    let mut buffer = ryu::Buffer::new();
    let printed = buffer.format_finite(value);
    let (mantissa, exponent) = printed.split_once('e').unwrap_or((printed, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let mut digits = DoubleText::new();
    whole
        .chars()
        .chain(fraction.chars())
        .skip_while(|&digit| digit == '0')
        .for_each(|digit| digits.push(digit));
    let zeros = digits.len() - digits.trim_end_matches('0').len();
    digits.truncate(digits.len() - zeros);
    (
        digits,
        exponent.parse().unwrap_or(0) + zeros as i32 - fraction.len() as i32,
    )
}

fn lay_out(digits: &str, exponent: i32, text: &mut DoubleText) {
    let whole_digits = digits.len() as i32 + exponent;
    let magnitude = whole_digits - 1;
    let is_plain_fraction = exponent < 0 && (exponent > -7 || magnitude.abs() < 4);
    // The longest form has 17 digits, a sign and 7 more characters, so writing cannot fail.
    let _ = if (0..8).contains(&exponent) {
        write!(text, "{digits:0<0$}", whole_digits as usize)
    } else if is_plain_fraction && whole_digits <= 0 {
        write!(text, "0.{digits:0>0$}", exponent.unsigned_abs() as usize)
    } else if is_plain_fraction {
        let (whole, fraction) = digits.split_at(whole_digits as usize);
        write!(text, "{whole}.{fraction}")
    } else {
        let (first, rest) = digits.split_at(1);
        let point = if rest.is_empty() { "" } else { "." };
        write!(text, "{first}{point}{rest}e{magnitude:+}")
    };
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
            (-1234.5678, "-1234.5678"),
            (12345.1234567, "1.23451234567e+4"),
            (-0.0, "-0"),
            (f64::INFINITY, "inf"),
        ];
        for (value, text) in cases {
            assert_eq!(format(value).as_str(), text);
        }
    }

    proptest! {
        #[test]
        fn every_double_reads_back(value: f64) {
            prop_assert_eq!(format(value).parse::<f64>(), Ok(value));
        }
    }
}
