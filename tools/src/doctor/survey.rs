//! Trades probes with other doctors, and listens for the cluster's own nodes.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use gak_fabrics::{FabricOptions, Footprint};
use nix::poll::{PollFd, PollFlags, poll};

use super::probe::{Probe, Route, Routes};
use super::sockets::{listen, resolve, scoped, sender};
use super::{Options, interface};

/// Probes go out this often.
const ROUND: Duration = Duration::from_millis(100);
/// Once another doctor is heard, the run lasts at least this much longer.
const OVERLAP: Duration = Duration::from_secs(2);
/// Doctors and nodes beyond this many are ignored, which bounds what a doctor sends.
const MAX_HOSTS: usize = 256;
/// Datagrams read from one socket before the clock is looked at again.
const READ_BATCH: usize = 1024;

/// Another doctor.
#[derive(Debug)]
pub(super) struct Doctor {
    pub(super) address: SocketAddr,
    /// How its probes have arrived here.
    pub(super) inbound: Routes,
    /// How it says that ours have arrived there.
    pub(super) outbound: Routes,
    pub(super) packet_bytes: u16,
    /// From the first that was heard of it to the last.
    pub(super) heard_for: Duration,
    pub(super) first_heard: Instant,
}

/// What was heard.
#[derive(Debug, Default)]
pub(super) struct Survey {
    pub(super) doctors: BTreeMap<u64, Doctor>,
    /// The cluster's nodes that were heard on its control channel.
    pub(super) nodes: BTreeSet<SocketAddr>,
    /// Each of the `peers` setting, and its address or why it was not probed.
    pub(super) peers: Vec<(String, Result<SocketAddr, String>)>,
    /// Whether this doctor's own multicast came back to it.
    pub(super) looped: bool,
    /// Why multicast could not be sent.
    pub(super) refusal: Option<io::Error>,
}

pub(super) fn run(
    fabric: &FabricOptions,
    footprint: &Footprint,
    options: &Options,
) -> io::Result<Survey> {
    let mut prober = Prober::open(fabric, footprint, options.port)?;
    let start = Instant::now();
    let mut next_round = start;
    while !prober.is_done(start, options) {
        if Instant::now() >= next_round {
            prober.send_round();
            next_round = Instant::now() + ROUND;
        }
        prober.receive(next_round.saturating_duration_since(Instant::now()));
    }
    Ok(prober.survey)
}

struct Prober {
    /// What this doctor says of itself.
    own: Probe,
    padded_len: usize,
    group: Option<SocketAddr>,
    /// The unicast socket, which does all the sending; then the doctors' and the nodes' groups.
    sockets: Vec<UdpSocket>,
    survey: Survey,
}

/// The place in [`Prober::sockets`] of the cluster's control channel.
const CONTROL: usize = 2;

impl Prober {
    fn open(fabric: &FabricOptions, footprint: &Footprint, port: u16) -> io::Result<Self> {
        let mut sockets = vec![sender(footprint, port, fabric.ttl)?];
        // The cluster's own group, but not its port, so that its nodes see no strange traffic.
        let group = fabric.multicast.then(|| scoped(footprint.control.ip(), port, footprint));
        if let Some(group) = group {
            sockets.push(listen(group, footprint)?);
            let control = scoped(group.ip(), footprint.control.port(), footprint);
            sockets.push(listen(control, footprint)?);
        }
        let packet_bytes =
            interface::packet_bytes(fabric, footprint).try_into().unwrap_or(u16::MAX);
        let headers = if footprint.ip.is_ipv6() { 48 } else { 28 };
        let peers = fabric.peers.iter().take(MAX_HOSTS);
        let peers = peers.map(|peer| (peer.clone(), resolve(peer, port, footprint))).collect();
        Ok(Self {
            own: Probe {
                sender: fastrand::u64(..),
                route: Route::Multicast,
                heard: Routes::default(),
                packet_bytes,
            },
            padded_len: usize::from(packet_bytes).saturating_sub(headers),
            group,
            sockets,
            survey: Survey { peers, ..Survey::default() },
        })
    }

    /// At the end of the wait, or once every named peer has answered; but never so soon after
    /// meeting a doctor that either would take the other's silence for a fault.
    fn is_done(&self, start: Instant, options: &Options) -> bool {
        let Survey { doctors, peers, .. } = &self.survey;
        let met = |address: &SocketAddr| doctors.values().any(|d| d.address.ip() == address.ip());
        // A wait as long as this is for the querier, so peers do not cut it short.
        let all_met = options.wait < options.query_interval
            && !doctors.is_empty()
            && !peers.is_empty()
            && peers.iter().flat_map(|(_, address)| address).all(met);
        (all_met || start.elapsed() >= options.wait)
            && doctors.values().all(|doctor| doctor.first_heard.elapsed() >= OVERLAP)
    }

    fn send_round(&mut self) {
        let socket = &self.sockets[0];
        if let Some(group) = self.group {
            self.survey.refusal = socket.send_to(&self.own.encode(), group).err();
        }
        let doctors = self.survey.doctors.values().map(|doctor| (doctor.address, doctor.inbound));
        let named = self.survey.peers.iter().flat_map(|(_, address)| address);
        let targets: BTreeMap<_, _> =
            named.map(|&address| (address, Routes::default())).chain(doctors).collect();
        // A send that fails shows as a probe that is not heard.
        for (address, heard) in targets {
            let _ = socket
                .send_to(&Probe { route: Route::Unicast, heard, ..self.own }.encode(), address);
            // Only to a doctor that hears us, so that a host with no doctor gets no large packets.
            let mut there = self.survey.doctors.values().filter(|d| d.address == address);
            if there.any(|doctor| doctor.outbound.contains(Route::Unicast)) {
                let mut full = Probe { route: Route::FullSize, heard, ..self.own }.encode();
                full.resize(self.padded_len.max(full.len()), 0);
                let _ = socket.send_to(&full, address);
            }
        }
    }

    fn receive(&mut self, timeout: Duration) {
        let watch = |socket| PollFd::new(AsFd::as_fd(socket), PollFlags::POLLIN);
        let mut watched: Vec<_> = self.sockets.iter().map(watch).collect();
        let _ = poll(&mut watched, timeout.as_millis() as u16 + 1);
        let mut buffer = [0; 64];
        for (index, socket) in self.sockets.iter().enumerate() {
            for _ in 0..READ_BATCH {
                let Ok((len, from)) = socket.recv_from(&mut buffer) else { break };
                if index == CONTROL && self.survey.nodes.len() < MAX_HOSTS {
                    self.survey.nodes.insert(from);
                } else if let Some(probe) = Probe::decode(&buffer[..len]) {
                    self.survey.hear(probe, from, self.own.sender);
                }
            }
        }
    }
}

impl Survey {
    fn hear(&mut self, probe: Probe, from: SocketAddr, own: u64) {
        if probe.sender == own {
            self.looped |= probe.route == Route::Multicast;
        } else if self.doctors.len() < MAX_HOSTS || self.doctors.contains_key(&probe.sender) {
            let doctor = self.doctors.entry(probe.sender).or_insert_with(|| Doctor {
                address: from,
                inbound: Routes::default(),
                outbound: Routes::default(),
                packet_bytes: probe.packet_bytes,
                heard_for: Duration::ZERO,
                first_heard: Instant::now(),
            });
            doctor.heard_for = doctor.first_heard.elapsed();
            doctor.inbound.insert(probe.route);
            if probe.route != Route::Multicast && probe.heard != Routes::default() {
                doctor.outbound = probe.heard;
            }
        }
    }
}
