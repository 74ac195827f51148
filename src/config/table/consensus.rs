//! A group that acts as one server.

use crate::config::Change::AtStart;
use crate::config::consensus::{Id, Members, Own};
use crate::config::directive::Directive;
use crate::config::kind::{Integer, Size, Text};

pub const ROWS: &[Directive] = &[
    Directive::new(
        "consensus-members",
        "",
        field!(consensus.members, Members),
        "The host:port of each node of a consensus group, this one included.",
    )
    .change(AtStart),
    Directive::new(
        "consensus-self",
        "",
        field!(consensus.own, Own),
        "Which of them this node is, if its port and addresses do not tell.",
    )
    .change(AtStart),
    Directive::new(
        "consensus-name",
        "mymaster",
        field!(consensus.name, Text),
        "The name under which Sentinel clients ask for the leader.",
    ),
    Directive::new(
        "consensus-timeout",
        "500",
        field!(consensus.timeout, Integer(100, 60_000)),
        "Milliseconds of silence from the leader after which another is elected.",
    )
    .change(AtStart),
    Directive::new(
        "consensus-log-size",
        "64mb",
        field!(consensus.log_size, Size(4096, i64::MAX)),
        "A snapshot replaces the Raft log when that is larger than this and than the last snapshot.",
    )
    .change(AtStart),
    Directive::new("consensus-recover", "", field!(consensus.recover, Id), "After the loss of a majority: the consensus_id of this node, which then goes on as a group of one.").change(AtStart),
];
