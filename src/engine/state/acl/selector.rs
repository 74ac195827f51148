//! One set of commands, databases, keys and channels. A request must fit within a single selector.

use super::allowed::Allowed;
use super::databases::Databases;
use super::ordered::Ordered;
use super::rules::{RuleError, is_one_word};
use crate::config::access::Channels;
use crate::engine::registry::Registry;
use crate::text::glob;

bitflags::bitflags! {
    #[derive(Clone, Copy, Default, PartialEq, Eq)]
    pub struct Rights: u8 {
        const READ = 1;
        const WRITE = 2;
    }
}

#[derive(Clone, Default)]
pub struct Selector {
    pub commands: Allowed,
    pub databases: Databases,
    keys: Ordered<Rights>,
    /// `allkeys` or `~*` was given, after which a pattern is taken for a mistake.
    is_closed_to_keys: bool,
    channels: Ordered<()>,
}

impl Selector {
    pub fn new(channels: Channels) -> Self {
        let mut selector = Self::default();
        if channels == Channels::All {
            selector.channels.entry(b"*");
        }
        selector
    }

    pub fn apply(&mut self, rule: &[u8], registry: &Registry) -> Result<(), RuleError> {
        match (&rule.to_ascii_lowercase()[..], rule) {
            (b"allkeys" | b"~*", _) => {
                self.keys.clear();
                (*self.keys.entry(b"*"), self.is_closed_to_keys) = (Rights::all(), true);
            }
            (b"resetkeys", _) => (self.keys, self.is_closed_to_keys) = Default::default(),
            (b"allchannels" | b"&*", _) => {
                self.channels.clear();
                self.channels.entry(b"*");
            }
            (b"resetchannels", _) => self.channels.clear(),
            (b"alldbs", _) => self.databases = Databases::All,
            (b"resetdbs", _) => self.databases = Databases::Only([].into()),
            ([b'd', b'b', b'=', list @ ..], _) => self.databases = Databases::parse(list)?,
            (b"allcommands", _) => self.commands = Allowed::everything(true),
            (b"nocommands", _) => self.commands = Allowed::everything(false),
            (_, [b'+', name @ ..]) => self.commands.apply(name, true, registry)?,
            (_, [b'-', name @ ..]) => self.commands.apply(name, false, registry)?,
            (_, [b'~' | b'%', ..]) if self.is_closed_to_keys => {
                return Err(RuleError::AfterAllKeys);
            }
            (_, [b'&', ..]) if self.has_all_channels() => return Err(RuleError::AfterAllChannels),
            _ if !is_one_word(rule) => return Err(RuleError::Syntax),
            (_, [b'~', pattern @ ..]) => self.add_keys(pattern, Rights::all()),
            (_, [b'%', rest @ ..]) => {
                let mut parts = rest.splitn(2, |&byte| byte == b'~');
                let rights = match &parts.next().unwrap_or_default().to_ascii_uppercase()[..] {
                    b"R" => Rights::READ,
                    b"W" => Rights::WRITE,
                    b"RW" | b"WR" => Rights::all(),
                    _ => return Err(RuleError::Syntax),
                };
                self.add_keys(parts.next().unwrap_or_default(), rights);
            }
            (_, [b'&', pattern @ ..]) => _ = self.channels.entry(pattern),
            _ => return Err(RuleError::Syntax),
        }
        Ok(())
    }

    fn add_keys(&mut self, pattern: &[u8], rights: Rights) {
        *self.keys.entry(pattern) |= rights;
        // `%R~* %W~*` is described as `~*`, and no pattern beside that would load again.
        if self.has_all_keys(Rights::all()) {
            self.keys.clear();
            *self.keys.entry(b"*") = Rights::all();
        }
    }

    pub fn has_all_keys(&self, needed: Rights) -> bool {
        (self.keys.get(b"*")).is_some_and(|rights| rights.contains(needed))
    }

    /// One pattern must give all the rights, as in Redis.
    pub fn has_key(&self, key: &[u8], needed: Rights) -> bool {
        (self.keys.iter())
            .any(|(pattern, rights)| rights.contains(needed) && glob::matches(pattern, key))
    }

    pub fn has_all_channels(&self) -> bool {
        self.channels.get(b"*").is_some()
    }

    pub fn has_channel(&self, channel: &[u8]) -> bool {
        (self.channel_patterns()).any(|pattern| glob::matches(pattern, channel))
    }

    /// A subscriber's pattern must be one of the selector's, letter for letter.
    pub fn has_channel_pattern(&self, pattern: &[u8]) -> bool {
        self.has_all_channels() || self.channels.get(pattern).is_some()
    }

    pub fn channel_patterns(&self) -> impl Iterator<Item = &[u8]> {
        self.channels.iter().map(|(pattern, ())| pattern)
    }

    pub fn is_unrestricted(&self) -> bool {
        self.commands.has_all()
            && self.databases.has_all()
            && self.has_all_keys(Rights::all())
            && self.has_all_channels()
    }

    pub fn describe_keys(&self) -> Vec<Vec<u8>> {
        let describe = |(pattern, &rights)| {
            let prefix = match rights {
                Rights::READ => "%R~",
                Rights::WRITE => "%W~",
                _ => "~",
            };
            [prefix.as_bytes(), pattern].concat()
        };
        self.keys.in_order().map(describe).collect()
    }

    pub fn describe_channels(&self) -> Vec<Vec<u8>> {
        let patterns = self.channels.in_order();
        patterns.map(|(name, ())| [b"&", name].concat()).collect()
    }

    /// The rules that make this selector, whatever `acl-pubsub-default` is.
    pub fn describe(&self) -> Vec<Vec<u8>> {
        let mut rules = self.describe_keys();
        rules.extend((!self.has_all_channels()).then(|| b"resetchannels".to_vec()));
        rules.extend(self.describe_channels());
        rules.extend(self.databases.describe());
        rules.extend(self.commands.describe());
        rules
    }
}
