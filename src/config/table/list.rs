//! The list of all directives, and the defaults that follow from it.

use std::sync::LazyLock;

use foldhash::HashMap;

use super::{
    access, cluster, commands, consensus, memory, monitoring, network, persistence, process,
    replication, tls,
};
use crate::config::accepted;
use crate::config::access::DECLARATIONS;
use crate::config::directive::Directive;
use crate::config::settings::Config;

pub fn directives() -> impl Iterator<Item = &'static Directive> + Clone {
    TOPICS
        .iter()
        .flat_map(|&(_, rows)| rows)
        .chain(accepted::ACCEPTED)
}

/// Every word that may begin a line.
pub fn names() -> impl Iterator<Item = &'static str> {
    (directives().flat_map(Directive::names))
        .chain(["include"])
        .chain(DECLARATIONS.map(|it| it.name))
}

impl Config {
    /// Every directive at its default.
    pub fn new() -> Self {
        let mut config = Self::default();
        for directive in directives() {
            directive
                .set(&mut config, &[directive.default.as_bytes()])
                .expect("a default is valid");
        }
        config
    }

    /// The defaults for a server inside another program.
    pub fn embedded() -> Self {
        Self {
            bind: vec![b"127.0.0.1".into()],
            port: 0,
            test_clock: true,
            is_embedded: true,
            save: Vec::new(),
            ..Self::new()
        }
    }
}

/// Each topic's title and directives.
pub static TOPICS: &[(&str, &[Directive])] = &[
    ("Network", network::ROWS),
    ("TLS", tls::ROWS),
    ("Access", access::ROWS),
    ("Process", process::ROWS),
    ("Memory", memory::ROWS),
    ("Commands", commands::ROWS),
    ("Monitoring", monitoring::ROWS),
    ("Persistence", persistence::ROWS),
    ("Replication", replication::ROWS),
    ("Consensus", consensus::ROWS),
    ("Cluster", cluster::ROWS),
];

impl Directive {
    pub fn find(name: &[u8]) -> Option<&'static Self> {
        static BY_NAME: LazyLock<HashMap<&[u8], &Directive>> = LazyLock::new(|| {
            let named = |it: &'static Directive| it.names().map(move |name| (name.as_bytes(), it));
            directives().flat_map(named).collect()
        });
        BY_NAME.get(&name.to_ascii_lowercase()[..]).copied()
    }
}
