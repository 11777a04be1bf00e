//! One simulated host's end of the network.

use std::sync::Arc;
use std::time::Duration;

use gak::{ChannelId, Costs, Limits};
use gak_channels::{Address, Channel, Destination, Fabric, FabricError, Received, Time, Transmit};
use parking_lot::MutexGuard;

use super::Shared;
use super::preset::Preset;
use super::wire::{Arrival, Route, Wire};
use crate::tally::Tally;

/// The most datagrams that one `receive` hands over.
const BATCH: usize = 64;

pub(super) struct Host {
    plug: Plug,
    preset: Preset,
    bad_address: Tally,
    too_long: Tally,
}

/// One run of one host.
#[derive(Clone)]
struct Plug {
    network: Arc<Shared>,
    host: usize,
    generation: u32,
}

impl Plug {
    /// The network, unless this run of the host has ended.
    #[inline]
    fn wire(&self) -> Option<MutexGuard<'_, Wire>> {
        let wire = self.network.wire.lock();
        (wire.ports[self.host].generation == self.generation).then_some(wire)
    }
}

impl Host {
    pub(super) fn new(network: Arc<Shared>, host: usize, generation: u32) -> Self {
        let preset = network.wire.lock().preset;
        let (bad_address, too_long) = (Tally::new("bad_address"), Tally::new("over_mtu"));
        Self { plug: Plug { network, host, generation }, preset, bad_address, too_long }
    }

    /// Runs the clock until something is here. It waits in real time only on an empty network.
    fn collect(&self, timeout: Duration) -> Vec<Vec<u8>> {
        let (host, mut arrival) = (self.plug.host, Arrival::default());
        let Some(mut wire) = self.plug.wire() else { return Vec::new() };
        let idle = |wire: &Wire| wire.ports[host].inbox.is_empty() && !wire.ports[host].woken;
        if idle(&wire) && wire.next_arrival() == Time::NEVER {
            self.plug.network.activity.wait_for(&mut wire, timeout);
        }
        let deadline = wire.now + timeout;
        while idle(&wire) {
            if !wire.pop(deadline, &mut arrival) {
                wire.now = deadline;
                break;
            }
            for receiver in &arrival.hosts {
                wire.ports[*receiver].inbox.push_back(arrival.bytes.clone());
            }
        }
        let port = &mut wire.ports[host];
        port.woken = false;
        port.inbox.drain(..port.inbox.len().min(BATCH)).collect()
    }
}

impl Fabric for Host {
    fn address(&self) -> Address {
        address(self.plug.host)
    }

    fn seeds(&self) -> Vec<Address> {
        let wire = self.plug.network.wire.lock();
        wire.seeds.iter().copied().filter(|seed| *seed != self.plug.host).map(address).collect()
    }

    fn costs(&self) -> Costs {
        self.preset.costs
    }

    fn limits(&self) -> Limits {
        self.preset.limits
    }

    fn max_datagram(&self) -> usize {
        self.preset.max_datagram
    }

    fn receive_buffer(&self) -> usize {
        self.preset.receive_buffer
    }

    fn join(&self, channel: ChannelId) -> Result<Box<dyn Channel>, FabricError> {
        if let Some(mut wire) = self.plug.wire() {
            let Limits { channels, memberships_per_host: most, .. } = self.preset.limits;
            if !wire.has_channel(channel) {
                let text = format!("there is no channel {channel}, of {channels}");
                return Err(FabricError::Setting(text));
            }
            let joined = wire.ports[self.plug.host].data_channels;
            if channel != ChannelId::CONTROL && joined >= most.into() {
                return Err(FabricError::Unavailable(format!("a host can join {most} channels")));
            }
            wire.join(self.plug.host, channel);
        }
        Ok(Box::new(Membership { plug: self.plug.clone(), channel }))
    }

    fn send(&self, batch: &[Transmit<'_>]) -> usize {
        let Some(mut wire) = self.plug.wire() else { return batch.len() };
        for transmit in batch {
            let route = match transmit.to {
                Destination::Channel(id) => wire.has_channel(id).then_some(Route::Channel(id)),
                Destination::Host(to) => {
                    host(to).filter(|h| *h < wire.ports.len()).map(Route::Host)
                }
            };
            for datagram in transmit.datagrams() {
                match route {
                    None => self.bad_address.add(1),
                    Some(_) if datagram.len() > self.preset.max_datagram => self.too_long.add(1),
                    Some(route) => wire.push(self.plug.host, route, datagram),
                }
            }
        }
        self.plug.network.activity.notify_all();
        batch.len()
    }

    fn receive(&self, timeout: Duration, sink: &mut dyn FnMut(Received<'_>)) -> usize {
        let datagrams = self.collect(timeout);
        datagrams.iter().for_each(|datagram| sink(Received::one(datagram)));
        datagrams.len()
    }

    fn wake(&self) {
        if let Some(mut wire) = self.plug.wire() {
            wire.ports[self.plug.host].woken = true;
            self.plug.network.activity.notify_all();
        }
    }

    fn drops(&self) -> Vec<(&'static str, u64)> {
        vec![self.bad_address.read(), self.too_long.read()]
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        if let Some(mut wire) = self.plug.wire() {
            wire.reset_port(self.plug.host, false);
        }
    }
}

struct Membership {
    plug: Plug,
    channel: ChannelId,
}

impl Channel for Membership {
    fn id(&self) -> ChannelId {
        self.channel
    }

    fn renew(&mut self) -> Result<(), FabricError> {
        if let Some(mut wire) = self.plug.wire() {
            wire.renew(self.plug.host, self.channel);
        }
        Ok(())
    }
}

impl Drop for Membership {
    fn drop(&mut self) {
        if let Some(mut wire) = self.plug.wire() {
            wire.leave(self.plug.host, self.channel);
        }
    }
}

/// As long as an IPv4 address with its port, so that control traffic has its real size.
fn address(host: usize) -> Address {
    Address::new(&(host as u64).to_le_bytes()[..6]).expect("6 bytes fit an address")
}

#[inline]
fn host(address: &Address) -> Option<usize> {
    let [a, b, c, d, 0, 0] = *address.as_bytes() else { return None };
    Some(u32::from_le_bytes([a, b, c, d]) as usize)
}
