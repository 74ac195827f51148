//! Measures keylatch beside other servers, and prints the tables of `docs/performance.md`.
//!
//! `cargo bench -- [--peer PROGRAM]... [--rounds N] [--seconds S] [FILTER]`
//!
//! It needs Linux and two cores: each server is pinned to one, and the load to the other.

mod footprint;
mod load;
mod speed;
#[path = "../../tests/support/mod.rs"]
mod support;

use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use clap::{Arg, ArgAction, value_parser};

use support::process::{KEYLATCH, Server, redis_server};

const SERVER_CORE: &str = "0";
const LOAD_CORE: &str = "1";

pub struct Program {
    path: PathBuf,
    name: String,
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
        })
    }

    pub fn start(&self) -> Server {
        let pinned = || {
            let mut command = Command::new("taskset");
            command.args(["-c", SERVER_CORE]).arg(&self.path);
            command
        };
        Server::start(pinned, &["--maxclients", "11000"])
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
        row.to_lowercase().contains(&self.filter)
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
            Arg::new("filter")
                .default_value("")
                .help("Measure only the rows with this in their name"),
        )
        .arg(
            Arg::new("bench")
                .long("bench")
                .action(ArgAction::SetTrue)
                .hide(true),
        )
        .get_matches();

    let mut programs = vec![Program::new(KEYLATCH.into()).expect("keylatch runs")];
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
    let bench = Bench {
        programs,
        rounds: usize::from(matches.get_one::<u8>("rounds").copied().unwrap()),
        duration: Duration::from_secs_f64(matches.get_one("seconds").copied().unwrap()),
        filter: matches.get_one::<String>("filter").unwrap().to_lowercase(),
    };
    speed::report(&bench);
    footprint::report(&bench);
}
