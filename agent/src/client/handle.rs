//! Subscribing and publishing through an agent.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use gak::{NodeId, Tag, TagSet};
use gak_interest::{Area, Changes, Grid};
use gak_node::{Delivery, MAX_PAYLOAD};

use super::driver::{Shared, State};
use crate::keys::Ranges;
use crate::sets::without;
use crate::wire::{MAX_RANGES, Message};
use crate::{Counts, Error, Fate, Rights, Transport, View};

/// The sending half of a [`Client`](crate::Client). Clones share it.
///
/// Subscriptions are a set, and are restored after every reconnection. One that reaches outside
/// the identity's [rights](Self::rights) is refused whole.
#[derive(Clone)]
pub struct ClientHandle {
    pub(super) shared: Arc<Shared>,
}

impl ClientHandle {
    /// Subscribes to a tag. The state of the entities on it follows.
    pub fn subscribe(&self, tag: impl Into<Tag>) -> Result<(), Error> {
        self.change_tags(&TagSet::from_iter([tag.into()]), &TagSet::new())
    }

    /// Subscribes to a range of tags.
    pub fn subscribe_range(&self, tags: RangeInclusive<Tag>) -> Result<(), Error> {
        self.change_tags(&TagSet::from_iter([tags]), &TagSet::new())
    }

    /// Subscribes to every cell that an area touches.
    pub fn subscribe_area(&self, grid: &Grid, area: Area) -> Result<(), Error> {
        self.change_tags(&grid.tags(area), &TagSet::new())
    }

    /// Follows areas that move or overlap: pass each commit of a [`gak_interest::Interest`].
    pub fn follow(&self, changes: &Changes) -> Result<(), Error> {
        self.change_tags(&changes.joined, &changes.left)
    }

    /// Unsubscribes from a tag. Its entities are reported as having left.
    pub fn unsubscribe(&self, tag: impl Into<Tag>) {
        let tag = tag.into();
        self.unsubscribe_range(tag..=tag);
    }

    /// Unsubscribes from a range of tags.
    pub fn unsubscribe_range(&self, tags: RangeInclusive<Tag>) {
        self.leave(&TagSet::from_iter([tags]));
    }

    /// Unsubscribes from every cell that an area touches.
    pub fn unsubscribe_area(&self, grid: &Grid, area: Area) {
        self.leave(&grid.tags(area));
    }

    /// Says how the picture is to be tailored from now on.
    pub fn set_view(&self, view: View) -> Result<(), Error> {
        view.check()?;
        let mut state = self.shared.state.lock();
        state.session.asking.view = view;
        revise(&mut state);
        Ok(())
    }

    /// Waits until the subscriptions and the view so far are in force in the cluster.
    pub fn wait_live(&self, timeout: Duration) -> Result<(), Error> {
        self.shared.wait(Some(timeout), self.is_live())
    }

    /// [`wait_live`](Self::wait_live), without blocking or a time limit.
    pub async fn live(&self) -> Result<(), Error> {
        self.shared.until(self.is_live()).await
    }

    /// Publishes best effort. While there is no connection the update is dropped and counted.
    pub fn publish(&self, tag: impl Into<Tag>, payload: &[u8]) -> Result<(), Error> {
        self.publish_within(self.shared.timeout, tag.into(), payload, Delivery::BestEffort)
            .map(drop)
    }

    /// Publishes a command: at most once, in order, and across outages. Returns its number,
    /// counting from 1, for [`fate`](Self::fate).
    pub fn publish_reliable(&self, tag: impl Into<Tag>, payload: &[u8]) -> Result<u64, Error> {
        self.publish_within(self.shared.timeout, tag.into(), payload, Delivery::Reliable)
    }

    /// Publishes, or gives [`Error::Backpressure`] at once.
    pub fn try_publish(
        &self,
        tag: impl Into<Tag>,
        payload: &[u8],
        delivery: Delivery,
    ) -> Result<(), Error> {
        self.publish_within(Duration::ZERO, tag.into(), payload, delivery).map(drop)
    }

    /// Publishes, waiting for room without blocking or a time limit.
    pub async fn publish_async(
        &self,
        tag: impl Into<Tag>,
        payload: &[u8],
        delivery: Delivery,
    ) -> Result<(), Error> {
        self.shared.until(send(tag.into(), payload, delivery)?).await.map(drop)
    }

    /// Waits until the agent has everything published so far, and every command has a fate.
    /// A run of commands that were not applied is reported once, by one call.
    pub fn flush(&self, timeout: Duration) -> Result<(), Error> {
        self.shared.wait(Some(timeout), self.is_flushed())
    }

