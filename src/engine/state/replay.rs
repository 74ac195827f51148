//! Which errors may be passed over when an AOF is replayed.
//!
//! Every command in an AOF once succeeded. It can still fail because of the data that it finds,
//! since `redis.set_repl` keeps writes out of the file, and Redis passes over that. Any other error
//! means that the command is not understood here, and that its write would be lost.

use memchr::memmem;

use crate::engine::registry::{Command, Flags};
use crate::files::Failure;
use crate::resp::{Args, Element, decode};
use crate::text::extended::Extended;
use crate::text::number::parse_i64;

/// How the errors begin that only the stored data can cause.
const CAUSED_BY_DATA: &[&str] = &[
    "WRONGTYPE ",
    "INVALIDOBJ ",
    "BUSYKEY ",
    "BUSYGROUP ",
    "NOGROUP ",
    "ERR no such key",
    "ERR index out of range",
    "ERR hash value is not ",
    "ERR increment or decrement would overflow",
    "ERR increment would produce NaN or Infinity",
    "ERR resulting score is not a number",
    "ERR One or more scores can't be converted",
    "ERR could not decode requested zset member",
    "ERR Key should be of string type",
    "ERR The ID specified in XADD is equal or smaller",
    "ERR The stream has exhausted",
    "ERR The ID specified in XSETID is smaller than the target",
    "ERR The ID specified in XSETID is smaller than current",
    "ERR The entries_added specified in XSETID is smaller",
    "ERR The XGROUP subcommand requires the key to exist",
    "ERR No such message in stream",
    "ERR IID already exists for this producer",
    "ERR insert index overflow",
    "ERR Library not found",
];

/// Redis before 7.0 could put a whole script in the AOF, even one that failed after it had written.
/// So a script's error is its own, unless it has one of these in it.
const NOT_A_SCRIPTS_OWN: &[&str] = &[
    "NOSCRIPT ",
    "Error compiling script",
    "Unknown Redis command",
    "Wrong number of args",
    "wrong number of arguments",
    "syntax error",
    "Unsupported option",
    "Unrecognized ",
    "nonexistent global variable",
    "DUMP payload",
    "Bad data format",
    "DB index is out of range",
];

/// What is kept of a command until its reply comes, which in a transaction is at `EXEC`.
#[derive(Clone, Copy)]
struct Sent {
    offset: u64,
    name: &'static str,
    flags: Flags,
    /// It adds to a stored number, and its own arguments are in order.
    is_sound_increment: bool,
}

impl Sent {
    fn may_fail_with(&self, error: &[u8]) -> bool {
        let begins = |start: &&str| error.starts_with(start.as_bytes());
        if self.flags.intersects(Flags::RUNS_SOURCE | Flags::RUNS_SHA) {
            let has = |part: &&str| memmem::find(error, part.as_bytes()).is_some();
            return !NOT_A_SCRIPTS_OWN.iter().any(has);
        }
        // The stored value and an argument get the same words when they are not numbers.
        CAUSED_BY_DATA.iter().any(begins)
            || (self.is_sound_increment && begins(&"ERR value is not "))
    }
}

/// Matches the errors of a replay to the commands that caused them.
#[derive(Default)]
pub struct Replay {
    queued: Vec<Sent>,
}

impl Replay {
    /// Takes each command of the file in turn, with its reply. Of several failures, one that is not
    /// harmless comes first.
    pub fn check(
        &mut self,
        offset: u64,
        command: Option<&'static Command>,
        request: &Args,
        mut reply: &[u8],
    ) -> Option<Failure> {
        let (name, flags) = command.map_or(("", Flags::empty()), |command| {
            (command.spec.name, command.flags)
        });
        let amount = request.get(2).unwrap_or(b"1");
        let is_sound_increment = (flags.contains(Flags::ADDS_INTEGER)
            && parse_i64(amount).is_some())
            || (flags.contains(Flags::ADDS_FLOAT) && Extended::parse(amount).is_some());
        let sent = Sent {
            offset,
            name,
            flags,
            is_sound_increment,
        };
        let failure = |sent: &Sent, error: &[u8]| Failure {
            offset: sent.offset,
            command: match sent.name {
                "" => request.get(0).unwrap_or_default().into(),
                name => name.to_ascii_uppercase().replace('|', " ").into(),
            },
            error: error.into(),
            is_harmless: sent.may_fail_with(error),
        };
        match decode(&mut reply)? {
            Element::Error(error) => return Some(failure(&sent, error)),
            Element::Status(b"QUEUED") => self.queued.push(sent),
            _ if flags.contains(Flags::RUNS_QUEUE) => {
                let errors = (self.queued.iter())
                    .filter_map(|sent| Some(failure(sent, take_reply(&mut reply)?)));
                return errors.min_by_key(|failure| failure.is_harmless);
            }
            _ => self.queued.clear(),
        }
        None
    }
}

/// Takes one whole reply off the front, and returns its text if it is an error.
fn take_reply<'a>(replies: &mut &'a [u8]) -> Option<&'a [u8]> {
    let inner = |element| match element {
        Element::Array(len) | Element::Set(len) => len,
        Element::Map(len) => 2 * len,
        _ => 0,
    };
    let mut left = match decode(replies)? {
        Element::Error(error) => return Some(error),
        element => inner(element),
    };
    while left > 0 {
        left = left - 1 + inner(decode(replies)?);
    }
    None
}
