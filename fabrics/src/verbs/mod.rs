//! Unreliable datagrams on InfiniBand or RoCE: to one queue pair, or to a hardware multicast group.
#![allow(unsafe_code, reason = "verbs is a C library")]

mod device;
mod name;
mod pair;

use std::net::IpAddr;

use gak::{ChannelId, Costs};
use gak_channels::{FabricError, Transmit};
use rdma_sys::{ibv_ah_attr, ibv_attach_mcast, ibv_detach_mcast, ibv_gid, ibv_global_route};

use self::device::{Device, check};
use self::name::{ALL_MEMBERS, Name};
use self::pair::{Pair, RECEIVES, Route};
use crate::rdma::{Endpoint, Header, Peer, Profile, Wait};

const UNICAST_HOPS: u8 = 64;

/// An estimate for a hardware adapter: Soft-RoCE is all that this has run on.
const COSTS: Costs = Costs {
    send_packet_ns: 300.0,
    receive_packet_ns: 300.0,
    send_update_ns: 20.0,
    receive_update_ns: 20.0,
    join_ns: 100_000.0,
};

/// The group behind one channel.
struct Group {
    ip: IpAddr,
    path: ibv_ah_attr,
    route: Route,
    attached: bool,
}

/// Fields are dropped in this order, which is the order that verbs needs.
pub(crate) struct Verbs {
    groups: Vec<Group>,
    /// Indexed by peer.
    routes: Vec<Option<Route>>,
    /// Routes of hosts that have left, each with the count of sends that must complete first.
    retired: Vec<(u64, Route)>,
    pair: Pair,
    device: Device,
    profile: Profile,
}

// SAFETY: verbs objects may be used from any thread.
unsafe impl Send for Verbs {}

impl Verbs {
    /// `groups` has an address for each channel, or none for a network without multicast.
    pub(crate) fn open(ip: IpAddr, groups: Vec<IpAddr>, hops: u8) -> Result<Self, FabricError> {
        let device = Device::open(ip)?;
        let (name, mtu) = (&device.name, device.mtu);
        if mtu < 1024 {
            return Err(FabricError::Setting(format!(
                "the RDMA MTU of {name} is {mtu}; raise its interface's MTU until that is 1024"
            )));
        }
        tracing::info!("using port {} of {name}, with an MTU of {mtu}", device.port);
        let pair = Pair::open(&device)?;
        // Now, since resolving waits for the network and sending must not.
        let resolve = |ip| {
            let mut path = device.resolve(ip)?;
            path.grh.hop_limit = hops;
            Ok(Group { ip, path, route: pair.route(path, ALL_MEMBERS)?, attached: false })
        };
        let groups: Vec<_> = groups.into_iter().map(resolve).collect::<Result<_, _>>()?;
        let profile = Profile {
            dialect: format!(
                "verbs with an MTU of {mtu}, {} multicast",
                if groups.is_empty() { "without" } else { "and" }
            ),
            name: Name { gid: device.gid, lid: device.lid, queue_pair: pair.number() }.encode(),
            max_message: mtu,
            receive_buffer: RECEIVES * mtu / 2,
            multicast: !groups.is_empty(),
            costs: COSTS,
        };
        Ok(Self { groups, routes: Vec::new(), retired: Vec::new(), pair, device, profile })
    }

    fn attach(&mut self, channel: usize, attached: bool) -> Result<(), FabricError> {
        let group = &mut self.groups[channel];
        if group.attached != attached {
            let change = if attached { ibv_attach_mcast } else { ibv_detach_mcast };
            // SAFETY: the pair is open, and the identifier outlives the call.
            let status = unsafe { change(self.pair.raw.0, &group.path.grh.dgid, group.path.dlid) };
            check("change the groups of a queue pair", status)?;
            group.attached = attached;
        }
        Ok(())
    }
}

impl Endpoint for Verbs {
    fn profile(&self) -> &Profile {
        &self.profile
    }

    fn connect(&mut self, name: &[u8]) -> Result<Peer, FabricError> {
        let malformed = || FabricError::Unavailable(format!("{name:02x?} is not a verbs address"));
        let Name { gid, lid: dlid, queue_pair } = Name::decode(name).ok_or_else(malformed)?;
        let grh = ibv_global_route {
            dgid: ibv_gid { raw: gid },
            flow_label: 0,
            sgid_index: self.device.gid_index,
            hop_limit: UNICAST_HOPS,
            traffic_class: 0,
        };
        let port_num = self.device.port;
        let path = ibv_ah_attr {
            grh,
            dlid,
            sl: 0,
            src_path_bits: 0,
            static_rate: 0,
            is_global: 1,
            port_num,
        };
        Ok(Peer::place(&mut self.routes, self.pair.route(path, queue_pair)?))
    }

    fn disconnect(&mut self, peer: Peer) {
        self.retired.extend(self.routes[peer.0].take().map(|route| (self.pair.taken, route)));
    }

    fn has_room(&self) -> bool {
        self.pair.room() >= Transmit::MAX_SEGMENTS
    }

    fn send(&mut self, to: Peer, header: Header, body: &[u8]) -> bool {
        self.routes[to.0].as_ref().is_some_and(|route| self.pair.send(route, header, body))
    }

    fn multicast(&mut self, to: ChannelId, header: Header, body: &[u8]) -> bool {
        self.pair.send(&self.groups[to.index()].route, header, body)
    }

    fn set_joined(&mut self, channel: ChannelId, joined: bool) -> Result<(), FabricError> {
        let Group { ip, attached, .. } = self.groups[channel.index()];
        if attached == joined {
            return Ok(());
        }
        self.attach(channel.index(), joined)?;
        self.device.set_joined(ip, joined).inspect_err(|_| _ = self.attach(channel.index(), false))
    }

    fn flush(&mut self) {
        self.pair.flush();
    }

    fn progress(&mut self, deliver: impl FnMut(&[u8])) {
        self.pair.progress(deliver);
        if self.pair.broken {
            // If this fails too, the pair stays broken and the next call tries again.
            self.pair.broken = self.pair.restart(&self.device).is_err();
        }
        self.retired.retain(|(last, _)| self.pair.completed < *last);
    }

    fn arm(&mut self) -> Wait {
        self.pair.arm()
    }

    fn is_sending(&self) -> bool {
        self.pair.completed < self.pair.taken
    }

    fn failures(&self) -> u64 {
        self.pair.failures
    }
}

impl Drop for Verbs {
    /// A queue pair that is still in a group cannot be destroyed.
    fn drop(&mut self) {
        (0..self.groups.len()).for_each(|channel| _ = self.attach(channel, false));
    }
}
