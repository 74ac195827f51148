//! Builds the Lua state that scripts run in. `sandbox.lua` decides what they can see of it.

use mlua::{Lua, LuaOptions, LuaString, StdLib};

use super::Sha;
use super::bridge::Bridge;

/// For all scripts together.
const MEMORY_LIMIT: usize = 1 << 30;

pub fn create() -> mlua::Result<(Lua, Bridge)> {
    // Without the `jit` library the compiler stays off, and the interpreter honours hooks.
    let lua = Lua::new_with(
        StdLib::TABLE | StdLib::STRING | StdLib::MATH,
        LuaOptions::new(),
    )?;
    let (globals, natives) = (lua.create_table()?, lua.create_table()?);
    natives.set(
        "sha1hex",
        lua.create_function(|lua, text: LuaString| lua.create_string(Sha::of(&text.as_bytes())))?,
    )?;
    let bridge = Bridge::new(&lua, globals.clone(), &natives)?;

    lua.load(include_str!("sandbox.lua"))
        .set_name("=sandbox")
        .call::<()>((globals, natives))?;
    lua.set_memory_limit(MEMORY_LIMIT)?;
    Ok((lua, bridge))
}
