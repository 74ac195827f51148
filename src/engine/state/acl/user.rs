//! A user: its flags, the hashes of its passwords, and its selectors.

use std::collections::BTreeMap;
use std::sync::Arc;

use sha2::{Digest, Sha256};
use subtle::{Choice, ConstantTimeEq};

use super::ordered::Ordered;
use super::rules::{self, BadRule, RuleError};
use super::selector::Selector;
use crate::config::access::Channels;
use crate::engine::registry::Registry;

pub const DEFAULT: &[u8] = b"default";

#[derive(Debug, thiserror::Error)]
pub enum BadName {
    #[error("Usernames can't contain spaces or null characters")]
    Spaces,
    #[error("Usernames can't be empty")]
    Empty,
}

/// The default value may do nothing.
#[derive(Clone, Default)]
pub struct User {
    pub name: Vec<u8>,
    pub is_on: bool,
    pub needs_no_password: bool,
    /// It is only remembered: `RESTORE` checks every payload.
    skips_sanitizing: bool,
    /// SHA-256, in hexadecimal.
    hashes: Ordered<()>,
    pub root: Selector,
    /// Those that were given in parentheses.
    pub others: Vec<Selector>,
}

impl User {
    pub fn new(name: &[u8], channels: Channels) -> Result<Self, BadName> {
        match name {
            b"" => Err(BadName::Empty),
            _ if !rules::is_one_word(name) => Err(BadName::Spaces),
            _ => Ok(Self::blank(name, channels)),
        }
    }

    pub fn blank(name: &[u8], channels: Channels) -> Self {
        Self {
            name: name.into(),
            root: Selector::new(channels),
            ..Self::default()
        }
    }

    /// The default user, where no rule describes it.
    pub fn implied(requirepass: &[u8], registry: &Registry) -> Self {
        let mut user = Self::blank(DEFAULT, Channels::All);
        for rule in ["on", "allkeys", "allcommands"] {
            user.apply(rule.as_bytes(), Channels::All, registry)
                .expect("these rules are valid");
        }
        user.set_only_password(requirepass);
        user
    }

    /// An empty one means that none is needed.
    pub fn set_only_password(&mut self, password: &[u8]) {
        self.forget_passwords(true);
        if !password.is_empty() {
            self.add_hash(&hash(password));
        }
    }

    /// Takes the user by value, so that one with half of its rules cannot be kept.
    pub fn with_rules<'a>(
        mut self,
        words: impl Iterator<Item = &'a [u8]>,
        channels: Channels,
        registry: &Registry,
    ) -> Result<Self, BadRule> {
        for (position, rule) in rules::group(words)? {
            self.apply(&rule, channels, registry)
                .map_err(|cause| BadRule::new(position, &rule, cause))?;
        }
        Ok(self)
    }

    fn apply(
        &mut self,
        rule: &[u8],
        channels: Channels,
        registry: &Registry,
    ) -> Result<(), RuleError> {
        match (&rule.to_ascii_lowercase()[..], rule) {
            (b"", _) => {}
            (b"on", _) => self.is_on = true,
            (b"off", _) => self.is_on = false,
            (b"sanitize-payload", _) => self.skips_sanitizing = false,
            (b"skip-sanitize-payload", _) => self.skips_sanitizing = true,
            (b"nopass", _) => self.forget_passwords(true),
            (b"resetpass", _) => self.forget_passwords(false),
            (b"clearselectors", _) => self.others.clear(),
            (b"reset", _) => *self = Self::blank(&self.name, channels),
            (_, [b'>', password @ ..]) => self.add_hash(&hash(password)),
            (_, [b'#', text @ ..]) => self.add_hash(check_hash(text)?),
            (_, [b'<', password @ ..]) => self.remove_hash(&hash(password))?,
            (_, [b'!', text @ ..]) => self.remove_hash(check_hash(text)?)?,
            (_, [b'(', inside @ .., b')']) => {
                let mut selector = Selector::new(channels);
                for rule in rules::words(inside) {
                    // Once saved, it would end the selector, and give the rest to the root.
                    if rule.ends_with(b")") {
                        return Err(RuleError::Syntax);
                    }
                    selector.apply(rule, registry)?;
                }
                self.others.push(selector);
            }
            _ => self.root.apply(rule, registry)?,
        }
        Ok(())
    }

    fn forget_passwords(&mut self, needs_none: bool) {
        self.hashes.clear();
        self.needs_no_password = needs_none;
    }

    fn add_hash(&mut self, hash: &[u8]) {
        self.hashes.entry(hash);
        self.needs_no_password = false;
    }

    fn remove_hash(&mut self, hash: &[u8]) -> Result<(), RuleError> {
        let was_known = self.hashes.remove(hash);
        was_known.then_some(()).ok_or(RuleError::NoSuchPassword)
    }

    /// The time taken does not show how much of a hash is right, nor which one is.
    pub fn accepts(&self, hash: &[u8]) -> bool {
        let matches =
            (self.hashes.iter()).fold(Choice::from(0), |any, (known, ())| any | known.ct_eq(hash));
        self.is_on && (self.needs_no_password || matches.into())
    }

    pub fn selectors(&self) -> impl Iterator<Item = &Selector> + Clone {
        [&self.root].into_iter().chain(&self.others)
    }

    pub fn flags(&self) -> Vec<&'static str> {
        let mut flags = vec![if self.is_on { "on" } else { "off" }];
        flags.extend(self.needs_no_password.then_some("nopass"));
        flags.push(match self.skips_sanitizing {
            true => "skip-sanitize-payload",
            false => "sanitize-payload",
        });
        flags
    }

    pub fn hashes(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        self.hashes.in_order().map(|(hash, ())| hash)
    }

    /// The line that declares this user. None of its words holds a space.
    pub fn describe(&self) -> Vec<u8> {
        let mut words = vec![b"user".to_vec(), self.name.clone()];
        words.extend(self.flags().into_iter().map(Vec::from));
        words.extend(self.hashes().map(|hash| [b"#", hash].concat()));
        words.extend(self.root.describe());
        for selector in &self.others {
            words.push([b"(", &selector.describe().join(&b' ')[..], b")"].concat());
        }
        words.join(&b' ')
    }
}

pub fn hash(password: &[u8]) -> Vec<u8> {
    hexadecimal(&Sha256::digest(password))
}

pub fn hexadecimal(bytes: &[u8]) -> Vec<u8> {
    let nibbles = bytes.iter().flat_map(|byte| [byte >> 4, byte & 15]);
    nibbles
        .map(|nibble| b"0123456789abcdef"[usize::from(nibble)])
        .collect()
}

fn check_hash(text: &[u8]) -> Result<&[u8], RuleError> {
    let is_digit = |byte: &u8| matches!(byte, b'0'..=b'9' | b'a'..=b'f');
    let is_hash = text.len() == 64 && text.iter().all(is_digit);
    is_hash.then_some(text).ok_or(RuleError::BadHash)
}

/// By name. The default user is always there.
pub type Users = BTreeMap<Vec<u8>, Arc<User>>;
