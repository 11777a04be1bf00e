//! A reliable-datagram endpoint of any libfabric provider.
//!
//! Each peer has a few send buffers of its own, so one that stops reading holds up nobody else.
#![allow(unsafe_code, reason = "libfabric is a C library")]

mod buffers;
mod library;
mod objects;
mod provider;
#[allow(warnings, unreachable_pub, clippy::all, clippy::undocumented_unsafe_blocks)]
mod sys {
    include!(concat!(env!("OUT_DIR"), "/libfabric.rs"));
}

use std::net::IpAddr;
use std::os::fd::RawFd;
use std::ptr::null_mut;

use gak::Costs;
use gak_channels::FabricError;

use self::buffers::{Buffer, Buffers, MESSAGE_BYTES};
use self::library::call;
use self::objects::{Lease, Objects, Route};
use self::sys::*;
use crate::rdma::{Endpoint, Header, Peer, Profile, Wait};

const SENDS_PER_PEER: usize = 32;
const COMPLETION_BATCH: usize = 32;
const ANY_SOURCE: fi_addr_t = fi_addr_t::MAX;
const TRY_AGAIN: isize = -(FI_EAGAIN as isize);

/// Rounded from `gak calibrate`, over `tcp;ofi_rxm` on loopback.
const COSTS: Costs = Costs {
    send_packet_ns: 12_000.0,
    receive_packet_ns: 15_000.0,
    send_update_ns: 50.0,
    receive_update_ns: 50.0,
    join_ns: 1500.0,
};

/// One host's endpoint.
pub(crate) struct Libfabric {
    objects: Lease,
    profile: Profile,
    /// Readable when there is progress to make, if the provider can say so.
    signal: Option<RawFd>,
    unposted: Vec<*mut Buffer>,
    /// Whether sends need no completion. The shm provider copies each into its receiver's own
    /// queue; others would draw on a pool that one stalled peer could empty.
    injects: bool,
    /// Whether the last look at the completion queue found nothing.
    idle: bool,
    entries: [fi_cq_msg_entry; COMPLETION_BATCH],
    keys: u64,
    failures: u64,
}

// SAFETY: the pointers lead into `objects`, which goes along with them.
unsafe impl Send for Libfabric {}

impl Libfabric {
    pub(crate) fn open(provider: Option<&str>, ip: IpAddr) -> Result<Self, FabricError> {
        let objects = Objects::open(provider, ip)?;
        let profile = Profile {
            dialect: format!("libfabric over {}", objects.info.provider()),
            name: objects.name()?,
            max_message: MESSAGE_BYTES.min(objects.info.max_message()),
            receive_buffer: 2 << 20,
            multicast: false,
            costs: COSTS,
        };
        tracing::info!("using {}", profile.dialect);
        let (signal, unposted) = (objects.signal(), objects.receives.iter().collect());
        let (injects, entries) = (objects.info.is_shm(), [fi_cq_msg_entry::default(); _]);
        let mut opened = Self {
            objects,
            profile,
            signal,
            unposted,
            injects,
            idle: false,
            entries,
            keys: 0,
            failures: 0,
        };
        opened.post_receives();
        Ok(opened)
    }

    fn post_receives(&mut self) {
        let (endpoint, descriptor) = (self.objects.endpoint.0, self.objects.receives.descriptor());
        while let Some(&buffer) = self.unposted.last() {
            // SAFETY: the buffer is registered, is in no other operation, and outlives the endpoint.
            let status = unsafe {
                (*buffer).is_receive = true;
                let bytes = (&raw mut (*buffer).bytes).cast();
                call!(
                    endpoint,
                    msg.recv(endpoint, bytes, MESSAGE_BYTES, descriptor, ANY_SOURCE, buffer.cast())
                )
            };
            if status != 0 {
                break;
            }
            self.unposted.pop();
        }
    }

    /// Takes back the buffer of a finished operation, and returns whether it was a receive.
    ///
    /// # Safety
    /// `buffer` is the context of a completion, and not null.
    unsafe fn reclaim(&mut self, buffer: *mut Buffer) -> bool {
        // SAFETY: every context is a buffer, and buffers outlive their operations.
        let is_receive = unsafe {
            (*buffer).is_sending = false;
            (*buffer).is_receive
        };
        if is_receive {
            self.unposted.push(buffer);
        }
        is_receive
    }

    /// Handles one batch of completions, and returns whether there were any.
    fn complete(&mut self, deliver: &mut impl FnMut(&[u8])) -> bool {
        let (queue, entries) = (self.objects.completions.0, self.entries.as_mut_ptr());
        // SAFETY: the queue writes entries of this format, no more than asked for. A completed
        // receive's buffer is ours until it is posted again.
        unsafe {
            let count = call!(queue, ops.read(queue, entries.cast(), COMPLETION_BATCH));
            for index in 0..count.max(0) as usize {
                let entry = self.entries[index];
                let buffer = entry.op_context.cast::<Buffer>();
                if !buffer.is_null() && self.reclaim(buffer) {
                    deliver(&(&(*buffer).bytes)[..entry.len.min(MESSAGE_BYTES)]);
                }
            }
            let mut error = fi_cq_err_entry::default();
            if count == -(FI_EAVAIL as isize) && call!(queue, ops.readerr(queue, &mut error, 0)) > 0
            {
                self.failures += 1;
                if !error.op_context.is_null() {
                    self.reclaim(error.op_context.cast());
                }
            }
            count > 0 || count == -(FI_EAVAIL as isize)
        }
    }

