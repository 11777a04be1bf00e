//! Shapes one channel to the connections that bid for it.

use super::plan::Channel;
use crate::gaks::by_value::busiest;
use crate::route::Prices;
use crate::{ChannelId, HostId, HostSet};

/// A connection's interest in a channel: it takes one that saves more than `floor` on `need`.
pub(super) struct Bid {
    pub(super) sender: HostId,
    pub(super) rate: f64,
    pub(super) need: HostSet,
    pub(super) floor: f64,
    /// The channel that the connection would leave.
    pub(super) holder: Option<ChannelId>,
}

pub(super) struct Shaper {
    pub(super) bids: Vec<Bid>,
    pub(super) prices: Prices,
    pub(super) hosts: usize,
    pub(super) steps: usize,
}

impl Shaper {
    const MAX_MOVES: usize = 6;

    /// Each bid, with what one of its updates would gain from `members`. That may be negative.
    pub(super) fn gains(&self, members: &HostSet) -> impl Iterator<Item = (&Bid, f64)> {
        let size = members.len();
        self.bids.iter().map(move |bid| {
            let cost = self.prices.channel(size - usize::from(members.contains(bid.sender)));
            (bid, self.prices.unicast(members.intersection_len(&bid.need)) - cost - bid.floor)
        })
    }

    /// What the bidders would gain from `members` each second.
    pub(super) fn worth(&mut self, members: &HostSet) -> f64 {
        self.steps += self.bids.len();
        self.gains(members).map(|(bid, gain)| bid.rate * gain.max(0.0)).sum()
    }

    /// Finds the best channel near `members`, and what it is worth.
    ///
    /// Hosts in `barred` are never added. Each move must gain more than `friction`.
    pub(super) fn shape(
        &mut self,
        mut members: HostSet,
        barred: &HostSet,
        producer_limit: Option<usize>,
        friction: f64,
    ) -> (Channel, f64) {
        let producers = producer_limit.map(|most| self.elect(&members, most));
        let mut worth = self.worth(&members);
        for _ in 0..Self::MAX_MOVES {
            let hosts = (0..).map(HostId).zip(self.votes(&members));
            let moves: Vec<_> =
                hosts.filter(|&(host, vote)| vote > friction && !barred.contains(host)).collect();
            let Some(&(host, vote)) = moves.iter().max_by(|a, b| a.1.total_cmp(&b.1)) else {
                break;
            };
            // Votes are exact one at a time. Together they usually agree, which is quicker.
            let mut all = members.clone();
            moves.iter().for_each(|&(host, _)| all.toggle(host));
            let together = if moves.len() > 1 { self.worth(&all) } else { 0.0 };
            if together > worth + vote {
                (members, worth) = (all, together);
            } else {
                members.toggle(host);
                worth += vote;
            }
        }
        (Channel { members, producers }, worth)
    }

    /// Chooses the senders that gain most, and drops the bids of the others.
    fn elect(&mut self, members: &HostSet, most: usize) -> HostSet {
        let mut gains = vec![0.0; self.hosts];
        self.gains(members)
            .for_each(|(bid, gain)| gains[bid.sender.index()] += bid.rate * gain.max(0.0));
        let producers = busiest((0..).map(HostId).zip(gains), most);
        self.bids.retain(|bid| producers.contains(bid.sender));
        producers
    }

    /// For each host, how the worth would change if it alone joined or left.
    fn votes(&mut self, members: &HostSet) -> Vec<f64> {
        let Prices { send, receive } = self.prices;
        let mut votes = vec![0.0; self.hosts];
        // A bid mostly needs the members and not the others. What follows from that is summed once
        // for all hosts, and only the exceptions are visited.
        let (mut joining, mut leaving, mut visits) = (0.0, 0.0, self.hosts);
        for (bid, gain) in self.gains(members) {
            let change = |by: f64| bid.rate * ((gain + by).max(0.0) - gain.max(0.0));
            let (stranger_joins, stranger_leaves) = (change(-receive), change(receive));
            let (needed_joins, needed_leaves) = (change(send), change(-send));
            joining += stranger_joins;
            leaving += needed_leaves;
            for (exceptions, correction) in [
                (bid.need.without(members), needed_joins - stranger_joins),
                (members.without(&bid.need), stranger_leaves - needed_leaves),
            ] {
                for host in exceptions.iter().take_while(|_| correction != 0.0) {
                    votes[host.index()] += correction;
                    visits += 1;
                }
            }
            // A sender does not hear itself, so it is all one to it whether it is a member.
            if let Some(vote) = votes.get_mut(bid.sender.index()) {
                *vote -=
                    if members.contains(bid.sender) { stranger_leaves } else { stranger_joins };
            }
        }
        for (host, vote) in (0..).map(HostId).zip(&mut votes) {
            *vote += if members.contains(host) { leaving } else { joining };
        }
        self.steps += 4 * self.bids.len() + visits / 4;
        votes
    }
}
