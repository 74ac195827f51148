//! One Lua state. `sandbox.lua` decides what scripts can see of it.

use mlua::{Function, Lua, LuaOptions, LuaString, RegistryKey, StdLib, Table};

use super::bridge::{Bridge, Inputs};
use super::ceiling::Ceiling;
use super::chunk::Chunk;
use super::{Failure, Flags, Host, dialect};
use crate::resp::{Args, Reply};

const MEMORY_LIMIT: usize = 1 << 30;
/// LuaJIT does not collect when it meets the limit, so one script's garbage could fail the next.
const MAX_GARBAGE: usize = 64 << 20;

/// What a library has passed to `redis.register_function`.
pub struct Registered {
    pub name: Vec<u8>,
    pub description: Option<Vec<u8>>,
    pub flags: Flags,
    pub key: RegistryKey,
}

pub struct Vm {
    bridge: Bridge,
    /// The sandbox's `begin_library` and `end_library`.
    controls: Table,
    live_bytes: usize,
    ceiling: Ceiling,
    lua: Lua,
}

impl Vm {
    pub(super) fn new() -> Result<Box<Self>, Failure> {
        // Without the `jit` library the compiler stays off, and the interpreter honours hooks.
        let lua = Lua::new_with(
            StdLib::TABLE | StdLib::STRING | StdLib::MATH | StdLib::BIT,
            LuaOptions::new(),
        )?;
        let (globals, natives) = (lua.create_table()?, lua.create_table()?);
        let bridge = Bridge::new(&lua, &globals, &natives)?;
        natives.set("version", crate::REDIS_VERSION)?;
        natives.set("null", mlua::Value::NULL)?;
        let flags = Flags::all()
            .iter()
            .flat_map(|flag| flag.names().map(move |name| (name, flag.bits())));
        natives.set("flags", lua.create_table_from(flags)?)?;
        let (api, sandbox) = (
            lua.load(include_str!("api.lua")),
            lua.load(include_str!("sandbox.lua")),
        );
        let controls = sandbox.set_name("=sandbox").call((
            globals,
            natives,
            api.set_name("=api").into_function()?,
        ))?;
        Ok(Box::new(Self {
            bridge,
            controls,
            live_bytes: 0,
            ceiling: Ceiling::new(&lua)?,
            lua,
        }))
    }

    pub fn memory(&self) -> usize {
        self.ceiling.used()
    }

    /// `name` is what errors call the source, and `what` is what they call the thing compiled.
    pub(super) fn compile(
        &self,
        source: &[u8],
        name: &str,
        what: &str,
    ) -> Result<RegistryKey, Failure> {
        if self.memory() + source.len() > MEMORY_LIMIT {
            return Err(mlua::Error::MemoryError("not enough memory".into()).into());
        }
        let mut translated = Vec::new();
        dialect::translate(source, &mut translated);
        match self
            .lua
            .load(translated)
            .set_name(name)
            .set_mode(mlua::chunk::ChunkMode::Text)
            .into_function()
        {
            Err(mlua::Error::SyntaxError { message, .. }) => {
                Err(format!("Error compiling {what}: {message}").as_str().into())
            }
            compiled => Ok(self.lua.create_registry_value(compiled?)?),
        }
    }

    /// Frees the functions whose keys have been dropped.
    pub(super) fn release_dropped(&self) {
        self.lua.expire_registry_values();
    }

    /// Runs a script with `KEYS` and `ARGV`, and writes what it returns.
    #[inline]
    pub fn run_script(
        &mut self,
        chunk: Chunk,
        name: &[u8],
        lists: [Args; 2],
        host: &mut dyn Host,
        reply: &mut Reply,
    ) -> Result<(), Failure> {
        self.run(chunk, Inputs::Globals(lists), host, reply)
            .map_err(|error| error.into_failure(name))
    }

    /// Calls a registered function with its keys and arguments, and writes what it returns.
    pub fn run_function(
        &mut self,
        chunk: Chunk,
        name: &[u8],
        lists: [Args; 2],
        host: &mut dyn Host,
        reply: &mut Reply,
    ) -> Result<(), Failure> {
        self.run(chunk, Inputs::Arguments(lists), host, reply)
            .map_err(|error| error.into_failure(name))
    }

    #[inline]
    fn run(
        &mut self,
        chunk: Chunk,
        inputs: Inputs,
        host: &mut dyn Host,
        reply: &mut Reply,
    ) -> Result<(), super::error::ScriptError> {
        let run = || self.bridge.run(chunk, inputs, host, reply);
        let result = self.ceiling.during(MEMORY_LIMIT, run);
        if self.memory() > self.live_bytes + MAX_GARBAGE {
            let _ = self.lua.gc_collect();
            self.live_bytes = self.memory();
        }
        result
    }

    /// Runs the body of a library, which can do little but register functions.
    pub(super) fn run_library(
        &mut self,
        body: &RegistryKey,
        host: &mut dyn Host,
    ) -> Result<Vec<Registered>, Failure> {
        self.controls
            .get::<Function>("begin_library")?
            .call::<()>(())?;
        let result = self.run(Chunk(body.id()), Inputs::None, host, &mut Reply::default());
        let registered: Vec<Table> = self.controls.get::<Function>("end_library")?.call(())?;
        if let Err(error) = result {
            let cause = if error.was_stopped {
                b"ERR FUNCTION LOAD timeout"
            } else {
                error.text.as_slice()
            };
            return Err(Failure::new(&[b"Error registering functions: ", cause]));
        }
        let read = |entry: Table| {
            Ok(Registered {
                name: entry.get::<LuaString>("name")?.as_bytes().to_vec(),
                description: entry
                    .get::<Option<LuaString>>("description")?
                    .map(|text| text.as_bytes().to_vec()),
                flags: Flags::from_bits_truncate(entry.get("flags")?),
                key: self
                    .lua
                    .create_registry_value(entry.get::<Function>("callback")?)?,
            })
        };
        registered.into_iter().map(read).collect()
    }
}
