//! Sorting the elements of a list, set or sorted set, by themselves or by other keys.

use std::cmp::Ordering;
use std::ops::Range;

use super::spec::KeyPositions;
use super::{
    Begin, Error, Family, FindKeys, Handler, KeySpec, Keyword, Outcome, Parse, ReplyError, row,
};
use crate::resp::{Args, Reply};
use crate::store::{Class, Db, View};
use crate::text::slot::{slot_of, tag_of};
use crate::text::{double, number::parse_i64};
use crate::types::{Element, Hash, List, Set, SortedSet, Text, list};

pub static FAMILIES: &[&Family<Handler>] = &[&FAMILY];

static FAMILY: Family<Handler> = Family {
    group: "generic",
    category: "",
    rows: &[
        row("sort", -2, "write denyoom @set @sortedset @list @dangerous effects", |db, args, reply| {
            sort(db, args, reply, true)
        })
        .key(1, SOURCE)
        .key_spec(named_by_options(SOURCE))
        .key_spec(named_by_options(DESTINATION))
        .key_finder(sort_keys)
        .indirect_keys(|request| forbid_patterns(request, true))
        .doc(
            "key [BY pattern] [LIMIT offset count] [GET pattern] ... [ASC|DESC] [ALPHA] [STORE destination]",
            "Sorts a list, set or sorted set, and lists or stores the result.",
        ),
        row("sort_ro", -2, "readonly @set @sortedset @list @dangerous", |db, args, reply| {
            sort(db, args, reply, false)
        })
        .key(1, SOURCE)
        .key_spec(named_by_options(SOURCE))
        .key_finder(|_| vec![(1, SOURCE)])
        .indirect_keys(|request| forbid_patterns(request, false))
        .doc(
            "key [BY pattern] [LIMIT offset count] [GET pattern] ... [ASC|DESC] [ALPHA]",
            "The same as SORT, without STORE.",
        ),
    ],
};

const SOURCE: &str = "RO access";
const DESTINATION: &str = "OW update";

const fn named_by_options(flags: &'static str) -> KeySpec {
    KeySpec {
        flags,
        begin: Begin::Unknown,
        find: FindKeys::Unknown,
    }
}

/// The source, and the destination of the last `STORE`.
fn sort_keys(request: Args) -> KeyPositions {
    let (mut at, mut destination) = (2, None);
    while let Some(option) = request.get(at) {
        at += match &*Keyword::new(option) {
            b"LIMIT" => 3,
            b"BY" | b"GET" => 2,
            b"STORE" if at + 1 < request.len() => {
                destination = Some((at + 1, DESTINATION));
                2
            }
            _ => 1,
        };
    }
    [(1, SOURCE)].into_iter().chain(destination).collect()
}

#[derive(Debug, thiserror::Error)]
#[error("ERR One or more scores can't be converted into double")]
struct NotNumeric;

impl ReplyError for NotNumeric {}

#[derive(Debug, thiserror::Error)]
#[error("ERR {0} option of SORT denied due to insufficient ACL permissions.")]
struct PatternDenied(&'static str);

impl ReplyError for PatternDenied {}

/// The data decides which keys a pattern names, so it is only for a user who may read them all.
fn forbid_patterns(mut request: Args, may_store: bool) -> Outcome {
    request.split_off(2);
    let mut options = Options::default();
    // A mistake that comes before any pattern is for the handler to report.
    let _ = options.parse(request, may_store);
    options
        .first_pattern
        .map_or(Ok(()), |option| Err(PatternDenied(option).into()))
}

#[derive(Debug, thiserror::Error)]
#[error(
    "ERR {0} option of SORT denied in Cluster mode when keys formed by the pattern may be in different slots."
)]
struct OtherSlots(&'static str);

impl ReplyError for OtherSlots {}

/// In a cluster, a pattern must have a hash tag before its `*` that leads to the key's slot.
fn keep_to_slot(key: &[u8], options: &Options) -> Result<(), OtherSlots> {
    let strays = |pattern: &Pattern| matches!(pattern, Pattern::Key { prefix, .. } if tag_of(prefix).is_none() || slot_of(prefix) != slot_of(key));
    match () {
        () if options.by.iter().any(strays) => Err(OtherSlots("BY")),
        () if options.gets.iter().any(strays) => Err(OtherSlots("GET")),
        () => Ok(()),
    }
}

/// How an element names another value.
#[derive(Clone, Copy)]
enum Pattern<'a> {
    /// `#`
    Itself,
    /// A pattern with no `*`.
    Nothing,
    /// `prefix*suffix` for a string, or `prefix*suffix->field` for a field of a hash.
    Key {
        prefix: &'a [u8],
        suffix: &'a [u8],
        field: Option<&'a [u8]>,
    },
}

