//! Starting nodes, joining them, and asking them as a cluster client would.

use std::ops::{Deref, DerefMut};
use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use keylatch::testing::process::{Connection, Server, free_port, keylatch_path, wait_until};
use keylatch::testing::wire::{self, Frame};
use tempfile::TempDir;

/// The slot of the key `a`, which the last primary has, and of `b`, which the first has.
pub const SLOT_A: u16 = 15495;
pub const SLOT_B: u16 = 3300;

pub struct Node {
    pub server: Server,
    pub id: String,
}

impl Deref for Node {
    type Target = Server;

    fn deref(&self) -> &Server {
        &self.server
    }
}

impl DerefMut for Node {
    fn deref_mut(&mut self) -> &mut Server {
        &mut self.server
    }
}

impl Node {
    pub fn new(args: &[&str]) -> Self {
        Self::of(keylatch_path(), args)
    }

    pub fn of(program: impl AsRef<Path>, args: &[&str]) -> Self {
        Self::start_in(&Arc::new(TempDir::new().unwrap()), program.as_ref(), args)
    }

    pub fn start_in(dir: &Arc<TempDir>, program: &Path, args: &[&str]) -> Self {
        let command = || {
            let mut command = Command::new(program);
            command.args(["--cluster-enabled", "yes", "--cluster-ping-interval", "100"]);
            command.args([
                "--repl-diskless-sync-delay",
                "0",
                "--cluster-port",
                &free_port().to_string(),
            ]);
            command
        };
        let server = Server::start_in(dir, command, args);
        Self {
            id: server.connect().request(&["CLUSTER", "MYID"]).text(),
            server,
        }
    }

    pub fn kill(&mut self) {
        self.child.kill().unwrap();
        self.child.wait().unwrap();
    }

    /// It comes back from its files, on other ports.
    pub fn restart(&mut self, args: &[&str]) {
        let _ = (self.child.kill(), self.child.wait());
        *self = Self::start_in(&self.dir, Path::new(keylatch_path()), args);
    }

    pub fn call(&self, line: &str) -> String {
        self.connect().call(line)
    }

    pub fn ok(&self, line: &str) {
        assert_eq!(self.call(line), "OK", "{line}");
    }

    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    pub fn bus_port(&self) -> String {
        self.call("CONFIG GET cluster-port")
            .replace(|c: char| !c.is_ascii_digit(), "")
    }

    pub fn meet(&self, other: &Self) {
        self.ok(&format!(
            "CLUSTER MEET 127.0.0.1 {} {}",
            other.port,
            other.bus_port()
        ));
    }

    /// What this node says of another in `CLUSTER NODES`.
    pub fn line_on(&self, other: &Self) -> String {
        let text = self.connect().request(&["CLUSTER", "NODES"]).text();
        text.lines()
            .find(|line| line.starts_with(&other.id))
            .unwrap_or_default()
            .into()
    }

    pub fn is_up(&self) -> bool {
        self.call("CLUSTER INFO").contains("cluster_state:ok")
    }

    pub fn is_primary(&self) -> bool {
        self.connect().info("role") == "master"
    }

    pub fn replicate(&self, primary: &Self) {
        wait_until("it knows its primary", || {
            self.call(&format!("CLUSTER REPLICATE {}", primary.id)) == "OK"
        });
        self.wait_for_sync();
    }

    pub fn wait_for_sync(&self) {
        wait_until("the replica has synced", || {
            self.call("INFO replication")
                .contains("master_link_status:up")
        });
    }

    /// A replica refuses until it has its own link on the bus to its primary.
    pub fn fail_over(&self) {
        wait_until("it accepts a failover", || {
            self.call("CLUSTER FAILOVER") == "OK"
        });
    }

    pub fn set_slot(&self, slot: u16, action: &str, other: &Self) {
        self.ok(&format!("CLUSTER SETSLOT {slot} {action} {}", other.id));
    }

    pub fn migrate(&self, target: &Self, keys: &str) -> String {
        self.call(&format!(
            "MIGRATE 127.0.0.1 {} \"\" 0 60000 KEYS {keys}",
            target.port
        ))
    }

    /// Sends a command here, and wherever it is redirected.
    pub fn route(&self, line: &str) -> String {
        self.route_words(&wire::words(line)).to_string()
    }

    pub fn route_words(&self, words: &[impl AsRef<[u8]>]) -> Frame {
        let (mut client, mut reply) = (self.connect(), Frame::Nil(b'$'));
        wait_until("a node runs the command", || {
            reply = client.request(words);
            let Frame::Scalar(b'-', _) = reply else {
                return true;
            };
            match reply.text().split(' ').collect::<Vec<_>>()[..] {
                [code @ ("MOVED" | "ASK"), _, address] => {
                    client = Connection::to(address).unwrap_or_else(|_| self.connect());
                    assert!(code == "MOVED" || client.call("ASKING") == "OK");
                }
                ["TRYAGAIN" | "CLUSTERDOWN", ..] => client = self.connect(),
                _ => return true,
            }
            false
        });
        reply
    }

    pub fn wait_for_blocked(&self, count: usize) {
        wait_until("clients are blocked", || {
            self.connect().info("blocked_clients") == count.to_string()
        });
    }
}

pub fn wait_for_agreement(nodes: &[Node]) {
    // The id, the role, the primary and the slots of each node.
    let view = |node: &Node| {
        let text = node.connect().request(&["CLUSTER", "NODES"]).text();
        let essence = |line: &str| {
            let words: Vec<_> = line
                .split(' ')
                .filter(|word| !word.starts_with('['))
                .collect();
            format!(
                "{} {} {} {} {:?}",
                words[0],
                words[2].replace("myself,", ""),
                words[3],
                words[7],
                &words[8..]
            )
        };
        let mut lines: Vec<_> = text.lines().map(essence).collect();
        lines.sort();
        lines
    };
    wait_until("the nodes agree", || {
        let first = view(&nodes[0]);
        first.len() == nodes.len() && nodes.iter().all(|node| node.is_up() && view(node) == first)
    });
}

/// Shares the slots out among the first nodes. The others replicate those in turn.
pub fn join(nodes: &[Node], primaries: usize) {
    for (at, node) in nodes.iter().enumerate() {
        node.ok(&format!("CLUSTER SET-CONFIG-EPOCH {}", at + 1));
        if at < primaries {
            node.ok(&format!(
                "CLUSTER ADDSLOTSRANGE {} {}",
                at * 16384 / primaries,
                (at + 1) * 16384 / primaries - 1
            ));
        }
    }
    nodes[1..].iter().for_each(|node| node.meet(&nodes[0]));
    for (at, node) in nodes.iter().enumerate().skip(primaries) {
        node.replicate(&nodes[at % primaries]);
    }
    wait_for_agreement(nodes);
}

pub fn cluster<const N: usize>(primaries: usize, args: &[&str]) -> [Node; N] {
    let nodes = [(); N].map(|()| Node::new(args));
    join(&nodes, primaries);
    nodes
}

/// Kills a node, and has the others notice soon. Until then, no pause of a busy machine counts as a failure.
pub fn fail(nodes: &mut [Node], at: usize) {
    nodes
        .iter()
        .for_each(|node| node.ok("CONFIG SET cluster-node-timeout 1500"));
    nodes[at].kill();
}

pub fn begin_move(slot: u16, source: &Node, target: &Node) {
    target.set_slot(slot, "IMPORTING", source);
    source.set_slot(slot, "MIGRATING", target);
}

pub fn end_move(slot: u16, source: &Node, target: &Node) {
    target.set_slot(slot, "NODE", target);
    source.set_slot(slot, "NODE", target);
}
