//! The cached scripts, the function libraries, and what other clients may know of the one that runs.

use super::rejection::Rejection;
use crate::commands::Stop;
use crate::engine::registry::{Command, Flags};
use crate::lua::{self, Cache, Functions, Sha, Vm};
use crate::resp::{Args, OwnedArgs};

impl From<lua::Failure> for Stop {
    fn from(failure: lua::Failure) -> Self {
        Self::Error(failure.0)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Script,
    Function,
}

#[derive(Default)]
pub struct Scripts {
    pub cache: Cache,
    pub functions: Functions,
    pub running: Option<Running>,
}

pub struct Running {
    pub kind: Kind,

    pub has_written: bool,
    pub is_killed: bool,
    /// For `FUNCTION STATS`, once it has run for long: its name, then its request.
    pub description: OwnedArgs,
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
    pub fn vm(&mut self, kind: Kind) -> &mut Option<Box<Vm>> {
        match kind {
            Kind::Script => &mut self.cache.vm,
            Kind::Function => &mut self.functions.vm,
        }
    }

    /// A command's flags, with what the script that it runs declares of itself.
    pub fn flags_of(&self, command: &Command, request: &Args) -> Flags {
        let subject = request.get(1).unwrap_or_default();
        let declared = match command.flags {
            flags if flags.contains(Flags::RUNS_SOURCE) => {
                lua::script_flags(subject).ok().and_then(|(flags, _)| flags)
            }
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
        flags.set(Flags::WRITE, !declared.contains(lua::Flags::NO_WRITES));
        flags.set(
            Flags::DENYOOM,
            !declared.intersects(lua::Flags::NO_WRITES | lua::Flags::ALLOW_OOM),
        );
        flags.set(Flags::STALE, declared.contains(lua::Flags::ALLOW_STALE));
        flags
    }
}
