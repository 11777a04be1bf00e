//! Checks of the host's own limits. Where they can, they open the real fabric and try.

use std::fs;
use std::os::unix::net::UnixListener;
use std::path::Path;

use gak::ChannelId;
use gak_fabrics::{FabricKind, FabricOptions, Footprint};
use nix::sys::resource::{Resource, getrlimit};

use super::{Check, Finding, Verdict};

const BUFFERS: Check = Check("buffers");
const GROUPS: Check = Check("groups");
const SHARED_MEMORY: Check = Check("shared memory");
const RDMA: Check = Check("rdma");

/// What the multicast fabric asks the kernel for.
const RECEIVE_BUFFER_BYTES: usize = 8 << 20;
const LOCKED_MEMORY_BYTES: u64 = 64 << 20;

/// The same settings for a cluster of one, so that a trial disturbs no running cluster.
fn trial(fabric: &FabricOptions, kind: FabricKind) -> FabricOptions {
    let mut trial = fabric.clone();
    trial.kind = kind;
    trial.cluster = format!("doctor-{:x}", fastrand::u64(..));
    (trial.port, trial.group, trial.mtu, trial.peers) = (None, None, None, Vec::new());
    trial
}

fn read(path: impl AsRef<Path>) -> String {
    fs::read_to_string(path).map_or_else(|_| "unknown".into(), |text| text.trim().into())
}

pub(super) fn sockets(fabric: &FabricOptions, footprint: &Footprint) -> Vec<Finding> {
    let opened = match gak_fabrics::open(&trial(fabric, FabricKind::Multicast)) {
        Ok(opened) => opened,
        Err(cause) => return vec![Check("sockets").fail(cause.to_string(), "remove that cause")],
    };
    let channels = fabric.channels;
    let every = [ChannelId::CONTROL].into_iter().chain((0..channels).map(ChannelId));
    let groups = match every.map(|channel| opened.join(channel)).collect::<Result<Vec<_>, _>>() {
        _ if !fabric.multicast => GROUPS.skip("the settings turn multicast off"),
        Ok(_) => GROUPS.ok(format!("joined all {channels} channels and the control channel")),
        Err(cause) => too_few_groups(&cause.to_string(), channels, footprint),
    };
    vec![buffers(opened.receive_buffer()), groups]
}

fn buffers(bytes: usize) -> Finding {
    let detail = format!("a socket holds {} KiB", bytes >> 10);
    if bytes >= RECEIVE_BUFFER_BYTES {
        return BUFFERS.ok(detail);
    }
    BUFFERS.warn(
        format!("{detail}, so a burst can overflow it"),
        format!("sysctl -w net.core.rmem_max={RECEIVE_BUFFER_BYTES}"),
    )
}

fn too_few_groups(cause: &str, channels: u16, footprint: &Footprint) -> Finding {
    let memberships = read("/proc/sys/net/ipv4/igmp_max_memberships");
    let files = getrlimit(Resource::RLIMIT_NOFILE).map_or(0, |(soft, _)| soft);
    let limits = if footprint.ip.is_ipv4() {
        format!("net.ipv4.igmp_max_memberships is {memberships}, ")
    } else {
        String::new()
    };
    GROUPS.fail(
        format!(
            "cannot join {channels} channels: {cause} ({limits}net.core.optmem_max is {}, \
             open files are limited to {files})",
            read("/proc/sys/net/core/optmem_max")
        ),
        "sysctl -w net.ipv4.igmp_max_memberships=1024 net.core.optmem_max=262144; ulimit -n 4096",
    )
}

/// Free space does not matter: hosts only meet in the directory, and their rings are elsewhere.
pub(super) fn shared_memory(fabric: &FabricOptions) -> Finding {
    let trial = trial(fabric, FabricKind::Shm);
    let directory = fabric.shm_dir.as_deref().unwrap_or(Path::new("/dev/shm"));
    // The fabric opens even where it cannot listen, and then falls back on the network.
    let door = directory.join(&trial.cluster);
    let listened = UnixListener::bind(&door).and_then(|_| fs::remove_file(&door));

    let (directory, fix) = (directory.display(), "set shm_dir to a directory that hosts can write");
    let finding = match (gak_fabrics::open(&trial), listened) {
        (Ok(_), Ok(())) => return SHARED_MEMORY.ok(format!("hosts can meet in {directory}")),
        (Ok(_), Err(cause)) => SHARED_MEMORY
            .warn(format!("hosts cannot meet in {directory}, so they use UDP: {cause}"), fix),
        (Err(cause), _) => SHARED_MEMORY.fail(cause.to_string(), fix),
    };
    match fabric.kind {
        FabricKind::Shm | FabricKind::Mixed => finding,
        _ => SHARED_MEMORY.skip(format!("not in use; {}", finding.detail)),
    }
}

