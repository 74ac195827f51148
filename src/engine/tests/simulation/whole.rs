//! The whole engine at once: transactions, blocking, expiry, eviction, snapshots, the AOF, a replica,
//! crashes and failovers, with random commands of every type around them.
//!
//! Database 3 holds what the model follows: accounts whose sum is fixed, a queue whose jobs are each
//! taken once and in order, and keys that must last exactly until their deadlines.

use std::collections::{BTreeMap, VecDeque};
use std::fs;

use fastrand::Rng;
use tempfile::TempDir;

use super::pair::Pair;
use crate::engine::duties::image;
use crate::engine::state::job::Image;
use crate::engine::tests::persistence::config_in;
use crate::files::Disk;
use crate::testing::contents::{Contents, assert_same, items};
use crate::testing::harness::Harness;
use crate::testing::template::Templates;
use crate::testing::transcript::Target;
use crate::testing::wire;

const LIMIT: usize = 60_000;
/// `lock-keys` keeps eviction away from the model's keys.
const SETTINGS: &str = "maxmemory 60000 maxmemory-policy allkeys-lru lock-keys model:* appendfsync no repl-backlog-size 16384 repl-timeout 9999";
const TRANSFER: &str = "MULTI\nDECRBY model:a 7\nINCRBY model:b 7\nEXEC\n";

struct Snapshot {
    image: Image,
    file: Vec<u8>,
    expected: Contents,
    unix_millis: i64,
}

#[derive(Default)]
struct World {
    /// Clients are named after this, so that all connect again when it changes.
    era: usize,
    /// What each teller has yet to send of its transaction.
    tellers: [VecDeque<String>; 3],
    jobs: VecDeque<String>,
    /// The consumers that wait, the longest waiting first.
    waiting: VecDeque<String>,
    deadlines: BTreeMap<u8, i64>,
    last_token: i64,
    snapshot: Option<Snapshot>,
}

struct Simulation<'a> {
    pair: Pair,
    rng: Rng,
    templates: &'a [Templates],
    world: World,
}

