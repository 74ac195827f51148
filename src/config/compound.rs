//! The values that have a grammar of their own.

use super::kind::{Integer, Invalid, Kind, List, Text};
use crate::text::number::{parse_i64, parse_size};

bitflags::bitflags! {
    /// `notify-keyspace-events`.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Notify: u32 {
        const GENERIC = 1 << 0;
        const STRING = 1 << 1;
        const LIST = 1 << 2;
        const SET = 1 << 3;
        const HASH = 1 << 4;
        const SORTED_SET = 1 << 5;
        const EXPIRED = 1 << 6;
        const EVICTED = 1 << 7;
        const STREAM = 1 << 8;
        const MODULE = 1 << 9;
        const ARRAY = 1 << 10;
        const NEW = 1 << 11;
        const OVERWRITTEN = 1 << 12;
        const TYPE_CHANGED = 1 << 13;
        const KEYSPACE = 1 << 14;
        const KEYEVENT = 1 << 15;
        const MISS = 1 << 16;
        const SUBKEYSPACE = 1 << 17;
        const SUBKEYEVENT = 1 << 18;
        const SUBKEYSPACE_ITEM = 1 << 19;
        const SUBKEYSPACE_EVENT = 1 << 20;
    }
}

impl Notify {
    /// The channels that name a hash's fields.
    pub const FIELD_CHANNELS: Self = Self::SUBKEYSPACE
        .union(Self::SUBKEYEVENT)
        .union(Self::SUBKEYSPACE_ITEM)
        .union(Self::SUBKEYSPACE_EVENT);
}

/// The letter of each flag, from the lowest bit.
const LETTERS: &[u8] = b"g$lshzxetdanocKEmSTIV";
/// What `A` stands for.
const ALL: Notify = Notify::from_bits_retain(Notify::NEW.bits() - 1);

pub struct EventLetters;

impl Kind<Notify> for EventLetters {
    fn parse(&self, words: &[&[u8]]) -> Result<Notify, Invalid> {
        let flag = |letter| match LETTERS.iter().position(|&known| known == letter) {
            Some(bit) => Ok(Notify::from_bits_retain(1 << bit)),
            None if letter == b'A' => Ok(ALL),
            None => Err(Invalid::EventClass),
        };
        Text.parse(words)?.into_iter().map(flag).collect()
    }

    fn show(&self, &value: &Notify) -> Vec<u8> {
        let (all, rest) = if value.contains(ALL) {
            (Some(b'A'), value - ALL)
        } else {
            (None, value)
        };
        all.into_iter()
            .chain(
                rest.iter()
                    .map(|flag| LETTERS[flag.bits().ilog2() as usize]),
            )
            .collect()
    }
}

/// A client is closed at `hard` unread bytes, or after `soft_seconds` at `soft`. 0 means no limit.
#[derive(Clone, Copy, Debug, Default)]
pub struct OutputLimit {
    pub hard: usize,
    pub soft: usize,
    pub soft_seconds: i64,
}

/// `client-output-buffer-limit`.
#[derive(Clone, Copy, Debug, Default)]
pub struct OutputLimits {
    pub normal: OutputLimit,
    pub replica: OutputLimit,
    pub pubsub: OutputLimit,
}

impl OutputLimits {
    /// Changes the classes that `words` names, and leaves the others.
    pub(super) fn update(&mut self, words: &[&[u8]]) -> Result<(), Invalid> {
        let (classes, []) = words.as_chunks() else {
            return Err(Invalid::LimitCount);
        };
        for [class, hard, soft, seconds] in classes {
            let limit = match class.to_ascii_lowercase().as_slice() {
                b"normal" => &mut self.normal,
                b"replica" | b"slave" => &mut self.replica,
                b"pubsub" => &mut self.pubsub,
                _ => return Err(Invalid::LimitClass),
            };
            let (Some(hard), Some(soft), Some(soft_seconds @ 0..)) =
                (parse_size(hard), parse_size(soft), parse_i64(seconds))
            else {
                return Err(Invalid::LimitValue);
            };
            *limit = OutputLimit {
                hard: hard as usize,
                soft: soft as usize,
                soft_seconds,
            };
        }
        Ok(())
    }

    pub(super) fn show(&self) -> Vec<u8> {
        [
            ("normal", self.normal),
            ("slave", self.replica),
            ("pubsub", self.pubsub),
        ]
        .map(|(class, limit)| {
            format!(
                "{class} {} {} {}",
                limit.hard, limit.soft, limit.soft_seconds
            )
        })
        .join(" ")
        .into()
    }
}

/// Save once this many seconds have passed, if there have been this many changes.
#[derive(Clone, Copy, Debug)]
pub struct SaveRule {
    pub seconds: i64,
    pub changes: u64,
}

pub struct SaveRules;

impl Kind<Vec<SaveRule>> for SaveRules {
    const IS_LIST: bool = true;

    fn parse(&self, words: &[&[u8]]) -> Result<Vec<SaveRule>, Invalid> {
        let rule = |pair: &[Vec<u8>]| match (parse_i64(&pair[0])?, parse_i64(pair.get(1)?)?) {
            (seconds @ 1.., changes @ 0..) => Some(SaveRule {
                seconds,
                changes: changes as u64,
            }),
            _ => None,
        };
        List.parse(words)?
            .chunks(2)
            .map(rule)
            .collect::<Option<_>>()
            .ok_or(Invalid::SaveRules)
    }

    fn show(&self, rules: &Vec<SaveRule>) -> Vec<u8> {
        rules
            .iter()
            .map(|rule| format!("{} {}", rule.seconds, rule.changes))
            .collect::<Vec<_>>()
            .join(" ")
            .into()
    }
}

/// `host port`, or `no one`.
pub struct Primary;

impl Kind<Option<(String, u16)>> for Primary {
    const IS_LIST: bool = true;

    fn parse(&self, words: &[&[u8]]) -> Result<Option<(String, u16)>, Invalid> {
        match words {
            [b""] => Ok(None),
            [host, port]
                if host.eq_ignore_ascii_case(b"no") && port.eq_ignore_ascii_case(b"one") =>
            {
                Ok(None)
            }
            [host, port] => Ok(Some((
                String::from_utf8_lossy(host).into(),
                Integer(0, 65535).parse(&[port])?,
            ))),
            _ => Err(Invalid::Count),
        }
    }

    fn show(&self, address: &Option<(String, u16)>) -> Vec<u8> {
        address
            .iter()
            .flat_map(|(host, port)| format!("{host} {port}").into_bytes())
            .collect()
    }
}
