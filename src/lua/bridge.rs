//! Where control passes between Rust and Lua: running a script, `redis.call`, and the hook that
//! lets a script be stopped.
//!
//! The C functions find the current [`Run`] through a cell whose address is in Lua's registry. It
//! is set for the length of [`Bridge::run`], and no script runs at any other time: the sandbox has
//! no finalizers.

#![allow(unsafe_code)]

use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::ptr;
use std::rc::Rc;

use mlua::{Lua, Table, ffi};

use super::error::{ScriptError, describe_error};
use super::nesting::Nesting;
use super::stack::{Item, Stack};
use super::values::{self, Abort, Writer};
use super::{Chunk, Host, natives};
use crate::lua::natives::Settings;
use crate::lua::natives::{Context, Fault, Workspace};
use crate::resp::{Args, OwnedArgs, Protocol, Reply};
use crate::text::double;

/// Lua instructions between two questions to the host.
const HOOK_INTERVAL: c_int = 2000;
/// The registry's slot for the address of the current run. mlua uses only positive ones.
const RUN_SLOT: c_int = -1;
/// The functions that every script passes through have that address closer at hand.
const RUN_UPVALUE: c_int = ffi::lua_upvalueindex(1);
/// The other values that [`enter`] is closed over.
const ON_ERROR: c_int = ffi::lua_upvalueindex(2);
const GLOBALS: c_int = ffi::lua_upvalueindex(3);
const LIST_NAMES: [c_int; 2] = [ffi::lua_upvalueindex(4), ffi::lua_upvalueindex(5)];
/// The builtins in C that call back into Lua, which [`nest`] stands in for.
const REENTRANT: [(&str, &str); 3] = [("string", "format"), ("string", "gsub"), ("table", "sort")];
/// More than this would overflow the 32-bit offsets of `OwnedArgs`.
const MAX_REQUEST: usize = 2 << 30;
const OUTSIDE_RUN: &str = "scripts run only during a run";
const KILLED: &[u8] = b"ERR Script killed by user with SCRIPT KILL...";

