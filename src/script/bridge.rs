//! Where control passes between Rust and Lua: running a script, `redis.call`, and the hook that
//! lets a script be stopped.
//!
//! The C functions find the current [`Run`] through a pointer in Lua's registry. It is set for the
//! length of [`Bridge::run`], and Lua code runs at no other time: the sandbox has no finalizers.

#![allow(unsafe_code)]

use std::ffi::{c_int, c_void};
use std::ptr;

use mlua::{Function, Lua, Table, ffi};

use super::stack::{Item, Stack};
use super::values::{self, Abort, Writer};
use super::{Failure, Host};
use crate::resp::{Args, OwnedArgs, Protocol, Reply};
use crate::text::double;

/// Lua instructions between two questions to the host.
const HOOK_INTERVAL: c_int = 2000;
/// The registry's slot for the current run. mlua uses only positive ones.
const RUN_SLOT: c_int = -1;
/// More than this would overflow the 32-bit offsets of `OwnedArgs`.
const MAX_REQUEST: usize = 2 << 30;

const KILLED: &[u8] = b"ERR Script killed by user with SCRIPT KILL...";

/// Why a script failed, and where.
#[derive(Default)]
pub struct ScriptError {
    text: Vec<u8>,
    source: Vec<u8>,
    line: c_int,
}

impl ScriptError {
    pub fn into_failure(self, name: &[u8]) -> Failure {
        let mut text = self.text;
        if self.line > 0 {
            text.extend(
                [
                    b" script: ",
                    name,
                    b", on ",
                    &self.source,
                    format!(":{}.", self.line).as_bytes(),
                ]
                .concat(),
            );
        }
        Failure(text)
    }
}

/// The buffers of `redis.call`, kept here so that no Lua error can leak them.
#[derive(Default)]
struct Buffers {
    request: OwnedArgs,
    /// Its protocol is the one that the script chose with `redis.setresp`.
    reply: Reply,
}

struct Run<'a> {
    host: &'a mut dyn Host,
    buffers: &'a mut Buffers,
    error: ScriptError,
    is_stopped: bool,
}

pub struct Bridge {
    /// The table behind the read-only globals, which `KEYS` and `ARGV` are put in.
    globals: Table,
    on_error: Function,
    buffers: Buffers,
}

impl Bridge {
    /// Also adds to `natives` the functions that the sandbox builds on.
    pub fn new(lua: &Lua, globals: Table, natives: &Table) -> mlua::Result<Self> {
        let functions: [(&str, ffi::lua_CFunction); 4] = [
            ("call", call::<true>),
            ("pcall", call::<false>),
            ("setresp", setresp),
            ("is_stopped", is_stopped),
        ];
        // SAFETY: each function keeps to the C API, and holds nothing with a destructor.
        let on_error = unsafe {
            for (name, function) in functions {
                natives.set(name, lua.create_c_function(function)?)?;
            }
            lua.create_c_function(on_error)?
        };
        Ok(Self {
            globals,
            on_error,
            buffers: Buffers::default(),
        })
    }

    /// Runs `script` with `KEYS` and `ARGV`, and writes what it returns to `reply`.
    pub fn run(
        &mut self,
        lua: &Lua,
        script: &Function,
        lists: [Args; 2],
        host: &mut dyn Host,
        reply: &mut Reply,
    ) -> Result<(), ScriptError> {
        self.buffers.reply.protocol = Protocol::Resp2;
        let mut run = Run {
            host,
            buffers: &mut self.buffers,
            error: ScriptError::default(),
            is_stopped: false,
        };
        let pointer = &raw mut run;
        // SAFETY: `exec_raw` makes a protected call, with the three arguments on the stack. `run`
        // outlives it, and is reached only through `pointer` until it returns.
        let outcome = unsafe {
            lua.exec_raw::<()>((&self.on_error, script, &self.globals), |state| {
                enter(state, pointer, lists, reply)
            })
        };
        run.buffers.reply.clear();
        run.buffers.request.clear();
        if let Err(error) = outcome {
            run.error.text = Failure::from(error).0;
        }
        if run.error.text.is_empty() {
            Ok(())
        } else {
            Err(run.error)
        }
    }
}

/// # Safety
/// The stack holds the error handler, the script and the globals, and `run` is valid.
unsafe fn enter(state: *mut ffi::lua_State, run: *mut Run, lists: [Args; 2], reply: &mut Reply) {
    // SAFETY: the caller has made a protected call.
    let mut stack = unsafe { Stack::new(state) };
    for (name, list) in [b"KEYS", b"ARGV"].into_iter().zip(lists) {
        stack.push(Item::String(name));
        stack.push_list(list.len());
        for (arg, index) in list.zip(1..) {
            stack.push(Item::String(arg));
            stack.set_element(index);
        }
        stack.set_pair();
    }
    stack.pop();

    // SAFETY: the script is on top, with the handler below it. No reference to `run` is held while
    // Lua code runs.
    let (status, run) = unsafe {
        // An earlier run may have changed the script's environment with `setfenv`.
        ffi::lua_pushvalue(state, ffi::LUA_GLOBALSINDEX);
        ffi::lua_setfenv(state, -2);
        ffi::lua_pushlightuserdata(state, run.cast::<c_void>());
        ffi::lua_rawseti_(state, ffi::LUA_REGISTRYINDEX, RUN_SLOT);
        ffi::lua_sethook(state, Some(hook), ffi::LUA_MASKCOUNT, HOOK_INTERVAL);
        let status = ffi::lua_pcall(state, 0, 1, -2);
        ffi::lua_pushlightuserdata(state, ptr::null_mut());
        ffi::lua_rawseti_(state, ffi::LUA_REGISTRYINDEX, RUN_SLOT);
        (status, &mut *run)
    };

    if status != ffi::LUA_OK {
        describe_error(&mut stack, &mut run.error.text);
    } else if let Err(abort) = (Writer {
        reply,
        host: run.host,
        protocol: run.buffers.reply.protocol,
    })
    .write(&mut stack, 0)
    {
        run.error.line = 0;
        run.error.text.extend(match abort {
            Abort::TooDeep => b"ERR reached lua stack limit",
            Abort::Stopped => KILLED,
        });
    }
    // SAFETY: emptying the stack is always allowed.
    unsafe { ffi::lua_settop(state, 0) };
}

