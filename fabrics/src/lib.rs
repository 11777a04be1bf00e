//! The fabrics that gak runs on.
//!
//! [`open`] turns [`FabricOptions`] into a [`Fabric`], and seals it if there is a [`Key`].

mod key;
#[cfg(feature = "rdma")]
mod libfabric;
mod mixed;
mod multicast;
mod options;
#[cfg(feature = "rdma")]
mod rdma;
mod sealed;
mod shm;
pub mod sim;
mod tally;
#[cfg(feature = "rdma")]
mod verbs;

use std::sync::Arc;

use gak_channels::{Fabric, FabricError};

pub use key::{Key, KeyError};
pub use multicast::{Footprint, parse_peer};
pub use options::{FabricKind, FabricOptions};
pub use sealed::seal;

/// Opens one host's end of a cluster's fabric.
pub fn open(options: &FabricOptions) -> Result<Arc<dyn Fabric>, FabricError> {
    options.check()?;
    let fabric: Arc<dyn Fabric> = match options.kind {
        FabricKind::Multicast => Arc::new(multicast::Multicast::open(options)?),
        FabricKind::Shm | FabricKind::Mixed => Arc::new(mixed::Mixed::open(options)?),
        #[cfg(feature = "rdma")]
        FabricKind::Libfabric => rdma::open(options, |udp| {
            libfabric::Libfabric::open(options.provider.as_deref(), udp.ip())
        })?,
        #[cfg(feature = "rdma")]
        FabricKind::Verbs => {
            rdma::open(options, |udp| verbs::Verbs::open(udp.ip(), udp.data_groups(), options.ttl))?
        }
        #[cfg(not(feature = "rdma"))]
        kind @ (FabricKind::Libfabric | FabricKind::Verbs) => {
            return Err(FabricError::Unavailable(format!(
                "this build has no {kind} fabric; install libclang-dev, libfabric-dev, \
                 libibverbs-dev, librdmacm-dev and pkg-config, then build with `--features rdma`"
            )));
        }
    };
    seal_if_keyed(fabric, options)
}

/// Feeds `bytes` to the parsers that no datagram from outside can reach by itself.
#[cfg(fuzzing)]
pub fn fuzz(bytes: &[u8]) {
    multicast::fuzz(bytes);
    sealed::fuzz(bytes);
}

fn seal_if_keyed(
    fabric: Arc<dyn Fabric>,
    options: &FabricOptions,
) -> Result<Arc<dyn Fabric>, FabricError> {
    match &options.key {
        Some(key) => seal(fabric, key, &options.cluster),
        None => Ok(fabric),
    }
}
