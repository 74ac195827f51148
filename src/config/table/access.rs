//! Who may connect, and what they may do.

use crate::config::Change::AtStart;
use crate::config::kind::{OneOf, Text, YesNo};
use crate::config::{Directive, Permit};

const PERMITS: OneOf<Permit> = OneOf(&[
    ("no", Permit::Nobody),
    ("yes", Permit::Everybody),
    ("local", Permit::Local),
]);

#[derive(Clone, Default, PartialEq)]
pub struct AccessSettings {}

pub const ROWS: &[Directive] = &[
    Directive::new(
        "protected-mode",
        "yes",
        field!(protected_mode, YesNo),
        "Refuse clients from other machines while there is no password.",
    ),
    Directive::new(
        "requirepass",
        "",
        field!(requirepass, Text),
        "The password that clients must give with AUTH.",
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
