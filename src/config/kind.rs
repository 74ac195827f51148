//! The kinds of value that directives take: how each is read, checked and shown.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use crate::text::number::{parse_i64, parse_size};

pub const INT: i64 = i32::MAX as i64;

/// Why a value was refused. Where Redis has a text for it, this is that text.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Invalid {
    #[error("wrong number of arguments")]
    Count,
    #[error("an item of a list cannot hold a space")]
    SpaceInItem,
    #[error("argument must be 'yes' or 'no'")]
    NotYesOrNo,
    #[error("argument couldn't be parsed into an integer")]
    NotInteger,
    #[error("argument couldn't be parsed as an octal number")]
    NotOctal,
    #[error("argument must be a memory value")]
    NotSize,
    #[error("argument must be between {0} and {1} inclusive")]
    OutOfRange(i64, i64),
    #[error("argument(s) must be one of the following: {}", .0.join(", "))]
    NotOneOf(Vec<&'static str>),
    #[error("Invalid event class character. Use 'Ag$lshzxeKEtmdnocaSTIV'.")]
    EventClass,
    #[error("Wrong number of arguments in buffer limit configuration.")]
    LimitCount,
    #[error("Invalid client class specified in buffer limit configuration.")]
    LimitClass,
    #[error("Error in hard, soft or soft_seconds setting in buffer limit configuration.")]
    LimitValue,
    #[error("Invalid oom-score-adj-values, elements must be between -2000 and 2000.")]
    OomScore,
    #[error("shutdown options SAVE and NOSAVE can't be used simultaneously")]
    SaveAndNoSave,
    #[error("argument must list processors below 1024, such as 0,2-3 or 0-7:2")]
    NotCpus,
    #[error("Invalid save parameters")]
    SaveRules,
    #[error("{0} can't be a path, just a filename")]
    NotFileName(&'static str),
    #[error("keylatch supports only the value \"{0}\"")]
    Unsupported(&'static str),
    /// The cause must not quote a secret.
    #[error("{0}")]
    Because(String),
}

pub trait Kind<T> {
    /// Whether a value is several words.
    const IS_LIST: bool = false;

    fn parse(&self, words: &[&[u8]]) -> Result<T, Invalid>;
    fn show(&self, value: &T) -> Vec<u8>;
}

pub fn single<'a>(words: &[&'a [u8]]) -> Result<&'a [u8], Invalid> {
    if let [word] = words {
        Ok(word)
    } else {
        Err(Invalid::Count)
    }
}

fn within<T: TryFrom<i64>>(value: i64, min: i64, max: i64) -> Result<T, Invalid> {
    T::try_from(value)
        .ok()
        .filter(|_| (min..=max).contains(&value))
        .ok_or(Invalid::OutOfRange(min, max))
}

pub struct YesNo;

impl Kind<bool> for YesNo {
    fn parse(&self, words: &[&[u8]]) -> Result<bool, Invalid> {
        match single(words)?.to_ascii_lowercase().as_slice() {
            b"yes" => Ok(true),
            b"no" => Ok(false),
            _ => Err(Invalid::NotYesOrNo),
        }
    }

    fn show(&self, value: &bool) -> Vec<u8> {
        if *value { "yes" } else { "no" }.into()
    }
}

/// An integer between two bounds.
pub struct Integer(pub i64, pub i64);

impl<T: TryFrom<i64> + ToString> Kind<T> for Integer {
    fn parse(&self, words: &[&[u8]]) -> Result<T, Invalid> {
        within(
            parse_i64(single(words)?).ok_or(Invalid::NotInteger)?,
            self.0,
            self.1,
        )
    }

    fn show(&self, value: &T) -> Vec<u8> {
        value.to_string().into()
    }
}

/// An integer from 0 up, which is brought between two bounds rather than refused.
pub struct Clamped(pub i64, pub i64);

impl Kind<i64> for Clamped {
    fn parse(&self, words: &[&[u8]]) -> Result<i64, Invalid> {
        let given: i64 = Integer(0, i32::MAX.into()).parse(words)?;
        Ok(given.clamp(self.0, self.1))
    }

    fn show(&self, value: &i64) -> Vec<u8> {
        value.to_string().into()
    }
}

