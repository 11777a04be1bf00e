//! Which channels this host has joined, and which of them it has proved to reach it.
//!
//! Senders rely on a channel only for the hosts that announce it, so this one list gives both make
//! before break and healing. A channel is announced once a probe has come over it. It is withdrawn
//! when the map drops it or when probes stop coming, and left once every sender knows.

use std::collections::BTreeMap;
use std::time::Duration;

use gak::{ChannelId, NodeId};
use gak_channels::Time;

/// About how long a snooping switch takes to act on a join.
const JOIN_LATENCY: Duration = Duration::from_millis(20);
/// How long an announcement waits for the rest of a new map's channels.
const GATHER: Duration = Duration::from_millis(100);
/// How long frames sent before a withdrawal get to arrive.
const DRAIN: Duration = Duration::from_millis(20);
const SUSPECT_INTERVAL: Duration = Duration::from_millis(50);
const DEAD_INTERVAL: Duration = Duration::from_secs(1);
/// Probes that were sent but never came, after which a channel is dead.
const MAX_FAILURES: u32 = 5;

/// What [`Reach`] needs done.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReachAction {
    /// Join the channel.
    Join(ChannelId),
    /// Leave it.
    Leave(ChannelId),
    /// Tell the network of the membership again.
    Renew(ChannelId),
    /// Ask for a probe on it.
    Ask {
        /// The channel.
        channel: ChannelId,
        /// Whom to ask, or `None` for any host.
        witness: Option<NodeId>,
        /// Whether the witness should also say by unicast that it sent one.
        receipt: bool,
    },
    /// It does not reach this host.
    Died(ChannelId),
    /// It does again.
    Healed(ChannelId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    /// Wanted, but the fabric allows no more memberships until another channel is left.
    Waiting,
    Confirming,
    Live {
        since: Time,
    },
    Dead,
    /// Wanted again before it was left. Some sender may still be relying on it.
    Returning,
    /// No longer wanted, but still announced.
    Retiring,
    /// Withdrawn in this version of the host's record, which some sender may lack.
    Withdrawn {
        version: u64,
    },
    Draining {
        until: Time,
    },
}

/// A request for proof that a channel works.
#[derive(Clone, Copy, Debug)]
struct Check {
    witness: Option<NodeId>,
    /// The frames that the witness says it has sent. Their arrival is proof too.
    frames: Option<u64>,
    asks: u32,
    failures: u32,
    ask_at: Time,
}

impl Check {
    fn new(witness: Option<NodeId>, frames: Option<u64>, ask_at: Time) -> Option<Self> {
        Some(Self { witness, frames, asks: 0, failures: 0, ask_at })
    }
}

#[derive(Debug)]
struct Membership {
    state: State,
    check: Option<Check>,
}

/// This host's memberships, the control channel's included.
#[derive(Debug)]
pub struct Reach {
    channels: BTreeMap<ChannelId, Membership>,
    /// The most data channels joined at once.
    limit: usize,
    /// When the announcement that is owed can wait no longer.
    announce_by: Time,
    deadline: Time,
    actions: Vec<ReachAction>,
}

impl Reach {
    /// Wants the control channel alone.
    pub fn new(limit: u16) -> Self {
        let control = Membership { state: State::Waiting, check: None };
        Self {
            channels: BTreeMap::from([(ChannelId::CONTROL, control)]),
            limit: limit.into(),
            announce_by: Time::NEVER,
            deadline: Time::ZERO,
            actions: Vec::new(),
        }
    }

