//! Geohashes: the map as a grid whose cells are halved both ways, up to 26 times.
//!
//! A point's score interleaves the bits of its finest cell's column and row. So every coarser cell
//! is one range of scores, and a search reads at most nine ranges of a sorted set.

use std::ops::Range;

use arrayvec::ArrayVec;

use super::sphere::{Area, MAX_LATITUDE, MAX_LONGITUDE, Point};

const FINEST: u32 = 26;
/// Half the width of the Web Mercator map, in metres.
const HALF_EQUATOR: f64 = 20_037_726.37;

/// Steps east and north. This is the order in which an unsorted search lists what it finds.
const NEIGHBOURHOOD: [(i32, i32); 9] = [
    (0, 0),
    (0, 1),
    (0, -1),
    (1, 0),
    (-1, 0),
    (1, 1),
    (-1, 1),
    (1, -1),
    (-1, -1),
];

#[derive(Clone, Copy, PartialEq)]
struct Cell {
    column: u32,
    row: u32,
    /// How often the map was halved.
    level: u32,
}

impl Cell {
    fn containing(point: Point, level: u32) -> Self {
        Self::on_map(point, level, MAX_LATITUDE)
    }

    fn on_map(point: Point, level: u32, max_latitude: f64) -> Self {
        let index =
            |degrees: f64, max: f64| ((degrees + max) / (2.0 * max) * f64::from(1 << level)) as u32;
        Self {
            column: index(point.longitude, MAX_LONGITUDE),
            row: index(point.latitude, max_latitude),
            level,
        }
    }

    fn bits(self) -> u64 {
        spread(self.column) << 1 | spread(self.row)
    }

    fn scores(self) -> Range<f64> {
        let score = |bits: u64| (bits << (2 * (FINEST - self.level))) as f64;
        score(self.bits())..score(self.bits() + 1)
    }

    /// Its south-west and north-east corners.
    fn bounds(self) -> (Point, Point) {
        let corner = |offset: f64| {
            let degrees = |index: u32, max: f64| {
                (f64::from(index) + offset) / f64::from(1 << self.level) * (2.0 * max) - max
            };
            Point {
                longitude: degrees(self.column, MAX_LONGITUDE),
                latitude: degrees(self.row, MAX_LATITUDE),
            }
        };
        (corner(0.0), corner(1.0))
    }

    /// The grid wraps around at its edges.
    fn neighbour(self, east: i32, north: i32) -> Self {
        let step = |index: u32, by| match by {
            0 => index,
            _ => index.wrapping_add_signed(by) % (1 << self.level),
        };
        Self {
            column: step(self.column, east),
            row: step(self.row, north),
            ..self
        }
    }
}

/// Each selects every other group of 1, 2, 4, 8, 16 and 32 bits.
const GROUPS: [u64; 6] = [
    0x5555_5555_5555_5555,
    0x3333_3333_3333_3333,
    0x0f0f_0f0f_0f0f_0f0f,
    0x00ff_00ff_00ff_00ff,
    0x0000_ffff_0000_ffff,
    0x0000_0000_ffff_ffff,
];

/// Moves bit `n` to bit `2n`.
#[inline]
fn spread(value: u32) -> u64 {
    (0..5).rev().fold(value.into(), |bits: u64, step| {
        (bits | bits << (1 << step)) & GROUPS[step]
    })
}

/// Moves bit `2n` to bit `n`.
#[inline]
fn gather(bits: u64) -> u32 {
    (0..5).fold(bits & GROUPS[0], |bits, step| {
        (bits | bits >> (1 << step)) & GROUPS[step + 1]
    }) as u32
}

pub fn score_of(point: Point) -> f64 {
    Cell::containing(point, FINEST).bits() as f64
}

/// The middle of the cell that a score names. Any score is some point on the map.
pub fn point_at(score: f64) -> Point {
    let cell = Cell {
        column: gather(score as u64 >> 1),
        row: gather(score as u64),
        level: FINEST,
    };
    let (low, high) = cell.bounds();
    Point {
        longitude: ((low.longitude + high.longitude) / 2.0).min(MAX_LONGITUDE),
        latitude: ((low.latitude + high.latitude) / 2.0).min(MAX_LATITUDE),
    }
}