/// A number of bytes between two bounds, such as `100mb`.
pub struct Size(pub i64, pub i64);

impl Kind<usize> for Size {
    fn parse(&self, words: &[&[u8]]) -> Result<usize, Invalid> {
        let size = parse_size(single(words)?).ok_or(Invalid::NotSize)?;
        within(i64::try_from(size).unwrap_or(-1), self.0, self.1)
    }

    fn show(&self, value: &usize) -> Vec<u8> {
        value.to_string().into()
    }
}

/// A file's permissions, in octal.
pub struct Mode;

impl Kind<u32> for Mode {
    fn parse(&self, words: &[&[u8]]) -> Result<u32, Invalid> {
        let mode = str::from_utf8(single(words)?)
            .ok()
            .and_then(|text| i64::from_str_radix(text, 8).ok());
        within(mode.ok_or(Invalid::NotOctal)?, 0, 0o777)
    }

    fn show(&self, value: &u32) -> Vec<u8> {
        format!("{value:o}").into()
    }
}

/// One of a few names.
pub struct OneOf<T: 'static>(pub &'static [(&'static str, T)]);

impl<T: Copy + PartialEq> Kind<T> for OneOf<T> {
    fn parse(&self, words: &[&[u8]]) -> Result<T, Invalid> {
        let word = single(words)?;
        let found = self
            .0
            .iter()
            .find(|(name, _)| word.eq_ignore_ascii_case(name.as_bytes()));
        found
            .map(|(_, value)| *value)
            .ok_or_else(|| Invalid::NotOneOf(self.0.iter().map(|(name, _)| *name).collect()))
    }

    fn show(&self, value: &T) -> Vec<u8> {
        self.0
            .iter()
            .find(|(_, known)| known == value)
            .map_or("", |(name, _)| name)
            .into()
    }
}

pub struct Text;

impl Kind<Vec<u8>> for Text {
    fn parse(&self, words: &[&[u8]]) -> Result<Vec<u8>, Invalid> {
        single(words).map(<[u8]>::to_vec)
    }

    fn show(&self, value: &Vec<u8>) -> Vec<u8> {
        value.clone()
    }
}

pub struct Path;

impl Kind<PathBuf> for Path {
    fn parse(&self, words: &[&[u8]]) -> Result<PathBuf, Invalid> {
        single(words).map(|word| OsStr::from_bytes(word).into())
    }

    fn show(&self, value: &PathBuf) -> Vec<u8> {
        value.as_os_str().as_bytes().to_vec()
    }
}

/// A name within a folder. It holds the directive's name, for the error.
pub struct FileName(pub &'static str);

impl Kind<PathBuf> for FileName {
    fn parse(&self, words: &[&[u8]]) -> Result<PathBuf, Invalid> {
        match single(words)? {
            name if matches!(name, b"" | b"." | b"..")
                || name.contains(&b'/')
                || name.contains(&0) =>
            {
                Err(Invalid::NotFileName(self.0))
            }
            _ => Path.parse(words),
        }
    }

    fn show(&self, value: &PathBuf) -> Vec<u8> {
        Path.show(value)
    }
}

/// Any number of words. `""` is none.
pub struct List;

impl Kind<Vec<Vec<u8>>> for List {
    const IS_LIST: bool = true;

    fn parse(&self, words: &[&[u8]]) -> Result<Vec<Vec<u8>>, Invalid> {
        Ok(words
            .iter()
            .filter(|word| !word.is_empty())
            .map(|word| word.to_vec())
            .collect())
    }

    fn show(&self, value: &Vec<Vec<u8>>) -> Vec<u8> {
        value.join(&b' ')
    }
}

/// Reads a value and shows it again, which checks it and gives its usual spelling.
pub fn normalize<T>(kind: &impl Kind<T>, words: &[&[u8]]) -> Result<Vec<u8>, Invalid> {
    Ok(kind.show(&kind.parse(words)?))
}

/// Whether the kind that reads `field` takes several words.
pub const fn is_list<C, T, K: Kind<T>>(_kind: &K, _field: fn(&C) -> &T) -> bool {
    K::IS_LIST
}
