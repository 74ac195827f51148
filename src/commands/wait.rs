//! How a command asks to be run again later. The engine does the waiting.

use std::rc::Rc;

use crate::resp::{OwnedArgs, Reply};
use crate::store::View;
use crate::text::digest;
use crate::time::Instant;
use crate::types::stream::Id;
use crate::types::{Stream, Variant};

/// The state of a key that makes a waiting command worth running again.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Wanted {
    /// It does not exist, so a lock on it can be taken.
    Free,
    /// It is a string with this digest, so the waiter already holds the lock.
    HeldBy(u64),
    /// It holds a value of this type.
    Type(&'static str),
    /// This consumer group has entries to read. Losing the group ends the wait too, with an error.
    /// With a least idle time, its pending entries may do too, now or later.
    Group(Rc<[u8]>, Option<i64>),
    /// It is a stream with an entry after this one. These sort last, and the lower are met first.
    After(Id),
}

impl Wanted {
    pub fn is_met_by(&self, key: Option<View>) -> bool {
        let stream = || key?.get::<Stream>().ok();
        let has_after = |stream: &Stream, id| stream.log().after(id).next().is_some();
        match self {
            Self::Free => key.is_none(),
            Self::HeldBy(owner) => {
                key.is_some_and(|key| key.string().is_ok_and(|holder| digest(&holder) == *owner))
            }
            Self::Type(name) => key.is_some_and(|key| key.type_name() == *name),
            Self::Group(name, min_idle) => stream().is_none_or(|stream| {
                (stream.groups().get(&**name)).is_none_or(|group| {
                    has_after(stream, group.last_delivered)
                        || (min_idle.is_some() && !group.pending().is_empty())
                })
            }),
            Self::After(id) => stream().is_some_and(|stream| has_after(stream, *id)),
        }
    }
}

/// Where a client's writes must have got to.
#[derive(Clone, Copy, Debug, Default)]
pub struct Receipt {
    /// Synced to this server's AOF.
    pub is_synced: bool,
    /// How many replicas have applied them, and how many have synced them.
    pub applied_by: usize,
    pub synced_by: usize,
}

/// A handler returns this as its `Err`, having written nothing that should be sent. Once one of
/// the keys changes and is as wanted, the handler runs again. If it then asks to wait again, it
/// keeps its first deadline and its place in the queue.
#[derive(Debug)]
pub struct Wait {
    keys: OwnedArgs,
    /// For each of `keys`. A key may be there more than once.
    wanted: Vec<Wanted>,
    /// What it waits for, if not for keys.
    pub receipt: Option<Receipt>,
    /// The token of the grant that the receipt is for. It is given back if the wait is cut short.
    pub token: Option<i64>,
    pub deadline: Instant,
    /// When to run the handler again even if no key has changed. Each new wait replaces it.
    pub retry_at: Instant,
    pub at_timeout: fn(&mut Reply),
    /// The reply inside a transaction or a script, where nothing waits.
    pub at_once: fn(&mut Reply),
    /// The arguments to run with next time, after the command's name, if not the same.
    pub next_args: Option<OwnedArgs>,
}

impl Wait {
    pub fn new<'k>(
        states: impl IntoIterator<Item = (&'k [u8], Wanted)>,
        deadline: Instant,
    ) -> Self {
        let mut keys = OwnedArgs::default();
        let wanted = states
            .into_iter()
            .map(|(key, wanted)| {
                keys.push(key);
                wanted
            })
            .collect();
        Self {
            keys,
            wanted,
            receipt: None,
            token: None,
            deadline,
            retry_at: Instant::NEVER,
            at_timeout: Reply::null_array,
            at_once: Reply::null_array,
            next_args: None,
        }
    }

    /// Waits until one of `keys` holds a `T`.
    pub fn on<'k, T: Variant>(keys: impl IntoIterator<Item = &'k [u8]>, deadline: Instant) -> Self {
        Self::new(
            keys.into_iter().map(|key| (key, Wanted::Type(T::NAME))),
            deadline,
        )
    }

    pub fn for_receipt(receipt: Receipt, deadline: Instant) -> Self {
        Self {
            receipt: Some(receipt),
            ..Self::new([], deadline)
        }
    }

    /// Each key, with a state that it is wanted in.
    pub fn states(&self) -> impl Iterator<Item = (&[u8], &Wanted)> {
        self.keys.args().zip(&self.wanted)
    }

    /// When time alone gives the engine something to do for it.
    pub fn alarm(&self) -> Instant {
        self.deadline.min(self.retry_at)
    }

    /// The key of the lock that it waits for, and the digest of its owner.
    pub fn lock(&self) -> Option<(&[u8], u64)> {
        self.states().find_map(|(key, state)| match *state {
            Wanted::HeldBy(owner) => Some((key, owner)),
            _ => None,
        })
    }

    pub fn is_for_lock(&self) -> bool {
        self.wanted.first() == Some(&Wanted::Free)
    }
}
