//! Points and distances, as the GEO commands read and write them.

use super::grid;
use super::sphere::{MAX_LATITUDE, MAX_LONGITUDE, Point};
use crate::commands::error::{Error, Outcome, ReplyError};
use crate::commands::{Keyword, Parse};
use crate::resp::{Args, Reply};
use crate::text::double;
use crate::types::SortedSet;

pub const READS: &str = "RO access";
pub const REPLACES: &str = "OW update";

#[derive(Debug, thiserror::Error)]
pub enum GeoError {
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
    #[error("ERR the ANY argument requires COUNT argument")]
    AnyAlone,
    #[error("ERR {0} is not compatible with WITHDIST, WITHHASH and WITHCOORD options")]
    StoreWithDetails(&'static str),
    #[error("ERR exactly one of {0} can be specified for {1}")]
    ExactlyOne(&'static str, &'static str),
}

impl ReplyError for GeoError {}

/// Takes `longitude latitude`.
pub fn point(args: &mut Args) -> Outcome<Point> {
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
pub fn unit(arg: &[u8]) -> Result<f64, GeoError> {
    match &*Keyword::new(arg) {
        b"M" => Ok(1.0),
        b"KM" => Ok(1000.0),
        b"FT" => Ok(0.3048),
        b"MI" => Ok(1609.34),
        _ => Err(GeoError::Unit),
    }
}

pub fn locate(set: Option<&SortedSet>, member: &[u8]) -> Option<Point> {
    set?.score(member).map(grid::point_at)
}

pub fn reply_distance(reply: &mut Reply, distance: f64) {
    let steps = (distance * 10_000.0).round_ties_even() as u64;
    let (mut text, mut digits) = (double::DoubleText::new(), itoa::Buffer::new());
    text.push_str(digits.format(steps / 10_000));
    text.push('.');
    // The 1 before the decimals keeps their leading zeros.
    text.push_str(&digits.format(10_000 + steps % 10_000)[1..]);
    reply.bulk(text.as_bytes());
}

pub fn reply_point(reply: &mut Reply, point: Point) {
    reply.array(2);
    reply.double(point.longitude);
    reply.double(point.latitude);
}
