//! Streams, whose entries are stored as listpacks of up to a hundred.
//!
//! ```text
//! node:   live count | deleted count | n | n shared field names | 0 | entry ...
//! entry:  flags | ID less the node's, in two parts | values, or n and n pairs | elements so far
//! ```
//!
//! Each type adds to the one before. Type 26 ends the stream with its ledger, and type 27 also ends
//! each group with the IDs that it has released, in their order.
//!
//! ```text
//! ledger:    seconds | max size | n | producer ... | IDs ever added | duplicates
//! producer:  name | n | n times an idempotent ID and its entry's ID
//! ```

use std::collections::BTreeMap;

use super::compact::{Layout, ListpackWriter};
use super::primitives::{length, string};
use super::{Fault, Reader, kind};
use crate::types::stream::{
    Group, Id, Ledger, Log, MAX_COUNT, Name, Node, Part, SameNames, Window,
};
use crate::types::{Element, Stream};

const DELETED: i64 = 1;
const SHARES_NAMES: i64 = 2;
const NODE_SIZE: usize = 4096;
/// Shared names are copied to each node in memory, so entries may take this many times the bytes
/// of their listpacks, and `SLACK` more. The names in a node that we write are copied a few times.
const MAX_GROWTH: usize = 16;
const SLACK: usize = 4 * NODE_SIZE;
const BAD_NODE: Fault = Fault::Damaged("a stream's node is malformed");
const BAD_GROUP: Fault = Fault::Damaged("a consumer group contradicts itself");

fn id_bytes(id: Id) -> [u8; 16] {
    (u128::from(id.millis) << 64 | u128::from(id.sequence)).to_be_bytes()
}

fn id_from(bytes: [u8; 16]) -> Id {
    let number = u128::from_be_bytes(bytes);
    Id::new((number >> 64) as u64, number as u64)
}

fn read_id(reader: &mut Reader) -> Result<Id, Fault> {
    Ok(Id::new(reader.length()?, reader.length()?))
}

pub fn read(reader: &mut Reader, encoding: u8) -> Result<Stream, Fault> {
    let mut stream = Stream::default();
    let (log, mut budget) = (stream.log_mut(), SLACK);
    for _ in 0..reader.length()? {
        let base = id_from(reader.string()?.try_into().or(Err(BAD_NODE))?);
        let node = reader.string()?;
        budget += MAX_GROWTH * node.len();
        read_node(&Layout::Listpack.elements(node)?, base, log, budget).ok_or(BAD_NODE)?;
    }
    let (len, last_id) = (reader.length()?, read_id(reader)?);
    if len != log.len() as u64 || last_id < log.last_id {
        return Err(Fault::Damaged("a stream's length or last ID is wrong"));
    }
    log.last_id = last_id;
    if encoding != kind::STREAM_1 {
        let _first_id = read_id(reader)?;
        log.max_deleted_id = read_id(reader)?;
        log.entries_added = reader.length()?.clamp(len, MAX_COUNT);
    }
    for _ in 0..reader.length()? {
        let name = reader.string()?.to_vec();
        let group = read_group(reader, encoding, stream.log())?;
        stream
            .add_group(&name, group)
            .then_some(())
            .ok_or(BAD_GROUP)?;
    }
    if encoding >= kind::STREAM_4 {
        let ledger = Some(read_ledger(reader)?).filter(|ledger| !ledger.is_blank());
        *stream.ledger_mut() = ledger.map(Box::new);
    }
    Ok(stream)
}

fn read_ledger(reader: &mut Reader) -> Result<Ledger, Fault> {
    let mut setting = |max: u32| match u32::try_from(reader.length()?) {
        Ok(value) if (1..=max).contains(&value) => Ok(value),
        _ => Err(Fault::Damaged("a stream's IDMP setting is out of range")),
    };
    let mut ledger = Ledger::new(Window {
        seconds: setting(Window::WIDEST.seconds)?,
        max_size: setting(Window::WIDEST.max_size)?,
    });
    for _ in 0..reader.length()? {
        let (producer, mut ids) = (reader.string()?.to_vec(), Vec::new());
        for _ in 0..reader.length()? {
            ids.push((Name::from(reader.string()?), read_id(reader)?));
        }
        ledger.record(&producer, ids);
    }
    ledger.added = reader.length()?.min(MAX_COUNT);
    ledger.duplicates = reader.length()?.min(MAX_COUNT);
    Ok(ledger)
}

