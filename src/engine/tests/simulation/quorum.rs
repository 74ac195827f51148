//! Three engines, and a stand-in for their consensus threads that is as late and as awkward as Raft
//! allows: a deposed leader goes on until it is told, and its entries may get in under a later term.

use std::collections::VecDeque;
use std::fs::File;
use std::mem;

use fastrand::Rng;
use tempfile::TempDir;

use crate::consensus::{Committed, News, Order, Position, Restored, Status, snapshot_path};
use crate::engine::Errand;
use crate::engine::context::{Call, Origin};
use crate::engine::dispatch::run::run;
use crate::engine::state::job::Stage;
use crate::files::Disk;
use crate::resp::{OwnedArgs, Reply};
use crate::testing::contents::{Contents, contents};
use crate::testing::harness::{Harness, START_MILLIS};
use crate::testing::transcript::Target;
use crate::testing::wire::{self, Frame};

pub const NODES: usize = 3;

pub struct Node {
    pub server: Harness,
    pub folder: TempDir,
    orders: VecDeque<Order>,
    /// The name, index and position of its snapshot.
    snapshot: Option<(u64, u64, Position)>,
    /// The next entry that it is to hear of. `None` if it needs the snapshot first.
    next: Option<usize>,
}

pub struct Quorum {
    pub nodes: Vec<Node>,
    pub leader: usize,
    term: u64,
    log: Vec<Committed>,
    committed: usize,
    pub compactions: usize,
    /// The true time, in milliseconds.
    pub now: i64,
}

impl Node {
    fn start(folder: TempDir, args: &[&str], rng: &mut Rng) -> Self {
        let args: Vec<_> = ["--consensus-members", "a:1"]
            .iter()
            .chain(args)
            .map(Into::into)
            .collect();
        let mut config = Harness::config().with_args(&args, &[][..]).unwrap();
        (config.dir, config.consensus.folder) = (folder.path().into(), folder.path().into());
        let mut server = Harness::open(config, START_MILLIS, Disk::default()).unwrap();
        // Neither of its clocks has anything to do with another node's.
        let uptime = rng.i64(0..1_000_000);
        server.host.now.micros += uptime * 1000;
        server.step_wall_clock(rng.i64(-100_000..100_000) - uptime);
        Self {
            server,
            folder,
            orders: VecDeque::new(),
            snapshot: None,
            next: None,
        }
    }

    fn hear(&mut self, news: News) {
        self.server.engine.hear(news, &mut self.server.host);
        self.server.settle();
    }

    /// No seed controls the threads that write files, so this waits for them.
    fn finish_jobs(&mut self) {
        while (self.server.engine.persistence.job.as_ref())
            .is_some_and(|job| !matches!(job.stage, Stage::Walked(_)))
        {
            self.server.settle();
            std::thread::yield_now();
        }
    }

    /// What it holds, as one and the same clock would tell it.
    pub fn contents(&mut self) -> Contents {
        let Harness { engine, host, .. } = &mut self.server;
        let (applier, now) = (engine.group().applier, engine.group().position.now());
        contents(|words| {
            let (request, mut reply) = (words.iter().collect::<OwnedArgs>(), Reply::default());
            let command = engine.registry.resolve(&request.args());
            engine.store.now = now;
            run(
                &mut Call::new(engine, host, applier, Origin::Client),
                command,
                request.args(),
                &mut reply,
            );
            Frame::take(&mut reply.contiguous().to_vec()).unwrap()
        })
    }
}

impl Quorum {
    /// Node 0 leads.
    pub fn new(args: &[&str], rng: &mut Rng) -> Self {
        let mut quorum = Self {
            nodes: (0..NODES)
                .map(|_| Node::start(TempDir::new().unwrap(), args, rng))
                .collect(),
            leader: 0,
            term: 0,
            log: vec![Committed {
                index: 0,
                term: 0,
                entry: None,
            }],
            committed: 1,
            compactions: 0,
            now: 0,
        };
        quorum.elect(0, 0);
        quorum.settle();
        quorum
    }

    /// The new leader has so many of the entries that were not committed. Nobody is told yet.
    pub fn elect(&mut self, leader: usize, kept: usize) {
        (self.leader, self.term) = (leader, self.term + 1);
        self.log.truncate(self.committed + kept);
        self.log.push(Committed {
            index: self.log.len() as u64,
            term: self.term,
            entry: None,
        });
    }

