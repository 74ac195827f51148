//! Lua scripts, on LuaJIT's interpreter. A script reaches the server only through [`Host`].

mod bridge;
mod dialect;
mod sandbox;
mod stack;
mod values;

use foldhash::HashMap;
use mlua::{Function, Lua};

use crate::resp::{Args, Reply};
use bridge::Bridge;

/// What a running script needs of the server.
pub trait Host {
    /// Runs one command for `redis.call`.
    fn call(&mut self, request: Args, reply: &mut Reply);
    /// Asked every few microseconds.
    fn must_stop(&mut self) -> bool;
}

/// The text of an error reply.
#[derive(Debug)]
pub struct Failure(pub Vec<u8>);

impl From<mlua::Error> for Failure {
    fn from(error: mlua::Error) -> Self {
        Self(
            match error {
                mlua::Error::SyntaxError { message, .. } => {
                    format!("ERR Error compiling script (new function): {message}")
                }
                mlua::Error::MemoryError(_) => "ERR not enough memory".to_owned(),
                other => format!("ERR {other}"),
            }
            .into(),
        )
    }
}

/// A script's name: its SHA-1 in lower-case hex.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Sha([u8; 40]);

impl Sha {
    pub fn of(source: &[u8]) -> Self {
        let digest = sha1_smol::Sha1::from(source).digest().bytes();
        let nibble = |index: usize| digest[index / 2] >> (4 - index % 2 * 4) & 0xf;
        Self(std::array::from_fn(|index| {
            b"0123456789abcdef"[usize::from(nibble(index))]
        }))
    }

    pub fn parse(text: &[u8]) -> Option<Self> {
        let mut sha = Self(text.try_into().ok()?);
        sha.0.make_ascii_lowercase();
        Some(sha)
    }
}

impl AsRef<[u8]> for Sha {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

/// One Lua state, and the scripts that have been compiled in it.
pub struct Interpreter {
    scripts: HashMap<Sha, Function>,
    bridge: Bridge,
    lua: Lua,
}

impl Interpreter {
    pub fn new() -> Result<Self, Failure> {
        let (lua, bridge) = sandbox::create()?;
        Ok(Self {
            scripts: HashMap::default(),
            bridge,
            lua,
        })
    }

    pub fn len(&self) -> usize {
        self.scripts.len()
    }

    pub fn memory(&self) -> usize {
        self.lua.used_memory()
    }

    pub fn contains(&self, sha: &Sha) -> bool {
        self.scripts.contains_key(sha)
    }

    /// Compiles a script, unless it is cached already.
    pub fn load(&mut self, source: &[u8]) -> Result<Sha, Failure> {
        let sha = Sha::of(source);
        if !self.contains(&sha) {
            let compile = |source: &[u8]| {
                self.lua
                    .load(source)
                    .set_name("@user_script")
                    .set_mode(mlua::chunk::ChunkMode::Text)
                    .into_function()
            };
            self.scripts
                .insert(sha, compile(&dialect::translate(source))?);
        }
        Ok(sha)
    }

    /// Runs a cached script and writes what it returns. `None` if there is no such script.
    pub fn run(
        &mut self,
        sha: &Sha,
        keys: Args,
        args: Args,
        host: &mut dyn Host,
        reply: &mut Reply,
    ) -> Option<Result<(), Failure>> {
        let script = self.scripts.get(sha)?;
        let result = self
            .bridge
            .run(&self.lua, script, [keys, args], host, reply);
        Some(result.map_err(|error| error.into_failure(sha.as_ref())))
    }
}
