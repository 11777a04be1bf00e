//! A closed cluster: any fabric, with every datagram authenticated and encrypted.
//!
//! Each run of a host is a session, with a key of its own derived from the shared one. A receiver
//! holds the first datagrams of a session until their sender has answered a challenge, which
//! tells a live sender from a recording. docs/security.md has the threat model.

mod frame;
mod incoming;
mod outgoing;
mod session;
#[cfg(test)]
mod tests;
mod window;

use std::sync::Arc;
use std::time::{Duration, Instant};

use gak::{ChannelId, Costs, Limits};
use gak_channels::{Address, Channel, Fabric, FabricError, Received, Transmit};
use parking_lot::Mutex;
use ring::rand::{SecureRandom, SystemRandom};

use self::frame::{ClusterKey, Salt};
use self::incoming::{Drops, Incoming};
use self::outgoing::Outgoing;
use crate::{Key, KeyError};

/// What AES-GCM takes, each way, for one packet and for one more update of typical size.
const PACKET_NS: f64 = 100.0;
const UPDATE_NS: f64 = 25.0;

/// Closes a fabric to hosts without this key and cluster name.
///
/// [`open`](crate::open) does this when there is a key. Call it to close a fabric of your own.
pub fn seal(
    fabric: Arc<dyn Fabric>,
    key: &Key,
    cluster: &str,
) -> Result<Arc<dyn Fabric>, FabricError> {
    Ok(Arc::new(Sealed::new(fabric, ClusterKey::new(key, cluster), Instant::now())?))
}

#[cfg(fuzzing)]
pub(crate) fn fuzz(bytes: &[u8]) {
    assert!(frame::Handshake::parse(bytes).is_none_or(|read| read.encode() == bytes));
}

struct Sealed {
    inner: Arc<dyn Fabric>,
    overhead: usize,
    opened: Instant,
    /// The receiving thread sends handshakes, so this lock also keeps the promise to the inner
    /// fabric that one thread at a time sends, joins and leaves.
    outgoing: Arc<Mutex<Outgoing>>,
    incoming: Mutex<Incoming>,
    drops: Arc<Drops>,
}

impl Sealed {
    fn new(inner: Arc<dyn Fabric>, key: ClusterKey, opened: Instant) -> Result<Self, FabricError> {
        let address = inner.address();
        let (overhead, longest) = (frame::overhead(&address), inner.max_datagram());
        if longest < 512 + overhead {
            return Err(FabricError::Setting(format!(
                "datagrams of {longest} bytes leave too little room for sealing; raise `mtu`"
            )));
        }
        let mut salt = Salt::default();
        let filled = SystemRandom::new().fill(&mut salt);
        filled.map_err(|_| FabricError::Unavailable(KeyError::NoRandomness.to_string()))?;
        let outgoing = Outgoing::new(inner.clone(), salt, key.session(&salt), opened);
        let (outgoing, drops) = (Arc::new(Mutex::new(outgoing)), Arc::new(Drops::new()));
        let incoming = Incoming::new(key, salt, &address, outgoing.clone(), drops.clone());
        Ok(Self { inner, overhead, opened, outgoing, incoming: Mutex::new(incoming), drops })
    }
}

impl Fabric for Sealed {
    fn address(&self) -> Address {
        self.inner.address()
    }

    fn seeds(&self) -> Vec<Address> {
        let seeds = self.inner.seeds();
        self.outgoing.lock().set_seeds(&seeds);
        seeds
    }

    fn costs(&self) -> Costs {
        let mut costs = self.inner.costs();
        costs.send_packet_ns += PACKET_NS;
        costs.receive_packet_ns += PACKET_NS;
        costs.send_update_ns += UPDATE_NS;
        costs.receive_update_ns += UPDATE_NS;
        costs
    }

    fn limits(&self) -> Limits {
        self.inner.limits()
    }

    fn max_datagram(&self) -> usize {
        self.inner.max_datagram() - self.overhead
    }

    fn receive_buffer(&self) -> usize {
        self.inner.receive_buffer() / self.inner.max_datagram() * self.max_datagram()
    }

    fn join(&self, channel: ChannelId) -> Result<Box<dyn Channel>, FabricError> {
        let _turn = self.outgoing.lock();
        let inner = Some(self.inner.join(channel)?);
        Ok(Box::new(Membership { channel, inner, outgoing: self.outgoing.clone() }))
    }

    fn send(&self, batch: &[Transmit<'_>]) -> usize {
        self.outgoing.lock().send(batch)
    }

    fn receive(&self, timeout: Duration, sink: &mut dyn FnMut(Received<'_>)) -> usize {
        let mut incoming = self.incoming.lock();
        let retry = incoming.tick(micros_since(self.opened)).map(Duration::from_micros);
        let mut calls = 0;
        let mut deliver = |plain: &[u8]| {
            calls += 1;
            sink(Received::one(plain));
        };
        self.inner.receive(retry.map_or(timeout, |retry| retry.min(timeout)), &mut |received| {
            let now_us = micros_since(self.opened);
            received
                .datagrams()
                .for_each(|datagram| incoming.handle(now_us, datagram, &mut deliver));
        });
        calls
    }

    fn wake(&self) {
        self.inner.wake();
    }

    fn drops(&self) -> Vec<(&'static str, u64)> {
        self.inner.drops().into_iter().chain(self.drops.read()).collect()
    }

    fn forget(&self, host: &Address) {
        let _turn = self.outgoing.lock();
        self.inner.forget(host);
    }
}

struct Membership {
    channel: ChannelId,
    inner: Option<Box<dyn Channel>>,
    outgoing: Arc<Mutex<Outgoing>>,
}

impl Channel for Membership {
    fn id(&self) -> ChannelId {
        self.channel
    }

    fn renew(&mut self) -> Result<(), FabricError> {
        let _turn = self.outgoing.lock();
        self.inner.as_mut().map_or(Ok(()), |inner| inner.renew())
    }
}

impl Drop for Membership {
    fn drop(&mut self) {
        let _turn = self.outgoing.lock();
        self.inner = None;
    }
}

#[inline]
fn micros_since(start: Instant) -> u64 {
    start.elapsed().as_micros() as u64
}
