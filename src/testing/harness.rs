//! An engine, its fake clock and its named clients.

use std::collections::BTreeMap;

use super::contents::{Contents, contents};
use super::transcript::{NOTHING, Received, Target};
use super::wire::{self, Frame};
use crate::config::Config;
use crate::engine::{ClientId, Engine, Errand, Host, Peer, Unapplied, Wants};
use crate::files::{Disk, LoadError};
use crate::psync::LinkRequest;
use crate::time::Now;

/// 2030-01-01.
pub const START_MILLIS: i64 = 1_893_456_000_000;

pub struct FakeHost {
    pub now: Now,
    /// How far the clock moves each time that it is read.
    pub tick_micros: i64,
    /// The attempt to reach a primary that is wanted.
    pub link: Option<LinkRequest>,
    pub errands: Vec<Errand>,
}

impl Host for FakeHost {
    fn now(&mut self) -> Now {
        self.now.micros += self.tick_micros;
        self.now
    }

    fn stopwatch(&mut self) -> u64 {
        self.now.micros as u64 * 1000
    }

    fn serve_others(&mut self, _: &mut Engine) {}

    fn reconfigure(&mut self, _: &Config, _: &Config) -> Result<(), Unapplied> {
        Ok(())
    }

    fn link(&mut self, request: Option<LinkRequest>) {
        self.link = request;
    }

    fn run_errand(&mut self, errand: Errand) {
        self.errands.push(errand);
    }

    fn dial(&mut self, _: &str, _: u16, _: std::time::Duration) -> Box<dyn crate::engine::Line> {
        Box::new(Unreachable)
    }
}

struct Unreachable;

impl crate::engine::Line for Unreachable {
    fn open(&mut self) -> std::io::Result<()> {
        Err(std::io::ErrorKind::NetworkUnreachable.into())
    }

    fn exchange(&mut self, _: &[u8], _: usize) -> std::io::Result<Vec<Vec<u8>>> {
        Err(std::io::ErrorKind::NotConnected.into())
    }
}

pub struct Link {
    /// `None` once the connection has closed.
    id: Option<ClientId>,
    pub received: Vec<u8>,
}

pub struct Harness {
    pub engine: Engine,
    pub host: FakeHost,
    pub links: BTreeMap<String, Link>,
    /// Only a test that plants a fault turns this off.
    pub checks_invariants: bool,
}

impl Harness {
    pub fn new() -> Self {
        Self::starting_at(Self::config(), START_MILLIS)
    }

    /// The defaults, but with nowhere to write.
    pub fn config() -> Config {
        let mut config = Config::new();
        (config.save, config.dir) = (Vec::new(), "/dev/null".into());
        config
    }

    pub fn starting_at(config: Config, unix_millis: i64) -> Self {
        // The timeline is far from Unix time, so that mixing them up fails.
        let now = Now {
            micros: 5_000_000,
            unix_offset: unix_millis - 5000,
        };
        Self {
            engine: Engine::new(config, now),
            host: FakeHost {
                now,
                tick_micros: 0,
                link: None,
                errands: Vec::new(),
            },
            links: BTreeMap::new(),
            checks_invariants: true,
        }
    }

    /// Starts from the files in the folder that `config` names.
    pub fn open(config: Config, unix_millis: i64, disk: Disk) -> Result<Self, LoadError> {
        let mut server = Self::starting_at(config, unix_millis);
        server.engine.open(disk)?;
        server.settle();
        server.engine.take_failure().map_or(Ok(server), Err)
    }

    pub fn request(&mut self, client: &str, words: &[impl AsRef<[u8]>]) -> Option<Frame> {
        self.send(client, &wire::encode(words));
        self.reply(client)
    }

    pub fn contents(&mut self) -> Contents {
        contents(|words| self.request("inspector", words).unwrap())
    }

    /// Turns the loop until the background threads have made `INFO` show this.
    pub fn wait_for_info(&mut self, line: &str) {
        let start = std::time::Instant::now();
        while !self.call("inspector", "INFO").contains(line) {
            assert!(start.elapsed().as_secs() < 60, "INFO never showed {line}");
            std::thread::yield_now();
        }
    }

