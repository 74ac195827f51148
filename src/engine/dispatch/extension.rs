//! Running an extension's code, and the way from it back into the engine.
//!
//! Its calls go through `run` as a script's do, so each has passed on its effects by the time that
//! the extension has control again. A panic can thus be caught without anything to mend.

use std::any::Any;
use std::panic::{self, AssertUnwindSafe};

use super::access;
use super::execute::reject;
use super::run::run;
use crate::commands::{self, Outcome, ReplyError};
use crate::engine::context::{Call, Engine, Host, Origin, ScriptRules};
use crate::engine::reactions::{closing, derived};
use crate::engine::registry::{Command, Flags};
use crate::engine::state::client::{ClientId, Peer};
use crate::engine::state::propagation::Targets;
use crate::engine::state::rejection::Rejection;
use crate::extension::{Calls, Context, Error, Parts, Value};
use crate::resp::{Args, Element, OwnedArgs, Reply, decode};
use crate::store::{DbIndex, Manner};
use crate::text::Quoted;

/// Offsets into a request are 32 bits wide.
const MAX_REQUEST: usize = i32::MAX as usize;

#[derive(Debug, thiserror::Error)]
pub enum ExtensionError {
    #[error("ERR the extension '{0}' has panicked: see the server's log")]
    Panicked(&'static str),
    #[error("ERR the extension '{0}' cannot call its own commands")]
    Reentered(&'static str),
    #[error("ERR an extension has made a request that is empty, or larger than 2 GB")]
    BadSize,
    #[error("ERR an extension has called an unknown command")]
    Unknown,
    #[error("ERR an extension may not call '{0}'")]
    Forbidden(&'static str),
    #[error("ERR '{0}' is not declared with Flag::Write, so it may not write")]
    Undeclared(&'static str),
    #[error("READONLY a hook may not write on a replica or a follower")]
    Following,
    #[error("TRYAGAIN a hook may not write while writes are paused")]
    Paused,
    #[error("ERR a hook may not write once the server is stopping")]
    Stopping,
}

impl ReplyError for ExtensionError {}

impl From<ExtensionError> for Error {
    fn from(error: ExtensionError) -> Self {
        Self::new(error.to_string())
    }
}

/// What a panic has said.
pub struct Panic(Box<dyn Any + Send>);

impl Panic {
    pub fn catch<T>(code: impl FnOnce() -> T) -> Result<T, Self> {
        panic::catch_unwind(AssertUnwindSafe(code)).map_err(Self)
    }

    /// Logs it, and returns the error for a client, which is not told what it said.
    pub fn report(self, extension: &'static str, within: &str) -> ExtensionError {
        let text = (self.0.downcast_ref::<&str>().copied())
            .or(self.0.downcast_ref::<String>().map(String::as_str));
        let cause = Quoted(text.unwrap_or_default().as_bytes());
        tracing::error!(extension, within, %cause, "An extension has panicked");
        ExtensionError::Panicked(extension)
    }
}

pub fn collect(words: &[impl AsRef<[u8]>]) -> Result<OwnedArgs, ExtensionError> {
    let size = (words.iter()).fold(0, |sum: usize, it| sum.saturating_add(it.as_ref().len()));
    if words.is_empty() || size > MAX_REQUEST {
        return Err(ExtensionError::BadSize);
    }
    Ok(words.iter().collect())
}

/// The request that a handler is answering.
pub struct Mandate<'a> {
    pub command: &'static Command,
    pub request: Args<'a>,
    /// Whether another extension has sent it.
    pub is_nested: bool,
}

/// The engine, as one run of a handler or a hook sees it.
pub struct Caller<'a> {
    engine: &'a mut Engine,
    host: &'a mut dyn Host,
    owner: usize,
    /// A hook has none.
    mandate: Option<Mandate<'a>>,
    /// A hook gets a client when it first calls a command.
    client: Option<ClientId>,
    db: DbIndex,
    manner: Manner,
    targets: Targets,
    pub rules: ScriptRules,
    pub last_error: Option<Error>,
    reply: Reply,
    is_in_engine: bool,
}

impl<'a> Caller<'a> {
    pub fn for_hook(engine: &'a mut Engine, host: &'a mut dyn Host, owner: usize) -> Self {
        Self {
            engine,
            host,
            owner,
            mandate: None,
            client: None,
            db: DbIndex::default(),
            manner: Manner::default(),
            targets: Targets::all(),
            rules: ScriptRules {
                is_extension: true,
                ..ScriptRules::default()
            },
            last_error: None,
            reply: Reply::default(),
            is_in_engine: false,
        }
    }

    /// It goes on where `call` is, which may be a script's.
    pub fn for_handler(call: &'a mut Call, owner: usize, mandate: Mandate<'a>) -> Self {
        Self {
            mandate: Some(mandate),
            client: Some(call.id),
            db: call.db,
            manner: call.manner,
            targets: call.targets,
            rules: ScriptRules {
                is_extension: true,
                // Memory was checked for the command as a whole.
                has_header: true,
                ..call.script
            },
            ..Self::for_hook(call.engine, call.host, owner)
        }
    }

    /// Runs the extension's code. Only a panic of its own is caught: after one of the engine's,
    /// nothing can be trusted.
    pub fn enter<T>(
        &mut self,
        code: impl FnOnce(&mut Parts, &mut Context) -> Result<T, Error>,
    ) -> Result<Result<T, Error>, Panic> {
        let loaded = &mut self.engine.extensions.loaded[self.owner];
        let Some(mut parts) = loaded.parts.take() else {
            return Ok(Err(ExtensionError::Reentered(loaded.name).into()));
        };
        let result = Panic::catch(|| code(&mut parts, &mut Context(self)));
        assert!(!self.is_in_engine, "a command has panicked");
        self.engine.extensions.loaded[self.owner].parts = Some(parts);
        result
    }

    /// Ends a hook's run. Returns whether it has called anything.
    pub fn dismiss(self) -> bool {
        self.engine.extensions.hook_client = None;
        (self.client)
            .map(|id| closing::disconnect(self.engine, id))
            .is_some()
    }

    fn client(&mut self) -> ClientId {
        *self.client.get_or_insert_with(|| {
            let now = self.engine.store.now.instant();
            let id = self.engine.clients.add(Peer::default(), true, now);
            // The host never hears of it.
            self.engine.clients[id].is_touched = true;
            self.engine.extensions.hook_client = Some((id, self.owner));
            id
        })
    }

    fn why_not_write(&self) -> Option<ExtensionError> {
        let engine = &*self.engine;
        if let Some(Mandate { command, .. }) = self.mandate {
            let is_declared = command.flags.contains(Flags::WRITE);
            return (!is_declared).then_some(ExtensionError::Undeclared(command.spec.name));
        }
        let offset = engine.propagation.replicas.offset();
        if engine.is_stopping {
            Some(ExtensionError::Stopping)
        } else if engine.replication.is_replica() || derived::follows_a_group(engine) {
            Some(ExtensionError::Following)
        } else {
            let is_log_behind = (engine.group.as_ref()).is_some_and(|it| !it.is_serving(offset));
            (engine.pause.is_on() || is_log_behind).then_some(ExtensionError::Paused)
        }
    }

    /// The checks that differ from a script's, or whose errors would speak of one.
    fn admit(&self, command: Option<&'static Command>, len: usize) -> Outcome<&'static Command> {
        let command = command.ok_or(ExtensionError::Unknown)?;
        let has = |flags| command.flags.intersects(flags);
        if !command.spec.accepts(len) {
            Err(commands::Error::Arity(command.spec.name).into())
        } else if has(Flags::NOSCRIPT) {
            Err(ExtensionError::Forbidden(command.spec.name).into())
        } else if (self.engine.group.as_ref()).is_some_and(|it| !it.has_data()) {
            Err(Rejection::Loading.into())
        } else if has(Flags::WRITE | Flags::MAY_REPLICATE) {
            (self.why_not_write()).map_or(Ok(command), |error| Err(error.into()))
        } else {
            Ok(command)
        }
    }

    fn run(&mut self, request: Args) {
        let (id, command) = (self.client(), self.engine.registry.resolve(&request));
        let admitted = self.admit(command, request.len());
        let mut call = Call::new(self.engine, self.host, id, Origin::Script);
        (call.db, call.manner) = (self.db, self.manner);
        (call.targets, call.script) = (self.targets, self.rules);
        let permitted = admitted.and_then(|command| {
            self.mandate.as_ref().map_or(Ok(()), |it| {
                let outer = (it.command, &it.request);
                access::enforce_within(&mut call, outer, it.is_nested, command, &request)
            })
        });
        self.reply.clear();
        match permitted {
            Ok(()) => run(&mut call, command, request, &mut self.reply),
            Err(stop) => reject(&mut call, command, &request, stop, &mut self.reply),
        }
        (self.db, self.rules) = (call.db, call.script);
    }
}

impl Calls for Caller<'_> {
    fn call(&mut self, words: &[&[u8]]) -> Result<Value, Error> {
        let request = collect(words)?;
        self.is_in_engine = true;
        self.run(request.args());
        self.is_in_engine = false;
        read_value(&mut self.reply.contiguous())
            .inspect_err(|error| self.last_error = Some(error.clone()))
    }

    fn may_write(&self) -> bool {
        self.why_not_write().is_none()
    }
}

/// Takes a reply in RESP2 off the front.
fn read_value(input: &mut &[u8]) -> Result<Value, Error> {
    Ok(match decode(input) {
        Some(Element::Error(text)) => return Err(Error::new(String::from_utf8_lossy(text))),
        Some(Element::Status(text)) => Value::Status(String::from_utf8_lossy(text).into()),
        Some(Element::Integer(number)) => Value::Integer(number),
        Some(Element::Bulk(bytes)) => Value::Bytes(bytes.into()),
        Some(Element::Array(len)) => {
            let items = (0..len).map(|_| read_value(input));
            Value::Array(items.collect::<Result<_, _>>()?)
        }
        _ => Value::Null,
    })
}
