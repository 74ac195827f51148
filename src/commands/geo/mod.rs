//! Places on a map, kept in an ordinary sorted set whose scores are geohashes.

mod grid;
mod point;
mod polygon;
mod query;
mod search;
mod sphere;

use point::{GeoError, READS, REPLACES, locate, point, reply_distance, reply_point, unit};

use super::error::{Error, Outcome};
use super::row::{Handler, row};
use super::{Begin, Family, FindKeys, KeySpec, Parse};
use crate::resp::{Args, Reply};
use crate::store::{Class, Db};
use crate::types::SortedSet;
use query::Form::{ByMember, ByPoint, Search};
use query::Storing::{IfAsked, Never};
use search::{geosearchstore, search, store_keys};

pub static FAMILIES: &[&Family<Handler>] = &[&FAMILY];

const fn key_after(word: &'static str, from: i32) -> KeySpec {
    KeySpec {
        flags: REPLACES,
        begin: Begin::Keyword(word, from),
        find: FindKeys::Range { last: 0, step: 1 },
    }
}

static FAMILY: Family<Handler> = Family {
    group: "geo",
    category: "@geo",
    rows: &[
        row("geoadd", -5, "write denyoom", geoadd).key(1, "RW update").doc("key [NX|XX] [CH] (longitude latitude member) ...", "Adds or moves places."),
        row("geopos", -2, "readonly", geopos).key(1, READS).doc("key [member ...]", "Reads the coordinates of places."),
        row("geohash", -2, "readonly", geohash).key(1, READS).doc("key [member ...]", "Reads the standard geohashes of places."),
        row("geodist", -4, "readonly", geodist).key(1, READS).doc("key member1 member2 [M|KM|FT|MI]", "Measures the distance between two places."),
        row("geosearch", -7, "readonly", |db, args, reply| search(db, args, reply, Search(None))).key(1, READS).doc(
            "key [FROMMEMBER member|FROMLONLAT longitude latitude] (BYRADIUS radius (M|KM|FT|MI)|BYBOX width height (M|KM|FT|MI)|BYPOLYGON num-vertices (longitude latitude) ...) [ASC|DESC] [COUNT count [ANY]] [WITHCOORD] [WITHDIST] [WITHHASH]",
            "Finds the places in a circle or a box around a center, or in a polygon.",
        ),
        row("geosearchstore", -8, "write denyoom effects", geosearchstore).key(1, REPLACES).key(2, READS).doc(
            "destination source [FROMMEMBER member|FROMLONLAT longitude latitude] (BYRADIUS radius (M|KM|FT|MI)|BYBOX width height (M|KM|FT|MI)|BYPOLYGON num-vertices (longitude latitude) ...) [ASC|DESC] [COUNT count [ANY]] [STOREDIST]",
            "Stores the places in a circle or a box around a center, or in a polygon.",
        ),
        row("georadius", -6, "write denyoom effects", |db, args, reply| search(db, args, reply, ByPoint(IfAsked)))
            .key(1, READS).key_spec(key_after("STORE", 6)).key_spec(key_after("STOREDIST", 6)).key_finder(|request| store_keys(request, 6)).doc(
            "key longitude latitude radius (M|KM|FT|MI) [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count [ANY]] [ASC|DESC] [STORE key|STOREDIST key]",
            "Finds or stores the places around a point.",
        ),
        row("georadius_ro", -6, "readonly", |db, args, reply| search(db, args, reply, ByPoint(Never))).key(1, READS).doc(
            "key longitude latitude radius (M|KM|FT|MI) [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count [ANY]] [ASC|DESC]",
            "Finds the places around a point.",
        ),
        row("georadiusbymember", -5, "write denyoom effects", |db, args, reply| search(db, args, reply, ByMember(IfAsked)))
            .key(1, READS).key_spec(key_after("STORE", 5)).key_spec(key_after("STOREDIST", 5)).key_finder(|request| store_keys(request, 5)).doc(
            "key member radius (M|KM|FT|MI) [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count [ANY]] [ASC|DESC] [STORE key|STOREDIST key]",
            "Finds or stores the places around another.",
        ),
        row("georadiusbymember_ro", -5, "readonly", |db, args, reply| search(db, args, reply, ByMember(Never))).key(1, READS).doc(
            "key member radius (M|KM|FT|MI) [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count [ANY]] [ASC|DESC]",
            "Finds the places around another.",
        ),
    ],
};

/// `GEOADD key [NX|XX] [CH] longitude latitude member [longitude latitude member ...]`
fn geoadd(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let key = args.bytes()?;
    let (mut may_add, mut may_move, mut counts_moves) = (true, true, false);
    loop {
        match args.clone().keyword().as_deref() {
            Some(b"NX") => may_move = false,
            Some(b"XX") => may_add = false,
            Some(b"CH") => counts_moves = true,
            _ => break,
        }
        args.next();
    }
    if args.is_empty() || !args.len().is_multiple_of(3) || !(may_add || may_move) {
        return Err(Error::Syntax.into());
    }
    let mut places = Vec::with_capacity(args.len() / 3);
    while !args.is_empty() {
        places.push((grid::score_of(point(&mut args)?), args.bytes()?));
    }

    let mut set = db.edit_or_create::<SortedSet>(key)?;
    let (mut added, mut moved) = (0, 0);
    for (score, member) in places {
        set.update(member, |old| {
            match old {
                None if may_add => added += 1,
                Some(old) if may_move && old != score => moved += 1,
                _ => return None,
            }
            Some(score)
        });
    }
    set.changed_if(added + moved > 0, Class::SortedSet.event("zadd"));
    reply.count(if counts_moves { added + moved } else { added });
    Ok(())
}

/// `GEOPOS key [member ...]`
fn geopos(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let set = db.read_as(args.bytes()?)?;
    reply.array(args.len());
    for member in args {
        match locate(set, member) {
            Some(point) => reply_point(reply, point),
            None => reply.null_array(),
        }
    }
    Ok(())
}

/// `GEOHASH key [member ...]`
fn geohash(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let set = db.read_as(args.bytes()?)?;
    reply.array(args.len());
    args.for_each(|member| reply.bulk_or_null(locate(set, member).map(grid::standard_hash)));
    Ok(())
}

/// `GEODIST key member1 member2 [M|KM|FT|MI]`
fn geodist(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let (key, from, to, unit_name) = (args.bytes()?, args.bytes()?, args.bytes()?, args.next());
    args.finish()?;
    let unit = unit_name.map_or(Ok(1.0), unit)?;
    let set = db.read_as(key)?;
    match locate(set, from).zip(locate(set, to)) {
        Some((from, to)) => reply_distance(reply, from.distance_to(to) / unit),
        None => reply.null(),
    }
    Ok(())
}
