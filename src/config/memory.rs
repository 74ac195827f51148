//! The settings for eviction and for clients' memory.

use super::kind::{Invalid, Kind, OneOf, Size, single};
use crate::text::number::parse_i64;

/// Which keys go first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    LeastRecent,
    LeastRecentlyChanged,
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

pub const POLICIES: OneOf<Policy> = OneOf(&[
    ("volatile-lru", Policy::Volatile(Order::LeastRecent)),
    ("volatile-lfu", Policy::Volatile(Order::LeastFrequent)),
    ("volatile-random", Policy::Volatile(Order::Random)),
    ("volatile-ttl", Policy::Volatile(Order::SoonestToExpire)),
    (
        "volatile-lrm",
        Policy::Volatile(Order::LeastRecentlyChanged),
    ),
    ("allkeys-lru", Policy::AllKeys(Order::LeastRecent)),
    ("allkeys-lfu", Policy::AllKeys(Order::LeastFrequent)),
    ("allkeys-random", Policy::AllKeys(Order::Random)),
    ("allkeys-lrm", Policy::AllKeys(Order::LeastRecentlyChanged)),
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

pub struct SizeOrPercent;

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
