//! The fabrics that gak runs on.
//!
//! [`open`] turns [`FabricOptions`] into a [`Fabric`], and seals it if there is a [`Key`].

mod key;
mod multicast;
mod options;
mod sealed;
pub mod sim;
mod tally;

use std::sync::Arc;

use gak_channels::{Fabric, FabricError};

pub use key::{Key, KeyError};
pub use multicast::{Footprint, check_peer};
pub use options::{FabricKind, FabricOptions};
pub use sealed::seal;

/// Opens one host's end of a cluster's fabric.
pub fn open(options: &FabricOptions) -> Result<Arc<dyn Fabric>, FabricError> {
    options.check()?;
    let fabric: Arc<dyn Fabric> = match options.kind {
        FabricKind::Multicast => Arc::new(multicast::Multicast::open(options)?),

        FabricKind::Shm => missing("the shm fabric")?,
        FabricKind::Mixed => missing("the mixed fabric")?,
        FabricKind::Libfabric => missing("the libfabric fabric")?,
        FabricKind::Verbs => missing("the verbs fabric")?,
    };
    match &options.key {
        Some(key) => seal(fabric, key, &options.cluster),
        None => Ok(fabric),
    }
}

fn missing(what: &str) -> Result<Arc<dyn Fabric>, FabricError> {
    Err(FabricError::Unavailable(format!("this build lacks {what}")))
}
