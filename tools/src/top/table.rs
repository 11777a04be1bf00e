//! Columns of text that fit a terminal.

use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

/// The widest that a cell grows, in columns.
const MAX_CELL: usize = 24;

/// How a line is drawn.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Style {
    Plain,
    Heading,
    Trouble,
}

pub(super) type Line = (Style, String);

/// Cuts `text` to `width` columns. Control characters go, since hosts choose their own names.
pub(super) fn fit(text: &str, width: usize) -> String {
    let clean: String = text.chars().map(|c| if c.is_control() { '?' } else { c }).collect();
    if clean.width() <= width {
        return clean;
    }
    let mut used = 0;
    let kept = clean.chars().take_while(|c| {
        used += c.width().unwrap_or(0);
        used < width
    });
    kept.chain((width > 0).then_some('…')).collect()
}

/// A heading and at most `most` more lines. The first column is text, and the rest align right.
pub(super) fn table<const N: usize>(
    heading: [&str; N],
    mut rows: Vec<(Style, [String; N])>,
    most: usize,
) -> Vec<Line> {
    let hidden = if rows.len() > most { rows.split_off(most.saturating_sub(1)).len() } else { 0 };
    rows.insert(0, (Style::Heading, heading.map(String::from)));
    rows.iter_mut().flat_map(|(_, cells)| cells).for_each(|cell| *cell = fit(cell, MAX_CELL));
    let widths: [_; N] = std::array::from_fn(|at| {
        rows.iter().map(|(_, cells)| cells[at].width()).max().unwrap_or(0)
    });
    let line = |(style, cells): &(Style, [String; N])| {
        let padded = cells.iter().zip(widths).enumerate().map(|(at, (cell, width))| {
            let padding = " ".repeat(width - cell.width());
            if at == 0 { format!("{cell}{padding}") } else { format!("  {padding}{cell}") }
        });
        (*style, padded.collect())
    };
    let more = (hidden > 0).then(|| (Style::Plain, format!("and {hidden} more")));
    rows.iter().map(line).chain(more).collect()
}

/// Three or four figures, with an SI prefix.
pub(super) fn amount(value: f64) -> String {
    let prefixes = [(1e18, "E"), (1e15, "P"), (1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")];
    match prefixes.into_iter().find(|&(scale, _)| value >= f64::max(scale, 1e4)) {
        Some((scale, prefix)) => format!("{:.1}{prefix}", value / scale),
        None if value > 0.0 && value < 1.0 => format!("{value:.1}"),
        None => format!("{value:.0}"),
    }
}

pub(super) fn percent(part: f64, whole: f64) -> String {
    if whole > 0.0 { format!("{:.1}%", 100.0 * part / whole) } else { "-".into() }
}
