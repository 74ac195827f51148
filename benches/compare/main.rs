//! Measures keylatch beside other servers, and prints the tables of `docs/performance.md`.
//!
//! `cargo bench -- [--peer PROGRAM]... [--rounds N] [--seconds S] [--io-threads N] [--soak MINUTES] [FILTER]`
//!
//! It needs Linux and two cores: each server is pinned to one, and the load to the other.

mod eviction;
mod footprint;
mod latency;
mod load;
mod snapshot;
mod soak;
mod speed;
#[path = "../../tests/support/mod.rs"]
mod support;

use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use clap::{Arg, ArgAction, value_parser};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use support::process::{KEYLATCH, Server, redis_server};

const SERVER_CORE: &str = "0";
const LOAD_CORE: &str = "1";
/// A virtual machine stalls as it returns the last server's memory, two seconds after it is freed.
const SETTLE: Duration = Duration::from_secs(4);

pub struct Program {
    path: PathBuf,
    name: String,
    io_threads: Option<String>,
}

impl Program {
    fn new(path: PathBuf) -> Option<Self> {
        // Such as `Redis server v=7.2.6 sha=...`.
        let banner =
            String::from_utf8(Command::new(&path).arg("--version").output().ok()?.stdout).ok()?;
        let version = banner
            .split(' ')
            .find_map(|word| word.strip_prefix("v="))
            .unwrap_or_default();
        Some(Self {
            name: format!("{} {version}", banner.split(' ').next()?)
                .trim_end()
                .into(),
            path,
            io_threads: None,
        })
    }

    pub fn is_keylatch(&self) -> bool {
        self.name == "keylatch"
    }

    pub fn pinned(&self) -> Command {
        let mut command = Command::new("taskset");
        let cores = self.io_threads.as_ref().map_or(SERVER_CORE, |_| "0,1");
        command.args(["-c", cores]).arg(&self.path);
        command.args(
            self.io_threads
                .iter()
                .flat_map(|count| ["--io-threads", count]),
        );
        command
    }

    pub fn start(&self, args: &[&str]) -> Server {
        Server::start(
            || self.pinned(),
            &[&["--maxclients", "11000"], args].concat(),
        )
    }
}

pub struct Bench {
    /// keylatch first, then its peers.
    pub programs: Vec<Program>,
    pub rounds: usize,
    pub duration: Duration,
    filter: String,
}

impl Bench {
    pub fn wants(&self, row: &str) -> bool {
        self.filter
            .split('|')
            .any(|part| row.to_lowercase().contains(part))
    }

    /// Rows that come from one measurement of each program.
    pub fn print_rows<const N: usize>(
        &self,
        names: [&str; N],
        measure: impl Fn(&Program) -> [f64; N],
    ) {
        if names.iter().any(|name| self.wants(name)) {
            let measure = |program| {
                if names.iter().any(|name| name.contains("pause")) {
                    std::thread::sleep(SETTLE);
                }
                measure(program)
            };
            let figures: Vec<_> = self.programs.iter().map(measure).collect();
            for (row, name) in names.iter().enumerate() {
                print_row(
                    name,
                    figures.iter().map(|figures| {
                        format!(
                            "{:.1$}",
                            figures[row],
                            if figures[row] < 10.0 { 2 } else { 1 }
                        )
                    }),
                );
            }
        }
    }

    pub fn print_header(&self, title: &str, extra: &[&str]) {
        let columns: Vec<&str> = self
            .programs
            .iter()
            .map(|program| program.name.as_str())
            .chain(extra.iter().copied())
            .collect();
        println!(
            "\n| {title} | {} |\n|---|{}",
            columns.join(" | "),
            "--:|".repeat(columns.len())
        );
    }
}

pub fn print_row(name: &str, cells: impl IntoIterator<Item = String>) {
    println!(
        "| {name} | {} |",
        cells.into_iter().collect::<Vec<_>>().join(" | ")
    );
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

fn main() {
    let matches = clap::Command::new("compare")
        .arg(
            Arg::new("peer")
                .long("peer")
                .action(ArgAction::Append)
                .value_parser(value_parser!(PathBuf))
                .help("Another server to measure"),
        )
        .arg(
            Arg::new("rounds")
                .long("rounds")
                .default_value("5")
                .value_parser(value_parser!(u8).range(1..)),
        )
        .arg(
            Arg::new("seconds")
                .long("seconds")
                .default_value("1")
                .value_parser(value_parser!(f64))
                .help("The length of a round"),
        )
        .arg(
            Arg::new("io-threads")
                .long("io-threads")
                .help("For keylatch, which then has both cores"),
        )
        .arg(
            Arg::new("soak")
                .long("soak")
                .value_parser(value_parser!(u64))
                .help("Instead, watch keylatch under mixed load for so many minutes"),
        )
        .arg(
            Arg::new("filter")
                .default_value("")
                .help("Measure only the rows with this in their name; `|` parts alternatives"),
        )
        .arg(
            Arg::new("bench")
                .long("bench")
                .action(ArgAction::SetTrue)
                .hide(true),
        )
        .get_matches();

    let mut programs = vec![Program::new(KEYLATCH.into()).expect("keylatch runs")];
    programs[0].io_threads = matches.get_one("io-threads").cloned();
    match Program::new(redis_server()) {
        Some(redis) => programs.push(redis),
        None => eprintln!("There is no redis-server on the path to compare with."),
    }
    let peers = matches.get_many::<PathBuf>("peer").into_iter().flatten();
    programs.extend(peers.map(|path| {
        Program::new(path.canonicalize().unwrap_or(path.clone())).expect("the peer runs")
    }));

    let pinning = Command::new("taskset")
        .args(["-pc", LOAD_CORE, &std::process::id().to_string()])
        .output();
    assert!(
        pinning.is_ok_and(|output| output.status.success()),
        "the benchmark needs taskset and two cores"
    );
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, most, most).unwrap();
    let bench = Bench {
        programs,
        rounds: usize::from(matches.get_one::<u8>("rounds").copied().unwrap()),
        duration: Duration::from_secs_f64(matches.get_one("seconds").copied().unwrap()),
        filter: matches.get_one::<String>("filter").unwrap().to_lowercase(),
    };
    if let Some(&minutes) = matches.get_one("soak") {
        return soak::report(&bench.programs[0], minutes);
    }
    speed::report(&bench);
    footprint::report(&bench);
    eviction::report(&bench);
    latency::report(&bench);
    snapshot::report(&bench);
}
