//! `MEMORY`, and that section of `INFO`.

use std::fmt::Write;

use super::help::help;
use super::row::row;
use crate::commands::{Error, Family, Outcome, Parse};
use crate::engine::Engine;
use crate::engine::context::{Call, Handler};
use crate::engine::duties::compaction;
use crate::engine::handlers::info::report::Report;
use crate::engine::state::client::Role;
use crate::resp::{Args, Reply};
use crate::sys::{heap, process};

const TIPS: &str = "nondeterministic_output request_policy:all_shards response_policy:special";
/// Less than this is not worth the doctor's notice.
const NOTABLE: usize = 32 << 20;

pub static FAMILY: Family<Handler> = Family {
    group: "server",
    category: "",
    rows: &[
        row("memory", -2, "", |call, _, reply| {
            help(call, "memory", reply)
        })
        .doc("", "Commands about memory."),
        row("memory|usage", -3, "readonly", usage).key(2, "RO").doc(
            "key [SAMPLES count]",
            "Counts the bytes of a key and its value, with no sampling.",
        ),
        row("memory|stats", 2, "", stats)
            .tips(TIPS)
            .doc("", "Tells what the memory is used for."),
        row("memory|doctor", 2, "", doctor)
            .tips(TIPS)
            .doc("", "Describes what is unusual about the use of memory."),
        row("memory|purge", 2, "", purge)
            .tips("request_policy:all_shards response_policy:all_succeeded")
            .doc(
                "",
                "Gives free memory back to the system, and starts compacting the rest.",
            ),
        row("memory|malloc-stats", 2, "", |_, _, reply| {
            reply.bulk("Stats not supported for the current allocator");
            Ok(())
        })
        .tips(TIPS)
        .doc(
            "",
            "Says that the allocator's own figures are not available.",
        ),
        row("memory|help", 2, "loading stale", |call, _, reply| {
            help(call, "memory", reply)
        })
        .doc("", "Lists these subcommands."),
    ],
};

/// Bytes, by what they are used for.
struct Figures {
    used: usize,
    peak: usize,
    /// The part of `used` that is keys and values.
    dataset: usize,
    resident: Option<usize>,
    clients: usize,
    replicas: usize,
    backlog: usize,
    log_buffer: usize,
    scripts: usize,
    functions: usize,
    /// The program itself, as it is with no data.
    program: usize,
}

impl Figures {
    fn of(engine: &Engine) -> Self {
        let (used, store, [scripts, functions]) =
            (engine.used_memory(), &engine.store, engine.scripts.memory());
        let clients = |are_replicas: bool| {
            let chosen = engine
                .clients
                .connected()
                .filter(|client| (client.role == Role::Replica) == are_replicas);
            chosen.map(|client| client.memory()).sum()
        };
        // As in Redis, it is the latest sample. Asking the system would take longer than all the rest.
        let pages = (engine.compaction.pages).or_else(process::resident_and_mapped);
        Self {
            used,
            peak: engine.stats.peak_memory.max(used),
            dataset: store.dataset_memory(),
            resident: pages.map(|[resident, _]| resident),
            clients: clients(false),
            replicas: clients(true),
            backlog: engine.replication.backlog_memory(),
            log_buffer: engine.propagation.log.pending().len(),
            scripts,
            functions,
            program: engine.stats.bare_memory + pages.map_or(0, |[_, mapped]| mapped),
        }
    }

    /// All that is resident for a reason. The rest is fragmentation.
    fn accounted(&self) -> usize {
        self.program
            + self.used
            + self.clients
            + self.replicas
            + self.backlog
            + self.log_buffer
            + self.scripts
            + self.functions
    }

    fn percent_of(part: usize, whole: usize) -> f64 {
        100.0 * part as f64 / whole as f64
    }
}

pub fn report(engine: &Engine, report: &mut Report) {
    let (figures, scripts) = (Figures::of(engine), &engine.scripts);
    let percent = |part, whole| format!("{:.2}%", Figures::percent_of(part, whole));
    report.size("used_memory", figures.used);
    if let Some(resident) = figures.resident {
        report.size("used_memory_rss", resident);
    }
    report.size("used_memory_peak", figures.peak);
    report.field("used_memory_peak_perc", percent(figures.used, figures.peak));
    report.field("used_memory_overhead", figures.used - figures.dataset);
    report.field("used_memory_dataset", figures.dataset);
    report.field(
        "used_memory_dataset_perc",
        percent(figures.dataset, figures.used),
    );
    if let Some(total) = process::system_memory() {
        report.size("total_system_memory", total);
    }
    report.size("used_memory_lua", figures.scripts);
    report.field("used_memory_vm_eval", figures.scripts);
    report.field("number_of_cached_scripts", scripts.cache.len());
    report.field("number_of_functions", scripts.functions.len());
    report.field("number_of_libraries", scripts.functions.libraries.len());
    report.field("used_memory_vm_functions", figures.functions);
    report.size("used_memory_vm_total", figures.scripts + figures.functions);
    report.size("maxmemory", engine.config.maxmemory);
    report.field("maxmemory_policy", engine.config.maxmemory_policy.name());
    if let Some(resident) = figures.resident {
        report.field(
            "mem_fragmentation_ratio",
            format_args!("{:.2}", resident as f64 / figures.accounted() as f64),
        );
        report.field(
            "mem_fragmentation_bytes",
            resident as i64 - figures.accounted() as i64,
        );
    }
    report.field("mem_replication_backlog", figures.backlog);
    report.field("mem_clients_slaves", figures.replicas);
    report.field("mem_clients_normal", figures.clients);
    report.field("mem_aof_buffer", figures.log_buffer);
    if heap::is_mimalloc() {
        report.field("mem_allocator", "mimalloc");
    }
    report.field(
        "active_defrag_running",
        u8::from(engine.compaction.is_running()),
    );
}

