//! The limit on memory, and what gives way at it.

use crate::config::directive::Directive;
use crate::config::kind::{INT, Integer, Size, YesNo};
use crate::config::memory::{POLICIES, SizeOrPercent};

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
        "What is evicted: noeviction, volatile-ttl, or allkeys- or volatile- with lru, lfu, lrm (least recently modified) or random. Locks never are.",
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