    /// [`flush`](Self::flush), without blocking or a time limit.
    pub async fn flushed(&self) -> Result<(), Error> {
        self.shared.until(self.is_flushed()).await
    }

    /// What became of a command, or `None` while it is under way.
    pub fn fate(&self, command: u64) -> Option<Fate> {
        self.shared.state.lock().session.log.fates.of(command)
    }

    /// What the agent lets this identity read and write.
    pub fn rights(&self) -> Rights {
        let state = self.shared.state.lock();
        Rights::new(state.allowed.read.clone(), state.allowed.write.clone())
    }

    /// Whether there is a connection at this moment.
    pub fn is_connected(&self) -> bool {
        self.transport().is_some()
    }

    /// What carries the connection, while there is one.
    pub fn transport(&self) -> Option<Transport> {
        self.shared.state.lock().transport
    }

    /// What has been sent and received.
    pub fn counts(&self) -> Counts {
        self.shared.state.lock().session.counts
    }

    /// Ends the session without a flush. Calls that would wait give [`Error::Closed`].
    pub fn close(&self) {
        self.shared.close();
    }

    fn change_tags(&self, join: &TagSet, leave: &TagSet) -> Result<(), Error> {
        let mut state = self.shared.state.lock();
        state.check_open()?;
        let outside = without(join, &state.allowed.read);
        if !outside.is_empty() {
            return Err(Error::Forbidden(Ranges(&outside).forbidden("read", &state.allowed.read)));
        }
        let mut tags = without(&state.session.asking.tags, leave);
        tags.union_with(join);
        if tags.ranges().len() > MAX_RANGES {
            return Err(Error::Invalid(format!(
                "subscriptions are limited to {MAX_RANGES} separate ranges"
            )));
        }
        state.session.asking.tags = tags;
        revise(&mut state);
        Ok(())
    }

    fn leave(&self, tags: &TagSet) {
        let mut state = self.shared.state.lock();
        state.session.asking.tags.subtract(tags);
        revise(&mut state);
    }

    fn publish_within(
        &self,
        timeout: Duration,
        tag: Tag,
        payload: &[u8],
        delivery: Delivery,
    ) -> Result<u64, Error> {
        match self.shared.wait(Some(timeout), send(tag, payload, delivery)?) {
            Err(Error::Timeout) => Err(Error::Backpressure),
            result => result,
        }
    }

    fn is_live(&self) -> impl FnMut(&mut State) -> Option<Result<(), Error>> {
        let revision = self.shared.state.lock().session.asking.revision;
        move |state| (state.live >= revision).then_some(Ok(()))
    }

    fn is_flushed(&self) -> impl FnMut(&mut State) -> Option<Result<(), Error>> {
        let mut state = self.shared.state.lock();
        let (last, plain) = (state.session.log.last(), state.session.poll());
        move |state| {
            let fates = &state.session.log.fates;
            if fates.settled() < last || !state.session.has_delivered(plain) {
                return None;
            }
            let failed = fates.after(state.reported).find(|(_, fate)| *fate != Fate::Applied);
            let Some((commands, fate)) = failed else { return Some(Ok(())) };
            state.reported = *commands.end();
            Some(Err(match fate {
                Fate::Refused => Error::Forbidden(format!(
                    "the agent refused commands {} to {}",
                    commands.start(),
                    commands.end()
                )),
                _ => Error::Unknown { commands },
            }))
        }
    }
}

fn revise(state: &mut State) {
    state.session.asking.revision += 1;
    state.session.wake();
}

/// An attempt to queue an update, which has no answer while there is no room.
fn send(
    tag: Tag,
    payload: &[u8],
    delivery: Delivery,
) -> Result<impl FnMut(&mut State) -> Option<Result<u64, Error>> + use<>, Error> {
    if payload.len() > MAX_PAYLOAD {
        return Err(Error::TooLarge { bytes: payload.len(), limit: MAX_PAYLOAD });
    }
    // The agent fills in the sender.
    let message = Message { tag, from: NodeId(0), payload: Bytes::copy_from_slice(payload) };
    Ok(move |state: &mut State| {
        if let Err(ended) = state.check_open() {
            return Some(Err(ended));
        }
        if !state.allowed.write.contains(tag) {
            let reason = Ranges(&TagSet::from_iter([tag])).forbidden("write", &state.allowed.write);
            return Some(Err(Error::Forbidden(reason)));
        }
        let (session, now) = (&mut state.session, Instant::now());
        if delivery == Delivery::Reliable {
            return (!session.log.is_full())
                .then(|| Ok(session.send_reliable(message.clone(), now)));
        }
        (!session.is_plain_full()).then(|| {
            session.send_plain(message.clone(), now);
            Ok(0)
        })
    })
}
