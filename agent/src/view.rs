//! How a controller wants its picture tailored.

use std::time::Duration;

use gak::Tag;
use gak_interest::retained::Header;
use serde::{Deserialize, Serialize};

use crate::filter::MAX_COMPARISONS;
use crate::{Error, Filter};

const MIN_BUDGET: u64 = 1_000;
const MIN_RATE: f64 = 0.001;
const MAX_URGENT_TAGS: usize = 256;

/// What the agent leaves out of a controller's picture. The default leaves out nothing.
///
/// All but the budget and the urgent tags apply only to updates with an entity header.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[must_use]
pub struct View {
    pub(crate) filter: Filter,
    max_rate: Option<f64>,
    thinning: Vec<(Filter, f64)>,
    pub(crate) error_bound: Option<f64>,
    pub(crate) budget: Option<u64>,
    urgent_from: u8,
    urgent_tags: Vec<Tag>,
}

impl Default for View {
    fn default() -> Self {
        Self {
            filter: Filter::all(),
            max_rate: None,
            thinning: Vec::new(),
            error_bound: None,
            budget: None,
            urgent_from: 128,
            urgent_tags: Vec::new(),
        }
    }
}

impl View {
    /// Everything on the subscribed tags.
    pub fn new() -> Self {
        Self::default()
    }

    /// Only the entities that pass. One that stops passing is reported as having left.
    pub fn filter(self, filter: Filter) -> Self {
        Self { filter, ..self }
    }

    /// At most this many updates a second for each entity: always its latest.
    pub fn max_rate(self, per_second: f64) -> Self {
        Self { max_rate: Some(per_second), ..self }
    }

    /// Another rate for some entities, such as far ones. The first that matches applies.
    pub fn thin(mut self, which: Filter, per_second: f64) -> Self {
        self.thinning.push((which, per_second));
        self
    }

    /// A predictive contract: an entity's motion is sent only when
    /// [dead reckoning](crate::Entity::position_at) would be out by more than this.
    /// Any other change to it is sent as usual.
    pub fn error_bound(self, metres: f64) -> Self {
        Self { error_bound: Some(metres), ..self }
    }

    /// The most that the agent may send, packet headers included.
    pub fn budget(self, bytes_per_second: u64) -> Self {
        Self { budget: Some(bytes_per_second), ..self }
    }

    /// Updates of this priority and above, 128 by default, go first and are never thinned.
    pub fn urgent_from(self, priority: u8) -> Self {
        Self { urgent_from: priority, ..self }
    }

    /// Makes everything on a tag urgent, with or without a header.
    pub fn urgent_tag(mut self, tag: impl Into<Tag>) -> Self {
        self.urgent_tags.push(tag.into());
        self
    }

    pub(crate) fn check(&self) -> Result<(), Error> {
        let thinning = self.thinning.iter();
        let size =
            self.filter.size() + thinning.clone().map(|(f, _)| f.size().max(1)).sum::<usize>();
        let mut rates = thinning.map(|&(_, rate)| rate).chain(self.max_rate);
        let fault = if size > MAX_COMPARISONS {
            format!("its filters have {size} comparisons, and the limit is {MAX_COMPARISONS}")
        } else if let Some(rate) = rates.find(|rate| !(MIN_RATE..).contains(rate)) {
            format!("a rate is at least {MIN_RATE} updates a second, not {rate}")
        } else if let Some(bound) = self.error_bound.filter(|b| !(0.0..f64::MAX).contains(b)) {
            format!("an error bound is zero or more metres, not {bound}")
        } else if let Some(budget) = self.budget.filter(|&budget| budget < MIN_BUDGET) {
            format!("a budget is at least {MIN_BUDGET} bytes a second, not {budget}")
        } else if self.urgent_tags.len() > MAX_URGENT_TAGS {
            format!("it has over {MAX_URGENT_TAGS} urgent tags")
        } else {
            return Ok(());
        };
        Err(Error::Invalid(format!("the view is not acceptable: {fault}")))
    }

    pub(crate) fn is_urgent(&self, tag: Tag, header: Option<&Header>) -> bool {
        let priority = header.and_then(|header| header.fields.as_ref()).map(|f| f.priority);
        priority >= Some(self.urgent_from) || self.urgent_tags.contains(&tag)
    }

    /// The least time between two updates of this entity.
    pub(crate) fn interval(&self, header: &Header) -> Duration {
        let thinned = self.thinning.iter().find(|(which, _)| which.passes(header));
        let rate = thinned.map(|&(_, rate)| rate).or(self.max_rate);
        rate.map_or(Duration::ZERO, |rate| Duration::from_secs_f64(rate.recip()))
    }

    /// How long updates may wait to share a packet. A controller that asks for fewer bytes would
    /// not want them spent on packet headers.
    pub(crate) fn bundling(&self) -> Duration {
        let thinned = self.error_bound.or(self.max_rate).is_some() || !self.thinning.is_empty();
        let least = Duration::from_millis(if thinned { 20 } else { 1 });
        let one_packet = self.budget.map_or(0, |budget| 1_200_000 / budget);
        Duration::from_millis(one_packet.min(50)).max(least)
    }
}
