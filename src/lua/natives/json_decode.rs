//! `cjson.decode`, with cjson's lenient numbers and its error texts.

use std::ffi::c_int;

use super::Item;
use super::context::{ARRAY_MARK, Context, Fault, MAX_DEPTH};
use super::json_options::Switch;
use crate::text::number::parse_i64;

#[derive(Clone, Copy, PartialEq)]
enum Token {
    /// One of `{}[]:,`.
    Mark(u8),
    /// Its bytes are in the output buffer.
    String,
    /// A string with no escape, which lies between these places in the input.
    Plain(usize, usize),
    Number(f64),
    Boolean(bool),
    Null,
    End,
    Invalid(&'static str),
}

struct Parser<'p, 'a> {
    cx: &'p mut Context<'a>,
    at: usize,
    /// Where the latest token began, or where it went wrong.
    token_at: usize,
}

pub fn decode(cx: &mut Context) -> Result<c_int, Fault> {
    if cx.stack.len() != 1 {
        return Err(cx.bad_argument(1, format_args!("expected 1 argument")));
    }
    cx.read_input(1)?;
    if matches!(cx.work.input[..], [0, _, ..] | [_, 0, ..]) {
        return Err(cx.fail(format_args!(
            "JSON parser does not support UTF-16 or UTF-32"
        )));
    }
    let mut parser = Parser {
        cx,
        at: 0,
        token_at: 0,
    };
    let first = parser.next();
    parser.push_value(first, 0)?;
    match parser.next() {
        Token::End => Ok(1),
        other => Err(parser.expected("the end", other)),
    }
}

impl Parser<'_, '_> {
    #[cold]
    fn expected(&mut self, what: &str, token: Token) -> Fault {
        let found = match token {
            Token::Mark(b'{') => "T_OBJ_BEGIN",
            Token::Mark(b'}') => "T_OBJ_END",
            Token::Mark(b'[') => "T_ARR_BEGIN",
            Token::Mark(b']') => "T_ARR_END",
            Token::Mark(b':') => "T_COLON",
            Token::Mark(_) => "T_COMMA",
            Token::String | Token::Plain(..) => "T_STRING",
            Token::Number(_) => "T_NUMBER",
            Token::Boolean(_) => "T_BOOLEAN",
            Token::Null => "T_NULL",
            Token::End => "T_END",
            Token::Invalid(problem) => problem,
        };
        self.cx.fail(format_args!(
            "Expected {what} but found {found} at character {}",
            self.token_at + 1
        ))
    }

    fn push_value(&mut self, token: Token, depth: usize) -> Result<(), Fault> {
        let cx = &mut *self.cx;
        match token {
            Token::String => cx.stack.push(Item::String(&cx.work.output)),
            Token::Plain(start, end) => cx.stack.push(Item::String(&cx.work.input[start..end])),
            Token::Number(value) => cx.stack.push(Item::Number(value)),
            Token::Boolean(value) => cx.stack.push(Item::Boolean(value)),
            Token::Null => cx.stack.push(Item::Null),
            Token::Mark(b'{' | b'[') if depth >= cx.json.decode_max_depth.min(MAX_DEPTH) => {
                return Err(cx.fail(format_args!(
                    "Found too many nested data structures ({}) at character {}",
                    depth + 1,
                    self.at
                )));
            }
            Token::Mark(b'{') => self.push_table(b'}', depth + 1)?,
            Token::Mark(b'[') => self.push_table(b']', depth + 1)?,
            other => return Err(self.expected("value", other)),
        }
        Ok(())
    }

    fn push_table(&mut self, end: u8, depth: usize) -> Result<(), Fault> {
        let (stack, next) = (&mut self.cx.stack, self.cx.work.input.get(self.at));
        // Growing a table from nothing would rebuild it at 1, 2 and 4 entries.
        match end {
            _ if next == Some(&end) => stack.push(Item::Table),
            b']' => stack.push_list(4),
            _ => stack.push_map(4),
        }
        if end == b']' && self.cx.json.marks_arrays == Switch::On {
            // Each has a metatable of its own, so that no script can change another's.
            stack.push(Item::Table);
            stack.push(Item::String(ARRAY_MARK.as_bytes()));
            stack.push(Item::Boolean(true));
            stack.set_pair();
            stack.set_metatable();
        }
        let (mut token, mut len) = (self.next(), 0);
        if token == Token::Mark(end) {
            return Ok(());
        }
        loop {
            if end == b']' {
                len += 1;
                self.push_value(token, depth)?;
                self.cx.stack.set_element(len);
            } else {
                self.push_member(token, depth)?;
            }
            token = match self.next() {
                Token::Mark(b',') => self.next(),
                Token::Mark(mark) if mark == end => return Ok(()),
                other if end == b']' => return Err(self.expected("comma or array end", other)),
                other => return Err(self.expected("comma or object end", other)),
            };
        }
    }

    fn push_member(&mut self, key: Token, depth: usize) -> Result<(), Fault> {
        if !matches!(key, Token::String | Token::Plain(..)) {
            return Err(self.expected("object key string", key));
        }
        self.push_value(key, depth)?;
        let value = match self.next() {
            Token::Mark(b':') => self.next(),
            other => return Err(self.expected("colon", other)),
        };
        self.push_value(value, depth)?;
        self.cx.stack.set_pair();
        Ok(())
    }

