//! Finds requests in a client's input, without copying them.
//!
//! A request may be split at any byte. The parser remembers how far it has checked an incomplete
//! one, so a request costs time in proportion to its size however it is split, and a length that
//! is only announced reserves nothing.

use std::ops::Range;

use super::args::{Args, OwnedArgs, Span};
use crate::text::{number::parse_i64, words};

/// The longest inline command, and the longest line that announces a length.
const MAX_LINE: usize = 64 * 1024;
const MAX_ARGS: i64 = i32::MAX as i64;
const MAX_ARGS_BEFORE_AUTH: i64 = 10;
const MAX_BULK_BEFORE_AUTH: i64 = 16 * 1024;

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub max_bulk_len: usize,
    pub authenticated: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProtocolError {
    #[error("too big inline request")]
    InlineTooLong,
    #[error("unbalanced quotes in request")]
    UnbalancedQuotes,
    #[error("too big mbulk count string")]
    CountTooLong,
    #[error("invalid multibulk length")]
    InvalidCount,
    #[error("unauthenticated multibulk length")]
    CountBeforeAuth,
    #[error("expected '$', got '{}'", char::from(*.0))]
    ExpectedBulk(u8),
    #[error("too big bulk count string")]
    LengthTooLong,
    #[error("invalid bulk length")]
    InvalidLength,
    #[error("unauthenticated bulk length")]
    LengthBeforeAuth,
}

impl ProtocolError {
    /// The error reply. It quotes a stray byte as that byte, which need not be UTF-8.
    pub fn text(self) -> Vec<u8> {
        format!("ERR Protocol error: {self}")
            .chars()
            .map(|c| c as u8)
            .collect()
    }
}

/// Requests parsed ahead of running them. One batch is reused for all clients.
#[derive(Debug, Default)]
pub struct Batch {
    requests: Vec<Request>,
    spans: Vec<Span>,
    /// The words of inline commands, which unquoting makes differ from the input.
    words: OwnedArgs,
}

#[derive(Debug)]
struct Request {
    is_inline: bool,
    args: Range<usize>,
    /// The offset in the input just past this request.
    end: usize,
}

impl Batch {
    pub fn len(&self) -> usize {
        self.requests.len()
    }

    /// The arguments of a request, given the input that was parsed. A blank line has none.
    #[inline]
    pub fn args<'a>(&'a self, index: usize, input: &'a [u8]) -> Args<'a> {
        let request = &self.requests[index];
        if request.is_inline {
            let mut words = self.words.args();
            words.split_off(request.args.start);
            words.split_off(request.args.len()).unwrap_or_default()
        } else {
            Args::new(input, &self.spans[request.args.clone()])
        }
    }

    /// How much input is used up once this request has run.
    pub fn end(&self, index: usize) -> usize {
        self.requests[index].end
    }

    pub fn clear(&mut self) {
        self.requests.clear();
        self.spans.clear();
        self.requests.shrink_to(1 << 10);
        self.spans.shrink_to(1 << 14);
        self.words.clear();
    }
}

/// Parses input that begins with a request, without knowing its client's limits. None of the whole
/// requests can be past `proto-max-bulk-len`, if the input is under a megabyte.
///
/// Returns where they end, if the rest is the start of a request that no limit would refuse so far.
pub fn parse_ahead(input: &[u8], batch: &mut Batch) -> Option<usize> {
    let mut limits = Limits {
        max_bulk_len: input.len(),
        authenticated: true,
    };
    Parser::default()
        .parse(input, limits, usize::MAX, batch)
        .ok()?;
    let end = batch.requests.last()?.end;
    let rest = Some(&input[end..]).filter(|rest| rest.starts_with(b"*"))?;
    limits = Limits {
        max_bulk_len: usize::MAX / 2,
        authenticated: false,
    };
    let mut unfinished = Batch::default();
    Parser::default()
        .parse(rest, limits, 1, &mut unfinished)
        .ok()?;
    unfinished.requests.is_empty().then_some(end)
}

/// One client's place in a request that has not fully arrived.
#[derive(Clone, Copy, Debug, Default)]
pub struct Parser {
    /// Bytes of the request that are known to be in order.
    checked: usize,
    /// Arguments still to come after those bytes.
    args_left: usize,
}

