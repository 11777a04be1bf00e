use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use gak::ChannelId;
use gak_channels::conformance::Hosts;
use gak_channels::{Destination, Fabric, Transmit};
use gak_fabrics::{FabricKind, FabricOptions};
use tempfile::tempdir;

use crate::support::{dropped, open, open_all, options, poll, receive, send, until};

const DATA: ChannelId = ChannelId(0);

fn of_kind(kind: FabricKind) -> FabricOptions {
    let mut options = options();
    options.kind = kind;
    options
}

/// Hosts with different directories stand for different machines, mounts or users.
fn meeting_in(options: &FabricOptions, directory: &Path) -> FabricOptions {
    let mut options = options.clone();
    options.shm_dir = Some(directory.into());
    options
}

pub(crate) fn files(directory: &Path) -> Vec<PathBuf> {
    fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path()).collect()
}

/// A ring delivers by the time that `send` returns. The network needs another thread to run first.
fn shares_memory(from: &dyn Fabric, to: &dyn Fabric) -> bool {
    let address = to.address();
    (0..200_u8).all(|number| {
        send(from, Destination::Host(&address), &[number]);
        let mut arrived = false;
        to.receive(Duration::ZERO, &mut |received| arrived |= received.bytes == [number]);
        arrived
    })
}

/// Sends on the channel until `to` hears it.
fn await_channel(from: &dyn Fabric, channel: ChannelId, to: &dyn Fabric) {
    until(|| {
        send(from, Destination::Channel(channel), b"probe");
        poll(to).contains(&b"probe".to_vec())
    });
}

mod on_shm {
    fn open(hosts: usize) -> super::Hosts {
        super::open_all(&super::of_kind(super::FabricKind::Shm), hosts)
    }
    gak_channels::fabric_suite!(open);
    gak_channels::channel_suite!(open);
}

/// The last host is a plain multicast one, so the others have both a neighbour and a remote host.
mod on_mixed {
    fn open(hosts: usize) -> super::Hosts {
        let mut options = super::of_kind(super::FabricKind::Mixed);
        let mut all = super::open_all(&options, hosts.min(2));
        options.kind = super::FabricKind::Multicast;
        all.extend(super::open_all(&options, hosts - all.len()));
        all
    }
    gak_channels::fabric_suite!(open);
    gak_channels::channel_suite!(open);
}

#[test]
fn mixed_reaches_neighbours_by_memory_and_the_rest_by_network_once_each() {
    let (options, here, there) =
        (of_kind(FabricKind::Mixed), tempdir().unwrap(), tempdir().unwrap());
    let hosts = [&here, &here, &there].map(|place| open(&meeting_in(&options, place.path())));
    let _members = hosts[1..].iter().map(|host| host.join(DATA).unwrap()).collect::<Vec<_>>();
    await_channel(&*hosts[0], DATA, &*hosts[2]);
    assert!(shares_memory(&*hosts[0], &*hosts[1]));

    let sent: Vec<_> = (0..100_u8).map(|number| vec![number; 3]).collect();
    sent.iter().for_each(|bytes| send(&*hosts[0], Destination::Channel(DATA), bytes));
    for host in &hosts[1..] {
        let mut heard = Vec::new();
        until(|| {
            heard.extend(poll(&**host).into_iter().filter(|bytes| bytes.len() == 3));
            heard.len() >= sent.len()
        });
        (0..20).for_each(|_| heard.extend(poll(&**host)));
        assert_eq!(heard, sent);
    }
}

#[test]
fn hosts_that_cannot_share_memory_are_served_over_loopback() {
    let (options, here, there) = (of_kind(FabricKind::Shm), tempdir().unwrap(), tempdir().unwrap());
    for elsewhere in [there.path(), &there.path().join("missing")] {
        let (old, stranger) =
            (open(&meeting_in(&options, here.path())), open(&meeting_in(&options, elsewhere)));
        let _members = [old.join(ChannelId::CONTROL).unwrap(), stranger.join(DATA).unwrap()];
        await_channel(&*stranger, ChannelId::CONTROL, &*old);
        await_channel(&*old, DATA, &*stranger);

        // It has never heard the stranger, and learns of it from its neighbour.
        let new = open(&meeting_in(&options, here.path()));
        until(|| {
            send(&*new, Destination::Channel(DATA), b"news");
            poll(&*stranger).contains(&b"news".to_vec())
        });
        send(&*new, Destination::Host(&stranger.address()), b"direct");
        until(|| poll(&*stranger).contains(&b"direct".to_vec()));
    }
}

