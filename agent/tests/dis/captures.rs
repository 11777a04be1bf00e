use std::collections::BTreeSet;
use std::num::NonZeroU16;
use std::time::Duration;

use etherparse::PacketBuilder;
use gak_agent::dis::{Action, Conversion, Error, Row, Selection, convert};
use pcap_file::DataLink;
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapWriter};
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::EnhancedPacketBlock;
use pcap_file::pcapng::blocks::interface_description::InterfaceDescriptionBlock;

use crate::exercise::simulator;
use crate::pdus::*;

type Packets = Vec<(Duration, Vec<u8>)>;

/// IP packets, 300 ms apart: simulations 0 and 1 are together, and 2 is far off and is fired on.
fn packets() -> Packets {
    let datagrams = [
        state(1, east(0.0)),
        state(101, east(1e3)),
        b"not DIS at all".to_vec(),
        state(201, east(200e3)),
        [state(1, east(10.0)), fire(1, 201, east(10.0))].concat(),
        pdu(137, 2_000),
        state(101, east(400e3)),
        state(1, east(20.0)),
        state(1, east(30.0)),
        state(1, east(40.0)),
    ];
    let packet = |(n, datagram): (u64, Vec<u8>)| {
        let mut packet = Vec::new();
        let headers = PacketBuilder::ipv4([127, 0, 0, 1], [127, 0, 0, 2], 1).udp(4000, 3000);
        headers.write(&mut packet, &datagram).unwrap();
        (Duration::from_millis(1_700_000_000_000 + n * 300), packet)
    };
    (0..).zip(datagrams).map(packet).collect()
}

fn pcap(datalink: DataLink, link_header: &[u8], packets: &Packets) -> Vec<u8> {
    let header = PcapHeader { datalink, ..PcapHeader::default() };
    let mut writer = PcapWriter::with_header(Vec::new(), header).unwrap();
    for (time, packet) in packets {
        let frame = [link_header, packet].concat();
        writer.write_packet(&PcapPacket::new(*time, frame.len() as u32, frame).unwrap()).unwrap();
    }
    writer.into_inner()
}

fn pcapng(packets: &Packets) -> Vec<u8> {
    let mut writer = PcapNgWriter::new(Vec::new()).unwrap();
    writer.write_pcapng_block(InterfaceDescriptionBlock::new(DataLink::RAW, 0)).unwrap();
    for (timestamp, packet) in packets.iter().cloned() {
        let (original_len, data, options) = (packet.len() as u32, packet.into(), Vec::new());
        let block = EnhancedPacketBlock { interface_id: 0, timestamp, original_len, data, options };
        writer.write_pcapng_block(block).unwrap();
    }
    writer.into_inner()
}

fn converted(file: &[u8]) -> Result<Conversion, Error> {
    convert(file, &simulator(), Selection::default())
}

#[test]
fn a_trace_delivers_each_pdu_to_the_hosts_that_a_gateway_would() {
    let conversion = converted(&pcap(DataLink::RAW, &[], &packets())).unwrap();
    assert_eq!((conversion.packets, conversion.pdus, conversion.hosts), (10, 10, 3));
    assert!(conversion.rows.is_sorted_by_key(|row| row.time_us));
    let (mut subscribed, mut updates) = (BTreeSet::new(), Vec::new());
    for Row { time_us, host, action, tag, .. } in conversion.rows {
        assert_eq!(time_us % 1_000_000 == 0, action != Action::Publish);
        let hears = |to: &u16| *to != host && subscribed.contains(&(*to, tag));
        match action {
            Action::Publish => updates.push((host, (0..3).filter(hears).collect::<Vec<_>>())),
            Action::Subscribe => assert!(subscribed.insert((host, tag))),
            Action::Unsubscribe => assert!(subscribed.remove(&(host, tag))),
        }
    }
    let expected: [(u16, &[u16]); 12] = [
        (0, &[1]),
        (1, &[0]),
        (2, &[]),
        (0, &[1]),
        // The Fire PDU: its place, its target's gateway, and from there the target's place.
        (0, &[1]),
        (0, &[2]),
        (2, &[]),
        (0, &[1, 2]),
        (1, &[]),
        (0, &[]),
        (0, &[]),
        (0, &[]),
    ];
    assert_eq!(updates, expected.map(|(host, to)| (host, to.to_vec())));
}

#[test]
fn every_format_and_link_type_and_fragments_give_the_same_trace() {
    let packets = packets();
    let mut fragmented = packets.clone();
    let (time, large) = fragmented.remove(5);
    for (flags, payload) in [(0x2000_u16, &large[20..1_020]), (125, &large[1_020..])] {
        let length = (20 + payload.len() as u16).to_be_bytes();
        let header = with(with(large[..20].to_vec(), 2, &length), 6, &flags.to_be_bytes());
        fragmented.insert(5, (time, [&header, payload].concat()));
    }
    let expected = converted(&pcap(DataLink::RAW, &[], &packets)).unwrap().rows;
    for file in [
        pcapng(&packets),
        pcap(DataLink::RAW, &[], &fragmented),
        pcap(DataLink::ETHERNET, &with(vec![0; 14], 12, &[8]), &packets),
        pcap(DataLink::ETHERNET, &with(vec![0; 18], 12, &[0x81, 0, 0, 5, 8]), &packets),
        pcap(DataLink::LINUX_SLL, &with(vec![0; 16], 14, &[8]), &packets),
        pcap(DataLink::LINUX_SLL2, &with(vec![0; 20], 0, &[8]), &packets),
        pcap(DataLink::NULL, &[2, 0, 0, 0], &packets),
    ] {
        assert_eq!(converted(&file).unwrap().rows, expected);
    }
}

#[test]
fn entities_can_be_dealt_among_hosts_and_a_port_chosen() {
    let (file, mut selection) = (pcapng(&packets()), Selection::default());
    (selection.hosts, selection.port) = (NonZeroU16::new(2), Some(3000));
    assert_eq!(convert(&file[..], &simulator(), selection).unwrap().hosts, 2);
    selection.port = Some(3001);
    let refusal = convert(&file[..], &simulator(), selection).unwrap_err().to_string();
    assert_eq!(refusal, "none of its 10 packets is a whole DIS PDU over UDP to port 3001");
}

#[test]
fn a_capture_that_was_killed_keeps_its_whole_packets() {
    for file in [pcap(DataLink::RAW, &[], &packets()), pcapng(&packets())] {
        let conversion = converted(&file[..file.len() - 30]).unwrap();
        assert_eq!((conversion.packets, conversion.cut_short), (9, true));
    }
}

#[test]
fn other_files_are_refused_with_the_cause() {
    let wireless = pcap(DataLink::IEEE802_11, &[], &packets());
    for (file, cause) in [
        (&b""[..], "empty"),
        (b"time_us,host", "not a pcap"),
        (b"\x1F\x8B\x08\x00", "gunzip"),
        (&wireless, "link type"),
    ] {
        assert!(converted(file).unwrap_err().to_string().contains(cause));
    }
}

#[test]
fn damaged_captures_never_panic() {
    let mut rng = fastrand::Rng::with_seed(3);
    let few = packets()[..2].to_vec();
    for file in [pcap(DataLink::RAW, &[], &few), pcapng(&few)] {
        let refused = (0..400).filter(|_| {
            let mut damaged = file.clone();
            for _ in 0..3 {
                damaged[rng.usize(..file.len())] = rng.u8(..);
            }
            converted(&damaged).is_err()
        });
        assert!(refused.count() > 0);
    }
}
