//! The limit on a Lua state's memory.
//!
//! mlua has one, but only on top of Rust's allocator. LuaJIT needs addresses below 2^47, so where
//! that allocator gives higher ones, as glibc's does on arm64, mlua takes LuaJIT's own and has no
//! limit. This one wraps whichever allocator the state has.

#![allow(unsafe_code)]

use std::cell::Cell;
use std::ffi::c_void;
use std::ptr;
use std::rc::Rc;

use mlua::{Lua, ffi};

const ADDRESS_BITS: u32 = 47;

pub struct Ceiling {
    account: Rc<Account>,
    state: *mut ffi::lua_State,
    /// Keeps `state` open.
    _lua: Lua,
}

struct Account {
    inner: ffi::lua_Alloc,
    inner_data: *mut c_void,
    used: Cell<usize>,
    limit: Cell<usize>,
}

impl Ceiling {
    /// A state can have only one at a time.
    pub fn new(lua: &Lua) -> mlua::Result<Self> {
        let (mut state, mut inner_data) = (ptr::null_mut(), ptr::null_mut());
        // SAFETY: `state` is the main thread's, which lives as long as `lua`. Lua keeps the address
        // of the account only until `drop` takes it back.
        unsafe {
            lua.exec_raw::<()>((), |main| state = main)?;
            let account = Rc::new(Account {
                inner: ffi::lua_getallocf(state, &raw mut inner_data),
                inner_data,
                used: Cell::new(lua.used_memory()),
                limit: Cell::new(usize::MAX),
            });
            ffi::lua_setallocf(state, allocate, Rc::as_ptr(&account).cast_mut().cast());
            Ok(Self {
                account,
                state,
                _lua: lua.clone(),
            })
        }
    }

    #[inline]
    pub fn used(&self) -> usize {
        self.account.used.get()
    }

    /// Holds the state to `limit` bytes during `work`, which must call Lua only in protected mode.
    /// There is no limit at other times, because mlua does not expect an allocation to fail.
    #[inline]
    pub fn during<T>(&self, limit: usize, work: impl FnOnce() -> T) -> T {
        let before = self.account.limit.replace(limit);
        let result = work();
        self.account.limit.set(before);
        result
    }
}

impl Drop for Ceiling {
    fn drop(&mut self) {
        // SAFETY: the state is still open, and all its blocks are the inner allocator's. mlua and
        // LuaJIT each free their allocator at the close only if they find it in place.
        unsafe { ffi::lua_setallocf(self.state, self.account.inner, self.account.inner_data) }
    }
}

/// # Safety
/// As for any `lua_Alloc`, where `data` is an `Account`.
unsafe extern "C" fn allocate(
    data: *mut c_void,
    block: *mut c_void,
    old_size: usize,
    size: usize,
) -> *mut c_void {
    // SAFETY: the caller's promises are passed on, and a block is freed with the size that it has.
    unsafe {
        let account = &*data.cast::<Account>();
        let had = if block.is_null() { 0 } else { old_size };
        let used = account.used.get().saturating_sub(had).saturating_add(size);
        if size > had && used > account.limit.get() {
            return ptr::null_mut();
        }
        let new = (account.inner)(account.inner_data, block, old_size, size);
        // LuaJIT checks only its first block, and would take a later one for another address.
        if block.is_null() && new.addr() >> ADDRESS_BITS != 0 {
            return (account.inner)(account.inner_data, new, size, 0);
        }
        if size == 0 || !new.is_null() {
            account.used.set(used);
        }
        new
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_counts_as_lua_does_and_refuses_only_past_the_limit() {
        let lua = Lua::new();
        let ceiling = Ceiling::new(&lua).unwrap();
        let fill = lua.load("return #string.rep('x', ...)");
        let fill = fill.into_function().unwrap();
        let fits = |size: usize| ceiling.during(4 << 20, || fill.call::<usize>(size).is_ok());
        assert!(!fits(8 << 20) && fits(1 << 20));
        assert_eq!(fill.call::<usize>(8 << 20).unwrap(), 8 << 20);
        lua.gc_collect().unwrap();
        assert_eq!(ceiling.used(), lua.used_memory());
    }
}
