//! The databases that a selector allows, and those that a request needs.

use std::collections::BTreeSet;
use std::num::IntErrorKind;

use super::rules::RuleError;
use crate::commands::Reach;
use crate::engine::registry::{Command, Flags, Prefetch};
use crate::resp::Args;
use crate::text::number::parse_i64;

/// Where a request is made.
#[derive(Clone, Copy)]
pub struct Scope {
    pub selected: u32,
    /// How many databases the server has.
    pub count: u32,
}

impl Scope {
    /// The database that an argument names. If there is no such one, the command itself will fail.
    pub fn named(self, request: &Args, at: usize) -> Option<u32> {
        let number = u32::try_from(parse_i64(request.get(at)?)?).ok()?;
        (number < self.count).then_some(number)
    }
}

pub fn reach(command: &Command, request: &Args) -> Reach {
    let has = |flags| command.flags.intersects(flags);
    match command.spec.reach {
        Some(reach) => reach(request),
        None if has(Flags::WRITE | Flags::READONLY | Flags::NO_MANDATORY_KEYS) => Reach::Selected,
        // A shard channel is placed as a key is, but belongs to no database.
        None if command.prefetch != Prefetch::Nothing && !has(Flags::PUBSUB) => Reach::Selected,
        None => Reach::Nothing,
    }
}

#[derive(Clone, Default)]
pub enum Databases {
    #[default]
    All,
    Only(BTreeSet<u32>),
}

impl Databases {
    /// Reads what follows `db=`.
    pub fn parse(list: &[u8]) -> Result<Self, RuleError> {
        let number = |text: &str| match text.parse::<i32>().map_err(|error| *error.kind()) {
            Ok(number) => u32::try_from(number).map_err(|_| RuleError::DatabaseRange),
            Err(IntErrorKind::PosOverflow | IntErrorKind::NegOverflow) => {
                Err(RuleError::DatabaseRange)
            }
            Err(_) => Err(RuleError::Syntax),
        };
        let list = String::from_utf8_lossy(list);
        list.split(',')
            .map(number)
            .collect::<Result<_, _>>()
            .map(Self::Only)
    }

    pub fn has_all(&self) -> bool {
        matches!(self, Self::All)
    }

    pub fn has(&self, number: u32) -> bool {
        match self {
            Self::All => true,
            Self::Only(numbers) => numbers.contains(&number),
        }
    }

    /// The position of the argument that names a forbidden database, or 0 if the request reaches
    /// one without naming it.
    pub fn denied(&self, command: &Command, request: &Args, scope: Scope) -> Option<usize> {
        let Self::Only(numbers) = self else {
            return None;
        };
        let selected = (!self.has(scope.selected)).then_some(0);
        let named = |at| (!self.has(scope.named(request, at)?)).then_some(at);
        match reach(command, request) {
            Reach::Nothing => None,
            Reach::Selected => selected,
            Reach::SelectedAnd(at) => named(at).or(selected),
            Reach::Both(first, second) => named(first).or(named(second)),
            Reach::Selects(at) => named(at),
            Reach::All => {
                (numbers.range(..scope.count).count() < scope.count as usize).then_some(0)
            }
        }
    }

    /// `alldbs` goes without saying, so that Redis can read the users who need no such rule.
    pub fn describe(&self) -> Option<Vec<u8>> {
        match self {
            Self::All => None,
            Self::Only(numbers) if numbers.is_empty() => Some("resetdbs".into()),
            Self::Only(numbers) => {
                let numbers: Vec<_> = numbers.iter().map(u32::to_string).collect();
                Some(format!("db={}", numbers.join(",")).into())
            }
        }
    }
}