/// How a chunk gets its keys and its other arguments.
pub enum Inputs<'a> {
    /// As `KEYS` and `ARGV`.
    Globals([Args<'a>; 2]),
    Arguments([Args<'a>; 2]),
    None,
}

/// The buffers of the C functions, kept here so that no Lua error can leak them.
#[derive(Default)]
struct Buffers {
    request: OwnedArgs,
    /// Its protocol is the one that the script chose with `redis.setresp`.
    reply: Reply,
    workspace: Workspace,
    /// Those of `cjson` itself, which last until the script ends.
    json: Settings,
    nesting: Nesting,
}

struct Run<'a> {
    chunk: Chunk,
    inputs: Inputs<'a>,
    host: &'a mut dyn Host,
    output: &'a mut Reply,
    buffers: &'a mut Buffers,
    error: ScriptError,
}

pub struct Bridge {
    state: *mut ffi::lua_State,
    current: Rc<Cell<*mut c_void>>,
    entry: mlua::RegistryKey,
    buffers: Buffers,
    /// Keeps `state` alive.
    _lua: Lua,
}

impl Bridge {
    /// Adds to `natives` the functions that the sandbox builds on. `globals` is the table behind
    /// the read-only globals, which `KEYS` and `ARGV` are put in.
    pub fn new(lua: &Lua, globals: &Table, natives: &Table) -> mlua::Result<Self> {
        let functions: [(&str, ffi::lua_CFunction); 7] = [
            ("call", call::<true>),
            ("pcall", call::<false>),
            ("setresp", setresp),
            ("is_permitted", is_permitted),
            ("is_stopped", is_stopped),
            ("check_depth", nest::<false>),
            ("new_json", new_json),
        ];
        let current = Rc::new(Cell::new(ptr::null_mut()));
        // The state owns the cell too, so that it outlives every call.
        lua.set_app_data(Rc::clone(&current));
        let address = mlua::LightUserData(Rc::as_ptr(&current).cast_mut().cast());
        // SAFETY: each function keeps to the C API, and holds nothing with a destructor. Each
        // closure takes the values that `exec_raw` has pushed.
        let entry: mlua::Function = unsafe {
            for (name, function) in functions {
                natives.set(
                    name,
                    lua.exec_raw::<mlua::Function>(address, |state| {
                        ffi::lua_pushcclosure(state, function, 1)
                    })?,
                )?;
            }
            for (library, name) in REENTRANT {
                let builtin: mlua::Function = lua.globals().get::<Table>(library)?.get(name)?;
                let nest: ffi::lua_CFunction = match name {
                    "format" => nest::<true>,
                    _ => nest::<false>,
                };
                natives.set(
                    format!("{library}.{name}"),
                    lua.exec_raw::<mlua::Function>((address, builtin), |state| {
                        ffi::lua_pushcclosure(state, nest, 2)
                    })?,
                )?;
            }
            for (index, (name, _)) in natives::ALL.iter().enumerate() {
                natives.set(
                    *name,
                    lua.exec_raw::<mlua::Function>(index, |state| {
                        ffi::lua_pushcclosure(state, native::<false>, 1)
                    })?,
                )?;
            }
            lua.exec_raw(
                (
                    address,
                    lua.create_c_function(on_error)?,
                    globals,
                    "KEYS",
                    "ARGV",
                ),
                |state| {
                    ffi::lua_pushcclosure(state, enter, 5);
                    ffi::lua_pushlightuserdata(state, address.0);
                    ffi::lua_rawseti_(state, ffi::LUA_REGISTRYINDEX, RUN_SLOT);
                    ffi::lua_sethook(state, Some(hook), ffi::LUA_MASKCOUNT, HOOK_INTERVAL);
                },
            )?
        };
        Ok(Self {
            state: lua.current_thread().state(),
            current,
            entry: lua.create_registry_value(entry)?,
            buffers: Buffers::default(),
            _lua: lua.clone(),
        })
    }

    /// Runs a chunk, and writes what it returns to `output`.
    pub fn run(
        &mut self,
        chunk: Chunk,
        inputs: Inputs,
        host: &mut dyn Host,
        output: &mut Reply,
    ) -> Result<(), ScriptError> {
        self.buffers.reply.protocol = Protocol::Resp2;
        let mut run = Run {
            chunk,
            inputs,
            host,
            output,
            buffers: &mut self.buffers,
            error: ScriptError::default(),
        };
        self.current.set((&raw mut run).cast());
        // SAFETY: nothing is running in the state, whose stack has room for one value and is left
        // as it was. `run` is reached only through the cell until the protected call returns.
        let status = unsafe {
            ffi::lua_rawgeti_(self.state, ffi::LUA_REGISTRYINDEX, self.entry.id());
            let status = ffi::lua_pcall(self.state, 0, 0, 0);
            if status != ffi::LUA_OK {
                ffi::lua_pop(self.state, 1);
            }
            if run.error.was_stopped {
                ffi::lua_sethook(self.state, Some(hook), ffi::LUA_MASKCOUNT, HOOK_INTERVAL);
            }
            status
        };
        self.current.set(ptr::null_mut());
        run.buffers.reply.clear();
        run.buffers.request.clear();
        run.buffers.workspace.reset();
        run.buffers.json = Settings::default();
        run.buffers.nesting.reset();
        if status != ffi::LUA_OK {
            // Outside the chunk itself, only allocating can fail.
            run.error.text = b"ERR not enough memory".into();
        }
        if run.error.text.is_empty() {
            Ok(())
        } else {
            Err(run.error)
        }
    }
}

/// The body of [`Bridge::run`], inside its protected call.
unsafe extern "C-unwind" fn enter(state: *mut ffi::lua_State) -> c_int {
    // SAFETY: Lua is calling, through the closure that `Bridge::new` made. The first reference to
    // the run is not used once the chunk has started.
    let (status, (mut stack, run)) = unsafe {
        let (mut stack, run) = enclosed_context(state);
        ffi::lua_pushvalue(state, ON_ERROR);
        ffi::lua_rawgeti_(state, ffi::LUA_REGISTRYINDEX, run.chunk.0);
        match &run.inputs {
            Inputs::Globals(lists) => {
                for (name, list) in LIST_NAMES.into_iter().zip(lists) {
                    ffi::lua_pushvalue(state, name);
                    stack.push_strings(list.clone());
                    ffi::lua_rawset(state, GLOBALS);
                }
                // An earlier run may have changed the script's environment with `setfenv`.
                ffi::lua_pushvalue(state, ffi::LUA_GLOBALSINDEX);
                ffi::lua_setfenv(state, -2);
            }
            Inputs::Arguments(lists) => lists
                .iter()
                .for_each(|list| stack.push_strings(list.clone())),
            Inputs::None => {}
        }
        (
            ffi::lua_pcall(state, stack.len() - 2, 1, 1),
            enclosed_context(state),
        )
    };

    let mut writer = Writer {
        reply: run.output,
        host: run.host,
        protocol: run.buffers.reply.protocol,
    };
    if status != ffi::LUA_OK {
        describe_error(&mut stack, &mut run.error.text);
    } else if !matches!(run.inputs, Inputs::None)
        && let Err(abort) = writer.write(&mut stack, 0)
    {
        run.error.line = 0;
        run.error.text.extend(match abort {
            Abort::TooDeep => b"ERR reached lua stack limit",
            Abort::Stopped => KILLED,
        });
    }
    0
}

/// The stack of the calling C function, and the run that it belongs to.
///
/// # Safety
/// Lua is calling a function of this module, and the reference is dropped before Lua code runs.
#[inline]
unsafe fn context<'a>(state: *mut ffi::lua_State) -> (Stack, &'a mut Run<'a>) {
    // SAFETY: as the caller promises.
    unsafe { (Stack::new(state), current_run(state).expect(OUTSIDE_RUN)) }
}

/// # Safety
/// As for [`context`], and the function is closed over the cell's address.
#[inline]
unsafe fn enclosed_context<'a>(state: *mut ffi::lua_State) -> (Stack, &'a mut Run<'a>) {
    // SAFETY: the cell holds null or the current run.
    unsafe {
        let cell = ffi::lua_touserdata(state, RUN_UPVALUE).cast::<Cell<*mut Run>>();
        (
            Stack::new(state),
            (*cell).get().as_mut().expect(OUTSIDE_RUN),
        )
    }
}

