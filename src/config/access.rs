//! The settings for users, and the lines that declare users and rename commands.

use std::path::PathBuf;

use super::place::Place;

/// Which channels a new user has.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Channels {
    #[default]
    None,
    All,
}

#[derive(Clone, Default, PartialEq)]
pub struct AccessSettings {
    pub file: PathBuf,
    pub log_max_len: usize,
    pub default_channels: Channels,
    pub users: Vec<Declared>,
    pub renames: Vec<Declared>,
}

/// A line that only the engine can check, since it names commands.
#[derive(Clone, PartialEq)]
pub struct Declared {
    pub place: Place,
    pub values: Vec<Vec<u8>>,
}

/// A kind of line that may come many times. `CONFIG GET` and `CONFIG SET` do not know it.
pub struct Declaration {
    pub name: &'static str,
    pub example: &'static str,
    pub help: &'static str,
}

pub const USER: Declaration = Declaration {
    name: "user",
    example: "worker on >change-me ~jobs:* +@all -@dangerous",
    help: "Declares a user, with the rules of ACL SETUSER. It cannot be combined with `aclfile`.",
};

pub const RENAME: Declaration = Declaration {
    name: "rename-command",
    example: "FLUSHALL \"\"",
    help: "Gives a command another name, or with \"\" takes it away.",
};

pub const DECLARATIONS: [Declaration; 2] = [USER, RENAME];