impl Simulation<'_> {
    fn step(&mut self, step: usize) {
        self.pair.pass(self.rng.i64(0..5));
        match self.rng.u16(..1000) {
            0..3 => self.crash(),
            3..5 => self.fail_over(),
            5..15 => self.pair.cut(),
            15..25 => self.compare_replica(),
            25..35 => self.begin_snapshot(),
            35..39 => self.rewrite_log(),
            39..130 => _ = self.carry(),
            130..280 => self.bank(),
            280..400 => self.queue(step),
            400..480 => self.expire(),
            480..520 => self.lock(step),
            520..680 => self.fill(step),
            _ => self.play(),
        }
        self.hear_consumers();
        let walks = self.rng.u8(..20) == 0;
        self.step_snapshot(walks);
    }

    fn call(&mut self, client: &str, line: &str) -> String {
        let name = self.connect(client);
        self.pair.primary.call(&name, line)
    }

    fn connect(&mut self, client: &str) -> String {
        let (name, server) = (
            format!("{client} {}", self.world.era),
            &mut self.pair.primary,
        );
        if server
            .id(&name)
            .is_some_and(|id| server.engine.clients[id].last_command.is_none())
        {
            server.call(&name, "SELECT 3");
        }
        name
    }

    fn play(&mut self) {
        let words = self
            .rng
            .choice(self.templates)
            .unwrap()
            .request(&mut self.rng)
            .words;
        let (name, server) = (
            format!("player {}", self.rng.u8(..3)),
            &mut self.pair.primary,
        );
        if words[0] != b"FLUSHALL" {
            server.send(&name, &wire::encode(&words));
            while server.reply(&name).is_some() {}
        }
    }

    fn fill(&mut self, step: usize) {
        let line = format!("SET {step} {} PX 5000", "v".repeat(self.rng.usize(1..3000)));
        assert_eq!(self.call("filler", &line), "OK");
        assert!(self.pair.primary.engine.used_memory() <= LIMIT);
    }

    fn bank(&mut self) {
        let (teller, amount) = (self.rng.usize(..3), self.rng.i64(-9..9));
        let Some(line) = self.world.tellers[teller].pop_front() else {
            // This sets both balances from what it has read, which is right only if WATCH works.
            self.call(&teller.to_string(), "WATCH model:a");
            let balance = number(&self.call(&teller.to_string(), "GET model:a")) + amount;
            let lines = [
                "MULTI".into(),
                format!("SET model:a {balance}"),
                format!("DECRBY model:b {amount}"),
                "EXEC".into(),
            ];
            return self.world.tellers[teller] = lines.into();
        };
        assert!(!self.call(&teller.to_string(), &line).starts_with("(error)"));
        check_balances(&mut self.pair.primary);
    }

    fn queue(&mut self, step: usize) {
        let consumer = format!("consumer {step}");
        match self.rng.u8(..7) {
            0..3 => {
                self.call("producer", &format!("RPUSH model:jobs {step}"));
                self.world.jobs.push_back(step.to_string());
            }
            3..6 => {
                let name = self.connect(&consumer);
                self.pair.primary.send(&name, b"BLPOP model:jobs 0\nQUIT\n");
                self.world.waiting.push_back(name);
            }
            _ => self
                .world
                .waiting
                .pop_front()
                .iter()
                .for_each(|name| self.pair.primary.disconnect(name)),
        }
    }

    fn hear_consumers(&mut self) {
        let World { jobs, waiting, .. } = &mut self.world;
        for _ in 0..jobs.len().min(waiting.len()) {
            let reply = self.pair.primary.reply(&waiting.pop_front().unwrap());
            assert_eq!(
                items(reply.expect("a job waits"))[1].text(),
                jobs.pop_front().unwrap()
            );
        }
        assert!(
            waiting
                .iter()
                .all(|name| self.pair.primary.reply(name).is_none())
        );
    }

    fn expire(&mut self) {
        let (key, now) = (self.rng.u8(..10), self.pair.primary.host.now.unix_millis());
        let is_live = self
            .world
            .deadlines
            .get(&key)
            .is_some_and(|&deadline| now <= deadline);
        let ttl = self.rng.i64(1..600);
        let reply = self.call("timer", &format!("SET model:{key} v PX {ttl} GET"));
        assert_eq!(reply != "(nil)", is_live);
        self.world.deadlines.insert(key, now + ttl);
    }

    fn lock(&mut self, step: usize) {
        let token = number(&self.call("locker", &format!("LOCK.ACQUIRE lock{step} me 100")));
        assert!(token > std::mem::replace(&mut self.world.last_token, token));
    }

    fn begin_snapshot(&mut self) {
        let server = &mut self.pair.primary;
        if !server.engine.store.is_capturing() {
            self.world.snapshot = Some(Snapshot {
                expected: server.contents(),
                unix_millis: server.host.now.unix_millis(),
                image: image::begin(&mut server.engine, &[]),
                file: Vec::new(),
            });
        }
    }

    fn step_snapshot(&mut self, walks: bool) {
        let crate::engine::Engine { store, locks, .. } = &mut self.pair.primary.engine;
        let Some(snapshot) = self.world.snapshot.take_if(|snapshot| {
            snapshot
                .file
                .extend(snapshot.image.next(store, locks, walks));
            !store.is_capturing()
        }) else {
            return;
        };
        let folder = TempDir::new().unwrap();
        fs::write(folder.path().join("dump.rdb"), snapshot.file).unwrap();
        let mut loaded = Harness::open(
            config_in(&folder, false),
            snapshot.unix_millis,
            Disk::default(),
        )
        .unwrap();
        assert_same(&snapshot.expected, &loaded.contents(), "a snapshot");
    }

    /// The server takes one snapshot at a time.
    fn finish_snapshot(&mut self) {
        while self.world.snapshot.is_some() {
            self.step_snapshot(true);
        }
    }

    fn rewrite_log(&mut self) {
        self.finish_snapshot();
        self.call("admin", "BGREWRITEAOF");
        self.pair.primary.wait_for_info("aof_rewrite_in_progress:0");
    }

    fn carry(&mut self) -> bool {
        if self.pair.replica.engine.replication.is_stale() {
            self.finish_snapshot();
        }
        let has_caught_up = self.pair.carry(self.rng.usize(1..5000));
        // A full sync makes the replica rewrite its AOF, on a thread that no seed controls.
        self.pair.replica.wait_for_info("aof_rewrite_in_progress:0");
        check_balances(&mut self.pair.replica);
        has_caught_up
    }

    fn compare_replica(&mut self) {
        while self.pair.replica.engine.replication.is_stale() {
            self.pair.pass(50);
            self.carry();
        }
        let expected = self.pair.primary.contents();
        while !self.carry() {}
        assert_same(&expected, &self.pair.replica.contents(), "the replica");
    }

    fn lose_clients(&mut self) {
        self.world.era += 1;
        (self.world.tellers, self.world.waiting, self.world.snapshot) = Default::default();
    }

    /// It dies while it appends a transaction that nobody has been told of.
    fn crash(&mut self) {
        let name = self.connect("last");
        let server = &mut self.pair.primary;
        let (mut expected, id) = (server.contents(), server.id(&name).unwrap());
        let files = fs::read_dir(server.engine.config().dir.join("appendonlydir")).unwrap();
        let logs: Vec<_> = files
            .flatten()
            .map(|file| (file.path(), file.metadata().unwrap().len()))
            .collect();
        server
            .engine
            .receive(id, TRANSFER.as_bytes(), &mut server.host);
        server.engine.commit(&mut server.host);
        self.pair.crash_primary(|| {
            for (path, len) in logs {
                if let Ok(file) = fs::File::options().write(true).open(path)
                    && let new_len = file.metadata().unwrap().len()
                    && new_len > len
                {
                    file.set_len(self.rng.u64(len..new_len)).unwrap();
                }
            }
        });
        self.lose_clients();
        let loaded = self.pair.primary.contents();
        // Data can take a little more memory once it is loaded, so a full server may have to evict.
        let evicted = self.pair.primary.engine.store.stats.evicted;
        let missing = expected.extract_if(.., |key, _| !loaded.contains_key(key));
        missing.take(evicted as usize).for_each(drop);
        assert_same(&expected, &loaded, "after a crash");
    }

    fn fail_over(&mut self) {
        self.compare_replica();
        self.finish_snapshot();
        self.pair.fail_over();
        self.lose_clients();
    }
}

fn number(reply: &str) -> i64 {
    match reply.trim_matches([':', '"']) {
        "(nil)" => 0,
        digits => digits
            .parse()
            .unwrap_or_else(|_| panic!("{reply} is no number")),
    }
}

fn check_balances(server: &mut Harness) {
    server.call("auditor", "SELECT 3");
    let balances = ["GET model:a", "GET model:b"].map(|line| number(&server.call("auditor", line)));
    assert_eq!(balances[0], -balances[1]);
}

#[test]
fn the_whole_engine_keeps_its_promises_through_crashes_and_failovers() {
    let (templates, mut evicted) = (Templates::all("keylatch"), 0);
    super::for_each_seed(12, |seed| {
        let mut simulation = Simulation {
            pair: Pair::new(SETTINGS),
            rng: Rng::with_seed(seed),
            templates: &templates,
            world: World::default(),
        };
        for step in 0..3000 {
            simulation.step(step);
            evicted = evicted.max(simulation.pair.primary.engine.store.stats.evicted);
        }
    });
    assert!(evicted > 0);
}
