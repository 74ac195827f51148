//! The arguments of the six search commands, which are three ways to write the same query.

use super::polygon::Polygon;
use super::sphere::{Area, Point, Shape};
use super::{GeoError, locate, point, unit};
use crate::commands::{Error, Outcome, Parse};
use crate::resp::Args;
use crate::text::double;
use crate::types::SortedSet;

#[derive(Clone, Copy)]
pub enum Form<'a> {
    /// `GEORADIUS`
    ByPoint(Storing),
    /// `GEORADIUSBYMEMBER`
    ByMember(Storing),
    /// `GEOSEARCH`, or with a destination `GEOSEARCHSTORE`
    Search(Option<&'a [u8]>),
}

#[derive(Clone, Copy)]
pub enum Storing {
    Never,
    IfAsked,
}

#[derive(Clone, Copy)]
pub enum Order {
    NearestFirst,
    FurthestFirst,
}

#[derive(Clone, Copy)]
enum Center {
    Point(Point),
    Member(Point),
}

/// Everything but the area.
#[derive(Default)]
pub struct Options<'a> {
    pub order: Option<Order>,
    pub count: Option<usize>,
    /// Whether the first `count` places found will do, rather than the nearest.
    pub takes_any: bool,
    pub with_distance: bool,
    pub with_hash: bool,
    pub with_point: bool,
    pub destination: Option<&'a [u8]>,
    pub stores_distance: bool,
}

impl Options<'_> {
    /// How many things are told of each place beside its name.
    pub fn details(&self) -> usize {
        [self.with_distance, self.with_hash, self.with_point]
            .map(usize::from)
            .iter()
            .sum()
    }
}

pub enum Region {
    Around(Area),
    /// With its center.
    Within(Polygon, Point),
}

impl Region {
    /// How far `point` is from the center, if it is inside.
    pub fn distance_within(&self, point: Point) -> Option<f64> {
        match self {
            Self::Around(area) => area.distance_within(point),
            Self::Within(polygon, center) => {
                polygon.contains(point).then(|| center.distance_to(point))
            }
        }
    }
}

pub struct Query<'a> {
    pub region: Region,
    /// The metres in one unit of the distances to report.
    pub unit: f64,
    pub options: Options<'a>,
}

