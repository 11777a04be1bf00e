use std::time::Duration;

use fastrand::Rng;
use gak::{NodeId, Tag};
use gak_agent::dis::{Counts, Router};

use crate::exercise::{Exercise, simulator, viewer};
use crate::pdus::*;

/// What a viewer of everything gets of a datagram made of `parts`, and the sender's counts.
fn through(parts: &[&[u8]]) -> (Vec<Vec<u8>>, Counts) {
    let mut exercise = Exercise::new([simulator(), viewer()]);
    let pdus = exercise.send(0, &parts.concat()).into_iter().map(|(_, pdu)| pdu).collect();
    (pdus, exercise.routers[0].counts())
}

#[test]
fn a_bundle_is_split_and_each_pdu_goes_its_own_way() {
    let mut exercise = Exercise::new([simulator(), simulator()]);
    exercise.send(1, &state(101, east(0.0)));
    let (near, far, global) = (state(1, east(1e3)), state(2, east(200e3)), comment());
    let delivered = exercise.send(0, &[&near[..], &far, &global].concat());
    assert_eq!(delivered, [(1, near), (1, global)]);
}

#[test]
fn padding_is_dropped_and_counted() {
    let (odd, next) = (pdu(22, 36), comment());
    for padding in [&[][..], &[0; 4], &[0xCD; 4], &[0; 13]] {
        let (pdus, counts) = through(&[&odd, padding, &next, &[0; 20]]);
        assert_eq!(pdus, [&odd[..], &next]);
        assert_eq!((counts.padding_bytes, counts.broken_bytes), (padding.len() as u64 + 20, 0));
    }
}

#[test]
fn a_bundle_cut_at_any_byte_gives_up_its_whole_pdus() {
    let parts = [state(1, east(0.0)), comment(), fire(1, 2, east(0.0))];
    let bundle = parts.concat();
    for cut in 0..bundle.len() {
        let whole = [144, 176].iter().filter(|&&end| end <= cut).count();
        let (pdus, counts) = through(&[&bundle[..cut]]);
        assert_eq!(pdus, parts[..whole]);
        assert_eq!(counts.broken_bytes as usize, cut - parts[..whole].concat().len());
    }
}

#[test]
fn a_length_of_zero_costs_only_its_own_pdu() {
    let (before, after, last) = (comment(), pdu(22, 36), comment());
    let broken = with(state(1, east(0.0)), 8, &[0, 0]);
    let (pdus, counts) = through(&[&before, &broken, &after, &[0; 4], &last]);
    assert_eq!(pdus, [before, after, last]);
    assert_eq!((counts.broken_datagrams, counts.broken_bytes), (1, 144));
    assert!(through(&[&broken]).0.is_empty());
}

#[test]
fn a_coupled_attribute_pdu_stays_with_its_pdu_in_version_7_only() {
    let (coupled, attribute, next) = (with(pdu(22, 36), 10, &[0x08]), pdu(72, 40), comment());
    let together = [&coupled[..], &[0; 4], &attribute].concat();
    assert_eq!(through(&[&together, &next]).0, [&together[..], &next]);
    assert_eq!(through(&[&coupled, &next]).0, [&coupled[..], &next]);
    assert_eq!(through(&[&next, &attribute]).0, [&next[..], &attribute]);
    assert_eq!(through(&[&together[..60]]).0, [&coupled[..]]);
    let old = with(coupled, 0, &[6]);
    assert_eq!(through(&[&old, &attribute]).0, [old, attribute]);
}

#[test]
fn damaged_datagrams_and_updates_never_panic() {
    let (mut rng, at) = (Rng::with_seed(2), east(0.0));
    let samples = [state(1, at), fire(1, 1, at), transmitter(1, 9), signal(1), state_update(1, at)];
    let [mut sender, mut receiver] = [0, 1].map(|id| Router::new(NodeId(id), simulator()).unwrap());
    let damage = |rng: &mut Rng, bytes: &mut Vec<u8>| {
        for _ in 0..rng.usize(..4) {
            let at = rng.usize(..bytes.len());
            bytes[at] = [0, 0x7F, 0xFF, rng.u8(..)][rng.usize(..4)];
        }
        bytes.truncate(rng.usize(..4 * bytes.len()));
    };
    for second in 0..3_000 {
        let mut datagram = [(); 2].map(|()| &samples[rng.usize(..5)][..]).concat();
        damage(&mut rng, &mut datagram);
        let now = Duration::from_secs(second * 10);
        sender.uplink(now, &datagram, |tag: Tag, payload| {
            let mut payload = payload.to_vec();
            damage(&mut rng, &mut payload);
            receiver.downlink(tag, &payload, |_, _| {});
        });
        sender.tick(now);
    }
    assert!(sender.counts().broken_datagrams > 100 && receiver.counts().foreign > 100);
}
