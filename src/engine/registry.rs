//! The command table, as data: every family's rows, indexed by name.
//!
//! A row names a server command's handler by number, so this needs no handler and everything may use it.

use std::collections::BTreeMap;
use std::sync::OnceLock;

use crate::commands::{self, Begin, Family, FindKeys, KeySpec, Spec};
use crate::resp::Args;

/// Redis's ACL categories, in the order that it lists them.
pub const CATEGORIES: &str = "@keyspace @read @write @set @sortedset @list @hash @string @array @bitmap @hyperloglog @geo \
    @stream @pubsub @admin @fast @slow @blocking @dangerous @connection @transaction @scripting";

const SLOTS: usize = 2048;

bitflags::bitflags! {
    /// In the order that `COMMAND INFO` lists them.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Flags: u64 {
        const WRITE = 1 << 0;
        const READONLY = 1 << 1;
        const DENYOOM = 1 << 2;
        const ADMIN = 1 << 3;
        const PUBSUB = 1 << 4;
        const NOSCRIPT = 1 << 5;
        const BLOCKING = 1 << 6;
        const LOADING = 1 << 7;
        const STALE = 1 << 8;
        const SKIP_MONITOR = 1 << 9;
        const SKIP_SLOWLOG = 1 << 10;
        const FAST = 1 << 11;
        const NO_AUTH = 1 << 12;
        const NO_MANDATORY_KEYS = 1 << 13;
        const NO_ASYNC_LOADING = 1 << 14;
        const NO_MULTI = 1 << 15;
        const MOVABLEKEYS = 1 << 16;
        const ALLOW_BUSY = 1 << 17;
        /// It takes no longer than reading its arguments did, though Redis does not call it fast.
        const BRIEF = 1 << 18;
        /// It runs at once inside `MULTI`.
        const UNQUEUED = 1 << 19;
        /// It is no write, yet waits like one during `CLIENT PAUSE WRITE`.
        const MAY_REPLICATE = 1 << 20;
        /// A subscriber may send it in RESP2.
        const WHILE_SUBSCRIBED = 1 << 21;
        /// An AOF or a replica gets what its keys have become, and not the command.
        const EFFECTS = 1 << 22;
        /// It runs the queued commands, and so has their flags. Refusing it ends the transaction.
        const RUNS_QUEUE = 1 << 23;
        /// It fails while the disk refuses writes, which is how a load balancer learns of that.
        const HEALTH_CHECK = 1 << 24;
        /// Even a writable replica refuses it, since tokens have one source.
        const PRIMARY_ONLY = 1 << 25;
        /// It does not use up a `CLIENT CACHING`.
        const KEEPS_CACHING = 1 << 26;
        /// Its first argument is a script's source, a script's SHA-1, or a function's name.
        const RUNS_SOURCE = 1 << 27;
        const RUNS_SHA = 1 << 28;
        const RUNS_FUNCTION = 1 << 29;
        /// Its first argument is a channel; or all are channels; or all are patterns of channels.
        const NAMES_CHANNEL = 1 << 30;
        const NAMES_CHANNELS = 1 << 31;
        const NAMES_PATTERNS = 1 << 32;
        /// It adds to the number in a string: its second argument, or else one.
        const ADDS_INTEGER = 1 << 33;
        const ADDS_FLOAT = 1 << 34;
        /// It brings a key from another server, so it needs no `ASKING` before it.
        const IMPORTS_KEY = 1 << 35;
        /// It takes keys to another server, so it runs though some have gone already.
        const EXPORTS_KEYS = 1 << 36;
        /// In a group, the node that is asked answers it. Any other command goes to the leader.
        const PER_NODE = 1 << 37;
        /// Any node can answer it, but once a client is relayed the leader does.
        const ANY_NODE = 1 << 38;
        /// It changes who the client is or how it is answered, which the node that relays it must know too.
        const SESSION = 1 << 39;
        /// A group refuses it.
        const LONE_SERVER = 1 << 40;
        const OPENS_QUEUE = 1 << 41;
        const ENDS_QUEUE = 1 << 42;
        /// It carries what a member has answered a client that it relays.
        const PASSES = 1 << 43;
        /// It is an extension's, and acts only through the commands that it calls.
        const COMPOSED = 1 << 63;
    }
}

impl Flags {
    /// Those that Redis does not have, and `COMMAND INFO` does not show.
    pub const PRIVATE: Self = Self::from_bits_truncate(!(Self::BRIEF.bits() - 1));
}

