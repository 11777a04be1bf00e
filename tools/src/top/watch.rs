//! Finds the hosts, and asks each for its statistics.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::thread;
use std::time::{Duration, Instant};

use gak::NodeId;
use gak_node::{Config, HostInfo, Node};

use super::fetch::fetch;
use super::rates::{Frame, Sample};
use crate::Error;

const MAX_HOSTS: usize = 4096;
/// Hosts asked at once.
const THREADS: usize = 32;
/// While a cluster is empty, it is looked for this often.
const SEARCH_PERIOD: Duration = Duration::from_secs(3);

/// A cluster being watched.
pub struct Watch {
    source: Source,
    hosts: Vec<HostInfo>,
    last: BTreeMap<NodeId, Sample>,
}

enum Source {
    /// Any host's metrics address.
    Host(SocketAddr),
    /// The observer stays only while there are hosts and none of them serves metrics.
    Cluster { config: Box<Config>, observer: Option<Box<Node>>, searched: Instant },
}

impl Watch {
    /// Finds the hosts by joining their cluster for a moment.
    pub fn cluster(config: &Config) -> Result<Self, Error> {
        let config = Box::new(crate::visitor(config, "gak top"));
        let (cluster, observer) = (config.cluster.clone(), Some(Box::new(Node::join(&config)?)));
        let watch = Self::start(Source::Cluster { config, observer, searched: Instant::now() });
        if watch.hosts.is_empty() { Err(Error::Empty(cluster)) } else { Ok(watch) }
    }

    /// Finds the hosts by asking the one that serves metrics at `address`. It joins nothing.
    pub fn host(address: SocketAddr) -> Result<Self, Error> {
        fetch(address).map_err(|cause| Error::Fetch { address, cause })?;
        Ok(Self::start(Source::Host(address)))
    }

    fn start(source: Source) -> Self {
        let mut watch = Self { source, hosts: Vec::new(), last: BTreeMap::new() };
        watch.frame();
        watch
    }

    /// Asks every host, and works out the rates since the last time.
    pub fn frame(&mut self) -> Frame {
        if self.last.is_empty() {
            self.hosts = self.source.search();
        }
        let now = sample(&self.hosts);
        let frame = Frame::new(&self.hosts, &self.last, &now);
        // Any host's list will do for the next time, but its own address is the one that worked.
        if let Some(host) = self.hosts.iter().find(|host| now.contains_key(&host.id)) {
            let peers = now[&host.id].stats.peers.iter().map(|peer| peer.host.clone());
            self.hosts = [host.clone()].into_iter().chain(peers).take(MAX_HOSTS).collect();
            if let Source::Cluster { observer, .. } = &mut self.source
                && let Some(observer) = observer.take()
            {
                self.hosts.retain(|host| host.id != observer.id());
            }
        }
        self.last = now;
        frame
    }
}

impl Source {
    fn search(&mut self) -> Vec<HostInfo> {
        match self {
            Self::Host(address) => fetch(*address).map_or(Vec::new(), |mut stats| {
                stats.host.metrics = Some(*address);
                [stats.host]
                    .into_iter()
                    .chain(stats.peers.into_iter().map(|peer| peer.host))
                    .collect()
            }),
            Self::Cluster { config, observer, searched } => {
                if observer.is_none() && searched.elapsed() >= SEARCH_PERIOD {
                    (*observer, *searched) =
                        (Node::join(config).ok().map(Box::new), Instant::now());
                }
                let Some(node) = observer else { return Vec::new() };
                let mut hosts = node.hosts();
                hosts.retain(|host| host.id != node.id());
                // Left alone it would become the planner, and set the terms for whoever came next.
                if hosts.is_empty() {
                    *observer = None;
                }
                hosts
            }
        }
    }
}

fn sample(hosts: &[HostInfo]) -> BTreeMap<NodeId, Sample> {
    let ask = |host: &HostInfo| {
        // A loopback address on another machine leads to some other process here.
        let stats = fetch(host.metrics?).ok().filter(|stats| stats.host.id == host.id)?;
        Some((host.id, Sample { at: Instant::now(), stats }))
    };
    thread::scope(|scope| {
        let shares = hosts.chunks(hosts.len().div_ceil(THREADS).max(1));
        let askers: Vec<_> = shares
            .map(|share| scope.spawn(move || share.iter().filter_map(ask).collect::<Vec<_>>()))
            .collect();
        askers.into_iter().flat_map(|asker| asker.join().unwrap_or_default()).collect()
    })
}
