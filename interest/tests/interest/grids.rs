use std::f64::consts::{FRAC_PI_3, FRAC_PI_6};

use fastrand::Rng;
use gak::TagSet;
use gak_interest::{Area, Class, Grid, Interest, Point, Tiers};

use crate::{heading, plus, within};

/// The distance from a point to a convex polygon whose corners run anticlockwise.
fn distance_to([x, y]: [f64; 2], corners: &[[f64; 2]]) -> f64 {
    let (mut nearest, mut inside) = (f64::INFINITY, true);
    for (&[ax, ay], &[bx, by]) in corners.iter().zip(corners.iter().cycle().skip(1)) {
        let (ex, ey, px, py) = (bx - ax, by - ay, x - ax, y - ay);
        let along = ((px * ex + py * ey) / (ex * ex + ey * ey)).clamp(0.0, 1.0);
        nearest = nearest.min((px - along * ex).hypot(py - along * ey));
        inside &= ex * py - ey * px >= 0.0;
    }
    if inside { 0.0 } else { nearest }
}

/// Compares circles with every cell of a patch, each given by its centre and corners.
fn circles_match(grid: &Grid, cell: impl Fn(f64, f64) -> ([f64; 2], Vec<[f64; 2]>)) {
    let indices = (-12..=12).flat_map(|i| (-12..=12).map(move |j| (f64::from(i), f64::from(j))));
    let cells: Vec<_> = indices.map(|(i, j)| cell(i, j)).collect();
    let mut rng = Rng::with_seed(1);
    for _ in 0..300 {
        let centre = [within(&mut rng, 300.0), within(&mut rng, 300.0)];
        let radius = rng.f64().powi(2) * 600.0;
        let touched = cells.iter().filter(|(_, corners)| distance_to(centre, corners) <= radius);
        let expected: TagSet = touched.map(|(middle, _)| grid.tag(*middle)).collect();
        assert_eq!(grid.tags(Area::circle(centre, radius)), expected, "{centre:?} {radius}");
    }
}

#[test]
fn a_circle_has_exactly_the_squares_that_it_touches() {
    circles_match(&Grid::square(100.0).unwrap(), |i, j| {
        let at = |dx: f64, dy: f64| [(i + dx) * 100.0, (j + dy) * 100.0];
        (at(0.5, 0.5), vec![at(0.0, 0.0), at(1.0, 0.0), at(1.0, 1.0), at(0.0, 1.0)])
    });
}

#[test]
fn a_circle_has_exactly_the_hexagons_that_it_touches() {
    circles_match(&Grid::hexagons(100.0).unwrap(), |q, r| {
        let [x, y] = [3f64.sqrt() * (q + r / 2.0) * 100.0, 150.0 * r];
        let corner = |n: i32| (FRAC_PI_6 + FRAC_PI_3 * f64::from(n)).sin_cos();
        ([x, y], (0..6).map(corner).map(|(sin, cos)| [x + 100.0 * cos, y + 100.0 * sin]).collect())
    });
}

#[test]
fn two_rings_of_hexagons_are_19_cells_and_a_step_joins_5_and_leaves_5() {
    for direction in 0..6 {
        let mut interest = Interest::new(Grid::hexagons(2_500.0).unwrap());
        interest.place(1, Area::rings([0.0, 0.0], 2));
        assert_eq!(interest.commit().joined.len(), 19);

        let (sin, cos) = (FRAC_PI_3 * f64::from(direction)).sin_cos();
        interest.place(1, Area::rings([4_330.0 * cos, 4_330.0 * sin], 2));
        let step = interest.commit();
        assert_eq!((step.joined.len(), step.left.len(), interest.tags().len()), (5, 5, 19));
    }
}

#[test]
fn every_point_of_an_area_is_in_its_cells_even_beyond_the_grid() {
    let cubes = Grid::cubes(100.0, [0.0; 3], [900.0, 700.0, 300.0]);
    let mut rng = Rng::with_seed(2);
    for grid in [Grid::square(100.0), Grid::hexagons(100.0), cubes, Grid::earth(50_000.0)] {
        let grid = grid.unwrap();
        for _ in 0..3_000 {
            let spread = [1e3, 1e7, 1e9][rng.usize(..3)];
            let centre = [(); 3].map(|()| within(&mut rng, spread));
            let radius = rng.f64() * 500.0;
            let rim = plus(centre, heading(&mut rng, radius));
            assert!(grid.tags(Area::circle(centre, radius)).contains(grid.tag(rim)), "{grid:?}");
            let inside = [0, 1, 2].map(|i| centre[i] + (rim[i] - centre[i]) * rng.f64());
            assert!(grid.tags(Area::between(centre, rim)).contains(grid.tag(inside)), "{grid:?}");
            assert!(grid.tags(Area::rings(centre, 1)).contains(grid.tag(centre)), "{grid:?}");
        }
    }
}

