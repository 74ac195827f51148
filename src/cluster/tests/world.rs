//! Nodes whose links delay, stall and break, and which crash with only their `nodes.conf` left.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use crate::cluster::message::Body;
use crate::cluster::{Flags, Key, LinkId, Local, ME, Membership, NodeId, Order, Settings, wire};
use crate::config::Config;
use crate::text::slot::SLOTS;
use crate::time::Now;

const PORT: u16 = 6379;
pub const BUS_PORT: u16 = 16379;

/// One end of a connection: a server, how often it has started, and its name for the link.
type End = (usize, u32, LinkId);

enum Event {
    Tick(usize),
    Dial(End, usize),
    /// The next of what is on its way to this end arrives, from that server.
    Arrive(End, usize),
}

enum Arrival {
    Opened,
    Bytes(Vec<u8>),
    Closed,
}

#[derive(Default)]
pub struct Server {
    node: Option<Membership>,
    file: String,
    starts: u32,
    /// Servers reach only those on the same side.
    side: u8,
    /// When it was last in touch with the primary that it has.
    synced: Option<(NodeId, i64)>,
    pub last_token: i64,
}

pub struct World {
    pub rng: fastrand::Rng,
    pub config: Config,
    pub max_delay: i64,
    pub millis: i64,
    pub servers: Vec<Server>,
    events: BTreeMap<(i64, u64), Event>,
    serial: u64,
    /// What a partition holds up.
    stalled: Vec<Event>,
    peers: BTreeMap<End, End>,
    on_the_way: BTreeMap<End, VecDeque<Arrival>>,
    votes: BTreeSet<(NodeId, u64)>,
}

fn ip_of(server: usize) -> String {
    format!("127.0.0.{}", server + 1)
}

fn server_at(ip: &str) -> usize {
    ip.rsplit('.').next().unwrap().parse::<usize>().unwrap() - 1
}

impl World {
    pub fn new(seed: u64, count: usize, node_timeout: i64) -> Self {
        fastrand::seed(seed);
        let mut config = Config::new();
        (config.port, config.cluster.node_timeout) = (PORT, node_timeout);
        let mut world = Self {
            rng: fastrand::Rng::with_seed(seed),
            config,
            max_delay: 2,
            millis: 0,
            servers: (0..count).map(|_| Server::default()).collect(),
            events: BTreeMap::new(),
            serial: 0,
            stalled: Vec::new(),
            peers: BTreeMap::new(),
            on_the_way: BTreeMap::new(),
            votes: BTreeSet::new(),
        };
        for server in 0..count {
            world.start(server);
            let delay = world.rng.i64(0..100);
            world.schedule(delay, Event::Tick(server));
        }
        world
    }

    /// A cluster that is up. Its first servers are the primaries, and the others replicate them in turn.
    pub fn formed(seed: u64, count: usize, primaries: usize, node_timeout: i64) -> Self {
        let mut world = Self::new(seed, count, node_timeout);
        for server in 0..primaries {
            let slots =
                (server * SLOTS / primaries) as u16..((server + 1) * SLOTS / primaries) as u16;
            world.command(server, |node| node.add_slots(slots)).unwrap();
        }
        // As `redis-cli --cluster create` does. In a small cluster, the nodes are left to sort their epochs out.
        for server in (0..count).filter(|_| count > 20) {
            world
                .command(server, |node| node.set_first_epoch(server as u64 + 1))
                .unwrap();
        }
        for server in 1..count {
            world
                .command(server, |node| node.meet(ip_of(0), PORT, BUS_PORT))
                .unwrap();
        }
        let knows_all = |node: &Membership| {
            node.nodes()
                .filter(|(key, _)| node.is_connected(*key))
                .count()
                == count
        };
        world.run_until("all have met", |world| world.running().all(knows_all));
        world.settle();
        for server in primaries..count {
            let primary = world.key(server, server % primaries);
            world
                .command(server, |node| node.replicate(primary, false))
                .unwrap();
        }
        world.settle();
        world
    }

    pub fn now(&self) -> Now {
        Now {
            micros: 1000 * self.millis,
            unix_offset: 1_893_456_000_000,
        }
    }

    pub fn node(&self, server: usize) -> &Membership {
        self.servers[server].node.as_ref().unwrap()
    }

    pub fn is_running(&self, server: usize) -> bool {
        self.servers[server].node.is_some()
    }

    pub fn running(&self) -> impl Iterator<Item = &Membership> {
        self.servers
            .iter()
            .filter_map(|server| server.node.as_ref())
    }

