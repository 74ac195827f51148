//! One node's view of the cluster.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;
use slab::Slab;

use super::link::{Link, Order};
use super::message::{KINDS, Publication};
use super::node::{Address, Flags, Key, LinkId, ME, Node, NodeId};
use super::settings::Settings;
use super::slot_set::SlotSet;
use crate::text::slot::SLOTS;
use crate::time::{Instant, Now};

/// What the membership needs to know of the server that it is part of.
#[derive(Clone, Copy, Default)]
pub struct Local {
    /// The replication offset.
    pub offset: u64,
    /// Milliseconds since a replica last heard its primary's stream, if it ever has.
    pub data_age: Option<i64>,
    /// Writes are held back, as `holds_writes` has asked, and none is under way.
    pub is_paused: bool,
    pub is_loading: bool,
    /// No fencing token that it has granted is greater.
    pub last_token: i64,
    /// No node can have granted a greater one.
    pub max_token: i64,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Unsaved {
    Nothing,
    /// The slots and epochs of others, which change often in a reshard. They are saved once a second.
    Hearsay,
    /// What else can be learned again. It is saved at the next tick.
    News,
    /// What must be on disk before anyone hears of it.
    Promise,
}

pub(super) struct Election {
    pub starts_at: Instant,
    /// How many of its primary's replicas are ahead of this one.
    pub rank: i64,
    /// Once votes have been asked for.
    pub epoch: Option<u64>,
    pub votes: BTreeSet<Key>,
}

/// A manual failover.
#[derive(Clone, Copy)]
pub(super) enum Handover {
    /// As the primary, to this replica.
    Giving(Key),
    /// As the replica, which has yet to hear its primary's last offset.
    Asking,
    CatchingUp(u64),
    Ready,
}

/// Slots that another node may have granted locks in, up to a token that it has yet to tell.
pub(super) struct Doubt {
    pub slots: SlotSet,
    /// Only an answer to this question counts.
    pub serial: u64,
    pub asked_at: Instant,
    pub answered_at: Instant,
}

#[derive(Default)]
pub struct Stats {
    pub sent: [u64; KINDS.len()],
    pub received: [u64; KINDS.len()],
    pub bytes_sent: u64,
    pub bytes_received: u64,
    pub overfull_links: u64,
}

pub struct Membership {
    pub(super) settings: Settings,
    pub(super) now: Now,
    pub(super) local: Local,
    pub(super) rng: fastrand::Rng,

    pub(super) nodes: Slab<Node>,
    pub(super) keys: HashMap<NodeId, Key>,
    /// The nodes that gossip may not bring back, and until when.
    pub(super) banned: BTreeMap<NodeId, Instant>,
    pub(super) current_epoch: u64,
    pub(super) last_vote: u64,

    pub(super) owners: Box<[Option<u16>]>,
    /// Slots whose owner has stopped claiming them, so that any claim wins.
    pub(super) disowned: SlotSet,
    pub(super) migrating: BTreeMap<u16, Key>,
    pub(super) importing: BTreeMap<u16, Key>,

    pub(super) is_up: bool,
    pub(super) has_been_up: bool,
    /// A primary that was cut off waits until then, to hear whether it has been replaced.
    pub(super) rejoins_at: Instant,
    /// If this node has not run by then, it may have been replaced unawares.
    pub(super) stalls_at: Instant,
    pub(super) next_tick: Instant,
    pub(super) ticks: u64,
    pub(super) election: Option<Election>,
    pub(super) handover: Option<(Handover, Instant)>,
    pub(super) paused_until: Instant,

    pub(super) doubts: BTreeMap<Key, Doubt>,
    pub(super) last_question: u64,
    /// The greatest token that has been heard of or told to all.
    pub(super) shared_token: i64,
    /// A node has not told its last token, so tokens must leap past any that it can have reached.
    pub(super) must_leap: bool,

    pub(super) links: BTreeMap<LinkId, Link>,
    pub(super) last_link: usize,
    pub(super) orders: Vec<Order>,
    pub(super) unsaved: Unsaved,
    /// Whether every node is to hear from this one now, and not at its next ping.
    pub(super) has_news: bool,
    /// It rises whenever a key may have to be sent elsewhere.
    pub(super) revision: u64,
    /// The revision at which the nodes that wait for an answer about tokens last got one.
    pub(super) answered_revision: u64,

    /// Slots that others have taken from this node, and whose keys are to be deleted.
    pub lost: Vec<u16>,
    /// What other nodes have published, and this one's subscribers have yet to get.
    pub published: Vec<Publication>,
    pub stats: Stats,
}

impl Membership {
    /// A new node, which knows only itself.
    pub fn new(settings: Settings, now: Now) -> Self {
        let mut this = Self {
            settings: settings.clone(),
            now,
            local: Local::default(),
            rng: fastrand::Rng::new(),
            nodes: Slab::new(),
            keys: HashMap::default(),
            banned: BTreeMap::new(),
            current_epoch: 0,
            last_vote: 0,
            owners: vec![None; SLOTS].into(),
            disowned: SlotSet::default(),
            migrating: BTreeMap::new(),
            importing: BTreeMap::new(),
            is_up: false,
            has_been_up: false,
            rejoins_at: Instant::DAWN,
            stalls_at: Instant::NEVER,
            next_tick: now.instant(),
            ticks: 0,
            election: None,
            handover: None,
            paused_until: Instant::DAWN,
            doubts: BTreeMap::new(),
            last_question: 0,
            shared_token: 0,
            must_leap: false,
            links: BTreeMap::new(),
            last_link: 0,
            orders: Vec::new(),
            unsaved: Unsaved::Promise,
            has_news: false,
            revision: 0,
            answered_revision: 0,
            lost: Vec::new(),
            published: Vec::new(),
            stats: Stats::default(),
        };
        let flags = Flags::MYSELF | Flags::PRIMARY | Flags::TAKES_EXTENSIONS;
        this.add_node(NodeId::random(), flags, Address::default());
        this.nodes[ME].shard = NodeId::random();
        this.configure(settings);
        this
    }

