//! What can happen to a key, under the names of Redis's keyspace notifications.

/// The groups of events that `notify-keyspace-events` chooses from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Generic,
    String,
    List,
    Set,
    Hash,
    SortedSet,
    Stream,
    Array,
    Expired,
    Evicted,
    Miss,
    New,
    Overwritten,
    TypeChanged,
    /// A change that Redis sends no notification for.
    Unannounced,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Event {
    pub name: &'static str,
    pub class: Class,
    /// Whether it aborts a `WATCH` and invalidates cached copies.
    pub alters_value: bool,
    /// Whether it can end a client's wait for the key.
    pub wakes: bool,
}

impl Class {
    pub const fn event(self, name: &'static str) -> Event {
        Event {
            name,
            class: self,
            alters_value: true,
            wakes: true,
        }
    }

    /// An event that Redis does not count as a change of the value, such as a new consumer group.
    pub const fn aside(self, name: &'static str) -> Event {
        Event {
            name,
            class: self,
            alters_value: false,
            wakes: false,
        }
    }
}

impl Event {
    pub const DEL: Self = Class::Generic.event("del");
    pub const EXPIRE: Self = Class::Generic.event("expire");
    pub const PERSIST: Self = Class::Generic.event("persist");
    pub const SET: Self = Class::String.event("set");
    pub const EXPIRED: Self = Class::Expired.event("expired");
    pub const EVICTED: Self = Class::Evicted.event("evicted");
    pub const FIELDS_EXPIRED: Self = Class::Hash.event("hexpired");
    pub const MISS: Self = Class::Miss.aside("keymiss");
    pub const NEW: Self = Class::New.aside("new");
    pub const OVERWRITTEN: Self = Class::Overwritten.aside("overwritten");
    pub const TYPE_CHANGED: Self = Class::TypeChanged.aside("type_changed");

    pub const fn waking(self, wakes: bool) -> Self {
        Self { wakes, ..self }
    }
}
