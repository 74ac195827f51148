//! This server's extensions, and the events that their hooks have yet to be told of.
//!
//! An event is only noted where it happens, which may be in the middle of a command. Nothing is
//! noted before the start hooks run, nor unless a hook listens for it.

use foldhash::{HashMap, HashSet};

use super::client::{Client, ClientId};
use super::locks::news::{self, Fate};
use super::queues::Key;
use super::stats::RateLimit;
use crate::extension::{ClientEvent, KeyEvent, LockEvent, Notice, Parts, Role, Topic};
use crate::resp::OwnedArgs;
use crate::store::{Change, Event, Journal};
use crate::time::Instant;

pub struct Loaded {
    pub name: &'static str,
    /// Taken out while its code runs, and for good when the server has stopped.
    pub parts: Option<Box<Parts>>,
    pub has_info: bool,
    pub hook_warnings: RateLimit,
}

/// One of an extension's commands or hooks.
#[derive(Clone, Copy)]
pub struct Place {
    pub owner: usize,
    pub index: usize,
}

pub struct Hook {
    pub place: Place,
    pub topic: Topic,
    /// When a timer next runs.
    pub due: Instant,
}

pub enum Pending {
    /// With the extension whose hook made the change, if one did.
    Key(Change<Key>, Option<usize>),
    Lock(news::Item),
    Connected(u64, String),
    Disconnected(u64),
    Role(Role),
}

#[derive(Default)]
pub struct Extensions {
    pub loaded: Vec<Loaded>,
    /// By the number in `Action::Extension`.
    pub commands: Vec<Place>,
    pub hooks: Vec<Hook>,
    pub has_filters: bool,
    /// Whether there is anything to do before a client's command: filters, or events to deliver.
    pub is_in_line: bool,
    pub has_started: bool,
    pub hears_keys: bool,
    pub pending: Vec<Pending>,
    /// The client that the running hook calls commands as, and that hook's extension.
    pub hook_client: Option<(ClientId, usize)>,
    /// The clients whose next request has been filtered and then had to wait, with what it has become.
    pub screened: HashMap<ClientId, Option<OwnedArgs>>,
    pub chain_warnings: RateLimit,
    role: Option<Role>,
    announced: HashSet<ClientId>,
}

impl Extensions {
    pub fn new(all: Vec<Parts>) -> Self {
        let mut new = Self::default();
        for (owner, parts) in all.into_iter().enumerate() {
            let place = |index| Place { owner, index };
            new.commands.extend((0..parts.commands.len()).map(place));
            let topics = parts.hooks.iter().map(|&(topic, _)| topic);
            new.hooks
                .extend(topics.enumerate().map(|(index, topic)| Hook {
                    place: place(index),
                    topic,
                    due: Instant::NEVER,
                }));
            new.has_filters |= !parts.filters.is_empty();
            new.loaded.push(Loaded {
                name: parts.name,
                has_info: !parts.reporters.is_empty(),
                parts: Some(parts.into()),
                hook_warnings: RateLimit::default(),
            });
        }
        let events = [Topic::Key, Topic::Lock, Topic::Client, Topic::Role];
        new.is_in_line = new.has_filters || new.hooks.iter().any(|it| events.contains(&it.topic));
        new
    }

    pub fn hears(&self, topic: Topic) -> bool {
        self.has_started && self.hooks.iter().any(|hook| hook.topic == topic)
    }

    pub fn is_hook(&self, id: ClientId) -> bool {
        self.hook_client.is_some_and(|(client, _)| client == id)
    }

    /// `actor` sent the command that made them.
    pub fn on_changes(&mut self, changes: &Journal, actor: Option<ClientId>) {
        let maker = (self.hook_client).and_then(|(id, owner)| (actor == Some(id)).then_some(owner));
        for change in changes.iter() {
            self.pending.push(match change {
                Change::Key { event, .. } if !event.alters_value => continue,
                Change::Key { db, key, event } => {
                    // A command only finds that a key has expired.
                    let is_made = event != Event::EXPIRED && event != Event::FIELDS_EXPIRED;
                    let key = key.into();
                    Pending::Key(Change::Key { db, key, event }, maker.filter(|_| is_made))
                }
                Change::Flushed(db) => Pending::Key(Change::Flushed(db), maker),
                Change::Swapped(a, b) => Pending::Key(Change::Swapped(a, b), maker),
            });
        }
    }

    pub fn on_connect(&mut self, client: &Client) {
        if self.hears(Topic::Client) && self.announced.insert(client.id) {
            let address = client.peer.address.clone();
            (self.pending).push(Pending::Connected(client.id.serial(), address));
        }
    }

    pub fn on_disconnect(&mut self, id: ClientId) {
        self.screened.remove(&id);
        if self.announced.remove(&id) {
            self.pending.push(Pending::Disconnected(id.serial()));
        }
    }

    /// The role may be the same as before.
    pub fn on_role(&mut self, role: Role) {
        if self.hears(Topic::Role) && self.role.replace(role) != Some(role) {
            self.pending.push(Pending::Role(role));
        }
    }
}

impl Pending {
    pub fn is_for(&self, hook: &Hook) -> bool {
        match self {
            Self::Key(_, maker) => hook.topic == Topic::Key && *maker != Some(hook.place.owner),
            Self::Lock(_) => hook.topic == Topic::Lock,
            Self::Connected(..) | Self::Disconnected(_) => hook.topic == Topic::Client,
            Self::Role(_) => hook.topic == Topic::Role,
        }
    }

    pub fn notice(&self) -> Notice<'_> {
        match self {
            Self::Key(Change::Key { db, key, event }, _) => Notice::Key(KeyEvent::Changed {
                db: db.number(),
                key,
                name: event.name,
            }),
            Self::Key(Change::Flushed(db), _) => Notice::Key(KeyEvent::Flushed { db: db.number() }),
            Self::Key(Change::Swapped(a, b), _) => Notice::Key(KeyEvent::Swapped {
                dbs: [a.number(), b.number()],
            }),
            Self::Lock(item) => {
                let (db, key, token) = (item.db.number(), &*item.key, item.token);
                Notice::Lock(match item.fate {
                    Fate::Granted => LockEvent::Granted { db, key, token },
                    Fate::Released => LockEvent::Released { db, key, token },
                    Fate::Expired => LockEvent::Expired { db, key, token },
                })
            }
            Self::Connected(id, address) => {
                Notice::Client(ClientEvent::Connected { id: *id, address })
            }
            Self::Disconnected(id) => Notice::Client(ClientEvent::Disconnected { id: *id }),
            Self::Role(role) => Notice::Role(*role),
        }
    }
}
