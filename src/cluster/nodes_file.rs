//! `nodes.conf` and `CLUSTER NODES`, in Redis's format: a line to each node, and in the file one more
//! for the epochs.
//!
//! ```text
//! <id> <ip>:<port>@<bus port>,<hostname>,<name>=<value>... <flags> <primary> <ping> <pong> <epoch> <link> <slots>...
//! vars currentEpoch <epoch> lastVoteEpoch <epoch>
//! ```

use std::fmt::Write;

use super::membership::Membership;
use super::node::{Address, Flags, Key, ME, Node, NodeId, plain_name};
use super::settings::Settings;
use crate::config::numbered_lines;
use crate::text::slot::SLOTS;
use crate::time::{Instant, Now};

const FLAG_NAMES: [(&str, Flags); 8] = [
    ("myself", Flags::MYSELF),
    ("master", Flags::PRIMARY),
    ("slave", Flags::REPLICA),
    ("fail?", Flags::SUSPECTED),
    ("fail", Flags::FAILED),
    ("handshake", Flags::HANDSHAKE),
    ("noaddr", Flags::NO_ADDRESS),
    ("nofailover", Flags::NO_FAILOVER),
];
/// After a start, a primary waits so long to hear whether it has been replaced.
const START_MILLIS: i64 = 2000;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadFile {
    #[error("line {0}: {1}")]
    Line(usize, &'static str),
    #[error("no node in it has the flag `myself`")]
    NoMyself,
    #[error("it has no line `vars currentEpoch N lastVoteEpoch N`, so it may have been cut short")]
    NoEpochs,
}

type Fault = &'static str;

impl Membership {
    /// `CLUSTER NODES`, with the ports for a client that has or has not come by TLS.
    pub fn describe_all(&self, is_tls: bool) -> String {
        self.nodes()
            .map(|(key, _)| self.describe(key, is_tls) + "\n")
            .collect()
    }

    /// One line of that.
    pub fn describe(&self, key: Key, is_tls: bool) -> String {
        let Node {
            address, hostname, ..
        } = &self.nodes[key];
        let comma = if hostname.is_empty() { "" } else { "," };
        self.line(
            key,
            &format!(
                "{}:{}@{}{comma}{hostname}",
                address.ip,
                address.port_for(is_tls),
                address.bus_port
            ),
        )
    }

    pub fn to_file(&self) -> String {
        let mut text = String::new();
        for (key, node) in self.nodes().filter(|(_, node)| !node.is(Flags::HANDSHAKE)) {
            let Address {
                ip,
                port,
                tls_port,
                bus_port,
            } = &node.address;
            let mut place = format!(
                "{ip}:{port}@{bus_port},{},tls-port={tls_port}",
                node.hostname
            );
            if !node.nickname.is_empty() {
                let _ = write!(place, ",nodename={}", node.nickname);
            }
            let _ = write!(place, ",shard-id={}", self.shard_of(key));
            let _ = writeln!(text, "{}", self.line(key, &place));
        }
        text + &format!(
            "vars currentEpoch {} lastVoteEpoch {}\n",
            self.current_epoch, self.last_vote
        )
    }

    fn line(&self, key: Key, place: &str) -> String {
        let node = &self.nodes[key];
        let names: Vec<_> = FLAG_NAMES
            .iter()
            .filter(|(_, flag)| node.is(*flag))
            .map(|(name, _)| *name)
            .collect();
        let millis =
            |time: Option<Instant>| time.map_or(0, |it| self.now.unix_millis_of(it).max(0));
        let mut line = format!(
            "{} {place} {} {} {} {} {} {}",
            node.id,
            if names.is_empty() {
                "noflags".into()
            } else {
                names.join(",")
            },
            node.primary
                .map_or("-".into(), |key| self.nodes[key].id.to_string()),
            millis(node.pinged_at),
            millis(node.ponged_at),
            self.nodes[self.head_of(key)].epoch,
            if self.is_connected(key) {
                "connected"
            } else {
                "disconnected"
            },
        );
        for range in node.slots.ranges().take(node.slot_count) {
            let _ = match range.into_inner() {
                (first, last) if first == last => write!(line, " {first}"),
                (first, last) => write!(line, " {first}-{last}"),
            };
        }
        for (arrow, moves) in [("->-", &self.migrating), ("-<-", &self.importing)] {
            for (slot, &other) in moves.iter().filter(|_| key == ME) {
                let _ = write!(line, " [{slot}{arrow}{}]", self.nodes[other].id);
            }
        }
        line
    }

    /// The node that wrote this file. If that is blank, a new one.
    pub fn from_file(text: &[u8], settings: Settings, now: Now) -> Result<Self, BadFile> {
        let mut this = Self::new(settings.clone(), now);
        let (mut nodes, mut epochs) = (Vec::new(), None);
        for (line, number) in numbered_lines(text) {
            let at_line = |fault| BadFile::Line(number, fault);
            let line = str::from_utf8(line).or(Err(at_line("it is not text")))?;
            match &line.split_ascii_whitespace().collect::<Vec<_>>()[..] {
                [] => {}

                ["vars", ..] if epochs.is_some() => {
                    return Err(at_line("the epochs are given twice"));
                }
                ["vars", pairs @ ..] => epochs = Some(read_epochs(pairs).map_err(at_line)?),
                words => nodes.push((
                    number,
                    this.read_node(words).map_err(at_line)?,
                    words.to_vec(),
                )),
            }
        }
        if nodes.is_empty() && epochs.is_none() {
            return Ok(this);
        }
        match nodes
            .iter()
            .filter(|(_, key, _)| *key == ME)
            .collect::<Vec<_>>()[..]
        {
            [] => return Err(BadFile::NoMyself),
            [_] => {}
            [_, (number, ..), ..] => {
                return Err(BadFile::Line(
                    *number,
                    "a second node has the flag `myself`",
                ));
            }
        }
        // A line may name a node whose own line comes later.
        for (number, key, words) in &nodes {
            this.read_ties(*key, words[3], &words[8..])
                .map_err(|fault| BadFile::Line(*number, fault))?;
        }
        let (current, last_vote) = epochs.ok_or(BadFile::NoEpochs)?;
        (this.current_epoch, this.last_vote) =
            (this.current_epoch.max(current).max(last_vote), last_vote);
        if this.nodes.len() > 1 {
            this.rejoins_at = now.instant().plus_millis(START_MILLIS);
        }
        this.configure(settings);
        this.resume_moves();
        this.assess();
        Ok(this)
    }

    fn read_node(&mut self, words: &[&str]) -> Result<Key, Fault> {
        let &[id, place, flags, _, ping, pong, epoch, link, ..] = words else {
            return Err("a node has at least eight fields, with spaces between them");
        };
        let (id, flags) = (read_id(id)?, read_flags(flags)?);
        let [_, _, epoch] = [number::<u64>(ping)?, number(pong)?, number(epoch)?];
        if !matches!(link, "connected" | "disconnected") {
            return Err("the eighth field is neither `connected` nor `disconnected`");
        } else if self.keys.contains_key(&id) {
            return Err("that node has a line already");
        }
        let key = if flags.contains(Flags::MYSELF) {
            self.rename(ME, id);
            ME
        } else {
            self.add_node(id, flags, Address::default())
                .ok_or("there are too many nodes")?
        };
        let node = &mut self.nodes[key];
        node.flags = flags - Flags::SUSPECTED - Flags::HANDSHAKE;
        if key == ME {
            node.flags = (flags & (Flags::MYSELF | Flags::ROLE)) | Flags::TAKES_EXTENSIONS;
            node.flags
                .set(Flags::PRIMARY, !flags.contains(Flags::REPLICA));
        }
        read_place(node, place, self.settings.is_tls)?;
        node.flags
            .set(Flags::NO_ADDRESS, key != ME && node.address.ip.is_empty());
        // A replica's line has its primary's epoch.
        self.set_epoch(
            key,
            if flags.contains(Flags::REPLICA) {
                0
            } else {
                epoch
            },
        );
        Ok(key)
    }

    fn read_ties(&mut self, key: Key, primary: &str, slots: &[&str]) -> Result<(), Fault> {
        let find = |this: &Self, id| {
            this.find(&read_id(id)?)
                .ok_or("it names a node that has no line")
        };
        if primary != "-" {
            match find(self, primary)? {
                primary if primary == key => return Err("the node is its own primary"),
                _ if !self.nodes[key].is(Flags::REPLICA) => {
                    return Err("a node with a primary lacks the flag `slave`");
                }
                primary => self.make_replica(key, Some(primary)),
            }
        }
        for word in slots {
            if let Some(change) = word.strip_prefix('[').and_then(|it| it.strip_suffix(']')) {
                let (migrating, importing) = (change.split_once("->-"), change.split_once("-<-"));
                let (slot, id) = migrating
                    .or(importing)
                    .ok_or("a slot in brackets lacks its `->-` or `-<-`")?;
                let (slot, other) = (read_slot(slot)?, find(self, id)?);
                let moves = if migrating.is_some() {
                    &mut self.migrating
                } else {
                    &mut self.importing
                };
                moves.extend((key == ME).then_some((slot, other)));
                continue;
            }
            let (first, last) = word.split_once('-').unwrap_or((word, word));
            let range = read_slot(first)?..=read_slot(last)?;
            if range.is_empty() {
                return Err("a range of slots ends before it begins");
            } else if !self.nodes[key].is(Flags::PRIMARY) {
                return Err("a node with slots lacks the flag `master`");
            } else if range.clone().any(|slot| self.owner(slot).is_some()) {
                return Err("a slot is listed twice");
            }
            range.for_each(|slot| self.assign(slot, Some(key)));
        }
        Ok(())
    }
}

fn number<T: std::str::FromStr>(text: &str) -> Result<T, Fault> {
    text.parse().or(Err(
        "a port, a time or an epoch is not a whole number in its range",
    ))
}

fn read_id(text: &str) -> Result<NodeId, Fault> {
    NodeId::parse(text.as_bytes()).ok_or("an id is not 40 digits and small letters")
}

fn read_slot(text: &str) -> Result<u16, Fault> {
    let slot = text.parse().ok().filter(|&slot| usize::from(slot) < SLOTS);
    slot.ok_or("a slot is not a number from 0 to 16383")
}

fn read_name(text: &str) -> Result<String, Fault> {
    plain_name(text.as_bytes()).ok_or("an address or a name has a character that none can have")
}

fn read_flags(text: &str) -> Result<Flags, Fault> {
    let flag = |word: &str| match word {
        "primary" => Ok(Flags::PRIMARY),
        "replica" => Ok(Flags::REPLICA),
        "noflags" => Ok(Flags::empty()),
        _ => (FLAG_NAMES.iter().find(|(name, _)| *name == word))
            .map(|(_, flag)| *flag)
            .ok_or("a flag is unknown"),
    };
    let flags: Flags = text.split(',').map(flag).collect::<Result<_, _>>()?;
    (!flags.contains(Flags::ROLE))
        .then_some(flags)
        .ok_or("a node is both `master` and `slave`")
}

fn read_place(node: &mut Node, text: &str, is_tls: bool) -> Result<(), Fault> {
    let mut parts = text.split(',');
    let (ip, ports) = parts
        .next()
        .and_then(|it| it.rsplit_once(':'))
        .ok_or("an address lacks its port")?;
    let (port, bus_port) = match ports.split_once('@') {
        Some((port, bus_port)) => (number(port)?, number(bus_port)?),
        None => number::<u16>(ports).map(|port| (port, port.saturating_add(10_000)))?,
    };
    node.hostname = read_name(parts.next().unwrap_or_default())?;
    let (mut plain, mut tls) = (None, None);
    for part in parts {
        match part
            .split_once('=')
            .ok_or("a field after the host name is not `name=value`")?
        {
            ("tcp-port", port) => plain = Some(number(port)?),
            ("tls-port", port) => tls = Some(number(port)?),
            ("shard-id", id) => node.shard = read_id(id)?,
            ("nodename", name) => node.nickname = read_name(name).unwrap_or_default(),
            // Valkey has more.
            _ => {}
        }
    }
    let (port, tls_port) = match (plain, tls) {
        (None, None) if is_tls => (0, port),
        (None, None) => (port, 0),
        _ => (plain.unwrap_or(port), tls.unwrap_or(port)),
    };
    node.address = Address {
        ip: read_name(ip)?,
        port,
        tls_port,
        bus_port,
    };
    (ip.len() < 46)
        .then_some(())
        .ok_or("an address is too long")
}

fn read_epochs(words: &[&str]) -> Result<(u64, u64), Fault> {
    let (pairs, odd) = words.as_chunks();
    let value = |name| {
        let found = pairs
            .iter()
            .find(|[key, _]| *key == name)
            .filter(|_| odd.is_empty());
        number(found.ok_or("it is not `vars currentEpoch N lastVoteEpoch N`")?[1])
    };
    Ok((value("currentEpoch")?, value("lastVoteEpoch")?))
}
