//! The commands that use an array's cursor, to make a log or a ring of it.

use super::{ArrayError, Span, position, write_index, write_span};
use crate::commands::{Error, Outcome, Parse};
use crate::resp::{Args, Reply};
use crate::store::{Class, Db, Edit};
use crate::types::Array;
use crate::types::array::MAX_INDEX;

/// `None` once the last index has been inserted at.
pub fn next_index(array: &Array) -> Option<u64> {
    Some(array.cursor()).filter(|&cursor| cursor <= MAX_INDEX)
}

/// The index that was inserted at last. If there is none, the greatest in use stands in.
fn newest(array: &Array) -> u64 {
    (array.cursor().checked_sub(1)).unwrap_or_else(|| array.len() - 1)
}

/// The index `steps` before `from`, where 0 comes after the last of `len`. `steps` is less than `len`.
fn before(from: u64, steps: u64, len: u64) -> u64 {
    (from.checked_sub(steps)).unwrap_or_else(|| len - (steps - from))
}

/// `ARINSERT key value [value ...]`
pub fn arinsert(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let mut array = db.edit_or_create::<Array>(args.bytes()?)?;
    let first = array.cursor();
    let end = (first.checked_add(args.len() as u64)).ok_or(ArrayError::Overflow("insert"))?;
    array.set_from(first, args);
    array.set_cursor(end);
    array.changed(Class::Array.event("arinsert"));
    write_index(reply, end - 1);
    Ok(())
}

/// `ARRING key size value [value ...]`
pub fn arring(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let key = args.bytes()?;
    let size = match args.integer().or(Err(ArrayError::Invalid("size")))? {
        ..=0 => return Err(ArrayError::NotPositive("size").into()),
        size => size as u64,
    };
    let mut array = db.edit_or_create::<Array>(key)?;
    let len = array.len();
    let has_wrapped = (1..len).contains(&array.cursor());
    if size < len || (size > len && has_wrapped) {
        unwind(&mut array, size);
    }
    for value in args {
        let index = array.cursor() % size;
        array.set(index, value);
        array.set_cursor(index + 1);
    }
    array.changed(Class::Array.event("arring"));
    write_index(reply, array.cursor() - 1);
    Ok(())
}

/// Resizes a ring. It keeps the newest `size` elements, back to the first gap, from index 0 on.
fn unwind(array: &mut Edit<Array>, size: u64) {
    let len = array.len();
    let newest = newest(array) % len;
    let element = |steps| array.get(before(newest, steps, len));
    let kept = (0..size.min(len)).map_while(element).count() as u64;
    let mut unwound = Array::default();
    for (value, index) in (0..kept).rev().filter_map(element).zip(0..) {
        unwound.set(index, &value);
    }
    unwound.set_cursor(kept);
    array.clear();
    **array = unwound;
}

/// `ARNEXT key`
pub fn arnext(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    match db.read_as(args.bytes()?)?.map_or(Some(0), next_index) {
        Some(index) => write_index(reply, index),
        None => reply.null(),
    }
    Ok(())
}

/// `ARSEEK key index`
pub fn arseek(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let (key, cursor) = (args.bytes()?, position(args.bytes()?)?);
    let array = db.edit::<Array>(key)?;
    reply.integer(array.is_some());
    if let Some(mut array) = array {
        array.set_cursor(cursor);
        array.changed(Class::Array.event("arseek"));
    }
    Ok(())
}

/// `ARLASTITEMS key count [REV]`
pub fn arlastitems(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let key = args.bytes()?;
    let count = args.integer().or(Err(ArrayError::Invalid("COUNT")))?;
    if count <= 0 {
        reply.array(0);
        return Ok(());
    }
    let is_newest_first = match args.keyword().as_deref() {
        _ if !args.is_empty() => return Err(Error::Arity("arlastitems").into()),
        None => false,
        Some(b"REV") => true,
        Some(_) => return Err(Error::Syntax.into()),
    };
    let Some(array) = db.read_as::<Array>(key)? else {
        reply.array(0);
        return Ok(());
    };
    let (count, newest, len) = (
        array.count().min(count as usize),
        newest(array),
        array.len(),
    );
    reply.array(count);
    // If they wrap around, they are the end of the array and then its start.
    let oldest = before(newest, count as u64 - 1, len);
    let runs = match newest.checked_sub(count as u64 - 1) {
        Some(_) => [Some((oldest, newest)), None],
        None => [Some((oldest, len - 1)), Some((0, newest))],
    };
    let mut write = |start, end| write_span(reply, Some(array), Span { start, end });
    match is_newest_first {
        true => (runs.into_iter().flatten().rev()).for_each(|(low, high)| write(high, low)),
        false => (runs.into_iter().flatten()).for_each(|(low, high)| write(low, high)),
    }
    Ok(())
}
