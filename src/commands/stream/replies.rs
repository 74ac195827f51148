//! IDs and entries in replies, and how many of them.

use crate::resp::Reply;
use crate::types::stream::{Entry, Id};

#[inline]
pub fn reply_id(reply: &mut Reply, id: Id) {
    reply.bulk(id.text().as_bytes());
}

pub fn reply_entry(reply: &mut Reply, entry: Entry) {
    reply.array(2);
    reply_id_and_fields(reply, entry);
}

pub fn reply_id_and_fields(reply: &mut Reply, entry: Entry) {
    reply_id(reply, entry.id);
    reply.array(2 * entry.field_count());
    for (name, value) in entry.fields() {
        reply.bulk(name);
        reply.bulk(value);
    }
}

/// Writes an array whose length is known only at its end, and returns that length.
pub fn reply_each<T>(
    reply: &mut Reply,
    items: impl Iterator<Item = T>,
    mut write: impl FnMut(&mut Reply, T),
) -> usize {
    let start = reply.mark();
    let len = items.map(|item| write(reply, item)).count();
    reply.insert_at(start, |reply| reply.array(len));
    len
}

/// A count for which 0 or less means no limit.
pub fn limit(count: i64) -> usize {
    if count > 0 {
        count as usize
    } else {
        usize::MAX
    }
}
