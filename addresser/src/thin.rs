//! Which channels carry too little of each batch to be worth a packet.
//!
//! A map is made to spare sends and receptions of *updates*. But a batch costs a packet for each
//! lane that it touches, however few updates that gets. If a channel's members are being sent
//! packets of their own anyway, a few more copies in those are cheaper than one more packet, and
//! nobody gets a false hit.

use gak::{ChannelId, Costs, HostId, HostSet};

use crate::SELF;

/// The map is followed in full unless that would cost this much more.
const TOLERANCE: f64 = 1.03;
/// A batch's packet finds its receiver asleep, and waking it costs several receptions.
const WAKING: f64 = 4.0;
/// With offload, so many further datagrams are charged as one packet. They take less processor time
/// than that, but their full time on the wire.
pub(crate) const DATAGRAMS_PER_PACKET: f64 = 4.0;

/// Updates that the map would put on each lane.
#[derive(Debug, Default)]
pub(crate) struct Load {
    pub(crate) channels: Vec<u64>,
    pub(crate) hosts: Vec<u64>,
}

/// How the updates of a [`Load`] were published.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Rhythm {
    /// All of them, wanted or not.
    pub(crate) updates: f64,
    /// An update outside any batch counts as one.
    pub(crate) batches: f64,
    /// So many more on a lane cost as much as the first of a batch.
    pub(crate) updates_per_packet: f64,
}

impl Rhythm {
    /// The packets that a lane takes for so many updates, if batches are filled at random.
    fn packets(&self, on_lane: f64) -> f64 {
        let elsewhere = (1.0 - on_lane / self.updates).max(0.0);
        let touched = self.batches * (1.0 - elsewhere.powf(self.updates / self.batches));
        touched + (on_lane - touched) / self.updates_per_packet
    }
}

/// A channel in use.
struct Used {
    channel: ChannelId,
    updates: f64,
    hearers: Vec<HostId>,
}

/// One way to send the load.
struct Choice<'a> {
    costs: Costs,
    rhythm: Rhythm,
    used: &'a [Used],
    is_thin: Vec<bool>,
    /// By host: the updates that go to it by unicast.
    direct: Vec<f64>,
}

impl Choice<'_> {
    fn lane_ns(&self, updates: f64, hearers: usize) -> f64 {
        let Costs { send_packet_ns, receive_packet_ns, send_update_ns, receive_update_ns, .. } =
            self.costs;
        self.rhythm.packets(updates)
            * (send_packet_ns + WAKING * receive_packet_ns * hearers as f64)
            + updates * (send_update_ns + receive_update_ns * hearers as f64)
    }

    fn channel_ns(&self, index: usize) -> f64 {
        let Used { updates, hearers, .. } = &self.used[index];
        if self.is_thin[index] { 0.0 } else { self.lane_ns(*updates, hearers.len()) }
    }

    /// The cost of the lanes that one channel's fate bears on.
    fn around_ns(&self, index: usize) -> f64 {
        let hearers = self.used[index].hearers.iter();
        self.channel_ns(index)
            + hearers.map(|host| self.lane_ns(self.direct[host.index()], 1)).sum::<f64>()
    }

    fn total_ns(&self) -> f64 {
        let channels = (0..self.used.len()).map(|index| self.channel_ns(index));
        channels.chain(self.direct.iter().map(|&updates| self.lane_ns(updates, 1))).sum()
    }

    fn flip(&mut self, index: usize) {
        let Used { updates, hearers, .. } = &self.used[index];
        self.is_thin[index] ^= true;
        let change = if self.is_thin[index] { *updates } else { -updates };
        hearers.iter().for_each(|host| self.direct[host.index()] += change);
    }

    /// Flips each channel in turn, where that is cheaper.
    fn improve(&mut self, order: impl Iterator<Item = usize>) {
        for index in order {
            let before = self.around_ns(index);
            self.flip(index);
            if self.around_ns(index) >= before {
                self.flip(index);
            }
        }
    }
}

/// The channels that are better left to unicast, in ascending order. `members` is by channel.
pub(crate) fn channels(
    load: &Load,
    rhythm: Rhythm,
    members: &[HostSet],
    costs: Costs,
) -> Vec<ChannelId> {
    if rhythm.batches >= rhythm.updates {
        return Vec::new();
    }
    let used = (0..).map(ChannelId).zip(load.channels.iter().zip(members));
    let mut used: Vec<_> = (used.filter(|(_, (updates, _))| **updates > 0))
        .map(|(channel, (&updates, members))| {
            let hearers = members.iter().filter(|&host| host != SELF).collect();
            Used { channel, updates: updates as f64, hearers }
        })
        .collect();
    used.retain(|used| used.hearers.len() > 1); // Any other has since lost its members.
    used.sort_by(|a, b| a.updates.total_cmp(&b.updates));
    let as_mapped = || {
        let direct = load.hosts.iter().map(|&updates| updates as f64).collect();
        Choice { costs, rhythm, used: &used, is_thin: vec![false; used.len()], direct }
    };

    // From both ends, since several channels can be too thin together when none is alone.
    let (mut from_map, mut from_unicast) = (as_mapped(), as_mapped());
    let mapped_ns = from_map.total_ns();
    from_map.improve(0..used.len());
    (0..used.len()).for_each(|index| from_unicast.flip(index));
    from_unicast.improve((0..used.len()).rev());
    let best = if from_map.total_ns() <= from_unicast.total_ns() { from_map } else { from_unicast };
    if mapped_ns <= TOLERANCE * best.total_ns() {
        return Vec::new();
    }
    let thin =
        used.iter().zip(best.is_thin).filter_map(|(used, thin)| thin.then_some(used.channel));
    let mut thin: Vec<_> = thin.collect();
    thin.sort_unstable();
    thin
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The thin ones, when each of 100 batches has so many updates for these channels and hosts.
    fn thin(channels: &[(&[u16], u64)], hosts: [u64; 3], batches: Option<f64>) -> Vec<u16> {
        let members: Vec<HostSet> = (channels.iter())
            .map(|(members, _)| members.iter().copied().map(HostId).collect())
            .collect();
        let load = Load {
            channels: channels.iter().map(|(_, updates)| 100 * updates).collect(),
            hosts: [0].into_iter().chain(hosts).map(|updates| 100 * updates).collect(),
        };
        let updates = load.channels.iter().chain(&load.hosts).sum::<u64>() as f64;
        let rhythm =
            Rhythm { updates, batches: batches.unwrap_or(updates), updates_per_packet: 36.0 };
        super::channels(&load, rhythm, &members, Costs::UNIT).iter().map(|c| c.0).collect()
    }

    #[test]
    fn a_few_updates_ride_in_packets_that_are_going_anyway() {
        assert_eq!(thin(&[(&[0, 1, 2], 3), (&[1, 3], 300)], [20, 20, 0], Some(100.0)), [0]);
    }

    #[test]
    fn a_channel_stays_if_its_members_get_nothing_else() {
        assert_eq!(thin(&[(&[0, 1, 2], 3)], [0, 0, 9], Some(100.0)), [0; 0]);
    }

    #[test]
    fn overlapping_channels_go_together() {
        let pairs: [(&[u16], _); 3] = [(&[1, 2], 3), (&[1, 3], 3), (&[2, 3], 3)];
        assert_eq!(thin(&pairs, [0; 3], Some(100.0)), [0, 1, 2]);
    }

    #[test]
    fn updates_that_go_alone_follow_the_map() {
        assert_eq!(thin(&[(&[0, 1, 2], 3)], [9, 9, 9], None), [0; 0]);
    }
}