#[test]
fn nothing_in_range_is_missed_anywhere_on_earth() {
    let mut rng = Rng::with_seed(3);
    for _ in 0..5_000 {
        let size = [500.0, 4_000.0, 300_000.0][rng.usize(..3)];
        let grid = Grid::earth(size).unwrap();
        let near = rng.f64().powi(3);
        let latitude = [90.0, -90.0, 90.0 - near, near - 90.0, within(&mut rng, 90.0)];
        let longitude = [180.0, -180.0, 180.0 - near, near - 180.0, within(&mut rng, 180.0)];
        let height = [0.0, -10_000.0, 12_000.0, 36e6][rng.usize(..4)];
        let centre = Point::geodetic(latitude[rng.usize(..5)], longitude[rng.usize(..5)], height);
        let radius = size * 30.0 * rng.f64().powi(2);
        let tags = grid.tags(Area::circle(centre, radius));
        for share in [1.0, 1.0, 1.0, 1.0, 1.0, 1.0, rng.f64(), rng.f64(), 0.0] {
            let target = plus(centre.0, heading(&mut rng, radius * share));
            assert!(tags.contains(grid.tag(target)), "{centre:?} {radius} {size} {target:?}");
        }
    }
}

#[test]
fn what_is_well_out_of_range_is_left_out_anywhere_on_earth() {
    let (grid, mut rng) = (Grid::earth(2_000.0).unwrap(), Rng::with_seed(4));
    for (latitude, longitude) in [(0.0, 180.0), (90.0, 0.0), (-89.97, 10.0), (60.0, -179.99)] {
        let centre = Point::geodetic(latitude, longitude, 0.0);
        let tags = grid.tags(Area::circle(centre, 5_000.0));
        for _ in 0..5_000 {
            let latitude = (latitude + within(&mut rng, 0.3)).clamp(-90.0, 90.0);
            let turn = if latitude.abs() > 89.0 { 180.0 } else { 0.5 };
            let target = Point::geodetic(latitude, longitude + within(&mut rng, turn), 0.0);
            assert!(centre.distance(target) < 10_000.0 || !tags.contains(grid.tag(target)));
        }
    }
}

#[test]
fn geodetic_positions_lie_on_the_wgs_84_ellipsoid() {
    let near = |point: Point, expected| point.distance(Point(expected)) < 0.01;
    assert!(near(Point::geodetic(0.0, 90.0, 100.0), [0.0, 6_378_237.0, 0.0]));
    assert!(near(Point::geodetic(-90.0, 0.0, 0.0), [0.0, 0.0, -6_356_752.314]));
}

#[test]
fn all_of_56_million_cells_are_one_range() {
    let far_corner = [700e3, 500e3, 20e3];
    let grid = Grid::cubes(500.0, [0.0; 3], far_corner).unwrap();
    for area in [Area::everywhere(), Area::between([0.0; 3], far_corner)] {
        let tags = grid.tags(area);
        assert_eq!((tags.len(), tags.ranges().len()), (56_000_000, 1));
    }
}

#[test]
fn classes_keep_the_same_place_apart() {
    let (grid, radio) = (Grid::square(100.0).unwrap(), Class::new(7));
    let tags = grid.tags(Area::circle([0.0, 0.0], 500.0).class(radio));
    let cell = grid.tag([10.0, 10.0]);
    assert!(tags.contains(radio.tag(cell)));
    assert!(!tags.contains(cell) && !tags.contains(Class::new(8).tag(cell)));
}

#[test]
fn each_tier_hears_its_share_of_updates() {
    let (grid, tiers) = (Grid::square(100.0).unwrap(), Tiers::new([5, 20]).unwrap());
    let (class, here) = (Class::new(3), [0.0, 0.0]);
    for (tier, expected) in [(0, 100), (1, 20), (2, 5), (9, 5)] {
        let mut interest = Interest::new(grid.clone());
        interest.place_all(1, tiers.areas(Area::circle(here, 10.0).class(class), tier));
        interest.commit();
        let tags = (0..100).map(|update| tiers.class(class, update).tag(grid.tag(here)));
        assert_eq!(tags.filter(|&tag| interest.contains(tag)).count(), expected);
    }
}

#[test]
fn unusable_grids_and_tiers_are_refused() {
    for size in [0.0, -1.0, f64::NAN, f64::INFINITY] {
        assert!(Grid::square(size).unwrap_err().to_string().contains("cell size"));
    }
    assert!(Grid::earth(1.0).unwrap_err().to_string().contains("larger cells"));
    assert!(Grid::cubes(1.0, [0.0, 5.0], [9.0, 1.0]).unwrap_err().to_string().contains("y axis"));
    assert!(Tiers::new([4, 6]).is_err() && Tiers::new([0]).is_err());
}

#[test]
fn an_area_that_is_not_a_number_covers_everything() {
    for grid in [Grid::square(10.0), Grid::hexagons(10.0), Grid::earth(1_000.0)] {
        let grid = grid.unwrap();
        let everything = grid.tags(Area::everywhere());
        for odd in [f64::NAN, f64::INFINITY, f64::MAX] {
            assert_eq!(grid.tags(Area::circle([1e6, 1.0], odd)), everything);
            assert!(everything.contains(grid.tag([odd, -odd, odd])));
        }
        assert_eq!(grid.tags(Area::circle([f64::NAN, 1.0], 1.0)), everything);
    }
}
