//! The one way that a command runs, whoever asks for it.

use super::admission::{self, Rejection};
use super::client::Client;
use super::propagation::Targets;
use super::registry::{self, Action, Command, Flags};
use super::{
    ClientId, Engine, Host, blocking, listeners, locks, monitoring, persistence, propagation,
    tracking, transaction,
};
use crate::commands::{Outcome, Stop, Wait};
use crate::resp::{Args, Reply};
use crate::store::{Db, DbIndex, Manner};
use crate::text::Quoted;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Client,
    Transaction,
    Script,
    /// A client that was blocked, whose command is run again.
    Woken,
    /// The same for the last time, for a command whose answer at its timeout is not fixed.
    TimedOut,
}

/// The engine, running commands on behalf of one client. All that is true only of those commands is
/// here, so a waiter that they wake, which gets a `Call` of its own, inherits nothing.
pub struct Call<'a> {
    pub engine: &'a mut Engine,
    pub host: &'a mut dyn Host,
    pub id: ClientId,
    pub origin: Origin,
    /// The database. It is the client's, unless a script has selected another for itself.
    pub db: DbIndex,
    pub manner: Manner,
    /// Who gets the writes. A script can change that for its own.
    pub targets: Targets,
    pub script: ScriptRules,
    /// The stopwatch when the last command ended, or its batch began.
    pub lap: u64,
    /// For a woken `LOCK.ACQUIRE`: the token that it gets once enough replicas have its grant.
    pub unconfirmed_token: Option<i64>,
    /// The error that the handler returns is another command's, and has been counted.
    pub is_passing_error_on: bool,
}

/// What the script that makes a call has been allowed.
#[derive(Clone, Copy, Default)]
pub struct ScriptRules {
    pub is_read_only: bool,
    /// One with a header was checked for memory before it began.
    pub has_header: bool,
}

impl<'a> Call<'a> {
    #[inline]
    pub fn new(
        engine: &'a mut Engine,
        host: &'a mut dyn Host,
        id: ClientId,
        origin: Origin,
    ) -> Self {
        let client = &engine.clients[id];
        Self {
            db: client.db,
            manner: client.manner(),
            engine,
            host,
            id,
            origin,
            targets: Targets::all(),
            script: ScriptRules::default(),
            lap: 0,
            unconfirmed_token: None,
            is_passing_error_on: false,
        }
    }

    #[inline]
    pub fn client(&self) -> &Client {
        &self.engine.clients[self.id]
    }

    #[inline]
    pub fn client_mut(&mut self) -> &mut Client {
        &mut self.engine.clients[self.id]
    }

