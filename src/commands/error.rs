//! How a command ends without its reply.

use super::wait::Wait;
use crate::store::WrongType;

impl From<Wait> for Stop {
    fn from(wait: Wait) -> Self {
        Self::Wait(Box::new(wait))
    }
}

pub type Outcome<T = ()> = Result<T, Stop>;

#[derive(Debug)]
pub enum Stop {
    /// The text of an error reply, beginning with its code.
    Error(Vec<u8>),
    Wait(Box<Wait>),
}

impl Stop {
    /// An error that quotes what the client sent, which need not be UTF-8. `template` has a `{}`
    /// for each of `quoted`.
    #[cold]
    pub fn quoting(template: &str, quoted: &[&[u8]]) -> Self {
        let mut text = Vec::new();
        for (index, literal) in template.split("{}").enumerate() {
            text.extend(literal.bytes());
            // Redis formats these as C strings.
            text.extend(
                quoted
                    .get(index)
                    .copied()
                    .unwrap_or_default()
                    .iter()
                    .take_while(|&&byte| byte != 0),
            );
        }
        Self::Error(text)
    }
}

/// For a subcommand that has been given too many arguments.
pub fn misuse(command: &str, subcommand: &str) -> Stop {
    Stop::quoting(
        "ERR unknown subcommand or wrong number of arguments for '{}'. Try {} HELP.",
        &[subcommand.as_bytes(), command.as_bytes()],
    )
}

/// An error whose text is a reply, beginning with a code such as `ERR`. `?` sends it to the client.
pub trait ReplyError: std::error::Error {}

impl<E: ReplyError> From<E> for Stop {
    #[cold]
    fn from(error: E) -> Self {
        Self::Error(error.to_string().into_bytes())
    }
}

/// The errors that several families share. Each family has its own enum for the rest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("ERR syntax error")]
    Syntax,
    #[error("ERR wrong number of arguments for '{0}' command")]
    Arity(&'static str),
    #[error("ERR value is not an integer or out of range")]
    NotInteger,
    #[error("ERR value is out of range, value must between {0} and {1}")]
    OutOfRange(i64, i64),
    #[error("ERR value is out of range, must be positive")]
    Negative,
    #[error("ERR {0} should be greater than 0")]
    NotPositive(&'static str),
    #[error("ERR COUNT must be > 0")]
    Count,
    #[error("ERR Number of keys can't be greater than number of args")]
    KeysBeyondArgs,
    #[error("ERR value is not a valid float")]
    NotFloat,
    #[error("ERR increment or decrement would overflow")]
    Overflow,
    #[error("ERR increment would produce NaN or Infinity")]
    NotFinite,
    #[error("ERR invalid expire time in '{0}' command")]
    ExpireTime(&'static str),
    #[error("ERR no such key")]
    NoSuchKey,
    #[error("ERR DB index is out of range")]
    NoSuchDb,
    #[error("ERR {0} is not allowed in cluster mode")]
    InCluster(&'static str),
    #[error("ERR string exceeds maximum allowed size (proto-max-bulk-len)")]
    StringTooLong,
}

impl ReplyError for Error {}

impl ReplyError for WrongType {}
