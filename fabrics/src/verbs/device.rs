//! The device behind an interface, and its multicast groups, through the connection manager.

use std::ffi::c_int;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::BorrowedFd;
use std::time::Duration;
use std::{fs, io, mem, ptr};

use gak_channels::FabricError;
use rdma_sys::*;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use socket2::SockAddr;

const DEVICES: &str = "/sys/class/infiniband";
/// A subnet manager that has not answered by then is not running.
const JOIN_PATIENCE: Duration = Duration::from_secs(10);

/// A verbs object, destroyed on drop.
pub(super) struct Owned<T>(pub(super) *mut T, unsafe extern "C" fn(*mut T) -> c_int);

impl<T> Owned<T> {
    /// Takes what a call has just returned: null, with `errno` set, on failure.
    ///
    /// # Safety
    /// `destroy` is the function that frees `object`, which has no other owner.
    pub(super) unsafe fn new(
        action: &str,
        object: *mut T,
        destroy: unsafe extern "C" fn(*mut T) -> c_int,
    ) -> Result<Self, FabricError> {
        check(action, -c_int::from(object.is_null()))?;
        Ok(Self(object, destroy))
    }
}

impl<T> Drop for Owned<T> {
    fn drop(&mut self) {
        // SAFETY: promised to `new`.
        unsafe { self.1(self.0) };
    }
}

/// Verbs calls return an `errno`, and the connection manager's return -1 and set it.
pub(super) fn check(action: &str, status: c_int) -> Result<(), FabricError> {
    let cause = match status {
        0 => return Ok(()),
        1.. => io::Error::from_raw_os_error(status),
        _ => io::Error::last_os_error(),
    };
    Err(FabricError::Io { action: action.into(), cause })
}

/// Sets a descriptor that a C library owns not to block.
///
/// # Safety
/// `descriptor` is open.
pub(super) unsafe fn unblock(descriptor: c_int) -> Result<(), FabricError> {
    // SAFETY: the caller's promise.
    check("set up a queue of events", unsafe {
        libc::fcntl(descriptor, libc::F_SETFL, libc::O_NONBLOCK)
    })
}

unsafe extern "C" fn destroy_events(events: *mut rdma_event_channel) -> c_int {
    // SAFETY: only `Owned` calls this, once.
    unsafe { rdma_destroy_event_channel(events) };
    0
}

/// One port of an RDMA device.
pub(super) struct Device {
    /// Holds the memberships that receive.
    receiving: Owned<rdma_cm_id>,
    /// Holds those that only send.
    sending: Owned<rdma_cm_id>,
    events: Owned<rdma_event_channel>,
    pub(super) context: *mut ibv_context,
    pub(super) name: String,
    pub(super) port: u8,
    pub(super) mtu: usize,
    pub(super) lid: u16,
    pub(super) gid: [u8; 16],
    pub(super) gid_index: u8,
    pub(super) partition_index: u16,
}

impl Device {
    /// Opens the port whose interface has `ip`.
    pub(super) fn open(ip: IpAddr) -> Result<Self, FabricError> {
        let present = present();
        if present.is_empty() {
            return Err(FabricError::Unavailable(
                "this host has no RDMA device; load its driver, or make a software one with \
                 `modprobe rdma_rxe && rdma link add rxe0 type rxe netdev INTERFACE`"
                    .into(),
            ));
        }
        let elsewhere = || {
            FabricError::Setting(format!(
                "the interface at {ip} has no RDMA device; set `interface` to one that has. \
                 This host has {}",
                present.join(", ")
            ))
        };
        // SAFETY: each object is used while it is owned, and zeroes are valid in these C structs.
        unsafe {
            let action = "open the RDMA connection manager (it needs the rdma_ucm module and ibverbs-providers)";
            let events = Owned::new(action, rdma_create_event_channel(), destroy_events)?;
            unblock((*events.0).fd)?;
            let bound = || {
                let (mut id, address) = (ptr::null_mut(), socket_address(ip));
                rdma_create_id(events.0, &mut id, ptr::null_mut(), rdma_port_space::RDMA_PS_UDP);
                let id = Owned::new(action, id, rdma_destroy_id)?;
                let status = rdma_bind_addr(id.0, address.as_ptr().cast_mut().cast());
                if status != 0 || (*id.0).verbs.is_null() { Err(elsewhere()) } else { Ok(id) }
            };
            let (receiving, sending) = (bound()?, bound()?);
            let (context, port) = ((*sending.0).verbs, (*sending.0).port_num);
            let own = (*sending.0).route.addr.addr.ibaddr;
            let name = std::ffi::CStr::from_ptr(ibv_get_device_name((*context).device));
            let name = name.to_string_lossy().into_owned();

            let mut state: ibv_port_attr = mem::zeroed();
            check("query the RDMA port", ___ibv_query_port(context, port, &mut state))?;
            if state.state != ibv_port_state::IBV_PORT_ACTIVE {
                return Err(FabricError::Unavailable(format!(
                    "port {port} of {name} is not active; check its link and its subnet manager"
                )));
            }
            let is_own = |index: &u8| {
                let mut gid: ibv_gid = mem::zeroed();
                ibv_query_gid(context, port, (*index).into(), &mut gid) == 0
                    && gid.raw == own.sgid.raw
            };
            // An address can be listed once for each version of RoCE. Only the second is routable.
            let is_v2 = |index: &u8| {
                let kind = format!("{DEVICES}/{name}/ports/{port}/gid_attrs/types/{index}");
                fs::read_to_string(kind).is_ok_and(|kind| kind.trim() == "RoCE v2")
            };
            let gids = (0..=u8::MAX).take(state.gid_tbl_len as usize);
            let gid_index = gids.filter(is_own).max_by_key(is_v2).ok_or_else(elsewhere)?;
            Ok(Self {
                receiving,
                sending,
                events,
                context,
                name,
                port,
                mtu: 128 << state.active_mtu,
                lid: state.lid,
                gid: own.sgid.raw,
                gid_index,
                partition_index: ibv_get_pkey_index(context, port, own.pkey).max(0) as u16,
            })
        }
    }

