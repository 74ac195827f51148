//! Clients on every node, while nodes are killed, stopped, cut off, misled about the time, left with
//! no disk, and replaced. `FAULT_SECONDS=1800` makes it a long run.

use std::collections::BTreeMap;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::ask;
use super::history::History;
use super::proxy::{Network, source};
use crate::clients::output_of;
use crate::wall_clock::WallClock;
use keylatch::testing::group::Group;
use keylatch::testing::process::wait_until;

const NODES: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Fault {
    Kill,
    KillAll,
    Terminate,
    Stop,
    Isolate,
    Deafen,
    Mute,
    CutOnePair,
    StepClock,
    FillDisk,
    Replace,
}

const FAULTS: [Fault; 11] = {
    use Fault::*;
    [
        Kill, KillAll, Terminate, Stop, Isolate, Deafen, Mute, CutOnePair, StepClock, FillDisk,
        Replace,
    ]
};

struct Rig {
    group: Group,
    network: Arc<Network>,
    clocks: Arc<[WallClock; NODES]>,
}

impl Rig {
    fn new(plant: &'static str) -> Self {
        let network = Arc::<Network>::default();
        let clocks = Arc::new([(); NODES].map(|()| WallClock::new()));
        let args = ["--consensus-log-size", "256kb"];
        let mut group = Group::plan(NODES, &args, Box::new(|_| unreachable!()));
        group.addresses = (0..NODES)
            .map(|it| network.front(it, group.ports[it]))
            .collect();
        let (addresses, shared) = (group.addresses.clone(), Arc::clone(&clocks));
        group.launcher = Box::new(move |index| {
            // With this signal ignored, a write past the limit on a file's size fails.
            let mut command = shared[index].keylatch("trap '' XFSZ");
            command.args([
                "--consensus-self",
                &addresses[index],
                "--bind-source-addr",
                &source(index),
            ]);
            command.env("KEYLATCH_PLANT", plant);
            command
        });
        let mut rig = Self {
            group,
            network,
            clocks,
        };
        rig.group.launch();
        rig
    }

    fn inflict(&mut self, fault: Fault, victim: usize) {
        let (others, pid) = (
            [(victim + 1) % NODES, (victim + 2) % NODES],
            self.group.nodes[victim].child.id(),
        );
        let signal = |signal| kill(Pid::from_raw(pid as i32), signal).unwrap();
        let limit_files = |size| {
            output_of(
                Command::new("prlimit").args([format!("--pid={pid}"), format!("--fsize={size}:")]),
            )
        };
        match fault {
            Fault::Kill | Fault::Replace => self.group.kill(victim),
            Fault::KillAll => self
                .group
                .nodes
                .iter_mut()
                .for_each(|it| it.child.kill().unwrap()),
            Fault::Terminate => signal(Signal::SIGTERM),
            Fault::Stop => signal(Signal::SIGSTOP),
            Fault::Isolate => others
                .iter()
                .for_each(|&it| _ = (self.network.cut(it, victim), self.network.cut(victim, it))),
            Fault::Deafen => others.iter().for_each(|&it| self.network.cut(it, victim)),
            Fault::Mute => others.iter().for_each(|&it| self.network.cut(victim, it)),
            Fault::CutOnePair => self.network.cut(victim, others[0]),
            Fault::StepClock => self.clocks[victim].shift(fastrand::i64(-100_000..100_000)),
            Fault::FillDisk => _ = limit_files("0"),
        }
        sleep(Duration::from_millis(fastrand::u64(
            if fault == Fault::Isolate {
                1200..1800
            } else {
                100..1800
            },
        )));
        self.network.heal();
        match fault {
            Fault::Kill => self.group.restart(victim),
            Fault::KillAll => (0..NODES).for_each(|it| self.group.restart(it)),
            Fault::Terminate => {
                assert!(self.group.nodes[victim].wait_for_exit().success());
                self.group.restart(victim);
            }
            Fault::Stop => signal(Signal::SIGCONT),
            Fault::FillDisk => _ = limit_files("unlimited"),
            Fault::Replace => {
                self.group.wipe(victim);
                let add = format!("CONSENSUS.ADD {}", self.group.addresses[victim]);
                wait_until("it is added", || {
                    ask(&self.group.nodes[others[0]], &add) == "OK"
                });
            }
            _ => {}
        }
    }

    /// Runs two clients on each node while `trouble` lasts. Returns what is wrong with their history.
    fn observe(
        &mut self,
        writes_at: impl Fn(usize) -> bool,
        trouble: impl FnOnce(&mut Self, &dyn Fn()),
    ) -> Option<String> {
        let history = &History::new();
        thread::scope(|scope| {
            let _end = OnDrop(|| history.is_done.store(true, SeqCst));
            for index in (0..NODES).chain(0..NODES) {
                let (port, writes) = (self.group.ports[index], writes_at(index));
                scope.spawn(move || history.run_client(port, writes));
            }
            let see_progress = || {
                let goal = history.count() + 300;
                wait_until("clients are served again", || history.count() > goal);
            };
            see_progress();
            trouble(self, &see_progress);
        });
        history.fault()
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        self.network.is_done.store(true, SeqCst);
        self.network.heal();
        if thread::panicking() {
            self.group
                .nodes
                .iter()
                .for_each(|node| println!("{}", node.log()));
        }
    }
}

struct OnDrop<F: Fn()>(F);

impl<F: Fn()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        self.0();
    }
}

#[test]
#[ignore = "needs libfaketime and prlimit"]
fn histories_are_linearizable_under_faults() {
    let seconds = std::env::var("FAULT_SECONDS").map_or(0, |text| text.parse().unwrap());
    let (start, mut counts) = (Instant::now(), BTreeMap::<_, u32>::new());
    let fault = Rig::new("").observe(
        |_| true,
        |rig, see_progress| {
            while counts.is_empty() || start.elapsed().as_secs() < seconds {
                let mut faults = FAULTS;
                fastrand::shuffle(&mut faults);
                for fault in faults {
                    let victim = if fastrand::u8(..3) > 0 {
                        rig.group.leader()
                    } else {
                        fastrand::usize(..NODES)
                    };
                    rig.inflict(fault, victim);
                    see_progress();
                    let mut ended = rig
                        .group
                        .nodes
                        .iter_mut()
                        .filter_map(|it| it.child.try_wait().unwrap());
                    assert_eq!(ended.next(), None, "after {fault:?}");
                    *counts.entry(fault).or_default() += 1;
                }
            }
        },
    );
    println!("{counts:?} in {:?}", start.elapsed());
    assert_eq!(fault, None);
}

/// The leader is cut off, with clients of its own that only read, or that also write.
fn is_caught(plant: &'static str, writes_at_leader: bool) -> bool {
    let mut rig = Rig::new(plant);
    (0..10).any(|_| {
        let leader = rig.group.leader();
        let isolate = |rig: &mut Rig, see_progress: &dyn Fn()| {
            rig.inflict(Fault::Isolate, leader);
            see_progress();
        };
        rig.observe(|index| index != leader || writes_at_leader, isolate)
            .is_some()
    })
}

#[test]
#[ignore = "needs libfaketime"]
fn a_planted_stale_read_is_caught() {
    assert!(is_caught("stale-read", false));
}

#[test]
#[ignore = "needs libfaketime"]
fn a_planted_early_reply_is_caught() {
    assert!(is_caught("early-reply", true));
}
