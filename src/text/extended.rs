//! The x87 80-bit float, in which Redis does `INCRBYFLOAT`. It is why 0.1 + 0.2 gives `0.3`.

use std::fmt::{self, Write};

use rustc_apfloat::ieee::{Double, X87DoubleExtended};
use rustc_apfloat::{Float, FloatConvert, Round, Status};

/// Redis refuses longer numbers.
const MAX_TEXT_LEN: usize = 5 * 1024 - 1;
const DECIMALS: u32 = 17;

/// An extended-precision number. Never NaN.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct Extended(X87DoubleExtended);

impl Extended {
    pub const ZERO: Self = Self(X87DoubleExtended::ZERO);

    /// Reads what C's `strtold` reads, less leading spaces, NaN and numbers out of range.
    pub fn parse(text: &[u8]) -> Option<Self> {
        match text {
            [b'-', digits @ ..] => parse_plain(digits).map(|magnitude| Self(-magnitude)),
            digits => parse_plain(digits).map(Self),
        }
        .or_else(|| Self::parse_any(text))
    }

    fn parse_any(text: &[u8]) -> Option<Self> {
        if text.len() > MAX_TEXT_LEN {
            return None;
        }
        let text = str::from_utf8(text).ok()?.to_ascii_lowercase();
        let magnitude = parse_magnitude(text.strip_prefix(['+', '-']).unwrap_or(&text))?;
        Some(Self(if text.starts_with('-') {
            -magnitude
        } else {
            magnitude
        }))
    }

    /// The greatest finite number.
    pub fn largest() -> Self {
        Self(X87DoubleExtended::largest())
    }

    pub fn negated(self) -> Self {
        Self(-self.0)
    }

    pub fn is_finite(self) -> bool {
        self.0.is_finite()
    }

    /// The sum, if it is finite.
    pub fn checked_add(self, other: Self) -> Option<Self> {
        let sum = (self.0 + other.0).value;
        sum.is_finite().then_some(Self(sum))
    }

    /// A thousand times the number, rounded up; `None` if that is past the greatest integer.
    pub fn thousandths(self) -> Option<i64> {
        let product = (self.0 * X87DoubleExtended::from_i128(1000).value).value;
        let rounded = product
            .to_i128_r(128, Round::TowardPositive, &mut false)
            .value;
        i64::try_from(rounded.max(i64::MIN.into())).ok()
    }

    /// `None` for NaN.
    pub fn of_double(value: f64) -> Option<Self> {
        let double = Double::from_bits(value.to_bits().into());
        (!value.is_nan()).then(|| Self(double.convert(&mut false).value))
    }

    /// The sum, unless it is of opposite infinities.
    pub fn plus(self, other: Self) -> Option<Self> {
        Some(Self((self.0 + other.0).value)).filter(|sum| !sum.0.is_nan())
    }

    /// The whole part, if it fits.
    pub fn truncated(self) -> Option<i64> {
        self.0.to_i128(128).value.try_into().ok()
    }

