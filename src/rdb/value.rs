//! Reading one value, in any of its encodings.

use super::compact::Layout;
use super::{Dialect, Fault, Reader, array, kind, module, stream};
use crate::store::{Entry, Event};
use crate::text::double;
use crate::time::{Instant, Now};
use crate::types::{
    Element, Hash, List, Repeated, Set, SortedSet, Value, Variant, hash, list, set, sorted_set,
};

const UNPAIRED: Fault = Fault::Damaged("a collection ends in the middle of a member");
const BAD_SCORE: Fault = Fault::Damaged("a score is not a number");
const BAD_DEADLINE: Fault = Fault::Damaged("a field's deadline is out of range");
/// Of a field, in Unix milliseconds.
const LATEST_DEADLINE: u64 = (1 << 48) - 1;

impl From<Repeated> for Fault {
    fn from(_: Repeated) -> Self {
        Self::Damaged("a collection repeats a member")
    }
}

pub enum Loaded<'a> {
    String(&'a [u8]),
    Object(Value),
    /// A collection with no members, which old versions of Redis could leave behind.
    Empty,
}

impl Loaded<'_> {
    fn of<T: Variant>(collection: T) -> Self {
        if collection.is_spent() {
            Self::Empty
        } else {
            Self::Object(collection.into_value())
        }
    }

    #[inline]
    pub fn store_in(self, entry: &mut Entry, deadline: Option<Instant>, event: Event) {
        match self {
            Self::String(bytes) => entry.set_string(bytes, deadline, event),
            Self::Object(value) => entry.set_value(value, deadline, event),
            Self::Empty => {}
        }
    }
}

/// `now` converts the deadlines of fields. Those that have passed are kept, for the store to remove.
#[inline]
pub fn read_value<'r>(
    reader: &'r mut Reader,
    encoding: u8,
    dialect: Dialect,
    now: Now,
) -> Result<Loaded<'r>, Fault> {
    use kind::*;
    Ok(match encoding {
        VALKEY_TIMED_HASH if dialect == Dialect::Valkey => Loaded::of(valkey_hash(reader, now)?),
        // The two have numbered their types apart since this one.
        VALKEY_TIMED_HASH.. if dialect == Dialect::Valkey => {
            return Err(Fault::UnknownType(encoding));
        }
        ARRAY => Loaded::of(array::read(reader)?),
        STRING => Loaded::String(reader.string()?),
        LIST | LIST_ZIPLIST | LIST_ZIPLISTS | LIST_LISTPACKS => Loaded::of(list(reader, encoding)?),
        SET | SET_INTSET | SET_LISTPACK => Loaded::of(set(reader, encoding)?),
        SORTED_SET | SORTED_SET_TEXT => Loaded::of(sorted_set(reader, encoding)?),
        SORTED_SET_ZIPLIST => Loaded::of(compact_sorted_set(
            &Layout::Ziplist.elements(reader.string()?)?,
        )?),
        SORTED_SET_LISTPACK => Loaded::of(compact_sorted_set(
            &Layout::Listpack.elements(reader.string()?)?,
        )?),
        HASH | TIMED_HASH | TIMED_HASH_DRAFT => Loaded::of(hash(reader, encoding, now)?),
        HASH_ZIPMAP
        | HASH_ZIPLIST
        | HASH_LISTPACK
        | TIMED_HASH_LISTPACK
        | TIMED_HASH_LISTPACK_DRAFT => Loaded::of(compact_hash(reader, encoding, now)?),
        STREAM_1 | STREAM_2 | STREAM_3 | STREAM_4 | STREAM_5 => {
            Loaded::of(stream::read(reader, encoding)?)
        }
        MODULE | MODULE_DRAFT => return Err(Fault::Module(module::read_name(reader)?)),
        _ => return Err(Fault::UnknownType(encoding)),
    })
}

fn list(reader: &mut Reader, encoding: u8) -> Result<List, Fault> {
    let mut list = list::builder::Builder::default();
    let nodes = if encoding == kind::LIST_ZIPLIST {
        1
    } else {
        reader.length()?
    };
    for _ in 0..nodes {
        let layout = match encoding {
            kind::LIST => None,
            kind::LIST_LISTPACKS => match reader.length()? {
                1 => None,
                2 => Some(Layout::Listpack),
                _ => return Err(Fault::Unknown("this kind of list node")),
            },
            _ => Some(Layout::Ziplist),
        };
        match layout {
            None => list.add(reader.element()?),
            Some(layout) => (layout.elements(reader.string()?)?.into_iter())
                .for_each(|element| list.add(element)),
        }
    }
    Ok(list.finish())
}

fn set(reader: &mut Reader, encoding: u8) -> Result<Set, Fault> {
    use set::builder::Builder;
    if encoding == kind::SET {
        let len = reader.length()?;
        let mut set = Builder::expecting(len as usize);
        for _ in 0..len {
            set.add(reader.element()?);
        }
        return Ok(set.finish()?);
    }
    let (layout, start): (_, fn(_) -> _) = match encoding {
        kind::SET_INTSET => (Layout::Intset, Builder::expecting),
        _ => (Layout::Listpack, Builder::in_insertion_order),
    };
    let members = layout.elements(reader.string()?)?;
    let mut set = start(members.len());
    members.into_iter().for_each(|member| set.add(member));
    Ok(set.finish()?)
}

