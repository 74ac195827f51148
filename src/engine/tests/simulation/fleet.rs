//! Two servers whose wall clocks differ, under each persistence setting, with waiters queued. They
//! crash, get older files back, fill their disks, lose each other and trade places.
//!
//! The model checks that tokens only grow, that a refused caller holds no lock, and that a waiter
//! gets nothing that a new caller would not. It avoids only the exceptions of `docs/locks.md`.

use std::collections::BTreeSet;
use std::fs;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use fastrand::Rng;
use tempfile::TempDir;

use super::cable::Cable;
use crate::engine::tests::disk_faults::Faulty;
use crate::files::Disk;
use crate::store::DbIndex;
use crate::testing::harness::{Harness, START_MILLIS};
use crate::testing::transcript::Target;
use crate::testing::wire;

const KEYS: usize = 3;
const HOUR: i64 = 3_600_000;
const SETTINGS: [&[&str]; 5] = [
    &["--save", ""],
    &["--save", "3600 1"],
    &["--appendonly", "yes", "--appendfsync", "always"],
    &["--appendonly", "yes", "--appendfsync", "everysec"],
    &["--appendonly", "yes", "--appendfsync", "no"],
];

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Violation {
    TokenDidNotGrow,
    RefusedCallerHoldsTheLock,
    GrantedWhileCutOff,
    ReplicaLacksConfirmedGrant,
    ReaderBrokeTheLink,
}

struct Node {
    server: Harness,
    folder: TempDir,
    disk: Arc<Faulty>,
    /// The snapshot and the AOF, as they once were.
    backup: Vec<(PathBuf, Vec<u8>)>,
    /// The disk has been full, so the reservation may be behind.
    may_lack_reservation: bool,
}

impl Node {
    fn new(setting: &[&str], unix_millis: i64) -> Self {
        let (folder, disk) = (TempDir::new().unwrap(), Arc::<Faulty>::default());
        let args: Vec<_> = setting.iter().map(Into::into).collect();
        let mut config = Harness::config().with_args(&args, &[][..]).unwrap();
        (config.dir, config.repl_timeout) = (folder.path().into(), 9999);
        Self {
            server: Harness::open(config, unix_millis, disk_of(&disk)).unwrap(),
            folder,
            disk,
            backup: Vec::new(),
            may_lack_reservation: false,
        }
    }

    /// No seed controls the threads that write files, so each step waits for them.
    fn finish_jobs(&mut self) {
        self.server.wait_for_info("rdb_bgsave_in_progress:0");
        self.server.wait_for_info("aof_rewrite_in_progress:0");
    }

    fn data_files(&self) -> Vec<PathBuf> {
        let aof = fs::read_dir(self.folder.path().join("appendonlydir"));
        let mut paths: Vec<_> = (aof.into_iter().flatten().flatten())
            .map(|file| file.path())
            .chain([self.folder.path().join("dump.rdb")])
            .filter(|path| path.exists())
            .collect();
        paths.sort();
        paths
    }

    fn back_up(&mut self) {
        self.server.call("admin", "SAVE");
        self.finish_jobs();
        // Files that a rewrite has replaced are deleted in the background.
        let read = |path: PathBuf| Some((path.clone(), fs::read(path).ok()?));
        self.backup = self.data_files().into_iter().filter_map(read).collect();
    }

    fn restart(&mut self, rng: &mut Rng, later: i64) {
        if rng.bool() {
            self.server.call("admin", "SHUTDOWN NOW FORCE");
        }
        let (config, now) = (self.server.engine.config().clone(), self.server.host.now);
        self.server = Harness::new();
        match rng.u8(..3) {
            0 if !self.backup.is_empty() => {
                (self.data_files().iter()).for_each(|path| _ = fs::remove_file(path));
                (self.backup.iter()).for_each(|(path, bytes)| fs::write(path, bytes).unwrap());
            }
            1 => self.cut_aof(rng),
            _ => {}
        }
        self.disk.is_full.store(false, SeqCst);
        self.server =
            Harness::open(config, now.unix_millis() + later, disk_of(&self.disk)).unwrap();
    }

