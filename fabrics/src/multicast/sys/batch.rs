//! `sendmmsg` and `recvmmsg`, with the control messages of UDP offload.

use std::ffi::c_int;
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::{io, mem, ptr};

use gak_channels::{Address, Received, Transmit};
use smallvec::SmallVec;
use socket2::{SockAddr, Socket};

use super::check;

/// The most packets in one send: enough for one transmit without offload.
pub(crate) const MAX_PACKETS: usize = Transmit::MAX_SEGMENTS;

/// Bytes for one destination, which the kernel cuts into datagrams if they exceed `segment`.
pub(crate) struct Packet<'a> {
    pub(crate) to: SocketAddr,
    pub(crate) bytes: &'a [u8],
    pub(crate) segment: usize,
}

/// A control message of one integer. Its layout is that of `CMSG_DATA` and `CMSG_SPACE`.
#[repr(C)]
struct Control<T> {
    header: libc::cmsghdr,
    value: T,
}

/// Sends a prefix of `packets` and returns its length, or else why the first could not go.
pub(crate) fn send_many(socket: &Socket, packets: &[Packet<'_>]) -> io::Result<usize> {
    let mut parts = SmallVec::<[_; MAX_PACKETS]>::new();
    parts.extend(packets.iter().take(MAX_PACKETS).map(|packet| {
        let iov_base = packet.bytes.as_ptr().cast_mut().cast();
        // SAFETY: plain data, for which zeros are valid.
        let mut control: Control<u16> = unsafe { mem::zeroed() };
        control.header.cmsg_len = (size_of::<libc::cmsghdr>() + size_of::<u16>()) as _;
        control.header.cmsg_level = libc::SOL_UDP;
        control.header.cmsg_type = libc::UDP_SEGMENT;
        control.value = packet.segment as u16;
        (SockAddr::from(packet.to), libc::iovec { iov_base, iov_len: packet.bytes.len() }, control)
    }));
    let mut headers = SmallVec::<[_; MAX_PACKETS]>::new();
    headers.extend(parts.iter_mut().zip(packets).map(|((to, bytes, control), packet)| {
        let mut header = empty_header();
        header.msg_hdr.msg_name = to.as_ptr().cast_mut().cast();
        header.msg_hdr.msg_namelen = to.len();
        header.msg_hdr.msg_iov = bytes;
        header.msg_hdr.msg_iovlen = 1;
        if packet.bytes.len() > packet.segment {
            header.msg_hdr.msg_controllen = size_of_val(control) as _;
            header.msg_hdr.msg_control = ptr::from_mut(control).cast();
        }
        header
    }));
    let (fd, count) = (socket.as_raw_fd(), headers.len() as _);
    // SAFETY: the headers point into `parts` and `packets`, which neither move nor end during the
    // call. The kernel writes only to the headers.
    check(unsafe { libc::sendmmsg(fd, headers.as_mut_ptr(), count, 0) }).map(|sent| sent as usize)
}

/// Where a packet came from: a `sockaddr_in` or a `sockaddr_in6`.
#[repr(C, align(4))]
pub(crate) struct Source([u8; size_of::<libc::sockaddr_in6>()]);

impl Source {
    /// In the form of [`Fabric::address`](gak_channels::Fabric::address).
    pub(crate) fn address(&self) -> Option<Address> {
        let is_v6 = c_int::from(u16::from_ne_bytes([self.0[0], self.0[1]])) == libc::AF_INET6;
        let (ip, mut bytes) = (if is_v6 { &self.0[8..24] } else { &self.0[4..8] }, [0; 18]);
        bytes[..ip.len()].copy_from_slice(ip);
        bytes[ip.len()..][..2].copy_from_slice(&self.0[2..4]);
        Address::new(&bytes[..ip.len() + 2])
    }
}

/// Room for one batch of packets. Its pages become resident only as packets fill them.
pub(crate) struct Inbox {
    bytes: Box<[u8]>,
    headers: Box<[libc::mmsghdr]>,
    parts: Box<[(libc::iovec, Control<c_int>, Source)]>,
}

// SAFETY: its pointers lead only into its own buffers, and are set afresh before each use.
unsafe impl Send for Inbox {}

impl Inbox {
    pub(crate) const SLOTS: usize = 32;
    /// The longest packet, and a little more so that the slots start in different cache sets.
    pub(crate) const SLOT_BYTES: usize = (64 << 10) + 192;

    pub(crate) fn new() -> Self {
        Self {
            bytes: vec![0; Self::SLOTS * Self::SLOT_BYTES].into(),
            headers: (0..Self::SLOTS).map(|_| empty_header()).collect(),
            // SAFETY: plain data, for which zeros are valid.
            parts: (0..Self::SLOTS).map(|_| unsafe { mem::zeroed() }).collect(),
        }
    }

    /// Reads up to `most` packets without waiting.
    #[inline]
    pub(crate) fn read(
        &mut self,
        socket: &Socket,
        most: usize,
    ) -> impl Iterator<Item = (&Source, Received<'_>)> {
        let most = most.clamp(1, Self::SLOTS);
        let slots = self.bytes.chunks_exact_mut(Self::SLOT_BYTES).zip(&mut self.parts);
        for (header, (slot, (bytes, control, from))) in self.headers[..most].iter_mut().zip(slots) {
            *bytes = libc::iovec { iov_base: slot.as_mut_ptr().cast(), iov_len: slot.len() };
            header.msg_hdr.msg_namelen = size_of::<Source>() as _;
            header.msg_hdr.msg_name = ptr::from_mut(from).cast();
            header.msg_hdr.msg_iov = bytes;
            header.msg_hdr.msg_iovlen = 1;
            header.msg_hdr.msg_controllen = size_of_val(control) as _;
            header.msg_hdr.msg_control = ptr::from_mut(control).cast();
        }
        let (fd, headers) = (socket.as_raw_fd(), self.headers.as_mut_ptr());
        // SAFETY: each of the first `most` headers points at its own slot, source and control
        // message, with their true lengths, and `self` is borrowed throughout.
        let count = unsafe { libc::recvmmsg(fd, headers, most as _, 0, ptr::null_mut()) };

        let slots = self.bytes.chunks_exact(Self::SLOT_BYTES).zip(&self.parts);
        let filled = self.headers[..count.max(0) as usize].iter().zip(slots);
        filled.map(|(header, (slot, (_, control, from)))| {
            let bytes = &slot[..header.msg_len as usize];
            // The segment size is the only control message that these sockets ask for.
            if header.msg_hdr.msg_controllen != 0 && control.value > 0 {
                (from, Received { bytes, segment: control.value as usize })
            } else {
                (from, Received::one(bytes))
            }
        })
    }
}

fn empty_header() -> libc::mmsghdr {
    // SAFETY: plain data, for which zeros are valid.
    unsafe { mem::zeroed() }
}
