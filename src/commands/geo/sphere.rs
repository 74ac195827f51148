//! Points and distances on a round Earth. The order of operations is chosen so that results equal
//! Redis's to the last bit.

use std::f64::consts::PI;

/// In metres.
const EARTH_RADIUS: f64 = 6_372_797.560_856;
const DEGREE: f64 = PI / 180.0;

pub const MAX_LONGITUDE: f64 = 180.0;
/// Where the Web Mercator map ends.
pub const MAX_LATITUDE: f64 = 85.051_128_78;

/// In degrees.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Point {
    pub longitude: f64,
    pub latitude: f64,
}

impl Point {
    /// Metres along the surface, by the haversine formula.
    pub fn distance_to(self, other: Self) -> f64 {
        let across = ((other.longitude * DEGREE - self.longitude * DEGREE) / 2.0).sin();
        if across == 0.0 {
            return self.distance_to_parallel(other.latitude);
        }
        let (from, to) = (self.latitude * DEGREE, other.latitude * DEGREE);
        let along = ((to - from) / 2.0).sin();
        let haversine = along * along + from.cos() * to.cos() * across * across;
        2.0 * EARTH_RADIUS * haversine.sqrt().min(1.0).asin()
    }

    fn distance_to_parallel(self, latitude: f64) -> f64 {
        EARTH_RADIUS * (latitude * DEGREE - self.latitude * DEGREE).abs()
    }
}

/// In metres.
#[derive(Clone, Copy, Debug)]
pub enum Shape {
    Circle { radius: f64 },
    Box { width: f64, height: f64 },
}

#[derive(Clone, Copy, Debug)]
pub struct Area {
    pub center: Point,
    pub shape: Shape,
}

impl Area {
    /// How far `point` is from the center, if it is inside.
    pub fn distance_within(self, point: Point) -> Option<f64> {
        match self.shape {
            // This rules out most points with no sine. The margin is far above any rounding.
            Shape::Circle { radius }
                if self.center.distance_to_parallel(point.latitude) > radius * 1.001 =>
            {
                None
            }
            Shape::Circle { radius } => {
                Some(self.center.distance_to(point)).filter(|&distance| distance <= radius)
            }
            Shape::Box { width, height } => {
                let abreast = Point {
                    latitude: point.latitude,
                    ..self.center
                };
                let is_inside = self.center.distance_to_parallel(point.latitude) <= height / 2.0
                    && point.distance_to(abreast) <= width / 2.0;
                is_inside.then(|| self.center.distance_to(point))
            }
        }
    }

    /// Metres from the center to the furthest point.
    pub fn reach(self) -> f64 {
        match self.shape {
            Shape::Circle { radius } => radius,
            Shape::Box { width, height } => width.hypot(height) / 2.0,
        }
    }

    /// The south-west and north-east corners of a box around it. They may lie off the map.
    pub fn bounds(self) -> (Point, Point) {
        let (sideways, upwards) = match self.shape {
            Shape::Circle { radius } => (radius, radius),
            Shape::Box { width, height } => (width / 2.0, height / 2.0),
        };
        let latitudes = upwards / EARTH_RADIUS / DEGREE;
        // A metre spans the most longitude at the edge that is nearer to a pole.
        let edge = self.center.latitude.abs() + latitudes;
        let longitudes = sideways / EARTH_RADIUS / (edge * DEGREE).cos() / DEGREE;
        let corner = |sign: f64| Point {
            longitude: self.center.longitude + sign * longitudes,
            latitude: self.center.latitude + sign * latitudes,
        };
        (corner(-1.0), corner(1.0))
    }
}