    pub fn configure(&mut self, settings: Settings) {
        let (me, mut address) = (&mut self.nodes[ME], settings.address.clone());
        if address.ip.is_empty() && self.settings.address.ip.is_empty() {
            address.ip = me.address.ip.clone();
        }
        let (hostname, nickname) = (
            &settings.announce_hostname,
            &settings.announce_human_nodename,
        );
        let is_new = (
            &me.address,
            &me.hostname,
            &me.nickname,
            me.is(Flags::NO_FAILOVER),
        ) != (&address, hostname, nickname, settings.replica_no_failover);
        (me.address, me.hostname, me.nickname) = (address, hostname.clone(), nickname.clone());
        me.flags
            .set(Flags::NO_FAILOVER, settings.replica_no_failover);
        self.settings = settings;
        if is_new {
            self.promise();
            self.has_news = true;
        }
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn me(&self) -> &Node {
        &self.nodes[ME]
    }

    pub fn node(&self, key: Key) -> &Node {
        &self.nodes[key]
    }

    pub fn nodes(&self) -> impl Iterator<Item = (Key, &Node)> {
        self.nodes.iter()
    }

    /// Unlike `others`, it includes the nodes that are still in their handshake.
    pub(super) fn all_but_me(&self) -> Vec<Key> {
        let keys = self.nodes().map(|(key, _)| key);
        keys.filter(|&key| key != ME).collect()
    }

    /// The node of that name, unless the name is one that a handshake has made up.
    pub fn find(&self, id: &NodeId) -> Option<Key> {
        self.keys
            .get(id)
            .copied()
            .filter(|&key| !self.nodes[key].is(Flags::HANDSHAKE))
    }

    pub fn owner(&self, slot: u16) -> Option<Key> {
        self.owners[usize::from(slot)].map(Key::from)
    }

    pub fn migrating_to(&self, slot: u16) -> Option<Key> {
        self.migrating.get(&slot).copied()
    }

    pub fn is_importing(&self, slot: u16) -> bool {
        self.importing.contains_key(&slot)
    }

    /// Whether the cluster works, as far as this node can tell.
    #[inline]
    pub fn is_up(&self, now: Instant) -> bool {
        self.is_up && now <= self.stalls_at
    }

    /// Whether this node simply serves a slot, with nothing more to be asked.
    #[inline]
    pub fn serves(&self, slot: u16, now: Instant) -> bool {
        self.is_up(now)
            && self.nodes[ME].slots.contains(slot)
            && (self.migrating.is_empty() || !self.migrating.contains_key(&slot))
    }

    /// The node's primary; or the node itself, if it has none.
    pub fn head_of(&self, key: Key) -> Key {
        self.nodes[key].primary.unwrap_or(key)
    }

    pub fn shard_of(&self, key: Key) -> NodeId {
        self.nodes[self.head_of(key)].shard
    }

    pub fn replicas_of(&self, primary: Key) -> impl Iterator<Item = (Key, &Node)> {
        self.nodes()
            .filter(move |(_, node)| node.primary == Some(primary))
    }

    /// Where this node is to replicate from, if it is a replica. The host is empty if it is not known.
    pub fn upstream(&self) -> Option<(&str, u16)> {
        let address = self.me().primary.map(|key| &self.nodes[key].address);
        let place =
            address.map(|it| (it.ip.as_str(), it.port_for(self.settings.replicates_by_tls)));
        self.me()
            .is(Flags::REPLICA)
            .then(|| place.unwrap_or_default())
    }

    pub fn offset_of(&self, key: Key) -> u64 {
        if key == ME {
            self.local.offset
        } else {
            self.nodes[key].offset
        }
    }

    pub fn voters(&self) -> usize {
        self.nodes().filter(|(_, node)| node.is_voter()).count()
    }

    pub(super) fn quorum(&self) -> usize {
        self.voters() / 2 + 1
    }

    pub fn current_epoch(&self) -> u64 {
        self.current_epoch
    }

    pub fn revision(&self) -> u64 {
        self.revision
    }

    pub fn links(&self) -> impl ExactSizeIterator<Item = &Link> {
        self.links.values()
    }

    pub(super) fn time(&self) -> Instant {
        self.now.instant()
    }

    /// Milliseconds since then, or more than any limit if that was never.
    pub(super) fn age(&self, then: impl Into<Option<Instant>>) -> i64 {
        self.time()
            .millis_since(then.into().unwrap_or(Instant::DAWN))
    }

    pub fn needs_saving(&self) -> bool {
        self.unsaved == Unsaved::Promise
    }

    /// What `to_file` has last given is on disk.
    pub fn saved(&mut self) {
        self.unsaved = Unsaved::Nothing;
    }

    pub(super) fn promise(&mut self) {
        self.unsaved = Unsaved::Promise;
    }

    /// Something about a node has changed that `nodes.conf` holds.
    pub(super) fn note(&mut self, key: Key) {
        self.note_as(key, Unsaved::News);
    }

    pub(super) fn note_as(&mut self, key: Key, urgency: Unsaved) {
        self.unsaved = self
            .unsaved
            .max(if key == ME { Unsaved::Promise } else { urgency });
    }
}
