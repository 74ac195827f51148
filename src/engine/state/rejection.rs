//! The reasons for which a request is not run.

use crate::commands::ReplyError;

#[derive(Debug, thiserror::Error)]
pub enum Rejection {
    #[error("NOAUTH Authentication required.")]
    NoAuth,
    #[error("ERR Command not allowed inside a transaction")]
    InTransaction,
    #[error("BUSY Redis is busy running a script. You can only call {0} KILL or SHUTDOWN NOSAVE.")]
    Busy(&'static str),
    #[error("ERR Write commands are not allowed from read-only scripts.")]
    WriteInReadOnlyScript,
    #[error("OOM command not allowed when used memory > 'maxmemory'.")]
    OutOfMemory,
    #[error(
        "ERR Can't execute '{0}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context"
    )]
    WhileSubscribed(&'static str),
    #[error("ERR Replica can't interact with the keyspace")]
    Monitoring,
    #[error("LOADING Redis is loading the dataset in memory")]
    Loading,
    #[error("NOREPLICAS Not enough good replicas to write.")]
    NoReplicas,
    #[error("READONLY You can't write against a read only replica.")]
    ReadOnly,
    #[error("REDIRECT {0}:{1}")]
    Redirect(String, u16),
    #[error("MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.")]
    Stale,
    #[error("ERR {0} command is not allowed with BLOCK option from scripts")]
    BlockInScript(&'static str),
    #[error("ERR Unknown Redis command called from script")]
    UnknownInScript,
    #[error("ERR Wrong number of args calling Redis command from script")]
    ArityInScript,
    #[error("ERR This Redis command is not allowed from script")]
    InScript,
    #[error("ERR the reply would leave this client more than 2 GB to read")]
    ReplyTooLarge,
    #[error(
        "ERR '{0}' is refused in a consensus group, since it would let data part from the group's log"
    )]
    InGroup(&'static str),
    #[error("ERR '{0}' concerns one node of the group: send it outside a transaction")]
    ForOneNode(&'static str),
    #[error("ERR this connection listens to Sentinel's channels, so it cannot use the data")]
    SentinelListener,
}

impl ReplyError for Rejection {}
