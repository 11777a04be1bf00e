//! Chooses a provider.

use std::ffi::{CStr, CString};
use std::net::IpAddr;
use std::ptr;

use gak_channels::FabricError;

use super::library::Library;
use super::sys::*;

/// The interface that this module is written to: 1.9.
const API_VERSION: u32 = 1 << 16 | 9;
/// What is tried when no provider is named, best first.
const DEFAULTS: [&str; 2] = ["verbs;ofi_rxm", "tcp;ofi_rxm"];

/// A list of `fi_info`, never empty. Its first entry is the one used.
pub(super) struct Info {
    pub(super) raw: *mut fi_info,
    library: &'static Library,
}

impl Info {
    /// Finds reliable-datagram endpoints of the `wanted` provider, on the interface that has `ip`.
    pub(super) fn choose(
        library: &'static Library,
        wanted: Option<&str>,
        ip: IpAddr,
    ) -> Result<Self, FabricError> {
        let names = wanted
            .as_ref()
            .map_or(&DEFAULTS[usize::from(ip.is_loopback())..], std::slice::from_ref);
        let source = CString::new(ip.to_string()).ok();
        let chosen = names.iter().find_map(|name| {
            let name = CString::new(name.trim()).ok()?;
            let anywhere = Self::find(library, Some(&name), None)?;
            // Providers such as shm and efa have addresses of their own kind.
            if anywhere.uses_ip() {
                Self::find(library, Some(&name), source.as_deref())
            } else {
                Some(anywhere)
            }
        });
        chosen.ok_or_else(|| {
            let mut known =
                Self::find(library, None, None).map_or_else(Vec::new, |all| all.providers());
            known.sort_unstable();
            known.dedup();
            FabricError::Unavailable(format!(
                "libfabric has no provider {:?} for the interface at {ip}; set `provider` and \
                 `interface` to a pair that `fi_info -t FI_EP_RDM` lists. This host has: {}",
                names.join(" or "),
                known.join(", "),
            ))
        })
    }

    fn find(
        library: &'static Library,
        provider: Option<&CStr>,
        source: Option<&CStr>,
    ) -> Option<Self> {
        // SAFETY: `fi_dupinfo(NULL)` allocates an empty entry with all its attributes, and
        // `fi_freeinfo` frees the name with `free`.
        unsafe {
            let hints = Self::own(library, (library.dupinfo)(ptr::null()))?;
            let wish = &mut *hints.raw;
            wish.caps = FI_MSG.into();
            wish.mode = FI_CONTEXT | FI_CONTEXT2;
            (*wish.ep_attr).type_ = FI_EP_RDM;
            (*wish.domain_attr).threading = FI_THREAD_DOMAIN;
            (*wish.domain_attr).resource_mgmt = FI_RM_ENABLED;
            (*wish.domain_attr).mr_mode =
                (FI_MR_LOCAL | FI_MR_VIRT_ADDR | FI_MR_ALLOCATED | FI_MR_PROV_KEY) as i32;
            if let Some(name) = provider {
                (*wish.fabric_attr).prov_name = libc::strdup(name.as_ptr());
            }
            let (node, flags) = source.map_or((ptr::null(), 0), |ip| (ip.as_ptr(), FI_SOURCE));
            let mut found = ptr::null_mut();
            (library.getinfo)(API_VERSION, node, ptr::null(), flags, hints.raw, &mut found);
            Self::own(library, found)
        }
    }

    fn own(library: &'static Library, raw: *mut fi_info) -> Option<Self> {
        (!raw.is_null()).then(|| Self { raw, library })
    }

    pub(super) fn first(&self) -> &fi_info {
        // SAFETY: the list is not empty, and is ours.
        unsafe { &*self.raw }
    }

    pub(super) fn uses_ip(&self) -> bool {
        [FI_SOCKADDR, FI_SOCKADDR_IN, FI_SOCKADDR_IN6, FI_SOCKADDR_IB]
            .contains(&self.first().addr_format)
    }

    pub(super) fn provider(&self) -> String {
        self.providers().swap_remove(0)
    }

    pub(super) fn is_shm(&self) -> bool {
        self.provider() == "shm"
    }

    pub(super) fn max_message(&self) -> usize {
        // SAFETY: `fi_getinfo` fills in every attribute.
        let (endpoint, sending) = unsafe { (*self.first().ep_attr, *self.first().tx_attr) };
        // Past that size, shm has the receiver reach into a sender that may have gone.
        if self.is_shm() { sending.inject_size } else { endpoint.max_msg_size }
    }

    /// The provider of each entry.
    fn providers(&self) -> Vec<String> {
        // SAFETY: entries link to each other or to null, and `fi_getinfo` names each one's provider.
        unsafe {
            std::iter::successors(Some(self.first()), |entry| entry.next.as_ref())
                .map(|entry| {
                    CStr::from_ptr((*entry.fabric_attr).prov_name).to_string_lossy().into()
                })
                .collect()
        }
    }
}

impl Drop for Info {
    fn drop(&mut self) {
        // SAFETY: the list is ours, and came from this library.
        unsafe { (self.library.freeinfo)(self.raw) }
    }
}
