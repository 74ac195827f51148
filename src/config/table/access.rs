//! Who may connect, and what they may do.

use crate::config::Change::AtStart;
use crate::config::access::Channels;
use crate::config::directive::Directive;
use crate::config::kind::{Integer, OneOf, Path, Text, YesNo};
use crate::config::settings::Permit;

const PERMITS: OneOf<Permit> = OneOf(&[
    ("no", Permit::Nobody),
    ("yes", Permit::Everybody),
    ("local", Permit::Local),
]);

const CHANNELS: OneOf<Channels> = OneOf(&[
    ("allchannels", Channels::All),
    ("resetchannels", Channels::None),
]);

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
    )
    .secret(),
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