impl<'a> Pattern<'a> {
    fn parse(text: &'a [u8]) -> Self {
        // Redis looks for the marks only as far as a zero byte.
        let searched = &text[..memchr::memchr(0, text).unwrap_or(text.len())];
        let Some(star) = memchr::memchr(b'*', searched) else {
            return if searched == b"#" {
                Self::Itself
            } else {
                Self::Nothing
            };
        };
        let arrow = memchr::memmem::find(&searched[star..], b"->")
            .map(|at| star + at)
            .filter(|at| at + 2 < searched.len());
        Self::Key {
            prefix: &text[..star],
            suffix: &text[star + 1..arrow.unwrap_or(text.len())],
            field: arrow.map(|at| &text[at + 2..]),
        }
    }

    /// `key` is room to spell the key in. A value of the wrong type counts as missing.
    fn look_up<'d>(self, db: &'d Db, element: Text<'d>, key: &mut Vec<u8>) -> Option<Text<'d>> {
        let Self::Key {
            prefix,
            suffix,
            field,
        } = self
        else {
            return matches!(self, Self::Itself).then_some(element);
        };
        key.clear();
        for part in [prefix, &element, suffix] {
            key.extend_from_slice(part);
        }
        let view = db.peek(key)?;
        match field {
            Some(field) => view.get::<Hash>().ok()?.get(field, db.horizon()),
            None => Some(Text::Stored(view.string().ok()?.bytes())),
        }
    }
}

#[derive(Default)]
struct Options<'a> {
    by: Option<Pattern<'a>>,
    /// Set by any `BY` with no `*`.
    keeps_order: bool,
    limit: Option<(i64, i64)>,
    gets: Vec<Pattern<'a>>,
    is_descending: bool,
    is_alphabetic: bool,
    destination: Option<&'a [u8]>,
    /// The first option that is a `GET`, or a `BY` with a `*`.
    first_pattern: Option<&'static str>,
}

impl<'a> Options<'a> {
    fn parse(&mut self, mut args: Args<'a>, may_store: bool) -> Result<(), Error> {
        while let Some(option) = args.keyword() {
            match &*option {
                b"ASC" => self.is_descending = false,
                b"DESC" => self.is_descending = true,
                b"ALPHA" => self.is_alphabetic = true,
                b"LIMIT" if args.len() >= 2 => {
                    self.limit = Some((args.integer()?, args.integer()?))
                }
                b"STORE" if may_store => self.destination = Some(args.bytes()?),
                b"GET" => {
                    self.gets.push(Pattern::parse(args.bytes()?));
                    self.first_pattern.get_or_insert("GET");
                }
                b"BY" => {
                    let pattern = Pattern::parse(args.bytes()?);
                    match pattern {
                        Pattern::Key { .. } => _ = self.first_pattern.get_or_insert("BY"),
                        _ => self.keeps_order = true,
                    }
                    self.by = Some(pattern);
                }
                _ => return Err(Error::Syntax),
            }
        }
        if self.gets.is_empty() {
            self.gets.push(Pattern::Itself);
        }
        Ok(())
    }

    /// The places in the result that `LIMIT` leaves of `len`.
    fn window(&self, len: usize) -> Range<usize> {
        let (offset, count) = self.limit.unwrap_or((0, -1));
        let start = usize::try_from(offset).unwrap_or(0).min(len);
        start..usize::try_from(count).map_or(len, |count| len.min(start + count))
    }
}

/// `SORT key [BY pattern] [LIMIT offset count] [GET pattern ...] [ASC|DESC] [ALPHA]
/// [STORE destination]`, and `SORT_RO`
fn sort(db: &mut Db, mut args: Args, reply: &mut Reply, may_store: bool) -> Outcome {
    let (key, mut options) = (args.bytes()?, Options::default());
    options.parse(args, may_store)?;
    if db.store().has_slots() {
        keep_to_slot(key, &options)?;
    }
    db.read(key);
    let elements = db
        .peek(key)
        .map_or(Ok(Vec::new()), |view| arrange(db, view, &options))?;
    let (len, mut room) = (elements.len() * options.gets.len(), Vec::new());
    let values = (elements.iter())
        .flat_map(|&element| options.gets.iter().map(move |get| (get, element)))
        .map(|(get, element)| get.look_up(db, element, &mut room));
    match options.destination {
        Some(destination) => {
            let mut list = list::builder::Builder::default();
            values.for_each(|value| list.add(Element::of(value.as_deref().unwrap_or_default())));
            db.entry(destination)
                .set_collection(list.finish(), Class::List.event("sortstore"));
            reply.count(len);
        }
        None => {
            reply.array(len);
            values.for_each(|value| reply.bulk_or_null(value));
        }
    }
    Ok(())
}

