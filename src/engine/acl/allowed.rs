//! The commands that a selector allows: a bit for each, and the rules that led to those bits.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::LazyLock;

use super::ordered::Ordered;
use super::rules::{RuleError, is_one_word};
use crate::engine::registry::{self, Command};

/// Commands of Redis 7.2 that keylatch lacks. A rule may name them, so that Redis's files load.
const ABSENT: &str =
    "asking cluster lolwut module pfdebug pfselftest readonly readwrite restore-asking";

/// Worked out once, since a file may name categories for each of thousands of users.
static CATEGORIES: LazyLock<BTreeMap<&[u8], Bits>> = LazyLock::new(|| {
    let mut categories = BTreeMap::<_, Bits>::new();
    for command in registry::every() {
        for name in command.categories() {
            let bits = categories.entry(name.as_bytes()).or_default();
            bits.set(&Bits::of(command), true);
        }
    }
    categories
});

static EVERY: LazyLock<Bits> = LazyLock::new(|| {
    let mut bits = Bits::default();
    (registry::all().iter()).for_each(|command| bits.set(&Bits::of(command), true));
    bits
});

/// A bit for each `Command::index`.
#[derive(Clone, Copy, Default, PartialEq)]
struct Bits([u64; 10]);

impl Bits {
    /// A command and its subcommands.
    fn of(command: &Command) -> Self {
        let mut bits = Self::default();
        for Command { index, .. } in [command].into_iter().chain(&command.subcommands) {
            bits.0[index / 64] |= 1 << (index % 64);
        }
        bits
    }

    fn has(&self, index: usize) -> bool {
        self.0[index / 64] & (1 << (index % 64)) != 0
    }

    fn set(&mut self, chosen: &Self, is_on: bool) {
        for (word, chosen) in self.0.iter_mut().zip(chosen.0) {
            *word = if is_on {
                *word | chosen
            } else {
                *word & !chosen
            };
        }
    }
}

#[derive(Clone, Default)]
pub struct Allowed {
    bits: Bits,
    /// By `Command::index`, the first arguments with which a command is allowed though its bit is off.
    first_args: BTreeMap<usize, BTreeSet<Vec<u8>>>,
    /// Whether `rules` follow `+@all` or `-@all`.
    starts_from_all: bool,
    /// Whether each name was given with `+`, less those that a later rule has made pointless.
    rules: Ordered<bool>,
}

impl Allowed {
    /// Applies `+name` or `-name`.
    pub fn apply(&mut self, name: &[u8], allows: bool) -> Result<(), RuleError> {
        let name = name.to_ascii_lowercase();
        if name == b"@all" {
            *self = Self::default();
            self.bits.set(&EVERY, allows);
            self.starts_from_all = allows;
            return Ok(());
        }
        let category = CATEGORIES.get(&name[..]).copied();
        match category.or_else(|| registry::named(&name).map(Bits::of)) {
            Some(chosen) => {
                self.bits.set(&chosen, allows);
                self.first_args.retain(|&index, _| !chosen.has(index));
                self.rules.remove_prefixed(&[&name[..], b"|"].concat());
            }
            None if is_absent(&name) => {}
            None if allows => self.allow_first_arg(&name)?,
            None => return Err(RuleError::UnknownName),
        }
        self.rules.remove(&name);
        *self.rules.entry(&name) = allows;
        Ok(())
    }

    /// Applies a rule such as `+select|0`.
    fn allow_first_arg(&mut self, name: &[u8]) -> Result<(), RuleError> {
        let bar = memchr::memrchr(b'|', name).ok_or(RuleError::UnknownName)?;
        let command = registry::named(&name[..bar]).ok_or(RuleError::UnknownName)?;
        let arg = &name[bar + 1..];
        if command.name_words > 1 {
            return Err(RuleError::FirstArgOfSubcommand);
        } else if arg.is_empty() || !is_one_word(arg) {
            return Err(RuleError::Syntax);
        } else if !command.subcommands.is_empty() {
            return Err(RuleError::UnknownName);
        }
        let args = self.first_args.entry(command.index).or_default();
        args.insert(arg.into());
        Ok(())
    }

    pub fn has(&self, command: &Command, first_arg: Option<&[u8]>) -> bool {
        self.bits.has(command.index)
            || (self.first_args.get(&command.index).zip(first_arg))
                .is_some_and(|(args, arg)| args.iter().any(|it| it.eq_ignore_ascii_case(arg)))
    }

    pub fn has_all(&self) -> bool {
        self.bits == *EVERY
    }

    pub fn describe(&self) -> Vec<Vec<u8>> {
        [(&b"@all"[..], &self.starts_from_all)]
            .into_iter()
            .chain(self.rules.in_order())
            .map(|(name, &allows)| [if allows { b"+" } else { b"-" }, name].concat())
            .collect()
    }
}

fn is_absent(name: &[u8]) -> bool {
    let command = name.split(|&byte| byte == b'|').next();
    is_one_word(name) && ABSENT.split(' ').any(|it| Some(it.as_bytes()) == command)
}