/// `MEMORY USAGE key [SAMPLES count]`
fn usage(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    let key = args.bytes()?;
    while let Some(option) = args.keyword() {
        if *option != *b"SAMPLES" || args.integer()? < 0 {
            return Err(Error::Syntax.into());
        }
    }
    // The key's slot in its bucket counts too.
    let size = call
        .db()
        .peek(key)
        .map(|view| view.size() + size_of::<usize>());
    reply.integer_or_null(size.map(|size| size as i64));
    Ok(())
}

/// `MEMORY STATS`
fn stats(call: &mut Call, _: Args, reply: &mut Reply) -> Outcome {
    let (figures, store) = (Figures::of(call.engine), &call.engine.store);
    let keys = store.count_keys(false);
    let databases: Vec<_> = store
        .indexes_in_use()
        .filter(|&db| !store.table(db).is_empty())
        .collect();
    let sizes = [
        ("peak.allocated", figures.peak),
        ("total.allocated", figures.used),
        ("replication.backlog", figures.backlog),
        ("clients.slaves", figures.replicas),
        ("clients.normal", figures.clients),
        ("aof.buffer", figures.log_buffer),
        ("lua.caches", figures.scripts),
        ("functions.caches", figures.functions),
        ("overhead.total", figures.used - figures.dataset),
        ("keys.count", keys),
        (
            "keys.bytes-per-key",
            figures.used.checked_div(keys).unwrap_or(0),
        ),
        ("dataset.bytes", figures.dataset),
    ];
    reply.map(sizes.len() + databases.len() + 2 + figures.resident.map_or(0, |_| 2));
    sizes
        .iter()
        .for_each(|&(name, size)| reply.field(name).count(size));
    for db in databases {
        let [buckets, deadlines] = store.table(db).overhead();
        reply.field(&format!("db.{db}")).map(2);
        reply.field("overhead.hashtable.main").count(buckets);
        reply.field("overhead.hashtable.expires").count(deadlines);
    }
    reply
        .field("dataset.percentage")
        .double(Figures::percent_of(figures.dataset, figures.used));
    reply
        .field("peak.percentage")
        .double(Figures::percent_of(figures.used, figures.peak));
    if let Some(resident) = figures.resident {
        reply
            .field("fragmentation")
            .double(resident as f64 / figures.accounted() as f64);
        reply
            .field("fragmentation.bytes")
            .integer(resident as i64 - figures.accounted() as i64);
    }
    Ok(())
}

/// `MEMORY DOCTOR`
fn doctor(call: &mut Call, _: Args, reply: &mut Reply) -> Outcome {
    let figures = Figures::of(call.engine);
    let lua = figures.scripts + figures.functions;
    let known = figures.accounted();
    let findings = [
        (
            figures
                .resident
                .unwrap_or(0)
                .saturating_sub(known + figures.used / 4),
            "are resident beyond what is in use. MEMORY PURGE gives back what it can.",
        ),
        (
            figures.clients,
            "are in clients' buffers. CLIENT LIST shows whose, and maxmemory-clients limits them.",
        ),
        (
            figures.replicas,
            "wait to be sent to replicas. A replica or its network is slow.",
        ),
        (
            lua,
            "belong to scripts. SCRIPT FLUSH frees those that were loaded.",
        ),
    ];
    let mut text = String::new();
    for (bytes, finding) in findings.into_iter().filter(|&(bytes, _)| bytes > NOTABLE) {
        let _ = writeln!(text, "{} MB {finding}", bytes >> 20);
    }
    if call.engine.eviction.is_out_of_memory {
        text += "The data is past maxmemory and nothing may be evicted, so writes are refused.\n";
    } else if text.is_empty() {
        text += "Nothing is unusual about the use of memory.\n";
    }
    reply.verbatim(b"txt", text);
    Ok(())
}

/// `MEMORY PURGE`
fn purge(call: &mut Call, _: Args, reply: &mut Reply) -> Outcome {
    heap::release(true);
    compaction::begin(&mut call.engine.compaction, &call.engine.store);
    reply.ok();
    Ok(())
}
