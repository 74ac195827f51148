//! What can happen to a key, under the names of Redis's keyspace notifications.

/// The groups of events that `notify-keyspace-events` chooses from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Generic,
    String,
    Expired,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Event {
    pub name: &'static str,
    pub class: Class,
}

impl Class {
    pub const fn event(self, name: &'static str) -> Event {
        Event { name, class: self }
    }
}

impl Event {
    pub const DEL: Self = Class::Generic.event("del");
    pub const EXPIRE: Self = Class::Generic.event("expire");
    pub const PERSIST: Self = Class::Generic.event("persist");
    pub const SET: Self = Class::String.event("set");
    pub const EXPIRED: Self = Class::Expired.event("expired");
}