    pub fn commit(&mut self, count: usize) {
        self.committed = self.log.len().min(self.committed + count);
    }

    /// A leader that `is_in_touch` with no majority is told that it does not lead.
    pub fn tell_status(&mut self, index: usize, is_in_touch: bool) {
        let status = Status {
            term: self.term,
            leads: index == self.leader && is_in_touch,
            ..Status::default()
        };
        self.nodes[index].hear(News::Status(status.into()));
    }

    /// Returns whether there was anything to tell.
    pub fn tell_entries(&mut self, index: usize, count: usize) -> bool {
        let node = &mut self.nodes[index];
        let Some(next) = node.next else {
            let (file, at, position) = match node.snapshot {
                Some((name, at, position)) => (
                    File::open(snapshot_path(node.folder.path(), name)),
                    at,
                    position,
                ),
                None => (File::open("/dev/null"), 0, Position::default()),
            };
            let restored = Restored::load(
                file.unwrap(),
                (self.log[at as usize].term, at),
                position,
                16,
            );
            node.next = Some(at as usize + 1);
            node.hear(News::Restored(restored.unwrap().into()));
            return true;
        };
        let end = self.committed.min(next + count);
        node.next = Some(end);
        node.hear(News::Committed(self.log[next..end].into()));
        while !node.server.engine.wants_entries() {
            node.server.settle();
        }
        end > next
    }

    /// Carries out the node's oldest order. Returns whether it had one.
    pub fn obey(&mut self, index: usize) -> bool {
        let node = &mut self.nodes[index];
        node.finish_jobs();
        let errands = mem::take(&mut node.server.host.errands).into_iter();
        node.orders.extend(errands.filter_map(|it| {
            if let Errand::Order(order) = it {
                Some(order)
            } else {
                None
            }
        }));
        match node.orders.pop_front() {
            None => return false,
            Some(Order::Append(entry)) if index == self.leader => self.log.push(Committed {
                index: self.log.len() as u64,
                term: self.term,
                entry: Some(entry),
            }),
            Some(Order::Confirm { term, ticket }) if (index, term) == (self.leader, self.term) => {
                node.hear(News::Confirmed { ticket })
            }
            Some(Order::Reload) => node.next = None,
            Some(Order::Compacted {
                name,
                index,
                position,
            }) => {
                assert!((index as usize) < self.committed);
                node.snapshot = Some((name, index, position));
                self.compactions += 1;
            }
            Some(_) => {}
        }
        true
    }

    /// Its clients are gone with it. If it led, the others go on without it.
    pub fn restart(&mut self, index: usize, args: &[&str], rng: &mut Rng) {
        let Node {
            server,
            folder,
            snapshot,
            ..
        } = self.nodes.remove(index);
        drop(server);
        self.nodes.insert(
            index,
            Node {
                snapshot,
                ..Node::start(folder, args, rng)
            },
        );
    }

    pub fn pass_time(&mut self, millis: i64) {
        self.now += millis;
        self.nodes
            .iter_mut()
            .for_each(|node| node.server.advance(millis));
    }

    /// Lets everything get through.
    pub fn settle(&mut self) {
        let mut is_busy = true;
        while mem::take(&mut is_busy) {
            self.commit(usize::MAX / 2);
            for index in 0..NODES {
                self.tell_status(index, true);
                is_busy |= self.tell_entries(index, usize::MAX / 2) | self.obey(index);
            }
        }
    }

    /// Sends a command to the leader, and returns its reply once it has come.
    pub fn call(&mut self, client: &str, line: &str) -> String {
        let server = &mut self.nodes[self.leader].server;
        server.send(client, &wire::encode(&wire::words(line)));
        self.settle();
        self.reply(self.leader, client)
    }

    pub fn reply(&mut self, index: usize, client: &str) -> String {
        let server = &mut self.nodes[index].server;
        match (server.reply(client), server.id(client)) {
            (Some(frame), _) => frame.to_string(),
            (None, Some(_)) => "(nothing)".into(),
            (None, None) => "(closed)".into(),
        }
    }
}
