//! Where the server listens, and how it keeps connections.

use crate::config::Change::AtStart;
use crate::config::directive::Directive;
use crate::config::kind::{INT, Integer, List, Mode, Path, Text, YesNo};

pub const ROWS: &[Directive] = &[
    Directive::new(
        "bind",
        "127.0.0.1 -::1",
        field!(bind, List),
        "Addresses to listen on. `*` and `::*` mean all; one that begins with `-` may be unavailable.",
    ),
    Directive::new(
        "port",
        "6379",
        field!(port, Integer(0, 65535)),
        "The TCP port without TLS. 0 turns it off.",
    ),
    Directive::new(
        "unixsocket",
        "",
        field!(unixsocket, Path),
        "A Unix socket to listen on as well.",
    )
    .change(AtStart),
    Directive::new(
        "unixsocketperm",
        "0",
        field!(unixsocketperm, Mode),
        "That socket's permissions, in octal. 0 leaves them to the umask.",
    )
    .change(AtStart),
    Directive::new("unixsocketgroup", "", field!(unixsocketgroup, Text), "That socket's group, by name or number.").change(AtStart),
    Directive::new(
        "tcp-backlog",
        "511",
        field!(tcp_backlog, Integer(0, INT)),
        "How many connections may wait to be accepted.",
    )
    .change(AtStart),
    Directive::new(
        "tcp-keepalive",
        "300",
        field!(tcp_keepalive, Integer(0, INT)),
        "Seconds of silence before a peer is probed. 0 turns probes off.",
    ),
Directive::new("io-threads","1",field!(io_threads, Integer(1, 128)),"Threads that serve clients, counting the one that runs commands. The others read, parse, encrypt and write.").change(AtStart),
    Directive::new(
        "timeout",
        "0",
        field!(timeout, Integer(0, INT)),
        "Seconds after which an idle client is closed. 0 means never.",
    ),
    Directive::new(
        "maxclients",
        "10000",
        field!(maxclients, Integer(1, u32::MAX as i64)),
        "The most clients at one time. Lowered at start to fit the limit on open files.",
    ),
    Directive::new("bind-source-addr", "", field!(bind_source_addr, Text), "The address that connections to a primary, and those of MIGRATE, come from."),
    Directive::new("socket-mark-id", "0", field!(socket_mark_id, Integer(0, u32::MAX as i64)), "The mark on the server's TCP sockets, for Linux's routing and firewall rules. 0 means none.").change(AtStart),
    Directive::new("mptcp", "no", field!(mptcp, YesNo), "Accept Multipath TCP as well, on Linux.").change(AtStart),
    Directive::new("availability-zone", "", field!(availability_zone, Text), "The zone that INFO and HELLO report, by which clients choose a replica near them."),
];