    /// Sets the data channels to be on, in ascending order. With `unused`, nothing that this host
    /// wants can be on the others, so they are left at once.
    pub fn want(&mut self, now: Time, wanted: &[ChannelId], unused: bool) {
        self.channels.retain(|&channel, membership| {
            let keep = channel == ChannelId::CONTROL || wanted.binary_search(&channel).is_ok();
            match (membership.state, keep) {
                // Nothing watched it on its way out, so it is proved again on its way back.
                (State::Retiring | State::Withdrawn { .. } | State::Draining { .. }, true) => {
                    membership.state = State::Returning;
                    membership.check = membership.check.or(Check::new(None, None, now));
                    self.announce_by = self.announce_by.min(now + GATHER);
                }
                (State::Waiting, false) => return false,
                (State::Live { .. } | State::Returning, false)
                    if !unused || membership.state == State::Returning =>
                {
                    membership.state = State::Retiring;
                    self.announce_by = self.announce_by.min(now + GATHER);
                }
                (State::Live { .. } | State::Confirming | State::Dead, false) => {
                    if matches!(membership.state, State::Live { .. }) {
                        self.announce_by = now;
                    }
                    self.actions.push(ReachAction::Leave(channel));
                    return false;
                }
                _ => {}
            }
            true
        });
        for &channel in wanted {
            self.channels
                .entry(channel)
                .or_insert(Membership { state: State::Waiting, check: None });
        }
        self.join_waiting(now);
        self.deadline = now;
    }

    fn join_waiting(&mut self, now: Time) {
        let joined = self.channels.values().filter(|m| m.state != State::Waiting).count();
        let waiting = self.channels.iter_mut().rev().filter(|(_, m)| m.state == State::Waiting);
        // The control channel sorts last, and does not count against the limit.
        for (&channel, membership) in waiting.take((self.limit + 1).saturating_sub(joined)) {
            let check = Check::new(None, None, now + JOIN_LATENCY);
            *membership = Membership { state: State::Confirming, check };
            self.actions.push(ReachAction::Join(channel));
        }
    }

    /// Takes a probe that came over a channel.
    pub fn probed(&mut self, now: Time, channel: ChannelId, from: NodeId) {
        let Some(membership) = self.channels.get_mut(&channel) else { return };
        if membership.check.take_if(|check| check.witness.is_none_or(|w| w == from)).is_none() {
            return;
        }
        if membership.state == State::Dead {
            self.actions.push(ReachAction::Healed(channel));
        }
        if matches!(membership.state, State::Confirming | State::Returning | State::Dead) {
            membership.state = State::Live { since: now };
            self.announce_by = self.announce_by.min(now + GATHER);
        }
    }

    /// Takes a witness's word that it sent a probe, and says whether that condemns the channel.
    pub fn receipted(&mut self, now: Time, channel: ChannelId) -> bool {
        let Some(Membership { state, check: Some(check) }) = self.channels.get_mut(&channel) else {
            return false;
        };
        check.failures = check.failures.saturating_add(1);
        if check.failures < MAX_FAILURES || *state == State::Dead {
            return false;
        }
        if *state != State::Confirming {
            self.announce_by = now;
        }
        if matches!(state, State::Confirming | State::Returning | State::Live { .. }) {
            (*state, check.asks) = (State::Dead, 0);
            self.actions.push(ReachAction::Died(channel));
        } else {
            self.channels.remove(&channel);
            self.actions.push(ReachAction::Leave(channel));
        }
        true
    }

    /// Doubts a channel on which `witness` should have been heard by `sent`, but was not.
    pub fn suspect(
        &mut self,
        now: Time,
        channel: ChannelId,
        witness: NodeId,
        sent: Time,
        frames: Option<u64>,
    ) {
        if let Some(Membership { state: State::Live { since }, check: check @ None }) =
            self.channels.get_mut(&channel)
            && sent > *since
        {
            *check = Check::new(Some(witness), frames, now + SUSPECT_INTERVAL);
            self.deadline = self.deadline.min(now + SUSPECT_INTERVAL);
        }
    }

    /// Asks any host in place of one that no longer answers.
    pub fn forget_witness(&mut self, host: NodeId) {
        for check in self.channels.values_mut().filter_map(|membership| membership.check.as_mut()) {
            check.witness.take_if(|witness| *witness == host);
        }
    }

    /// Whether the cluster should be told of a change now.
    pub fn owes_announcement(&self, now: Time) -> bool {
        self.announce_by <= now
            || self.announce_by != Time::NEVER
                && self
                    .channels
                    .values()
                    .all(|m| !matches!(m.state, State::Confirming | State::Returning))
    }

    /// Notes that [`announced`](Self::announced) goes out in this version of the host's record, and
    /// says whether a channel then waits for everyone to have it.
    pub fn announce(&mut self, version: u64) -> bool {
        self.announce_by = Time::NEVER;
        let states = self.channels.values_mut().map(|membership| &mut membership.state);
        let retiring = states.filter(|state| matches!(state, State::Retiring));
        retiring.map(|state| *state = State::Withdrawn { version }).count() > 0
    }