/// # Safety
/// As for [`context`].
#[inline]
unsafe fn current_run<'a>(state: *mut ffi::lua_State) -> Option<&'a mut Run<'a>> {
    // SAFETY: the slot holds the cell's address, and the cell holds null or the current run.
    unsafe {
        ffi::lua_rawgeti_(state, ffi::LUA_REGISTRYINDEX, RUN_SLOT);
        let cell = ffi::lua_touserdata(state, -1).cast::<Cell<*mut Run>>();
        ffi::lua_pop(state, 1);
        (*cell).get().as_mut()
    }
}

/// Calls the function of [`natives::ALL`] whose index it is closed over. If `HAS_SETTINGS`, it is
/// also closed over the settings of an instance of cjson.
unsafe extern "C-unwind" fn native<const HAS_SETTINGS: bool>(state: *mut ffi::lua_State) -> c_int {
    // SAFETY: Lua is calling, through a closure over one number, and natives run no Lua code.
    let (index, (stack, run)) = unsafe {
        (
            ffi::lua_tonumber(state, ffi::lua_upvalueindex(1)),
            context(state),
        )
    };
    let (name, function) = natives::ALL[index as usize];
    let json = if HAS_SETTINGS {
        // SAFETY: `new_json` has filled this userdata, which the running closure keeps alive.
        unsafe { &mut *ffi::lua_touserdata(state, ffi::lua_upvalueindex(2)).cast() }
    } else {
        &mut run.buffers.json
    };
    let mut context = Context {
        stack,
        name,
        host: run.host,
        work: &mut run.buffers.workspace,
        json,
    };
    match function(&mut context) {
        Ok(results) => results,
        Err(Fault::Message) => {
            context.stack.add_place();
            context.stack.raise()
        }
        // SAFETY: Lua is calling.
        Err(Fault::Stopped) => unsafe { stop(state) },
    }
}