    #[inline]
    pub fn db(&mut self) -> Db<'_> {
        self.engine.store.db_in(self.db, self.manner)
    }

    pub fn may_wait(&self) -> bool {
        matches!(self.origin, Origin::Client | Origin::Woken) && !self.manner.is_replayed
    }

    /// A command's flags, with those of what it is about to run.
    pub fn flags_of(&self, command: &Command, request: &Args) -> Flags {
        match &self.client().transaction {
            Some(transaction) if command.flags.contains(Flags::RUNS_QUEUE) => transaction.flags,
            _ if command.flags.contains(Flags::NO_MANDATORY_KEYS) => {
                self.engine.scripts.flags_of(command, request)
            }
            _ => command.flags,
        }
    }

    /// For the commands that a transaction or a script is made of.
    pub fn nested(&mut self, origin: Origin) -> Call<'_> {
        Call::new(self.engine, self.host, self.id, origin)
    }

    /// Catches up with a change to the client's database or modes.
    pub fn follow_client(&mut self) {
        (self.db, self.manner) = (self.client().db, self.client().manner());
    }

    #[inline]
    pub fn needs_auth(&self) -> bool {
        !self.client().is_authenticated && !self.engine.acl.is_open()
    }

    /// The command that a request of this client asks for.
    #[inline]
    pub fn resolve(&self, request: &Args) -> Option<&'static Command> {
        let names = &self.engine.acl.names;
        if names.are_original() || self.manner.is_replayed {
            registry::resolve(request)
        } else {
            names.resolve(request)
        }
    }

    /// Checks a request, then queues or runs it, and writes its reply. `command` is what
    /// `resolve` made of it.
    #[inline]
    pub fn run(&mut self, command: Option<&'static Command>, request: Args, reply: &mut Reply) {
        if self.origin == Origin::Client && !request.is_empty() {
            self.client_mut().last_command = command;
        }
        let command = match admission::admit(self, command, &request) {
            Ok(command) => command,
            Err(stop) => return self.reject(command, &request, stop, reply),
        };
        if self.origin == Origin::Client
            && self.client().transaction.is_some()
            && !command.flags.contains(Flags::UNQUEUED)
        {
            let flags = self.flags_of(command, &request);
            self.client_mut()
                .transaction
                .get_or_insert_default()
                .queue(command, flags, request);
            return reply.status("QUEUED");
        }

        if self.origin == Origin::Script && command.flags.contains(Flags::WRITE) {
            self.engine.scripts.note_write();
        }
        match self.execute(command, request.clone(), reply) {
            None => {}
            Some(wait) if self.may_wait() => blocking::park(self, command, request, wait),
            Some(wait) => (wait.at_once)(reply),
        }
        let is_outermost =
            |call: &Self| call.origin == Origin::Client && !call.engine.scripts.is_running();
        if self.engine.waiters.has_news() {
            let with_data = is_outermost(self);
            blocking::serve(self.engine, self.host, with_data);
            self.lap = self.host.stopwatch();
        }
        if self.engine.locks.has_backdated() && is_outermost(self) {
            locks::restart_leases(self.engine, self.host);
        }
        if self.engine.store.replay.is_on && is_outermost(self) {
            self.engine.propagation.end_unit();
        }
    }

    /// Runs the handler and tells the listeners. If the command asks to wait, it has written nothing.
    #[inline]
    pub fn execute(
        &mut self,
        command: &'static Command,
        request: Args,
        reply: &mut Reply,
    ) -> Option<Box<Wait>> {
        let (start, changes, mut args) = (reply.mark(), self.engine.store.changes, request.clone());
        args.split_off(command.name_words);
        let old_token = self.engine.locks.tokens.known();
        let started_at = monitoring::before_command(self, command, &request);
        let mut outcome = match command.action {
            Action::Data(handler) => handler(&mut self.db(), args, reply),
            Action::Server(handler) => handler(self, args, reply),
        };
        if reply.has_overflowed() {
            outcome = Err(Rejection::ReplyTooLarge.into());
        }
        monitoring::after_command(self, command, &request, started_at, &outcome);
        if tracing::level_enabled!(tracing::Level::TRACE) {
            self.trace(command, &request, &outcome);
        }
        let wait = outcome.err().and_then(|stop| {
            reply.rewind(start);
            self.fail(Some(command), stop, reply)
        });
        self.engine.stats.commands +=
            u64::from(!matches!(self.origin, Origin::Woken | Origin::TimedOut));
        if self.engine.store.replay.is_on {
            let has_changed = self.engine.store.changes != changes;
            propagation::after_command(self, command, &request, has_changed);
            if has_changed {
                self.client_mut().replica_offset = self.engine.propagation.replicas.offset();
            }
            // A write that changes nothing may still answer from one that is not logged yet.
            let log = &self.engine.propagation.log;
            let may_write = || {
                command
                    .flags
                    .intersects(Flags::WRITE | Flags::MAY_REPLICATE | Flags::RUNS_QUEUE)
            };
            if log.is_on
                && (has_changed
                    || (log.offset() > log.taken()
                        && may_write()
                        && !self.engine.persistence.logging.has_failed()))
                && matches!(self.origin, Origin::Client | Origin::Woken)
                && wait.is_none()
            {
                persistence::note_write(self, [start, reply.mark()], old_token);
            }
        }
        listeners::notify(self.engine, Some(self.id));
        if !self.engine.tracking.is_empty() {
            tracking::after_command(self, command, &request);
        }
        wait
    }

    /// Of the arguments only the first key is logged, since any other may be a secret.
    #[cold]
    fn trace(&self, command: &Command, request: &Args, outcome: &Outcome) {
        let key = command
            .spec
            .find_keys(request)
            .and_then(|keys| request.get(keys.first()?.0));
        tracing::trace!(
            client = self.id.serial(),
            command = command.spec.name,
            key = key.map(|key| tracing::field::display(Quoted(key))),
            origin = ?self.origin,
            outcome = match outcome {
                Ok(()) => "ok",
                Err(Stop::Error(_)) => "error",
                Err(Stop::Wait(_)) => "waits",
            },
            "executed"
        );
    }

    #[cold]
    pub fn reject(
        &mut self,
        command: Option<&'static Command>,
        request: &Args,
        mut stop: Stop,
        reply: &mut Reply,
    ) {
        // A blank line gets no reply.
        let Some(name) = request.get(0) else { return };
        if self.origin == Origin::Client {
            if name.eq_ignore_ascii_case(b"POST") || name.eq_ignore_ascii_case(b"Host:") {
                return self.drop_http_client(reply);
            }
            stop = transaction::on_rejection(self, command, stop);
            if self.client().transaction.is_none() {
                self.engine.tracking.on_rejection(self.id);
            }
        }
        if let Some(command) = command {
            self.engine.monitoring.commands.of(command).rejected += 1;
        }
        self.fail(None, stop, reply);
    }

    /// Any web page can make a browser send a request to localhost, with commands in its body.
    fn drop_http_client(&mut self, reply: &mut Reply) {
        if self
            .engine
            .stats
            .http_warnings
            .admit(self.engine.store.now.instant())
            .is_some()
        {
            tracing::warn!(
                address = self.client().peer.address,
                "Dropped a connection that speaks HTTP. A web page may be trying to reach this server."
            );
        }
        reply.clear();
        self.engine.kill(self.id);
    }

    /// Writes an error, or passes a wait on.
    #[cold]
    fn fail(&mut self, ran: Option<&Command>, stop: Stop, reply: &mut Reply) -> Option<Box<Wait>> {
        match stop {
            Stop::Error(text) => {
                monitoring::count_error(self, ran, &text);
                self.client_mut().failures += 1;
                reply.error(text);
                None
            }
            Stop::Wait(wait) => Some(wait),
        }
    }
}
