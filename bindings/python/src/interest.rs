//! Grids and areas of interest.

use gak_interest::{Class, Point};
use pyo3::prelude::*;

use crate::invalid;

fn point(coordinates: Vec<f64>) -> PyResult<Point> {
    match coordinates[..] {
        [x, y] => Ok([x, y].into()),
        [x, y, z] => Ok([x, y, z].into()),
        _ => Err(invalid(format!("a position has 2 or 3 coordinates, not {}", coordinates.len()))),
    }
}

/// The Earth-centred position of a WGS 84 latitude, longitude and height.
#[pyfunction]
#[pyo3(signature = (latitude_deg, longitude_deg, height_m = 0.0))]
pub(crate) fn geodetic(latitude_deg: f64, longitude_deg: f64, height_m: f64) -> (f64, f64, f64) {
    Point::geodetic(latitude_deg, longitude_deg, height_m).0.into()
}

/// A division of the world into cells, each with a tag. All hosts must use the same one.
#[pyclass(frozen, module = "gak")]
pub(crate) struct Grid(gak_interest::Grid);

#[pymethods]
impl Grid {
    /// Squares on a plane.
    #[staticmethod]
    fn square(size_m: f64) -> PyResult<Self> {
        gak_interest::Grid::square(size_m).map(Self).map_err(invalid)
    }

    /// Hexagons on a plane, `radius_m` from centre to corner.
    #[staticmethod]
    fn hexagons(radius_m: f64) -> PyResult<Self> {
        gak_interest::Grid::hexagons(radius_m).map(Self).map_err(invalid)
    }

    /// Cubes between two corners.
    #[staticmethod]
    fn cubes(size_m: f64, low: Vec<f64>, high: Vec<f64>) -> PyResult<Self> {
        gak_interest::Grid::cubes(size_m, point(low)?, point(high)?).map(Self).map_err(invalid)
    }

    /// Cells about `size_m` square over the whole Earth. Positions come from `geodetic`.
    #[staticmethod]
    fn earth(size_m: f64) -> PyResult<Self> {
        gak_interest::Grid::earth(size_m).map(Self).map_err(invalid)
    }

    /// The tag on which an entity at `position` publishes. Each class has its own for every cell.
    #[pyo3(signature = (position, *, traffic_class = 0))]
    fn tag(&self, position: Vec<f64>, traffic_class: u16) -> PyResult<u64> {
        Ok(Class::new(traffic_class).tag(self.0.tag(point(position)?)).0)
    }
}

/// A part of the world that an entity wants to hear about.
#[pyclass(frozen, module = "gak")]
pub(crate) struct Area(gak_interest::Area);

#[pymethods]
impl Area {
    /// Everything within `radius_m` of `centre`.
    #[staticmethod]
    #[pyo3(signature = (centre, radius_m, *, traffic_class = 0))]
    fn circle(centre: Vec<f64>, radius_m: f64, traffic_class: u16) -> PyResult<Self> {
        Ok(Self(
            gak_interest::Area::circle(point(centre)?, radius_m).class(Class::new(traffic_class)),
        ))
    }

    /// The box between two opposite corners.
    #[staticmethod]
    #[pyo3(signature = (corner, opposite, *, traffic_class = 0))]
    fn between(corner: Vec<f64>, opposite: Vec<f64>, traffic_class: u16) -> PyResult<Self> {
        let area = gak_interest::Area::between(point(corner)?, point(opposite)?);
        Ok(Self(area.class(Class::new(traffic_class))))
    }

    /// Every cell.
    #[staticmethod]
    #[pyo3(signature = (*, traffic_class = 0))]
    fn everywhere(traffic_class: u16) -> Self {
        Self(gak_interest::Area::everywhere().class(Class::new(traffic_class)))
    }
}

/// The areas that one node's entities sense. `Node.sync` turns them into subscriptions.
#[pyclass(module = "gak")]
pub(crate) struct Interest(pub(crate) gak_interest::Interest);

#[pymethods]
impl Interest {
    #[new]
    fn new(grid: &Grid) -> Self {
        Self(gak_interest::Interest::new(grid.0.clone()))
    }

    /// Gives `entity` these areas, in place of any that it had.
    #[pyo3(signature = (entity, *areas))]
    fn place(&mut self, entity: u64, areas: Vec<PyRef<'_, Area>>) {
        self.0.place_all(entity, areas.iter().map(|area| area.0));
    }

    /// Forgets `entity`, if it was placed.
    fn remove(&mut self, entity: u64) {
        self.0.remove(entity);
    }
}