/// Gives up once `log` takes more than `budget` bytes, which bounds the time too.
fn read_node(mut rest: &[Element], base: Id, log: &mut Log, budget: usize) -> Option<()> {
    fn number(rest: &mut &[Element]) -> Option<i64> {
        rest.split_off_first()?.integer()
    }
    fn counted<'e, 't>(rest: &mut &'e [Element<'t>], each: usize) -> Option<&'e [Element<'t>]> {
        let count = usize::try_from(number(rest)?)
            .ok()
            .filter(|&count| count > 0)?;
        rest.split_off(..count.checked_mul(each)?)
    }
    rest.split_off(..2)?;
    let (names, mut same) = (counted(&mut rest, 1)?, SameNames::default());
    number(&mut rest).filter(|&end| end == 0)?;
    while !rest.is_empty() {
        let flags = number(&mut rest)?;
        let id = Id::new(
            base.millis.wrapping_add_signed(number(&mut rest)?),
            base.sequence.wrapping_add_signed(number(&mut rest)?),
        );
        let is_shared = flags & SHARES_NAMES != 0;
        let strings = if is_shared {
            rest.split_off(..names.len())?
        } else {
            counted(&mut rest, 2)?
        };
        number(&mut rest)?;
        match (flags & DELETED, is_shared) {
            (DELETED, _) => {}
            _ if id <= log.last_id => return None,
            (_, true) => log.append_alike(id, names, strings, &mut same),
            (_, false) => log.append_elements(id, strings.iter().copied()),
        }
        if log.heap_size() > budget {
            return None;
        }
    }
    Some(())
}

fn read_group(reader: &mut Reader, encoding: u8, log: &Log) -> Result<Group, Fault> {
    let last_delivered = read_id(reader)?;
    let entries_read = match encoding {
        kind::STREAM_1 => log.added_up_to(last_delivered),
        _ => Some(reader.length()?).filter(|&read| read <= MAX_COUNT),
    };
    let entries_read = entries_read.map(|read| read.min(log.entries_added));
    let (mut group, mut unowned) = (Group::new(last_delivered, entries_read), BTreeMap::new());
    for _ in 0..reader.length()? {
        let (id, delivery) = (
            id_from(reader.array()?),
            (reader.time()?, reader.length()?.min(MAX_COUNT)),
        );
        unowned
            .insert(id, delivery)
            .map_or(Ok(()), |_| Err(BAD_GROUP))?;
    }
    for _ in 0..reader.length()? {
        let (name, seen) = (reader.string()?.to_vec(), reader.time()?);
        let active = if encoding >= kind::STREAM_3 {
            reader.time()?
        } else {
            seen
        };
        let consumer = group
            .add_consumer(&name, seen)
            .then(|| group.consumer_mut(&name))
            .flatten();
        consumer.ok_or(BAD_GROUP)?.active_time = Some(active).filter(|&time| time != -1);
        for _ in 0..reader.length()? {
            let id = id_from(reader.array()?);
            let (time, count) = unowned.remove(&id).ok_or(BAD_GROUP)?;
            group.assign(id, &name, time, count);
        }
    }
    if encoding >= kind::STREAM_5 {
        for _ in 0..reader.length()? {
            let id = id_from(reader.array()?);
            let (_, count) = unowned.remove(&id).ok_or(BAD_GROUP)?;
            group.release(id, count);
        }
    }
    unowned.is_empty().then_some(group).ok_or(BAD_GROUP)
}

fn write_id(out: &mut Vec<u8>, id: Id) {
    length(out, id.millis);
    length(out, id.sequence);
}

/// The parts follow the number of nodes.
pub fn write_part(out: &mut Vec<u8>, part: Part, encoding: u8) {
    match part {
        Part::Entries(node) => write_node(out, node),
        Part::Summary(summary) => {
            length(out, summary.len as u64);
            [summary.last_id, summary.first_id, summary.max_deleted_id]
                .into_iter()
                .for_each(|id| write_id(out, id));
            length(out, summary.entries_added);
            length(out, summary.groups as u64);
        }
        Part::Group(name, progress) => {
            string(out, name);
            write_id(out, progress.last_delivered);
            length(out, progress.entries_read.unwrap_or(u64::MAX));
            length(out, progress.pending as u64);
        }
        Part::Pending(id, delivery) => {
            out.extend(id_bytes(id));
            out.extend(delivery.time().to_le_bytes());
            length(out, delivery.count);
        }
        Part::Consumer(name, activity) => {
            string(out, name);
            out.extend(activity.seen_time.to_le_bytes());
            if encoding >= kind::STREAM_3 {
                out.extend(activity.active_time.unwrap_or(-1).to_le_bytes());
            }
            length(out, activity.pending as u64);
        }
        Part::Released(_) if encoding < kind::STREAM_5 => {}
        Part::Consumers(count) | Part::Released(count) => length(out, count as u64),
        Part::Id(id) => out.extend(id_bytes(id)),
    }
}