    #[inline(never)]
    fn next(&mut self) -> Token {
        let work = &mut *self.cx.work;
        self.at += work.input[self.at..]
            .iter()
            .take_while(|byte| matches!(byte, b' ' | b'\t' | b'\r' | b'\n'))
            .count();
        let rest = &work.input[self.at..];
        let (token, len) = match rest {
            [] | [0, ..] => (Token::End, 0),
            [mark @ (b'{' | b'}' | b'[' | b']' | b':' | b','), ..] => (Token::Mark(*mark), 1),
            [b'"', inner @ ..] => match plain_len(inner) {
                len if inner.get(len) == Some(&b'"') => {
                    (Token::Plain(self.at + 1, self.at + 1 + len), len + 2)
                }
                _ => string(rest, &mut work.output),
            },
            [b't', b'r', b'u', b'e', ..] => (Token::Boolean(true), 4),
            [b'f', b'a', b'l', b's', b'e', ..] => (Token::Boolean(false), 5),
            [b'n', b'u', b'l', b'l', ..] => (Token::Null, 4),
            _ => number(rest, self.cx.json.decodes_invalid == Switch::On),
        };
        self.token_at = self.at
            + if let Token::Invalid(_) = token {
                len
            } else {
                0
            };
        self.at += len;
        token
    }
}

/// How many bytes of a string stand for themselves.
#[inline]
fn plain_len(text: &[u8]) -> usize {
    // Most strings end before a vector search has got going.
    (text.iter().take(16))
        .position(|byte| matches!(byte, b'"' | b'\\' | 0))
        .or_else(|| memchr::memchr3(b'"', b'\\', 0, text))
        .unwrap_or(text.len())
}

/// Reads a string into `bytes`. Returns its length in the text, or the offset of its fault.
#[inline(never)]
fn string(text: &[u8], bytes: &mut Vec<u8>) -> (Token, usize) {
    let mut at = 1;
    bytes.clear();
    loop {
        let plain = plain_len(&text[at..]);
        bytes.extend(&text[at..at + plain]);
        at += plain;
        let byte = match text[at..] {
            [b'"', ..] => return (Token::String, at + 1),
            [b'\\', b'u', ..] => {
                let Some(character) = unicode_escape(&text[at..]) else {
                    return (Token::Invalid("invalid unicode escape code"), at);
                };
                bytes.extend(character.encode_utf8(&mut [0; 4]).bytes());
                at += 6 * character.len_utf16();
                continue;
            }
            [b'\\', byte @ (b'"' | b'\\' | b'/'), ..] => byte,
            [b'\\', b'b', ..] => 0x08,
            [b'\\', b't', ..] => b'\t',
            [b'\\', b'n', ..] => b'\n',
            [b'\\', b'f', ..] => 0x0c,
            [b'\\', b'r', ..] => b'\r',
            [b'\\', ..] => return (Token::Invalid("invalid escape code"), at),
            _ => return (Token::Invalid("unexpected end of string"), at),
        };
        bytes.push(byte);
        at += 2;
    }
}

/// One `\uXXXX`, or a surrogate pair of them.
fn unicode_escape(text: &[u8]) -> Option<char> {
    let unit = |escape: &[u8]| {
        escape
            .strip_prefix(b"\\u")?
            .iter()
            .try_fold(0, |unit, &digit| {
                Some(unit << 4 | char::from(digit).to_digit(16)? as u16)
            })
    };
    char::decode_utf16(text.chunks_exact(6).take(2).map_while(unit))
        .next()?
        .ok()
}

/// Reads as much as C's `strtod` would. What JSON forbids needs `is_lenient`.
#[inline(never)]
fn number(text: &[u8], is_lenient: bool) -> (Token, usize) {
    let len = text.iter().take_while(|byte| byte.is_ascii_digit()).count();
    if matches!(text.get(len), Some(b',' | b']' | b'}'))
        && let Some(whole) = parse_i64(&text[..len])
    {
        return (Token::Number(whole as f64), len);
    }
    let sign = usize::from(matches!(text, [b'+' | b'-', ..]));
    let digits = |from: usize, radix| {
        text.iter()
            .skip(from)
            .take_while(|&&byte| char::from(byte).is_digit(radix))
            .count()
    };
    let word = ["infinity", "inf", "nan"].into_iter().find(|word| {
        text[sign..]
            .get(..word.len())
            .is_some_and(|start| start.eq_ignore_ascii_case(word.as_bytes()))
    });
    let is_irregular = word.is_some()
        || text[0] == b'+'
        || matches!(text[sign..], [b'0', b'0'..=b'9' | b'x' | b'X', ..]);
    if !(matches!(text[0], b'-' | b'0'..=b'9') || (is_irregular && is_lenient)) {
        return (Token::Invalid("invalid token"), 0);
    }
    let mut end = sign + word.map_or(digits(sign, 10), str::len);
    let value = if let (1.., [b'0', b'x' | b'X', hex @ ..]) = (digits(sign + 2, 16), &text[sign..])
    {
        end = sign + 2 + digits(sign + 2, 16);
        let magnitude = hex
            .iter()
            .map_while(|&digit| char::from(digit).to_digit(16))
            .fold(0.0, |sum, digit| sum * 16.0 + f64::from(digit));
        Some(if text[0] == b'-' {
            -magnitude
        } else {
            magnitude
        })
    } else {
        if word.is_none() && text.get(end) == Some(&b'.') {
            end += 1 + digits(end + 1, 10);
        }
        let exponent_at = end + 1 + usize::from(matches!(text.get(end + 1), Some(b'+' | b'-')));
        if word.is_none()
            && matches!(text.get(end), Some(b'e' | b'E'))
            && digits(exponent_at, 10) > 0
        {
            end = exponent_at + digits(exponent_at, 10);
        }
        str::from_utf8(&text[..end])
            .ok()
            .and_then(|text| text.parse().ok())
    };
    match value.filter(|_| is_lenient || !is_irregular) {
        Some(value) => (Token::Number(value), end),
        None => (Token::Invalid("invalid number"), 0),
    }
}
