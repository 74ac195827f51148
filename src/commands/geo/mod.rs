//! Places on a map, kept in an ordinary sorted set whose scores are geohashes.

mod grid;
mod polygon;
mod query;
mod search;
mod sphere;

use super::{
    Begin, Error, Family, FindKeys, Handler, KeySpec, Keyword, Outcome, Parse, ReplyError, row,
};
use crate::resp::{Args, Reply};
use crate::store::{Class, Db};
use crate::text::double;
use crate::types::SortedSet;
use query::Form::{ByMember, ByPoint, Search};
use query::Storing::{IfAsked, Never};
use search::{geosearchstore, search, store_keys};
use sphere::{MAX_LATITUDE, MAX_LONGITUDE, Point};

pub static FAMILIES: &[&Family<Handler>] = &[&FAMILY];

const READS: &str = "RO access";
const REPLACES: &str = "OW update";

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

#[derive(Debug, thiserror::Error)]
enum GeoError {
    #[error("ERR invalid longitude,latitude pair {0:.6},{1:.6}")]
    OffTheMap(f64, f64),
    #[error("ERR unsupported unit provided. please use M, KM, FT, MI")]
    Unit,
    #[error("ERR need numeric {0}")]
    NotNumeric(&'static str),
    #[error("ERR {0} cannot be negative")]
    Negative(&'static str),
    #[error("ERR could not decode requested zset member")]
    NoSuchMember,
    #[error("ERR invalid number of vertices")]
    VertexCount,
    #[error("ERR GEOSEARCH BYPOLYGON must have at least 3 vertices")]
    TooFewVertices,
    #[error("ERR COUNT must be > 0")]
    Count,
    #[error("ERR the ANY argument requires COUNT argument")]
    AnyAlone,
    #[error("ERR {0} is not compatible with WITHDIST, WITHHASH and WITHCOORD options")]
    StoreWithDetails(&'static str),
    #[error("ERR exactly one of {0} can be specified for {1}")]
    ExactlyOne(&'static str, &'static str),
}

impl ReplyError for GeoError {}

/// Takes `longitude latitude`.
fn point(args: &mut Args) -> Outcome<Point> {
    let mut degrees = || double::parse(args.bytes()?).ok_or(Error::NotFloat);
    let (longitude, latitude) = (degrees()?, degrees()?);
    if longitude.abs() > MAX_LONGITUDE || latitude.abs() > MAX_LATITUDE {
        return Err(GeoError::OffTheMap(longitude, latitude).into());
    }
    Ok(Point {
        longitude,
        latitude,
    })
}

/// The length of a unit, in metres.
fn unit(arg: &[u8]) -> Result<f64, GeoError> {
    match &*Keyword::new(arg) {
        b"M" => Ok(1.0),
        b"KM" => Ok(1000.0),
        b"FT" => Ok(0.3048),
        b"MI" => Ok(1609.34),
        _ => Err(GeoError::Unit),
    }
}

fn locate(set: Option<&SortedSet>, member: &[u8]) -> Option<Point> {
    set?.score(member).map(grid::point_at)
}

fn reply_distance(reply: &mut Reply, distance: f64) {
    let steps = (distance * 10_000.0).round_ties_even() as u64;
    reply.bulk(format!("{}.{:04}", steps / 10_000, steps % 10_000));
}

/// Unlike other doubles, coordinates have 17 decimals, less any trailing zeros.
fn reply_point(reply: &mut Reply, point: Point) {
    reply.array(2);
    for degrees in [point.longitude, point.latitude] {
        let text = format!("{degrees:.17}");
        let text = text.trim_end_matches('0').trim_end_matches('.');
        if reply.is_resp3() {
            reply.raw(format!(",{text}\r\n").as_bytes());
        } else {
            reply.bulk(text);
        }
    }
}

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
