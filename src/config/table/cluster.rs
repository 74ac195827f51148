//! Cluster mode.

use crate::config::Change::AtStart;
use crate::config::cluster::Endpoint;
use crate::config::directive::Directive;
use crate::config::kind::{INT, Integer, Invalid, Kind, OneOf, Path, Size, YesNo, single};
use crate::config::settings::Config;

const ENDPOINTS: OneOf<Endpoint> = OneOf(&[
    ("ip", Endpoint::Ip),
    ("hostname", Endpoint::Hostname),
    ("unknown-endpoint", Endpoint::Unknown),
]);
const PORT: Integer = Integer(0, 65535);
/// What is added to the clients' port to get that of the bus.
const BUS_PORT_OFFSET: u16 = 10_000;
/// Directives that mean nothing outside a cluster, and in one must keep these values.
const ONLY: &[(&str, &str)] = &[
    ("cluster-databases", "1"),
    ("cluster-compatibility-sample-ratio", "0"),
    ("cluster-config-save-behavior", "sync"),
    ("cluster-announce-client-ipv4", ""),
    ("cluster-announce-client-ipv6", ""),
    ("cluster-announce-client-port", "0"),
    ("cluster-announce-client-tls-port", "0"),
];

/// Letters, digits and these signs. It goes to other nodes, and into lines that are split at others.
struct Name {
    subject: &'static str,
    signs: &'static str,
    signs_in_words: &'static str,
    shorter_than: usize,
}

const IP: Name = Name {
    subject: "Addresses",
    signs: ".:-_%",
    signs_in_words: "colons, hyphens or dots",
    shorter_than: 46,
};
const HOSTNAME: Name = Name {
    subject: "Hostnames",
    signs: ".-",
    signs_in_words: "hyphens or dots",
    shorter_than: 256,
};
const NODENAME: Name = Name {
    subject: "Node names",
    signs: ".-_/",
    signs_in_words: "underscores, slashes, hyphens or dots",
    shorter_than: 256,
};

impl Kind<String> for Name {
    fn parse(&self, words: &[&[u8]]) -> Result<String, Invalid> {
        let (
            word,
            Self {
                subject,
                signs_in_words,
                shorter_than,
                ..
            },
        ) = (single(words)?, self);
        let is_allowed =
            |byte: &u8| byte.is_ascii_alphanumeric() || self.signs.as_bytes().contains(byte);
        if word.len() >= *shorter_than {
            Err(Invalid::Because(format!(
                "{subject} must be less than {shorter_than} characters"
            )))
        } else if !word.iter().all(is_allowed) {
            Err(Invalid::Because(format!(
                "{subject} may only contain alphanumeric characters, {signs_in_words}"
            )))
        } else {
            Ok(String::from_utf8_lossy(word).into())
        }
    }

    fn show(&self, value: &String) -> Vec<u8> {
        value.clone().into()
    }
}

struct Figures;

impl Kind<Vec<&'static str>> for Figures {
    const IS_LIST: bool = true;

    fn parse(&self, words: &[&[u8]]) -> Result<Vec<&'static str>, Invalid> {
        let names = ["no", "yes", "cpu", "net", "mem"];
        let find = |word: &&[u8]| {
            names
                .into_iter()
                .find(|name| word.eq_ignore_ascii_case(name.as_bytes()))
        };
        let found: Option<_> = words.iter().map(find).collect();
        found.ok_or(Invalid::NotOneOf(names.into()))
    }

    fn show(&self, value: &Vec<&'static str>) -> Vec<u8> {
        value.join(" ").into()
    }
}

impl Config {
    /// The port that the bus listens on, unless none follows from the settings.
    pub fn bus_port(&self) -> Option<u16> {
        match (
            self.cluster.port,
            if self.tls.cluster {
                self.tls.port
            } else {
                self.port
            },
        ) {
            (_, 0) => None,
            (0, port) => port.checked_add(BUS_PORT_OFFSET),
            (port, _) => Some(port),
        }
    }

    /// A directive whose value cannot be had in cluster mode, and why.
    pub fn unfit_for_cluster(&self) -> Option<(&'static str, String)> {
        let is_changed = |(name, value): &&(&str, &str)| {
            self.inert
                .get(name)
                .is_some_and(|it| it != value.as_bytes())
        };
        if !self.cluster.enabled {
            None
        } else if self.cluster.slot_stats_enabled.contains(&"mem") {
            Some((
                "cluster-slot-stats-enabled",
                "keylatch does not count memory by slot".into(),
            ))
        } else {
            let (name, value) = ONLY.iter().find(is_changed)?;
            Some((
                name,
                format!("in cluster mode, keylatch supports only the value \"{value}\""),
            ))
        }
    }
}

