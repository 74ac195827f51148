//! Running scripts and functions, and the way from them back into the engine.

mod eval;
mod function;

pub use eval::FAMILY as EVAL;
pub use function::{FAMILY as FUNCTION, load_library};

use super::admission::Rejection;
use super::call::{Call, Origin, ScriptRules};
use super::propagation::Targets;
use super::registry::{Command, Flags};
use super::{Engine, SLICE_MICROS, acl};
use crate::commands::{Outcome, Parse, ReplyError, Stop};
use crate::resp::{Args, OwnedArgs, Reply};
use crate::script::{self, Cache, Chunk, Functions, Sha, Vm};

#[derive(Debug, thiserror::Error)]
enum ScriptError {
    #[error("NOSCRIPT No matching script. Please use EVAL.")]
    NotCached,
    #[error("ERR Number of keys can't be greater than number of args")]
    TooManyKeys,
    #[error("ERR Number of keys can't be negative")]
    NegativeKeys,
    #[error("ERR Can not execute a script with write flag using *_ro command.")]
    MayWrite,
    #[error("NOTBUSY No scripts in execution right now.")]
    NotBusy,
    #[error(
        "UNKILLABLE Sorry the script already executed write commands against the dataset. You can \
         either wait the script termination or kill the server in a hard way using the SHUTDOWN \
         NOSAVE command."
    )]
    Unkillable,
}

impl ReplyError for ScriptError {}

impl From<script::Failure> for Stop {
    fn from(failure: script::Failure) -> Self {
        Self::Error(failure.0)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Script,
    Function,
}

#[derive(Default)]
pub struct Scripts {
    pub cache: Cache,
    pub functions: Functions,
    running: Option<Running>,
}

struct Running {
    kind: Kind,

    has_written: bool,
    is_killed: bool,
    /// For `FUNCTION STATS`, once it has run for long: its name, then its request.
    description: OwnedArgs,
}

impl Scripts {
    #[inline]
    pub fn is_running(&self) -> bool {
        self.running.is_some()
    }

    pub fn has_written(&self) -> bool {
        self.running
            .as_ref()
            .is_some_and(|running| running.has_written)
    }

    pub fn note_write(&mut self) {
        self.running
            .iter_mut()
            .for_each(|running| running.has_written = true);
    }

    /// What the other clients are told while a script runs.
    pub fn busy(&self) -> Rejection {
        let is_function = self
            .running
            .as_ref()
            .is_some_and(|running| running.kind == Kind::Function);
        Rejection::Busy(if is_function { "FUNCTION" } else { "SCRIPT" })
    }

    /// Bytes in the Lua states of scripts and of functions.
    pub fn memory(&self) -> [usize; 2] {
        [&self.cache.vm, &self.functions.vm].map(|vm| vm.as_ref().map_or(0, |vm| vm.memory()))
    }

    #[inline]
    fn vm(&mut self, kind: Kind) -> &mut Option<Box<Vm>> {
        match kind {
            Kind::Script => &mut self.cache.vm,
            Kind::Function => &mut self.functions.vm,
        }
    }

    /// A command's flags, with what the script that it runs declares of itself.
    pub fn flags_of(&self, command: &Command, request: &Args) -> Flags {
        let subject = request.get(1).unwrap_or_default();
        let declared = match command.flags {
            flags if flags.contains(Flags::RUNS_SOURCE) => script::script_flags(subject)
                .ok()
                .and_then(|(flags, _)| flags),
            flags if flags.contains(Flags::RUNS_SHA) => Sha::parse(subject)
                .and_then(|sha| self.cache.flags(&sha))
                .flatten(),
            flags if flags.contains(Flags::RUNS_FUNCTION) => {
                self.functions.find(subject).map(|(.., flags)| flags)
            }
            _ => None,
        };
        let Some(declared) = declared else {
            return command.flags;
        };
        let mut flags = command.flags - Flags::MAY_REPLICATE;
        flags.set(Flags::WRITE, !declared.contains(script::Flags::NO_WRITES));
        flags.set(
            Flags::DENYOOM,
            !declared.intersects(script::Flags::NO_WRITES | script::Flags::ALLOW_OOM),
        );
        flags.set(Flags::STALE, declared.contains(script::Flags::ALLOW_STALE));
        flags
    }
}

/// A script or function that is about to run.
struct Job<'a> {
    kind: Kind,
    name: &'a [u8],
    chunk: Chunk,
    declared: Option<script::Flags>,
    /// Whether it was called by one of the `_RO` commands.
    is_read_only: bool,
    /// The request after its first word.
    request: Args<'a>,
}

