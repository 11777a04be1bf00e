//! A node's [`Stats`] over HTTP, for Prometheus and for `gak top`.
//!
//! Nothing is computed until someone asks: the node only keeps its plain counters.

mod http;
mod series;
#[cfg(test)]
mod tests;

use std::io;
use std::net::{Ipv4Addr, SocketAddr};

use gak_fabrics::{FabricOptions, Footprint};
use serde::Serialize;
use serde_json::json;

pub use self::http::Server;
use self::http::{Page, Route};
use crate::{Config, Stats};

/// The format of `/stats.json`.
const STATS_VERSION: u32 = 1;

/// Serves a node's `/metrics`, `/stats.json` and `/targets.json`.
pub(crate) fn serve(
    address: SocketAddr,
    stats: impl Fn() -> Stats + Send + Sync + 'static,
) -> io::Result<Server> {
    const ROUTES: &[Route<Stats>] = &[
        ("/metrics", |stats| exposition(Some(stats))),
        ("/stats.json", whole),
        ("/targets.json", targets),
    ];
    Server::start(address, ROUTES, stats)
}

/// Serves `/metrics` for a process that has no node, from the `prometheus` crate's default
/// registry. A node's own page includes that registry too.
pub fn serve_metrics(address: SocketAddr) -> io::Result<Server> {
    Server::start(address, &[("/metrics", |()| exposition(None))], || ())
}

/// Where other hosts reach a server that is bound to `address`, which may be a wildcard.
pub(crate) fn advertised(mut address: SocketAddr, config: &Config) -> SocketAddr {
    if address.ip().is_unspecified() {
        let mut options = FabricOptions::default();
        options.interface = config.interface.clone();
        options.ipv6 = config.ipv6 && address.is_ipv6();
        let own = Footprint::of(&options).map(|footprint| footprint.ip);
        address.set_ip(own.unwrap_or(Ipv4Addr::LOCALHOST.into()));
    }
    address
}

fn exposition(stats: Option<&Stats>) -> io::Result<Page> {
    let mut families = stats.map(series::gather).unwrap_or_default();
    families.extend(prometheus::gather());
    let text = prometheus::TextEncoder.encode_to_string(&families).map_err(io::Error::other)?;
    Ok(Page { media_type: "text/plain; version=0.0.4; charset=utf-8", body: text })
}

/// Every channel and peer, which would be too many series for Prometheus.
fn whole(stats: &Stats) -> io::Result<Page> {
    #[derive(Serialize)]
    struct Versioned<'a> {
        version: u32,
        #[serde(flatten)]
        stats: &'a Stats,
    }
    json_page(&Versioned { version: STATS_VERSION, stats })
}

/// The cluster's hosts, in the format of Prometheus's HTTP service discovery.
fn targets(stats: &Stats) -> io::Result<Page> {
    let hosts = stats.peers.iter().map(|peer| &peer.host).chain([&stats.host]);
    let groups = hosts.filter_map(|host| {
        let labels = json!({ "__meta_gak_cluster": stats.cluster, "__meta_gak_name": host.name });
        Some(json!({ "targets": [host.metrics?], "labels": labels }))
    });
    json_page(&groups.collect::<Vec<_>>())
}

fn json_page(value: &impl Serialize) -> io::Result<Page> {
    Ok(Page { media_type: "application/json", body: serde_json::to_string(value)? + "\n" })
}
