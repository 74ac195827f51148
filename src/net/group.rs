//! The reactor's side of a consensus group: the thread, its links, and the connections for relayed clients.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use super::Remote;
use super::error::NetError;
use super::members::{self, Approach};
use super::relays::Relays;
use super::stream::Stream;
use super::tls::Contexts;
use crate::config::Config;
use crate::consensus::{LINK_VERSION, Member, Setup};
use crate::engine::{ClientId, Errand};
use crate::files::Disk;
use crate::resp::write_command;

const MAX_SEGMENT_SIZE: u64 = 16 << 20;

pub struct Group {
    pub member: Member,
    pub relays: Relays,
    /// It follows `CONFIG SET`.
    approach: Arc<Mutex<Approach>>,
    /// The clients whose connections are to be links.
    links: Vec<ClientId>,
}

/// Checks the settings of a group, and fills in those that follow from them.
pub fn prepare(config: &mut Config) -> Result<(), NetError> {
    config.consensus.folder = std::path::absolute(&config.dir)?;
    check(config).map_err(NetError::Group)
}

fn check(config: &mut Config) -> Result<(), String> {
    // Several nodes may be started in one directory.
    let dir = config.consensus.folder.clone();
    let folder_at = |port: u16| dir.join(format!("consensus-{port}"));
    if let Some((name, cause)) = config.conflict() {
        return Err(format!(
            "{name} cannot be used with consensus-members: {cause}"
        ));
    } else if !config.consensus.is_on() {
        let mut folders = [config.port, config.tls.port].into_iter().map(folder_at);
        return match folders.find(|it| config.uses_files() && it.exists()) {
            Some(folder) => Err(format!(
                "{folder:?} belongs to a member of a consensus group, which must not serve alone; give consensus-members, or delete it"
            )),
            None => Ok(()),
        };
    }
    config.consensus.found_self = members::find_self(config)?;
    config.consensus.folder = folder_at(config.consensus.found_self.port);
    let aof = dir.join(&config.appenddirname);
    if aof.exists() && !config.consensus.folder.exists() {
        return Err(format!(
            "a consensus group starts from a dump.rdb, and would not read the AOF in {aof:?}; load that in a lone server, send SAVE, and move it away"
        ));
    }
    Ok(())
}

impl Group {
    pub fn start(
        config: &Config,
        tls: &Contexts,
        disk: Disk,
        remote: Remote,
    ) -> Result<Self, NetError> {
        let approach = Arc::new(Mutex::new(Approach::new(config, tls)));
        let (shared, settings, mut greeting) =
            (Arc::clone(&approach), &config.consensus, Vec::new());
        write_command(
            &mut greeting,
            [b"CONSENSUS.LINK", LINK_VERSION.as_bytes()].into_iter(),
        );
        let member = Member::start(Setup {
            own: settings.found_self.clone(),
            founders: settings.members.clone(),
            folder: settings.folder.clone(),
            seed: config.dir.join(&config.dbfilename),
            recover: settings.recover,
            databases: config.databases,
            timeout: Duration::from_millis(settings.timeout),
            segment_size: (settings.log_size as u64 / 4).min(MAX_SEGMENT_SIZE),
            disk,
            dial: Arc::new(move |address| {
                current(&shared)
                    .reach(address, &greeting, &|| true)?
                    .0
                    .into_duplex()
            }),
        });
        Ok(Self {
            member: member.map_err(|error| {
                NetError::Group(format!("cannot use {:?}: {error}", settings.folder))
            })?,
            relays: Relays::new(remote),
            approach,
            links: Vec::new(),
        })
    }

    pub fn reconfigure(&self, config: &Config, tls: &Contexts) {
        *self.approach.lock().unwrap_or_else(PoisonError::into_inner) = Approach::new(config, tls);
    }

    pub fn run_errand(&mut self, errand: Errand) {
        match errand {
            Errand::Order(order) => self.member.order(order),
            Errand::Link(id) => self.links.push(id),
            Errand::Relay(request) => self.relays.request(request, current(&self.approach)),
        }
    }

    /// Whether the connection of this client, which is being disconnected, is to be a link.
    pub fn claims(&mut self, id: ClientId) -> bool {
        self.links.extract_if(.., |it| *it == id).count() > 0
    }

    /// The stream must be in no poller.
    pub fn adopt(&self, stream: Stream) {
        stream
            .into_duplex()
            .into_iter()
            .for_each(|link| self.member.adopt(link));
    }
}

fn current(approach: &Mutex<Approach>) -> Approach {
    approach
        .lock()
        .unwrap_or_else(PoisonError::into_inner)
        .clone()
}
