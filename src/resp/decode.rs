//! Reads back replies that this server wrote, one element at a time.

use crate::text::number::parse_i64;

/// A scalar, or the header of an aggregate whose elements follow.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Element<'a> {
    Status(&'a [u8]),
    Error(&'a [u8]),
    Integer(i64),
    Bulk(&'a [u8]),
    /// Either of RESP2's two nulls.
    Nil,
    /// RESP3's null.
    Null,
    Boolean(bool),
    Double(f64),
    BigNumber(&'a [u8]),
    Verbatim {
        format: &'a [u8],
        text: &'a [u8],
    },
    Array(usize),
    Set(usize),
    Map(usize),
}

/// Takes one element off the front of `input`. `None` if it is cut short or malformed.
#[inline]
pub fn decode<'a>(input: &mut &'a [u8]) -> Option<Element<'a>> {
    let end = input.iter().position(|&byte| byte == b'\r')?;
    let (&kind, line) = input.split_off(..end + 2)?[..end].split_first()?;
    let len = || usize::try_from(parse_i64(line)?).ok();
    let mut body = || Some(&input.split_off(..len()? + 2)?[..len()?]);
    Some(match kind {
        b'$' | b'*' if line == b"-1" => Element::Nil,
        b'+' => Element::Status(line),
        b'-' => Element::Error(line),
        b':' => Element::Integer(parse_i64(line)?),
        b'$' => Element::Bulk(body()?),
        b'_' => Element::Null,
        b'#' => Element::Boolean(line == b"t"),
        b',' => Element::Double(str::from_utf8(line).ok()?.parse().ok()?),
        b'(' => Element::BigNumber(line),
        b'=' => {
            let body = body()?;
            Element::Verbatim {
                format: body.get(..3)?,
                text: body.get(4..)?,
            }
        }
        b'*' => Element::Array(len()?),
        b'~' => Element::Set(len()?),
        b'%' => Element::Map(len()?),
        _ => return None,
    })
}
