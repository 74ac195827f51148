//! `%q` in `string.format`, as Lua 5.1 writes it. LuaJIT escapes other bytes, and in other ways.

use super::{Context, Fault, Item, string_at};

/// Quotes each argument of a `%q` where it lies on the stack, and turns that `%q` into `%s`.
pub fn quote_arguments(cx: &mut Context) -> Result<(), Fault> {
    if !string_at(&cx.stack, 1).contains(&b'q') {
        return Ok(());
    }
    cx.read_input(1)?;
    let (mut at, mut slot) = (0, 1);
    while let Some(start) = memchr::memchr(b'%', &cx.work.input[at..]) {
        let is_letter = |byte: &u8| byte.is_ascii_alphabetic() || *byte == b'%';
        let Some(len) = cx.work.input[at + start + 1..].iter().position(is_letter) else {
            break;
        };
        at += start + len + 2;
        let letter = cx.work.input[at - 1];
        slot += i32::from(letter != b'%');
        if letter == b'q' && len == 0 {
            quote(cx, slot)?;
            cx.work.input[at - 1] = b's';
        }
    }
    cx.stack.push(Item::String(&cx.work.input));
    cx.stack.replace(1);
    Ok(())
}

fn escape(byte: &u8) -> &[u8] {
    match byte {
        b'"' => b"\\\"",
        b'\\' => b"\\\\",
        b'\n' => b"\\\n",
        b'\r' => b"\\r",
        0 => b"\\000",
        _ => std::slice::from_ref(byte),
    }
}

fn quote(cx: &mut Context, slot: i32) -> Result<(), Fault> {
    cx.check_string(slot)?;
    cx.work.output.clear();
    cx.make_room(
        string_at(&cx.stack, slot)
            .iter()
            .map(|byte| escape(byte).len())
            .sum(),
    )?;
    let escaped = string_at(&cx.stack, slot).iter().flat_map(escape);
    cx.work
        .output
        .extend(b"\"".iter().chain(escaped).chain(b"\""));
    cx.stack.push(Item::String(&cx.work.output));
    cx.stack.replace(slot);
    Ok(())
}
