//! `rename-command`: the names by which clients and scripts know the commands.
//!
//! ACL rules, the AOF and the replicas always use the original names, so data does not depend on
//! how one server is configured.

use std::collections::BTreeMap;

use super::absent::is_absent;
use super::file::{Cause, SetupError};
use crate::config::Config;
use crate::engine::registry::{Command, Registry};
use crate::resp::Args;

pub struct Names {
    registry: &'static Registry,
    /// In lower case, each name that means something else than in the registry, or nothing.
    changed: BTreeMap<Vec<u8>, Option<&'static Command>>,
}

impl Names {
    pub fn original(registry: &'static Registry) -> Self {
        Self {
            registry,
            changed: BTreeMap::new(),
        }
    }

    pub fn new(config: &Config, registry: &'static Registry) -> Result<Self, SetupError> {
        let (mut names, mut mistakes) = (Self::original(registry), SetupError::default());
        for line in &config.access.renames {
            let [old, new] = [0, 1].map(|at| line.values[at].to_ascii_lowercase());
            let command = names.find(&old);
            if command.is_none() {
                if !is_absent(&old) {
                    mistakes.add(&line.place, Cause::NoSuchCommand);
                }
                continue;
            }
            names.changed.insert(old, None);
            if names.find(&new).is_some() {
                mistakes.add(&line.place, Cause::NameTaken);
            } else if !new.is_empty() {
                names.changed.insert(new, command);
            }
        }
        mistakes.or_else(names)
    }

    #[inline]
    pub fn are_original(&self) -> bool {
        self.changed.is_empty()
    }

    pub fn find(&self, name: &[u8]) -> Option<&'static Command> {
        let lower = name.iter().map(u8::to_ascii_lowercase);
        // There are few, and comparing with each spares a copy in lower case.
        let mut changed = self.changed.iter();
        match changed.find(|(it, _)| it.len() == name.len() && lower.clone().eq(it.iter().copied()))
        {
            Some((_, &command)) => command,
            None => self.registry.find(name),
        }
    }

    /// The command with a full name such as `get` or `client|list`.
    pub fn named(&self, name: &[u8]) -> Option<&'static Command> {
        match memchr::memchr(b'|', name) {
            Some(at) => self.find(&name[..at])?.subcommand(&name[at + 1..]),
            None => self.find(name),
        }
    }

    /// The command or subcommand that a request asks for.
    pub fn resolve(&self, request: &Args) -> Option<&'static Command> {
        self.find(request.get(0)?)?.choose(request)
    }

    /// The commands that still have a name, without their subcommands.
    pub fn all(&self) -> impl Iterator<Item = &'static Command> {
        let kept = (self.registry.all().iter()).filter(|it| {
            self.are_original() || !self.changed.contains_key(it.spec.name.as_bytes())
        });
        kept.chain(self.changed.values().flatten().copied())
    }
}
