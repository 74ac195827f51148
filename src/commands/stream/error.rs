//! What stream commands can refuse, in Redis's words.

use crate::commands::{ReplyError, Stop};

#[derive(Debug, thiserror::Error)]
pub enum StreamError {
    #[error("ERR Invalid stream ID specified as stream command argument")]
    InvalidId,
    #[error("ERR invalid {0} ID for the interval")]
    Interval(&'static str),
    #[error("ERR The ID specified in XADD must be greater than 0-0")]
    ZeroId,
    #[error("ERR The ID specified in XADD is equal or smaller than the target stream top item")]
    IdNotAboveTop,
    #[error("ERR The stream has exhausted the last possible ID, unable to add more items")]
    Exhausted,
    #[error("ERR The {0} argument must be >= 0.")]
    Negative(&'static str),
    #[error("ERR syntax error, MAXLEN and MINID options at the same time are not compatible")]
    TwoThresholds,
    #[error("ERR syntax error, LIMIT cannot be used without specifying a trimming strategy")]
    LimitAlone,
    #[error("ERR syntax error, LIMIT cannot be used without the special ~ option")]
    ExactLimit,
    #[error("ERR syntax error, XTRIM must be called with a trimming strategy")]
    NoThreshold,
    #[error("ERR entries_added must be positive")]
    NegativeEntriesAdded,
    #[error("ERR The ID specified in XSETID is smaller than {0}")]
    LastIdBelow(&'static str),
    #[error("ERR The entries_added specified in XSETID is smaller than the target stream length")]
    TooFewEntriesAdded,
    #[error(
        "ERR Unbalanced '{0}' list of streams: for each stream key an ID or '{1}' must be specified."
    )]
    Unbalanced(&'static str, char),
    #[error("ERR The {0} option is only supported by XREADGROUP. You called XREAD instead.")]
    NeedsGroup(&'static str),
    #[error("ERR Missing GROUP option for XREADGROUP")]
    MissingGroupOption,
    #[error(
        "ERR The {0} ID is meaningless in the context of XREADGROUP: you want to read the history of this consumer by specifying a proper ID, or use the > ID to get new messages. The {0} ID would just return an empty result set."
    )]
    MeaninglessInGroup(char),
    #[error(
        "ERR The > ID can be specified only when calling XREADGROUP using the GROUP <group> <consumer> option."
    )]
    UndeliveredWithoutGroup,
    #[error(
        "ERR The XGROUP subcommand requires the key to exist. Note that for CREATE you may want to use the MKSTREAM option to create an empty stream automatically."
    )]
    NoStream,
    #[error("BUSYGROUP Consumer Group name already exists")]
    GroupExists,
    #[error("ERR value for ENTRIESREAD must be positive or -1")]
    EntriesRead,
    #[error("ERR Invalid {0} argument for {1}")]
    Argument(&'static str, &'static str),
    #[error("ERR min-idle-time is not an integer or out of range")]
    IdleTime,
    #[error("ERR min-idle-time must be a positive integer")]
    NegativeIdleTime,
}

impl ReplyError for StreamError {}

pub fn no_group(key: &[u8], group: &[u8]) -> Stop {
    let template = "NOGROUP No such consumer group '{}' for key name '{}'";
    Stop::quoting(template, &[group, key])
}

pub fn no_key_or_group(key: &[u8], group: &[u8]) -> Stop {
    missing(key, group, b"")
}

pub fn no_group_to_read(key: &[u8], group: &[u8]) -> Stop {
    missing(key, group, b" in XREADGROUP with GROUP option")
}

fn missing(key: &[u8], group: &[u8], context: &[u8]) -> Stop {
    let template = "NOGROUP No such key '{}' or consumer group '{}'{}";
    Stop::quoting(template, &[key, group, context])
}

pub fn unknown_claim_option(option: &[u8]) -> Stop {
    Stop::quoting("ERR Unrecognized XCLAIM option '{}'", &[option])
}
