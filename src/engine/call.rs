//! The one way that a command runs, whoever asks for it.

use super::client::Client;
use super::registry::{Action, Command, Flags};
use super::{ClientId, Engine, Host, blocking, listeners, tracking, transaction};
use crate::commands::{Error, Outcome, ReplyError, Stop, Wait};
use crate::resp::{Args, Reply};
use crate::store::Db;
use crate::text::Quoted;

/// How much of an unknown command is quoted back.
const MAX_QUOTED: usize = 128;

#[derive(Debug, thiserror::Error)]
pub enum Rejection {
    #[error("NOAUTH Authentication required.")]
    NoAuth,
    #[error("ERR Command not allowed inside a transaction")]
    InTransaction,
    #[error("BUSY Redis is busy running a script. You can only call {0} KILL or SHUTDOWN NOSAVE.")]
    Busy(&'static str),
    #[error("ERR Write commands are not allowed from read-only scripts.")]
    WriteInReadOnlyScript,
    #[error("OOM command not allowed when used memory > 'maxmemory'.")]
    OutOfMemory,
    #[error(
        "ERR Can't execute '{0}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context"
    )]
    WhileSubscribed(&'static str),
    #[error("ERR Unknown Redis command called from script")]
    UnknownInScript,
    #[error("ERR Wrong number of args calling Redis command from script")]
    ArityInScript,
    #[error("ERR This Redis command is not allowed from script")]
    InScript,
    #[error("ERR the reply would leave this client more than 2 GB to read")]
    ReplyTooLarge,
}

impl ReplyError for Rejection {}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Client,
    Transaction,
    Script,
    /// A client that was blocked, whose command is run again.
    Woken,
}

/// The engine, running commands on behalf of one client.
pub struct Call<'a> {
    pub engine: &'a mut Engine,
    pub host: &'a mut dyn Host,
    pub id: ClientId,
    pub origin: Origin,
}

