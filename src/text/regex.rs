//! POSIX's extended regular expressions, over bytes, with the additions that Redis takes.
//!
//! A pattern is rewritten in the syntax of `regex_automata`, whose search never backtracks.

use std::fmt::Write;

use regex_automata::meta;
use regex_automata::util::syntax;

const MAX_REPETITION: u32 = 255;
/// Bounds the time to compile a pattern, and the work for each byte that is searched.
const MAX_COMPILED_SIZE: usize = 512 << 10;
const CLASSES: &str = "alnum alpha blank cntrl digit graph lower print punct space upper xdigit";

/// The texts are Redis's.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Invalid {
    #[error("Invalid regexp")]
    Syntax,
    #[error("Missing '{0}'")]
    Unclosed(char),
    #[error("Trailing backslash")]
    TrailingBackslash,
    #[error("Unknown character class name")]
    ClassName,
    #[error("Unknown collating element")]
    Collation,
    #[error("Invalid character range")]
    Range,
    #[error("Invalid contents of {{}}")]
    Bounds,
    #[error("Maximum repetition in {{}} larger than {MAX_REPETITION}")]
    LargeBound,
    #[error("Invalid use of repetition operators")]
    Repetition,
    /// To a group that is not there.
    #[error("Invalid back reference")]
    NoSuchGroup,
    #[error("Back references are not supported")]
    Backreference,
    #[error("Out of memory")]
    TooLarge,
}

pub struct Regex(meta::Regex);

impl Regex {
    pub fn new(pattern: &[u8], ignores_case: bool) -> Result<Self, Invalid> {
        let syntax = (syntax::Config::new().unicode(false).utf8(false))
            .dot_matches_new_line(true)
            .case_insensitive(ignores_case);
        let limits = (meta::Config::new().utf8_empty(false))
            .nfa_size_limit(Some(MAX_COMPILED_SIZE))
            .hybrid_cache_capacity(MAX_COMPILED_SIZE);
        let rewritten = Rewriter::rewrite(pattern)?;
        // What was rewritten is well formed, so only its size or its depth can be refused.
        (meta::Builder::new()
            .syntax(syntax)
            .configure(limits)
            .build(&rewritten))
        .map(Self)
        .or(Err(Invalid::TooLarge))
    }

    pub fn is_match(&self, text: &[u8]) -> bool {
        self.0.is_match(text)
    }
}

#[derive(Default)]
struct Rewriter<'a> {
    rest: &'a [u8],
    out: String,
    /// Where in `out` each open group begins.
    open: Vec<usize>,
    /// Where in `out` that begins which a repetition would apply to.
    atom: usize,
    groups: u8,
    greatest_reference: Option<u8>,
}

impl<'a> Rewriter<'a> {
    fn rewrite(pattern: &'a [u8]) -> Result<String, Invalid> {
        let mut this = Self {
            rest: pattern,
            ..Self::default()
        };
        while let Some(byte) = this.next() {
            match byte {
                b'*' | b'+' | b'?' => this.repeat(&char::from(byte).to_string())?,
                b'{' => this.bounds().and_then(|bounds| this.repeat(&bounds))?,
                b'(' => this.open_group()?,
                b')' if let Some(start) = this.open.pop() => {
                    this.out.push(')');
                    this.atom = start;
                }
                b'|' => this.begin_branch("|"),
                _ => this.atom(byte)?,
            }
        }
        match this.greatest_reference {
            _ if !this.open.is_empty() => Err(Invalid::Unclosed(')')),
            Some(group) if group > this.groups => Err(Invalid::NoSuchGroup),
            Some(_) => Err(Invalid::Backreference),
            None => Ok(this.out),
        }
    }

    fn next(&mut self) -> Option<u8> {
        self.rest.split_off_first().copied()
    }

    fn skip(&mut self, prefix: &[u8]) -> bool {
        let rest = self.rest.strip_prefix(prefix);
        self.rest = rest.unwrap_or(self.rest);
        rest.is_some()
    }