#[derive(Clone, Copy)]
pub enum Action {
    Data(commands::Handler),
    /// Its place among the rows that the registry was made from.
    Server(u16),
    /// Its place among the commands that extensions have added.
    Extension(u16),
}

/// What is worth loading into the cache before a command runs.
#[derive(Clone, Copy, PartialEq)]
pub enum Prefetch {
    Nothing,
    /// The key at this position.
    Key(usize),
    Keys,
    /// The first argument's collection, and in it the member that the second or the last one names.
    Collection {
        member_is_last: bool,
    },
}

impl Prefetch {
    fn of(spec: &Spec, group: &str) -> Self {
        match (spec.only_key(), group) {
            (Some(1), "hash" | "set" | "list" | "sorted-set") => Self::Collection {
                member_is_last: group == "sorted-set",
            },
            (Some(at), _) => Self::Key(at),
            _ if matches!(
                spec.key_specs().next(),
                Some(KeySpec {
                    begin: Begin::Index(_),
                    ..
                })
            ) =>
            {
                Self::Keys
            }
            _ => Self::Nothing,
        }
    }
}

/// A row of the table, with what follows from it.
pub struct Command {
    pub spec: &'static Spec,
    /// Its place in [`Registry::every`].
    pub index: usize,
    pub action: Action,
    pub flags: Flags,
    /// 1, or 2 for a subcommand.
    pub name_words: usize,
    pub prefetch: Prefetch,
    pub group: &'static str,
    category: &'static str,
    pub subcommands: Vec<Command>,
    /// What `COMMAND` says of it in RESP2 and in RESP3, once that has been asked.
    pub descriptions: [OnceLock<Box<[u8]>>; 2],
}

impl Command {
    fn new(
        spec: &'static Spec,
        action: Action,
        group: &'static str,
        category: &'static str,
    ) -> Self {
        let flag = |word: &str| {
            Flags::from_name(&word.to_uppercase()).expect("a row names only known flags")
        };
        let mut flags: Flags = spec
            .flags
            .split_whitespace()
            .filter(|word| !word.starts_with('@'))
            .map(flag)
            .collect();
        let is_fixed =
            |begin, find| matches!((begin, find), (Begin::Index(_), FindKeys::Range { .. }));
        flags.set(
            Flags::MOVABLEKEYS,
            !spec.key_specs().all(|keys| is_fixed(keys.begin, keys.find)),
        );
        Self {
            spec,
            index: 0,
            action,
            flags,
            name_words: spec.name.split('|').count(),
            prefetch: Prefetch::of(spec, group),
            group,
            category,
            subcommands: Vec::new(),
            descriptions: Default::default(),
        }
    }

    /// Whether it does nothing but hold subcommands.
    pub fn is_container(&self) -> bool {
        !self.subcommands.is_empty() && !self.spec.accepts(1)
    }

    pub fn with_subcommands(&self) -> impl Iterator<Item = &Self> + Clone {
        [self].into_iter().chain(&self.subcommands)
    }

    pub fn subcommand(&self, name: &[u8]) -> Option<&Self> {
        let prefix = self.spec.name.len() + 1;
        self.subcommands
            .iter()
            .find(|command| command.spec.name.as_bytes()[prefix..].eq_ignore_ascii_case(name))
    }

    /// This command, or the subcommand of it that a request names.
    #[inline]
    pub fn choose(&self, request: &Args) -> Option<&Self> {
        if self.subcommands.is_empty() {
            return Some(self);
        }
        request
            .get(1)
            .map_or(Some(self), |name| self.subcommand(name))
    }

    pub fn categories(&self) -> impl Iterator<Item = &'static str> + Clone {
        let has = |flag| self.flags.contains(flag);
        CATEGORIES.split_whitespace().filter(move |&category| {
            let follows_from_flags = match category {
                "@read" => has(Flags::READONLY) && self.category != "@scripting",
                "@write" => has(Flags::WRITE),
                "@admin" | "@dangerous" => has(Flags::ADMIN),
                "@pubsub" => has(Flags::PUBSUB),
                "@blocking" => has(Flags::BLOCKING),
                "@fast" => has(Flags::FAST),
                "@slow" => !has(Flags::FAST),
                _ => false,
            };
            follows_from_flags
                || (category == self.category && !self.is_container())
                || self
                    .spec
                    .flags
                    .split_whitespace()
                    .any(|word| word == category)
        })
    }
}

pub struct Registry {
    commands: Vec<Command>,
    /// An open-addressing table of indexes into `commands`.
    slots: Box<[u16; SLOTS]>,
    /// The `index` of each command in a category. A file may name them for each of thousands of users.
    categories: BTreeMap<&'static [u8], Vec<usize>>,
}