impl Call<'_> {
    #[inline]
    pub fn client(&self) -> &Client {
        &self.engine.clients[self.id]
    }

    #[inline]
    pub fn client_mut(&mut self) -> &mut Client {
        &mut self.engine.clients[self.id]
    }

    /// The client's database.
    #[inline]
    pub fn db(&mut self) -> Db<'_> {
        let index = self.client().db;
        self.engine.store.db(index)
    }

    /// A command's flags, with those of what it is about to run.
    pub fn flags_of(&self, command: &Command, request: &Args) -> Flags {
        match &self.client().transaction {
            Some(transaction) if command.spec.name == "exec" => transaction.flags,
            _ if command.flags.contains(Flags::NO_MANDATORY_KEYS) => {
                self.engine.scripts.flags_of(command, request)
            }
            _ => command.flags,
        }
    }

    /// For the commands that a transaction or a script is made of.
    pub fn nested(&mut self, origin: Origin) -> Call<'_> {
        Call {
            engine: self.engine,
            host: self.host,
            id: self.id,
            origin,
        }
    }

    #[inline]
    pub fn needs_auth(&self) -> bool {
        !self.client().is_authenticated && !self.engine.config.requirepass.is_empty()
    }

    /// Checks a request, then queues or runs it, and writes its reply. `command` is what
    /// `registry::resolve` made of it.
    #[inline]
    pub fn run(&mut self, command: Option<&'static Command>, request: Args, reply: &mut Reply) {
        if self.origin == Origin::Client && !request.is_empty() {
            self.client_mut().last_command = command;
        }
        let command = match self.admit(command, &request) {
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
            Some(wait) if self.origin == Origin::Client => {
                blocking::park(self, command, request, wait)
            }
            Some(wait) => (wait.at_once)(reply),
        }
        if self.engine.waiters.has_news() {
            let is_between_commands =
                self.origin == Origin::Client && !self.engine.scripts.is_running();
            blocking::serve(self.engine, self.host, is_between_commands);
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
        let (start, mut args) = (reply.mark(), request.clone());
        args.split_off(command.name_words);
        let mut outcome = match command.action {
            Action::Data(handler) => handler(&mut self.db(), args, reply),
            Action::Server(handler) => handler(self, args, reply),
        };
        if reply.has_overflowed() {
            outcome = Err(Rejection::ReplyTooLarge.into());
        }
        if tracing::level_enabled!(tracing::Level::TRACE) {
            self.trace(command, &request, &outcome);
        }
        let wait = outcome.err().and_then(|stop| {
            reply.rewind(start);
            self.fail(stop, reply)
        });
        self.engine.stats.commands += u64::from(self.origin != Origin::Woken);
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

    /// Decides whether a request may run, in the order of Redis's checks.
    #[inline]
    fn admit(
        &self,
        command: Option<&'static Command>,
        request: &Args,
    ) -> Outcome<&'static Command> {
        let in_script = self.origin == Origin::Script;
        let command = match command {
            Some(command) if command.spec.accepts(request.len()) => command,
            Some(_) if in_script => return Err(Rejection::ArityInScript.into()),
            None if in_script => return Err(Rejection::UnknownInScript.into()),
            Some(command) => return Err(Error::Arity(command.spec.name).into()),
            None => return Err(unknown_command(request.clone())),
        };
        let has = |flag| command.flags.contains(flag);
        let rejection = match self.origin {
            Origin::Script if has(Flags::NOSCRIPT) => Rejection::InScript,
            Origin::Script
                if self.engine.scripts.is_read_only()
                    && command
                        .flags
                        .intersects(Flags::WRITE | Flags::MAY_REPLICATE) =>
            {
                Rejection::WriteInReadOnlyScript
            }
            Origin::Transaction | Origin::Woken => return Ok(command),
            Origin::Client if self.needs_auth() && !has(Flags::NO_AUTH) => Rejection::NoAuth,
            Origin::Client if has(Flags::NO_MULTI) && self.client().transaction.is_some() => {
                Rejection::InTransaction
            }
            _ if self.engine.config.maxmemory > 0 && self.lacks_memory_for(command, request) => {
                Rejection::OutOfMemory
            }
            Origin::Client
                if self.client().is_subscriber
                    && !has(Flags::WHILE_SUBSCRIBED)
                    && !self.client().output.is_resp3() =>
            {
                Rejection::WhileSubscribed(command.spec.name)
            }
            Origin::Client if self.engine.scripts.is_running() && !has(Flags::ALLOW_BUSY) => {
                self.engine.scripts.busy()
            }
            Origin::Client | Origin::Script => return Ok(command),
        };
        Err(rejection.into())
    }

    fn lacks_memory_for(&self, command: &Command, request: &Args) -> bool {
        let may_grow = |flags: Flags| flags.contains(Flags::DENYOOM);
        let needs_memory = match &self.client().transaction {
            _ if self.origin == Origin::Script => {
                may_grow(command.flags) && !self.engine.scripts.ignores_maxmemory()
            }
            Some(_) if !command.flags.contains(Flags::UNQUEUED) => true,
            _ => may_grow(self.flags_of(command, request)),
        };
        needs_memory && self.engine.used_memory() > self.engine.config.maxmemory
    }

    #[cold]
    fn reject(
        &mut self,
        command: Option<&Command>,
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
        }
        self.fail(stop, reply);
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
    fn fail(&mut self, stop: Stop, reply: &mut Reply) -> Option<Box<Wait>> {
        match stop {
            Stop::Error(text) => {
                self.engine.stats.error_replies += 1;
                reply.error(text);
                None
            }
            Stop::Wait(wait) => Some(wait),
        }
    }
}

#[cold]
fn unknown_command(mut request: Args) -> Stop {
    let clip = |arg: &[u8], len: usize| {
        arg.iter()
            .copied()
            .take(len)
            .take_while(|&byte| byte != 0)
            .collect::<Vec<_>>()
    };
    let name = clip(request.next().unwrap_or_default(), MAX_QUOTED);
    if super::registry::find(&name).is_some_and(|command| !command.subcommands.is_empty())
        && let Some(subcommand) = request.next()
    {
        let quoted = [
            &clip(subcommand, MAX_QUOTED)[..],
            &name.to_ascii_uppercase(),
        ];
        return Stop::quoting("ERR unknown subcommand '{}'. Try {} HELP.", &quoted);
    }
    let mut args = Vec::new();
    while let (Some(arg), room @ 1..) = (request.next(), MAX_QUOTED.saturating_sub(args.len())) {
        args.extend([b"'", &clip(arg, room)[..], b"' "].concat());
    }
    Stop::quoting(
        "ERR unknown command '{}', with args beginning with: {}",
        &[&name, &args],
    )
}
