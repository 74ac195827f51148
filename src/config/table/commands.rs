//! Limits and features that commands see.

use crate::config::Change::AtStart;
use crate::config::compound::EventLetters;
use crate::config::directive::{Directive, Effect};
use crate::config::kind::{Clamped, Integer, List, Size, YesNo};

const MB: i64 = 1 << 20;
/// Offsets into a client's input are 32 bits wide.
const MAX_INPUT: i64 = 2048 * MB;
pub const ROWS: &[Directive] = &[
    Directive::new(
        "databases",
        "16",
        field!(databases, Integer(1, 65536)),
        "The number of databases.",
    )
    .change(AtStart),
    Directive::new(
        "hz",
        "10",
        field!(hz, Clamped(1, 500)),
        "Housekeeping runs per second, from 1 to 500. Expiry does not depend on it.",
    ),
    Directive::new(
        "proto-max-bulk-len",
        "512mb",
        field!(proto_max_bulk_len, Size(MB, i64::MAX)),
        "The longest argument or string.",
    ),
    Directive::new(
        "client-query-buffer-limit",
        "1gb",
        field!(client_query_buffer_limit, Size(MB, MAX_INPUT)),
        "The most input, queued commands included, that one client may have pending. At most 2gb.",
    ),
    Directive::new(
        "busy-reply-threshold",
        "5000",
        field!(busy_reply_threshold, Integer(0, i64::MAX)),
        "Milliseconds that a script runs before other clients are told BUSY. 0 means never.",
    )
    .alias("lua-time-limit"),
    Directive::new(
        "client-output-buffer-limit",
        "normal 0 0 0 slave 256mb 64mb 60 pubsub 32mb 8mb 60",
        Effect::Field {
            set: |config, words| config.client_output_buffer_limit.update(words),
            get: |config| config.client_output_buffer_limit.show(),
            is_list: true,
        },
        "For a class of client: the unread output at which it is closed, and a lower amount that it may stay at for so many seconds.",
    ),
    Directive::new(
        "notify-keyspace-events",
        "",
        field!(notify_keyspace_events, EventLetters),
        "Which keyspace notifications to publish, in Redis's letters, such as `KEA` or `Ex`.",
    ),
    Directive::new(
        "tracking-table-max-keys",
        "1000000",
        field!(tracking_table_max_keys, Integer(0, i64::MAX)),
        "The most keys tracked for client-side caching. Past it, some are called stale. 0 means no limit.",
    ),
    Directive::new(
        "stream-idmp-duration",
        "100",
        field!(stream_idmp_duration, Integer(1, 86_400)),
        "Seconds for which a stream remembers an idempotent ID, unless XCFGSET says otherwise.",
    ),
    Directive::new(
        "stream-idmp-maxsize",
        "100",
        field!(stream_idmp_maxsize, Integer(1, 10_000)),
        "How many idempotent IDs a stream remembers of each producer, unless XCFGSET says otherwise.",
    ),
    Directive::new(
        "lock-keys",
        "",
        field!(lock_keys, List),
        "Globs for the keys that clients lock with `SET NX`, so that they are treated and listed as locks.",
    ),
    Directive::new(
        "test-clock",
        "no",
        field!(test_clock, YesNo),
        "Allow CLOCK.ADVANCE, which moves the server's time forward.",
    )
    .change(AtStart),
];
