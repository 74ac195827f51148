//! What is wrong with a config, and where. No value is ever quoted, since it could be a password.

use std::path::PathBuf;
use std::{fmt, io};

use super::habits;
use super::kind::Invalid;
use super::place::Place;
use super::table::names;

/// Reading ends at this many, since the file is then probably not a config at all.
pub const MAX_MISTAKES: usize = 100;

/// Every mistake that was found, a line to each.
#[derive(Debug, Default, thiserror::Error)]
pub struct ConfigError(Vec<(Place, Cause)>);

impl ConfigError {
    pub(super) fn add(&mut self, place: &Place, cause: Cause) {
        if !self.ends_reading() {
            self.0.push((place.clone(), cause));
        }
    }

    /// After a loop of includes, reading on would only repeat the same lines.
    pub(super) fn ends_reading(&self) -> bool {
        self.0.len() == MAX_MISTAKES || matches!(self.0.last(), Some((_, Cause::IncludeLoop)))
    }

    pub(super) fn into_result(self) -> Result<(), Self> {
        if self.0.is_empty() { Ok(()) } else { Err(self) }
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut lines: Vec<_> = (self.0.iter())
            .map(|(place, cause)| format!("{place}: {cause}"))
            .collect();
        if lines.len() == MAX_MISTAKES {
            lines.push("the rest was not read".into());
        }
        out.write_str(&lines.join("\n"))
    }
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Cause {
    #[error("cannot read {0:?}: {1}")]
    Unreadable(PathBuf, io::Error),
    #[error(transparent)]
    Encoding(io::Error),
    #[error("a quote is not closed, or is not followed by a space")]
    Quotes,
    #[error("the line has a no-break space; type a plain one")]
    NoBreakSpace,
    #[error("keylatch has no directive {0:?}{hint}", hint = suggestion(.0))]
    Unknown(String),
    #[error("{0}: {1}")]
    Value(&'static str, Invalid),
    #[error("{0}: {1}; write {0} {2}")]
    Spelling(&'static str, Invalid, String),
    #[error("{0} is also set; use only one of them")]
    SetTwice(String),
    #[error("cannot read the file that it names: {0}")]
    UnreadableValue(io::Error),
    #[error("the file that it names is empty")]
    NoSecret,
    #[error("there is no config file {0:?}; {1}")]
    NotAFile(String, String),
    #[error("the server takes no URL; give it --bind and --port")]
    Url,
    #[error("{0} is not a flag; write --{1}{value}", value = if .1 == &"daemonize" { " yes" } else { "" })]
    Short(String, &'static str),
    #[error("the config file needs no flag, and comes first: keylatch redis.conf --port 7000")]
    ConfigFlag,
    #[error("{0}: a comment must be on a line of its own")]
    TrailingComment(&'static str),
    #[error("include is nested too deeply; does a file include itself?")]
    IncludeLoop,
    #[error("{0:?} is not a flag; the config file comes first, and flags begin with --")]
    Stray(String),
}

impl Cause {
    /// Of a first argument that names no file, if something else was probably meant.
    pub(super) fn mistaken_file(word: &[u8]) -> Option<Self> {
        match str::from_utf8(word).ok()? {
            word if word.contains("://") => Some(Self::Url),
            word => Some(Self::NotAFile(word.into(), habits::first_argument(word)?)),
        }
    }

    pub(super) fn stray(word: &[u8]) -> Self {
        let word = String::from_utf8_lossy(word);
        // A value may follow at once, as in `-p7000` and `-asecret`.
        let option = word.strip_prefix('-').and_then(|it| it.split('=').next());
        let meant = |option: &str| {
            let right = names().find(|&name| name == option);
            let right = right.or(habits::directive(option))?;
            Some(Self::Short(format!("-{option}"), right))
        };
        match option {
            _ if word.contains("://") => Some(Self::Url),
            Some("c" | "f" | "config") => Some(Self::ConfigFlag),
            Some(option) => meant(option).or_else(|| meant(option.get(..1)?)),
            None => None,
        }
        .unwrap_or_else(|| Self::Stray(word.as_ref().into()))
    }

    pub(super) fn unknown(name: &[u8]) -> Self {
        if has_no_break_space(name) {
            return Self::NoBreakSpace;
        } else if matches!(name, b"config" | b"conf" | b"config-file") {
            return Self::ConfigFlag;
        }
        // What follows one of these is a value, as other programs' files have them.
        let len =
            (name.iter().position(|byte| b"=:".contains(byte))).map_or(name.len(), |at| at + 1);
        Self::Unknown(String::from_utf8_lossy(&name[..len.min(64)]).into())
    }
}

/// Text that was copied from a web page often has one, and it looks like any other space.
pub fn has_no_break_space(text: &[u8]) -> bool {
    memchr::memmem::find(text, "\u{a0}".as_bytes()).is_some()
}

fn suggestion(name: &str) -> String {
    let name = name.to_lowercase();
    (habits::directive(&name).or_else(|| nearest_name(&name, name.len().div_ceil(3))))
        .map_or_else(String::new, |meant| format!("; did you mean {meant:?}?"))
}

pub(super) fn nearest_name(name: &str, max_edits: usize) -> Option<&'static str> {
    let edits = |known| (strsim::damerau_levenshtein(name, known), known);
    let (edits, nearest) = names().map(edits).min()?;
    (edits <= max_edits).then_some(nearest)
}
