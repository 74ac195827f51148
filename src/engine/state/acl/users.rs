//! Access control: who a client is, and which commands, keys and channels are open to it.
//!
//! A `User` never changes. A change makes a new one, which replaces the old in the table and in its
//! clients, so a check looks nothing up and a refused change leaves no trace. The client that
//! replays the AOF or the Raft log, and the link to a primary, have no user and are never checked.

use std::sync::Arc;

use super::file::{self, SetupError};
use super::log::Log;
use super::names::Names;
use super::user::{DEFAULT, User, Users};
use crate::config::Config;
use crate::engine::registry::Registry;
use crate::engine::state::client::Client;

pub struct Acl {
    pub users: Users,
    pub names: Names,
    pub log: Log,
    /// Whether a client may do without `AUTH`.
    is_open: bool,
}

impl Acl {
    /// With only the default user. [`Acl::load`] reads the others, which can fail.
    pub fn new(config: &Config, registry: &'static Registry) -> Self {
        let user = Arc::new(User::implied(&config.requirepass, registry));
        Self::with([(DEFAULT.into(), user)].into(), Names::original(registry))
    }

    pub fn load(config: &Config, registry: &'static Registry) -> Result<Self, SetupError> {
        match (file::load(config, registry), Names::new(config, registry)) {
            (Ok(users), Ok(names)) => Ok(Self::with(users, names)),
            (Err(first), Err(second)) => Err(first.and(second)),
            (Err(error), _) | (_, Err(error)) => Err(error),
        }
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

    pub fn note_default_user(&mut self) {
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
        client.identity.is_authenticated = self.is_open;
        assign(client, self.default_user().clone());
    }

    /// A line for each user.
    pub fn describe(&self) -> Vec<Vec<u8>> {
        self.users.values().map(|user| user.describe()).collect()
    }

    /// How many logins, commands, keys, channels, certificates and databases have been denied.
    pub fn denials(&self) -> [u64; 6] {
        self.log.denials
    }

    pub fn reset_stats(&mut self) {
        self.log.denials = Default::default();
    }
}

pub fn assign(client: &mut Client, user: Arc<User>) {
    client.identity.is_checked = !user.selectors().any(|it| it.is_unrestricted());
    client.identity.user = Some(user);
}
