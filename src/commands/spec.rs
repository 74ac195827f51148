//! A row of the command table: all that is known of one command. Dispatch, prefetching, `COMMAND`,
//! `HELP` and the command reference all derive from it.

use std::iter::StepBy;
use std::ops::Range;

use super::Outcome;
use crate::resp::Args;
use crate::store::{DbIndex, Store};
use crate::text::number::parse_i64;

/// Commands that share a group in the docs and an ACL category.
pub struct Family<H: 'static> {
    pub group: &'static str,
    /// Such as `@string`. Empty if the commands have only those that follow from their flags.
    pub category: &'static str,
    pub rows: &'static [Row<H>],
}

pub struct Row<H> {
    pub spec: Spec,
    pub handler: H,
}

/// The positions of a request's keys, each with its flags.
pub type KeyPositions = Vec<(usize, &'static str)>;

pub struct Spec {
    /// In lower case. A subcommand is written `client|list`.
    pub name: &'static str,
    /// The number of arguments, the name included; if negative, the least number.
    pub arity: i32,
    /// Flags and further `@categories`, spelled as `COMMAND INFO` spells them.
    pub flags: &'static str,
    keys: [Option<KeySpec>; 3],
    /// For a command whose keys or their flags depend on its options.
    key_finder: Option<fn(Args) -> KeyPositions>,
    /// For a command that can reach keys that its request does not name: fails if this one would.
    pub forbid_indirect_keys: Option<fn(Args) -> Outcome>,
    /// For a `denyoom` command: whether this request stores nothing new after all.
    pub needs_no_memory: Option<fn(&Store, DbIndex, Args) -> bool>,
    /// For a command that a script may call only if it does not ask to wait: whether this request does.
    pub asks_to_block: Option<fn(Args) -> bool>,
    /// Given a word of a request and its position, how many of the words after it are secret.
    pub secrets_after: Option<fn(usize, &[u8]) -> usize>,
    /// For a command that reaches other databases than the selected one: which this request does.
    pub reach: Option<fn(&Args) -> Reach>,
    /// Hints to cluster clients.
    pub tips: &'static str,
    /// The arguments after the name, in the notation of Redis's manual.
    pub syntax: &'static str,
    pub summary: &'static str,
}

/// The databases that a request reaches. A number is the position of an argument that names one.
#[derive(Clone, Copy)]
pub enum Reach {
    Nothing,
    Selected,
    SelectedAnd(usize),
    Both(usize, usize),
    /// The commands after it work in this one.
    Selects(usize),
    All,
}

#[derive(Clone, Copy)]
pub struct KeySpec {
    /// What the command does to these keys, such as `RW access update`.
    pub flags: &'static str,
    pub begin: Begin,
    pub find: FindKeys,
}

/// Where the search for keys begins.
#[derive(Clone, Copy)]
pub enum Begin {
    Index(usize),
    /// After this word, which is looked for from this position on. It needs a `key_finder`.
    Keyword(&'static str, i32),
    /// Only the `key_finder` knows.
    Unknown,
}

#[derive(Clone, Copy)]
pub enum FindKeys {
    /// Every `step`th argument up to `last`, which counts from the beginning of the search or, if
    /// negative, from the end of the request.
    Range { last: i32, step: usize },
    /// A count, then that many keys.
    Counted,
    /// A count, then that many keys, each followed by a value.
    CountedPairs,
    /// The first half of the remaining arguments. It needs a `key_finder`.
    Half,
    /// Only the `key_finder` knows.
    Unknown,
}

impl<H> Row<H> {
    pub const fn new(name: &'static str, arity: i32, flags: &'static str, handler: H) -> Self {
        Self {
            spec: Spec::new(name, arity, flags),
            handler,
        }
    }

    pub const fn doc(mut self, syntax: &'static str, summary: &'static str) -> Self {
        (self.spec.syntax, self.spec.summary) = (syntax, summary);
        self
    }

    pub const fn tips(mut self, tips: &'static str) -> Self {
        self.spec.tips = tips;
        self
    }

    /// One key, at position `at`.
    pub const fn key(self, at: usize, flags: &'static str) -> Self {
        self.keys(at, 0, 1, flags)
    }

    pub const fn keys(self, begin: usize, last: i32, step: usize, flags: &'static str) -> Self {
        self.key_spec(KeySpec {
            flags,
            begin: Begin::Index(begin),
            find: FindKeys::Range { last, step },
        })
    }

    /// A count at position `at`, then that many keys.
    pub const fn counted_keys(self, at: usize, flags: &'static str) -> Self {
        self.key_spec(KeySpec {
            flags,
            begin: Begin::Index(at),
            find: FindKeys::Counted,
        })
    }

    pub const fn key_finder(mut self, finder: fn(Args) -> KeyPositions) -> Self {
        self.spec.key_finder = Some(finder);
        self
    }

    pub const fn indirect_keys(mut self, forbid: fn(Args) -> Outcome) -> Self {
        self.spec.forbid_indirect_keys = Some(forbid);
        self
    }

    pub const fn needs_no_memory_if(mut self, test: fn(&Store, DbIndex, Args) -> bool) -> Self {
        self.spec.needs_no_memory = Some(test);
        self
    }

    pub const fn reach(mut self, reach: fn(&Args) -> Reach) -> Self {
        self.spec.reach = Some(reach);
        self
    }

    pub const fn blocks_if(mut self, test: fn(Args) -> bool) -> Self {
        self.spec.asks_to_block = Some(test);
        self
    }

    pub const fn secrets(mut self, after: fn(usize, &[u8]) -> usize) -> Self {
        self.spec.secrets_after = Some(after);
        self
    }

    /// Every word after the one at position `AT` is secret.
    pub const fn secret_after<const AT: usize>(self) -> Self {
        self.secrets(|at, _| if at == AT { usize::MAX } else { 0 })
    }

    pub const fn key_spec(mut self, spec: KeySpec) -> Self {
        let mut index = 0;
        while self.spec.keys[index].is_some() {
            index += 1;
        }
        self.spec.keys[index] = Some(spec);
        self
    }
}

impl Spec {
    const fn new(name: &'static str, arity: i32, flags: &'static str) -> Self {
        Self {
            name,
            arity,
            flags,
            keys: [None; 3],
            key_finder: None,
            forbid_indirect_keys: None,
            needs_no_memory: None,
            asks_to_block: None,
            secrets_after: None,
            reach: None,
            tips: "",
            syntax: "",
            summary: "",
        }
    }

    #[inline]
    pub fn accepts(&self, len: usize) -> bool {
        let arity = self.arity.unsigned_abs() as usize;
        len == arity || (self.arity < 0 && len > arity)
    }

    pub fn key_specs(&self) -> impl Iterator<Item = &KeySpec> + Clone {
        self.keys.iter().flatten()
    }

    /// The keys of a whole request. `None` if its arguments do not say where they are.
    pub fn find_keys(&self, request: &Args) -> Option<KeyPositions> {
        if let Some(finder) = self.key_finder {
            return Some(finder(request.clone()));
        }
        let mut keys = Vec::new();
        for spec in self.key_specs().filter(|spec| spec.flags != "not_key") {
            keys.extend(spec.positions(request)?.map(|at| (at, spec.flags)));
        }
        Some(keys)
    }

    /// The position of the first key that passes `test`. Only a `key_finder` allocates.
    pub fn first_key_where(
        &self,
        request: &Args,
        test: impl Fn(usize, &str) -> bool,
    ) -> Option<usize> {
        if let Some(finder) = self.key_finder {
            let mut keys = finder(request.clone()).into_iter();
            return keys.find_map(|(at, flags)| test(at, flags).then_some(at));
        }
        self.key_specs()
            .filter(|spec| spec.flags != "not_key")
            .find_map(|spec| spec.positions(request)?.find(|&at| test(at, spec.flags)))
    }

    /// Shows `each` the keys of a whole request, or its shard channels, which have slots too.
    #[inline]
    pub fn each_key<'a>(&self, request: &Args<'a>, each: impl FnMut(&'a [u8])) {
        let word = |at| request.get(at);
        match (self.key_finder, self.only_key()) {
            (Some(finder), _) => finder(request.clone())
                .into_iter()
                .filter_map(|(at, _)| word(at))
                .for_each(each),
            (None, Some(at)) => word(at).into_iter().for_each(each),
            (None, None) => (self.key_specs().filter_map(|spec| spec.positions(request)))
                .flatten()
                .filter_map(word)
                .for_each(each),
        }
    }

    /// A request's words, with the secret ones replaced. It errs on the side of hiding.
    pub fn redact<'a>(&self, request: &Args<'a>) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let (secrets_after, mut hidden) = (self.secrets_after, 0);
        request.clone().enumerate().map(move |(index, word)| {
            let is_secret = hidden > 0;
            let secrets_after = secrets_after.map_or(0, |count| count(index, word));
            hidden = secrets_after.max(hidden - usize::from(is_secret));
            if is_secret { b"(redacted)" } else { word }
        })
    }

    /// The position of the key, if every request has one key and has it there.
    pub fn only_key(&self) -> Option<usize> {
        match self.keys {
            [
                Some(KeySpec {
                    begin: Begin::Index(at),
                    find: FindKeys::Range { last: 0, .. },
                    ..
                }),
                None,
                _,
            ] => Some(at),
            _ => None,
        }
    }
}

impl KeySpec {
    /// `None` if the request's arguments do not say where these keys are.
    #[inline]
    pub fn positions(&self, request: &Args) -> Option<StepBy<Range<usize>>> {
        let Begin::Index(begin) = self.begin else {
            return None;
        };
        let (first, end, step) = match self.find {
            FindKeys::Range {
                last: last @ 0..,
                step,
            } => (begin, begin + last as usize + 1, step),
            FindKeys::Range { last, step } => (
                begin,
                request.len().checked_add_signed(last as isize + 1)?,
                step,
            ),
            FindKeys::Counted | FindKeys::CountedPairs => {
                let step = 1 + usize::from(matches!(self.find, FindKeys::CountedPairs));
                let count = u32::try_from(parse_i64(request.get(begin)?)?).ok()?;
                (begin + 1, begin + 1 + count as usize * step, step)
            }
            FindKeys::Half | FindKeys::Unknown => return None,
        };

        (end <= request.len()).then(|| (first..end).step_by(step))
    }
}