    /// What `server` calls `other`, which is running.
    pub fn key(&self, server: usize, other: usize) -> Key {
        self.node(server).find(&self.node(other).me().id).unwrap()
    }

    /// The server that has a slot, by this one's account.
    pub fn owner(&self, server: usize, slot: u16) -> Option<usize> {
        let node = self.node(server);
        node.owner(slot).map(|key| {
            if key == ME {
                server
            } else {
                server_at(&node.node(key).address.ip)
            }
        })
    }

    pub fn start(&mut self, server: usize) {
        let (settings, now) = (Settings::new(&self.config, BUS_PORT), self.now());
        let it = &mut self.servers[server];
        it.node = Some(Membership::from_file(it.file.as_bytes(), settings, now).unwrap());
        (it.starts, it.synced) = (it.starts + 1, None);
        self.command(server, |_| {});
    }

    /// If the whole machine goes, its peers are not told.
    pub fn crash(&mut self, server: usize, is_silent: bool) {
        self.servers[server].node = None;
        for end in self
            .peers
            .keys()
            .filter(|end| end.0 == server)
            .copied()
            .collect::<Vec<_>>()
        {
            if !is_silent {
                self.transmit(end, Arrival::Closed);
            }
            self.peers.remove(&end);
        }
    }

    /// Parts these servers from the others. With none, all reach each other again.
    pub fn partition(&mut self, apart: &[usize]) {
        for (index, server) in self.servers.iter_mut().enumerate() {
            server.side = apart.contains(&index).into();
        }
        std::mem::take(&mut self.stalled)
            .into_iter()
            .for_each(|event| self.schedule(1, event));
    }

    fn reaches(&self, from: usize, to: usize) -> bool {
        self.servers[from].side == self.servers[to].side
    }

    /// Does something to a running node, as its host would.
    pub fn command<T>(&mut self, server: usize, action: impl FnOnce(&mut Membership) -> T) -> T {
        let (now, data_age) = (self.now(), self.data_age(server));
        let it = &mut self.servers[server];
        let node = it.node.as_mut().unwrap();
        let (is_paused, last_token) = (node.holds_writes(), it.last_token);
        node.observe(
            now,
            Local {
                offset: 1,
                data_age,
                is_paused,
                is_loading: false,
                last_token,
                max_token: i64::MAX,
            },
        );
        let result = action(node);
        let (token, must_leap) = node.take_tokens();
        it.last_token = it.last_token.max(token) + (i64::from(must_leap) << 32);
        node.lost.clear();
        if node.needs_saving() {
            assert_eq!(node.take_orders(), []);
            it.file = node.to_file();
            node.saved();
        }
        node.take_orders()
            .into_iter()
            .for_each(|order| self.carry_out(server, order));
        result
    }

    fn data_age(&mut self, server: usize) -> Option<i64> {
        let node = self.node(server);
        let primary = node.node(node.me().primary?);
        let (id, at) = (primary.id, server_at(&primary.address.ip));
        if self.is_running(at) && self.reaches(server, at) {
            self.servers[server].synced = Some((id, self.millis));
        }
        (self.servers[server].synced.filter(|it| it.0 == id)).map(|(_, at)| self.millis - at)
    }

    fn carry_out(&mut self, server: usize, order: Order) {
        let starts = self.servers[server].starts;
        match order {
            Order::Connect(link, ip, _) => {
                let delay = self.rng.i64(0..=self.max_delay);
                self.schedule(delay, Event::Dial((server, starts, link), server_at(&ip)));
            }
            Order::Send(link) => self.flush((server, starts, link)),
            Order::Close(link) => {
                self.transmit((server, starts, link), Arrival::Closed);
                self.peers.remove(&(server, starts, link));
            }
        }
    }

    fn flush(&mut self, end: End) {
        let node = self.servers[end.0].node.as_mut().unwrap();
        let is_open = node.links.get(&end.2).is_some_and(|link| link.is_open);
        let Some(output) = node.output(end.2).filter(|it| is_open && !it.is_empty()) else {
            return;
        };
        let mut bytes = Vec::new();
        for message in output.pieces() {
            bytes.extend_from_slice(message);
            if message.get(13) == Some(&(Body::Vote.kind() as u8)) {
                let (header, _) = wire::decode(message).unwrap().unwrap();
                assert!(
                    self.votes.insert((header.sender, header.current_epoch)),
                    "a second vote in one epoch"
                );
            }
        }
        node.sent(end.2, bytes.len());
        if self.rng.u8(..8) == 0 {
            let rest = bytes.split_off(self.rng.usize(1..bytes.len()));
            self.transmit(end, Arrival::Bytes(std::mem::replace(&mut bytes, rest)));
        }
        self.transmit(end, Arrival::Bytes(bytes));
    }