    /// The id of a client, which connects if it is new.
    pub fn id(&mut self, client: &str) -> Option<ClientId> {
        let address = format!("127.0.0.1:{}", 50_000 + self.links.len());
        let connect = || {
            let peer = Peer {
                address,
                local_address: "127.0.0.1:6379".into(),
                is_local: true,
                ..Peer::default()
            };
            Link {
                id: self.engine.connect(peer, &mut self.host).ok(),
                received: Vec::new(),
            }
        };
        self.links.entry(client.into()).or_insert_with(connect).id
    }

    /// Sends a command, and returns its reply in the notation of transcripts.
    pub fn call(&mut self, client: &str, line: &str) -> String {
        self.send(client, &wire::encode(&wire::words(line)));
        self.reply(client)
            .map_or(NOTHING.into(), |frame| frame.to_string())
    }

    pub fn reply(&mut self, client: &str) -> Option<Frame> {
        Frame::take(&mut self.links.get_mut(client)?.received)
    }

    /// Names a client that the engine has made.
    pub fn adopt(&mut self, client: &str, id: Option<ClientId>) {
        self.links.insert(
            client.into(),
            Link {
                id,
                received: Vec::new(),
            },
        );
    }

    /// Up to `len` of the bytes that a client has been sent.
    pub fn take_bytes(&mut self, client: &str, len: usize) -> Vec<u8> {
        let received = &mut self.links.get_mut(client).unwrap().received;
        received.drain(..len.min(received.len())).collect()
    }

    /// Does what the reactor would, until there is nothing left to do at this time.
    pub fn settle(&mut self) {
        let mut touched = Vec::new();
        loop {
            self.engine.run_timers(&mut self.host);
            self.engine.commit(&mut self.host);
            self.engine.take_garbage();
            if self.checks_invariants {
                self.engine.check_invariants();
            }
            if !self.engine.has_touched() {
                return;
            }
            self.engine.take_touched(&mut touched);
            for id in touched.drain(..) {
                let link = self
                    .links
                    .values_mut()
                    .find(|link| link.id == Some(id))
                    .unwrap();
                let (len, had) = (self.engine.sendable(id), link.received.len());
                self.engine
                    .output(id)
                    .pieces()
                    .for_each(|piece| link.received.extend(piece));
                link.received.truncate(had + len);
                self.engine.sent(id, len);
                match self.engine.wants(id) {
                    Wants::Turn => self.engine.receive(id, &[], &mut self.host),
                    Wants::Disconnect => self.engine.disconnect(link.id.take().unwrap()),
                    Wants::Input | Wants::Nothing => {}
                }
            }
        }
    }
}

impl Target for Harness {
    fn send(&mut self, client: &str, bytes: &[u8]) {
        if let Some(id) = self.id(client) {
            self.engine.receive(id, bytes, &mut self.host);
        }
        self.settle();
    }

    fn receive(&mut self, client: &str, _: bool) -> Received {
        match (self.id(client), self.reply(client)) {
            (_, Some(frame)) => Received::Frame(frame),
            (Some(_), None) => Received::Nothing,
            (None, None) => Received::Closed,
        }
    }

    fn disconnect(&mut self, client: &str) {
        if let Some(id) = self.links.get_mut(client).and_then(|link| link.id.take()) {
            self.engine.disconnect(id);
        }
        self.settle();
    }

    /// Wakes at each deadline on the way, as the reactor would.
    fn advance(&mut self, millis: i64) {
        let end = self.host.now.instant().plus_millis(millis);
        while self.host.now.instant() < end {
            let wake_at = self
                .engine
                .next_deadline()
                .plus_millis(1)
                .clamp(self.host.now.instant(), end);
            self.host.now.micros = wake_at.as_millis() * 1000;
            self.settle();
        }
        self.engine.cron(&mut self.host);
        self.settle();
    }

    fn step_wall_clock(&mut self, millis: i64) {
        self.host.now.unix_offset += millis;
    }
}
