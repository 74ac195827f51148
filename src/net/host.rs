//! What the reactor does for the engine beside reading and writing: the [`Host`], changes of settings, and
//! the connections to a primary and to a group.

use std::mem;
use std::time::{Duration, Instant};

use super::dial::Dialler;
use super::error::NetError;
use super::group::Group;
use super::route::Route;
use super::sockets::Sockets;
use super::tls::Contexts;
use crate::config::{Config, directives};
use crate::engine::{Engine, Errand, Host, Line, Unapplied};
use crate::files::Disk;
use crate::psync::LinkRequest;
use crate::sys::process;
use crate::time::Now;

impl Sockets {
    pub fn join_group(&mut self, config: &Config, disk: Disk) -> Result<(), NetError> {
        if config.consensus.is_on() {
            self.group = Some(Group::start(config, &self.tls, disk, self.remote.clone())?);
        }
        Ok(())
    }

    /// Hands the engine the consensus thread's news, and the connections for its relayed clients.
    pub fn hear_group(&mut self, engine: &mut Engine) {
        while !engine.is_stopping()
            && let Some(news) = self
                .group
                .as_mut()
                .and_then(|it| it.member.take_news(engine.wants_entries()))
        {
            engine.hear(news, self);
        }
        self.has_more_news = self.group.as_ref().is_some_and(|it| it.member.has_data());
        while let Some((request, outcome)) =
            self.group.as_ref().and_then(|it| it.relays.take_outcome())
        {
            match outcome {
                Err(error) => engine.relay_failed(&request, &error.to_string(), self),
                Ok((stream, peer)) => {
                    if let Some(id) = engine.relay_opened(&request, peer) {
                        self.add(id, stream, engine);
                    }
                }
            }
        }
    }

    /// `REPLICAOF` and `FAILOVER` change the settings without `CONFIG SET`.
    pub fn follow_role(&mut self, config: &Config) {
        let is_replica = config.replicaof.is_some();
        if mem::replace(&mut self.is_replica, is_replica) != is_replica {
            (self.on_config)(config);
        }
    }

    pub fn start_link(&mut self, config: &Config) {
        self.linker.start(config, &self.tls, &self.remote);
    }

    /// Hands the engine the link to its primary, once an attempt at one has ended.
    pub fn take_link(&mut self, engine: &mut Engine) {
        let (stream, peer, mut synced) = match self.linker.take_outcome() {
            None => return,
            Some(Ok(linked)) => linked,
            Some(Err(error)) => return engine.link_failed(&error, self),
        };
        let first_bytes = mem::take(&mut synced.stream);
        if let Some(id) = engine.link_established(peer, synced, self) {
            engine.receive(id, &first_bytes, self);
            self.add(id, stream, engine);
        }
    }

    /// Follows `tls-auto-reload-interval`.
    pub fn reload_tls(&mut self, config: &Config) {
        let interval = config.tls.auto_reload_interval;
        if interval > 0 && self.tls_read_at.elapsed().as_secs() >= interval {
            self.tls_read_at = Instant::now();
            match Contexts::load(config) {
                Ok(tls) => self.tls = tls,
                Err(error) => tracing::warn!("The old certificates stay in use: {error}"),
            }
            self.group
                .iter()
                .for_each(|it| it.reconfigure(config, &self.tls));
        }
    }

    /// The contexts for `new`, if they are not those in use.
    fn load_tls(&self, old: &Config, new: &Config) -> Result<Option<Contexts>, NetError> {
        Ok(match &self.replaced_tls {
            _ if old.tls == new.tls => None,
            Some((settings, contexts)) if *settings == new.tls => Some(contexts.clone()),
            _ => Some(Contexts::load(new)?),
        })
    }
}

impl Host for Sockets {
    #[inline]
    fn now(&mut self) -> Now {
        self.clock.now()
    }

    #[inline]
    fn stopwatch(&mut self) -> u64 {
        self.stopwatch.nanos()
    }

    fn serve_others(&mut self, engine: &mut Engine) {
        // If polling fails, it fails in the main loop too, which reports it.
        if self.wait(Duration::ZERO, engine).is_ok() {
            self.serve_ready(engine);
            self.flush(engine);
        }
    }

    fn dial(&mut self, host: &str, port: u16, timeout: Duration) -> Box<dyn Line> {
        let (route, tls) = (self.route.clone(), self.tls.bus_client.clone());
        Dialler {
            host: host.into(),
            port,
            route,
            timeout,
            tls,
        }
        .into_line()
    }

    fn run_errand(&mut self, errand: Errand) {
        if let Some(group) = &mut self.group {
            group.run_errand(errand);
        }
    }

    fn link(&mut self, request: Option<LinkRequest>) {
        self.linker.request(request);
    }

    fn reconfigure(&mut self, old: &Config, new: &Config) -> Result<(), Unapplied> {
        if new.maxclients > old.maxclients
            && let room = process::make_room_for_clients(new.maxclients, new.io_threads)
            && room < new.maxclients
        {
            let cause = format!(
                "The operating system is not able to handle the specified number of clients, try with {room}"
            );
            return Err(("maxclients", cause));
        }
        let tls = self
            .load_tls(old, new)
            .map_err(|error| (tls_culprit(old, new), error.to_string()))?;
        if let Err(error) = self.acceptor.rebind(old, new, self.poll.registry()) {
            tracing::warn!("The listeners stay as they were: {error}");
            const PORT: &str = "Unable to listen on this port. Check server logs.";
            return Err(match () {
                () if old.bind != new.bind => {
                    ("bind", "Failed to bind to specified addresses.".into())
                }
                () if old.port != new.port => ("port", PORT.into()),
                () => ("tls-port", PORT.into()),
            });
        }
        // Nothing fails from here on.
        if old.bind != new.bind {
            self.metrics.rebind(new, self.poll.registry());
            self.bus.rebind(new, self.poll.registry());
        }
        if let Some(tls) = tls {
            let is_undo =
                (self.replaced_tls.take()).is_some_and(|(settings, _)| settings == new.tls);
            let replaced = mem::replace(&mut self.tls, tls);
            self.replaced_tls = (!is_undo).then(|| (old.tls.clone(), replaced));
        }
        self.route = Route::new(new, false);
        self.group
            .iter()
            .for_each(|it| it.reconfigure(new, &self.tls));
        (self.on_config)(new);
        Ok(())
    }
}

/// The first of the TLS directives that differ.
fn tls_culprit(old: &Config, new: &Config) -> &'static str {
    directives()
        .find(|it| it.name.starts_with("tls-") && it.get(old) != it.get(new))
        .map_or("tls-port", |directive| directive.name)
}