/// Returns a table of cjson's functions that share settings of their own.
unsafe extern "C-unwind" fn new_json(state: *mut ffi::lua_State) -> c_int {
    // SAFETY: Lua is calling. It aligns a userdata to 8 bytes, and the settings have no destructor.
    unsafe {
        let mut stack = Stack::new(state);
        ffi::lua_newuserdata(state, size_of::<Settings>())
            .cast::<Settings>()
            .write(Settings::default());
        let settings = stack.len();
        stack.push(Item::Table);
        for (index, (path, _)) in natives::ALL.iter().enumerate() {
            if let Some(name) = path.strip_prefix("cjson.") {
                stack.push(Item::String(name.as_bytes()));
                stack.push(Item::Number(index as f64));
                stack.push_copy(settings);
                ffi::lua_pushcclosure(state, native::<true>, 2);
                stack.set_pair();
            }
        }
    }
    1
}

/// Fails if calls nest too deep in C. Otherwise it runs the builtin that it is closed over, if there
/// is one, in its own Lua frame, so that errors name the same function and line.
unsafe extern "C-unwind" fn nest<const IS_FORMAT: bool>(state: *mut ffi::lua_State) -> c_int {
    // SAFETY: Lua is calling, and the run is not used once the builtin has started. The builtins
    // of `REENTRANT` have no upvalues, and LuaJIT reads one that is missing as nil.
    unsafe {
        let (mut stack, run) = enclosed_context(state);
        if !run.buffers.nesting.try_enter() {
            stack.push(Item::String(b"C stack overflow"));
            stack.raise();
        }
        let mut context = Context {
            stack,
            name: "string.format",
            host: run.host,
            work: &mut run.buffers.workspace,
            json: &mut run.buffers.json,
        };
        if IS_FORMAT && natives::quote_arguments(&mut context).is_err() {
            context.stack.add_place();
            context.stack.raise();
        }
        ffi::lua_tocfunction(state, ffi::lua_upvalueindex(2)).map_or(0, |builtin| builtin(state))
    }
}

/// `redis.call` if `RAISES`, or else `redis.pcall`.
unsafe extern "C-unwind" fn call<const RAISES: bool>(state: *mut ffi::lua_State) -> c_int {
    // SAFETY: Lua is calling, and a command runs no Lua code in this state.
    let (mut stack, run) = unsafe { enclosed_context(state) };
    let Buffers { request, reply, .. } = run.buffers;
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

/// `redis.acl_check_cmd`
unsafe extern "C-unwind" fn is_permitted(state: *mut ffi::lua_State) -> c_int {
    // SAFETY: Lua is calling.
    let (mut stack, run) = unsafe { context(state) };
    let request = &mut run.buffers.request;
    let answer = collect_request(&stack, request).and_then(|()| {
        run.host
            .is_permitted(request.args())
            .ok_or("ERR Invalid command passed to redis.acl_check_cmd()")
    });
    match answer {
        Ok(is_permitted) => stack.push(Item::Boolean(is_permitted)),
        Err(text) => {
            values::push_error(&mut stack, text.as_bytes());
            stack.raise()
        }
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
    let is_resp3 = matches!(stack.get(1), Item::Boolean(true));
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
    stack.push(Item::Boolean(run.error.was_stopped));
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
    // SAFETY: Lua is calling, and other clients cannot run scripts meanwhile. There is no run while
    // the sandbox's own code is called from Rust.
    unsafe {
        if current_run(state).is_some_and(|run| run.error.was_stopped || run.host.must_stop()) {
            stop(state);
        }
    }
}

/// From now on every instruction fails, so `pcall` cannot keep the script alive.
///
/// # Safety
/// As for [`context`].
unsafe fn stop(state: *mut ffi::lua_State) -> ! {
    // SAFETY: as the caller promises.
    let (mut stack, run) = unsafe {
        ffi::lua_sethook(state, Some(hook), ffi::LUA_MASKCOUNT, 1);
        context(state)
    };
    run.error.was_stopped = true;
    values::push_error(&mut stack, KILLED);
    stack.raise()
}