    fn transmit(&mut self, from: End, arrival: Arrival) {
        if let Some(&to) = self.peers.get(&from) {
            self.deliver_later(from.0, to, arrival);
        }
    }

    fn deliver_later(&mut self, from: usize, to: End, arrival: Arrival) {
        self.on_the_way.entry(to).or_default().push_back(arrival);
        let delay = self.rng.i64(0..=self.max_delay);
        self.schedule(delay, Event::Arrive(to, from));
    }

    fn schedule(&mut self, delay: i64, event: Event) {
        self.serial += 1;
        self.events
            .insert((self.millis + delay, self.serial), event);
    }

    fn is_live(&self, (server, starts, link): End) -> bool {
        self.is_running(server)
            && self.servers[server].starts == starts
            && self.node(server).links.contains_key(&link)
    }

    fn happen(&mut self, event: Event) {
        match event {
            Event::Tick(server) => {
                self.schedule(100, event);
                if self.is_running(server) {
                    self.command(server, Membership::tick);
                }
            }
            Event::Dial(end, other) | Event::Arrive(end, other) if !self.reaches(end.0, other) => {
                self.stalled.push(event)
            }
            Event::Dial(from, _) if !self.is_live(from) => {}
            Event::Dial(from, to) if !self.is_running(to) => {
                self.deliver_later(to, from, Arrival::Closed)
            }
            Event::Dial(from, to) => {
                let link = self.command(to, |node| node.accept(ip_of(from.0), ip_of(to)));
                let end = (to, self.servers[to].starts, link);
                self.peers.extend([(from, end), (end, from)]);
                self.transmit(end, Arrival::Opened);
            }
            Event::Arrive(end, _) => {
                let mut queue = self.on_the_way.remove(&end).unwrap();
                let arrival = queue.pop_front().unwrap();
                self.on_the_way
                    .extend((!queue.is_empty()).then_some((end, queue)));
                if self.is_live(end) {
                    self.command(end.0, |node| match arrival {
                        Arrival::Opened => node.opened(end.2),
                        Arrival::Bytes(bytes) => node.receive(end.2, &bytes),
                        Arrival::Closed => node.close(end.2),
                    });
                    self.flush(end);
                }
            }
        }
    }

    pub fn run(&mut self, millis: i64) {
        let end = self.millis + millis;
        while let Some(next) = self.events.first_entry().filter(|next| next.key().0 <= end) {
            self.millis = next.key().0;
            let event = next.remove();
            self.happen(event);
        }
        self.millis = end;
    }

    /// Returns how many milliseconds that took.
    pub fn run_until(&mut self, what: &str, is_done: impl Fn(&Self) -> bool) -> i64 {
        let start = self.millis;
        while !is_done(self) {
            if self.millis - start > 20 * self.config.cluster.node_timeout {
                self.running()
                    .for_each(|node| println!("{}", node.to_file()));
                panic!("gave up waiting until {what}");
            }
            self.run(200);
        }
        self.millis - start
    }

    /// Whether every running node is up, and has each running node's role and slots as that has them itself.
    pub fn agrees(&self) -> bool {
        let owned: usize = self.running().map(|node| node.me().slot_count).sum();
        let primary_of = |node: &Membership, key| node.node(key).primary.map(|it| node.node(it).id);
        let knows = |node: &Membership, other: &Membership| {
            node.find(&other.me().id).is_some_and(|key| {
                let (seen, own) = (node.node(key), other.me());
                seen.slots == own.slots
                    && !seen.is(Flags::FAILING)
                    && primary_of(node, key) == primary_of(other, ME)
                    && (seen.epoch == own.epoch || !own.is_voter())
            })
        };
        let epochs: BTreeSet<_> = self
            .running()
            .map(Membership::me)
            .filter(|me| me.is_voter())
            .map(|me| me.epoch)
            .collect();
        owned == SLOTS
            && epochs.len() == self.running().filter(|node| node.me().is_voter()).count()
            && self.running().all(|node| node.is_up(self.now().instant()))
            && self
                .running()
                .all(|node| self.running().all(|other| knows(node, other)))
    }

    /// Runs until each slot has one owner, which all agree on.
    pub fn settle(&mut self) -> i64 {
        let millis = self.run_until("the nodes agree", Self::agrees);
        self.running().take(10).for_each(Membership::check);
        millis
    }
}