    /// C's `%.17Lg`.
    pub fn significant_digits(self) -> String {
        let sign = if self.0.is_negative() { "-" } else { "" };
        if self.0.is_zero() || self.0.is_infinite() {
            return format!("{sign}{}", if self.0.is_zero() { "0" } else { "inf" });
        }
        let mut is_exact = false;
        let whole = self.0.to_i128_r(64, Round::TowardZero, &mut is_exact).value;
        if is_exact && whole.abs() < 10_i128.pow(DECIMALS) {
            return whole.to_string();
        }
        // The value is `significand * 2^exponent`, and a half is five tenths.
        let bits = self.0.to_bits();
        let exponent = ((bits >> 64) & 0x7fff).max(1) as i32 - 16383 - 63;
        let factor = if exponent < 0 { 5 } else { 2 };
        let exact = times_power(bits as u64, factor, exponent.unsigned_abs());
        let (kept, rest) = exact.split_at(exact.len().min(DECIMALS as usize));
        let (mut digits, rest) = (kept.parse().unwrap_or(0_u64), rest.trim_end_matches('0'));
        digits += u64::from(rest > "5" || (rest == "5" && digits % 2 == 1));
        let digits = digits.to_string();
        let magnitude = (digits.len() + exact.len() - kept.len()) as i32 - 1 + exponent.min(0);
        let with_point = |digits: &str, whole: usize| {
            let text = format!("{}.{}", &digits[..whole], &digits[whole..]);
            format!("{sign}{}", text.trim_end_matches('0').trim_end_matches('.'))
        };
        match magnitude {
            -4..0 => with_point(&("0".repeat(-magnitude as usize) + &digits), 1),
            0..17 => with_point(&digits, magnitude as usize + 1),
            _ => format!("{}e{magnitude:+03}", with_point(&digits, 1)),
        }
    }
}

impl From<i64> for Extended {
    fn from(value: i64) -> Self {
        Self(X87DoubleExtended::from_i128(value.into()).value)
    }
}

/// Digits with perhaps a point, if they are few enough for one division of integers.
fn parse_plain(text: &[u8]) -> Option<X87DoubleExtended> {
    let point = text.iter().position(|&byte| byte == b'.');
    let (whole, fraction) = point.map_or((text, &[][..]), |at| (&text[..at], &text[at + 1..]));
    if !(1..=38).contains(&(whole.len() + fraction.len())) || fraction.len() > 26 {
        return None;
    }
    let append = |sum: u128, digit: &u8| {
        (digit.is_ascii_digit()).then(|| sum * 10 + u128::from(digit - b'0'))
    };
    let digits = whole.iter().chain(fraction).try_fold(0, append)?;
    if digits == 0 || fraction.is_empty() {
        return Some(X87DoubleExtended::from_u128(digits).value);
    }
    // A tenth is half a fifth. The quotient has at least two bits more than are kept, so its last
    // can stand for the remainder in rounding.
    let (shift, places) = (digits.leading_zeros(), fraction.len() as u32);
    let (dividend, divisor) = (digits << shift, 5_u128.pow(places));
    let quotient = (dividend / divisor) | u128::from(dividend % divisor != 0);
    let scaled = X87DoubleExtended::from_u128(quotient).value;
    Some(scaled.scalbn(-((shift + places) as i32)))
}

fn parse_magnitude(text: &str) -> Option<X87DoubleExtended> {
    if matches!(text, "inf" | "infinity") {
        return Some(X87DoubleExtended::INFINITY);
    }
    // The crate's grammar is looser than C's, so the shape is checked here.
    let (prefix, radix, marker) = if text.starts_with("0x") {
        ("0x", 16, 'p')
    } else {
        ("", 10, 'e')
    };
    let body = &text[prefix.len()..];
    let (mantissa, exponent) = body.split_once(marker).unwrap_or((body, "0"));
    let is_number =
        |digits: &str, radix| !digits.is_empty() && digits.chars().all(|c| c.is_digit(radix));
    if !is_number(&mantissa.replacen('.', "", 1), radix)
        || !is_number(exponent.strip_prefix(['+', '-']).unwrap_or(exponent), 10)
    {
        return None;
    }
    let text = format!("{prefix}{mantissa}{marker}{exponent}");
    let parsed = X87DoubleExtended::from_str_r(&text, Round::NearestTiesToEven).ok()?;
    let vanished = parsed.status.contains(Status::UNDERFLOW) && parsed.value.is_zero();
    (parsed.value.is_finite() && !vanished).then_some(parsed.value)
}