pub const ROWS: &[Directive] = &[
    Directive::new("cluster-enabled", "no", field!(cluster.enabled, YesNo), "Be a node of a cluster.").change(AtStart),
    Directive::new("cluster-config-file", "nodes.conf", field!(cluster.config_file, Path), "The file, in `dir`, where the node keeps its identity and what it knows of the others.").change(AtStart),
    Directive::new("cluster-port", "0", field!(cluster.port, PORT), "The port for other nodes, on the addresses in `bind`. 0 means the clients' port plus 10000.").change(AtStart),
    Directive::new("cluster-node-timeout", "15000", field!(cluster.node_timeout, Integer(0, i64::MAX)), "Milliseconds of silence after which a node is suspected to have failed."),
    Directive::new("cluster-ping-interval", "0", field!(cluster.ping_interval, Integer(0, i64::MAX)), "Milliseconds without news of a node after which it is pinged. 0 means half of cluster-node-timeout."),
    Directive::new("cluster-message-gossip-perc", "10", field!(cluster.message_gossip_perc, Integer(1, 100)), "The percentage of the nodes that each ping tells of."),
    Directive::new("cluster-link-sendbuf-limit", "0", field!(cluster.link_sendbuf_limit, Size(0, i64::MAX)), "How much may wait to be sent to a node before its link is closed. 0 means 2 GB."),
    Directive::new("cluster-blacklist-ttl", "60", field!(cluster.blacklist_ttl, Integer(0, i64::MAX)), "Seconds for which gossip cannot bring back a node after CLUSTER FORGET."),
    Directive::new("cluster-require-full-coverage", "yes", field!(cluster.require_full_coverage, YesNo), "Refuse all keys while any slot has no working primary."),
    Directive::new("cluster-allow-reads-when-down", "no", field!(cluster.allow_reads_when_down, YesNo), "Answer reads while the cluster is down."),
    Directive::new("cluster-allow-pubsubshard-when-down", "yes", field!(cluster.allow_pubsubshard_when_down, YesNo), "Serve shard channels while the cluster is down."),
    Directive::new("cluster-allow-replica-migration", "yes", field!(cluster.allow_replica_migration, YesNo), "Let a replica move to a primary that has none, and a primary that gives its last slot away become a replica."),
    Directive::new("cluster-migration-barrier", "1", field!(cluster.migration_barrier, Integer(0, INT)), "How many working replicas a primary must keep when one moves away."),
    Directive::new("cluster-replica-no-failover", "no", field!(cluster.replica_no_failover, YesNo), "Never take a failed primary's place without CLUSTER FAILOVER.").alias("cluster-slave-no-failover"),
    Directive::new("cluster-replica-validity-factor", "10", field!(cluster.replica_validity_factor, Integer(0, INT)), "A replica that lost its primary more than so many node timeouts ago does not take its place. 0 means no limit.").alias("cluster-slave-validity-factor"),
    Directive::new("cluster-manual-failover-timeout", "5000", field!(cluster.manual_failover_timeout, Integer(1, INT)), "Milliseconds after which CLUSTER FAILOVER is given up."),
    Directive::new("cluster-announce-ip", "", field!(cluster.announce_ip, IP), "The address that others reach this node at, if not the one that they see."),
    Directive::new("cluster-announce-port", "0", field!(cluster.announce_port, PORT), "The same for `port`."),
    Directive::new("cluster-announce-tls-port", "0", field!(cluster.announce_tls_port, PORT), "The same for `tls-port`."),
    Directive::new("cluster-announce-bus-port", "0", field!(cluster.announce_bus_port, PORT), "The same for `cluster-port`."),
    Directive::new("cluster-announce-hostname", "", field!(cluster.announce_hostname, HOSTNAME), "The host name that clients are told of for this node."),
    Directive::new("cluster-announce-human-nodename", "", field!(cluster.announce_human_nodename, NODENAME), "What the other nodes call this one in their logs."),
    Directive::new("cluster-preferred-endpoint-type", "ip", field!(cluster.preferred_endpoint_type, ENDPOINTS), "What redirections name: ip, hostname, or unknown-endpoint for the port alone."),
    Directive::new("cluster-slot-stats-enabled", "no", field!(cluster.slot_stats_enabled, Figures), "What CLUSTER SLOT-STATS counts besides keys: cpu, net, or yes for both."),
];
