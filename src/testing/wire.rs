//! RESP as a client sees it, written apart from the server's code so that it can check it.

use std::fmt;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Frame {
    /// A type byte and its line or body.
    Scalar(u8, Vec<u8>),
    /// A type byte and its elements. A map's keys and values alternate.
    Aggregate(u8, Vec<Frame>),
    /// RESP2's `$-1` or `*-1`.
    Nil(u8),
}

impl Frame {
    /// Takes one frame off the front of `buffer`, if all of it is there.
    pub fn take(buffer: &mut Vec<u8>) -> Option<Self> {
        let mut rest = buffer.as_slice();
        let frame = Self::parse(&mut rest)?;
        buffer.drain(..buffer.len() - rest.len());
        Some(frame)
    }

    fn parse(input: &mut &[u8]) -> Option<Self> {
        let end = input.windows(2).position(|pair| pair == b"\r\n")?;
        let (kind, line) = (input[0], &input.split_off(..end + 2)?[1..end]);
        let len = || {
            String::from_utf8_lossy(line)
                .parse::<usize>()
                .expect("a length")
        };
        Some(match kind {
            b'$' | b'*' if line == b"-1" => Self::Nil(kind),
            b'$' | b'=' => {
                let body = input.split_off(..len() + 2)?.strip_suffix(b"\r\n");
                Self::Scalar(kind, body.expect("a string ends with CRLF").to_vec())
            }
            b'*' | b'~' | b'>' | b'%' => {
                let count = if kind == b'%' { 2 * len() } else { len() };
                Self::Aggregate(
                    kind,
                    (0..count)
                        .map(|_| Self::parse(input))
                        .collect::<Option<_>>()?,
                )
            }
            _ => Self::Scalar(kind, line.to_vec()),
        })
    }

    /// Sorts each list of scalars in groups of `group`, and each map by key.
    pub fn sort(&mut self, group: usize) {
        let Self::Aggregate(kind, items) = self else {
            return;
        };
        items.iter_mut().for_each(|item| item.sort(group));
        let is_flat = items
            .iter()
            .all(|item| !matches!(item, Self::Aggregate(..)));
        let is_rows = items.iter().all(|item| matches!(item, Self::Aggregate(..)));
        if *kind == b'%' || is_flat || is_rows {
            let size = if *kind == b'%' {
                2
            } else if is_flat {
                group
            } else {
                1
            };
            let mut groups: Vec<_> = items.chunks(size).map(<[_]>::to_vec).collect();
            groups.sort();
            *items = groups.concat();
        }
    }

    pub fn text(&self) -> String {
        let Self::Scalar(_, bytes) = self else {
            panic!("{self} is not a scalar")
        };
        String::from_utf8_lossy(bytes).into_owned()
    }
}

/// One line, in which no two replies look the same.
impl fmt::Display for Frame {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Nil(b'$') => write!(out, "(nil)"),
            Self::Nil(_) => write!(out, "(nil array)"),
            Self::Scalar(kind, bytes) => {
                let text = bytes.escape_ascii().to_string().replace("\\'", "'");
                match kind {
                    b'+' => write!(out, "{text}"),
                    b'-' => write!(out, "(error) {text}"),
                    b':' => write!(out, ":{text}"),
                    b'$' => write!(out, "\"{text}\""),
                    b'=' => write!(out, "(verbatim) \"{text}\""),
                    b'_' => write!(out, "(null)"),
                    b'#' => write!(out, "(boolean) {text}"),
                    b',' => write!(out, "(double) {text}"),
                    b'(' => write!(out, "(big number) {text}"),
                    _ => panic!("unknown type byte {kind}"),
                }
            }
            Self::Aggregate(b'%', items) => {
                let pairs: Vec<_> = items
                    .chunks(2)
                    .map(|pair| format!("{}: {}", pair[0], pair[1]))
                    .collect();
                write!(out, "{{{}}}", pairs.join(", "))
            }
            Self::Aggregate(kind, items) => {
                let items: Vec<_> = items.iter().map(Self::to_string).collect();
                let prefix = match kind {
                    b'~' => "(set) ",
                    b'>' => "(push) ",
                    _ => "",
                };
                write!(out, "{prefix}[{}]", items.join(", "))
            }
        }
    }
}

pub fn encode(args: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut request = format!("*{}\r\n", args.len()).into_bytes();
    for arg in args.iter().map(AsRef::as_ref) {
        request.extend([format!("${}\r\n", arg.len()).as_bytes(), arg, b"\r\n"].concat());
    }
    request
}

/// Splits at spaces. Double quotes hold spaces and the escapes `\r`, `\n`, `\xHH`, `\"` and `\\`.
pub fn words(line: &str) -> Vec<Vec<u8>> {
    let (mut words, mut word, mut is_quoted) = (Vec::new(), None::<Vec<u8>>, false);
    let mut bytes = line.bytes();
    while let Some(byte) = bytes.next() {
        let mut next = || bytes.next().expect("an escape is complete");
        match byte {
            b' ' if !is_quoted => words.extend(word.take()),
            b'"' => {
                is_quoted = !is_quoted;
                word.get_or_insert_default();
            }
            b'\\' if is_quoted => word.get_or_insert_default().push(match next() {
                b'r' => b'\r',
                b'n' => b'\n',
                b'x' => u8::from_str_radix(&String::from_utf8_lossy(&[next(), next()]), 16)
                    .expect("two hex digits"),
                other => other,
            }),
            _ => word.get_or_insert_default().push(byte),
        }
    }
    words.extend(word);
    words
}

/// Splits off the ` | sort` or ` | sort pairs` that marks a reply whose order is arbitrary.
pub fn sorting(line: &str) -> (&str, Option<usize>) {
    let sorted = |suffix, group| line.strip_suffix(suffix).map(|line| (line, Some(group)));
    sorted(" | sort", 1)
        .or_else(|| sorted(" | sort pairs", 2))
        .unwrap_or((line, None))
}

/// Whether `server` has what a `needs` mark asks for. A server is `keylatch`, which has all,
/// `valkey`, or a version of Redis. A mark is one of those, or a range of versions such as `7.2..8`.
pub fn meets(server: &str, needs: &str) -> bool {
    let is_redis = |name: &str| !matches!(name, "keylatch" | "valkey");
    let (oldest, end) = needs.split_once("..").unwrap_or((needs, "~"));
    server == "keylatch"
        || server == needs
        || (is_redis(server) && is_redis(needs) && (oldest..end).contains(&server))
}
