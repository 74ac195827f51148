//! A long run of a cluster, or of a consensus group, while its leaders change and clients come and
//! go. No node restarts, so its memory, files and descriptors should stay flat.

use std::io::Write;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};
use std::{fs, thread};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::bench::{Program, print_row};
use crate::soak::{descriptors, loose_end};
use keylatch::testing::group::Group;
use keylatch::testing::process::{Server, free_port, wait_until};
use keylatch::testing::wire::Frame;

/// The time between two changes of a leader.
const CALM: Duration = Duration::from_secs(20);
/// Hash tags in the slots of each of three primaries.
const TAGS: [&str; 3] = ["b", "c", "a"];

pub fn group(program: &Program, minutes: u64) {
    let path = program.path.clone();
    let mut group = Group::plan(3, &[], Box::new(move |_| Command::new(&path)));
    group.launch();
    group.leader();
    watch(&group.nodes, minutes, || {
        for node in group.nodes.iter().filter(|node| is_primary(node)) {
            let pid = Pid::from_raw(node.child.id().cast_signed());
            kill(pid, Signal::SIGSTOP).unwrap();
            thread::sleep(Duration::from_secs(2));
            kill(pid, Signal::SIGCONT).unwrap();
        }
    });
}

pub fn cluster(program: &Program, minutes: u64) {
    let nodes = [(); 6].map(|()| {
        let bus = free_port().to_string();
        let args = ["--cluster-enabled", "yes", "--cluster-port", &bus];
        let saving = ["--appendonly", "yes", "--auto-aof-rewrite-min-size", "8mb"];
        Server::start(|| Command::new(&program.path), &[args, saving].concat())
    });
    let address = |node: &Server| format!("127.0.0.1:{}", node.port);
    let administer = |args: &[&str]| {
        let mut command = Command::new("redis-cli");
        command.arg("--cluster").args(args).arg("--cluster-yes");
        command.output().unwrap().status.success()
    };
    let addresses = nodes.each_ref().map(address);
    let all = addresses.each_ref().map(String::as_str);
    assert!(administer(
        &[&["create"][..], &all, &["--cluster-replicas", "1"]].concat()
    ));
    wait_until("the cluster is up", || administer(&["check", all[0]]));
    watch(&nodes, minutes, || {
        let (primaries, replicas): (Vec<_>, Vec<_>) = nodes.iter().partition(|it| is_primary(it));
        let id = |node: &Server| node.connect().request(&["CLUSTER", "MYID"]).text();
        let (from, to) = (id(primaries[0]), id(primaries[1]));
        for (from, to) in [(&from, &to), (&to, &from)] {
            let ends = ["--cluster-from", from, "--cluster-to", to];
            wait_until("the nodes agree", || administer(&["check", all[0]]));
            assert!(administer(
                &[&["reshard", all[0], "--cluster-slots", "20"][..], &ends].concat()
            ));
        }
        let heir = fastrand::choice(replicas).unwrap();
        heir.connect().call("CLUSTER FAILOVER");
    });
}

fn is_primary(node: &Server) -> bool {
    node.connect().info("role") == "master"
}

/// Prints the greatest figure of any node, as sampled over each minute.
fn watch(nodes: &[Server], minutes: u64, disturb: impl Fn()) {
    let (start, mut rng, mut done) = (Instant::now(), fastrand::Rng::new(), 0);
    println!("| minute | resident MB | files MB | descriptors | thousand commands |");
    println!("|--:|--:|--:|--:|--:|");
    for minute in 1..=minutes {
        let mut peaks = [0; 3];
        while start.elapsed().as_secs() < 60 * minute {
            let began = Instant::now();
            while began.elapsed() < CALM {
                for node in nodes {
                    done += work(node, &mut rng);
                    let files = size_of_folder(node.dir.path());
                    let figures = [node.memory("VmRSS") >> 20, files >> 20, descriptors(node)];
                    peaks = [0, 1, 2].map(|at| peaks[at].max(figures[at]));
                }
                thread::sleep(Duration::from_millis(50));
            }
            disturb();
        }
        let figures = peaks.into_iter().chain([done / 1000]);
        print_row(&minute.to_string(), figures.map(|it| it.to_string()));
    }
}

/// One client's visit. Returns how many of its commands succeeded.
fn work(node: &Server, rng: &mut fastrand::Rng) -> usize {
    let (mut client, mut text) = (node.connect(), String::new());
    for _ in 0..40 {
        let (tag, n) = (rng.choice(TAGS).unwrap(), rng.u32(..100_000));
        let (few, value) = (n % 500, "v".repeat(rng.usize(1..400)));
        text += &format!(
            "SET key:{n} {value} EX 20\r\nGET key:{n}\r\nHSET {{{tag}}}:hash:{few} f {value}\r\n\
             LOCK.ACQUIRE lock:{few} {n} 50\r\nXADD stream:{few} MAXLEN 5 * f {n}\r\n"
        );
    }
    let count = text.lines().count();
    text += &loose_end(rng.u64(..), rng);
    // A node closes its clients when the leader changes.
    let _ = client.stream.write_all(text.as_bytes());
    (0..count)
        .map_while(|_| client.try_receive().ok().flatten())
        .filter(|reply| !matches!(reply, Frame::Scalar(b'-', _)))
        .count()
}

fn size_of_folder(path: &Path) -> usize {
    let size = |entry: fs::DirEntry| match entry.metadata() {
        Ok(found) if found.is_dir() => size_of_folder(&entry.path()),
        found => found.map_or(0, |it| it.len() as usize),
    };
    fs::read_dir(path)
        .into_iter()
        .flatten()
        .flatten()
        .map(size)
        .sum()
}
