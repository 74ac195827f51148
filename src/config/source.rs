//! Reads settings from a config file, standard input and flags, as `redis-server` does.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::{Config, Directive, Invalid, directives};
use crate::text::words;

const MAX_FILE_SIZE: u64 = 16 << 20;
const MAX_INCLUDE_DEPTH: usize = 16;

/// A directive's name, then its values.
type Line = Vec<Vec<u8>>;

/// Says where the mistake is. It never quotes a value, which could be a password.
#[derive(Debug, thiserror::Error)]
#[error("{place}: {cause}")]
pub struct ConfigError {
    place: String,
    cause: Cause,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Cause {
    #[error("cannot read {0:?}: {1}")]
    Unreadable(PathBuf, io::Error),
    #[error("the text is not valid UTF-16; save it as UTF-8")]
    Encoding,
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
    let names = directives().flat_map(Directive::names).chain(["include"]);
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
        let mut config = self;
        let at = |cause| ConfigError {
            place: "command line".into(),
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
            config.read_file(path, "command line", 0)?;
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
            config.apply(&line, "command line", 0)?;
            args = rest;
        }
        Ok(config)
    }

    fn read_file(&mut self, path: &Path, named_at: &str, depth: usize) -> Result<(), ConfigError> {
        let text = File::open(path).and_then(read_text);
        let text = text.map_err(|error| ConfigError {
            place: named_at.into(),
            cause: Cause::Unreadable(path.into(), error),
        })?;
        self.read_lines(text, &path.to_string_lossy(), depth)
    }

    fn read_lines(&mut self, text: Vec<u8>, source: &str, depth: usize) -> Result<(), ConfigError> {
        let text = decode(text).ok_or_else(|| ConfigError {
            place: source.into(),
            cause: Cause::Encoding,
        })?;
        let newline = if text.contains(&b'\n') { b'\n' } else { b'\r' };
        for (line, number) in text.split(|&byte| byte == newline).zip(1..) {
            // A byte-order mark also turns up in the middle, where files were joined.
            let line = line
                .strip_prefix("\u{feff}".as_bytes())
                .unwrap_or(line)
                .trim_ascii();
            if !line.starts_with(b"#") {
                let place = format!("{source}, line {number}");
                let words = split_line(line).map_err(|cause| ConfigError {
                    place: place.clone(),
                    cause,
                })?;
                self.apply(&words, &place, depth)?;
            }
        }
        Ok(())
    }

    pub(super) fn apply(
        &mut self,
        line: &[Vec<u8>],
        place: &str,
        depth: usize,
    ) -> Result<(), ConfigError> {
        let at = |cause| ConfigError {
            place: place.into(),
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
        let shown = || String::from_utf8_lossy(&name[..name.len().min(64)]).into_owned();
        let directive = Directive::find(name).ok_or_else(|| at(Cause::Unknown(shown())))?;
        if values.iter().skip(1).any(|value| value.starts_with(b"#")) {
            return Err(at(Cause::TrailingComment(directive.name)));
        }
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
        let path = self.dir.join(OsStr::from_bytes(pattern));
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

fn read_text(source: impl Read) -> io::Result<Vec<u8>> {
    let mut text = Vec::new();
    if source.take(MAX_FILE_SIZE + 1).read_to_end(&mut text)? as u64 > MAX_FILE_SIZE {
        return Err(io::ErrorKind::FileTooLarge.into());
    }
    Ok(text)
}

/// Turns UTF-16, with or without a byte-order mark, into UTF-8. Anything else is left as bytes.
pub(super) fn decode(text: Vec<u8>) -> Option<Vec<u8>> {
    let unit: fn([u8; 2]) -> u16 = match text[..] {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => u16::from_be_bytes,
        _ => return Some(text),
    };
    let (pairs, []) = text.as_chunks() else {
        return None;
    };
    let decoded: Result<String, _> = char::decode_utf16(pairs.iter().copied().map(unit)).collect();
    decoded.ok().map(String::into_bytes)
}
