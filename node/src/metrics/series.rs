//! Which series [`Stats`] become. Their number is bounded, however large the cluster.

use std::cmp::Reverse;

use prometheus::proto::{Counter, Gauge, LabelPair, Metric, MetricFamily, MetricType};

use crate::{ChannelStats, PeerStats, Stats, Totals};

pub(super) const MAX_CHANNELS: usize = 64;
pub(super) const MAX_PEERS: usize = 32;
pub(super) const MAX_TAGS: usize = 16;

/// A name without `gak_`, its help, and its value. A name that ends in `_total` is a counter.
type Series<T> = (&'static str, &'static str, fn(&T) -> u64);

#[rustfmt::skip]
const TOTALS: &[Series<Totals>] = &[
    ("updates_total", "Updates published.", |t| t.updates),
    ("sends_total", "Copies of updates put on the wire.", |t| t.sends),
    ("receptions_total", "Copies of other hosts' updates taken off the wire.", |t| t.receptions),
    ("deliveries_total", "Other hosts' updates handed to the application.", |t| t.deliveries),
    ("local_deliveries_total", "Own updates handed to the application.", |t| t.local_deliveries),
    ("false_hits_total", "Receptions that this host did not ask for.", |t| t.false_hits),
    ("oracle_accesses_total", "What the oracle would spend on own updates.", |t| t.oracle_accesses),
    ("data_packets_sent_total", "Packets of updates sent.", |t| t.data_packets_sent),
    ("data_packets_received_total", "Packets of updates received.", |t| t.data_packets_received),
    ("data_sent_bytes_total", "Bytes of data packets sent.", |t| t.data_bytes_sent),
    ("data_received_bytes_total", "Bytes of data packets received.", |t| t.data_bytes_received),
    ("control_sends_total", "Control packets sent.", |t| t.control_sends),
    ("control_receptions_total", "Control packets received.", |t| t.control_receptions),
    ("control_sent_bytes_total", "Bytes of control sent.", |t| t.control_bytes_sent),
    ("control_received_bytes_total", "Bytes of control received.", |t| t.control_bytes_received),
    ("planning_messages_total", "Demand reports and maps sent.", |t| t.gak_messages),
    ("retransmissions_total", "Reliable updates sent again.", |t| t.retransmissions),
    ("joins_total", "Data channels joined.", |t| t.joins),
    ("leaves_total", "Data channels left.", |t| t.leaves),
    ("maps_total", "Maps adopted.", |t| t.maps),
    ("replans_total", "Times that this host ran the GAK.", |t| t.replans),
    ("maps_produced_total", "Maps that this host produced.", |t| t.maps_produced),
];

#[rustfmt::skip]
const STATE: &[Series<Stats>] = &[
    ("hosts", "Hosts that this one knows, itself included.", |s| s.peers.len() as u64 + 1),
    ("unresponsive_hosts", "Hosts that do not answer.", |s| count(&s.peers, |p| !p.responsive)),
    ("planner", "1 if this host is the planner.", |s| (s.planner == s.host.id).into()),
    ("map_epoch", "The version of the map in use.", |s| s.epoch.0),
    ("subscriptions", "Tags subscribed to.", |s| s.subscriptions),
    ("joined_channels", "Data channels joined now.", |s| count(&s.channels, |c| c.joined)),
    ("dead_channels", "Joined channels that bring nothing.", |s| count(&s.channels, |c| c.dead)),
    ("control_channel_dead", "1 if control comes by unicast.", |s| s.control_channel_dead.into()),
    ("inbox_bytes", "Bytes waiting for the application.", |s| s.inbox_bytes),
    ("reliable_buffer_bytes", "Bytes kept until acknowledged.", |s| s.reliable_buffer_bytes),
];

#[rustfmt::skip]
const CHANNELS: &[Series<ChannelStats>] = &[
    ("channel_members", "Hosts that a channel reaches.", |c| c.members),
    ("channel_dead", "1 if a joined channel does not reach this host.", |c| c.dead.into()),
    ("channel_sends_total", "Updates sent on a channel.", |c| c.sends),
    ("channel_receptions_total", "Updates received on a channel.", |c| c.receptions),
    ("channel_false_hits_total", "False hits on a channel.", |c| c.false_hits),
    ("channel_lost_packets_total", "A channel's packets that never arrived.", |c| c.lost_packets),
];

