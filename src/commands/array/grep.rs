//! `ARGREP`: searching an array's elements for text.

use memchr::memmem::Finder;

use super::{Span, index, limit, write_found};
use crate::commands::{Error, Outcome, Parse, ReplyError};
use crate::resp::{Args, Reply};
use crate::store::Db;
use crate::text::glob;
use crate::text::regex::{self, Regex};
use crate::types::Array;

const MAX_PREDICATES: usize = 250;
const MAX_REGEX_LEN: usize = 2048;

#[derive(Debug, thiserror::Error)]
enum GrepError {
    #[error("ERR too many predicates, maximum is {MAX_PREDICATES}")]
    TooMany,
    #[error("ERR regular expression is empty")]
    Empty,
    #[error("ERR regular expression is too long, maximum is {MAX_REGEX_LEN} bytes")]
    TooLong,
    #[error("ERR regular expression backreferences are not supported")]
    Backreference,
    #[error("ERR invalid regular expression: {0}")]
    Invalid(regex::Invalid),
}

impl ReplyError for GrepError {}

#[derive(Clone, Copy)]
enum Kind {
    Exact,
    Substring,
    Glob,
    Regex,
}

/// When case is ignored, each is in lower case and is given elements in lower case.
enum Predicate {
    Exact(Vec<u8>),
    Substring(Box<Finder<'static>>),
    Glob(Vec<u8>),
    Regex(Regex),
}

impl Predicate {
    fn new(kind: Kind, pattern: &[u8], ignores_case: bool) -> Result<Self, GrepError> {
        let text = || match ignores_case {
            true => pattern.to_ascii_lowercase(),
            false => pattern.to_vec(),
        };
        Ok(match kind {
            Kind::Exact => Self::Exact(text()),
            Kind::Substring => Self::Substring(Box::new(Finder::new(&text()).into_owned())),
            Kind::Glob => Self::Glob(text()),
            Kind::Regex if pattern.is_empty() => return Err(GrepError::Empty),
            Kind::Regex if pattern.len() > MAX_REGEX_LEN => return Err(GrepError::TooLong),
            Kind::Regex => {
                Self::Regex(Regex::new(pattern, ignores_case).map_err(|why| match why {
                    regex::Invalid::Backreference => GrepError::Backreference,
                    why => GrepError::Invalid(why),
                })?)
            }
        })
    }

    /// A regular expression can turn case back on for a part, so it gets the `value` as it is.
    fn holds(&self, value: &[u8], folded: &[u8]) -> bool {
        match self {
            Self::Exact(text) => text == folded,
            Self::Substring(finder) => finder.find(folded).is_some(),
            // In Redis, not even `*` matches an empty element.
            Self::Glob(pattern) if folded.is_empty() => pattern.is_empty(),
            Self::Glob(pattern) => glob::matches(pattern, folded),
            Self::Regex(regex) => regex.is_match(value),
        }
    }
}

/// `None` stands for the array's last index.
fn bound(text: &[u8]) -> Outcome<Option<u64>> {
    Ok(match text {
        b"-" => Some(0),
        b"+" => None,
        _ => Some(index(text)?),
    })
}

/// `ARGREP key start end EXACT|MATCH|GLOB|RE pattern ... [AND|OR] [LIMIT limit] [WITHVALUES] [NOCASE]`
pub fn argrep(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let (key, start, end) = (args.bytes()?, bound(args.bytes()?)?, bound(args.bytes()?)?);
    let (mut patterns, mut most) = (Vec::new(), usize::MAX);
    let (mut needs_all, mut has_values, mut ignores_case) = (false, false, false);
    while let Some(word) = args.keyword() {
        match &*word {
            b"EXACT" => patterns.push((Kind::Exact, args.bytes()?)),
            b"MATCH" => patterns.push((Kind::Substring, args.bytes()?)),
            b"GLOB" => patterns.push((Kind::Glob, args.bytes()?)),
            b"RE" => patterns.push((Kind::Regex, args.bytes()?)),
            b"AND" => needs_all = true,
            b"OR" => needs_all = false,
            b"LIMIT" => most = limit(&mut args)?,
            b"WITHVALUES" => has_values = true,
            b"NOCASE" => ignores_case = true,
            _ => return Err(Error::Syntax.into()),
        }
        if patterns.len() > MAX_PREDICATES {
            return Err(GrepError::TooMany.into());
        }
    }
    if patterns.is_empty() {
        return Err(Error::Syntax.into());
    }
    let predicates = (patterns.into_iter())
        .map(|(kind, pattern)| Predicate::new(kind, pattern, ignores_case))
        .collect::<Result<Vec<_>, _>>()?;

    let array = db.read_as::<Array>(key)?;
    let [start, end] = [start, end].map(|at| at.unwrap_or(array.map_or(0, |it| it.len() - 1)));
    let mut lowered = Vec::new();
    let found = Span { start, end }.elements(array).filter(|(_, value)| {
        let mut folded = &**value;
        if ignores_case {
            value[..].clone_into(&mut lowered);
            lowered.make_ascii_lowercase();
            folded = &lowered;
        }
        let holds = |predicate: &Predicate| predicate.holds(value, folded);
        match needs_all {
            true => predicates.iter().all(holds),
            false => predicates.iter().any(holds),
        }
    });
    write_found(reply, found.take(most), has_values);
    Ok(())
}