    /// The provider reads a name without being told its length.
    fn is_plausible(&self, name: &[u8]) -> bool {
        let own = &self.profile.name;
        if self.objects.info.first().addr_format == FI_ADDR_STR {
            return name.last() == Some(&0);
        }
        name.len() == own.len()
            && (!self.objects.info.uses_ip() || name.first_chunk::<2>() == own.first_chunk())
    }

    /// Frees the routes that nobody uses any more.
    fn prune(&mut self) {
        let addresses = self.objects.addresses.0;
        for slot in &mut self.objects.routes {
            if let Some(mut route) = slot.take_if(|r| r.users == 0 && !r.buffers.is_sending()) {
                // SAFETY: the address was inserted, and no send to it is in flight.
                unsafe { call!(addresses, ops.remove(addresses, &mut route.address, 1, 0)) };
            }
        }
    }
}

impl Endpoint for Libfabric {
    fn profile(&self) -> &Profile {
        &self.profile
    }

    fn connect(&mut self, name: &[u8]) -> Result<Peer, FabricError> {
        self.prune();
        for (peer, route) in self.objects.routes.iter_mut().enumerate() {
            if let Some(route) = route.as_mut().filter(|route| *route.name == *name) {
                route.users += 1;
                return Ok(Peer(peer));
            }
        }
        let refused =
            || FabricError::Unavailable(format!("libfabric refuses the address {name:02x?}"));
        if !self.is_plausible(name) {
            return Err(refused());
        }
        self.keys += 1;
        let buffers = Buffers::register(
            self.objects.library,
            &self.objects.domain,
            SENDS_PER_PEER,
            self.keys,
        )?;
        let (addresses, name, mut address) = (self.objects.addresses.0, Box::<[u8]>::from(name), 0);
        // SAFETY: the name is as long as the provider takes it to be.
        let inserted = unsafe {
            call!(
                addresses,
                ops.insert(addresses, name.as_ptr().cast(), 1, &mut address, 0, null_mut())
            )
        };
        if inserted != 1 {
            return Err(refused());
        }
        Ok(Peer::place(&mut self.objects.routes, Route { name, address, buffers, users: 1 }))
    }

    fn disconnect(&mut self, peer: Peer) {
        if let Some(route) = &mut self.objects.routes[peer.0] {
            route.users -= 1;
        }
        self.prune();
    }

    fn send(&mut self, to: Peer, header: Header, body: &[u8]) -> bool {
        let Some(route) = &self.objects.routes[to.0] else { return false };
        let Some(buffer) = route.buffers.idle() else { return false };
        let (endpoint, descriptor) = (self.objects.endpoint.0, route.buffers.descriptor());
        // SAFETY: the buffer is idle, so it is ours until posted; it then stays until it completes.
        let status = unsafe {
            let message = &mut (&mut (*buffer).bytes)[..header.len() + body.len()];
            message[..header.len()].copy_from_slice(&header);
            message[header.len()..].copy_from_slice(body);
            let (start, len) = (message.as_ptr().cast(), message.len());
            if self.injects {
                call!(endpoint, msg.inject(endpoint, start, len, route.address))
            } else {
                let status = call!(
                    endpoint,
                    msg.send(endpoint, start, len, descriptor, route.address, buffer.cast())
                );
                (*buffer).is_sending = status == 0;
                status
            }
        };
        self.failures += u64::from(status != 0 && status != TRY_AGAIN);
        status != TRY_AGAIN
    }

    fn progress(&mut self, mut deliver: impl FnMut(&[u8])) {
        // A provider may hand over a single completion at a time, however many it has.
        for _ in 0..COMPLETION_BATCH {
            self.post_receives();
            let was_idle = self.idle;
            self.idle = !self.complete(&mut deliver);
            // A message that ends a lull is probably alone, and awaited. It need not wait for more.
            if self.idle || was_idle && !self.unposted.is_empty() {
                break;
            }
        }
    }

    fn arm(&mut self) -> Wait {
        let Some(signal) = self.signal else { return Wait::Poll };
        let (fabric, mut queue) = (self.objects.fabric.0, self.objects.completions.fid());
        // SAFETY: both are open.
        match unsafe { call!(fabric, ops.trywait(fabric, &mut queue, 1)) } as isize {
            0 => Wait::On(signal),
            TRY_AGAIN => Wait::No,
            _ => Wait::Poll,
        }
    }

    fn is_sending(&self) -> bool {
        self.objects
            .routes
            .iter()
            .flatten()
            .any(|route| route.users > 0 && route.buffers.is_sending())
    }

    fn failures(&self) -> u64 {
        self.failures
    }
}
