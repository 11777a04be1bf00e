//! Agents, which stand in a cluster for those who are far from it, and their clients.
//!
//! An [`Agent`] is an ordinary host of its cluster. A [`Client`] attaches to it over QUIC or TCP,
//! with [`Keys`] on both sides, and gets a picture tailored by its [`View`]. An agent may be a
//! client of another: as a relay if it has no cluster, and as a link between two if it has.
//!
//! An update goes from `server::cluster` through `server::hub` to each peer's `session`, which
//! decides what to send and when. `wire` frames it, and `transport` carries it.
//!
//! [`dis`] is a gateway of another kind, for DIS simulators beside the cluster.
//!
//! ```no_run
//! use gak_agent::{Client, ClientOptions, View};
//!
//! let mut client = Client::connect(&ClientOptions::new("127.0.0.1:7400", "keys"))?;
//! client.set_view(View::new().filter("force == 2".parse()?).error_bound(10.0))?;
//! client.subscribe_range(0.into()..=999.into())?;
//! client.publish_reliable("orders", b"advance")?;
//! let update = client.recv()?;
//! # Ok::<(), gak_agent::Error>(())
//! ```

mod client;
pub mod dis;
mod error;
mod filter;
mod keys;
mod metrics;
mod picture;
mod reserved;
mod server;
mod session;
mod sets;
mod transport;
mod view;
mod wire;

pub use client::{Client, ClientHandle, ClientOptions};
pub use error::Error;
pub use filter::{Admission, Filter, FilteredPublisher, FilteredSubscriber};
pub use gak_node::Update;
pub use keys::{Grant, Identity, Keys, KeysError, Rights, Roster};
pub use picture::{Entity, Picture};
pub use server::{Agent, AgentOptions, AgentStats, PeerStats, Role};
pub use session::{Counts, Fate};
pub use transport::Transport;
pub use view::View;

/// Feeds `bytes` to each parser of the WAN, and uses what comes out.
#[cfg(any(test, fuzzing))]
pub fn fuzz(bytes: &[u8]) {
    let mut header = gak_interest::retained::Header::new(1, 1, gak::NodeId(1));
    header.fields = Some(Default::default());
    let apply = |filter: &Filter| Filter::merge([filter, filter]).passes(&header);
    let mut buffer = bytes.into();
    while let Ok(Some((frame, _))) = wire::take(&mut buffer) {
        if let wire::Frame::View { view, .. } = frame
            && view.check().is_ok()
        {
            let _ = (apply(&view.filter), view.interval(&header), view.bundling());
        }
    }
    let _ = Roster::parse(bytes);
    let text = String::from_utf8_lossy(bytes);
    let _ = (Rights::parse(&text, ""), text.parse().as_ref().map(apply));
}