fn add_scored(
    set: &mut sorted_set::builder::Builder,
    member: &[u8],
    score: Option<f64>,
) -> Result<(), Fault> {
    let score = score.filter(|score| !score.is_nan()).ok_or(BAD_SCORE)?;
    set.add(member, score);
    Ok(())
}

fn sorted_set(reader: &mut Reader, encoding: u8) -> Result<SortedSet, Fault> {
    let (mut set, mut member) = (sorted_set::builder::Builder::default(), Vec::new());
    for _ in 0..reader.length()? {
        reader.string()?.clone_into(&mut member);
        let score = match encoding {
            kind::SORTED_SET => Some(f64::from_le_bytes(reader.array()?)),
            _ => match reader.byte()? {
                253 => None,
                254 => Some(f64::INFINITY),
                255 => Some(f64::NEG_INFINITY),
                len => double::parse_lax(reader.take(len.into())?),
            },
        };
        add_scored(&mut set, &member, score)?;
    }
    Ok(set.finish()?)
}

fn compact_sorted_set(elements: &[Element]) -> Result<SortedSet, Fault> {
    let (pairs, []) = elements.as_chunks() else {
        return Err(UNPAIRED);
    };
    let mut set = sorted_set::builder::Builder::default();
    for &[member, score] in pairs {
        let score = match score {
            Element::Integer(whole) => Some(whole as f64),
            Element::Bytes(text) => double::parse_lax(text),
        };
        add_scored(&mut set, &member.text(), score)?;
    }
    Ok(set.finish()?)
}

/// A deadline of 0 is none.
fn add_field(
    hash: &mut hash::builder::Builder,
    field: &[u8],
    value: &[u8],
    unix_millis: u64,
    now: Now,
) -> Result<(), Fault> {
    let deadline = match unix_millis {
        0 => None,
        1..=LATEST_DEADLINE => Some(now.instant_of(unix_millis as i64)),
        _ => return Err(BAD_DEADLINE),
    };
    Ok(hash.add(field, value, deadline)?)
}

fn hash(reader: &mut Reader, encoding: u8, now: Now) -> Result<Hash, Fault> {
    // Deadlines count from 1 at the earliest of them.
    let earliest = if encoding == kind::TIMED_HASH {
        reader.time()? as u64
    } else {
        1
    };
    let (len, mut field) = (reader.length()?, Vec::new());
    let mut hash = hash::builder::Builder::expecting(len as usize);
    for _ in 0..len {
        let stored = if encoding == kind::HASH {
            0
        } else {
            reader.length()?
        };
        let deadline = stored
            .checked_sub(1)
            .map_or(0, |after| earliest.saturating_add(after));
        reader.string()?.clone_into(&mut field);
        add_field(&mut hash, &field, reader.string()?, deadline, now)?;
    }
    Ok(hash.finish()?)
}

/// Each field and value is followed by its deadline, or by -1.
fn valkey_hash(reader: &mut Reader, now: Now) -> Result<Hash, Fault> {
    let (len, mut field, mut value) = (reader.length()?, Vec::new(), Vec::new());
    let mut hash = hash::builder::Builder::expecting(len as usize);
    for _ in 0..len {
        reader.string()?.clone_into(&mut field);
        reader.string()?.clone_into(&mut value);
        let deadline = match reader.time()? {
            -1 => 0,
            // Valkey allows later deadlines than Redis, whose limit is in the year 10889.
            time @ 0.. => (time as u64).clamp(1, LATEST_DEADLINE),
            _ => return Err(BAD_DEADLINE),
        };
        add_field(&mut hash, &field, &value, deadline, now)?;
    }
    Ok(hash.finish()?)
}

fn compact_hash(reader: &mut Reader, encoding: u8, now: Now) -> Result<Hash, Fault> {
    let (layout, width) = match encoding {
        kind::HASH_ZIPMAP => (Layout::Zipmap, 2),
        kind::HASH_ZIPLIST => (Layout::Ziplist, 2),
        kind::HASH_LISTPACK => (Layout::Listpack, 2),
        _ => (Layout::Listpack, 3),
    };
    if encoding == kind::TIMED_HASH_LISTPACK {
        reader.time()?;
    }
    let elements = layout.elements(reader.string()?)?;
    let mut hash = hash::builder::Builder::expecting(elements.len() / width);
    for row in elements.chunks(width) {
        let [field, value, rest @ ..] = row.get(..width).unwrap_or_default() else {
            return Err(UNPAIRED);
        };
        let deadline = rest
            .first()
            .map_or(Some(0), |time| time.integer())
            .ok_or(BAD_DEADLINE)?;
        add_field(
            &mut hash,
            &field.text(),
            &value.text(),
            deadline as u64,
            now,
        )?;
    }
    Ok(hash.finish()?)
}