    /// Joins a group only to send to it, and returns the way there.
    pub(super) fn resolve(&self, group: IpAddr) -> Result<ibv_ah_attr, FabricError> {
        let action = format!(
            "resolve the group {group} (fewer `channels`, or `multicast = false`, may help)"
        );
        let address = socket_address(group);
        let mask = rdma_cm_join_mc_attr_mask::RDMA_CM_JOIN_MC_ATTR_ADDRESS
            | rdma_cm_join_mc_attr_mask::RDMA_CM_JOIN_MC_ATTR_JOIN_FLAGS;
        let mut wish = rdma_cm_join_mc_attr_ex {
            comp_mask: mask.0,
            join_flags: rdma_cm_mc_join_flags::RDMA_MC_JOIN_FLAG_SENDONLY_FULLMEMBER.0,
            addr: address.as_ptr().cast_mut().cast(),
        };
        // SAFETY: the identifier and the channel are open, and the address outlives the call.
        let events = unsafe {
            check(&action, rdma_join_multicast_ex(self.sending.0, &mut wish, ptr::null_mut()))?;
            BorrowedFd::borrow_raw((*self.events.0).fd)
        };
        let patience = Timespec::try_from(JOIN_PATIENCE).ok();
        let wait = || poll(&mut [PollFd::new(&events, PollFlags::IN)], patience.as_ref());
        let _ = rustix::io::retry_on_intr(wait);
        let outcome = self.next_event().unwrap_or_else(|| Err(io::ErrorKind::TimedOut.into()));
        outcome.map_err(|cause| FabricError::Io { action, cause })
    }

    /// Asks the network for a group's traffic, or to stop it. It does not wait for the answer.
    pub(super) fn set_joined(&self, group: IpAddr, joined: bool) -> Result<(), FabricError> {
        // These are answers to earlier joins, which nothing else waits for.
        for error in std::iter::from_fn(|| self.next_event()).filter_map(Result::err) {
            tracing::warn!("the network refused to join an RDMA group: {error}");
        }
        let address = socket_address(group);
        let (id, address) = (self.receiving.0, address.as_ptr().cast_mut().cast());
        // SAFETY: the identifier is open, and the address outlives the call.
        let status = unsafe {
            if joined {
                rdma_join_multicast(id, address, ptr::null_mut())
            } else {
                rdma_leave_multicast(id, address)
            }
        };
        check(if joined { "join an RDMA group" } else { "leave an RDMA group" }, status)
    }

    fn next_event(&self) -> Option<io::Result<ibv_ah_attr>> {
        let mut event = ptr::null_mut();
        // SAFETY: an event is valid until acknowledged, and a join's carries the `ud` parameters.
        unsafe {
            if rdma_get_cm_event(self.events.0, &mut event) != 0 {
                return None;
            }
            let outcome = match (*event).event {
                rdma_cm_event_type::RDMA_CM_EVENT_MULTICAST_JOIN => Ok((*event).param.ud.ah_attr),
                _ => Err(io::Error::from_raw_os_error((*event).status.saturating_abs())),
            };
            rdma_ack_cm_event(event);
            Some(outcome)
        }
    }
}

fn socket_address(ip: IpAddr) -> SockAddr {
    SocketAddr::new(ip, 0).into()
}

/// This host's devices, each with its interface where the kernel names one.
fn present() -> Vec<String> {
    let describe = |device: fs::DirEntry| {
        let name = device.file_name().to_string_lossy().into_owned();
        match fs::read_to_string(device.path().join("ports/1/gid_attrs/ndevs/0")) {
            Ok(interface) => format!("{name} on {}", interface.trim()),
            Err(_) => name,
        }
    };
    let mut all: Vec<_> =
        fs::read_dir(DEVICES).into_iter().flatten().flatten().map(describe).collect();
    all.sort_unstable();
    all
}