pub(super) fn rdma(fabric: &FabricOptions) -> Vec<Finding> {
    let locked = getrlimit(Resource::RLIMIT_MEMLOCK).map_or(0, |(soft, _)| soft);
    let mut findings = devices(Path::new("/sys/class/infiniband"), locked);
    if matches!(fabric.kind, FabricKind::Libfabric | FabricKind::Verbs) {
        findings.push(match gak_fabrics::open(&trial(fabric, fabric.kind)) {
            Ok(_) => RDMA.ok(format!("the {} fabric opens", fabric.kind)),
            Err(cause) => RDMA.fail(
                cause.to_string(),
                "it takes a build with `--features rdma`, and libfabric1 or rdma-core installed; \
                 verbs also takes a device that `rdma link` shows as ACTIVE",
            ),
        });
    } else {
        let unused = findings.iter_mut().filter(|finding| finding.verdict == Verdict::Warn);
        unused.for_each(|finding| finding.verdict = Verdict::Skip);
    }
    findings
}

/// What sysfs says of each port of each device.
fn devices(sysfs: &Path, locked_bytes: u64) -> Vec<Finding> {
    let entries = |folder: &Path| {
        let found = fs::read_dir(folder).into_iter().flatten().flatten();
        let mut names: Vec<_> =
            found.map(|e| e.file_name().to_string_lossy().into_owned()).collect();
        names.sort();
        names
    };
    let mut findings = Vec::new();
    for device in entries(sysfs) {
        let ports = sysfs.join(&device).join("ports");
        for port in entries(&ports) {
            let [state, rate] = ["state", "rate"].map(|file| read(ports.join(&port).join(file)));
            let state = state.rsplit(' ').next().unwrap_or_default();
            let detail = format!("{device} port {port} is {state}");
            findings.push(match state {
                "ACTIVE" => RDMA.ok(format!("{detail}, at {rate}")),
                "INIT" => RDMA.warn(detail, "start a subnet manager, such as opensm"),
                _ => RDMA.warn(detail, "check the cable, and that the port's interface is up"),
            });
        }
    }
    if findings.is_empty() {
        findings.push(RDMA.skip("this host has no RDMA device"));
    } else if locked_bytes < LOCKED_MEMORY_BYTES {
        findings.push(RDMA.warn(
            format!("a process can lock only {} KiB of memory", locked_bytes >> 10),
            "ulimit -l unlimited, or LimitMEMLOCK=infinity in the systemd unit",
        ));
    }
    findings
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_default_socket_buffer_is_too_small() {
        assert!(buffers(212_992).fix.unwrap().contains("net.core.rmem_max"));
        assert_eq!(buffers(RECEIVE_BUFFER_BYTES).verdict, Verdict::Ok);
    }

    #[test]
    fn shared_memory_is_judged_by_the_directory_in_the_settings() {
        let (folder, mut fabric) = (tempfile::tempdir().unwrap(), FabricOptions::default());
        (fabric.kind, fabric.shm_dir) = (FabricKind::Shm, Some(folder.path().into()));
        assert_eq!(shared_memory(&fabric).verdict, Verdict::Ok);
        assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);

        fabric.shm_dir = Some("/dev/null/meeting".into());
        let finding = shared_memory(&fabric).to_string();
        assert!(finding.starts_with("WARN") && finding.contains("/dev/null/meeting"), "{finding}");

        fabric.kind = FabricKind::Multicast;
        assert_eq!(shared_memory(&fabric).verdict, Verdict::Skip);
    }

    #[test]
    fn each_rdma_port_is_judged_by_its_state() {
        let sysfs = tempfile::tempdir().unwrap();
        assert_eq!(devices(sysfs.path(), 0)[0].verdict, Verdict::Skip);
        for (port, state) in [(1, "4: ACTIVE\n"), (2, "2: INIT\n")] {
            let folder = sysfs.path().join(format!("mlx5_0/ports/{port}"));
            fs::create_dir_all(&folder).unwrap();
            fs::write(folder.join("state"), state).unwrap();
        }
        let [active, waiting, locked] = &devices(sysfs.path(), 8 << 20)[..] else { panic!() };
        assert_eq!(active.verdict, Verdict::Ok);
        assert!(waiting.to_string().contains("subnet manager"), "{waiting}");
        assert!(locked.to_string().contains("ulimit -l"), "{locked}");
    }
}
