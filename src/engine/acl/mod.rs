//! Access control: who a client is, and which commands, keys and channels are open to it.
//!
//! A `User` never changes. A change makes a new one, which replaces the old in the table and in its
//! clients, so a check looks nothing up and a refused change leaves no trace. The log's client and
//! the link to a primary have no user, and are never checked.

mod allowed;
mod check;
mod commands;
mod file;
mod log;
mod names;
mod ordered;
mod rules;
mod selector;
mod user;

pub use check::{enforce, is_permitted, may_read};
pub use commands::FAMILY;
pub use file::SetupError;
pub use names::Names;
pub use user::{DEFAULT, User};

use std::collections::BTreeMap;
use std::sync::Arc;

use super::call::Call;
use super::client::Client;
use super::info::Report;
use super::{ClientId, Engine};
use crate::config::Config;
use log::{Log, Reason};

/// By name. The default user is always there.
type Users = BTreeMap<Vec<u8>, Arc<User>>;

pub struct Acl {
    users: Users,
    pub names: Names,
    log: Log,
    /// Whether a client may do without `AUTH`.
    is_open: bool,
}

impl Acl {
    /// With only the default user. [`Acl::load`] reads the others, which can fail.
    pub fn new(config: &Config) -> Self {
        let user = Arc::new(User::implied(&config.requirepass));
        Self::with([(DEFAULT.into(), user)].into(), Names::default())
    }

    pub fn load(config: &Config) -> Result<Self, SetupError> {
        Ok(Self::with(file::load(config)?, Names::new(config)?))
    }

    fn with(users: Users, names: Names) -> Self {
        let mut acl = Self {
            users,
            names,
            log: Log::default(),
            is_open: false,
        };
        acl.note_default_user();
        acl
    }

    fn note_default_user(&mut self) {
        self.is_open = self.default_user().is_on && self.default_user().needs_no_password;
    }

    #[inline]
    pub fn is_open(&self) -> bool {
        self.is_open
    }

    pub fn default_user(&self) -> &Arc<User> {
        &self.users[DEFAULT]
    }

    pub fn has_user(&self, name: &[u8]) -> bool {
        self.users.contains_key(name)
    }

    /// Makes a client what it is when it connects.
    pub fn log_out(&self, client: &mut Client) {
        client.is_authenticated = self.is_open;
        assign(client, self.default_user().clone());
    }

    /// A line for each user.
    pub fn describe(&self) -> Vec<Vec<u8>> {
        self.users.values().map(|user| user.describe()).collect()
    }

    /// How many logins, commands, keys and channels have been denied.
    pub fn denials(&self) -> [u64; 4] {
        self.log.denials
    }

    pub fn reset_stats(&mut self) {
        self.log.denials = Default::default();
    }
}

fn assign(client: &mut Client, user: Arc<User>) {
    client.is_checked = !user.selectors().any(|it| it.is_unrestricted());
    client.user = Some(user);
}

/// Returns whether the client is now that user. `command` is what a failure is logged under.
pub fn log_in(call: &mut Call, command: &str, name: &[u8], password: &[u8]) -> bool {
    // Hashing first keeps the time taken from showing whether there is such a user.
    let hash = user::hash(password);
    let user = call.engine.acl.users.get(name);
    let Some(user) = user.filter(|user| user.accepts(&hash)).cloned() else {
        log::record(call, Reason::Auth, command.as_bytes(), name);
        return false;
    };
    call.client_mut().is_authenticated = true;
    assign(call.client_mut(), user);
    true
}

/// Follows a `CONFIG SET`, which has replaced `old`.
pub fn reconfigure(engine: &mut Engine, old: &Config) {
    engine.acl.log.truncate(engine.config.access.log_max_len);
    if engine.config.requirepass != old.requirepass {
        let mut user = User::clone(engine.acl.default_user());
        user.set_only_password(&engine.config.requirepass);
        put(engine, user);
    }
}

/// Adds a user, or replaces the one of its name.
fn put(engine: &mut Engine, user: User) {
    let old = engine.acl.users.insert(user.name.clone(), Arc::new(user));
    engine.acl.note_default_user();
    if old.is_some_and(|old| Arc::strong_count(&old) > 1) {
        update_clients(engine, |_| true);
    }
}

/// Gives clients the present form of their users. It closes those whose user is gone or does not
/// `stay`, and the subscribers to what their user has lost.
fn update_clients(engine: &mut Engine, stays: impl Fn(&User) -> bool) {
    let outdated = |client: &Client| {
        let old = client.user.as_ref()?;
        match engine.acl.users.get(&old.name).filter(|new| stays(new)) {
            Some(new) if Arc::ptr_eq(old, new) => None,
            new => Some((client.id, old.clone(), new.cloned())),
        }
    };
    let changes: Vec<_> = engine.clients.iter().filter_map(outdated).collect();
    for (id, old, new) in changes {
        let is_closed = (new.as_ref()).is_none_or(|new| loses_a_topic(engine, id, &old, new));
        // The client may be in the middle of a transaction, whose rest must not run as anyone else.
        let nobody = || Arc::new(User::blank(&old.name, Default::default()));
        assign(&mut engine.clients[id], new.unwrap_or_else(nobody));
        if is_closed {
            engine.kill(id);
        }
    }
}

fn loses_a_topic(engine: &Engine, id: ClientId, old: &User, new: &User) -> bool {
    // Most changes leave the channels alone, and need not match every subscription again.
    let keeps_patterns = || {
        let mut news = new.selectors();
        old.selectors().all(|old| {
            (news.next())
                .is_some_and(|new| old.channel_patterns().all(|it| new.has_channel_pattern(it)))
        })
    };
    engine.clients[id].is_subscriber
        && !keeps_patterns()
        && (engine.pubsub.subscriptions(id))
            .any(|(kind, name)| !new.selectors().any(|it| check::has_topic(it, kind, name)))
}

/// The last fields of INFO's `stats`.
pub fn report(engine: &Engine, report: &mut Report) {
    let names = ["auth", "cmd", "key", "channel"];
    for (name, count) in names.into_iter().zip(engine.acl.denials()) {
        report.field(format_args!("acl_access_denied_{name}"), count);
    }
}
