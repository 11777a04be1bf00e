//! Memberships, sharded over sockets, since Linux allows one socket only 20 groups by default.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use gak::ChannelId;
use gak_channels::{Channel, FabricError};
use parking_lot::Mutex;
use socket2::{InterfaceIndexOrAddress, Socket};

use super::layout::Layout;
use super::sockets::Sockets;
use super::{cannot, setting};

/// The control channel has a socket to itself, which a flood of data cannot fill.
const CONTROL_SHARD: usize = 0;

pub(super) struct Groups {
    sockets: Arc<Sockets>,
    pub(super) layout: Layout,
    /// By slot: whether the kernel holds the membership. The send path reads it without a lock.
    joined: Box<[AtomicBool]>,
    table: Mutex<Table>,
}

struct Table {
    /// By slot: how many `Membership`s there are, and which shard holds the group.
    seats: Vec<(u32, usize)>,
    /// By shard: whether the kernel has refused it another group.
    full: Vec<bool>,
}

impl Groups {
    pub(super) fn new(sockets: Arc<Sockets>, layout: Layout) -> Self {
        let slots = usize::from(layout.channels()) + 1;
        let joined = (0..slots).map(|_| AtomicBool::new(false)).collect();
        let table = Mutex::new(Table { seats: vec![(0, 0); slots], full: vec![false] });
        Self { sockets, layout, joined, table }
    }

    #[inline]
    pub(super) fn has_joined(&self, channel: ChannelId) -> bool {
        self.layout.slot(channel).is_some_and(|slot| self.joined[slot].load(Relaxed))
    }

    pub(super) fn join(self: &Arc<Self>, channel: ChannelId) -> Result<Membership, FabricError> {
        let slot = self.layout.slot(channel).ok_or_else(|| {
            setting(format!("there is no channel {channel}, of {}", self.layout.channels()))
        })?;
        let mut table = self.table.lock();
        self.enter(&mut table, channel, slot)?;
        table.seats[slot].0 += 1;
        Ok(Membership { groups: self.clone(), channel, slot })
    }

    fn enter(&self, table: &mut Table, channel: ChannelId, slot: usize) -> Result<(), FabricError> {
        let Some(group) = self.layout.group(channel) else { return Ok(()) };
        while !self.joined[slot].load(Relaxed) {
            let roomy = table.full.iter().skip(1).position(|full| !full).map(|at| at + 1);
            let shard = match channel {
                ChannelId::CONTROL => CONTROL_SHARD,
                _ => roomy.unwrap_or(table.full.len()),
            };
            let socket = self.sockets.shard(shard, group.port())?;
            let used = shard != CONTROL_SHARD && roomy.is_some();
            if shard == table.full.len() {
                table.full.push(false);
            }
            match self.change(socket, group, true) {
                Ok(()) => {
                    table.seats[slot].1 = shard;
                    self.joined[slot].store(true, Relaxed);
                }
                Err(cause) if used && is_full(&cause) => table.full[shard] = true,
                Err(cause) => {
                    let (ip, name) = (group.ip(), &self.sockets.interface().name);
                    return Err(cannot(format_args!("join {ip} on {name}"))(cause));
                }
            }
        }
        Ok(())
    }

    fn exit(&self, table: &mut Table, channel: ChannelId, slot: usize) {
        let shard = table.seats[slot].1;
        if self.joined[slot].swap(false, Relaxed)
            && let Some((group, socket)) = self.layout.group(channel).zip(self.sockets.get(shard))
        {
            // It fails only if the interface has gone, and the membership with it.
            let _ = self.change(socket, group, false);
            table.full[shard] = false;
        }
    }

    fn change(&self, socket: &Socket, group: SocketAddr, join: bool) -> io::Result<()> {
        // By index, which outlasts the interface's address.
        let index = self.sockets.interface().index;
        let by_index = InterfaceIndexOrAddress::Index(index);
        match (group.ip(), join) {
            (IpAddr::V4(ip), true) => socket.join_multicast_v4_n(&ip, &by_index),
            (IpAddr::V4(ip), false) => socket.leave_multicast_v4_n(&ip, &by_index),
            (IpAddr::V6(ip), true) => socket.join_multicast_v6(&ip, index),
            (IpAddr::V6(ip), false) => socket.leave_multicast_v6(&ip, index),
        }
    }
}

/// IPv4 meets `igmp_max_memberships` or `optmem_max`; IPv6 only the latter.
fn is_full(cause: &io::Error) -> bool {
    matches!(cause.raw_os_error(), Some(libc::ENOBUFS | libc::ENOMEM))
}

pub(super) struct Membership {
    groups: Arc<Groups>,
    channel: ChannelId,
    slot: usize,
}

impl Channel for Membership {
    fn id(&self) -> ChannelId {
        self.channel
    }

    /// Leaving and joining is the only way to make the kernel report a membership unasked.
    fn renew(&mut self) -> Result<(), FabricError> {
        let mut table = self.groups.table.lock();
        self.groups.exit(&mut table, self.channel, self.slot);
        self.groups.enter(&mut table, self.channel, self.slot)
    }
}

impl Drop for Membership {
    fn drop(&mut self) {
        let mut table = self.groups.table.lock();
        table.seats[self.slot].0 -= 1;
        if table.seats[self.slot].0 == 0 {
            self.groups.exit(&mut table, self.channel, self.slot);
        }
    }
}
