//! Proving that channels work, and noticing when they stop.
//!
//! Idle channels are not probed. Each sender says what it has sent on each channel, and a member
//! that has not heard it asks that sender for a probe. So a fault is found even when it cuts off
//! one sender alone, and a healthy cluster pays only for the tallies.

use std::collections::BTreeSet;
use std::time::Duration;

use gak::{ChannelId, NodeId};
use gak_channels::Time;
use gak_obtainer::ReachAction;

use super::members::LATE;
use super::outbox::To;
use super::{Effect, LOG_INTERVAL, Protocol, Timer};
use crate::Event;
use crate::wire::{LaneTally, Message};

/// How long a probe waits for other hosts to ask for the same one.
const GATHER: Duration = Duration::from_millis(2);

#[derive(Debug, Default)]
pub(super) struct Health {
    /// When the aggregator was last heard on the control channel.
    pub(super) control_heard: Time,
    /// The channels that other hosts want probed.
    probes: BTreeSet<ChannelId>,
    probe: Timer,
    next_warning: Time,
    /// By data channel: the times joined and left.
    pub(super) churn: foldhash::HashMap<ChannelId, (u64, u64)>,
}

impl Health {
    pub(super) fn new(now: Time) -> Self {
        Self { control_heard: now, ..Self::default() }
    }
}

impl Protocol {
    pub(super) fn take_tally(
        &mut self,
        now: Time,
        from: NodeId,
        owner: NodeId,
        held_ms: u32,
        lanes: Vec<LaneTally>,
    ) {
        for &LaneTally { channel, frames, idle } in &lanes {
            if self.reach.is_joined(channel) && self.obtainer.expected(owner, channel) < frames {
                let ago_ms = u64::from(held_ms) + u64::from(idle) * LaneTally::TICK_MS;
                let sent = Time(now.0.saturating_sub(ago_ms * 1_000_000));
                self.suspect(now, channel, owner, sent, Some(frames));
            }
        }
        if from == owner && self.is_aggregator() {
            self.aggregator.hold_tally(now, owner, lanes);
        }
    }

    fn suspect(
        &mut self,
        now: Time,
        channel: ChannelId,
        witness: NodeId,
        sent: Time,
        frames: Option<u64>,
    ) {
        if self.members.get(witness).is_some_and(|peer| peer.is_responsive()) {
            self.reach.suspect(now, channel, witness, sent, frames);
        }
    }

    pub(super) fn take_probe_request(
        &mut self,
        now: Time,
        from: NodeId,
        channel: ChannelId,
        receipt: bool,
    ) {
        if channel == ChannelId::CONTROL || channel.0 < self.limits.channels {
            self.health.probes.insert(channel);
            self.health.probe.by(now + GATHER);
            if receipt {
                self.send(from, Message::Receipt { channel, frames: self.frames_sent(channel) });
            }
        }
    }

    fn frames_sent(&self, channel: ChannelId) -> u64 {
        self.addresser.channel_use().nth(channel.index()).map_or(0, |lane| lane.frames)
    }

    pub(super) fn take_receipt(
        &mut self,
        now: Time,
        from: NodeId,
        channel: ChannelId,
        frames: u64,
    ) {
        if !self.reach.receipted(now, channel) {
            return;
        }
        self.obtainer.write_off(from, channel, frames);
        // Channels tend to die together, and tallies say nothing of the idle ones.
        for other in self.reach.announced().collect::<Vec<_>>() {
            self.suspect(now, other, from, now, None);
        }
    }

    pub(super) fn poll_health(&mut self, now: Time) {
        if self.health.probe.fires(now) {
            for channel in std::mem::take(&mut self.health.probes) {
                self.outbox.push(
                    To::Channel(channel),
                    &Message::Probe { frames: self.frames_sent(channel) },
                );
            }
        }
        if now >= self.health.control_heard + LATE {
            self.health.control_heard = now;
            self.suspect(now, ChannelId::CONTROL, self.members.aggregator(), now, None);
            if self.members.is_alone() {
                // With nobody to ask for a probe, a forgotten membership would never be noticed.
                self.effects.push(Effect::Renew(ChannelId::CONTROL));
            }
        }
        self.reach.poll(now, |sender, channel| self.obtainer.expected(sender, channel));
        for action in self.reach.take_actions() {
            self.act(now, action);
        }
    }

    pub(super) fn health_deadline(&self) -> Time {
        self.reach.deadline().min(self.health.probe.0).min(self.health.control_heard + LATE)
    }

    fn act(&mut self, now: Time, action: ReachAction) {
        match action {
            ReachAction::Join(channel) => {
                self.effects.push(Effect::Join(channel));
                if channel != ChannelId::CONTROL {
                    self.obtainer.channel_joined(channel);
                    self.totals.joins += 1;
                    self.health.churn.entry(channel).or_default().0 += 1;
                }
            }
            ReachAction::Leave(channel) => {
                self.effects.push(Effect::Leave(channel));
                self.totals.leaves += 1;
                self.health.churn.entry(channel).or_default().1 += 1;
            }
            ReachAction::Renew(channel) => self.effects.push(Effect::Renew(channel)),
            ReachAction::Ask { channel, witness, receipt } => {
                // All ask the oldest, so that one probe serves them all.
                let Some(witness) = witness.or(self.members.oldest()) else { return };
                self.send(witness, Message::ProbeMe { channel, receipt });
                if receipt {
                    self.members.doubt(now, witness); // It may be the witness that has died.
                }
            }
            ReachAction::Died(channel) => {
                if channel == ChannelId::CONTROL && !self.config.multicast {
                    return;
                }
                self.warn_of_death(now, channel);
                self.emit(Event::ChannelDead(channel));
            }
            ReachAction::Healed(channel) => {
                tracing::info!(%channel, "a channel reaches this host again");
                self.emit(Event::ChannelHealed(channel));
            }
        }
    }

    /// One line stands for all the channels that die within a while.
    fn warn_of_death(&mut self, now: Time, channel: ChannelId) {
        if now < self.health.next_warning {
            return;
        }
        self.health.next_warning = now + LOG_INTERVAL;
        let name = match channel {
            ChannelId::CONTROL => "the control channel".into(),
            _ => format!("channel {channel}"),
        };
        tracing::warn!(
            "{name} does not reach this host, which is served by unicast until it does; \
             try `gak doctor`"
        );
    }
}
