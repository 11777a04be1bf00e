//! Shared memory to every neighbour, and UDP to everyone else: the `shm` and `mixed` fabrics.
//!
//! They differ in their network. That of `mixed` is any interface, and carries every channel. That
//! of `shm` is loopback, and stays idle until a host turns up that cannot share memory. A host has
//! its UDP address in both, so hosts of the plain multicast fabric can be in the same cluster.

mod ends;
mod strangers;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use gak::{ChannelId, Costs, Limits};
use gak_channels::{Address, Channel, Destination, Fabric, FabricError, Received, Transmit};
use smallvec::SmallVec;

use self::strangers::Strangers;
use crate::multicast::Multicast;
use crate::shm::{Inlet, Seat, Shm};
use crate::{FabricKind, FabricOptions};

/// Nearly all of a packet's cost is in waking its receiver. These take it to be asleep about half
/// the time, and charge most to the reception, since each member of a channel is woken by itself.
const SHM_COSTS: Costs = Costs {
    send_packet_ns: 1000.0,
    receive_packet_ns: 3000.0,
    send_update_ns: 25.0,
    receive_update_ns: 25.0,
    join_ns: 5000.0,
};
const REVIEW_INTERVAL: Duration = Duration::from_millis(100);
/// The most transmits that go to the network in one call.
const RUN: usize = 64;

/// Fields are dropped in this order, so the address is not free while it still names a door.
struct Ends {
    shm: Shm,
    network: Option<Multicast>,
    /// `None` where remote hosts are taken for granted.
    strangers: Option<Strangers>,
    closed: AtomicBool,
}

impl Ends {
    /// Passes what comes from the network to the receiving thread, which waits on its futex alone.
    fn pump(&self, mut inlet: Inlet) {
        let Some(network) = &self.network else { return };
        let mut reviewed = Instant::now();
        while !self.closed.load(Relaxed) {
            let mut posted = false;
            network.receive_from(REVIEW_INTERVAL, &mut |from, by_group, received| {
                let is_neighbour = from.is_some_and(|from| self.shm.outbox().reaches(&from));
                if !is_neighbour && let Some((strangers, from)) = self.strangers.as_ref().zip(from)
                {
                    strangers.note(&from);
                }
                // A neighbour's channel traffic has come through its ring as well.
                if !(is_neighbour && by_group) {
                    inlet.post(received);
                    posted = true;
                }
            });
            if posted {
                inlet.ring();
            }
            if let Some(strangers) = &self.strangers
                && reviewed.elapsed() >= REVIEW_INTERVAL
            {
                reviewed = Instant::now();
                strangers.review(&self.shm);
            }
        }
    }
}

/// One host's end of either fabric.
pub(crate) struct Mixed {
    ends: Arc<Ends>,
    limits: Limits,
    max_datagram: usize,
    pump: Option<JoinHandle<()>>,
}

impl Mixed {
    pub(crate) fn open(options: &FabricOptions) -> Result<Self, FabricError> {
        let failed = |cause| FabricError::Io { action: "start the fabric".into(), cause };
        let (shm, network) = ends::open(options)?;
        let inlet = shm.inlet().map_err(failed)?;
        let limits = network.as_ref().map_or(Limits::new(options.channels), Fabric::limits);
        let max_datagram =
            network.as_ref().map_or(ends::max_datagram(options), Fabric::max_datagram);
        let strangers = (options.kind == FabricKind::Shm).then(Strangers::new);
        strangers.iter().for_each(|strangers| strangers.review(&shm));
        let ends = Arc::new(Ends { shm, network, strangers, closed: false.into() });
        let (pump, theirs) = (thread::Builder::new().name("gak-pump".into()), ends.clone());
        let pump = Some(pump.spawn(move || theirs.pump(inlet)).map_err(failed)?);
        Ok(Self { ends, limits, max_datagram, pump })
    }

    #[inline]
    fn has(&self, channel: ChannelId) -> bool {
        channel.0 < self.limits.channels || channel == ChannelId::CONTROL
    }

