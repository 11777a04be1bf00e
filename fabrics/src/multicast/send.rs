//! The send path: `sendto` for a lone datagram, and `sendmmsg` with segmentation for the rest.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use gak_channels::{Destination, Transmit};
use smallvec::SmallVec;

use super::groups::Groups;
use super::layout::Layout;
use super::sockets::Sockets;
use super::sys::{self, MAX_PACKETS, Packet};
use crate::tally::Tally;

pub(super) struct Sender {
    sockets: Arc<Sockets>,
    groups: Arc<Groups>,
    layout: Layout,
    offload: AtomicBool,
    bad_address: Tally,
    too_long: Tally,
    failed: Tally,
}

/// Where a packet came from in the batch, and whether it will come back to this host.
#[derive(Clone, Copy)]
struct Origin {
    transmit: usize,
    is_first: bool,
    echoes: bool,
}

impl Sender {
    pub(super) fn new(sockets: Arc<Sockets>, groups: Arc<Groups>, layout: Layout) -> Self {
        Self {
            offload: AtomicBool::new(sockets.offload()),
            sockets,
            groups,
            layout,
            bad_address: Tally::new("bad_address"),
            too_long: Tally::new("over_mtu"),
            failed: Tally::new("send_failed"),
        }
    }

    pub(super) fn drops(&self) -> Vec<(&'static str, u64)> {
        [&self.bad_address, &self.too_long, &self.failed].map(Tally::read).into()
    }

    pub(super) fn send(&self, batch: &[Transmit<'_>]) -> usize {
        if let [lone] = batch
            && lone.bytes.len() <= lone.segment
        {
            let Some((to, echoes)) = self.route(lone) else { return 1 };
            return match self.send_one(to, lone.bytes, echoes) {
                Ok(()) => 1,
                Err(cause) if cause.kind() == ErrorKind::WouldBlock => 0,
                Err(cause) => {
                    self.count_failure(to, 1, &cause);
                    1
                }
            };
        }
        let mut sent = 0;
        while sent < batch.len() {
            match self.send_some(&batch[sent..]) {
                Ok(taken) => sent += taken,
                Err(taken) => return sent + taken,
            }
        }
        sent
    }

    /// Where a transmit goes, if anywhere, and whether it will come back to this host.
    #[inline]
    fn route(&self, transmit: &Transmit<'_>) -> Option<(SocketAddr, bool)> {
        let route = match transmit.to {
            Destination::Host(address) => self.layout.decode(address).map(|to| (to, false)),
            Destination::Channel(channel) => match self.layout.slot(channel) {
                // Without multicast a channel has no members, so nothing is lost.
                Some(_) => Some((self.layout.group(channel)?, self.groups.has_joined(channel))),
                None => None,
            },
        };
        if route.is_none() {
            let (count, to) = (transmit.datagrams().len(), transmit.to);
            self.bad_address.warn(count, format_args!("{to:?} is not on this network"));
        }
        route
    }

    #[inline]
    fn send_one(&self, to: SocketAddr, bytes: &[u8], echoes: bool) -> io::Result<()> {
        self.sockets.expect_echoes(echoes.into());
        let sent = self.sockets.unicast().send_to(bytes, &to.into());
        sent.map(drop).inspect_err(|_| self.sockets.expect_echoes(-i32::from(echoes)))
    }

    /// Sends as many transmits as one system call takes. It is an error if the queue fills first.
    fn send_some(&self, batch: &[Transmit<'_>]) -> Result<usize, usize> {
        let offload = self.offload.load(Relaxed);
        let mut packets = SmallVec::<[Packet<'_>; MAX_PACKETS]>::new();
        let mut origins = SmallVec::<[Origin; MAX_PACKETS]>::new();
        let mut taken = 0;
        for transmit in batch {
            let step = if offload { transmit.bytes.len().max(1) } else { transmit.segment };
            let pieces = transmit.bytes.chunks(step);
            if !packets.is_empty() && packets.len() + pieces.len() > MAX_PACKETS {
                break;
            }
            if let Some((to, echoes)) = self.route(transmit) {
                for (index, bytes) in pieces.enumerate() {
                    packets.push(Packet { to, bytes, segment: transmit.segment });
                    origins.push(Origin { transmit: taken, is_first: index == 0, echoes });
                }
            }
            taken += 1;
        }
        // Half a transmit cannot be handed back, so make sure of room before starting one.
        if origins.iter().any(|origin| !origin.is_first) && !sys::has_room(self.sockets.unicast()) {
            return Err(0);
        }

        let echoes = |origins: &[Origin]| origins.iter().filter(|o| o.echoes).count() as i32;
        let mut next = 0;
        while next < packets.len() {
            self.sockets.expect_echoes(echoes(&origins[next..]));
            let result = sys::send_many(self.sockets.unicast(), &packets[next..]);
            next += result.as_ref().unwrap_or(&0);
            self.sockets.expect_echoes(-echoes(&origins[next..]));
            if let Err(cause) = result {
                let Origin { transmit, is_first, echoes } = origins[next];
                if cause.kind() == ErrorKind::WouldBlock && is_first {
                    return Err(transmit);
                }
                self.recover(&packets[next], echoes, &cause);
                next += 1;
            }
        }
        Ok(taken)
    }

    /// Tries a refused packet without segmentation, and gives that up if it was the trouble.
    #[cold]
    fn recover(&self, packet: &Packet<'_>, echoes: bool, cause: &io::Error) {
        let datagrams = packet.bytes.chunks(packet.segment);
        let suspect = matches!(cause.raw_os_error(), Some(libc::EIO | libc::EINVAL));
        if datagrams.len() == 1 || !suspect {
            return self.count_failure(packet.to, datagrams.len(), cause);
        }
        let mut all_went = true;
        for datagram in datagrams {
            if let Err(cause) = self.send_one(packet.to, datagram, echoes) {
                self.count_failure(packet.to, 1, &cause);
                all_went = false;
            }
        }
        if all_went && self.offload.swap(false, Relaxed) {
            tracing::info!("the kernel refuses segmentation offload, so it is off: {cause}");
        }
    }

    #[cold]
    fn count_failure(&self, to: SocketAddr, datagrams: usize, cause: &io::Error) {
        if cause.raw_os_error() == Some(libc::EMSGSIZE) {
            let why = format_args!("the path to {to} has a smaller MTU; lower the `mtu` setting");
            self.too_long.warn(datagrams, why);
        } else {
            self.failed.warn(datagrams, format_args!("cannot send to {to}: {cause}"));
        }
    }
}