impl<'a> Query<'a> {
    /// `args` begins after the key, which holds `set`.
    pub fn parse(mut args: Args<'a>, form: Form<'a>, set: Option<&SortedSet>) -> Outcome<Self> {
        let mut options = Options::default();
        let (mut center, mut extent, mut outline) = (None, None, None);
        match form {
            Form::ByPoint(_) => {
                center = Some(Center::Point(point(&mut args)?));
                extent = Some(circle(&mut args)?);
            }
            Form::ByMember(_) if set.is_none() => {
                // Redis does not look at the radius when there is nothing to search.
                args.split_off(3);
                center = Some(Center::Member(Point::default()));
                extent = Some((Shape::Circle { radius: 0.0 }, 1.0));
            }
            Form::ByMember(_) => {
                center = Some(member(&mut args, set)?);
                extent = Some(circle(&mut args)?);
            }
            Form::Search(destination) => options.destination = destination,
        }

        let is_search = matches!(form, Form::Search(_));
        let may_store = matches!(
            form,
            Form::ByPoint(Storing::IfAsked) | Form::ByMember(Storing::IfAsked)
        );
        while let Some(option) = args.keyword() {
            match (&*option, args.len()) {
                (b"FROMMEMBER" | b"FROMLONLAT" | b"BYRADIUS" | b"BYBOX", _)
                    if outline.is_some() =>
                {
                    return Err(Error::Syntax.into());
                }
                (b"BYPOLYGON", 2..) if is_search && center.is_none() && extent.is_none() => {
                    outline = Some(polygon(&mut args)?);
                }
                (b"WITHDIST", _) => options.with_distance = true,
                (b"WITHHASH", _) => options.with_hash = true,
                (b"WITHCOORD", _) => options.with_point = true,
                (b"ANY", _) => options.takes_any = true,
                (b"ASC", _) => options.order = Some(Order::NearestFirst),
                (b"DESC", _) => options.order = Some(Order::FurthestFirst),
                (b"COUNT", _) => match args.integer()? {
                    count @ 1.. => options.count = Some(count as usize),
                    _ => return Err(Error::Count.into()),
                },
                (b"STORE" | b"STOREDIST", 1..) if may_store => {
                    options.destination = args.next();
                    options.stores_distance = &*option == b"STOREDIST";
                }
                (b"STOREDIST", _) if matches!(form, Form::Search(Some(_))) => {
                    options.stores_distance = true
                }
                (b"FROMMEMBER", 1..) if is_search && !matches!(center, Some(Center::Point(_))) => {
                    center = Some(member(&mut args, set)?);
                }
                (b"FROMLONLAT", 2..) if is_search && !matches!(center, Some(Center::Member(_))) => {
                    center = Some(Center::Point(point(&mut args)?));
                }
                (b"BYRADIUS", 2..)
                    if is_search && !matches!(extent, Some((Shape::Box { .. }, _))) =>
                {
                    extent = Some(circle(&mut args)?);
                }
                (b"BYBOX", 3..)
                    if is_search && !matches!(extent, Some((Shape::Circle { .. }, _))) =>
                {
                    extent = Some(rectangle(&mut args)?);
                }
                _ => return Err(Error::Syntax.into()),
            }
        }

        let name = match form {
            Form::Search(None) => "GEOSEARCH",
            Form::Search(Some(_)) => "GEOSEARCHSTORE",
            Form::ByPoint(_) | Form::ByMember(_) => "STORE option in GEORADIUS",
        };
        if options.destination.is_some() && options.details() > 0 {
            return Err(GeoError::StoreWithDetails(name).into());
        }
        let (region, unit) = if let Some(polygon) = outline {
            let center = polygon.center();
            (Region::Within(polygon, center), 1.0)
        } else {
            let (Center::Point(center) | Center::Member(center)) =
                center.ok_or(GeoError::ExactlyOne("FROMMEMBER or FROMLONLAT", name))?;
            let (shape, unit) = extent.ok_or(GeoError::ExactlyOne("BYRADIUS and BYBOX", name))?;
            (Region::Around(Area { center, shape }), unit)
        };
        match (options.takes_any, options.count) {
            (true, None) => return Err(GeoError::AnyAlone.into()),
            (false, Some(_)) => _ = options.order.get_or_insert(Order::NearestFirst),
            _ => {}
        }
        Ok(Self {
            region,
            unit,
            options,
        })
    }
}

/// Takes the name of a member. With no set there is nothing to find, so any center will do.
fn member(args: &mut Args, set: Option<&SortedSet>) -> Outcome<Center> {
    match locate(set, args.bytes()?) {
        None if set.is_some() => Err(GeoError::NoSuchMember.into()),
        found => Ok(Center::Member(found.unwrap_or_default())),
    }
}

fn length(args: &mut Args, name: &'static str) -> Outcome<f64> {
    Ok(double::parse(args.bytes()?).ok_or(GeoError::NotNumeric(name))?)
}

/// Takes `num-vertices longitude latitude ...`.
fn polygon(args: &mut Args) -> Outcome<Polygon> {
    let count = args.integer().or(Err(GeoError::VertexCount))?;
    if !(3..=args.len() as i64 / 2).contains(&count) {
        return Err(GeoError::TooFewVertices.into());
    }
    let vertices = (0..count).map(|_| point(args));
    Ok(Polygon(vertices.collect::<Outcome<_>>()?))
}

/// Takes `radius unit`.
fn circle(args: &mut Args) -> Outcome<(Shape, f64)> {
    let radius = length(args, "radius")?;
    if radius < 0.0 {
        return Err(GeoError::Negative("radius").into());
    }
    let unit = unit(args.bytes()?)?;
    let radius = radius * unit;
    Ok((Shape::Circle { radius }, unit))
}

/// Takes `width height unit`.
fn rectangle(args: &mut Args) -> Outcome<(Shape, f64)> {
    let (width, height) = (length(args, "width")?, length(args, "height")?);
    if width < 0.0 || height < 0.0 {
        return Err(GeoError::Negative("height or width").into());
    }
    let unit = unit(args.bytes()?)?;
    let (width, height) = (width * unit, height * unit);
    Ok((Shape::Box { width, height }, unit))
}
