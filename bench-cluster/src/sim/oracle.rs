//! The oracle: each update is sent once if anyone else wants it, and reaches exactly those who do.

use gak::HostId;
use gak_fabrics::sim::Preset;

use crate::metrics::{PairCounts, Sample, Tally, cost_ns};
use crate::trace::Subscribers;
use crate::{Op, Trace};

pub(super) fn run(trace: &Trace, preset: &Preset, tally: &mut Tally<'_>) {
    let hosts = trace.hosts().len();
    let (mut subscribers, mut subscriptions) = (Subscribers::new(trace), vec![0; hosts]);
    for (bucket, rows) in trace.buckets(tally.bucket_us()).enumerate() {
        let mut samples = vec![Sample::default(); hosts];
        let mut pairs = vec![vec![0; hosts]; hosts];
        for row in rows {
            let (host, changed) = (row.host.index(), subscribers.apply(row));
            let node = &mut samples[host].counts.node;
            match row.op {
                Op::Sub => node.joins += u64::from(changed),
                Op::Unsub => node.leaves += u64::from(changed),
                Op::Pub => {
                    node.updates += 1;
                    node.sends += u64::from(subscribers.remote_len(row) > 0);
                    node.local_deliveries += u64::from(subscribers.all(row).contains(row.host));
                    subscribers.remote(row).for_each(|to| pairs[host][to.index()] += 1);
                }
            }
        }
        for (host, mut sample) in samples.into_iter().enumerate() {
            let node = &mut sample.counts.node;
            node.receptions = pairs.iter().map(|sent| sent[host]).sum();
            node.deliveries = node.receptions;
            (node.data_packets_sent, node.data_packets_received) = (node.sends, node.receptions);
            subscriptions[host] = subscriptions[host] + node.joins - node.leaves;
            sample.subscriptions = subscriptions[host];
            if node.deliveries > 0 {
                sample.latencies.push((preset.latency.as_micros() as u64, node.deliveries));
            }
            sample.counts.modelled_cpu_ns = cost_ns(&preset.costs, node);
            sample.peers.extend((0..hosts).map(|peer| {
                let (sent, received) = (pairs[host][peer], pairs[peer][host]);
                (HostId(peer as u16), PairCounts { sent, received, ..PairCounts::default() })
            }));
            tally.add(bucket, HostId(host as u16), &sample);
        }
    }
}
