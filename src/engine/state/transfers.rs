//! The keys that `MIGRATE` has on their way to other servers.
//!
//! Such a key must stay as it was sent until the target has answered. So a command that names it
//! waits, and all others go on.

use std::io;

use foldhash::HashSet;

use super::client::ClientId;
use super::queues::Key;
use crate::engine::registry::{Command, Flags};
use crate::files::Task;
use crate::resp::Args;
use crate::store::DbIndex;
use crate::time::Instant;

/// A blocking connection to another server.
pub trait Line: Send {
    /// Connects, in place of any earlier connection.
    fn open(&mut self) -> io::Result<()>;

    /// Sends requests, and returns the first line of each of `count` replies.
    fn exchange(&mut self, requests: &[u8], count: usize) -> io::Result<Vec<Vec<u8>>>;
}

/// Where keys go. A connection is used again only for the same.
#[derive(Clone, PartialEq)]
pub struct Destination {
    pub host: String,
    pub port: u16,
    pub db: i64,
    pub timeout_millis: u64,
    /// The arguments of `AUTH`, if any.
    pub credentials: Vec<Vec<u8>>,
}

pub struct Shipment {
    pub destination: Destination,
    pub db: DbIndex,
    pub keys: Vec<Key>,
    /// Whether the keys stay here too.
    pub copies: bool,
}

pub enum Answers {
    /// The target's, for each key.
    Each(Vec<Vec<u8>>),
    /// It has refused the login or the database, and no key was sent.
    Refused(Vec<u8>),
    /// What was being done when the connection failed.
    Failed(&'static str),
}

pub struct Transfer {
    pub shipment: Shipment,
    /// Who waits for the outcome, unless it has gone on to something else.
    pub client: Option<ClientId>,
    pub task: Task<(Answers, Box<dyn Line>)>,
}

/// A connection that is still of use.
type Kept = Option<Box<dyn Line>>;

#[derive(Default)]
pub struct Transfers {
    under_way: Vec<Transfer>,
    keys: HashSet<Key>,
    /// Connections for the next `MIGRATE`, and when each was last used.
    pub idle: Vec<(Destination, Box<dyn Line>, Instant)>,
    /// A waiter's turn has come, and has been put off.
    pub has_put_off: bool,
}

impl Transfers {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.under_way.is_empty()
    }

    pub fn len(&self) -> usize {
        self.under_way.len()
    }

    pub fn add(&mut self, transfer: Transfer) {
        for older in &mut self.under_way {
            older
                .client
                .take_if(|client| Some(*client) == transfer.client);
        }
        self.keys.extend(transfer.shipment.keys.iter().cloned());
        self.under_way.push(transfer);
    }

    /// One that has ended.
    pub fn take_ended(&mut self) -> Option<(Transfer, Answers, Kept)> {
        let mut results = self
            .under_way
            .iter()
            .map(|it| it.task.result(false))
            .enumerate();
        let (at, result) = results.find_map(|(at, result)| Some((at, result?)))?;
        let transfer = self.under_way.remove(at);
        transfer
            .shipment
            .keys
            .iter()
            .for_each(|key| _ = self.keys.remove(key));
        self.keys.shrink_to(4 * self.keys.len() + 64);
        Some(match result {
            Ok((answers @ Answers::Each(_), line)) => (transfer, answers, Some(line)),
            Ok((answers, _)) => (transfer, answers, None),
            Err(_) => (transfer, Answers::Failed("starting a thread"), None),
        })
    }

    /// The keys are no longer this server's to delete, whatever the targets answer.
    pub fn disown(&mut self) {
        self.under_way
            .iter_mut()
            .for_each(|it| it.shipment.copies = true);
    }

    /// Whether a request names one of the keys, in any database, or may change keys that it does not name.
    #[inline]
    pub fn conflicts_with(&self, command: &Command, request: &Args) -> bool {
        if self.is_empty() || command.flags.contains(Flags::PUBSUB) {
            return false;
        }
        let (mut names_any, mut names_one) = (false, false);
        command.spec.each_key(request, |key| {
            (names_any, names_one) = (true, names_one || self.keys.contains(key))
        });
        names_one || (!names_any && command.flags.contains(Flags::WRITE))
    }
}
