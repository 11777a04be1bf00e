//! Registered memory, cut into one buffer for each operation in flight.

use std::ffi::c_void;
use std::mem::ManuallyDrop;
use std::ptr;

use gak_channels::FabricError;

use super::library::{Library, Object, call};
use super::sys::{FI_RECV, FI_SEND, fi_context2, fid_domain, fid_mr};

/// The most that `ofi_rxm` sends without a rendezvous.
pub(super) const MESSAGE_BYTES: usize = 16 << 10;

/// Its address is its operation's context, so a completion leads straight back to it.
#[repr(C)]
pub(super) struct Buffer {
    /// For the provider's use.
    context: fi_context2,
    pub(super) is_receive: bool,
    /// Whether the provider holds it for a send.
    pub(super) is_sending: bool,
    pub(super) bytes: [u8; MESSAGE_BYTES],
}

/// Must outlive its operations: drop it when none is in flight, or after closing the endpoint.
pub(super) struct Buffers {
    /// Raw, since the provider writes through pointers of its own.
    memory: *mut [Buffer],
    region: ManuallyDrop<Object<fid_mr>>,
}

impl Buffers {
    /// `key` must be unique in the domain.
    pub(super) fn register(
        library: &Library,
        domain: &Object<fid_domain>,
        count: usize,
        key: u64,
    ) -> Result<Self, FabricError> {
        // SAFETY: zeroes are a valid `Buffer`.
        let memory =
            Box::into_raw(unsafe { Box::<[Buffer]>::new_zeroed_slice(count).assume_init() });
        let (start, len) = (memory.cast(), count * size_of::<Buffer>());
        let (access, context) = ((FI_SEND | FI_RECV).into(), ptr::null_mut());
        let action = "register memory with libfabric (see `ulimit -l`)";
        // SAFETY: the domain is open, and the memory is freed only after the region is closed.
        let region = Object::open(library, action, |region| unsafe {
            call!(domain.0, mr.reg(domain.fid(), start, len, access, 0, key, 0, region, context))
        });
        // SAFETY: it came from the box above, and nothing else refers to it.
        let region = region.inspect_err(|_| drop(unsafe { Box::from_raw(memory) }))?;
        Ok(Self { memory, region: ManuallyDrop::new(region) })
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = *mut Buffer> + use<> {
        let first = self.memory.cast::<Buffer>();
        (0..self.memory.len()).map(move |index| first.wrapping_add(index))
    }

    /// The first buffer that no send holds, so that a quiet peer touches little memory.
    pub(super) fn idle(&self) -> Option<*mut Buffer> {
        // SAFETY: each is within the allocation, and the provider does not write this field.
        self.iter().find(|&buffer| unsafe { !(*buffer).is_sending })
    }

    pub(super) fn is_sending(&self) -> bool {
        // SAFETY: as in `idle`.
        self.iter().any(|buffer| unsafe { (*buffer).is_sending })
    }

    pub(super) fn descriptor(&self) -> *mut c_void {
        // SAFETY: the region is open.
        unsafe { (*self.region.0).mem_desc }
    }
}

impl Drop for Buffers {
    fn drop(&mut self) {
        // SAFETY: neither is used again, and the memory came from a box.
        unsafe {
            ManuallyDrop::drop(&mut self.region);
            drop(Box::from_raw(self.memory));
        }
    }
}
