//! Reads settings from a config file, standard input and flags, as `redis-server` does, and from
//! the environment.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::access::{DECLARATIONS, Declared, RENAME, USER};
use super::directive::Directive;
use super::environment::Environment;
use super::flags::{Line, split_flag, split_line, unquote};
use super::kind::Invalid;
use super::mistakes::{Cause, ConfigError};
use super::place::Place;
use super::settings::Config;
use super::text::{decode, numbered_lines, read_text};
use super::{habits, modules};
use crate::text::words;

const MAX_INCLUDE_DEPTH: usize = 16;

impl Config {
    pub fn with_args(mut self, args: &[OsString], stdin: impl Read) -> Result<Self, ConfigError> {
        (self.read_args(args, stdin, &Environment::default())).map(|()| self)
    }

    /// Reads `[file] [--directive value ...] [-]`. Each of these overrides those before it: the
    /// file, standard input, the environment, the flags. The good lines are applied even if there are
    /// bad ones.
    pub fn read_args(
        &mut self,
        args: &[OsString],
        stdin: impl Read,
        environment: &Environment,
    ) -> Result<(), ConfigError> {
        let (mut mistakes, place) = (ConfigError::default(), Place::whole("command line"));
        let all: Vec<&[u8]> = args.iter().map(|arg| arg.as_bytes()).collect();
        let (reads_stdin, mut args) = match all.as_slice() {
            [b"-", rest @ ..] | [rest @ .., b"-"] => (true, rest),
            all => (false, all),
        };
        if let [file, rest @ ..] = args
            && !file.starts_with(b"-")
        {
            let path = Path::new(OsStr::from_bytes(file));
            match Cause::mistaken_file(file).filter(|_| !path.exists()) {
                Some(cause) => mistakes.add(&place, cause),
                None => self.read_file(path, &place, 0, &mut mistakes),
            }
            self.file = std::path::absolute(path).ok();
            args = rest;
        }
        match reads_stdin.then(|| read_text(stdin)) {
            Some(Ok(text)) => self.read_lines(text, "standard input", 0, &mut mistakes),
            Some(Err(error)) => mistakes.add(&place, Cause::Unreadable("-".into(), error)),
            None => {}
        }
        self.read_environment(environment, &mut mistakes);
        while let [flag, rest @ ..] = args {
            let name = flag.strip_prefix(b"--").ok_or_else(|| Cause::stray(flag));
            match name.and_then(|name| split_flag(name, rest)) {
                Ok((mut line, rest)) => {
                    unquote(&mut line, self);
                    self.apply(&line, &place, 0, &mut mistakes);
                    args = rest;
                }
                // What follows could be its values, which must not be quoted as stray words.
                Err(cause) => {
                    mistakes.add(&place, cause);
                    break;
                }
            }
        }
        self.started_in = std::env::current_dir().unwrap_or_default();
        mistakes.into_result()
    }

    fn read_environment(&mut self, environment: &Environment, mistakes: &mut ConfigError) {
        for (place, lines) in environment.lines() {
            let lines = lines.map_err(|cause| mistakes.add(&place, cause));
            for mut line in lines.unwrap_or_default() {
                // `save` lines add up, but this one replaces the file's, and a flag replaces it.
                let adds_up = line[0] != b"save";
                self.has_save_line &= adds_up;
                unquote(&mut line, self);
                self.apply(&line, &place, 0, mistakes);
                self.has_save_line &= adds_up;
            }
        }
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
        let (mut config, mut mistakes) = (self.as_at_start(), ConfigError::default());
        let source = path.to_string_lossy();
        match read_text(text) {
            Ok(text) => config.read_lines(text, &source, 0, &mut mistakes),
            Err(error) => mistakes.add(
                &Place::whole(&source),
                Cause::Unreadable(path.into(), error),
            ),
        }
        mistakes.into_result().map(|()| config)
    }

    fn read_file(
        &mut self,
        path: &Path,
        named_at: &Place,
        depth: usize,
        mistakes: &mut ConfigError,
    ) {
        match File::open(path).and_then(read_text) {
            Ok(text) => self.read_lines(text, &path.to_string_lossy(), depth, mistakes),
            Err(error) => mistakes.add(named_at, Cause::Unreadable(path.into(), error)),
        }
    }

    fn read_lines(
        &mut self,
        text: Vec<u8>,
        source: &str,
        depth: usize,
        mistakes: &mut ConfigError,
    ) {
        let text = match decode(text) {
            Ok(text) => text,
            Err(error) => return mistakes.add(&Place::whole(source), Cause::Encoding(error)),
        };
        for (line, number) in numbered_lines(&text) {
            let place = Place {
                source: source.into(),
                line: Some(number),
            };
            match split_line(line).and_then(|words| refuse_comment(line, words)) {
                _ if mistakes.ends_reading() => return,
                Ok(words) => self.apply(&words, &place, depth, mistakes),
                Err(cause) => mistakes.add(&place, cause),
            }
        }
    }

    pub(super) fn apply(
        &mut self,
        line: &[Vec<u8>],
        place: &Place,
        depth: usize,
        mistakes: &mut ConfigError,
    ) {
        match line {
            [] => {}
            [name, values @ ..] if !name.eq_ignore_ascii_case(b"include") => {
                if let Err(cause) = self.set(name, values, place) {
                    mistakes.add(place, cause);
                }
            }
            _ if depth == MAX_INCLUDE_DEPTH => mistakes.add(place, Cause::IncludeLoop),
            [_, pattern] => {
                for path in self.included(pattern) {
                    self.read_file(&path, place, depth + 1, mistakes);
                }
            }
            _ => mistakes.add(place, Cause::Value("include", Invalid::Count)),
        }
    }

    fn set(&mut self, name: &[u8], words: &[Vec<u8>], place: &Place) -> Result<(), Cause> {
        let values: Vec<&[u8]> = words.iter().map(Vec::as_slice).collect();
        if name.eq_ignore_ascii_case(b"loadmodule")
            && let Some(module) = values.first().and_then(|path| modules::bundled(path))
        {
            self.skipped_modules.insert(module);
            return Ok(());
        } else if !self.skipped_modules.is_empty() && modules::is_their_directive(name) {
            return Ok(());
        }
        let declared = || Declared {
            place: place.clone(),
            values: words.to_vec(),
        };
        if let Some(kind) = DECLARATIONS
            .iter()
            .find(|it| name.eq_ignore_ascii_case(it.name.as_bytes()))
        {
            match values.len() {
                1.. if kind.name == USER.name => self.access.users.push(declared()),
                2 if kind.name == RENAME.name => self.access.renames.push(declared()),
                _ => return Err(Cause::Value(kind.name, Invalid::Count)),
            }
            return Ok(());
        }
        let directive = Directive::find(name).ok_or_else(|| Cause::unknown(name))?;
        // The first `save` line replaces the default, and later ones add to it unless they are empty.
        let is_added = directive.name == "save" && std::mem::replace(&mut self.has_save_line, true);
        let earlier = if is_added {
            self.save.clone()
        } else {
            Vec::new()
        };
        directive.set(self, &values).map_err(|invalid| {
            match habits::value(directive, &invalid, &values) {
                Some(right) => Cause::Spelling(directive.name, invalid, right),
                None if values.len() == 2 && values[1].ends_with(b".conf") => Cause::ConfigFlag,
                None => Cause::Value(directive.name, invalid),
            }
        })?;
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
