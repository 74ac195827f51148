//! A consensus group of real processes on loopback.

use std::process::Command;
use std::sync::Arc;

use tempfile::TempDir;

use super::process::{Server, free_port, keylatch_path, wait_until};

/// Makes the command for the node with this number.
type Launcher = Box<dyn Fn(usize) -> Command + Send + Sync>;

pub struct Group {
    pub nodes: Vec<Server>,
    pub ports: Vec<u16>,
    /// As `consensus-members` has them.
    pub addresses: Vec<String>,
    args: Vec<String>,
    pub launcher: Launcher,
}

impl Group {
    /// It has a leader when this returns.
    pub fn start(count: usize, args: &[&str]) -> Self {
        let mut group = Self::plan(count, args, Box::new(|_| Command::new(keylatch_path())));
        group.launch();
        group.leader();
        group
    }

    /// No node runs yet.
    pub fn plan(count: usize, args: &[&str], launcher: Launcher) -> Self {
        let ports: Vec<_> = (0..count).map(|_| free_port()).collect();
        Self {
            nodes: Vec::new(),
            addresses: ports
                .iter()
                .map(|port| format!("127.0.0.1:{port}"))
                .collect(),
            ports,
            args: args.iter().map(|&arg| arg.into()).collect(),
            launcher,
        }
    }

    /// Starts those that have not been started.
    pub fn launch(&mut self) {
        while self.nodes.len() < self.ports.len() {
            self.nodes
                .push(self.start_in(self.nodes.len(), TempDir::new().unwrap().into()));
        }
    }

    pub fn start_in(&self, index: usize, dir: Arc<TempDir>) -> Server {
        let port = self.ports[index].to_string();
        let rest = self.addresses.iter().chain(&self.args).map(String::as_str);
        let args: Vec<_> = ["--port", &port, "--consensus-members"]
            .into_iter()
            .chain(rest)
            .collect();
        let mut server = Server::start_in(&dir, || (self.launcher)(index), &args);
        server.port = self.ports[index];
        server
    }

    pub fn kill(&mut self, index: usize) {
        let _ = self.nodes[index].child.kill();
        self.nodes[index].child.wait().unwrap();
    }

    /// Kills the node if it runs, and starts it in the same folder.
    pub fn restart(&mut self, index: usize) {
        self.kill(index);
        self.nodes[index] = self.start_in(index, Arc::clone(&self.nodes[index].dir));
    }

    /// The same in an empty folder.
    pub fn wipe(&mut self, index: usize) {
        self.kill(index);
        self.nodes[index] = self.start_in(index, TempDir::new().unwrap().into());
    }

    /// Waits until a node that runs says that it leads. None may be stopped.
    pub fn leader(&mut self) -> usize {
        let password = self
            .args
            .iter()
            .skip_while(|&arg| arg != "--requirepass")
            .nth(1);
        let leads = |node: &mut Server| {
            node.child.try_wait().unwrap().is_none() && {
                let mut client = node.connect();
                password.map(|password| client.call(&format!("AUTH {password}")));
                client.info("consensus_role") == "leader"
            }
        };
        let mut found = None;
        wait_until("there is a leader", || {
            found = self.nodes.iter_mut().position(leads);
            found.is_some()
        });
        found.unwrap()
    }

    pub fn follower(&mut self) -> usize {
        (self.leader() + 1) % self.nodes.len()
    }
}