#[rustfmt::skip]
const PEERS: &[Series<PeerStats>] = &[
    ("peer_responsive", "1 if a peer answers.", |p| p.responsive.into()),
    ("peer_sent_total", "Updates published here that a peer wanted.", |p| p.sent),
    ("peer_received_total", "A peer's updates handed to the application.", |p| p.received),
    ("peer_false_hits_total", "False hits among a peer's updates.", |p| p.false_hits),
    ("peer_lost_packets_total", "A peer's packets that never arrived.", |p| p.lost_packets),
    ("peer_retransmissions_total", "Reliable updates sent to a peer again.", |p| p.retransmissions),
];

type Labels = Vec<(&'static str, String)>;

pub(super) fn gather(stats: &Stats) -> Vec<MetricFamily> {
    let identity = vec![
        ("cluster", stats.cluster.clone()),
        ("gak", stats.gak.clone()),
        ("id", stats.host.id.to_string()),
        ("name", stats.host.name.clone()),
        ("version", env!("CARGO_PKG_VERSION").into()),
    ];
    // Trouble ranks above traffic, so that a bound never hides what an alert looks for.
    let channels = top(&stats.channels, MAX_CHANNELS, |channel| {
        (channel.dead, channel.lost_packets, channel.sends.saturating_add(channel.receptions))
    });
    let peers = top(&stats.peers, MAX_PEERS, |peer| {
        (!peer.responsive, peer.lost_packets, peer.sent.saturating_add(peer.received))
    });
    let of_peer = |peer: &PeerStats| {
        vec![("peer", peer.host.name.clone()), ("peer_id", peer.host.id.to_string())]
    };
    let round_trips =
        peers.iter().filter_map(|peer| Some((of_peer(peer), peer.round_trip_us? as f64 / 1e6)));
    let drops = stats.drops.iter().map(|(why, n)| (vec![("reason", why.clone())], *n as f64));
    let tags = stats.tags.iter().take(MAX_TAGS).map(|t| (vec![("tag", t.tag.to_string())], t.rate));
    let planning = (vec![], stats.totals.planning_ns as f64 / 1e9);

    let mut families = vec![
        family("info", "Who this host is, and the cluster's GAK.", [(identity, 1.0)]),
        family("drops_total", "Updates and packets dropped, by reason.", drops),
        family("planning_seconds_total", "Time spent running the GAK.", [planning]),
        family("peer_round_trip_seconds", "The last round trip to a peer.", round_trips),
        family("tag_updates_per_second", "The tags that this host publishes most.", tags),
    ];
    families.extend(table(TOTALS, &[&stats.totals], |_| vec![]));
    families.extend(table(STATE, &[stats], |_| vec![]));
    families.extend(table(CHANNELS, &channels, |c| vec![("channel", c.channel.to_string())]));
    families.extend(table(PEERS, &peers, of_peer));
    // The encoder refuses a family without samples.
    families.retain(|family| !family.get_metric().is_empty());
    families.sort_by(|a, b| a.name().cmp(b.name()));
    families
}

fn count<T>(items: &[T], test: fn(&T) -> bool) -> u64 {
    items.iter().filter(|item| test(item)).count() as u64
}

fn top<T, Rank: Ord>(items: &[T], most: usize, rank: impl Fn(&T) -> Rank) -> Vec<&T> {
    let mut ranked: Vec<_> = items.iter().collect();
    ranked.sort_by_key(|item| Reverse(rank(item)));
    ranked.truncate(most);
    ranked
}

fn table<T>(series: &[Series<T>], rows: &[&T], labels: impl Fn(&T) -> Labels) -> Vec<MetricFamily> {
    let column = |&(name, help, value): &Series<T>| {
        family(name, help, rows.iter().map(|row| (labels(row), value(row) as f64)))
    };
    series.iter().map(column).collect()
}

fn family(
    name: &str,
    help: &str,
    samples: impl IntoIterator<Item = (Labels, f64)>,
) -> MetricFamily {
    let kind = if name.ends_with("_total") { MetricType::COUNTER } else { MetricType::GAUGE };
    let mut family = MetricFamily::default();
    family.set_name(format!("gak_{name}"));
    family.set_help(help.into());
    family.set_field_type(kind);
    family.set_metric(
        samples.into_iter().map(|(labels, value)| sample(kind, labels, value)).collect(),
    );
    family
}

fn sample(kind: MetricType, labels: Labels, value: f64) -> Metric {
    let pair = |(name, text): (&str, String)| {
        let mut pair = LabelPair::default();
        pair.set_name(name.into());
        pair.set_value(text);
        pair
    };
    let mut metric = Metric::from_label(labels.into_iter().map(pair).collect());
    if kind == MetricType::COUNTER {
        let mut counter = Counter::default();
        counter.set_value(value);
        metric.set_counter(counter);
    } else {
        let mut gauge = Gauge::default();
        gauge.set_value(value);
        metric.set_gauge(gauge);
    }
    metric
}