/// The standard geohash, whose map reaches the poles. Only ten of its characters are significant.
pub fn standard_hash(point: Point) -> [u8; 11] {
    let bits = Cell::on_map(point, FINEST, 90.0).bits();
    std::array::from_fn(|place| {
        let digit = 47usize
            .checked_sub(5 * place)
            .map_or(0, |shift| bits >> shift & 31);
        b"0123456789bcdefghjkmnpqrstuvwxyz"[digit as usize]
    })
}

/// Ranges of scores that hold every point of `area`.
pub fn cover(area: Area) -> ArrayVec<Range<f64>, 9> {
    let (low, high) = area.bounds();
    let mut middle = Cell::containing(area.center, level_for(area));
    let outer_low = middle.neighbour(-1, -1).bounds().0;
    let outer_high = middle.neighbour(1, 1).bounds().1;
    let falls_short = outer_low.longitude > low.longitude
        || outer_low.latitude > low.latitude
        || outer_high.longitude < high.longitude
        || outer_high.latitude < high.latitude;
    if falls_short && middle.level > 1 {
        middle = Cell::containing(area.center, middle.level - 1);
    }

    let (inner_low, inner_high) = middle.bounds();
    let is_needless = |east, north| {
        (east < 0 && inner_low.longitude < low.longitude)
            || (east > 0 && inner_high.longitude > high.longitude)
            || (north < 0 && inner_low.latitude < low.latitude)
            || (north > 0 && inner_high.latitude > high.latitude)
    };
    let mut cells = ArrayVec::<Cell, 9>::new();
    for (east, north) in NEIGHBOURHOOD {
        let cell = middle.neighbour(east, north);
        if (middle.level == 1 || !is_needless(east, north)) && !cells.contains(&cell) {
            cells.push(cell);
        }
    }
    cells.into_iter().map(Cell::scores).collect()
}

/// Ranges of scores that hold every point between a south-west and a north-east corner.
pub fn cover_box((low, high): (Point, Point)) -> ArrayVec<Range<f64>, 9> {
    let corners = |level| [low, high].map(|corner| Cell::containing(corner, level));
    let [first, last] = ((1..=FINEST).rev().map(corners))
        .find(|[first, last]| last.column - first.column < 3 && last.row - first.row < 3)
        .unwrap_or_else(|| corners(1));
    let cells = (first.column..=last.column).flat_map(|column| {
        (first.row..=last.row).map(move |row| Cell {
            column,
            row,
            ..first
        })
    });
    cells.map(Cell::scores).collect()
}

/// A level whose cells are somewhat larger than the area. They narrow towards the poles.
fn level_for(area: Area) -> u32 {
    let reach = area.reach();
    let doublings = (0..32)
        .take_while(|&n| reach * f64::from(1_u32 << n) < HALF_EQUATOR)
        .count() as u32;
    let latitude = area.center.latitude.abs();
    let margin = 1 + u32::from(latitude > 66.0) + u32::from(latitude > 80.0);
    doublings.saturating_sub(margin).clamp(1, FINEST)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::commands::geo::sphere::Shape;

    #[test]
    fn the_cover_of_an_area_holds_each_of_its_points_once() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut around = |middle: f64, spread: f64| middle + spread * (2.0 * rng.f64() - 1.0);
        for round in 0..20_000 {
            let degrees = 0.5f64.powi(round % 16) * 4.0;
            let center = Point {
                longitude: around(0.0, 175.0),
                latitude: around(0.0, 75.0),
            };
            let point = point_at(score_of(Point {
                longitude: around(center.longitude, degrees),
                latitude: around(center.latitude, degrees),
            }));
            let radius = center.distance_to(point) * 1.001;
            let shape = Shape::Circle { radius };
            let cells = cover(Area { center, shape });
            let holders = cells.iter().filter(|it| it.contains(&score_of(point)));
            assert_eq!(holders.count(), 1, "{center:?} {point:?}");
        }
    }
}
