//! Running scripts and functions, and the way from them back into the engine.

use crate::commands::{Error, Outcome, Parse, ReplyError, Stop};
use crate::engine::context::{Call, Origin, SLICE_MICROS, ScriptRules};
use crate::engine::dispatch::run::run;
use crate::engine::dispatch::{access, filter};
use crate::engine::state::propagation::Targets;
use crate::engine::state::scripts::Scripts;
use crate::engine::state::scripts::{Kind, Running};
use crate::lua::{self, Chunk};
use crate::resp::{Args, OwnedArgs, Reply};
use crate::text::slot::slot_of;

#[derive(Debug, thiserror::Error)]
pub enum ScriptError {
    #[error("NOSCRIPT No matching script. Please use EVAL.")]
    NotCached,
    #[error("ERR Number of keys can't be negative")]
    NegativeKeys,
    #[error("ERR Can not execute a script with write flag using *_ro command.")]
    MayWrite,
    #[error("ERR Can not run script on cluster, 'no-cluster' flag is set.")]
    NoCluster,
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

/// A script or function that is about to run.
pub struct Job<'a> {
    pub kind: Kind,
    pub name: &'a [u8],
    pub chunk: Chunk,
    pub declared: Option<lua::Flags>,
    /// Whether it was called by one of the `_RO` commands.
    pub is_read_only: bool,
    /// The request after its first word.
    pub request: Args<'a>,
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

impl lua::Host for Caller<'_> {
    fn call(&mut self, request: Args, reply: &mut Reply) {
        let start = reply.mark();
        let command = self.call.resolve(&request);
        if self.call.engine.extensions.has_filters {
            filter::screen_and_run(&mut self.call, command, request, reply);
        } else {
            run(&mut self.call, command, request, reply);
        }
        if let Some(text) = reply.error_at(start) {
            self.last_error = text.into();
        }
    }

    fn is_permitted(&mut self, request: Args) -> Option<bool> {
        let command = self.call.resolve(&request)?;
        Some(access::is_permitted(&self.call, command, &request))
    }

    fn set_targets(&mut self, targets: u8) -> bool {
        let targets = Targets::from_bits_truncate(targets);
        let is_allowed = targets.is_all() || self.call.engine.group.is_none();
        if is_allowed {
            self.call.targets = targets;
        }
        is_allowed
    }

    fn must_stop(&mut self) -> bool {
        let Call { engine, host, .. } = &mut self.call;
        if engine.clock.at(host.now()).micros >= self.serve_others_at {
            note_slow(&mut engine.scripts, self.job);
            host.serve_others(engine);
            self.serve_others_at = engine.clock.at(host.now()).micros + SLICE_MICROS;
        }
        if engine.is_stopping {
            engine.propagation.cut_off();
        }
        engine.is_stopping
            || engine
                .scripts
                .running
                .as_ref()
                .is_some_and(|running| running.is_killed)
    }
}

fn note_slow(scripts: &mut Scripts, job: &Job) {
    if let Some(running) = &mut scripts.running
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
pub fn take_keys<'a>(args: &mut Args<'a>) -> Outcome<Args<'a>> {
    let count = usize::try_from(args.integer()?).map_err(|_| ScriptError::NegativeKeys)?;
    Ok(args.split_off(count).ok_or(Error::KeysBeyondArgs)?)
}

#[inline]
pub fn run_job(call: &mut Call, job: &Job, lists: [Args; 2], reply: &mut Reply) -> Outcome {
    let writes_nothing = job
        .declared
        .is_some_and(|flags| flags.contains(lua::Flags::NO_WRITES));
    if job.is_read_only && job.declared.is_some() && !writes_nothing {
        return Err(ScriptError::MayWrite.into());
    }
    // A script with no header may use any of this node's slots.
    let in_cluster = job
        .declared
        .filter(|_| call.engine.cluster.is_some() && !call.manner.is_replayed);
    if in_cluster.is_some_and(|flags| flags.contains(lua::Flags::NO_CLUSTER)) {
        return Err(ScriptError::NoCluster.into());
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
        is_extension: false,
        has_header: job.declared.is_some(),
        keeps_to_one_slot: in_cluster
            .is_some_and(|flags| !flags.contains(lua::Flags::ALLOW_CROSS_SLOT_KEYS)),
        slot: in_cluster.and_then(|_| lists[0].get(0)).map(slot_of),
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
pub fn kill(call: &mut Call, reply: &mut Reply, kind: Kind) -> Outcome {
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
