//! Opens a host's two ends. Either may be missing, as long as the other serves.

use std::io::{self, ErrorKind};
use std::net::Ipv4Addr;
use std::path::Path;

use gak_channels::{Address, Fabric, FabricError, Transmit};

use crate::multicast::Multicast;
use crate::shm::Shm;
use crate::{FabricKind, FabricOptions};

const DIRECTORY: &str = "/dev/shm";
/// Long datagrams spread the protocol's work over many updates, and loopback can carry them.
const SHM_MTU: usize = 16 << 10;
/// Even a port that the kernel picks may be one that another container has.
const PORT_TRIES: usize = 8;
/// The IPv4 and UDP headers.
const HEADER_BYTES: usize = 28;

pub(super) fn open(options: &FabricOptions) -> Result<(Shm, Option<Multicast>), FabricError> {
    let directory = options.shm_dir.as_deref().unwrap_or(Path::new(DIRECTORY));
    let failed = |cause| FabricError::Io {
        action: format!("share memory through {} (the `shm_dir` setting)", directory.display()),
        cause,
    };
    let join = |address| Shm::open(directory, &options.cluster, address);
    let without_network = || Ok((join(random_address().map_err(failed)?).map_err(failed)?, None));

    let mut options = options.clone();
    let mut network = match options.kind {
        FabricKind::Shm if !loopback_is_up() => return without_network(),
        FabricKind::Shm => open_loopback(&mut options)?,
        _ => Multicast::open(&options)?,
    };
    let mut joined = join(network.address());
    // Containers that share the directory have a loopback each, and can bind the same port.
    for _ in 0..PORT_TRIES {
        if !joined.as_ref().is_err_and(|error| error.kind() == ErrorKind::AddrInUse) {
            break;
        }
        options.port = Some(0);
        network = Multicast::open(&options)?;
        joined = join(network.address());
    }
    let shm = joined.or_else(|cause| {
        tracing::warn!("{}; the network will carry everything", failed(cause));
        Shm::alone(network.address()).map_err(failed)
    })?;
    Ok((shm, Some(network)))
}

/// The shm fabric keeps to this machine whatever the network settings say.
fn open_loopback(options: &mut FabricOptions) -> Result<Multicast, FabricError> {
    (options.interface, options.ipv6, options.multicast) = (None, false, true);
    options.peers.clear();
    let roomy = FabricOptions { mtu: options.mtu.or(Some(SHM_MTU)), ..options.clone() };
    Multicast::open(&roomy).inspect(|_| *options = roomy).or_else(|_| Multicast::open(options))
}

/// The longest datagram of a host without a network: the same as that of neighbours with one.
pub(super) fn max_datagram(options: &FabricOptions) -> usize {
    options.mtu.unwrap_or(SHM_MTU).saturating_sub(HEADER_BYTES).clamp(512, Transmit::MAX_BYTES)
}

fn loopback_is_up() -> bool {
    if_addrs::get_if_addrs().is_ok_and(|all| all.iter().any(|one| one.ip() == Ipv4Addr::LOCALHOST))
}

/// Of a length that no UDP address has.
fn random_address() -> io::Result<Address> {
    let mut bytes = [0; 8];
    rustix::rand::getrandom(&mut bytes, rustix::rand::GetRandomFlags::empty())?;
    Address::new(&bytes).ok_or_else(|| ErrorKind::InvalidInput.into())
}