    fn cut_aof(&self, rng: &mut Rng) {
        let manifest = self
            .folder
            .path()
            .join("appendonlydir/appendonly.aof.manifest");
        let text = fs::read_to_string(&manifest).unwrap_or_default();
        if let Some(name) = text
            .split_whitespace()
            .rfind(|word| word.ends_with(".incr.aof"))
        {
            let file = fs::File::options()
                .write(true)
                .open(manifest.with_file_name(name));
            let file = file.unwrap();
            file.set_len(rng.u64(..=file.metadata().unwrap().len()))
                .unwrap();
        }
    }
}

fn disk_of(faulty: &Arc<Faulty>) -> Disk {
    Disk {
        io: faulty.clone(),
        ..Disk::default()
    }
}

/// One try at a lock. Its owner is also the name of its connection.
struct Attempt {
    owner: String,
    key: usize,
    wants_replica: bool,
    /// The greatest token that had been answered when it was sent.
    floor: i64,
}

struct Simulation {
    primary: Node,
    replica: Node,
    cable: Cable,
    rng: Rng,
    keeps_data: bool,
    needs_replica: bool,
    /// The replica has been in sync since its primary last started or was promoted.
    has_synced: bool,
    attempts: Vec<Attempt>,
    last_tokens: [i64; KEYS],
    grants: usize,
    violations: BTreeSet<Violation>,
}

impl Simulation {
    fn run(seed: u64) -> Self {
        let (mut rng, setting) = (Rng::with_seed(seed), seed as usize % SETTINGS.len());
        let needs_replica = seed.is_multiple_of(2);
        let minimum = [
            "--min-replicas-to-write",
            if needs_replica { "1" } else { "0" },
        ];
        let args = [SETTINGS[setting], &minimum].concat();
        let [primary, replica] =
            [(); 2].map(|()| Node::new(&args, START_MILLIS + rng.i64(-HOUR..HOUR)));
        let mut simulation = Self {
            primary,
            replica,
            cable: Cable::default(),
            rng,
            keeps_data: setting > 0,
            needs_replica,
            has_synced: false,
            attempts: Vec::new(),
            last_tokens: [0; KEYS],
            grants: 0,
            violations: BTreeSet::new(),
        };
        simulation
            .replica
            .server
            .call("admin", "REPLICAOF primary 1");
        (0..600).for_each(|step| simulation.step(step));
        simulation
    }

    fn step(&mut self, step: usize) {
        let (millis, key) = (self.rng.i64(1..20), self.rng.usize(..KEYS));
        self.pass(millis);
        match self.rng.u8(..100) {
            0..3 => self.restart_primary(),
            3 => self.restart_replica(),
            4..6 => self.fail_over(),
            6..8 => self
                .cable
                .cut(&mut self.primary.server, &mut self.replica.server),
            8 => self.primary.back_up(),
            9..11 => self.fill_disk(),
            11..17 => self.empty_disk(),
            17..19 => self.fail_a_reader(step),
            19..40 => self.carry(),
            40..50 => self.free(key),
            _ => self.acquire(key, format!("owner-{step}")),
        }
        self.hear();
    }

    fn check(&mut self, holds: bool, violation: Violation) {
        self.violations.extend((!holds).then_some(violation));
    }

    fn pass(&mut self, millis: i64) {
        for node in [&mut self.primary, &mut self.replica] {
            node.server.advance(millis);
            node.finish_jobs();
        }
        self.hear();
    }

    fn carry(&mut self) {
        // The second round brings back what the replica answers to the first.
        for _ in 0..2 {
            let (primary, replica) = (&mut self.primary.server, &mut self.replica.server);
            let carried = self.cable.carry(primary, replica, usize::MAX);
            self.has_synced |= carried == Ok(true);
            self.check(carried.is_ok(), Violation::ReaderBrokeTheLink);
            self.replica.finish_jobs();
            self.hear();
        }
    }

    fn acquire(&mut self, key: usize, owner: String) {
        let (ttl, style) = (self.rng.i64(20..300).to_string(), self.rng.u8(..5));
        let words = ["LOCK.ACQUIRE", &key.to_string(), &owner, &ttl].map(String::from);
        let line = match style {
            0 => words.join(" "),
            1 => format!("EVAL \"return redis.call('{}')\" 0", words.join("', '")),
            2 => words.join(" ") + " WAIT 0 REPLICAS 1",
            _ => words.join(" ") + " WAIT 400",
        };
        (self.primary.server).send(&owner, &wire::encode(&wire::words(&line)));
        self.attempts.push(Attempt {
            owner,
            key,
            wants_replica: style == 2,
            floor: self.last_tokens.into_iter().max().unwrap(),
        });
    }

