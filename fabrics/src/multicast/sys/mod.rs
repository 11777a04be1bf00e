//! The system calls that socket2 lacks, behind safe functions.
#![allow(unsafe_code)]

mod batch;
mod poller;

use std::ffi::c_int;
use std::os::fd::AsRawFd;
use std::{io, mem};

use socket2::Socket;

pub(super) use self::batch::{Inbox, MAX_PACKETS, Packet, Source, send_many};
pub(super) use self::poller::Poller;

/// Lets the kernel hand over many datagrams of one flow as one packet. Linux 5.0 and later.
pub(super) fn enable_receive_offload(socket: &Socket) -> io::Result<()> {
    set_option(socket, libc::SOL_UDP, libc::UDP_GRO, 1)
}

/// Sizes the buffer whatever `net.core.rmem_max` says, which needs `CAP_NET_ADMIN`.
pub(super) fn force_receive_buffer(socket: &Socket, bytes: usize) -> io::Result<()> {
    set_option(socket, libc::SOL_SOCKET, libc::SO_RCVBUFFORCE, bytes as c_int)
}

/// Makes a datagram that is too long for its path an error.
pub(super) fn forbid_fragments(socket: &Socket, ipv6: bool) -> io::Result<()> {
    if ipv6 {
        set_option(socket, libc::IPPROTO_IPV6, libc::IPV6_MTU_DISCOVER, libc::IPV6_PMTUDISC_DO)
    } else {
        set_option(socket, libc::IPPROTO_IP, libc::IP_MTU_DISCOVER, libc::IP_PMTUDISC_DO)
    }
}

/// The packets that the kernel has dropped on their way into this socket, modulo 2^32.
pub(super) fn drops(socket: &Socket) -> u32 {
    let mut counters = [0_u32; libc::SK_MEMINFO_DROPS as usize + 1];
    let mut len = size_of_val(&counters) as libc::socklen_t;
    let (fd, value) = (socket.as_raw_fd(), counters.as_mut_ptr().cast());
    // SAFETY: the kernel writes at most `len` bytes, the size of `counters`. A failure leaves zeros.
    unsafe { libc::getsockopt(fd, libc::SOL_SOCKET, libc::SO_MEMINFO, value, &mut len) };
    counters[libc::SK_MEMINFO_DROPS as usize]
}

/// Whether at least half of the send buffer is free.
pub(super) fn has_room(socket: &Socket) -> bool {
    let mut wanted = libc::pollfd { fd: socket.as_raw_fd(), events: libc::POLLOUT, revents: 0 };
    // SAFETY: `wanted` is one valid `pollfd`.
    unsafe { libc::poll(&mut wanted, 1, 0) != 0 }
}

/// Asks through a socket, since /sys may show another network namespace.
pub(super) fn mtu(socket: &Socket, interface: &str) -> io::Result<usize> {
    // SAFETY: `ifreq` is plain data, for which zeros are valid.
    let mut request: libc::ifreq = unsafe { mem::zeroed() };
    for (to, from) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(interface.bytes()) {
        *to = from as _;
    }
    // SAFETY: this request takes an `ifreq` with a terminated name, and fills in `ifru_mtu`.
    unsafe {
        check(libc::ioctl(socket.as_raw_fd(), libc::SIOCGIFMTU as _, &mut request))?;
        Ok(request.ifr_ifru.ifru_mtu as usize)
    }
}

fn set_option(socket: &Socket, level: c_int, name: c_int, value: c_int) -> io::Result<()> {
    let (pointer, len) = ((&raw const value).cast(), size_of::<c_int>() as libc::socklen_t);
    // SAFETY: the kernel reads `len` bytes, the size of `value`.
    check(unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, pointer, len) }).map(drop)
}

#[inline]
fn check(result: c_int) -> io::Result<c_int> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}
