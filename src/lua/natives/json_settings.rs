//! The settings of an instance of cjson. Each function takes new values, if it is given any, and
//! returns the current ones.

use std::ffi::c_int;

use super::Item;
use super::context::{Context, Fault};
use super::json_options::{Settings, Switch};

fn read_number(
    cx: &mut Context,
    slot: c_int,
    [min, max]: [c_int; 2],
    old: usize,
) -> Result<usize, Fault> {
    match cx.optional_integer(slot, old as i64)? {
        value if (min.into()..=max.into()).contains(&value) => Ok(value as usize),
        _ => Err(cx.bad_argument(1, format_args!("expected integer between {min} and {max}"))),
    }
}

fn read_switch(cx: &mut Context, may_be_null: bool, old: Switch) -> Result<Switch, Fault> {
    match cx.stack.get(1) {
        Item::Nil => Ok(old),
        Item::Boolean(false) | Item::String(b"off") => Ok(Switch::Off),
        Item::Boolean(true) | Item::String(b"on") => Ok(Switch::On),
        Item::String(b"null") if may_be_null => Ok(Switch::Null),
        _ => Err(cx.bad_argument(1, format_args!("invalid option"))),
    }
}

fn shown(switch: Switch) -> Item<'static> {
    if switch == Switch::Null {
        Item::String(b"null")
    } else {
        Item::Boolean(switch == Switch::On)
    }
}

pub fn number(
    cx: &mut Context,
    max: c_int,
    field: fn(&mut Settings) -> &mut usize,
) -> Result<c_int, Fault> {
    let old = *field(cx.json);
    let new = read_number(cx, 1, [1, max], old)?;
    *field(cx.json) = new;
    cx.return_number(new as f64)
}

pub fn switch(
    cx: &mut Context,
    may_be_null: bool,
    field: fn(&mut Settings) -> &mut Switch,
) -> Result<c_int, Fault> {
    let old = *field(cx.json);
    let new = read_switch(cx, may_be_null, old)?;
    *field(cx.json) = new;
    cx.stack.push(shown(new));
    Ok(1)
}

pub fn encode_sparse_array(cx: &mut Context) -> Result<c_int, Fault> {
    let mut json = *cx.json;
    json.converts_sparse = read_switch(cx, false, json.converts_sparse)?;
    json.sparse_ratio = read_number(cx, 2, [0, c_int::MAX], json.sparse_ratio)?;
    json.sparse_safe = read_number(cx, 3, [0, c_int::MAX], json.sparse_safe)?;
    *cx.json = json;
    cx.stack.push(shown(json.converts_sparse));
    cx.stack.push(Item::Number(json.sparse_ratio as f64));
    cx.stack.push(Item::Number(json.sparse_safe as f64));
    Ok(3)
}