/// The elements that the options choose, in their order.
fn arrange<'d>(db: &'d Db, view: View<'d>, options: &Options) -> Outcome<Vec<Text<'d>>> {
    if let Ok(set) = view.get::<Set>() {
        return match (
            options.keeps_order,
            options.destination.is_some() || db.manner.is_in_eval,
        ) {
            (false, _) => sorted(db, set.iter(), options),
            (true, false) => {
                let window = options.window(set.len());
                Ok(set.iter().take(window.end).skip(window.start).collect())
            }
            // A set's own order differs from server to server, and what is stored or scripted must not.
            (true, true) => {
                let alphabetic = Options {
                    by: None,
                    gets: Vec::new(),
                    is_alphabetic: true,
                    ..*options
                };
                sorted(db, set.iter(), &alphabetic)
            }
        };
    }
    if let Ok(list) = view.get::<List>() {
        return arrange_sequence(db, list.len(), list.iter(), options);
    }
    let set = view.get::<SortedSet>()?;
    arrange_sequence(db, set.len(), set.iter().map(|(member, _)| member), options)
}

fn arrange_sequence<'d>(
    db: &'d Db,
    len: usize,
    elements: impl DoubleEndedIterator<Item = Text<'d>>,
    options: &Options,
) -> Outcome<Vec<Text<'d>>> {
    let Range { start, end } = options.window(len);
    match (options.keeps_order, options.is_descending) {
        (false, _) => sorted(db, elements, options),
        (true, false) => Ok(elements.take(end).skip(start).collect()),
        (true, true) => Ok(elements.rev().take(end).skip(start).collect()),
    }
}

fn sorted<'d>(
    db: &'d Db,
    elements: impl Iterator<Item = Text<'d>>,
    options: &Options,
) -> Outcome<Vec<Text<'d>>> {
    let (by, mut room) = (options.by.unwrap_or(Pattern::Itself), Vec::new());
    let mut all = Vec::with_capacity(32);
    elements.for_each(|element| all.push(element));
    let weights = all
        .iter()
        .map(|&element| by.look_up(db, element, &mut room));
    if options.is_alphabetic {
        let compare = |(a, _): (&Option<Text>, _), (b, _): (&Option<Text>, _)| {
            a.as_deref().cmp(&b.as_deref())
        };
        return Ok(in_order(weights.zip(0..).collect(), &all, options, compare));
    }
    let mut numbers = Vec::with_capacity(all.len());
    for (at, weight) in weights.enumerate() {
        numbers.push((
            weight
                .map_or(Some(0.0), |it| number(&it))
                .ok_or(NotNumeric)?,
            at,
        ));
    }
    Ok(in_order(
        numbers,
        &all,
        options,
        |(a, first), (b, second)| {
            let by_number = a.partial_cmp(b).unwrap_or(Ordering::Equal);
            by_number.then_with(|| all[first][..].cmp(&all[second]))
        },
    ))
}

/// As lax as the end of a range, except that a number must not be out of range.
fn number(text: &[u8]) -> Option<f64> {
    if let Some(whole) = parse_i64(text) {
        return Some(whole as f64);
    }
    let digits = text.split(|&byte| byte == 0).next()?.trim_ascii_start();
    let is_in_range = double::parse(digits).is_some_and(|value| !value.is_subnormal());
    double::parse_lax(text).filter(|_| is_in_range || digits.is_empty())
}

/// `order` has each element's weight and index. It is sorted no more than the window needs.
/// Elements that compare equal keep their order.
fn in_order<'d, W>(
    mut order: Vec<(W, usize)>,
    elements: &[Text<'d>],
    options: &Options,
    compare: impl Fn((&W, usize), (&W, usize)) -> Ordering,
) -> Vec<Text<'d>> {
    let window = options.window(order.len());
    let compare = |(a, first): &(W, usize), (b, second): &(W, usize)| {
        let ascending = compare((a, *first), (b, *second));
        match options.is_descending {
            false => ascending.then(first.cmp(second)),
            true => ascending.reverse().then(first.cmp(second)),
        }
    };
    if window.end < order.len() {
        order.select_nth_unstable_by(window.end, compare);
    }
    order[..window.end].sort_unstable_by(compare);
    order[window].iter().map(|&(_, at)| elements[at]).collect()
}
