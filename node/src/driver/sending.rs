//! When updates leave.
//!
//! A lone update is sent at once, by the thread that publishes it. A [burst](super::burst) leaves as
//! bundles fill. Its tail leaves when the application slows down, waits or flushes, or else after a
//! fraction of a millisecond.

use std::cell::LazyCell;
use std::time::Duration;

use gak::{NodeId, Tag};
use gak_addresser::Flush;
use gak_channels::Time;

use super::{Driver, Guard, State};
use crate::{Delivery, Error};

impl Driver {
    /// Queues an update, waiting up to `patience` for room.
    ///
    /// From here to the bundle, the path is inlined by force. Passed through memory, an update is
    /// stored by field and loaded whole, and that load waits for the last payload's copy to end.
    #[inline(always)]
    pub(crate) fn queue(
        &self,
        state: &mut Guard<'_>,
        (tag, payload, delivery): (Tag, &[u8], Delivery),
        skip: &[NodeId],
        patience: Duration,
    ) -> Result<(), Error> {
        match self.try_queue(state, (tag, payload, delivery), skip) {
            Ok(()) => Ok(()),
            Err(Error::Backpressure) => {
                self.queue_later(state, (tag, payload, delivery), skip, patience)
            }
            Err(error) => Err(error),
        }
    }

    #[cold]
    fn queue_later(
        &self,
        state: &mut Guard<'_>,
        update: (Tag, &[u8], Delivery),
        skip: &[NodeId],
        patience: Duration,
    ) -> Result<(), Error> {
        let attempt = |state: &mut State| match self.try_queue(state, update, skip) {
            Err(Error::Backpressure) => None,
            outcome => Some(outcome),
        };
        self.wait_for(state, patience, attempt)?.unwrap_or(Err(Error::Backpressure))
    }

    #[inline(always)]
    pub(crate) fn try_queue(
        &self,
        state: &mut State,
        (tag, payload, delivery): (Tag, &[u8], Delivery),
        skip: &[NodeId],
    ) -> Result<(), Error> {
        if state.closed {
            return Err(Error::Closed);
        }
        let protocol = &mut state.engine.protocol;
        if protocol.publish(tag, payload, delivery, skip)? {
            state.delivered_here = true;
        }
        if protocol.addresser.is_ripe() {
            self.send(state, || self.now(), Flush::Complete);
        }
        Ok(())
    }

    /// Sends what was just queued, unless it is part of a burst.
    #[inline]
    pub(crate) fn dispatch(&self, state: &mut State) {
        if !state.burst.needs_look() {
            return;
        }
        if state.burst.is_over() {
            // The first since a wait, and likely an answer: even the clock can wait for it.
            let sent = LazyCell::new(|| self.now());
            self.send(state, || *sent, Flush::All);
            return state.burst.begin(*sent);
        }
        let now = self.now();
        match state.burst.hold(now) {
            Some(tail_at) => self.set_alarm(state, tail_at),
            None => self.send_so_far(state, now),
        }
    }

    /// Sends all that is queued, and watches for more.
    pub(super) fn send_so_far(&self, state: &mut State, now: Time) {
        self.send(state, || now, Flush::All);
        state.burst.sent(now..self.now());
    }

    /// Sends all that is queued. The next update counts as a lone one.
    #[inline]
    pub(crate) fn end_burst(&self, state: &mut State, clock: impl Fn() -> Time) {
        state.burst.end();
        self.send(state, clock, Flush::All);
    }

    fn send(&self, state: &mut State, clock: impl Fn() -> Time, flush: Flush) {
        let tick_at = state.engine.send(clock, flush);
        self.schedule(state, tick_at);
    }
}
