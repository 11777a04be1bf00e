//! What the turns of one contender gave.

use gak_probe::{Outcome, Percentiles, Wait};
use serde::Serialize;

use crate::contenders::{Contender, Medium, Side};

/// The fixed offered rates, in messages a second.
pub const RATES: [u64; 2] = [10_000, 500_000];

/// One turn.
#[derive(Default, Serialize)]
pub struct Sample {
    pub flood: Outcome,
    pub round_trip: Option<Percentiles>,
    /// At each of [`RATES`].
    pub paced: [Option<Outcome>; 2],
}

#[derive(Serialize)]
pub struct Row {
    pub name: &'static str,
    pub side: Side,
    pub medium: Medium,
    pub wait: Wait,
    pub samples: Vec<Sample>,
}

impl Row {
    pub fn new(contender: &Contender) -> Self {
        let Contender { name, side, medium, wait, .. } = *contender;
        Self { name, side, medium, wait, samples: Vec::new() }
    }

    pub fn waiting(&self) -> &'static str {
        if self.wait == Wait::Spin { "spin" } else { "block" }
    }

    /// The median over the turns that have the figure.
    pub fn median(&self, figure: impl Fn(&Sample) -> Option<f64>) -> Option<f64> {
        median(self.samples.iter().filter_map(figure))
    }

    pub fn per_s(&self) -> Option<f64> {
        self.median(|sample| Some(sample.flood.per_s))
    }

    pub fn p50_us(&self) -> Option<f64> {
        self.median(|sample| Some(sample.round_trip?.p50_us))
    }

    pub fn p99_us(&self) -> Option<f64> {
        self.median(|sample| Some(sample.round_trip?.p99_us))
    }
}

pub fn median(values: impl IntoIterator<Item = f64>) -> Option<f64> {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    let upper = values.get(values.len() / 2)?;
    Some(values[(values.len() - 1) / 2].midpoint(*upper))
}