    fn free(&mut self, key: usize) {
        let targets = ["ALL", "NONE"][self.rng.usize(..2)];
        let script =
            format!("redis.set_repl(redis.REPL_{targets}) return redis.call('del', {key})");
        (self.primary.server).call("admin", &format!("EVAL \"{script}\" 0"));
    }

    fn hear(&mut self) {
        for attempt in std::mem::take(&mut self.attempts) {
            let Some(reply) = self.primary.server.reply(&attempt.owner) else {
                self.attempts.push(attempt);
                continue;
            };
            if let Some(token) = reply.to_string().strip_prefix(':') {
                self.granted(&attempt, token.parse().unwrap());
            } else {
                let holder = (self.primary.server).call("admin", &format!("GET {}", attempt.key));
                let holds = holder.trim_matches('"') == attempt.owner;
                self.check(!holds, Violation::RefusedCallerHoldsTheLock);
            }
            self.primary.server.disconnect(&attempt.owner);
        }
    }

    fn granted(&mut self, attempt: &Attempt, token: i64) {
        let last = std::mem::replace(&mut self.last_tokens[attempt.key], token);
        self.check(token > last.max(attempt.floor), Violation::TokenDidNotGrow);
        self.check(
            self.cable.is_up() || !self.needs_replica,
            Violation::GrantedWhileCutOff,
        );
        let (locks, key) = (&self.replica.server.engine.locks, attempt.key.to_string());
        let copy = locks.get(DbIndex::default(), key.as_bytes());
        let is_copied = copy.is_some_and(|grant| grant.token == Some(token));
        self.check(
            is_copied || !attempt.wants_replica,
            Violation::ReplicaLacksConfirmedGrant,
        );
        self.grants += 1;
    }

    fn fail_a_reader(&mut self, step: usize) {
        let read = format!("XREAD BLOCK 0 STREAMS a{step} b{step} $ $");
        self.replica.server.call(&format!("reader {step}"), &read);
        self.primary.server.call("admin", &format!("SET a{step} x"));
        self.primary
            .server
            .call("admin", &format!("XADD b{step} * f 1"));
    }

    fn fill_disk(&mut self) {
        self.primary.disk.is_full.store(true, SeqCst);
        self.primary.may_lack_reservation = true;
    }

    /// Whatever has failed is tried again within a few seconds.
    fn empty_disk(&mut self) {
        self.primary.disk.is_full.store(false, SeqCst);
        if std::mem::take(&mut self.primary.may_lack_reservation) {
            self.pass(6000);
        }
    }

    fn restart_primary(&mut self) {
        if !self.keeps_data {
            self.empty_disk();
        }
        self.cut();
        let may_go_back = self.keeps_data && !self.primary.may_lack_reservation;
        let later = if may_go_back && self.rng.bool() {
            -self.rng.i64(0..HOUR)
        } else {
            2
        };
        self.primary.restart(&mut self.rng, later);
        (self.attempts, self.has_synced) = Default::default();
    }

    fn restart_replica(&mut self) {
        self.cut();
        // With no files, its own clock may be all that it has to go by.
        self.has_synced &= self.keeps_data;
        self.replica.restart(&mut self.rng, 2);
    }

    fn cut(&mut self) {
        self.cable
            .cut(&mut self.primary.server, &mut self.replica.server);
        self.hear();
    }

    fn fail_over(&mut self) {
        if !self.has_synced {
            return;
        }
        self.empty_disk();
        self.cut();
        self.replica.server.call("admin", "REPLICAOF NO ONE");
        // The old primary has not heard of it, and its leases run out.
        if self.needs_replica {
            self.pass(400);
        }
        self.primary.server.call("admin", "REPLICAOF primary 1");
        std::mem::swap(&mut self.primary, &mut self.replica);
        (self.attempts, self.has_synced) = Default::default();
    }
}

#[test]
fn tokens_only_grow_and_no_refused_caller_holds_a_lock_whatever_fails() {
    super::for_each_seed(20, |seed| {
        let simulation = Simulation::run(seed);
        assert_eq!(simulation.violations, BTreeSet::new());
        assert!(simulation.grants > 10, "there were few grants");
    });
}
