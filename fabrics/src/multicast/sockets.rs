//! Opens and tunes the sockets, and counts what the kernel drops on them.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use gak::Limits;
use gak_channels::FabricError;
use parking_lot::Mutex;
use socket2::{Domain, SockFilter, Socket, Type};

use super::cannot;
use super::interface::Interface;
use super::layout::Layout;
use super::sys::{self, Poller};
use crate::FabricOptions;

/// A limit, not an allocation. The kernel doubles it to allow for its own overhead.
const RECEIVE_BUFFER_BYTES: usize = 8 << 20;
/// Less than a default device queue holds, so that we feel back-pressure before that drops.
const SEND_BUFFER_BYTES: usize = 384 << 10;
/// Enough for every channel even if a socket could hold only four groups.
const MAX_SHARDS: usize = 2 + Limits::MAX_CHANNELS as usize / 4;
/// The poller's name for the unicast socket. A shard goes by its index.
pub(super) const UNICAST: usize = MAX_SHARDS;

pub(super) struct Sockets {
    interface: Interface,
    address: SocketAddr,
    offload: bool,
    receive_buffer: usize,
    poller: Poller,
    unicast: Socket,
    /// The sockets that hold memberships. None is closed, so leaving loses nothing that is queued.
    shards: Box<[OnceLock<Socket>]>,
    /// Our own packets that the shards' filters have dropped. Wraps, as the kernel's counts do.
    echoes: AtomicU32,
    overflows: Mutex<[Overflows; 2]>,
}

impl Sockets {
    pub(super) fn open(
        options: &FabricOptions,
        interface: &Interface,
        layout: &Layout,
    ) -> Result<Self, FabricError> {
        let unicast = udp(interface.ip).map_err(cannot("open a UDP socket"))?;
        let offload = options.offload && sys::enable_receive_offload(&unicast).is_ok();
        let tuning = format!("send on {}", interface.name);
        tune_sending(&unicast, interface, options).map_err(cannot(tuning))?;
        let address = bind_unicast(&unicast, interface, options.port, layout)?;

        let receive_buffer = unicast.recv_buffer_size().map_err(cannot("size a socket"))? / 2;
        if receive_buffer < RECEIVE_BUFFER_BYTES {
            tracing::info!(
                "socket buffers hold only {receive_buffer} bytes; for heavy bursts, \
                 set net.core.rmem_max to {RECEIVE_BUFFER_BYTES}"
            );
        }
        let poller = Poller::new().map_err(cannot("create an epoll instance"))?;
        poller.watch(&unicast, UNICAST).map_err(cannot("poll a socket"))?;
        Ok(Self {
            interface: interface.clone(),
            address,
            offload,
            receive_buffer,
            poller,
            unicast,
            shards: (0..MAX_SHARDS).map(|_| OnceLock::new()).collect(),
            echoes: AtomicU32::new(0),
            overflows: Mutex::default(),
        })
    }

    pub(super) fn interface(&self) -> &Interface {
        &self.interface
    }

    pub(super) fn address(&self) -> SocketAddr {
        self.address
    }

    pub(super) fn offload(&self) -> bool {
        self.offload
    }

    pub(super) fn receive_buffer(&self) -> usize {
        self.receive_buffer
    }

    pub(super) fn poller(&self) -> &Poller {
        &self.poller
    }

    pub(super) fn unicast(&self) -> &Socket {
        &self.unicast
    }

    /// The socket that the poller names `token`.
    #[inline]
    pub(super) fn get(&self, token: usize) -> Option<&Socket> {
        if token == UNICAST { Some(&self.unicast) } else { self.shards.get(token)?.get() }
    }

    /// A shard, opened on first use. One thread at a time may call this.
    pub(super) fn shard(&self, index: usize, port: u16) -> Result<&Socket, FabricError> {
        let slot = self.shards.get(index).ok_or_else(|| {
            FabricError::Unavailable("too many groups; raise net.ipv4.igmp_max_memberships".into())
        })?;
        if let Some(socket) = slot.get() {
            return Ok(socket);
        }
        let socket = self.open_shard(port).map_err(cannot(format_args!(
            "listen for multicast on {} port {port} (the `group` setting chooses another port)",
            self.interface.name
        )))?;
        let socket = slot.get_or_init(|| socket);
        self.poller.watch(socket, index).map_err(cannot("poll a socket"))?;
        Ok(socket)
    }

    fn open_shard(&self, port: u16) -> io::Result<Socket> {
        let socket = udp(self.interface.ip)?;
        socket.set_reuse_address(true)?;
        // Otherwise a socket gets every group on its port that any process has joined.
        let any: IpAddr = if self.address.is_ipv6() {
            socket.set_multicast_all_v6(false)?;
            Ipv6Addr::UNSPECIFIED.into()
        } else {
            socket.set_multicast_all_v4(false)?;
            Ipv4Addr::UNSPECIFIED.into()
        };
        // The wildcard address would open the port on every interface. Before Linux 5.7 only root
        // may prevent that.
        match socket.bind_device(Some(self.interface.name.as_bytes())) {
            Err(cause) if cause.kind() == ErrorKind::PermissionDenied => {
                tracing::warn!("port {port} is open to unicast on every interface: {cause}");
            }
            bound => bound?,
        }
        if self.offload {
            sys::enable_receive_offload(&socket)?;
        }
        socket.attach_filter(&drop_packets_from(self.address))?;
        socket.bind(&SocketAddr::new(any, port).into())?;
        Ok(socket)
    }

