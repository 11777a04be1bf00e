//! Positions, on a flat map or on the Earth.

/// WGS 84: the equatorial radius, and the square of the eccentricity.
pub(crate) const EARTH_RADIUS_M: f64 = 6_378_137.0;
const ECCENTRICITY_SQUARED: f64 = 6.694_379_990_141_316e-3;

/// A position in metres. On an [Earth grid](crate::Grid::earth) the axes are Earth-centred and
/// Earth-fixed, as in DIS. `[x, y]` and `[x, y, z]` convert into one.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Point(pub [f64; 3]);

impl Point {
    /// The Earth-centred position of a WGS 84 latitude, longitude and height.
    pub fn geodetic(latitude_deg: f64, longitude_deg: f64, height_m: f64) -> Self {
        let (sin_lat, cos_lat) = latitude_deg.to_radians().sin_cos();
        let (sin_lon, cos_lon) = longitude_deg.to_radians().sin_cos();
        let normal = EARTH_RADIUS_M / (1.0 - ECCENTRICITY_SQUARED * sin_lat * sin_lat).sqrt();
        let from_axis = (normal + height_m) * cos_lat;
        let z = (normal * (1.0 - ECCENTRICITY_SQUARED) + height_m) * sin_lat;
        Self([from_axis * cos_lon, from_axis * sin_lon, z])
    }

    /// The straight-line distance to another position, in metres.
    #[inline]
    pub fn distance(self, other: Self) -> f64 {
        let [x, y, z] = [0, 1, 2].map(|axis| self.0[axis] - other.0[axis]);
        (x * x + y * y + z * z).sqrt()
    }

    /// Whether no coordinate is infinite or not a number.
    #[inline]
    pub fn is_finite(self) -> bool {
        self.0.iter().all(|coordinate| coordinate.is_finite())
    }
}

impl From<[f64; 2]> for Point {
    fn from([x, y]: [f64; 2]) -> Self {
        Self([x, y, 0.0])
    }
}

impl From<[f64; 3]> for Point {
    fn from(coordinates: [f64; 3]) -> Self {
        Self(coordinates)
    }
}
