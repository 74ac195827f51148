//! An area with straight edges on the flat map, so it never crosses the 180th meridian.

use super::sphere::Point;

pub struct Polygon(pub Vec<Point>);

impl Polygon {
    /// Whether a ray from `point` to the east crosses an odd number of edges.
    pub fn contains(&self, point: Point) -> bool {
        let edges = self.0.iter().zip(self.0.iter().cycle().skip(1));
        let crossed = edges.filter(|(from, to)| {
            let (east, north) = (to.longitude - from.longitude, to.latitude - from.latitude);
            (from.latitude > point.latitude) != (to.latitude > point.latitude)
                && point.longitude
                    < from.longitude + east * (point.latitude - from.latitude) / north
        });
        crossed.count() % 2 == 1
    }

    /// The point on the surface above the mean of the vertices. Distances are measured from it.
    pub fn center(&self) -> Point {
        let [x, y, z] = self.0.iter().fold([0.0_f64; 3], |[x, y, z], vertex| {
            let (east, north) = (vertex.longitude.to_radians(), vertex.latitude.to_radians());
            let radius = north.cos();
            [
                x + radius * east.cos(),
                y + radius * east.sin(),
                z + north.sin(),
            ]
        });
        Point {
            longitude: y.atan2(x).to_degrees(),
            latitude: z.atan2(x.hypot(y)).to_degrees(),
        }
    }

    /// The south-west and north-east corners of a box around it.
    pub fn bounds(&self) -> (Point, Point) {
        let corner = |pick: fn(f64, f64) -> f64| {
            let extreme = self.0.iter().copied().reduce(|a, b| Point {
                longitude: pick(a.longitude, b.longitude),
                latitude: pick(a.latitude, b.latitude),
            });
            extreme.unwrap_or_default()
        };
        (corner(f64::min), corner(f64::max))
    }
}