    /// Notes packets about to go to groups that we have joined, or (negative) that did not go.
    #[inline]
    pub(super) fn expect_echoes(&self, packets: i32) {
        if packets != 0 {
            self.echoes.fetch_add(packets.cast_unsigned(), SeqCst);
        }
    }

    /// Packets that found a socket's buffer full. With offload, one may be many datagrams.
    pub(super) fn overflows(&self) -> u64 {
        let [unicast, shards] = &mut *self.overflows.lock();
        let open = self.shards.iter().filter_map(OnceLock::get);
        let dropped = open.map(sys::drops).fold(0, u32::wrapping_add);
        // Echoes are noted before they are dropped and read after, so none passes for an overflow.
        let overflowed = dropped.wrapping_sub(self.echoes.load(SeqCst));
        unicast.update(sys::drops(&self.unicast)) + shards.update(overflowed)
    }
}

/// Widens a count that wraps, and that can briefly run behind, into one that only grows.
#[derive(Default)]
struct Overflows(u64);

impl Overflows {
    fn update(&mut self, count: u32) -> u64 {
        self.0 += u64::try_from(count.wrapping_sub(self.0 as u32).cast_signed()).unwrap_or(0);
        self.0
    }
}

fn udp(ip: IpAddr) -> io::Result<Socket> {
    let domain = if ip.is_ipv6() { Domain::IPV6 } else { Domain::IPV4 };
    let socket = Socket::new(domain, Type::DGRAM.nonblocking(), None)?;
    if ip.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    sys::force_receive_buffer(&socket, RECEIVE_BUFFER_BYTES)
        .or_else(|_| socket.set_recv_buffer_size(RECEIVE_BUFFER_BYTES))?;
    Ok(socket)
}

fn tune_sending(socket: &Socket, interface: &Interface, options: &FabricOptions) -> io::Result<()> {
    socket.set_send_buffer_size(SEND_BUFFER_BYTES)?;
    sys::forbid_fragments(socket, interface.ip.is_ipv6())?;
    match interface.ip {
        IpAddr::V4(ip) => {
            socket.set_multicast_if_v4(&ip)?;
            socket.set_multicast_ttl_v4(options.ttl.into())
        }
        IpAddr::V6(_) => {
            socket.set_multicast_if_v6(interface.index)?;
            socket.set_multicast_hops_v6(options.ttl.into())
        }
    }
}

/// Takes the port that is set, or else the cluster's first free one, or else any.
fn bind_unicast(
    socket: &Socket,
    interface: &Interface,
    port: Option<u16>,
    layout: &Layout,
) -> Result<SocketAddr, FabricError> {
    let bind = |port| socket.bind(&interface.scoped(interface.ip, port).into());
    let busy = |bound: &io::Result<()>| matches!(bound, Err(e) if e.kind() == ErrorKind::AddrInUse);
    let bound = match port {
        Some(port) => bind(port),
        None => layout.unicast_ports().map(bind).find(|b| !busy(b)).unwrap_or_else(|| bind(0)),
    };
    let address =
        bound.and_then(|()| socket.local_addr()?.as_socket().ok_or(ErrorKind::Other.into()));
    address
        .map_err(cannot(format_args!("bind {}", interface.scoped(interface.ip, port.unwrap_or(0)))))
}

/// A classic BPF program. Multicast must loop back for the other processes on this machine, and
/// this spares the sender from waking up to read its own traffic.
fn drop_packets_from(source: SocketAddr) -> Vec<SockFilter> {
    use libc::{BPF_ABS, BPF_H, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W, SKF_NET_OFF};

    let (ip_offset, ip) = match source.ip() {
        IpAddr::V4(ip) => (12, ip.octets().to_vec()),
        IpAddr::V6(ip) => (8, ip.octets().to_vec()),
    };
    // Offsets count from the UDP header, or from the IP header if added to SKF_NET_OFF.
    let mut fields = vec![(BPF_H, 0, u32::from(source.port()))];
    for (word, offset) in ip.as_chunks().0.iter().zip((SKF_NET_OFF + ip_offset..).step_by(4)) {
        fields.push((BPF_W, offset, u32::from_be_bytes(*word)));
    }
    let mut program = Vec::new();
    for (index, &(size, offset, value)) in fields.iter().enumerate() {
        let to_accept = 2 * (fields.len() - index) as u8 - 1;
        program.push(SockFilter::new((BPF_LD | size | BPF_ABS) as u16, 0, 0, offset as u32));
        program.push(SockFilter::new((BPF_JMP | BPF_JEQ | BPF_K) as u16, 0, to_accept, value));
    }
    program.extend([0, u32::MAX].map(|keep| SockFilter::new((BPF_RET | BPF_K) as u16, 0, 0, keep)));
    program
}