    /// Takes what comes before `end`, and drops that too.
    fn until(&mut self, end: &[u8]) -> Option<&'a [u8]> {
        let (taken, rest) = self.rest.split_at(memchr::memmem::find(self.rest, end)?);
        self.rest = &rest[end.len()..];
        Some(taken)
    }

    fn literal(&mut self, byte: u8) {
        let _ = write!(self.out, "\\x{byte:02x}");
    }

    /// A repetition that follows applies to nothing.
    fn begin_branch(&mut self, text: &str) {
        self.out.push_str(text);
        self.atom = self.out.len();
    }

    fn repeat(&mut self, operator: &str) -> Result<(), Invalid> {
        // Being lazy makes no difference to whether there is a match.
        if !self.skip(b"?") && matches!(self.rest, [b'*' | b'+', ..]) {
            return Err(Invalid::Repetition);
        }
        self.out.insert_str(self.atom, "(?:");
        let _ = write!(self.out, "){operator}");
        Ok(())
    }

    fn bounds(&mut self) -> Result<String, Invalid> {
        let number = |this: &mut Self| {
            let len = this
                .rest
                .iter()
                .take_while(|it| it.is_ascii_digit())
                .count();
            let digits = this.rest.split_off(..len).unwrap_or_default().iter();
            (digits.map(|digit| u32::from(digit - b'0')))
                .reduce(|number, digit| number.saturating_mul(10).saturating_add(digit))
        };
        let min = number(self);
        let has_comma = self.skip(b",");
        let max = if has_comma { number(self) } else { min };
        if max.is_some() && min > max {
            return Err(Invalid::Bounds);
        } else if min.max(max) > Some(MAX_REPETITION) {
            return Err(Invalid::LargeBound);
        }
        match self.next() {
            None => Err(Invalid::Unclosed('}')),
            Some(b'}') if has_comma || min.is_some() => {
                let max = max.map(|max| max.to_string()).unwrap_or_default();
                Ok(format!("{{{},{max}}}", min.unwrap_or(0)))
            }
            Some(_) => Err(Invalid::Bounds),
        }
    }

    /// A group, `(?#comment)`, `(?flags)` or `(?flags:group)`.
    fn open_group(&mut self) -> Result<(), Invalid> {
        let (mut flags, mut is_on) = (String::new(), true);
        let has_flags = self.skip(b"?");
        self.groups = self.groups.saturating_add((!has_flags).into());
        while has_flags && !self.skip(b":") {
            match self.next() {
                Some(b'i') => flags += if is_on { "(?i)" } else { "(?-i)" },
                Some(b'n') => flags += if is_on { "(?-s)" } else { "(?s)" },
                // These choose between matches.
                Some(b'r' | b'U') => {}
                Some(b'-') => is_on = false,
                Some(end @ (b'#' | b')')) if end == b')' || self.until(b")").is_some() => {
                    self.begin_branch(&flags);
                    return Ok(());
                }
                _ => return Err(Invalid::Syntax),
            }
        }
        self.open.push(self.out.len());
        self.begin_branch(&format!("(?:{flags}"));
        Ok(())
    }

    fn atom(&mut self, first: u8) -> Result<(), Invalid> {
        self.atom = self.out.len();
        match first {
            b'.' | b'^' | b'$' => self.out.push(first.into()),
            b'[' => self.class()?,
            b'\\' => self.escape()?,
            _ => self.literal(first),
        }
        Ok(())
    }

    fn escape(&mut self) -> Result<(), Invalid> {
        match self.next().ok_or(Invalid::TrailingBackslash)? {
            letter if b"dDsSwWB<>afnrt".contains(&letter) => self.out.extend(['\\', letter.into()]),
            b'b' => self.out.push_str(r"(?:\b|^|$)"),
            b'e' => self.literal(0x1b),
            b'x' => self.hexadecimal()?,
            b'Q' => {
                let quoted = self.until(b"\\E");
                for &byte in quoted.unwrap_or_else(|| std::mem::take(&mut self.rest)) {
                    self.atom = self.out.len();
                    self.literal(byte);
                }
            }
            digit @ b'0'..=b'9' => {
                self.greatest_reference = self.greatest_reference.max(Some(digit - b'0'))
            }
            other => self.literal(other),
        }
        Ok(())
    }

    /// Up to two digits, or any number of them in braces.
    fn hexadecimal(&mut self) -> Result<(), Invalid> {
        let is_braced = self.skip(b"{");
        let mut code = 0_u32;
        for _ in 0..if is_braced { usize::MAX } else { 2 } {
            let Some(digit) = self
                .rest
                .first()
                .and_then(|&it| char::from(it).to_digit(16))
            else {
                break;
            };
            (code, self.rest) = (code.saturating_mul(16) | digit, &self.rest[1..]);
        }
        if is_braced && !self.skip(b"}") {
            return Err(Invalid::Unclosed('}'));
        }
        match u8::try_from(code) {
            Ok(byte) => self.literal(byte),
            Err(_) => self.out.push_str(r"[^\x00-\xff]"),
        }
        Ok(())
    }

    /// In a class a backslash is itself, and so is a `]` that comes first.
    fn class(&mut self) -> Result<(), Invalid> {
        let opening = if self.skip(b"^") { "[^" } else { "[" };
        self.out.push_str(opening);
        let mut is_first = true;
        loop {
            match *self.rest {
                [] => return Err(Invalid::Unclosed(']')),
                [b']', ..] if !is_first => break,
                [from, b'-', to, ..] if to != b']' => {
                    if from > to {
                        return Err(Invalid::Range);
                    }
                    let _ = write!(self.out, "\\x{from:02x}-\\x{to:02x}");
                    self.rest = &self.rest[3..];
                }
                [b'[', b'.' | b'=', ..] => return Err(Invalid::Collation),
                [b'[', b':', ..] => {
                    self.skip(b"[:");
                    let name = self.until(b":]");
                    let name = CLASSES.split(' ').find(|it| Some(it.as_bytes()) == name);
                    let _ = write!(self.out, "[:{}:]", name.ok_or(Invalid::ClassName)?);
                }
                [b'-', next, ..] if !is_first && next != b']' => return Err(Invalid::Range),
                [byte, ..] => {
                    self.literal(byte);
                    self.next();
                }
            }
            is_first = false;
        }
        self.next();
        self.out.push(']');
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn whatever_is_rewritten_compiles() {
        let pieces = r"a - , 1 . ^ $ | * + ? ( ) (?i) (?n: (?# [ [^ ] [:alpha:] { } {2} {,3} \ \b \< \x \Q \E é";
        let (pieces, mut rng): (Vec<_>, _) =
            (pieces.split(' ').collect(), fastrand::Rng::with_seed(1));
        for _ in 0..5000 {
            let pattern: String = (0..rng.usize(1..8))
                .map(|_| pieces[rng.usize(..pieces.len())])
                .collect();
            let outcome =
                Regex::new(pattern.as_bytes(), rng.bool()).map(|it| it.is_match(b"a-\xff"));
            assert_ne!(outcome, Err(Invalid::TooLarge), "{pattern}");
        }
    }

    #[test]
    fn a_pattern_that_would_take_too_much_is_refused() {
        let deep = format!("{}a{}", "(".repeat(1000), ")".repeat(1000));
        for pattern in ["((a{255}){255}){255}", &deep] {
            assert_eq!(
                Regex::new(pattern.as_bytes(), false).err(),
                Some(Invalid::TooLarge)
            );
        }
    }
}
