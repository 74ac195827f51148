//! The limit on memory, and what gives way at it.

use super::INT;
use crate::config::kind::{Integer, Kind, OneOf, Size, YesNo, single};
use crate::config::{Directive, Invalid};
use crate::text::number::parse_i64;

/// Which keys go first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    LeastRecent,
    LeastFrequent,
    Random,
    SoonestToExpire,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Policy {
    #[default]
    NoEviction,
    AllKeys(Order),
    /// Only keys with a deadline.
    Volatile(Order),
}

impl Policy {
    pub fn order(self) -> Option<Order> {
        match self {
            Self::NoEviction => None,
            Self::AllKeys(order) | Self::Volatile(order) => Some(order),
        }
    }

    pub fn name(self) -> String {
        String::from_utf8_lossy(&POLICIES.show(&self)).into()
    }
}

const POLICIES: OneOf<Policy> = OneOf(&[
    ("volatile-lru", Policy::Volatile(Order::LeastRecent)),
    ("volatile-lfu", Policy::Volatile(Order::LeastFrequent)),
    ("volatile-random", Policy::Volatile(Order::Random)),
    ("volatile-ttl", Policy::Volatile(Order::SoonestToExpire)),
    ("allkeys-lru", Policy::AllKeys(Order::LeastRecent)),
    ("allkeys-lfu", Policy::AllKeys(Order::LeastFrequent)),
    ("allkeys-random", Policy::AllKeys(Order::Random)),
    ("noeviction", Policy::NoEviction),
]);

/// An amount of memory, in itself or as a part of `maxmemory`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Share {
    Bytes(usize),
    Percent(usize),
}

impl Default for Share {
    fn default() -> Self {
        Self::Bytes(0)
    }
}

impl Share {
    /// `None` if there is no limit.
    pub fn of(self, whole: usize) -> Option<usize> {
        let bytes = match self {
            Self::Bytes(bytes) => bytes,
            Self::Percent(percent) => whole / 100 * percent,
        };
        (bytes > 0).then_some(bytes)
    }
}

struct SizeOrPercent;

impl Kind<Share> for SizeOrPercent {
    fn parse(&self, words: &[&[u8]]) -> Result<Share, Invalid> {
        let invalid = |cause: &str| Invalid::Because(cause.into());
        match single(words)?.strip_suffix(b"%").and_then(parse_i64) {
            Some(percent @ 0..=100) => Ok(Share::Percent(percent as usize)),
            Some(101..) => Err(invalid("percentage argument must be less or equal to 100")),
            _ => Size(0, i64::MAX)
                .parse(words)
                .map(Share::Bytes)
                .map_err(|_| invalid("argument must be a memory or percent value")),
        }
    }

    fn show(&self, share: &Share) -> Vec<u8> {
        match share {
            Share::Percent(0) => "0".into(),
            Share::Bytes(bytes) => bytes.to_string().into(),
            Share::Percent(percent) => format!("{percent}%").into(),
        }
    }
}

pub const ROWS: &[Directive] = &[
    Directive::new(
        "maxmemory",
        "0",
        field!(maxmemory, Size(0, i64::MAX)),
        "The most memory for the data. At it, keys are evicted or writes get OOM. 0 means no limit.",
    ),
    Directive::new(
        "maxmemory-policy",
        "noeviction",
        field!(maxmemory_policy, POLICIES),
        "What is evicted: noeviction, allkeys-lru, allkeys-lfu, allkeys-random, volatile-lru, volatile-lfu, volatile-random or volatile-ttl. Locks never are.",
    ),
    Directive::new(
        "maxmemory-samples",
        "5",
        field!(maxmemory_samples, Integer(1, INT)),
        "How many buckets of keys are looked at for each key that is evicted. More is more exact, and slower.",
    ),
    Directive::new(
        "maxmemory-clients",
        "0",
        field!(maxmemory_clients, SizeOrPercent),
        "The most memory for all clients' buffers, as a size or a percentage of maxmemory. Past it the largest clients are closed. 0 means no limit.",
    ),
    Directive::new(
        "replica-ignore-maxmemory",
        "yes",
        field!(replica_ignore_maxmemory, YesNo),
        "A replica leaves eviction to its primary.",
    )
    .alias("slave-ignore-maxmemory"),
    Directive::new(
        "lfu-log-factor",
        "10",
        field!(lfu_log_factor, Integer(0, INT)),
        "How slowly a key's count of uses grows, under an LFU policy.",
    ),
    Directive::new(
        "lfu-decay-time",
        "1",
        field!(lfu_decay_time, Integer(0, INT)),
        "Minutes without use for each step by which that count falls. 0 means never.",
    ),
];
