//! Checking what extensions declare, and making the command table that has their commands too.
//!
//! Rows are `&'static`, so a table is never freed. Servers that add the same commands share one, so
//! a process keeps one table for each different list of commands, however many servers it starts.

use std::collections::BTreeSet;
use std::sync::{Mutex, PoisonError};

use super::info::command::is_section;
use super::table::{command_table, command_table_with};
use crate::commands::{Row, Spec};
use crate::engine::registry::Registry;
use crate::engine::state::extensions::Extensions;
use crate::extension::{Command, Flag, Parts, Topic};

/// With the built-in ones, they leave a quarter of the registry's slots free.
const MAX_COMMANDS: usize = 1000;

static TABLES: Mutex<Vec<(Vec<Command>, &'static Registry)>> = Mutex::new(Vec::new());

#[derive(Debug, thiserror::Error)]
#[error("extension {0:?}: {1}")]
pub struct AdditionError(&'static str, Mistake);

#[derive(Debug, thiserror::Error)]
enum Mistake {
    #[error("the name {0:?} must be made of letters, digits, '.', '_' and '-'")]
    Spelling(&'static str),
    #[error("another extension, or a section of INFO, has this name")]
    NameTaken,
    #[error("there is a command {0:?} already")]
    CommandTaken(&'static str),
    #[error("the arity of {0:?} counts its name too, so it cannot be 0")]
    Arity(&'static str),
    #[error(
        "the keys of {0:?} must lie after its name and within its arity, with a step of 1 or more"
    )]
    Keys(&'static str),
    #[error("the period of a timer must be a millisecond at least")]
    Period,
    #[error("extensions may add {MAX_COMMANDS} commands in all")]
    TooMany,
}

/// Extensions that have been checked, for `Engine::extend`.
pub struct Additions {
    pub registry: &'static Registry,
    pub extensions: Extensions,
}

impl Additions {
    pub fn new(all: Vec<Parts>) -> Result<Self, AdditionError> {
        let (mut names, mut commands) = (BTreeSet::new(), BTreeSet::new());
        for parts in &all {
            check(parts, &mut names, &mut commands).map_err(|it| AdditionError(parts.name, it))?;
        }
        let declared = all.iter().flat_map(|parts| &parts.commands);
        Ok(Self {
            registry: table_for(declared.map(|(command, _)| command.clone()).collect()),
            extensions: Extensions::new(all),
        })
    }
}

fn check(
    parts: &Parts,
    names: &mut BTreeSet<String>,
    commands: &mut BTreeSet<String>,
) -> Result<(), Mistake> {
    if !names.insert(lower_case(parts.name)?) || is_section(parts.name) {
        return Err(Mistake::NameTaken);
    }
    for (command, _) in &parts.commands {
        let name = command.name;
        if !commands.insert(lower_case(name)?) || command_table().find(name.as_bytes()).is_some() {
            return Err(Mistake::CommandTaken(name));
        } else if command.arity == 0 {
            return Err(Mistake::Arity(name));
        } else if !has_sound_keys(command) {
            return Err(Mistake::Keys(name));
        } else if commands.len() > MAX_COMMANDS {
            return Err(Mistake::TooMany);
        }
    }
    let is_too_quick = |topic| matches!(topic, Topic::Timer(period) if period.as_millis() == 0);
    if parts.hooks.iter().any(|&(topic, _)| is_too_quick(topic)) {
        return Err(Mistake::Period);
    }
    Ok(())
}

fn lower_case(name: &'static str) -> Result<String, Mistake> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
    if name.is_empty() || !name.bytes().all(is_plain) {
        return Err(Mistake::Spelling(name));
    }
    Ok(name.to_ascii_lowercase())
}

/// Whether even the shortest request has the places of its keys. Otherwise they would go unchecked.
fn has_sound_keys(command: &Command) -> bool {
    command.keys.is_none_or(|(first, last, step)| {
        let (words, last) = (i64::from(command.arity).abs(), i64::from(last));
        let firsts = match last {
            ..0 => 1..=words + last + 1,
            _ => 1..=last,
        };
        i64::try_from(first).is_ok_and(|first| firsts.contains(&first))
            && last < words
            && i32::try_from(step).is_ok_and(|step| step > 0)
    })
}

fn table_for(commands: Vec<Command>) -> &'static Registry {
    if commands.is_empty() {
        return command_table();
    }
    let mut tables = TABLES.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some(&(_, table)) = tables.iter().find(|(known, _)| *known == commands) {
        return table;
    }
    let specs: Vec<_> = commands.iter().map(spec_of).collect();
    let table = Box::leak(command_table_with(specs.leak()).into());
    tables.push((commands, table));
    table
}

fn spec_of(command: &Command) -> Spec {
    let has = |flag| command.flags.contains(&flag);
    let words = [
        ("composed", true),
        ("write", has(Flag::Write)),
        ("readonly", !has(Flag::Write)),
        ("denyoom", has(Flag::Write) && !has(Flag::AllowOom)),
        ("fast", has(Flag::Fast)),
        ("admin", has(Flag::Admin)),
        ("noscript", has(Flag::NoScript)),
    ];
    let flags: Vec<_> = (words.into_iter())
        .filter_map(|(word, is_set)| is_set.then_some(word))
        .collect();
    let name = command.name.to_ascii_lowercase().leak();
    let row = Row::new(name, command.arity, flags.join(" ").leak(), ()).doc("", command.summary);
    let Some((first, last, step)) = command.keys else {
        return row.spec;
    };
    let last = if last < 0 { last } else { last - first as i32 };
    let uses = match has(Flag::Write) {
        true => "RW access update",
        false => "RO access",
    };
    row.keys(first, last, step, uses).spec
}