/// Writes a finite number with 17 decimals, less the trailing zeros.
impl fmt::Display for Extended {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        // The value is `significand * 2^exponent`.
        let bits = self.0.to_bits();
        let significand = bits as u64;
        let exponent = ((bits >> 64) & 0x7fff) as i32 - 16383 - 63;
        let text = match u32::try_from(exponent) {
            Ok(exponent) => times_power(significand, 2, exponent),
            Err(_) => fraction(significand, exponent.unsigned_abs()),
        };
        if self.0.is_negative() && text != "0" {
            out.write_char('-')?;
        }
        out.write_str(&text)
    }
}

/// `significand / 2^shift`, rounded half to even.
fn fraction(significand: u64, shift: u32) -> String {
    let scale = 10u128.pow(DECIMALS);
    let scaled = u128::from(significand) * scale;
    let rounded = if shift < 127 {
        let is_odd = (scaled >> shift) & 1;
        (scaled + (1 << (shift - 1)) - 1 + is_odd) >> shift
    } else {
        0
    };
    let (mut text, mut digits) = (String::with_capacity(40), itoa::Buffer::new());
    text.push_str(digits.format((rounded / scale) as u64));
    text.push('.');
    // The 1 before the decimals keeps their leading zeros.
    text.push_str(&digits.format((scale + rounded % scale) as u64)[1..]);
    text.truncate(text.trim_end_matches('0').trim_end_matches('.').len());
    text
}

/// `significand * factor^power`, which may run to thousands of digits.
fn times_power(significand: u64, factor: u64, mut power: u32) -> String {
    const BASE: u64 = 1_000_000_000;
    let mut limbs = vec![
        significand % BASE,
        significand / BASE % BASE,
        significand / BASE / BASE,
    ];
    while power > 0 {
        let step = power.min(BASE.ilog(factor));
        let mut carry = 0;
        for limb in &mut limbs {
            let product = *limb * factor.pow(step) + carry;
            (*limb, carry) = (product % BASE, product / BASE);
        }
        limbs.extend((carry > 0).then_some(carry));
        power -= step;
    }
    let mut text = String::new();
    for limb in limbs.iter().rev() {
        let _ = write!(text, "{limb:09}");
    }
    text.trim_start_matches('0').to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sum(a: &str, b: &str) -> Option<String> {
        let (a, b) = (
            Extended::parse(a.as_bytes())?,
            Extended::parse(b.as_bytes())?,
        );
        Some(a.checked_add(b)?.to_string())
    }

    #[test]
    fn sums_are_printed_as_redis_prints_them() {
        assert_eq!(sum("0.1", "0.2").unwrap(), "0.3");
        assert_eq!(sum("5.0e3", "2.0E2").unwrap(), "5200");
        assert_eq!(sum("-1e-30", "0").unwrap(), "0");
        assert_eq!(sum("0x10", "+.5").unwrap(), "16.5");
        assert_eq!(sum("0x1p100", "0").unwrap(), (1u128 << 100).to_string());
    }

    #[test]
    fn plain_numbers_are_rounded_as_any_other() {
        let mut rng = fastrand::Rng::with_seed(1);
        // Halfway between two neighbours, and just past it.
        let ties = [
            "9223372036854775808.5",
            "9223372036854775809.5",
            "9223372036854775808.500000000000000001",
        ];
        let random = (0..20_000).map(|_| {
            let mut text: String = (0..rng.usize(1..42)).map(|_| rng.digit(10)).collect();
            text.insert(rng.usize(..=text.len()), '.');
            text
        });
        for text in random.chain(ties.map(String::from)) {
            let text = text.as_bytes();
            assert_eq!(Extended::parse(text), Extended::parse_any(text));
        }
    }

    #[test]
    fn malformed_and_unrepresentable_numbers_are_refused() {
        for text in [
            "",
            " 1",
            "1 ",
            ".",
            "1e",
            "e1",
            "--1",
            "nan",
            "1e99999999999",
            "1e-5000",
            "0x",
        ] {
            assert!(Extended::parse(text.as_bytes()).is_none(), "{text:?}");
        }
        assert_eq!(sum("inf", "1"), None);
    }
}
