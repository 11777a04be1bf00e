use std::sync::Arc;
use std::thread;
use std::time::Duration;

use gak::ChannelId;
use gak_channels::conformance::Hosts;
use gak_channels::{Channel, Destination, Fabric, Transmit};
use gak_fabrics::sim::{Network, Preset};
use gak_fabrics::{Key, seal};

use crate::support::{dropped, open_all, options, poll, send, until};

const CONTROL: Destination<'_> = Destination::Channel(ChannelId::CONTROL);

fn open(hosts: usize) -> Hosts {
    let mut options = options();
    options.key = Some(Key::generate().unwrap());
    open_all(&options, hosts)
}
gak_channels::fabric_suite!(open);
gak_channels::channel_suite!(open);

/// A closed cluster, on a network where a host without the key hears the control channel too.
struct Range {
    network: Network,
    key: Key,
    outsider: Arc<dyn Fabric>,
    memberships: Vec<Box<dyn Channel>>,
}

impl Range {
    fn new() -> Self {
        let network = Network::new(Preset::shared_memory(4), 1);
        let outsider = network.attach();
        let memberships = vec![outsider.join(ChannelId::CONTROL).unwrap()];
        Self { network, key: Key::generate().unwrap(), outsider, memberships }
    }

    fn admit(&mut self, fabric: Arc<dyn Fabric>, key: &Key, cluster: &str) -> Arc<dyn Fabric> {
        // Stamps are in microseconds, and this keeps an opening clear of what came before it.
        thread::sleep(Duration::from_millis(1));
        let host = seal(fabric, key, cluster).unwrap();
        self.memberships.push(host.join(ChannelId::CONTROL).unwrap());
        host
    }

    fn member(&mut self) -> Arc<dyn Fabric> {
        self.admit(self.network.attach(), &self.key.clone(), "range")
    }

    fn replay(&self, recording: &[Vec<u8>]) {
        assert!(!recording.is_empty());
        recording.iter().for_each(|frame| send(&*self.outsider, CONTROL, frame));
    }
}

/// Lets handshakes finish, and returns what each host received.
fn settle<const N: usize>(hosts: [&Arc<dyn Fabric>; N]) -> [Vec<Vec<u8>>; N] {
    let mut heard = [const { Vec::new() }; N];
    for _ in 0..4 {
        hosts.iter().zip(&mut heard).for_each(|(host, heard)| heard.extend(poll(&***host)));
    }
    heard
}

/// Two members, of which the second has proven the first.
fn acquainted(range: &mut Range) -> [Arc<dyn Fabric>; 2] {
    let (a, b) = (range.member(), range.member());
    until(|| {
        send(&*a, CONTROL, b"hello");
        !settle([&a, &b])[1].is_empty()
    });
    [a, b]
}

#[test]
fn the_first_datagrams_of_a_reply_arrive_in_order_despite_lost_challenges() {
    let mut range = Range::new();
    let (a, b) = (range.member(), range.member());
    send(&*b, CONTROL, b"hello");
    poll(&*a);

    range.network.block(2, 1);
    assert_eq!(a.send(&[Transmit { to: CONTROL, bytes: b"123", segment: 1 }]), 1);
    assert!(settle([&a, &b])[1].is_empty());
    range.network.unblock(2, 1);
    let mut heard = Vec::new();
    until(|| {
        let [_, more] = settle([&a, &b]);
        heard.extend(more);
        !heard.is_empty()
    });
    assert_eq!(heard, [b"1", b"2", b"3"]);
}

