//! The results as bar charts.

use std::path::Path;

use anyhow::Result;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use crate::Results;
use crate::battles::Cost;
use crate::contenders::{Medium, Side};
use crate::samples::{Row, Trials};
use crate::tables::figure;

const WIDTH: i32 = 760;
const NAMES_WIDTH: i32 = 260;
const BARS_WIDTH: f64 = 430.0;
const LINE: i32 = 22;

/// A title, and bars that share a scale.
type Panel = (String, Vec<(String, Side, f64)>);

pub fn write(results: &Results, directory: &Path) -> Result<()> {
    let pairs = |what: &str, value: fn(&Row) -> Option<f64>| {
        [(Medium::Network, "Network"), (Medium::SharedMemory, "Shared memory")].map(|(on, name)| {
            let bar = |r: &Row| Some((format!("{} ({})", r.name, r.waiting()), r.side, value(r)?));
            let rows = results.rows.iter().filter(|row| row.medium == on);
            (format!("{name}: {what}"), rows.filter_map(bar).collect())
        })
    };
    let throughput =
        pairs("million messages delivered a second", |row| Some(row.per_s(Trials::All)? / 1e6));
    draw(&directory.join("throughput.svg"), throughput.into())?;
    draw(
        &directory.join("round-trip.svg"),
        pairs("median round trip, µs", |row| row.p50_us(Trials::All)).into(),
    )?;

    let costs = results.costs.chunk_by(Cost::same_battle).map(|costs| {
        let bars = costs.iter().map(|cost| {
            let side = if cost.gak == "cover" { Side::Gak } else { Side::Peer };
            (cost.gak.clone(), side, cost.cpu_ns_per_delivery / 1e3)
        });
        (format!("CPU µs a delivery: {}", costs[0].battle()), bars.collect())
    });
    draw(&directory.join("cpu.svg"), costs.collect())
}

fn draw(path: &Path, mut panels: Vec<Panel>) -> Result<()> {
    panels.retain(|(_, bars)| !bars.is_empty());
    if panels.is_empty() {
        return Ok(());
    }
    let lines: usize = panels.iter().map(|(_, bars)| bars.len() + 2).sum();
    let page =
        SVGBackend::new(path, (WIDTH as u32, lines as u32 * LINE as u32)).into_drawing_area();
    page.fill(&WHITE)?;
    let font = |size, side| TextStyle::from(("sans-serif", size)).pos(Pos::new(side, VPos::Center));
    let mut y = 0;
    for (title, mut bars) in panels {
        y += LINE;
        page.draw_text(&title, &font(19, HPos::Left), (10, y - 4))?;
        bars.sort_by(|a, b| b.2.total_cmp(&a.2));
        let longest = bars[0].2;
        for (name, side, value) in bars {
            y += LINE;
            let colour = match side {
                Side::Gak => RGBColor(0, 114, 178),
                Side::Peer => RGBColor(230, 159, 0),
                Side::Raw => RGBColor(170, 170, 170),
            };
            let end = NAMES_WIDTH + (BARS_WIDTH * value / longest).ceil() as i32;
            page.draw_text(&name, &font(16, HPos::Right), (NAMES_WIDTH - 8, y))?;
            page.draw(&Rectangle::new([(NAMES_WIDTH, y - 8), (end, y + 8)], colour.filled()))?;
            page.draw_text(&figure(value), &font(16, HPos::Left), (end + 6, y))?;
        }
        y += LINE;
    }
    Ok(page.present()?)
}
