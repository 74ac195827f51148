//! What is known of one directive.

use std::sync::Arc;

use super::kind::Invalid;
use super::settings::Config;

type Normalize = fn(&[&[u8]]) -> Result<Vec<u8>, Invalid>;

/// Whether `CONFIG SET` may change a directive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    Anytime,
    AtStart,
    /// It would let a client decide where the server writes files.
    Protected,
}

pub enum Effect {
    /// It sets a field of [`Config`].
    Field {
        set: fn(&mut Config, &[&[u8]]) -> Result<(), Invalid>,
        get: fn(&Config) -> Vec<u8>,
        is_list: bool,
    },
    /// It tunes an internal that only Redis or Valkey has. It is checked and remembered.
    Inert(Normalize),
    /// It turns on a feature that keylatch lacks, so only its default is accepted.
    Fixed(Normalize),
}

pub struct Directive {
    pub name: &'static str,
    /// The name that Valkey, or an older version of Redis, uses.
    pub alias: Option<&'static str>,
    pub default: &'static str,
    pub help: &'static str,
    pub change: Change,
    pub effect: Effect,
    /// Its value is part of a login, so it is taken to the letter and kept out of logs.
    pub is_secret: bool,
}

impl Directive {
    pub(super) const fn new(
        name: &'static str,
        default: &'static str,
        effect: Effect,
        help: &'static str,
    ) -> Self {
        Self {
            name,
            alias: None,
            default,
            help,
            change: Change::Anytime,
            effect,
            is_secret: false,
        }
    }

    pub(super) const fn alias(mut self, alias: &'static str) -> Self {
        self.alias = Some(alias);
        self
    }

    pub(super) const fn change(mut self, change: Change) -> Self {
        self.change = change;
        self
    }

    pub(super) const fn secret(mut self) -> Self {
        self.is_secret = true;
        self
    }

    pub fn names(&self) -> impl Iterator<Item = &'static str> + use<> {
        [self.name].into_iter().chain(self.alias)
    }

    pub fn get(&self, config: &Config) -> Vec<u8> {
        match self.effect {
            Effect::Field { get, .. } => get(config),
            Effect::Inert(_) => config.inert.get(self.name).cloned().unwrap_or_default(),
            Effect::Fixed(_) => self.default.into(),
        }
    }

    /// The values that it takes, if they are a few words.
    pub fn choices(&self) -> Vec<&'static str> {
        match self.refusal_of("?") {
            Some(Invalid::NotYesOrNo) => vec!["yes", "no"],
            Some(Invalid::NotOneOf(words)) => words,
            _ => Vec::new(),
        }
    }

    pub(super) fn refusal_of(&self, value: &str) -> Option<Invalid> {
        self.set(&mut Config::default(), &[value.as_bytes()]).err()
    }

    /// A list may also come as one word with spaces in it, as it does from `CONFIG SET`.
    pub fn set(&self, config: &mut Config, words: &[&[u8]]) -> Result<(), Invalid> {
        match (&self.effect, words) {
            (_, []) => Err(Invalid::Count),
            (
                Effect::Field {
                    set, is_list: true, ..
                },
                [word],
            ) => set(
                config,
                &word.split(|&byte| byte == b' ').collect::<Vec<_>>(),
            ),
            // `CONFIG GET` and `CONFIG REWRITE` would make two items of it.
            (Effect::Field { is_list: true, .. }, _)
                if words.iter().any(|word| word.contains(&b' ')) =>
            {
                Err(Invalid::SpaceInItem)
            }
            (Effect::Field { set, .. }, _) => set(config, words),
            (Effect::Inert(normalize), _) => normalize(words)
                .map(|value| _ = Arc::make_mut(&mut config.inert).insert(self.name, value)),
            (Effect::Fixed(normalize), _) if normalize(words)? == self.default.as_bytes() => Ok(()),
            (Effect::Fixed(_), _) => Err(Invalid::Unsupported(self.default)),
        }
    }
}
