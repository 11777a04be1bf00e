//! The UDP datagrams of a pcap or pcapng file.

use std::io::{self, ErrorKind, Read};
use std::net::IpAddr;
use std::time::Duration;

use etherparse::defrag::IpDefragPool;
use etherparse::{EtherType, IpNumber, NetSlice, SlicedPacket, UdpSlice};
use pcap_file::DataLink;
use pcap_file::pcap::PcapReader;
use pcap_file::pcapng::{Block, PcapNgReader};

use super::Error;

/// A datagram's fragments lie within this many fragments of each other, or it is given up.
const FRAGMENT_WINDOW: u64 = 1024;

pub(super) struct Datagram<'a> {
    pub(super) time: Duration,
    pub(super) source: IpAddr,
    pub(super) port: u16,
    pub(super) payload: &'a [u8],
}

#[derive(Default)]
pub(super) struct Summary {
    pub(super) packets: u64,
    /// Packets of which only the start was captured.
    pub(super) clipped: u64,
    /// Whether the file ends in mid-packet, as when the capture was killed.
    pub(super) cut_short: bool,
    pub(super) unknown_link: Option<DataLink>,
}

/// Gives `each` every whole UDP datagram, in the file's order.
pub(super) fn read(
    mut file: impl Read,
    each: impl FnMut(Datagram<'_>) -> Result<(), Error>,
) -> Result<Summary, Error> {
    let mut magic = Vec::new();
    (&mut file).take(4).read_to_end(&mut magic).map_err(|error| fault(0, &error))?;
    let file = magic.as_slice().chain(file);
    let (summary, fragments) = Default::default();
    let mut frames = Frames { each, summary, fragments, pool: IpDefragPool::new() };
    let refuse = |why: &str| Err(Error::Capture(why.into()));
    match magic[..] {
        [0x0A, 0x0D, 0x0D, 0x0A] => frames.pcapng(file)?,
        [0xA1, 0xB2, _, _] | [_, _, 0xB2, 0xA1] => frames.pcap(file)?,
        [0x1F, 0x8B, ..] => return refuse("it is compressed; unpack it with gunzip first"),
        [] => return refuse("it is empty"),
        _ => return refuse("it is not a pcap or pcapng file"),
    }
    Ok(frames.summary)
}

struct Frames<F> {
    each: F,
    summary: Summary,
    fragments: u64,
    pool: IpDefragPool<u64>,
}

impl<F: FnMut(Datagram<'_>) -> Result<(), Error>> Frames<F> {
    fn pcap(&mut self, file: impl Read) -> Result<(), Error> {
        let mut reader = PcapReader::new(file).map_err(|error| fault(0, &error))?;
        let link = reader.header().datalink;
        while let Some(packet) = reader.next_packet() {
            match packet {
                Ok(packet) => {
                    self.frame(link, packet.timestamp(), packet.data(), packet.orig_len())?
                }
                Err(error) => return self.stop(&error),
            }
        }
        Ok(())
    }

    fn pcapng(&mut self, file: impl Read) -> Result<(), Error> {
        let mut reader = PcapNgReader::new(file).map_err(|error| fault(0, &error))?;
        while let Some(block) = reader.next_block() {
            let (block, state) = match block {
                Ok(block) => block,
                Err(error) => return self.stop(&error),
            };
            let (interface, time, data, length) = match block {
                Block::EnhancedPacket(p) => (p.interface_id, p.timestamp, p.data, p.original_len),
                Block::Packet(p) => (p.interface_id.into(), p.timestamp, p.data, p.original_len),
                Block::SimplePacket(p) => (0, Duration::ZERO, p.data, p.original_len),
                _ => continue,
            };
            if let Some(interface) = state.interfaces().get(interface as usize) {
                self.frame(interface.linktype, time, &data, length)?;
            }
        }
        Ok(())
    }

    fn stop(&mut self, error: &(dyn std::error::Error + 'static)) -> Result<(), Error> {
        let cause = error.source().and_then(|cause| cause.downcast_ref::<io::Error>());
        self.summary.cut_short =
            cause.is_some_and(|cause| cause.kind() == ErrorKind::UnexpectedEof);
        if self.summary.cut_short { Ok(()) } else { Err(fault(self.summary.packets + 1, error)) }
    }

    fn frame(
        &mut self,
        link: DataLink,
        time: Duration,
        data: &[u8],
        length: u32,
    ) -> Result<(), Error> {
        self.summary.packets += 1;
        let Some(packet) = self.slice(link, data) else {
            self.summary.clipped += u64::from(data.len() < length as usize);
            return Ok(());
        };
        let (source, payload) = match &packet.net {
            Some(NetSlice::Ipv4(ip)) => (ip.header().source_addr().into(), ip.payload()),
            Some(NetSlice::Ipv6(ip)) => (ip.header().source_addr().into(), ip.payload()),
            _ => return Ok(()),
        };
        if payload.ip_number != IpNumber::UDP {
            return Ok(());
        }
        if !payload.fragmented {
            return self.udp(time, source, payload.payload);
        }
        self.fragments += 1;
        if self.fragments.is_multiple_of(FRAGMENT_WINDOW) {
            self.pool.retain(|last| last + FRAGMENT_WINDOW > self.fragments);
        }
        if let Ok(Some(whole)) = self.pool.process_sliced_packet(&packet, self.fragments, ()) {
            self.udp(time, source, &whole.payload)?;
            self.pool.return_buf(whole);
        }
        Ok(())
    }

    fn slice<'a>(&mut self, link: DataLink, data: &'a [u8]) -> Option<SlicedPacket<'a>> {
        let cooked = |type_at: usize, header_bytes: usize| {
            let ether_type = EtherType(u16::from_be_bytes(*data.get(type_at..)?.first_chunk()?));
            SlicedPacket::from_ether_type(ether_type, data.get(header_bytes..)?).ok()
        };
        match link {
            DataLink::ETHERNET => SlicedPacket::from_ethernet(data).ok(),
            DataLink::LINUX_SLL => cooked(14, 16),
            DataLink::LINUX_SLL2 => cooked(0, 20),
            DataLink::NULL | DataLink::LOOP => SlicedPacket::from_ip(data.get(4..)?).ok(),
            DataLink::RAW | DataLink::IPV4 | DataLink::IPV6 => SlicedPacket::from_ip(data).ok(),
            _ => {
                self.summary.unknown_link = Some(link);
                None
            }
        }
    }

    fn udp(&mut self, time: Duration, source: IpAddr, bytes: &[u8]) -> Result<(), Error> {
        let Ok(udp) = UdpSlice::from_slice(bytes) else { return Ok(()) };
        (self.each)(Datagram { time, source, port: udp.destination_port(), payload: udp.payload() })
    }
}

fn fault(packet: u64, error: &dyn std::error::Error) -> Error {
    let cause = std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error);
    Error::Capture(match packet {
        0 => format!("its header cannot be read: {cause}"),
        _ => format!("packet {packet} cannot be read: {cause}"),
    })
}