/// What follows the parts. Idempotent IDs that are too old at the Unix time `now` are left out.
pub fn write_tail(out: &mut Vec<u8>, stream: &Stream, encoding: u8, now: i64) {
    if encoding >= kind::STREAM_4 {
        write_ledger(out, stream.ledger().unwrap_or(&Ledger::default()), now);
    }
}

fn write_ledger(out: &mut Vec<u8>, ledger: &Ledger, now: i64) {
    length(out, ledger.window().seconds.into());
    length(out, ledger.window().max_size.into());
    length(out, ledger.recent(now).count() as u64);
    for (producer, ids) in ledger.recent(now) {
        string(out, producer);
        length(out, ids.clone().count() as u64);
        for (name, id) in ids {
            string(out, name);
            write_id(out, *id);
        }
    }
    length(out, ledger.added);
    length(out, ledger.duplicates);
}

/// The node must not be empty.
fn write_node(out: &mut Vec<u8>, node: &Node) {
    let (mut listpack, names) = (ListpackWriter::default(), node.shared_names());
    let first = node.entries().next().map_or(node.base(), |entry| entry.id);
    for number in [node.len(), 0, names.clone().count()] {
        listpack.integer(number as i64);
    }
    names.for_each(|name| listpack.add(name));
    listpack.integer(0);
    for entry in node.entries() {
        let (fields, is_shared) = (entry.field_count() as i64, entry.shares_names());
        listpack.integer(if is_shared { SHARES_NAMES } else { 0 });
        listpack.integer(entry.id.millis.wrapping_sub(first.millis) as i64);
        listpack.integer(entry.id.sequence.wrapping_sub(first.sequence) as i64);
        if !is_shared {
            listpack.integer(fields);
        }
        entry.strings().for_each(|string| listpack.add(string));
        listpack.integer(3 + if is_shared { fields } else { 2 * fields + 1 });
    }
    string(out, &id_bytes(first));
    string(out, &listpack.finish());
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::Collection;
    use crate::types::stream::Entry;

    const NAME_LEN: usize = 200_000;

    /// A stream of one node, whose entries all share one name.
    fn one_node(name_len: usize, entries: i64, value: &[u8]) -> Result<Stream, Fault> {
        let (mut node, mut out) = (ListpackWriter::default(), vec![1]);
        [entries, 0, 1].into_iter().for_each(|n| node.integer(n));
        node.string(&vec![b'n'; name_len]);
        node.integer(0);
        for millis in 0..entries {
            [SHARES_NAMES, millis, 0]
                .into_iter()
                .for_each(|n| node.integer(n));
            node.string(value);
            node.integer(4);
        }
        string(&mut out, &id_bytes(Id::new(1, 0)));
        string(&mut out, &node.finish());
        length(&mut out, entries as u64);
        write_id(&mut out, Id::new(entries as u64, 0));
        length(&mut out, 0);
        read(&mut Reader::of(&out), kind::STREAM_1)
    }

    #[test]
    fn shared_names_are_not_multiplied() {
        assert!(one_node(NAME_LEN, 100, b"v").unwrap().heap_size() < 2 * NAME_LEN);
        assert_eq!(one_node(500, 5000, b"v").unwrap().log().len(), 5000);
        for (entries, value) in [(5000, &b"v"[..]), (100, &[b'v'; NODE_SIZE])] {
            assert!(matches!(
                one_node(NAME_LEN, entries, value),
                Err(Fault::Damaged(_))
            ));
        }
    }

    #[test]
    fn whatever_is_written_reads_back_at_about_its_size() {
        let names = [1, 200, 3000, NAME_LEN].map(|len| vec![b'n'; len]);
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..40 {
            let (mut stream, mut out) = (Stream::default(), Vec::new());
            let pair = [(); 2].map(|()| &names[rng.usize(..names.len())][..]);
            let (period, value) = (rng.u64(2..20), vec![b'v'; 1 << rng.u8(..10)]);
            for millis in 1..300 {
                let strings = [pair[usize::from(millis % period == 0)], &value];
                stream
                    .log_mut()
                    .append(Id::new(millis, 0), strings.into_iter());
            }
            length(&mut out, stream.log().node_count() as u64);
            stream.parts(|part| write_part(&mut out, part, kind::STREAM_3));
            assert!(out.len() < 4 * stream.heap_size());
            let copy = read(&mut Reader::of(&out), kind::STREAM_3).unwrap();
            let [a, b] =
                [&stream, &copy].map(|it| it.log().after(Id::ZERO).flat_map(Entry::fields));
            assert!(a.eq(b));
        }
    }
}