    /// The channels that senders may rely on, in ascending order.
    pub fn announced(&self) -> impl Iterator<Item = ChannelId> {
        let live = self.channels.iter().filter(|(_, m)| matches!(m.state, State::Live { .. }));
        live.map(|(&channel, _)| channel)
    }

    /// Notes that every host has this version of the record.
    pub fn acknowledged(&mut self, now: Time, stable: u64) {
        for membership in self.channels.values_mut() {
            if matches!(membership.state, State::Withdrawn { version } if version <= stable) {
                membership.state = State::Draining { until: now + DRAIN };
                self.deadline = self.deadline.min(now + DRAIN);
            }
        }
    }

    /// When [`poll`](Self::poll) has work.
    pub fn deadline(&self) -> Time {
        if self.actions.is_empty() { self.deadline } else { Time::ZERO }
    }

    /// When an announcement will be owed at the latest.
    pub fn announce_by(&self) -> Time {
        self.announce_by
    }

    /// Runs the timers. `expected` gives the next frame due from a sender on a channel.
    pub fn poll(&mut self, now: Time, expected: impl Fn(NodeId, ChannelId) -> u64) {
        if now < self.deadline {
            return;
        }
        self.channels.retain(|&channel, membership| {
            let drained = matches!(membership.state, State::Draining { until } if until <= now);
            self.actions.extend(drained.then_some(ReachAction::Leave(channel)));
            !drained
        });
        self.join_waiting(now);
        self.deadline = Time::NEVER;
        for (&channel, Membership { state, check: slot }) in &mut self.channels {
            if let State::Draining { until } = *state {
                self.deadline = self.deadline.min(until);
            }
            slot.take_if(|check| {
                let arrived = |(witness, frames)| expected(witness, channel) >= frames;
                let needs_probe = matches!(state, State::Dead | State::Returning);
                !needs_probe && check.witness.zip(check.frames).is_some_and(arrived)
            });
            let Some(check) = slot else { continue };
            if check.ask_at <= now {
                check.asks = check.asks.saturating_add(1);
                let receipt = check.asks > 1 && *state != State::Dead;
                let ask = ReachAction::Ask { channel, witness: check.witness, receipt };
                let (action, wait) = match state {
                    State::Confirming => (ask, JOIN_LATENCY * (1 << (check.asks - 1).min(6))),
                    // A renewal is a join, so the probe must wait for the switch to act on it.
                    State::Dead if check.asks % 2 == 1 => (ReachAction::Renew(channel), GATHER),
                    State::Dead => (ask, DEAD_INTERVAL - GATHER),
                    _ => (ask, SUSPECT_INTERVAL),
                };
                check.ask_at = now + wait.min(DEAD_INTERVAL);
                self.actions.push(action);
            }
            self.deadline = self.deadline.min(check.ask_at);
        }
    }

    /// Asks again at once about unconfirmed channels, since there is now a host to ask.
    pub fn hurry(&mut self, now: Time) {
        for membership in self.channels.values_mut().filter(|m| m.state == State::Confirming) {
            membership.check = Check::new(None, None, now + JOIN_LATENCY);
        }
        self.deadline = self.deadline.min(now + JOIN_LATENCY);
    }

    /// What needs doing, in order.
    pub fn take_actions(&mut self) -> Vec<ReachAction> {
        std::mem::take(&mut self.actions)
    }

    /// Whether a channel is joined.
    pub fn is_joined(&self, channel: ChannelId) -> bool {
        self.channels.get(&channel).is_some_and(|m| m.state != State::Waiting)
    }

    /// Whether a channel is joined, but does not reach this host.
    pub fn is_dead(&self, channel: ChannelId) -> bool {
        self.channels.get(&channel).is_some_and(|m| m.state == State::Dead)
    }

    /// Whether no join or leave is under way.
    pub fn is_settled(&self) -> bool {
        self.announce_by == Time::NEVER
            && self.channels.values().all(|m| matches!(m.state, State::Live { .. } | State::Dead))
    }
}
