//! The sockets through which the hosts of one machine find each other.
//!
//! Each host listens at `gak-<user>-<cluster>-<address>` in a shared directory. A socket file
//! holds no data, and any host can tell a dead one from a live one, so whoever looks clears it.

use std::fs::{self, Metadata};
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};

use gak::Tag;
use gak_channels::Address;
use rustix::fs::Mode;
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};
use rustix::process::geteuid;

use super::segment::LANES;

const FLAGS: SocketFlags = SocketFlags::CLOEXEC.union(SocketFlags::NONBLOCK);

/// Where one user's hosts of one cluster listen.
#[derive(Clone)]
pub(super) struct Street {
    directory: PathBuf,
    user: String,
    cluster: String,
}

impl Street {
    pub(super) fn new(directory: &Path, cluster: &str) -> Self {
        let user = format!("gak-{}-", geteuid().as_raw());
        let cluster = format!("{user}{:016x}-", Tag::named(cluster).0);
        Self { directory: directory.into(), user, cluster }
    }

    pub(super) fn path_of(&self, host: &Address) -> PathBuf {
        let hex: String = host.as_bytes().iter().map(|byte| format!("{byte:02x}")).collect();
        self.directory.join(self.cluster.clone() + &hex)
    }

    /// The doors of this cluster, dead or alive.
    pub(super) fn doors(&self) -> impl Iterator<Item = PathBuf> {
        self.sockets(&self.cluster)
    }

    /// Clears what killed hosts of any of this user's clusters left behind.
    pub(super) fn sweep(&self) {
        self.sockets(&self.user).for_each(|path| _ = remove_if_dead(&path));
    }

    fn sockets(&self, prefix: &str) -> impl Iterator<Item = PathBuf> {
        let entries = fs::read_dir(&self.directory).into_iter().flatten().flatten();
        let ours =
            |file: Metadata| file.file_type().is_socket() && file.uid() == geteuid().as_raw();
        entries
            .filter(move |entry| {
                entry.file_name().as_encoded_bytes().starts_with(prefix.as_bytes())
            })
            .filter(move |entry| entry.metadata().is_ok_and(ours))
            .map(|entry| entry.path())
    }
}

/// Returns whether the door was dead.
pub(super) fn remove_if_dead(path: &Path) -> bool {
    // A live door turns a datagram socket away as the wrong type, without disturbing its host.
    let probe = UnixDatagram::unbound().and_then(|probe| probe.connect(path));
    let dead = probe.is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused);
    if dead {
        let _ = fs::remove_file(path); // Another host may have got there first.
    }
    dead
}

/// Connects to another host's door.
pub(super) fn knock(path: &Path) -> io::Result<OwnedFd> {
    let socket = net::socket_with(AddressFamily::UNIX, SocketType::SEQPACKET, FLAGS, None)?;
    net::connect(&socket, &SocketAddrUnix::new(path)?)?;
    same_user(socket)
}

fn same_user(socket: OwnedFd) -> io::Result<OwnedFd> {
    if net::sockopt::socket_peercred(&socket)?.uid != geteuid() {
        return Err(io::ErrorKind::PermissionDenied.into());
    }
    Ok(socket)
}

/// This host's listening socket. Dropping it removes the file.
pub(super) struct Door {
    socket: OwnedFd,
    path: PathBuf,
    inode: u64,
}

impl Door {
    pub(super) fn open(path: PathBuf) -> io::Result<Self> {
        let socket = net::socket_with(AddressFamily::UNIX, SocketType::SEQPACKET, FLAGS, None)?;
        // Linux gives the file the socket's mode, so it is never open to others.
        rustix::fs::fchmod(&socket, Mode::RUSR | Mode::WUSR)?;
        net::bind(&socket, &SocketAddrUnix::new(&path)?)?;
        net::listen(&socket, LANES.into())?;
        Ok(Self { socket, inode: fs::metadata(&path)?.ino(), path })
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    /// Whether the file is still this socket's.
    pub(super) fn is_in_place(&self) -> bool {
        fs::metadata(&self.path).is_ok_and(|file| file.ino() == self.inode)
    }

    pub(super) fn accept(&self) -> io::Result<OwnedFd> {
        same_user(net::accept_with(&self.socket, FLAGS)?)
    }
}

impl AsFd for Door {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl Drop for Door {
    fn drop(&mut self) {
        if self.is_in_place() {
            let _ = fs::remove_file(&self.path);
        }
    }
}