    /// Sends a prefix of `batch`, whose first transmit is for the network, and returns its length.
    ///
    /// The network goes first, since it alone can refuse, and neighbours get what it has taken.
    fn send_both_ways(&self, batch: &[Transmit<'_>]) -> usize {
        let Ends { shm, network, strangers, .. } = &*self.ends;
        let Some(network) = network else {
            shm.count_unreachable(&batch[0]);
            return 1;
        };
        let outbox = shm.outbox();
        let is_far = |transmit: &&Transmit<'_>| match transmit.to {
            Destination::Host(host) => !outbox.reaches(host),
            Destination::Channel(channel) => self.goes_far(channel),
        };
        let far = &batch[..1 + batch[1..].iter().take(RUN - 1).take_while(is_far).count()];
        drop(outbox);

        let taken = &far[..network.send(far)];
        let mut channels = SmallVec::<[_; RUN]>::new();
        for transmit in taken {
            match transmit.to {
                Destination::Host(host) => strangers.iter().for_each(|known| known.note(host)),
                Destination::Channel(channel) if self.has(channel) => channels.push(transmit),
                Destination::Channel(_) => {}
            }
        }
        let mut outbox = shm.outbox();
        channels.into_iter().for_each(|transmit| _ = outbox.post(transmit));
        outbox.ring();
        taken.len()
    }

    /// Whether `channel` is for the network too. One that does not exist is, to be counted there.
    #[inline]
    fn goes_far(&self, channel: ChannelId) -> bool {
        let Ends { network, strangers, .. } = &*self.ends;
        !self.has(channel)
            || network.is_some() && strangers.as_ref().is_none_or(|known| known.may_hear(channel))
    }
}

impl Fabric for Mixed {
    fn address(&self) -> Address {
        self.ends.shm.address()
    }

    fn seeds(&self) -> Vec<Address> {
        self.ends.network.as_ref().map(Fabric::seeds).unwrap_or_default()
    }

    fn costs(&self) -> Costs {
        match &*self.ends {
            Ends { network: Some(network), strangers: None, .. } => network.costs(),
            _ => SHM_COSTS,
        }
    }

    fn limits(&self) -> Limits {
        self.limits
    }

    fn max_datagram(&self) -> usize {
        self.max_datagram
    }

    fn receive_buffer(&self) -> usize {
        match &*self.ends {
            Ends { network: Some(network), strangers: None, .. } => {
                network.receive_buffer().min(Shm::RECEIVE_BUFFER)
            }
            _ => Shm::RECEIVE_BUFFER,
        }
    }

    fn join(&self, id: ChannelId) -> Result<Box<dyn Channel>, FabricError> {
        if !self.has(id) {
            let channels = self.limits.channels;
            return Err(FabricError::Setting(format!("there is no channel {id}, of {channels}")));
        }
        let group = self.ends.network.as_ref().map(|network| network.join(id)).transpose()?;
        Ok(Box::new(Membership { id, group, _seat: self.ends.shm.join(id) }))
    }

    fn send(&self, batch: &[Transmit<'_>]) -> usize {
        let mut sent = 0;
        while sent < batch.len() {
            let mut outbox = self.ends.shm.outbox();
            let posted_alone = |transmit: &&Transmit<'_>| match transmit.to {
                Destination::Host(_) => outbox.post(transmit),
                Destination::Channel(channel) if self.goes_far(channel) => false,
                Destination::Channel(_) => {
                    outbox.post(transmit);
                    true
                }
            };
            sent += batch[sent..].iter().take_while(posted_alone).count();
            outbox.ring();
            drop(outbox);
            if sent < batch.len() {
                match self.send_both_ways(&batch[sent..]) {
                    0 => break,
                    taken => sent += taken,
                }
            }
        }
        sent
    }

    fn receive(&self, timeout: Duration, sink: &mut dyn FnMut(Received<'_>)) -> usize {
        self.ends.shm.receive(timeout, sink)
    }

    fn wake(&self) {
        self.ends.shm.wake();
    }

    fn drops(&self) -> Vec<(&'static str, u64)> {
        let network = self.ends.network.iter().flat_map(Fabric::drops);
        self.ends.shm.drops().into_iter().chain(network).collect()
    }

    fn forget(&self, host: &Address) {
        self.ends.strangers.iter().for_each(|strangers| strangers.forget(host));
    }
}

impl Drop for Mixed {
    fn drop(&mut self) {
        self.ends.closed.store(true, Relaxed);
        self.ends.network.iter().for_each(Fabric::wake);
        if let Some(pump) = self.pump.take() {
            let _ = pump.join();
        }
    }
}

struct Membership {
    id: ChannelId,
    group: Option<Box<dyn Channel>>,
    _seat: Seat,
}

impl Channel for Membership {
    fn id(&self) -> ChannelId {
        self.id
    }

    fn renew(&mut self) -> Result<(), FabricError> {
        self.group.as_mut().map_or(Ok(()), |group| group.renew())
    }
}
