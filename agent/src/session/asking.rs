//! What this side wants from its peer, told as changes and retold on each new connection.

use std::time::{Duration, Instant};

use gak::TagSet;

use crate::View;
use crate::sets::without;
use crate::wire::{Frame, Interest};

/// Changes within this time travel as one.
const COALESCE: Duration = Duration::from_millis(10);

#[derive(Default)]
pub(crate) struct Asking {
    pub(crate) tags: TagSet,
    pub(crate) view: View,
    /// Makes the view's filter soft state, sent three times in this period.
    pub(crate) lease: Option<Duration>,
    /// Raise it after any change. Nothing is asked at zero.
    pub(crate) revision: u64,
    told: Option<Told>,
}

struct Told {
    tags: TagSet,
    view: View,
    revision: u64,
    at: Instant,
    view_at: Instant,
}

impl Asking {
    pub(crate) fn rewind(&mut self) {
        self.told = None;
    }

    /// When there is next something to tell.
    pub(crate) fn due(&self, now: Instant) -> Option<Instant> {
        match &self.told {
            None => (self.revision > 0).then_some(now),
            Some(told) if told.revision != self.revision => Some(told.at + COALESCE),
            Some(told) => self.lease.map(|lease| told.view_at + lease / 3),
        }
    }

    /// The view comes before the tags, so that no tag is ever sent untailored.
    pub(crate) fn frames(&mut self, now: Instant) -> Vec<Frame> {
        let mut frames = Vec::new();
        if self.due(now).is_none_or(|due| due > now) {
            return frames;
        }
        let told = self.told.take();
        let fresh = |told: &&Told| {
            told.view == self.view && self.lease.is_none_or(|lease| now < told.view_at + lease / 3)
        };
        let view_at = told.as_ref().filter(fresh).map(|told| told.view_at).unwrap_or_else(|| {
            let lease_ms = self.lease.map(|lease| lease.as_millis() as u32);
            frames.push(Frame::View { view: Box::new(self.view.clone()), lease_ms });
            now
        });
        if told.as_ref().is_none_or(|told| told.revision != self.revision) {
            let afresh = told.is_none();
            let before = told.map(|told| told.tags).unwrap_or_default();
            let (join, leave) = (without(&self.tags, &before), without(&before, &self.tags));
            frames.push(Frame::Interest(Interest { revision: self.revision, afresh, join, leave }));
        }
        let (tags, view) = (self.tags.clone(), self.view.clone());
        self.told = Some(Told { tags, view, revision: self.revision, at: now, view_at });
        frames
    }
}
