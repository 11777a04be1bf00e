//! What the turns of one contender gave.

use std::time::Duration;

use anyhow::Result;
use gak_probe::{Load, Outcome, Percentiles, Wait};
use serde::Serialize;

use crate::contenders::{Contender, Medium, Side};
use crate::control::{Controlled, Placement};

/// The fixed offered rates, in messages a second.
pub const RATES: [u64; 2] = [10_000, 500_000];
const TRIALS: usize = 5;
const FLOOD: Duration = Duration::from_millis(120);
const PING_PONG: Duration = Duration::from_millis(80);
const PACED: Duration = Duration::from_millis(400);

/// One turn.
#[derive(Default, Serialize)]
pub struct Sample {
    pub floods: Vec<Controlled<Outcome>>,
    pub round_trips: Vec<Controlled<Percentiles>>,
    /// At each of [`RATES`].
    pub paced: [Option<Outcome>; 2],
}

impl Sample {
    /// Several short trials of each kind, so that most fall within one placement. `run` plays one.
    pub fn take(
        latency: bool,
        mut run: impl FnMut(Load, Duration) -> Result<Outcome>,
    ) -> Result<Self> {
        let mut sample = Self::default();
        for _ in (0..TRIALS).filter(|_| latency) {
            let Controlled { value, control_ns } =
                Controlled::run(|| run(Load::PingPong, PING_PONG))?;
            sample.round_trips.extend(value.latency.map(|value| Controlled { value, control_ns }));
        }
        for (paced, rate) in sample.paced.iter_mut().zip(RATES).filter(|_| latency) {
            *paced = Some(run(Load::Paced(rate), PACED)?);
        }
        // Last, so that their backlog delays nothing else.
        for _ in 0..TRIALS {
            sample.floods.push(Controlled::run(|| run(Load::Flood, FLOOD))?);
        }
        Ok(sample)
    }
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

    pub fn floods(&self) -> impl Iterator<Item = &Controlled<Outcome>> {
        self.samples.iter().flat_map(|sample| &sample.floods)
    }

    fn round_trips(&self) -> impl Iterator<Item = &Controlled<Percentiles>> {
        self.samples.iter().flat_map(|sample| &sample.round_trips)
    }

    pub fn controls_ns(&self) -> impl Iterator<Item = f64> {
        let floods = self.floods().map(|flood| flood.control_ns);
        floods.chain(self.round_trips().map(|trips| trips.control_ns)).flatten().flatten()
    }

    pub fn per_s(&self, trials: Trials) -> Option<f64> {
        trials.median(self.floods(), |flood| flood.per_s)
    }

    pub fn p50_us(&self, trials: Trials) -> Option<f64> {
        trials.median(self.round_trips(), |trips| trips.p50_us)
    }

    pub fn p99_us(&self, trials: Trials) -> Option<f64> {
        trials.median(self.round_trips(), |trips| trips.p99_us)
    }
}

/// Which trials a figure is the median of.
#[derive(Clone, Copy)]
pub enum Trials {
    All,
    /// With the control that parts one placement from the other.
    In(Placement, f64),
}

impl Trials {
    /// Fewer in one placement give no figure for it.
    const LEAST: usize = 3;

    fn median<'a, T: 'a>(
        self,
        all: impl Iterator<Item = &'a Controlled<T>>,
        figure: fn(&T) -> f64,
    ) -> Option<f64> {
        let Self::In(placement, boundary_ns) = self else {
            return median(all.map(|trial| figure(&trial.value)));
        };
        let placed: Vec<_> =
            all.filter(|trial| trial.placement(boundary_ns) == Some(placement)).collect();
        median(placed.iter().map(|trial| figure(&trial.value)))
            .filter(|_| placed.len() >= Self::LEAST)
    }
}

pub fn median(values: impl IntoIterator<Item = f64>) -> Option<f64> {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    let upper = values.get(values.len() / 2)?;
    Some(values[(values.len() - 1) / 2].midpoint(*upper))
}