/// The reply's text for the error value on top of the stack.
fn describe_error(stack: &mut Stack, text: &mut Vec<u8>) {
    if let Item::Table = stack.get(-1) {
        return text.extend(match stack.push_field(-1, "err") {
            Item::String(message) if !values::error_line(message).is_empty() => {
                values::error_line(message)
            }
            _ => b"ERR unknown error",
        });
    }
    text.extend(b"ERR ");
    match stack.get(-1) {
        Item::String(message) => text.extend(values::error_line(message)),
        Item::Number(value) => text.extend(double::format(value).bytes()),
        Item::Boolean(value) => text.extend(if value { "true" } else { "false" }.bytes()),
        Item::Nil => text.extend(b"nil"),
        Item::Table | Item::Other => text.extend(b"unknown error"),
    }
}

/// The stack of the calling C function, and the run that it belongs to.
///
/// # Safety
/// Lua is calling a function of this module, and the reference is dropped before Lua code runs.
unsafe fn context<'a>(state: *mut ffi::lua_State) -> (Stack, &'a mut Run<'a>) {
    // SAFETY: the slot holds null or the pointer that `enter` put there.
    unsafe {
        ffi::lua_rawgeti_(state, ffi::LUA_REGISTRYINDEX, RUN_SLOT);
        let run = ffi::lua_touserdata(state, -1).cast::<Run>().as_mut();
        ffi::lua_pop(state, 1);
        (
            Stack::new(state),
            run.expect("Lua code runs only during a run"),
        )
    }
}

/// `redis.call` if `RAISES`, or else `redis.pcall`.
unsafe extern "C-unwind" fn call<const RAISES: bool>(state: *mut ffi::lua_State) -> c_int {
    // SAFETY: Lua is calling, and a command runs no Lua code in this state.
    let (mut stack, run) = unsafe { context(state) };
    let Buffers { request, reply } = run.buffers;
    reply.clear();
    match collect_request(&stack, request) {
        Ok(()) => run.host.call(request.args(), reply),
        Err(text) => reply.error(text),
    }
    let mut bytes = reply.contiguous();
    let has_failed = bytes.starts_with(b"-");
    values::push_reply(&mut stack, &mut bytes);
    if RAISES && has_failed {
        stack.raise();
    }
    1
}

fn collect_request(stack: &Stack, request: &mut OwnedArgs) -> Result<(), &'static str> {
    request.clear();
    if stack.len() == 0 {
        return Err("ERR Please specify at least one argument for this redis lib call");
    }
    for slot in 1..=stack.len() {
        match stack.get(slot) {
            Item::String(arg) if request.size() + arg.len() > MAX_REQUEST => {
                return Err("ERR the arguments of redis.call exceed 2 GB");
            }
            Item::String(arg) => request.push(arg),
            Item::Number(value) => request.push(double::format(value + 0.0).as_bytes()),
            _ => return Err("ERR Lua redis lib command arguments must be strings or integers"),
        }
    }
    Ok(())
}

/// Takes whether to use RESP3.
unsafe extern "C-unwind" fn setresp(state: *mut ffi::lua_State) -> c_int {
    // SAFETY: Lua is calling.
    let (stack, run) = unsafe { context(state) };
    let is_resp3 = stack.len() > 0 && matches!(stack.get(1), Item::Boolean(true));
    run.buffers.reply.protocol = if is_resp3 {
        Protocol::Resp3
    } else {
        Protocol::Resp2
    };
    0
}

unsafe extern "C-unwind" fn is_stopped(state: *mut ffi::lua_State) -> c_int {
    // SAFETY: Lua is calling.
    let (mut stack, run) = unsafe { context(state) };
    stack.push(Item::Boolean(run.is_stopped));
    1
}

/// Notes where an uncaught error was raised, while the frames are still there.
unsafe extern "C-unwind" fn on_error(state: *mut ffi::lua_State) -> c_int {
    // SAFETY: Lua is calling.
    let (stack, run) = unsafe { context(state) };
    stack.locate(|source, line| {
        run.error.line = line;
        source.clone_into(&mut run.error.source);
    });
    1
}

unsafe extern "C-unwind" fn hook(state: *mut ffi::lua_State, _: *mut ffi::lua_Debug) {
    // SAFETY: Lua is calling, and other clients cannot run scripts meanwhile.
    let (mut stack, run) = unsafe { context(state) };
    run.is_stopped = run.is_stopped || run.host.must_stop();
    if run.is_stopped {
        // From now on every instruction fails, so `pcall` cannot keep the script alive.
        // SAFETY: the state is live.
        unsafe { ffi::lua_sethook(state, Some(hook), ffi::LUA_MASKCOUNT, 1) };
        values::push_error(&mut stack, KILLED);
        stack.raise();
    }
}
