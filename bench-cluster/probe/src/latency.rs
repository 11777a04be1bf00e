//! Distributions of latency.

use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

/// Latencies of up to a minute, to three significant figures. Recording never allocates.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(from = "Vec<(u64, u64)>", into = "Vec<(u64, u64)>")]
pub struct Latencies(Histogram<u64>);

/// The points of a distribution that reports show.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Percentiles {
    /// The median.
    pub p50_us: f64,
    /// The 99th percentile.
    pub p99_us: f64,
}

impl Latencies {
    const MAX_NS: u64 = 60_000_000_000;

    /// Adds one.
    #[inline]
    pub fn record(&mut self, latency_ns: u64) {
        self.0.saturating_record(latency_ns);
    }

    /// Adds all of another's.
    pub fn merge(&mut self, other: &Self) {
        self.0 += &other.0;
    }

    /// Summarises them, if there are any.
    pub fn percentiles(&self) -> Option<Percentiles> {
        let at = |quantile| self.0.value_at_quantile(quantile) as f64 / 1e3;
        (!self.0.is_empty()).then(|| Percentiles { p50_us: at(0.5), p99_us: at(0.99) })
    }
}

impl Default for Latencies {
    fn default() -> Self {
        Self(Histogram::new_with_max(Self::MAX_NS, 3).expect("the bounds are valid"))
    }
}

impl From<Vec<(u64, u64)>> for Latencies {
    fn from(buckets: Vec<(u64, u64)>) -> Self {
        let mut latencies = Self::default();
        for (latency_ns, count) in buckets {
            latencies.0.saturating_record_n(latency_ns, count);
        }
        latencies
    }
}

impl From<Latencies> for Vec<(u64, u64)> {
    fn from(latencies: Latencies) -> Self {
        let buckets = latencies.0.iter_recorded();
        buckets.map(|bucket| (bucket.value_iterated_to(), bucket.count_at_value())).collect()
    }
}
