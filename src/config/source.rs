//! Reads settings from a config file, standard input and flags, as `redis-server` does.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::access::{DECLARATIONS, Declared, RENAME, USER};
use super::directive::Directive;
use super::kind::Invalid;
use super::place::Place;
use super::settings::Config;
use crate::config::table::directives;
use crate::text::words;

const MAX_FILE_SIZE: u64 = 16 << 20;
const MAX_INCLUDE_DEPTH: usize = 16;

/// A directive's name, then its values.
type Line = Vec<Vec<u8>>;

/// Says where the mistake is. It never quotes a value, which could be a password.
#[derive(Debug, thiserror::Error)]
#[error("{place}: {cause}")]
pub struct ConfigError {
    place: Place,
    cause: Cause,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Cause {
    #[error("cannot read {0:?}: {1}")]
    Unreadable(PathBuf, io::Error),
    #[error(transparent)]
    Encoding(io::Error),
    #[error("a quote is not closed, or is not followed by a space")]
    Quotes,
    #[error("keylatch has no directive {0:?}{hint}", hint = suggestion(.0))]
    Unknown(String),
    #[error("{0}: {1}")]
    Value(&'static str, Invalid),
    #[error("{0}: a comment must be on a line of its own")]
    TrailingComment(&'static str),
    #[error("include is nested too deeply; does a file include itself?")]
    IncludeLoop,
    #[error("{0:?} is not a flag; the config file comes first, and flags begin with --")]
    Stray(String),
}

fn suggestion(name: &str) -> String {
    let name = name.to_lowercase();
    let names = directives()
        .flat_map(Directive::names)
        .chain(["include"])
        .chain(DECLARATIONS.map(|it| it.name));
    match names
        .map(|known| (strsim::damerau_levenshtein(&name, known), known))
        .min()
    {
        Some((distance, nearest)) if distance <= name.len().div_ceil(3) => {
            format!("; did you mean {nearest:?}?")
        }
        _ => String::new(),
    }
}

impl Config {
    /// Reads `[file] [--directive value ...] [-]`. Flags override standard input, which overrides
    /// the file.
    pub fn with_args(self, args: &[OsString], stdin: impl Read) -> Result<Self, ConfigError> {
        let (mut config, place) = (self, Place::whole("command line"));
        let at = |cause| ConfigError {
            place: place.clone(),
            cause,
        };
        let all: Vec<&[u8]> = args.iter().map(|arg| arg.as_bytes()).collect();
        let (reads_stdin, mut args) = match all.as_slice() {
            [b"-", rest @ ..] | [rest @ .., b"-"] => (true, rest),
            all => (false, all),
        };
        if let [file, rest @ ..] = args
            && !file.starts_with(b"-")
        {
            let path = Path::new(OsStr::from_bytes(file));
            config.read_file(path, &place, 0)?;
            config.file = std::path::absolute(path).ok();
            args = rest;
        }
        if reads_stdin {
            let text =
                read_text(stdin).map_err(|error| at(Cause::Unreadable("-".into(), error)))?;
            config.read_lines(text, "standard input", 0)?;
        }
        while let [flag, rest @ ..] = args {
            let stray = || at(Cause::Stray(String::from_utf8_lossy(flag).into_owned()));
            let (line, rest) =
                split_flag(flag.strip_prefix(b"--").ok_or_else(stray)?, rest).map_err(at)?;
            config.apply(&line, &place, 0)?;
            args = rest;
        }
        config.started_in = std::env::current_dir().unwrap_or_default();
        Ok(config)
    }

    /// The defaults, ready to read the config file as the start did. The working directory has
    /// changed since.
    pub(super) fn as_at_start(&self) -> Self {
        Self {
            started_in: self.started_in.clone(),
            ..Self::new()
        }
    }

    /// What the next start would make of `text`, if the config file at `path` held it.
    pub fn reread(&self, text: &[u8], path: &Path) -> Result<Self, ConfigError> {
        let (mut config, source) = (self.as_at_start(), path.to_string_lossy());
        let text = read_text(text).map_err(|error| ConfigError {
            place: Place::whole(&source),
            cause: Cause::Unreadable(path.into(), error),
        })?;
        config.read_lines(text, &source, 0)?;
        Ok(config)
    }

    fn read_file(
        &mut self,
        path: &Path,
        named_at: &Place,
        depth: usize,
    ) -> Result<(), ConfigError> {
        let text = File::open(path).and_then(read_text);
        let text = text.map_err(|error| ConfigError {
            place: named_at.clone(),
            cause: Cause::Unreadable(path.into(), error),
        })?;
        self.read_lines(text, &path.to_string_lossy(), depth)
    }

    fn read_lines(&mut self, text: Vec<u8>, source: &str, depth: usize) -> Result<(), ConfigError> {
        let text = decode(text).map_err(|error| ConfigError {
            place: Place::whole(source),
            cause: Cause::Encoding(error),
        })?;
        for (line, number) in numbered_lines(&text) {
            let place = Place {
                source: source.into(),
                line: Some(number),
            };
            let words = split_line(line).and_then(|words| refuse_comment(line, words));
            let words = words.map_err(|cause| ConfigError {
                place: place.clone(),
                cause,
            })?;
            self.apply(&words, &place, depth)?;
        }
        Ok(())
    }

    pub(super) fn apply(
        &mut self,
        line: &[Vec<u8>],
        place: &Place,
        depth: usize,
    ) -> Result<(), ConfigError> {
        let at = |cause| ConfigError {
            place: place.clone(),
            cause,
        };
        let Some((name, values)) = line.split_first() else {
            return Ok(());
        };
        let values: Vec<&[u8]> = values.iter().map(Vec::as_slice).collect();
        if name.eq_ignore_ascii_case(b"include") {
            return match values[..] {
                _ if depth == MAX_INCLUDE_DEPTH => Err(at(Cause::IncludeLoop)),
                [pattern] => self
                    .included(pattern)
                    .iter()
                    .try_for_each(|path| self.read_file(path, place, depth + 1)),
                _ => Err(at(Cause::Value("include", Invalid::Count))),
            };
        }
        let declared = || Declared {
            place: place.clone(),
            values: line[1..].to_vec(),
        };
        if let Some(kind) = DECLARATIONS
            .iter()
            .find(|it| name.eq_ignore_ascii_case(it.name.as_bytes()))
        {
            match values.len() {
                1.. if kind.name == USER.name => self.access.users.push(declared()),
                2 if kind.name == RENAME.name => self.access.renames.push(declared()),
                _ => return Err(at(Cause::Value(kind.name, Invalid::Count))),
            }
            return Ok(());
        }
        let shown = || String::from_utf8_lossy(&name[..name.len().min(64)]).into_owned();
        let directive = Directive::find(name).ok_or_else(|| at(Cause::Unknown(shown())))?;
        // The first `save` line replaces the default, and later ones add to it unless they are empty.
        let is_added = directive.name == "save" && std::mem::replace(&mut self.has_save_line, true);
        let earlier = if is_added {
            self.save.clone()
        } else {
            Vec::new()
        };
        directive
            .set(self, &values)
            .map_err(|invalid| at(Cause::Value(directive.name, invalid)))?;
        if !self.save.is_empty() {
            self.save.splice(..0, earlier);
        }
        Ok(())
    }

    /// The files that an `include` names, in order. A pattern may match none.
    fn included(&self, pattern: &[u8]) -> Vec<PathBuf> {
        let path = self
            .started_in
            .join(&self.dir)
            .join(OsStr::from_bytes(pattern));
        let has_wildcard = pattern.iter().any(|byte| b"*?[".contains(byte));
        match path.to_str().filter(|_| has_wildcard).map(glob::glob) {
            Some(Ok(matches)) => matches
                .map(|found| found.unwrap_or_else(|error| error.path().into()))
                .collect(),
            _ => vec![path],
        }
    }
}

/// Makes a config line of a flag and its values, and returns the arguments after them.
fn split_flag<'a>(flag: &[u8], rest: &'a [&'a [u8]]) -> Result<(Line, &'a [&'a [u8]]), Cause> {
    let mut line = match flag.iter().position(|byte| b"= ".contains(byte)) {
        Some(at) if flag[at] == b'=' => vec![flag[..at].to_vec(), flag[at + 1..].to_vec()],
        _ => split_line(flag)?,
    };
    // A first value may look like a flag, as a password can. `--save` alone means `--save ""`.
    let is_save = line.len() == 1 && line[0].eq_ignore_ascii_case(b"save");
    let certain = usize::from(line.len() == 1 && !is_save).min(rest.len());
    let count = certain
        + rest[certain..]
            .iter()
            .take_while(|arg| !arg.starts_with(b"--"))
            .count();
    line.extend(rest[..count].iter().map(|value| value.to_vec()));
    if is_save && count == 0 {
        line.push(Vec::new());
    }
    Ok((line, &rest[count..]))
}

pub(super) fn split_line(line: &[u8]) -> Result<Line, Cause> {
    let mut split = Vec::new();
    words::split(line, |word| split.push(word.to_vec())).map_err(|_| Cause::Quotes)?;
    Ok(split)
}

/// A `#` that begins an unquoted word after the first value is taken for a comment. In a `user`
/// line it begins a hash.
fn refuse_comment(line: &[u8], words: Line) -> Result<Line, Cause> {
    let (mut index, mut has_comment) = (0, false);
    // A word is lent straight from the line only if it has no quotes.
    let _ = words::split(line, |word| {
        has_comment |=
            index > 1 && word.starts_with(b"#") && line.as_ptr_range().contains(&word.as_ptr());
        index += 1;
    });
    match words
        .first()
        .filter(|_| has_comment)
        .and_then(|name| Directive::find(name))
    {
        Some(directive) => Err(Cause::TrailingComment(directive.name)),
        None => Ok(words),
    }
}

/// The lines that are not comments, trimmed, each with its number.
pub fn numbered_lines(text: &[u8]) -> impl Iterator<Item = (&[u8], usize)> {
    let newline = if text.contains(&b'\n') { b'\n' } else { b'\r' };
    // A byte-order mark also turns up in the middle, where files were joined.
    text.split(move |&byte| byte == newline)
        .map(|line| {
            line.strip_prefix("\u{feff}".as_bytes())
                .unwrap_or(line)
                .trim_ascii()
        })
        .zip(1..)
        .filter(|(line, _)| !line.starts_with(b"#"))
}

pub fn read_text(source: impl Read) -> io::Result<Vec<u8>> {
    let mut text = Vec::new();
    if source.take(MAX_FILE_SIZE + 1).read_to_end(&mut text)? as u64 > MAX_FILE_SIZE {
        return Err(io::ErrorKind::FileTooLarge.into());
    }
    Ok(text)
}

/// How to read each two bytes of a text, if it begins as UTF-16 does.
pub(super) fn utf16_unit(text: &[u8]) -> Option<fn([u8; 2]) -> u16> {
    match text {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => Some(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => Some(u16::from_be_bytes),
        _ => None,
    }
}

/// Turns UTF-16, with or without a byte-order mark, into UTF-8. Anything else is left as bytes.
pub fn decode(text: Vec<u8>) -> io::Result<Vec<u8>> {
    let invalid = || io::Error::other("the text is not valid UTF-16; save it as UTF-8");
    let Some(unit) = utf16_unit(&text) else {
        return Ok(text);
    };
    let (pairs, []) = text.as_chunks() else {
        return Err(invalid());
    };
    let decoded: Result<String, _> = char::decode_utf16(pairs.iter().copied().map(unit)).collect();
    decoded.map(String::into_bytes).map_err(|_| invalid())
}