impl Registry {
    /// The data commands, these server commands, and those that extensions have added.
    pub fn new<H>(server: &[&'static Family<H>], added: &'static [Spec]) -> Self {
        fn rows<H: 'static>(
            families: impl Iterator<Item = &'static Family<H>>,
            mut action: impl FnMut(&H) -> Action,
        ) -> impl Iterator<Item = Command> {
            let rows = families.flat_map(|family| family.rows.iter().map(move |row| (family, row)));
            rows.map(move |(family, row)| {
                Command::new(
                    &row.spec,
                    action(&row.handler),
                    family.group,
                    family.category,
                )
            })
        }
        let mut numbers = 0..;
        let (mut commands, subcommands): (Vec<_>, Vec<_>) =
            rows(commands::families(), |&handler| Action::Data(handler))
                .chain(rows(server.iter().copied(), |_| {
                    Action::Server(numbers.next().unwrap_or_default())
                }))
                .chain(added.iter().zip(0..).map(|(spec, number)| {
                    Command::new(spec, Action::Extension(number), "module", "")
                }))
                .partition(|command| command.name_words == 1);
        for subcommand in subcommands {
            let name = subcommand.spec.name.split('|').next();
            let parent = commands
                .iter_mut()
                .find(|command| Some(command.spec.name) == name);
            parent
                .expect("a subcommand's container has a row")
                .subcommands
                .push(subcommand);
        }
        let mut indexes = 0..;
        for command in &mut commands {
            command.index = indexes.next().unwrap_or_default();
            for (subcommand, index) in command.subcommands.iter_mut().zip(&mut indexes) {
                subcommand.index = index;
            }
        }
        let mut slots = Box::new([u16::MAX; SLOTS]);
        for (index, command) in commands.iter().enumerate() {
            let mut slot = home(command.spec.name.as_bytes());
            while slots[slot] != u16::MAX {
                slot = (slot + 1) % SLOTS;
            }
            slots[slot] = index as u16;
        }
        let mut categories = BTreeMap::<_, Vec<_>>::new();
        for command in commands.iter().flat_map(Command::with_subcommands) {
            for name in command.categories() {
                categories
                    .entry(name.as_bytes())
                    .or_default()
                    .extend(command.with_subcommands().map(|it| it.index));
            }
        }
        Self {
            commands,
            slots,
            categories,
        }
    }

    /// The indexes of the commands in a category such as `@read`.
    pub fn category(&self, name: &[u8]) -> Option<&[usize]> {
        self.categories.get(name).map(Vec::as_slice)
    }

    /// How many commands and subcommands there are.
    pub fn len(&self) -> usize {
        self.commands
            .last()
            .map_or(0, |last| last.index + 1 + last.subcommands.len())
    }

    /// The commands that are not subcommands.
    pub fn all(&self) -> &[Command] {
        &self.commands
    }

    /// Each command, followed by its subcommands.
    pub fn every(&self) -> impl Iterator<Item = &Command> + Clone {
        self.all().iter().flat_map(Command::with_subcommands)
    }

    /// The command with a full name such as `get` or `client|list`.
    pub fn named(&self, name: &[u8]) -> Option<&Command> {
        match name.iter().position(|&byte| byte == b'|') {
            Some(at) => self.find(&name[..at])?.subcommand(&name[at + 1..]),
            None => self.find(name),
        }
    }

    #[inline]
    pub fn find(&self, name: &[u8]) -> Option<&Command> {
        let mut slot = home(name);
        loop {
            let command = self.commands.get(usize::from(self.slots[slot]))?;
            let known = command.spec.name.as_bytes();
            if known.len() == name.len()
                && known
                    .iter()
                    .zip(name)
                    .all(|(known, byte)| *known == byte.to_ascii_lowercase())
            {
                return Some(command);
            }
            slot = (slot + 1) % SLOTS;
        }
    }

    /// The command or subcommand that a request asks for.
    #[inline]
    pub fn resolve(&self, request: &Args) -> Option<&Command> {
        self.find(request.get(0)?)?.choose(request)
    }
}

/// A hash of a name's length and ends, whatever its case.
#[inline]
fn home(name: &[u8]) -> usize {
    let [first, second, .., last] = *name else {
        return 0;
    };
    let word = u32::from_le_bytes([first, second, last, name.len() as u8]) | 0x2020_2020;
    (word.wrapping_mul(0x9e37_79b1) >> (u32::BITS - SLOTS.ilog2())) as usize
}
