//! Grids and areas of interest.

use std::mem::MaybeUninit;

use ::gak_interest::{Area, Class, Grid, Interest, Point};

use crate::gak_node;
use crate::status::{create, free, gak_status, guard, invalid, required};

/// A position in metres. On an Earth grid the axes are Earth-centred, as in DIS.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct gak_point {
    /// East, on a plane.
    pub x: f64,
    /// North, on a plane.
    pub y: f64,
    /// Height, which the grids on a plane ignore.
    pub z: f64,
}

impl From<gak_point> for Point {
    fn from(gak_point { x, y, z }: gak_point) -> Self {
        Self([x, y, z])
    }
}

/// A division of the world into cells, each with a tag. All hosts must use the same one.
pub struct gak_grid(Grid);

/// The areas that one node's entities sense, merged into that node's subscriptions.
pub struct gak_interest(Interest);

/// The Earth-centred position of a WGS 84 latitude, longitude and height.
#[unsafe(no_mangle)]
pub extern "C" fn gak_geodetic(latitude_deg: f64, longitude_deg: f64, height_m: f64) -> gak_point {
    let Point([x, y, z]) = Point::geodetic(latitude_deg, longitude_deg, height_m);
    gak_point { x, y, z }
}

/// Squares on a plane.
#[unsafe(no_mangle)]
pub extern "C" fn gak_grid_square(
    size_m: f64,
    out: Option<&mut MaybeUninit<Option<Box<gak_grid>>>>,
) -> gak_status {
    create(out, || Grid::square(size_m).map(gak_grid).map_err(invalid))
}

/// Hexagons on a plane, `radius_m` from centre to corner.
#[unsafe(no_mangle)]
pub extern "C" fn gak_grid_hexagons(
    radius_m: f64,
    out: Option<&mut MaybeUninit<Option<Box<gak_grid>>>>,
) -> gak_status {
    create(out, || Grid::hexagons(radius_m).map(gak_grid).map_err(invalid))
}

/// Cubes between two corners.
#[unsafe(no_mangle)]
pub extern "C" fn gak_grid_cubes(
    size_m: f64,
    low: gak_point,
    high: gak_point,
    out: Option<&mut MaybeUninit<Option<Box<gak_grid>>>>,
) -> gak_status {
    create(out, || Grid::cubes(size_m, low, high).map(gak_grid).map_err(invalid))
}

/// Cells about `size_m` square over the whole Earth.
#[unsafe(no_mangle)]
pub extern "C" fn gak_grid_earth(
    size_m: f64,
    out: Option<&mut MaybeUninit<Option<Box<gak_grid>>>>,
) -> gak_status {
    create(out, || Grid::earth(size_m).map(gak_grid).map_err(invalid))
}

/// The tag on which an entity at `position` publishes. Each `traffic_class`, such as vehicles or
/// a radio net, has its own tag for every cell; 0 is the usual one.
#[unsafe(no_mangle)]
pub extern "C" fn gak_grid_tag(
    grid: Option<&gak_grid>,
    traffic_class: u16,
    position: gak_point,
    out: Option<&mut MaybeUninit<u64>>,
) -> gak_status {
    guard(|| {
        let cell = required(grid, "grid")?.0.tag(position);
        required(out, "out")?.write(Class::new(traffic_class).tag(cell).0);
        Ok(())
    })
}

/// Frees a grid. An interest that was made from it does not need it. Null is allowed.
#[unsafe(no_mangle)]
pub extern "C" fn gak_grid_free(grid: Option<Box<gak_grid>>) {
    free(grid);
}

/// An interest in nothing yet.
#[unsafe(no_mangle)]
pub extern "C" fn gak_interest_new(
    grid: Option<&gak_grid>,
    out: Option<&mut MaybeUninit<Option<Box<gak_interest>>>>,
) -> gak_status {
    create(out, || Ok(gak_interest(Interest::new(required(grid, "grid")?.0.clone()))))
}

fn place(interest: Option<&mut gak_interest>, entity: u64, class: u16, area: Area) -> gak_status {
    guard(|| {
        required(interest, "interest").map(|it| it.0.place(entity, area.class(Class::new(class))))
    })
}

/// Makes `entity` sense everything within `radius_m` of `centre`, in place of its last area.
#[unsafe(no_mangle)]
pub extern "C" fn gak_interest_circle(
    interest: Option<&mut gak_interest>,
    entity: u64,
    traffic_class: u16,
    centre: gak_point,
    radius_m: f64,
) -> gak_status {
    place(interest, entity, traffic_class, Area::circle(centre, radius_m))
}

/// Makes `entity` sense the box between two opposite corners, in place of its last area.
#[unsafe(no_mangle)]
pub extern "C" fn gak_interest_box(
    interest: Option<&mut gak_interest>,
    entity: u64,
    traffic_class: u16,
    corner: gak_point,
    opposite: gak_point,
) -> gak_status {
    place(interest, entity, traffic_class, Area::between(corner, opposite))
}

/// Forgets `entity`, if it was placed.
#[unsafe(no_mangle)]
pub extern "C" fn gak_interest_remove(
    interest: Option<&mut gak_interest>,
    entity: u64,
) -> gak_status {
    guard(|| required(interest, "interest").map(|interest| interest.0.remove(entity)))
}

/// Subscribes `node` to the cells that have come into any area since the last call, and
/// unsubscribes it from those that are in none now. Call it once a frame, always for one node.
#[unsafe(no_mangle)]
pub extern "C" fn gak_interest_sync(
    interest: Option<&mut gak_interest>,
    node: Option<&gak_node>,
) -> gak_status {
    guard(|| {
        let node = required(node, "node")?;
        let changes = required(interest, "interest")?.0.commit();
        Ok(node.handle.change(&changes.joined, &changes.left)?)
    })
}

/// Frees an interest. The node's subscriptions stay as they are. Null is allowed.
#[unsafe(no_mangle)]
pub extern "C" fn gak_interest_free(interest: Option<Box<gak_interest>>) {
    free(interest);
}