#[test]
fn a_host_without_the_key_reads_nothing_and_injects_nothing() {
    let mut range = Range::new();
    let [a, b] = acquainted(&mut range);
    let wrong_key = range.admit(range.network.attach(), &Key::generate().unwrap(), "range");
    let wrong_name = range.admit(range.network.attach(), &range.key.clone(), "another");
    for stranger in [&range.outsider, &wrong_key, &wrong_name] {
        send(&**stranger, CONTROL, b"forged");
    }
    send(&*a, CONTROL, b"the secret");
    send(&*a, CONTROL, b"the secret");
    let [at_a, at_b, at_key, at_name, wire] =
        settle([&a, &b, &wrong_key, &wrong_name, &range.outsider]);
    assert_eq!(at_b, [b"the secret"; 2]);
    assert!(at_a.is_empty() && at_key.is_empty() && at_name.is_empty());
    assert_eq!((dropped(&*b, "unsealed"), dropped(&*b, "wrong_key")), (1, 2));

    assert!(!wire.concat().windows(6).any(|bytes| bytes == b"secret"));
    let [.., first, second] = &wire[..] else { panic!("the outsider heard nothing") };
    assert_ne!(first[first.len() - 26..][..10], second[second.len() - 26..][..10]);
}

#[test]
fn a_recording_is_dropped_by_old_new_and_restarted_hosts_while_its_sender_lives() {
    let mut range = Range::new();
    let [a, b] = acquainted(&mut range);
    let recording = poll(&*range.outsider);
    range.replay(&recording);
    assert!(settle([&a, &b]).iter().all(Vec::is_empty));

    let restarted = range.admit(range.network.reattach(2), &range.key.clone(), "range");
    let newcomer = range.member();
    range.replay(&recording);
    assert!(settle([&a, &restarted, &newcomer]).iter().all(Vec::is_empty));
    send(&*a, CONTROL, b"new");
    for (host, heard) in [&restarted, &newcomer].iter().zip(settle([&restarted, &newcomer])) {
        assert_eq!(heard, [b"new"]);
        assert_eq!(dropped(&***host, "replayed"), recording.len() as u64);
    }
}

#[test]
fn a_recording_of_a_sender_that_has_restarted_is_dropped() {
    let mut range = Range::new();
    let _hosts = acquainted(&mut range);
    let recording = poll(&*range.outsider);
    let restarted = range.admit(range.network.reattach(1), &range.key.clone(), "range");
    let newcomer = range.member();
    range.replay(&recording);
    assert!(settle([&restarted, &newcomer]).iter().all(Vec::is_empty));
    send(&*restarted, CONTROL, b"new");
    assert_eq!(settle([&restarted, &newcomer])[1], [b"new"]);
}

#[test]
fn unicast_for_one_host_is_dropped_by_another() {
    let mut range = Range::new();
    let [a, b] = acquainted(&mut range);
    send(&*a, Destination::Host(&range.outsider.address()), b"not for b");
    let before = dropped(&*b, "replayed");
    range.replay(&poll(&*range.outsider).split_last().map(|(last, _)| [last.clone()]).unwrap());
    assert!(settle([&a, &b])[1].is_empty());
    assert_eq!(dropped(&*b, "replayed"), before + 1);
}

#[test]
fn a_busy_channel_does_not_age_the_frames_of_a_quiet_one() {
    let mut range = Range::new();
    let [a, b] = acquainted(&mut range);
    let quiet = ChannelId(1);
    let _tap = range.outsider.join(quiet).unwrap();
    send(&*a, Destination::Channel(quiet), b"delayed");
    let delayed = poll(&*range.outsider).pop().unwrap();
    (0..2000).for_each(|_| send(&*a, CONTROL, b"busy"));
    range.replay(&[delayed]);
    let [heard] = settle([&b]);
    assert_eq!((heard.len(), &heard[2000][..]), (2001, &b"delayed"[..]));
}

#[test]
fn sealing_keeps_a_batch_in_one_packet() {
    let mut options = options();
    let tap = crate::support::open(&options);
    options.key = Some(Key::generate().unwrap());
    let sealed = crate::support::open(&options);
    let (to, segment) = (tap.address(), sealed.max_datagram());
    let bytes = vec![0; Transmit::MAX_BYTES / segment * segment];
    sealed.send(&[Transmit { to: Destination::Host(&to), bytes: &bytes, segment }]);
    let mut packets = Vec::new();
    until(|| {
        tap.receive(Duration::from_secs(1), &mut |r| {
            packets.push((r.segment, r.datagrams().count()))
        }) > 0
    });
    assert_eq!(packets, [(1472, bytes.len() / segment)]);
}
