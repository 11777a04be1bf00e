//! Who is measured, with which settings.

use std::path::{Path, PathBuf};

use anyhow::Result;
use gak_probe::Wait::{Block, Spin};
use gak_probe::{Pair, Role, Wait};
use gak_rig::{INTERFACE, Rig};
use serde::Serialize;
use serde_json::{Value, json};

use crate::samples::Sample;
use crate::{cyclone, ring};

#[derive(Clone, Copy, PartialEq, Serialize)]
pub enum Side {
    Gak,
    Peer,
    /// No middleware at all.
    Raw,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
pub enum Medium {
    Network,
    SharedMemory,
}

#[derive(Clone)]
pub enum Program {
    /// A command that calls [`gak_probe::serve`], and its options.
    Probe(PathBuf, &'static [&'static str], Value),
    Cyclone,
    Ring,
}

pub struct Contender {
    pub name: &'static str,
    pub side: Side,
    pub medium: Medium,
    pub wait: Wait,
    /// False for a variant that matters to throughput alone.
    latency: bool,
    program: Program,
}

/// gak with metrics on, these lines of configuration, and this traffic.
pub fn gak(binary: &Path, settings: &str, mut traffic: Value) -> Program {
    let common = format!("cluster = 'compare'\ninterface = '{INTERFACE}'\nmetrics = '127.0.0.1:0'");
    traffic["config"] = format!("{common}\n{settings}").into();
    Program::Probe(binary.into(), &["perf", "worker", "node"], traffic)
}

#[rustfmt::skip]
pub fn all(binary: &Path) -> Result<Vec<Contender>> {
    use Medium::{Network, SharedMemory};
    use Side::{Gak, Peer, Raw};
    const BOTH: &[Wait] = &[Spin, Block];
    const MULTICAST: &str = "gak = 'broadcast'";
    const SHM: &str = "fabric = 'shm'";

    let own = std::env::current_exe()?;
    let peer = |name, options| Program::Probe(own.with_file_name(name), &[], options);
    let udp = |offload, multicast| {
        let options = json!({ "offload": offload, "multicast": multicast });
        Program::Probe(binary.into(), &["perf", "worker", "udp"], options)
    };
    let best_effort = |settings| gak(binary, settings, json!({}));
    let reliable = |settings| gak(binary, settings, json!({ "reliable": true }));

    let table: [(_, _, _, &[Wait], _, _); _] = [
        ("gak unicast",               Gak,  Network,      BOTH,     true,  best_effort("")),
        ("gak multicast",             Gak,  Network,      &[Spin],  true,  best_effort(MULTICAST)),
        ("gak unicast, reliable",     Gak,  Network,      BOTH,     true,  reliable("")),
        ("gak multicast, reliable",   Gak,  Network,      &[Spin],  true,  reliable(MULTICAST)),
        ("gak unicast, 100,000 tags", Gak,  Network,      &[Spin],  false, gak(binary, "", json!({ "tags": 100_000 }))),
        ("gak unicast, no batch",     Gak,  Network,      &[Block], false, gak(binary, "", json!({ "batched": false }))),
        ("gak unicast, no GSO",       Gak,  Network,      &[Spin],  false, best_effort("offload = false")),
        ("gak multicast, no GSO",     Gak,  Network,      &[Spin],  false, best_effort("offload = false\ngak = 'broadcast'")),
        ("Aeron unicast",             Peer, Network,      &[Spin],  true,  peer("aeron", json!("unicast"))),
        ("Aeron multicast",           Peer, Network,      &[Spin],  true,  peer("aeron", json!("multicast"))),
        ("Cyclone DDS",               Peer, Network,      &[Block], true,  Program::Cyclone),
        ("Zenoh tcp",                 Peer, Network,      BOTH,     true,  peer("zenoh", Value::Null)),
        ("ZeroMQ tcp",                Peer, Network,      BOTH,     true,  peer("zeromq", json!("tcp"))),
        ("ZeroMQ epgm",               Peer, Network,      &[Block], true,  peer("zeromq", json!("epgm"))),
        ("raw unicast",               Raw,  Network,      BOTH,     true,  udp(true, false)),
        ("raw multicast",             Raw,  Network,      &[Spin],  true,  udp(true, true)),
        ("raw unicast, no GSO",       Raw,  Network,      &[Spin],  false, udp(false, false)),
        ("gak shm",                   Gak,  SharedMemory, BOTH,     true,  best_effort(SHM)),
        ("gak shm, reliable",         Gak,  SharedMemory, &[Spin],  true,  reliable(SHM)),
        ("Aeron IPC",                 Peer, SharedMemory, &[Spin],  true,  peer("aeron", json!("ipc"))),
        ("iceoryx2",                  Peer, SharedMemory, &[Spin],  true,  peer("iceoryx2", Value::Null)),
        ("raw ring",                  Raw,  SharedMemory, &[Spin],  true,  Program::Ring),
    ];
    let contenders = table.iter().flat_map(|&(name, side, medium, waits, latency, ref program)| {
        waits.iter().map(move |&wait| Contender { name, side, medium, wait, latency, program: program.clone() })
    });
    Ok(contenders.collect())
}

impl Program {
    /// Starts a probe's two ends: on two hosts of the rig, or for shared memory on one.
    pub fn pair(&self, rig: &Rig, medium: Medium, wait: Wait) -> Result<Pair> {
        let Self::Probe(program, arguments, options) = self else { anyhow::bail!("not a probe") };
        let host = |role| {
            let host = rig.host((role == Role::Far && medium == Medium::Network).into());
            let mut command = host.command(program);
            command.args(*arguments);
            (host.ip(), command)
        };
        Pair::start(host, wait, options)
    }
}

impl Contender {
    /// Takes one turn, in fresh processes.
    pub fn sample(&self, rig: &Rig) -> Result<Sample> {
        let mut pair = match self.program {
            Program::Cyclone => return cyclone::sample(rig),
            Program::Ring => return ring::sample(),
            Program::Probe(..) => self.program.pair(rig, self.medium, self.wait)?,
        };
        Sample::take(self.latency, |load, length| pair.run(load, length))
    }
}
