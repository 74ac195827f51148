//! The commands that a selector allows: all or none, the exceptions, and the rules that led to those.

use std::collections::{BTreeMap, BTreeSet};

use super::absent::is_absent;
use super::ordered::Ordered;
use super::rules::{RuleError, is_one_word};
use crate::engine::registry::{Command, Registry};

/// A bit for each `Command::index`. Those past its end are off.
#[derive(Clone, Default)]
pub struct Bits(Vec<u64>);

impl Bits {
    #[inline]
    fn has(&self, index: usize) -> bool {
        self.0
            .get(index / 64)
            .is_some_and(|word| word & (1 << (index % 64)) != 0)
    }

    fn set(&mut self, index: usize, is_on: bool) {
        self.0.resize(self.0.len().max(index / 64 + 1), 0);
        let word = &mut self.0[index / 64];
        *word = *word & !(1 << (index % 64)) | u64::from(is_on) << (index % 64);
    }

    fn count(&self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }
}

#[derive(Clone, Default)]
pub struct Allowed {
    /// The commands for which `starts_from_all` does not hold.
    exceptions: Bits,
    has_all: bool,
    /// By `Command::index`, the first arguments with which a command is allowed though it is not as a whole.
    first_args: BTreeMap<usize, BTreeSet<Vec<u8>>>,
    /// Whether `rules` follow `+@all` or `-@all`.
    starts_from_all: bool,
    /// Whether each name was given with `+`, less those that a later rule has made pointless.
    rules: Ordered<bool>,
}

impl Allowed {
    /// `+@all` or `-@all`.
    pub fn everything(allows: bool) -> Self {
        Self {
            starts_from_all: allows,
            has_all: allows,
            ..Self::default()
        }
    }

    /// Applies `+name` or `-name`.
    pub fn apply(
        &mut self,
        name: &[u8],
        allows: bool,
        registry: &Registry,
    ) -> Result<(), RuleError> {
        let name = name.to_ascii_lowercase();
        if name == b"@all" {
            *self = Self::everything(allows);
            return Ok(());
        }
        let command = registry
            .named(&name)
            .map(|it| it.with_subcommands().map(|it| it.index).collect::<Vec<_>>());
        match registry.category(&name).or(command.as_deref()) {
            Some(chosen) => {
                for &index in chosen {
                    self.exceptions.set(index, allows != self.starts_from_all);
                    self.first_args.remove(&index);
                }
                let denied = if self.starts_from_all {
                    self.exceptions.count()
                } else {
                    registry.len() - self.exceptions.count()
                };
                self.has_all = denied == 0;
                self.rules.remove_prefixed(&[&name[..], b"|"].concat());
            }
            None if is_absent(&name) => {}
            None if allows => self.allow_first_arg(&name, registry)?,
            None => return Err(RuleError::UnknownName),
        }
        self.rules.remove(&name);
        *self.rules.entry(&name) = allows;
        Ok(())
    }

    /// Applies a rule such as `+select|0`.
    fn allow_first_arg(&mut self, name: &[u8], registry: &Registry) -> Result<(), RuleError> {
        let bar = memchr::memrchr(b'|', name).ok_or(RuleError::UnknownName)?;
        let command = registry.named(&name[..bar]).ok_or(RuleError::UnknownName)?;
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
        self.exceptions.has(command.index) != self.starts_from_all
            || (self.first_args.get(&command.index).zip(first_arg))
                .is_some_and(|(args, arg)| args.iter().any(|it| it.eq_ignore_ascii_case(arg)))
    }

    pub fn has_all(&self) -> bool {
        self.has_all
    }

    pub fn describe(&self) -> Vec<Vec<u8>> {
        [(&b"@all"[..], &self.starts_from_all)]
            .into_iter()
            .chain(self.rules.in_order())
            .map(|(name, &allows)| [if allows { b"+" } else { b"-" }, name].concat())
            .collect()
    }
}
