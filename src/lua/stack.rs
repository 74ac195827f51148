//! A safe view of the stack of a Lua C function. The raw API is ten times as fast as mlua's here.
//!
//! Any method that allocates may raise a Lua error, which leaves the Rust frames above the nearest
//! `pcall` without returning through them. So code that holds a [`Stack`] holds nothing that has
//! a destructor: its buffers belong to the [`Bridge`](super::bridge::Bridge).

#![allow(unsafe_code)]

use std::ffi::{CStr, c_int};
use std::ptr;

use mlua::ffi;

/// A value on the stack.
#[derive(Clone, Copy)]
pub enum Item<'a> {
    Nil,
    Boolean(bool),
    Number(f64),
    String(&'a [u8]),
    Table,
    /// `cjson.null`.
    Null,
    Other,
}

/// Room for [`Stack::push_sorted_keys`] to sort in: each key, and its place in the unsorted list.
/// The strings are borrowed from Lua, so only that call may read them.
#[derive(Default)]
pub struct KeyOrder(Vec<(Key<'static>, usize)>);

impl KeyOrder {
    /// In bytes.
    #[inline]
    pub fn size(&self) -> usize {
        self.0.capacity() * size_of::<(Key, usize)>()
    }
}

/// The kinds of key, in the order that they are sorted in.
#[derive(PartialEq, PartialOrd)]
enum Key<'a> {
    Number(f64),
    String(&'a [u8]),
    Boolean(bool),
    Null,
    /// A table, a function or a coroutine, which has nothing lasting to be sorted by.
    Reference,
}

/// Slots are numbered as in Lua: from 1 at the bottom, and from -1 at the top.
pub struct Stack(*mut ffi::lua_State);

impl Stack {
    /// # Safety
    /// `state` is running this function or hook, under a protected call.
    pub unsafe fn new(state: *mut ffi::lua_State) -> Self {
        Self(state)
    }

    #[inline]
    pub fn len(&self) -> c_int {
        // SAFETY: the state is live.
        unsafe { ffi::lua_gettop(self.0) }
    }

    /// The type in a slot, which is `LUA_TNONE` above the top.
    #[inline]
    fn type_of(&self, slot: c_int) -> c_int {
        assert!(
            slot > 0 || (slot < 0 && -slot <= self.len()),
            "slot {slot} is below the stack"
        );
        // SAFETY: LuaJIT takes any positive slot, and a negative one that exists.
        unsafe { ffi::lua_type(self.0, slot) }
    }

    #[inline]
    fn check(&self, slot: c_int) {
        assert!(
            self.type_of(slot) != ffi::LUA_TNONE,
            "slot {slot} is above the stack"
        );
    }

    #[inline]
    fn check_table(&self, slot: c_int) {
        assert!(
            self.type_of(slot) == ffi::LUA_TTABLE,
            "slot {slot} holds no table"
        );
    }

    /// An argument that was not given reads as nil.
    #[inline]
    pub fn get(&self, slot: c_int) -> Item<'_> {
        let kind = self.type_of(slot);
        // SAFETY: the slot holds a value of that type. A string stays alive while it is on the stack, and removing it
        // takes `&mut self`.
        unsafe {
            match kind {
                ffi::LUA_TNONE | ffi::LUA_TNIL => Item::Nil,
                ffi::LUA_TBOOLEAN => Item::Boolean(ffi::lua_toboolean(self.0, slot) != 0),
                ffi::LUA_TNUMBER => Item::Number(ffi::lua_tonumber(self.0, slot)),
                ffi::LUA_TTABLE => Item::Table,
                ffi::LUA_TLIGHTUSERDATA => Item::Null,
                ffi::LUA_TSTRING => {
                    let mut len = 0;
                    let start = ffi::lua_tolstring(self.0, slot, &mut len);
                    Item::String(std::slice::from_raw_parts(start.cast(), len))
                }
                _ => Item::Other,
            }
        }
    }

    pub fn type_name(&self, slot: c_int) -> &'static str {
        match self.type_of(slot) {
            ffi::LUA_TNONE => "no value",
            ffi::LUA_TNIL => "nil",
            ffi::LUA_TBOOLEAN => "boolean",
            ffi::LUA_TNUMBER => "number",
            ffi::LUA_TSTRING => "string",
            ffi::LUA_TTABLE => "table",
            ffi::LUA_TFUNCTION => "function",
            ffi::LUA_TTHREAD => "thread",
            _ => "userdata",
        }
    }

    /// A number, or a string that Lua reads as one.
    pub fn number(&self, slot: c_int) -> Option<f64> {
        let may_be = matches!(self.get(slot), Item::Number(_) | Item::String(_));
        // SAFETY: the slot exists, and neither call changes it.
        unsafe {
            (may_be && ffi::lua_isnumber(self.0, slot) != 0)
                .then(|| ffi::lua_tonumber(self.0, slot))
        }
    }

    /// Turns a number in this slot into a string, as Lua's libraries do with their arguments.
    pub fn stringify(&mut self, slot: c_int) {
        if let Item::Number(_) = self.get(slot) {
            // SAFETY: the slot holds a number.
            unsafe { ffi::lua_tolstring(self.0, slot, ptr::null_mut()) };
        }
    }

    /// Pops a value into a slot below it.
    pub fn replace(&mut self, slot: c_int) {
        self.check(slot);
        // SAFETY: the slot exists, so the stack is not empty.
        unsafe { ffi::lua_replace(self.0, slot) }
    }

    /// Puts the place of the calling Lua code, such as `user_script:1: `, before the text on top.
    pub fn add_place(&mut self) {
        assert!(matches!(self.get(-1), Item::String(_)));
        // SAFETY: there are two strings to swap and join once the place is pushed.
        unsafe {
            ffi::luaL_where(self.0, 1);
            ffi::lua_insert(self.0, -2);
            ffi::lua_concat(self.0, 2);
        }
    }

    /// Pushes a scalar, or a new table. LuaJIT grows the stack as it is pushed to.
    #[inline]
    pub fn push(&mut self, item: Item) {
        // SAFETY: the state is live, and a string is copied before the call returns.
        unsafe {
            match item {
                Item::Nil | Item::Other => ffi::lua_pushnil(self.0),
                Item::Boolean(value) => ffi::lua_pushboolean(self.0, value.into()),
                // LuaJIT keeps pointers in NaNs, and makes any other NaN the canonical one here.
                Item::Number(value) => ffi::lua_pushnumber(self.0, value),
                Item::String(bytes) => {
                    ffi::lua_pushlstring_(self.0, bytes.as_ptr().cast(), bytes.len())
                }
                Item::Table => ffi::lua_createtable(self.0, 0, 0),
                Item::Null => ffi::lua_pushlightuserdata(self.0, ptr::null_mut()),
            }
        }
    }

    /// Pushes a table with room for a list of `len`.
    #[inline]
    pub fn push_list(&mut self, len: usize) {
        // SAFETY: the state is live.
        unsafe { ffi::lua_createtable(self.0, c_int::try_from(len).unwrap_or(0), 0) }
    }

    /// Pushes a table with room for `len` keys of any kind.
    #[inline]
    pub fn push_map(&mut self, len: u8) {
        // SAFETY: the state is live.
        unsafe { ffi::lua_createtable(self.0, 0, len.into()) }
    }

    #[inline]
    pub fn push_copy(&mut self, slot: c_int) {
        self.check(slot);
        // SAFETY: the slot exists.
        unsafe { ffi::lua_pushvalue(self.0, slot) }
    }

    #[inline]
    pub fn pop(&mut self) {
        assert!(self.len() > 0, "the stack is empty");
        // SAFETY: there is a value to pop.
        unsafe { ffi::lua_pop(self.0, 1) }
    }

    /// Pushes `table[name]`, ignoring metatables, and returns it.
    #[inline]
    pub fn push_field(&mut self, table: c_int, name: &str) -> Item<'_> {
        self.check_table(table);
        self.push(Item::String(name.as_bytes()));
        // SAFETY: the slot, moved down by the push if it is relative, holds a table.
        unsafe { ffi::lua_rawget_(self.0, if table < 0 { table - 1 } else { table }) };
        self.get(-1)
    }

    /// Pushes `table[index]`, ignoring metatables, and returns it.
    #[inline]
    pub fn push_element(&mut self, table: c_int, index: usize) -> Item<'_> {
        self.check_table(table);
        // SAFETY: the slot holds a table.
        unsafe { ffi::lua_rawgeti_(self.0, table, index as c_int) };
        self.get(-1)
    }

    /// Pops a value into `table[index]`, the table being just below it.
    #[inline]
    pub fn set_element(&mut self, index: usize) {
        self.check_table(-2);
        // SAFETY: the slot holds a table, with a value above it.
        unsafe { ffi::lua_rawseti_(self.0, -2, index as c_int) }
    }

    /// Pushes a list of strings.
    #[inline]
    pub fn push_strings<'s>(&mut self, strings: impl ExactSizeIterator<Item = &'s [u8]>) {
        self.push_list(strings.len());
        for (string, index) in strings.zip(1..) {
            self.push(Item::String(string));
            // SAFETY: the table that was just pushed is below the string.
            unsafe { ffi::lua_rawseti_(self.0, -2, index) }
        }
    }

    /// Pops a key and a value into the table just below them.
    #[inline]
    pub fn set_pair(&mut self) {
        self.check_table(-3);
        // SAFETY: the slot holds a table, with two values above it.
        unsafe { ffi::lua_rawset(self.0, -3) }
    }

    /// Pushes the metatable of the table on top, if it has one.
    pub fn push_metatable(&mut self) -> bool {
        self.check_table(-1);
        // SAFETY: the slot holds a table.
        unsafe { ffi::lua_getmetatable(self.0, -1) != 0 }
    }

    /// Pops a table, and makes it the metatable of the table below it.
    pub fn set_metatable(&mut self) {
        self.check_table(-1);
        self.check_table(-2);
        // SAFETY: both slots hold tables.
        unsafe { ffi::lua_setmetatable(self.0, -2) };
    }

    /// What `#` gives for the table on top.
    pub fn list_len(&self) -> usize {
        self.check_table(-1);
        // SAFETY: the slot holds a table.
        unsafe { ffi::lua_objlen(self.0, -1) }
    }

    /// Pops a key and pushes the next key and value of the table below it, if there are any.
    pub fn next_pair(&mut self) -> bool {
        self.check_table(-2);
        // SAFETY: the slot holds a table, with a key above it.
        unsafe { ffi::lua_next(self.0, -2) != 0 }
    }

    /// Pushes a sorted list of the keys of the table on top, and returns its length.
    pub fn push_sorted_keys(&mut self, KeyOrder(order): &mut KeyOrder) -> usize {
        let table = self.len();
        self.check_table(table);
        self.push_list(8);
        let list = table + 1;

        order.clear();
        self.push(Item::Nil);
        // SAFETY: the slot holds a table, and the top is nil or the key that it gave last.
        while unsafe { ffi::lua_next(self.0, table) != 0 } {
            self.pop();
            let key = match self.get(list + 1) {
                Item::Number(value) => Key::Number(value),
                // SAFETY: strings do not move, and the list keeps this one alive through the sort.
                Item::String(bytes) => Key::String(unsafe { &*ptr::from_ref(bytes) }),
                Item::Boolean(value) => Key::Boolean(value),
                Item::Null => Key::Null,
                Item::Nil | Item::Table | Item::Other => Key::Reference,
            };
            order.push((key, order.len() + 1));
            // SAFETY: the slot holds the list, and the key is on top.
            unsafe {
                ffi::lua_pushvalue(self.0, -1);
                ffi::lua_rawseti_(self.0, list, order.len() as c_int);
            }
        }
        order.sort_unstable_by(|a, b| a.partial_cmp(b).expect("no key is NaN"));

        // Moves the keys round each cycle of the permutation, whose first key waits on the stack.
        for first in 1..=order.len() {
            if order[first - 1].1 == first {
                continue;
            }
            // SAFETY: the slot holds the list.
            unsafe { ffi::lua_rawgeti_(self.0, list, first as c_int) };
            let mut place = first;
            loop {
                let from = std::mem::replace(&mut order[place - 1].1, place);
                if from != first {
                    // SAFETY: the slot holds the list.
                    unsafe { ffi::lua_rawgeti_(self.0, list, from as c_int) };
                }
                // SAFETY: the slot holds the list, and there is a value to pop.
                unsafe { ffi::lua_rawseti_(self.0, list, place as c_int) }
                if from == first {
                    break;
                }
                place = from;
            }
        }
        order.drain(..).len()
    }

    /// Pushes a key from the list on top, and its value in the table below the list.
    pub fn push_listed_pair(&mut self, index: usize) {
        let list = self.len();
        self.check_table(list - 1);
        self.check_table(list);
        // SAFETY: both slots hold tables.
        unsafe {
            ffi::lua_rawgeti_(self.0, list, index as c_int);
            ffi::lua_pushvalue(self.0, -1);
            ffi::lua_rawget_(self.0, list - 1);
        }
    }

    /// Raises the value on top as an error.
    pub fn raise(&mut self) -> ! {
        self.check(-1);
        // SAFETY: there is a value to raise, and a protected call to catch it.
        unsafe { ffi::lua_error(self.0) }
    }

    /// Calls `found` with the chunk name and line of the innermost function that is not built in.
    pub fn locate(&self, found: impl FnOnce(&[u8], c_int)) {
        // SAFETY: `lua_Debug` is plain data, `lua_getinfo` reads only a frame that `lua_getstack`
        // has just described, and the name lives as long as that frame.
        unsafe {
            let mut frame: ffi::lua_Debug = std::mem::zeroed();
            for level in 0.. {
                if ffi::lua_getstack(self.0, level, &mut frame) == 0 {
                    return;
                }
                ffi::lua_getinfo(self.0, c"Sl".as_ptr(), &mut frame);
                let source = CStr::from_ptr(frame.source).to_bytes();
                if frame.currentline > 0 && !source.starts_with(b"=") {
                    return found(source, frame.currentline);
                }
            }
        }
    }
}
