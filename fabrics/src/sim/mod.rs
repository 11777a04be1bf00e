//! A simulated network, on virtual time. A seed decides every fault.
//!
//! ```
//! use gak_channels::{Destination, Transmit};
//! use gak_fabrics::sim::{Network, Preset};
//!
//! let network = Network::new(Preset::ethernet(64), 1);
//! let (a, b) = (network.attach(), network.attach());
//! a.send(&[Transmit::one(Destination::Host(&b.address()), b"hello")]);
//! let mut heard = Vec::new();
//! network.advance(network.next_arrival(), |at, host, bytes| heard.push((at.0, host, bytes.len())));
//! assert_eq!(heard, [(50_000, 1, 5)]);
//! ```

mod faults;
mod host;
mod preset;
mod wire;

use std::sync::Arc;
use std::time::Duration;

use gak_channels::{Fabric, Time};
use parking_lot::{Condvar, Mutex};

pub use self::faults::Outage;
use self::host::Host;
pub use self::preset::Preset;
pub use self::wire::Counters;
use self::wire::{Arrival, Wire};

/// The network that simulated hosts attach to. A clone is another handle on the same one.
///
/// Drive it either by [`advance`](Self::advance) or by its hosts' [`Fabric::receive`], not both.
#[derive(Clone)]
pub struct Network(Arc<Shared>);

struct Shared {
    wire: Mutex<Wire>,
    /// Ends the waits of hosts that are driven by `receive`.
    activity: Condvar,
}

impl Network {
    /// A network with no hosts and no faults, at time zero.
    pub fn new(preset: Preset, seed: u64) -> Self {
        let wire = Mutex::new(Wire::new(preset, seed));
        Self(Arc::new(Shared { wire, activity: Condvar::new() }))
    }

    /// Adds a host, until its fabric is dropped. Hosts are numbered from 0, in order of these calls.
    pub fn attach(&self) -> Arc<dyn Fabric> {
        let host = self.0.wire.lock().add_port();
        self.reattach(host)
    }

    /// Restarts a host at the same number and address, with no memberships.
    pub fn reattach(&self, host: usize) -> Arc<dyn Fabric> {
        let generation = self.0.wire.lock().reset_port(host, true);
        Arc::new(Host::new(self.0.clone(), host, generation))
    }

    /// Crashes a host. What it has sent still arrives; nothing more comes from it or reaches it.
    pub fn detach(&self, host: usize) {
        self.0.wire.lock().reset_port(host, false);
    }

    /// Sets the hosts that [`Fabric::seeds`] lists.
    pub fn set_seeds(&self, hosts: impl IntoIterator<Item = usize>) {
        self.0.wire.lock().seeds = hosts.into_iter().collect();
    }

    /// The virtual time.
    pub fn now(&self) -> Time {
        self.0.wire.lock().now
    }

    /// When the next datagram arrives, or [`Time::NEVER`].
    pub fn next_arrival(&self) -> Time {
        self.0.wire.lock().next_arrival()
    }

    /// Moves the clock to `to`, and delivers what arrives by then, in order of time.
    ///
    /// `deliver` gets the time, the receiving host and the datagram. It may send, join and leave.
    /// A sender never gets its own multicast.
    pub fn advance(&self, to: Time, mut deliver: impl FnMut(Time, usize, &[u8])) {
        let mut wire = self.0.wire.lock();
        let mut arrival = std::mem::take(&mut wire.spare);
        while wire.pop(to, &mut arrival) {
            drop(wire);
            let Arrival { at, hosts, bytes } = &arrival;
            hosts.iter().for_each(|host| deliver(*at, *host, bytes));
            wire = self.0.wire.lock();
        }
        wire.spare = arrival;
        if to != Time::NEVER {
            wire.now = wire.now.max(to);
        }
    }

    /// What the network has carried so far.
    pub fn counters(&self) -> Counters {
        self.0.wire.lock().counters
    }

    /// Loses each reception with this probability.
    pub fn set_loss(&self, probability: f64) {
        self.0.wire.lock().faults.loss = probability;
    }

    /// Repeats each reception with this probability.
    pub fn set_duplication(&self, probability: f64) {
        self.0.wire.lock().faults.duplication = probability;
    }

    /// Delays each reception by up to this much more, which reorders them.
    pub fn set_jitter(&self, most: Duration) {
        self.0.wire.lock().faults.jitter = most;
    }

    /// Drops everything from one host to another. The way back stays open.
    pub fn block(&self, from: usize, to: usize) {
        self.0.wire.lock().faults.blocked.insert((from, to));
    }

    /// Undoes [`block`](Self::block).
    pub fn unblock(&self, from: usize, to: usize) {
        self.0.wire.lock().faults.blocked.remove(&(from, to));
    }

    /// Drops some multicast, and leaves unicast alone.
    pub fn break_multicast(&self, outage: Outage) {
        self.0.wire.lock().faults.outages.push(outage);
    }

    /// Undoes [`break_multicast`](Self::break_multicast).
    pub fn mend_multicast(&self, outage: Outage) {
        self.0.wire.lock().faults.outages.retain(|other| *other != outage);
    }

    /// Makes the switch forget every membership, until its host renews it or joins again.
    pub fn forget_memberships(&self) {
        self.0.wire.lock().forget_memberships();
    }

    /// Ends loss, duplication, jitter, blocks and outages.
    pub fn heal(&self) {
        self.0.wire.lock().faults = faults::Faults::default();
    }
}