/// The engine, as a running script sees it.
struct Caller<'a> {
    call: Call<'a>,
    job: &'a Job<'a>,
    /// When the other clients next get a turn.
    serve_others_at: i64,
    /// The last error that a command gave it.
    last_error: Vec<u8>,
}

impl script::Host for Caller<'_> {
    fn call(&mut self, request: Args, reply: &mut Reply) {
        let start = reply.mark();
        self.call.run(self.call.resolve(&request), request, reply);
        if let Some(text) = reply.error_at(start) {
            self.last_error = text.into();
        }
    }

    fn is_permitted(&mut self, request: Args) -> Option<bool> {
        let command = self.call.resolve(&request)?;
        Some(acl::is_permitted(self.call.client(), command, &request))
    }

    fn set_targets(&mut self, targets: u8) {
        self.call.targets = Targets::from_bits_truncate(targets);
    }

    fn must_stop(&mut self) -> bool {
        let Call { engine, host, .. } = &mut self.call;
        if engine.clock.now(*host).micros >= self.serve_others_at {
            note_slow(engine, self.job);
            host.serve_others(engine);
            self.serve_others_at = engine.clock.now(*host).micros + SLICE_MICROS;
        }
        engine.is_stopping
            || engine
                .scripts
                .running
                .as_ref()
                .is_some_and(|running| running.is_killed)
    }
}

fn note_slow(engine: &mut Engine, job: &Job) {
    if let Some(running) = &mut engine.scripts.running
        && running.description.args().is_empty()
    {
        let command = if job.is_read_only {
            "fcall_ro"
        } else {
            "fcall"
        };
        running.description = [job.name, command.as_bytes()]
            .into_iter()
            .chain(job.request.clone())
            .collect();
        tracing::warn!(name = %crate::text::Quoted(job.name), "A script has run past busy-reply-threshold. It can be killed, unless it has written.");
    }
}

/// Takes `numkeys` and that many keys.
#[inline]
fn take_keys<'a>(args: &mut Args<'a>) -> Outcome<Args<'a>> {
    let count = usize::try_from(args.integer()?).map_err(|_| ScriptError::NegativeKeys)?;
    Ok(args.split_off(count).ok_or(ScriptError::TooManyKeys)?)
}

#[inline]
fn run(call: &mut Call, job: &Job, lists: [Args; 2], reply: &mut Reply) -> Outcome {
    let writes_nothing = job
        .declared
        .is_some_and(|flags| flags.contains(script::Flags::NO_WRITES));
    if job.is_read_only && job.declared.is_some() && !writes_nothing {
        return Err(ScriptError::MayWrite.into());
    }
    let mut vm = call
        .engine
        .scripts
        .vm(job.kind)
        .take()
        .ok_or(ScriptError::NotCached)?;
    call.engine.scripts.running = Some(Running {
        kind: job.kind,

        has_written: false,
        is_killed: false,
        description: OwnedArgs::default(),
    });

    let serve_others_at = match call.engine.config.busy_reply_threshold {
        0 => i64::MAX,
        millis => call
            .engine
            .store
            .now
            .micros
            .saturating_add(millis.saturating_mul(1000)),
    };

    let start = reply.mark();
    let mut caller = Caller {
        call: call.nested(Origin::Script),
        job,
        serve_others_at,
        last_error: Vec::new(),
    };
    caller.call.manner.is_in_eval = job.kind == Kind::Script;
    caller.call.script = ScriptRules {
        is_read_only: job.is_read_only || writes_nothing,
        has_header: job.declared.is_some(),
    };
    let result = match job.kind {
        Kind::Script => vm.run_script(job.chunk, job.name, lists, &mut caller, reply),
        Kind::Function => vm.run_function(job.chunk, job.name, lists, &mut caller, reply),
    };

    let last_error = caller.last_error;
    call.engine.scripts.running = None;
    *call.engine.scripts.vm(job.kind) = Some(vm);
    // An error that the script returns counts as its failure.
    let text = match (result, reply.error_at(start)) {
        (Ok(()), None) => return Ok(()),
        (Ok(()), Some(text)) => text.into(),
        (Err(failure), _) => failure.0,
    };
    call.is_passing_error_on = !last_error.is_empty() && text.starts_with(&last_error);
    Err(Stop::Error(text))
}

/// `SCRIPT KILL` and `FUNCTION KILL`
fn kill(call: &mut Call, reply: &mut Reply, kind: Kind) -> Outcome {
    let scripts = &mut call.engine.scripts;
    match &mut scripts.running {
        None => return Err(ScriptError::NotBusy.into()),
        Some(running) if running.has_written => return Err(ScriptError::Unkillable.into()),
        Some(running) if running.kind == kind => running.is_killed = true,
        Some(_) => return Err(scripts.busy().into()),
    }
    reply.ok();
    Ok(())
}
