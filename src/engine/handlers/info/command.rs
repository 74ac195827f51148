//! `INFO`, and the list of its sections. Fields have Redis's names and order. One that keylatch cannot
//! measure is left out.

use super::general::{clients, cpu, keyspace, locks, server, stats};
use super::report::Report;
use super::{calls, consensus, persistence, replication};
use crate::commands::{Family, Outcome};
use crate::engine::Engine;
use crate::engine::context::{Call, Handler};
use crate::engine::handlers::row::row;
use crate::engine::handlers::{extensions, memory};
use crate::resp::{Args, Reply};

pub static FAMILY: Family<Handler> = Family {
    group: "server",
    category: "",
    rows: &[row("info", -1, "loading stale per_node @dangerous", info)
        .tips("nondeterministic_output request_policy:all_shards response_policy:special")
        .doc("[section ...]", "Reports the server's state and counters.")],
};

type Section = fn(&Engine, &mut Report);

const SECTIONS: &[(&str, Section)] = &[
    ("Server", server),
    ("Clients", clients),
    ("Memory", memory::report),
    ("Persistence", persistence::report),
    ("Stats", stats),
    ("Replication", replication::report),
    ("Consensus", consensus::report),
    ("CPU", cpu),
    ("Locks", locks),
    ("Modules", extensions::report_names),
    ("Commandstats", calls::report_calls),
    ("Errorstats", calls::report_errors),
    ("Latencystats", calls::report_percentiles),
    ("Cluster", |engine, report| {
        report.field("cluster_enabled", u8::from(engine.cluster.is_some()))
    }),
    ("Keyspace", keyspace),
    ("Debug", calls::report),
];

/// Whether `INFO` gives this word a meaning of its own.
pub fn is_section(name: &str) -> bool {
    let titles = SECTIONS.iter().map(|&(title, _)| title);
    (titles.chain(["all", "everything", "default"])).any(|it| it.eq_ignore_ascii_case(name))
}

/// `INFO [section [section ...]]`
fn info(call: &mut Call, args: Args, reply: &mut Reply) -> Outcome {
    let is_named = |name: &str| {
        args.clone()
            .any(|arg| arg.eq_ignore_ascii_case(name.as_bytes()))
    };
    let wants_all = is_named("all") || is_named("everything");
    let wants_default = args.is_empty() || is_named("default");
    let mut report = Report::default();
    for (title, section) in SECTIONS.iter().filter(|(title, _)| match *title {
        _ if is_named(title) => true,
        "Debug" => false,
        "Commandstats" | "Latencystats" => wants_all,
        _ => wants_all || wants_default,
    }) {
        report.section(title);
        section(call.engine, &mut report);
    }
    extensions::report_sections(call.engine, &mut report, |name| {
        wants_all || wants_default || is_named(name) || is_named("modules")
    });
    reply.verbatim(b"txt", report.into_text());
    Ok(())
}