#[test]
fn among_neighbours_data_channels_stay_off_the_network() {
    let mut options = of_kind(FabricKind::Shm);
    let hosts = open_all(&options, 2);
    options.kind = FabricKind::Multicast;
    let listener = open(&options);
    let _members = [&hosts[1], &listener].map(|host| host.join(DATA).unwrap());
    send(&*hosts[0], Destination::Channel(DATA), b"private");
    assert_eq!(receive(&*hosts[1], 1), [b"private"]);
    assert!((0..20).all(|_| poll(&*listener).is_empty()));
}

#[test]
fn removing_the_files_of_live_hosts_breaks_nothing() {
    let place = tempdir().unwrap();
    let options = meeting_in(&of_kind(FabricKind::Shm), place.path());
    let hosts = open_all(&options, 2);
    files(place.path()).iter().for_each(|file| fs::remove_file(file).unwrap());
    assert!(shares_memory(&*hosts[0], &*hosts[1]));

    let late = open(&options);
    send(&*late, Destination::Host(&hosts[0].address()), b"at once");
    assert_eq!(receive(&*hosts[0], 1), [b"at once"]);
    until(|| files(place.path()).len() == 3 && shares_memory(&*late, &*hosts[0]));
}

#[test]
fn files_are_private_hold_nothing_and_go_with_their_hosts() {
    let place = tempdir().unwrap();
    let hosts = open_all(&meeting_in(&of_kind(FabricKind::Shm), place.path()), 2);
    let found = files(place.path()).into_iter().map(|file| fs::metadata(file).unwrap());
    assert_eq!(
        found.map(|file| (file.mode() & 0o777, file.blocks())).collect::<Vec<_>>(),
        [(0o600, 0); 2]
    );
    drop(hosts);
    assert_eq!(files(place.path()), [] as [PathBuf; 0]);
}

#[test]
fn hosts_that_start_together_all_share_memory() {
    let options = of_kind(FabricKind::Shm);
    let hosts: Hosts = std::thread::scope(|scope| {
        [(); 8].map(|()| scope.spawn(|| open(&options))).map(|host| host.join().unwrap()).into()
    });
    for (from, to) in hosts.iter().flat_map(|from| hosts.iter().map(move |to| (from, to))) {
        until(|| shares_memory(&**from, &**to));
    }
}

#[test]
fn clusters_do_not_hear_each_other() {
    let [ours, theirs] = [(); 2].map(|()| open(&of_kind(FabricKind::Shm)));
    let _members = [DATA, ChannelId::CONTROL].map(|channel| theirs.join(channel).unwrap());
    for channel in [DATA, ChannelId::CONTROL] {
        send(&*ours, Destination::Channel(channel), b"ours");
    }
    assert!((0..20).all(|_| poll(&*theirs).is_empty()));
}

#[test]
fn what_a_host_sent_outlives_it() {
    let mut hosts = open_all(&of_kind(FabricKind::Shm), 2);
    let (leaver, address) = (hosts.pop().unwrap(), hosts[0].address());
    (0..500).for_each(|_| send(&*leaver, Destination::Host(&address), b"last words"));
    drop(leaver);
    assert_eq!(receive(&*hosts[0], 500).len(), 500);
}

#[test]
fn a_slow_reader_counts_every_datagram_that_it_lost() {
    let hosts = open_all(&of_kind(FabricKind::Shm), 2);
    let (address, bytes) = (hosts[1].address(), vec![7; 50_000]);
    let transmit = Transmit { to: Destination::Host(&address), bytes: &bytes, segment: 10_000 };
    assert_eq!(hosts[0].send(&[transmit; 400]), 400);
    let (heard, lost) = (poll(&*hosts[1]).len(), dropped(&*hosts[1], "ring_overrun") as usize);
    assert!(lost > 0 && heard * 10_000 >= hosts[1].receive_buffer());
    assert_eq!(heard + lost, 2000);
}

#[test]
#[cfg(not(feature = "rdma"))]
fn a_fabric_that_is_not_built_says_how_to_build_it() {
    for kind in [FabricKind::Libfabric, FabricKind::Verbs] {
        let error = gak_fabrics::open(&of_kind(kind)).err().unwrap().to_string();
        assert!(error.contains(kind.name()) && error.contains("--features rdma"), "{error}");
    }
}
