//! Routing by destination: which channels carry one update.

use smallvec::SmallVec;

use crate::{ChannelId, Channels, HostId, HostSet};

/// The cheapest channels for one update. Whoever they leave out gets a unicast.
///
/// `members[c]` is who hears channel `c`, and `wanted` excludes the sender. A channel costs one
/// send, and a reception for each member but the sender. This takes the channel that saves most
/// over unicast, again and again, until none saves anything.
pub fn cover(
    members: &[HostSet],
    wanted: &HostSet,
    sender: HostId,
    send_cost: f64,
    receive_cost: f64,
    usable: impl Fn(ChannelId) -> bool,
) -> Channels {
    let mut route = Channels::new();
    if wanted.len() < 2 {
        return route;
    }
    let unicast = send_cost + receive_cost;
    // A saving only shrinks as hosts get covered, so one scan finds every channel worth a look.
    let mut offers = SmallVec::<[(ChannelId, f64); 32]>::new();
    for (channel, hosts) in (0..u16::MAX).map(ChannelId).zip(members) {
        let reached = hosts.intersection_len(wanted);
        if reached >= 2 {
            let hearers = hosts.len() - usize::from(hosts.contains(sender));
            let cost = send_cost + receive_cost * hearers as f64;
            if unicast * reached as f64 > cost && usable(channel) {
                offers.push((channel, cost));
            }
        }
    }
    let mut left = wanted.clone();
    loop {
        let (mut best, mut most) = (None, 0.0);
        for &(channel, cost) in &offers {
            let saving = unicast * members[channel.index()].intersection_len(&left) as f64 - cost;
            if saving > most {
                (best, most) = (Some(channel), saving);
            }
        }
        let Some(channel) = best else { return route };
        route.push(channel);
        left.subtract(&members[channel.index()]);
    }
}
