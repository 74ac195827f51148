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
    if let Some((name, cause)) = config.conflict() {
        return Err(NetError::Group(format!(
            "{name} cannot be used with consensus-members: {cause}"
        )));
    } else if config.consensus.is_on() {
        config.consensus.found_self = members::find_self(config).map_err(NetError::Group)?;
        // Several nodes may be started in one directory.
        let folder = config
            .dir
            .join(format!("consensus-{}", config.consensus.found_self.port));
        config.consensus.folder = std::path::absolute(folder)?;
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
