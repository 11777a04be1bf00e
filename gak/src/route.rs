//! Routing by destination: which channels carry one update.

use smallvec::SmallVec;

use crate::{ChannelId, Channels, Demand, HostId, HostSet};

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
    if wanted.len() < 2 {
        return Channels::new();
    }
    let prices = Prices { send: send_cost, receive: receive_cost };
    // A saving only shrinks as hosts get covered, so one scan finds every channel worth a look.
    let mut offers = SmallVec::<[Offer; 32]>::new();
    for (channel, members) in (0..u16::MAX).map(ChannelId).zip(members) {
        let reached = members.intersection_len(wanted);
        if reached >= 2 {
            let cost = prices.channel(members.len_without(sender));
            let saving = prices.unicast(reached) - cost;
            if saving > 0.0 && usable(channel) {
                offers.push(Offer { channel, cost, saving });
            }
        }
    }
    choose(&mut offers, members, wanted, prices).channels
}

/// What it costs to send and to receive one update.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Prices {
    pub(crate) send: f64,
    pub(crate) receive: f64,
}

impl Prices {
    pub(crate) fn of(demand: &Demand) -> Self {
        Self { send: demand.send_cost(), receive: demand.receive_cost() }
    }

    /// One send that `hearers` receive.
    #[inline]
    pub(crate) fn channel(self, hearers: usize) -> f64 {
        self.send + self.receive * hearers as u32 as f64
    }

    /// A copy each for `hosts`.
    #[inline]
    pub(crate) fn unicast(self, hosts: usize) -> f64 {
        (self.send + self.receive) * hosts as u32 as f64
    }

    /// What a channel of exactly these hosts saves over unicast. Nothing saves more.
    #[inline]
    pub(crate) fn ideal_saving(self, hosts: usize) -> f64 {
        self.send * hosts.saturating_sub(1) as u32 as f64
    }
}

/// A channel that is cheaper than unicast for the hosts that it reaches.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Offer {
    pub(crate) channel: ChannelId,
    pub(crate) cost: f64,
    pub(crate) saving: f64,
}

/// Some channels, and what they save together over unicast.
#[derive(Clone, Debug, Default)]
pub(crate) struct Route {
    pub(crate) channels: Channels,
    pub(crate) saving: f64,
}

/// Routes one update, using up `offers`. The planner calls this too, to see what senders will do.
pub(crate) fn choose(
    mut offers: &mut [Offer],
    members: &[HostSet],
    wanted: &HostSet,
    prices: Prices,
) -> Route {
    let (mut route, mut left) = (Route::default(), wanted.clone());
    while let Some(best) = offers.iter().copied().reduce(better) {
        route.channels.push(best.channel);
        route.saving += best.saving;
        left.subtract(&members[best.channel.index()]);

        let (by_unicast, mut kept) = (prices.unicast(left.len()), 0);
        for index in 0..offers.len() {
            let Offer { channel, cost, .. } = offers[index];
            if cost < by_unicast && channel != best.channel {
                let saving =
                    prices.unicast(members[channel.index()].intersection_len(&left)) - cost;
                offers[kept] = Offer { channel, cost, saving };
                kept += usize::from(saving > 0.0);
            }
        }
        offers = &mut offers[..kept];
    }
    route
}

/// The offer that saves more: of equals the cheaper, and then the lower channel.
#[inline]
fn better(a: Offer, b: Offer) -> Offer {
    let wins_tie = || (b.cost, b.channel) < (a.cost, a.channel);
    if b.saving > a.saving || (b.saving == a.saving && wins_tie()) { b } else { a }
}
