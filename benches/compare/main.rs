//! Measures keylatch beside other servers, and prints the tables of `docs/performance.md`.
//!
//! `cargo bench -- [--peer PROGRAM]... [--rounds N] [--seconds S] [--io-threads N] [--soak MINUTES]
//! [--breadth [--chart FILE]] [FILTER]`
//!
//! It needs Linux and two cores: each server is pinned to one, and the load to the other.

mod bench;
mod breadth;
mod chart;
mod cluster;
mod consensus;
mod crowds;
mod etcd;
mod eviction;
mod footprint;
mod large;
mod latency;
mod load;
mod snapshot;
mod soak;
mod soak_nodes;
mod speed;

use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use clap::{Arg, ArgAction, value_parser};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use bench::{Bench, Program};
use keylatch::testing::process::{keylatch_path, redis_server};

const LOAD_CORE: &str = "1";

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
                .help("Instead, watch keylatch under mixed load for so many minutes; the filter may be `cluster` or `consensus`"),
        )
        .arg(
            Arg::new("breadth")
                .long("breadth")
                .action(ArgAction::SetTrue)
                .help("Instead, measure every command; a round is a fiftieth as long"),
        )
        .arg(
            Arg::new("chart")
                .long("chart")
                .requires("breadth")
                .value_parser(value_parser!(PathBuf))
                .help("Where to write a chart of that, as SVG"),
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

    let mut programs = vec![Program::new(keylatch_path().into()).expect("keylatch runs")];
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
        let soak = match bench.filter.as_str() {
            "cluster" => soak_nodes::cluster,
            "consensus" => soak_nodes::group,
            _ => soak::report,
        };
        return soak(&bench.programs[0], minutes);
    }
    if matches.get_flag("breadth") {
        return breadth::report(&bench, matches.get_one("chart"));
    }
    speed::report(&bench);
    footprint::report(&bench);
    cluster::report(&bench);
    eviction::report(&bench);
    latency::report(&bench);
    crowds::report(&bench);
    snapshot::report(&bench);
    large::report(&bench);
    consensus::report(&bench);
}
