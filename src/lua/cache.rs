//! Compiled scripts, by their SHA-1. Those from `SCRIPT LOAD` stay; of those from `EVAL`, the
//! least recently used go, since some programs make a new script for each call.

use foldhash::HashMap;
use mlua::RegistryKey;

use super::sha::Sha;
use super::{Chunk, Failure, Flags, Vm, script_flags};

const MAX_PASSING: usize = 500;
const MAX_PASSING_BYTES: usize = 32 << 20;

struct Script {
    key: RegistryKey,
    source: Box<[u8]>,
    flags: Option<Flags>,
    last_use: u64,
}

#[derive(Default)]
pub struct Cache {
    scripts: HashMap<Sha, Script>,
    /// The scripts that may be dropped, each with the length of its source.
    passing: Vec<(Sha, usize)>,
    uses: u64,
    /// Made when it is first needed, and taken out while a script runs.
    pub vm: Option<Box<Vm>>,
}

impl Cache {
    pub fn len(&self) -> usize {
        self.scripts.len()
    }

    pub fn source(&self, sha: &Sha) -> Option<&[u8]> {
        Some(&self.scripts.get(sha)?.source)
    }

    /// `None` if there is no such script, and `Some(None)` if it has no header.
    pub fn flags(&self, sha: &Sha) -> Option<Option<Flags>> {
        self.scripts.get(sha).map(|script| script.flags)
    }

    #[inline]
    pub fn use_script(&mut self, sha: &Sha) -> Option<(Chunk, Option<Flags>)> {
        let script = self.scripts.get_mut(sha)?;
        self.uses += 1;
        script.last_use = self.uses;
        Some((Chunk(script.key.id()), script.flags))
    }

    /// Compiles a script, unless it is cached already. Returns too how many it has pushed out.
    pub fn load(&mut self, source: &[u8], is_kept: bool) -> Result<(Sha, usize), Failure> {
        let (sha, mut evicted) = (Sha::of(source), 0);
        if !self.scripts.contains_key(&sha) {
            let (flags, body) = script_flags(source)?;
            let vm = match &mut self.vm {
                Some(vm) => vm,
                none => none.insert(Vm::new()?),
            };
            vm.release_dropped();
            let key = vm.compile(body, "@user_script", "script (new function)")?;
            if !is_kept {
                evicted = self.make_room(source.len());
                self.passing.push((sha, source.len()));
            }
            self.scripts.insert(
                sha,
                Script {
                    key,
                    source: source.into(),
                    flags,
                    last_use: self.uses,
                },
            );
        } else if is_kept {
            self.passing.retain(|(passing, _)| *passing != sha);
        }
        Ok((sha, evicted))
    }

    fn make_room(&mut self, len: usize) -> usize {
        let before = self.passing.len();
        while (self.passing.len() >= MAX_PASSING
            || self.passing.iter().map(|(_, len)| len).sum::<usize>() + len > MAX_PASSING_BYTES)
            && let Some(oldest) =
                (0..self.passing.len()).min_by_key(|&at| self.scripts[&self.passing[at].0].last_use)
        {
            self.scripts.remove(&self.passing.swap_remove(oldest).0);
        }
        before - self.passing.len()
    }
}
