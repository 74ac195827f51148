//! Who may connect, and what they may do.

use std::path::PathBuf;

use crate::config::Change::AtStart;
use crate::config::kind::{Integer, OneOf, Path, Text, YesNo};
use crate::config::{Directive, Permit, Place};

const PERMITS: OneOf<Permit> = OneOf(&[
    ("no", Permit::Nobody),
    ("yes", Permit::Everybody),
    ("local", Permit::Local),
]);

const CHANNELS: OneOf<Channels> = OneOf(&[
    ("allchannels", Channels::All),
    ("resetchannels", Channels::None),
]);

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

pub const ROWS: &[Directive] = &[
    Directive::new(
        "protected-mode",
        "yes",
        field!(protected_mode, YesNo),
        "Refuse clients from other machines while the default user needs no password.",
    ),
    Directive::new(
        "requirepass",
        "",
        field!(requirepass, Text),
        "The password of the default user, which clients must give with AUTH.",
    ),
    Directive::new(
        "aclfile",
        "",
        field!(access.file, Path),
        "The file of users, which is read at the start and by ACL LOAD, and written by ACL SAVE.",
    )
    .change(AtStart),
    Directive::new(
        "acllog-max-len",
        "128",
        field!(access.log_max_len, Integer(0, i64::MAX)),
        "How many denials ACL LOG keeps.",
    ),
    Directive::new(
        "acl-pubsub-default",
        "resetchannels",
        field!(access.default_channels, CHANNELS),
        "The channels of a new user: resetchannels for none, or allchannels.",
    ),
    Directive::new(
        "enable-protected-configs",
        "no",
        field!(enable_protected_configs, PERMITS),
        "Who may change `dir` and `dbfilename` with CONFIG SET: no, yes or local.",
    )
    .change(AtStart),
    Directive::new(
        "enable-debug-command",
        "no",
        field!(enable_debug_command, PERMITS),
        "Who may use DEBUG: no, yes or local.",
    )
    .change(AtStart),
];
