//! Opens and closes the objects behind an endpoint.

use std::mem::ManuallyDrop;
use std::net::IpAddr;
use std::ops::{Deref, DerefMut};
use std::os::fd::RawFd;
use std::ptr::null_mut;
use std::sync::{Arc, Weak};

use gak_channels::FabricError;
use parking_lot::Mutex;

use super::buffers::Buffers;
use super::library::{Library, Object, call};
use super::provider::Info;
use super::sys::*;

/// More than an `ofi_rxm` connection can have in flight, so that few messages find none posted.
const RECEIVES: usize = 256;
const COMPLETIONS: usize = 4096;

/// The way to one peer.
pub(super) struct Route {
    pub(super) name: Box<[u8]>,
    pub(super) address: fi_addr_t,
    pub(super) buffers: Buffers,
    /// A route that nobody uses stays until the provider has let go of its buffers.
    pub(super) users: usize,
}

/// Fields are dropped in this order, which is the order that libfabric needs.
pub(super) struct Objects {
    pub(super) endpoint: Object<fid_ep>,
    /// Indexed by peer.
    pub(super) routes: Vec<Option<Route>>,
    pub(super) receives: Buffers,
    pub(super) addresses: Object<fid_av>,
    pub(super) completions: Object<fid_cq>,
    pub(super) domain: Object<fid_domain>,
    pub(super) fabric: Object<fid_fabric>,
    pub(super) info: Info,
    pub(super) library: &'static Library,
}

// SAFETY: under `FI_THREAD_DOMAIN` any one thread at a time may use a domain and its objects.
unsafe impl Send for Objects {}

impl Objects {
    pub(super) fn open(provider: Option<&str>, ip: IpAddr) -> Result<Lease, FabricError> {
        let library = Library::get()?;
        let info = Info::choose(library, provider, ip)?;
        let action = &format!("open libfabric's {} provider", info.provider());
        // SAFETY: every call gets open objects, and attributes that outlive it.
        unsafe {
            let fabric = Object::open(library, action, |out| {
                (library.fabric)(info.first().fabric_attr, out, null_mut())
            })?;
            let domain = Object::open(library, action, |out| {
                call!(fabric.0, ops.domain(fabric.0, info.raw, out, null_mut()))
            })?;
            let queue = |wait_obj| {
                let (size, format) = (COMPLETIONS, FI_CQ_FORMAT_MSG);
                let mut wish = fi_cq_attr { size, format, wait_obj, ..Default::default() };
                Object::open(library, action, |out| {
                    call!(domain.0, ops.cq_open(domain.0, &mut wish, out, null_mut()))
                })
            };
            let completions = queue(FI_WAIT_FD).or_else(|_| queue(FI_WAIT_NONE))?;
            let addresses = Object::open(library, action, |out| {
                call!(domain.0, ops.av_open(domain.0, &mut fi_av_attr::default(), out, null_mut()))
            })?;
            let receives = Buffers::register(library, &domain, RECEIVES, 0)?;
            let endpoint = Object::open(library, action, |out| {
                call!(domain.0, ops.endpoint(domain.0, info.raw, out, null_mut()))
            })?;

            let (own, both) = (endpoint.fid(), (FI_SEND | FI_RECV).into());
            library.check(action, call!(own, ops.bind(own, addresses.fid(), 0)))?;
            library.check(action, call!(own, ops.bind(own, completions.fid(), both)))?;
            library.check(action, call!(own, ops.control(own, FI_ENABLE as i32, null_mut())))?;
            let routes = Vec::new();
            Ok(Lease::new(Self {
                endpoint,
                routes,
                receives,
                addresses,
                completions,
                domain,
                fabric,
                info,
                library,
            }))
        }
    }

    /// The endpoint's address.
    pub(super) fn name(&self) -> Result<Vec<u8>, FabricError> {
        let (endpoint, mut name, mut len) = (&self.endpoint, [0_u8; 255], 255);
        // SAFETY: the endpoint is open, and is told how much room there is.
        let status = unsafe {
            call!(endpoint.0, cm.getname(endpoint.fid(), name.as_mut_ptr().cast(), &mut len))
        };
        self.library.check("read the address of a libfabric endpoint", status)?;
        Ok(name[..len].into())
    }

    /// The descriptor behind the completion queue, if the provider has one.
    pub(super) fn signal(&self) -> Option<RawFd> {
        let (queue, mut signal) = (self.completions.fid(), -1);
        // SAFETY: the queue is open, and its wait object is a descriptor or nothing.
        unsafe { call!(queue, ops.control(queue, FI_GETWAIT as i32, (&raw mut signal).cast())) };
        (signal >= 0).then_some(signal)
    }
}

/// Owns a set of objects, and closes them when that is safe.
///
/// The shm provider lends an endpoint's mapping to the others in its process, which crash if it is
/// unmapped. So its endpoints all close with the last of them.
pub(super) struct Lease {
    objects: ManuallyDrop<Objects>,
    finished: Option<Arc<Mutex<Vec<Objects>>>>,
}

impl Lease {
    fn new(objects: Objects) -> Self {
        static FINISHED: Mutex<Weak<Mutex<Vec<Objects>>>> = Mutex::new(Weak::new());
        let finished = objects.info.is_shm().then(|| {
            let mut current = FINISHED.lock();
            let finished = current.upgrade().unwrap_or_default();
            *current = Arc::downgrade(&finished);
            finished
        });
        Self { objects: ManuallyDrop::new(objects), finished }
    }
}

impl Deref for Lease {
    type Target = Objects;

    fn deref(&self) -> &Objects {
        &self.objects
    }
}

impl DerefMut for Lease {
    fn deref_mut(&mut self) -> &mut Objects {
        &mut self.objects
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        // SAFETY: the field is not used again.
        let objects = unsafe { ManuallyDrop::take(&mut self.objects) };
        if let Some(finished) = &self.finished {
            finished.lock().push(objects);
        }
    }
}