impl Parser {
    /// Fills `batch` with up to `max` requests from the start of `input`.
    ///
    /// An error is reported only once it is at the start of the input, so that the requests before
    /// it run first. After an empty batch, the next input must begin with the same bytes.
    pub fn parse(
        &mut self,
        input: &[u8],
        limits: Limits,
        max: usize,
        batch: &mut Batch,
    ) -> Result<(), ProtocolError> {
        batch.clear();
        if !self.may_be_complete(input, limits)? {
            return Ok(());
        }
        let mut start = 0;
        while batch.len() < max && start < input.len() {
            let mut progress = Self::default();
            let parsed = if input[start] == b'*' {
                progress.array(input, start, limits, batch)
            } else {
                progress.inline(input, start, batch)
            };
            match parsed {
                Ok(Some(request)) => {
                    start = request.end;
                    batch.requests.push(request);
                }
                Ok(None) | Err(_) if start > 0 => break,
                Ok(None) => {
                    *self = progress;
                    break;
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Checks the bytes that have arrived since the last call.
    fn may_be_complete(&mut self, input: &[u8], limits: Limits) -> Result<bool, ProtocolError> {
        let complete = match (self.checked, self.args_left) {
            (0, _) => return Ok(true),
            (checked, 0) => self.line_end(input, checked)?.is_some(),
            _ => self.bulks(input, limits, |_| {})?,
        };
        if complete {
            *self = Self::default();
        }
        Ok(complete)
    }

    #[inline]
    fn array(
        &mut self,
        input: &[u8],
        start: usize,
        limits: Limits,
        batch: &mut Batch,
    ) -> Result<Option<Request>, ProtocolError> {
        let too_long = ProtocolError::CountTooLong;
        let Some((count, next)) = length_line(input, start, too_long)? else {
            return Ok(None);
        };
        let count = count
            .filter(|&n| n <= MAX_ARGS)
            .ok_or(ProtocolError::InvalidCount)?;
        if count > MAX_ARGS_BEFORE_AUTH && !limits.authenticated {
            return Err(ProtocolError::CountBeforeAuth);
        }
        *self = Self {
            checked: next,
            args_left: count.max(0) as usize,
        };
        let first = batch.spans.len();
        let complete = self.bulks(input, limits, |span| batch.spans.push(span))?;
        Ok(complete.then_some(Request {
            is_inline: false,
            args: first..batch.spans.len(),
            end: self.checked,
        }))
    }

    /// Steps over the arguments that have arrived, and says whether that was all of them.
    #[inline]
    fn bulks(
        &mut self,
        input: &[u8],
        limits: Limits,
        mut each: impl FnMut(Span),
    ) -> Result<bool, ProtocolError> {
        while self.args_left > 0 {
            let too_long = ProtocolError::LengthTooLong;
            let Some((len, start)) = length_line(input, self.checked, too_long)? else {
                return Ok(false);
            };
            if input[self.checked] != b'$' {
                return Err(ProtocolError::ExpectedBulk(input[self.checked]));
            }
            let len = len
                .filter(|&n| n as u64 <= limits.max_bulk_len as u64)
                .ok_or(ProtocolError::InvalidLength)?;
            if len > MAX_BULK_BEFORE_AUTH && !limits.authenticated {
                return Err(ProtocolError::LengthBeforeAuth);
            }
            let end = start + len as usize + 2;
            if end > input.len() {
                return Ok(false);
            }
            each(Span::new(start, len as usize));
            self.checked = end;
            self.args_left -= 1;
        }
        Ok(true)
    }

    fn inline(
        &mut self,
        input: &[u8],
        start: usize,
        batch: &mut Batch,
    ) -> Result<Option<Request>, ProtocolError> {
        let Some(len) = self.line_end(&input[start..], 0)? else {
            return Ok(None);
        };
        let first = batch.words.args().len();
        words::split(&input[start..][..len], |word| batch.words.push(word))
            .map_err(|_| ProtocolError::UnbalancedQuotes)?;
        Ok(Some(Request {
            is_inline: true,
            args: first..batch.words.args().len(),
            end: start + len + 1,
        }))
    }

    /// Finds the newline that ends an inline command, which is not before `from`.
    fn line_end(&mut self, line: &[u8], from: usize) -> Result<Option<usize>, ProtocolError> {
        let line = &line[..line.len().min(MAX_LINE + 1)];
        self.checked = line.len();
        match memchr::memchr(b'\n', &line[from..]) {
            None if line.len() > MAX_LINE => Err(ProtocolError::InlineTooLong),
            found => Ok(found.map(|at| from + at)),
        }
    }
}

/// Reads a line such as `$16\r\n` at `start`: its number, if it is one, and where it ends.
#[inline(always)]
fn length_line(
    input: &[u8],
    start: usize,
    too_long: ProtocolError,
) -> Result<Option<(Option<i64>, usize)>, ProtocolError> {
    let digit = |byte: &u8| i64::from(byte - b'0');
    match &input[start..] {
        // Nearly every length has one or two digits.
        [b'$' | b'*', ones @ b'0'..=b'9', b'\r', _, ..] => Ok(Some((Some(digit(ones)), start + 4))),
        [
            b'$' | b'*',
            tens @ b'1'..=b'9',
            ones @ b'0'..=b'9',
            b'\r',
            _,
            ..,
        ] => Ok(Some((Some(digit(tens) * 10 + digit(ones)), start + 5))),
        line => long_length_line(line, start, too_long),
    }
}

/// Apart, so that the short cases are inlined.
#[inline(never)]
fn long_length_line(
    line: &[u8],
    start: usize,
    too_long: ProtocolError,
) -> Result<Option<(Option<i64>, usize)>, ProtocolError> {
    match memchr::memchr(b'\r', &line[..line.len().min(MAX_LINE + 1)]) {
        Some(end) if end + 2 <= line.len() => Ok(Some((
            line.get(1..end).and_then(parse_i64),
            start + end + 2,
        ))),
        None if line.len() > MAX_LINE => Err(too_long),
        _ => Ok(None),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::collection::vec;
    use proptest::prelude::*;

    const LIMITS: Limits = Limits {
        max_bulk_len: 512 << 20,
        authenticated: true,
    };

    type Parsed = (Vec<Vec<Vec<u8>>>, Option<ProtocolError>);

    fn parse_in_pieces(bytes: &[u8], piece: usize, limits: Limits) -> Parsed {
        let (mut parser, mut batch) = (Parser::default(), Batch::default());
        let (mut pending, mut requests) = (Vec::new(), Vec::new());
        for piece in bytes.chunks(piece) {
            pending.extend_from_slice(piece);
            loop {
                if let Err(error) = parser.parse(&pending, limits, 3, &mut batch) {
                    return (requests, Some(error));
                }
                let Some(last) = batch.len().checked_sub(1) else {
                    break;
                };
                requests.extend(
                    (0..=last).map(|i| batch.args(i, &pending).map(<[u8]>::to_vec).collect()),
                );
                pending.drain(..batch.end(last));
            }
        }
        (requests, None)
    }

    #[test]
    fn each_malformed_request_has_its_error() {
        let long = "1".repeat(MAX_LINE + 1);
        let cases = [
            ("*x\r\n".to_owned(), ProtocolError::InvalidCount),
            ("*3000000000\r\n".to_owned(), ProtocolError::InvalidCount),
            ("*1\r\n$-1\r\n".to_owned(), ProtocolError::InvalidLength),
            (
                "*1\r\n$999999999999\r\n".to_owned(),
                ProtocolError::InvalidLength,
            ),
            (
                "*1\r\nfoo\r\n".to_owned(),
                ProtocolError::ExpectedBulk(b'f'),
            ),
            ("*1\r\n\r\n".to_owned(), ProtocolError::ExpectedBulk(b'\r')),
            ("set \"a\r\n".to_owned(), ProtocolError::UnbalancedQuotes),
            (format!("*{long}"), ProtocolError::CountTooLong),
            (format!("*1\r\n${long}"), ProtocolError::LengthTooLong),
            (format!("{long}\r\n"), ProtocolError::InlineTooLong),
        ];
        for (input, error) in cases {
            for piece in [1000, usize::MAX] {
                let (requests, found) =
                    parse_in_pieces(format!("PING\r\n{input}").as_bytes(), piece, LIMITS);
                assert_eq!((requests.len(), found), (1, Some(error)));
            }
        }
    }

    #[test]
    fn requests_are_small_before_auth() {
        let limits = Limits {
            authenticated: false,
            ..LIMITS
        };
        assert_eq!(
            parse_in_pieces(b"*11\r\n", 9, limits).1,
            Some(ProtocolError::CountBeforeAuth)
        );
        assert_eq!(
            parse_in_pieces(b"*1\r\n$16385\r\n", 9, limits).1,
            Some(ProtocolError::LengthBeforeAuth)
        );
    }

    proptest! {
        #[test]
        fn requests_survive_any_split(requests in vec(vec(vec(any::<u8>(), 0..120), 0..12), 0..8), piece in 1..200usize) {
            let mut bytes = Vec::new();
            for request in &requests {
                bytes.extend(format!("*{}\r\n", request.len()).bytes());
                for arg in request {
                    bytes.extend([format!("${}\r\n", arg.len()).as_bytes(), arg, b"\r\n"].concat());
                }
            }
            prop_assert_eq!(parse_in_pieces(&bytes, piece, LIMITS), (requests, None));
        }

        #[test]
        fn noise_parses_the_same_however_it_is_split(noise in r#"(\*[12]|\$[012]|\r\n|[a" \r\n*$-]){0,30}"#, piece in 1..9usize) {
            let whole = parse_in_pieces(noise.as_bytes(), usize::MAX, LIMITS);
            prop_assert_eq!(parse_in_pieces(noise.as_bytes(), piece, LIMITS), whole);
        }
    }
}
