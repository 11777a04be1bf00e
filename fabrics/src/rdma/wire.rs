//! What the RDMA fabrics put on the wire. Integers are little-endian.

use gak::{ChannelId, Limits};
use gak_channels::{Address, Received};

const VERSION: u8 = 1;
/// Starts a datagram on the IP side that carries one of the control channel's.
pub(super) const CONTROL_PREFIX: [u8; 2] = [b'c', VERSION];
const NOTICE_PREFIX: [u8; 2] = [b'n', VERSION];
/// In place of a channel, in a message for one host.
const UNICAST: u16 = u16::MAX;

/// Starts every RDMA message: version, cluster (3 bytes), channel, and length of each datagram.
pub(crate) type Header = [u8; 8];

pub(super) fn header(cluster: [u8; 3], channel: Option<ChannelId>, segment: u16) -> Header {
    let [a, b, c] = cluster;
    let ([d, e], [f, g]) = (channel.map_or(UNICAST, |c| c.0).to_le_bytes(), segment.to_le_bytes());
    [VERSION, a, b, c, d, e, f, g]
}

/// How many datagrams a message of this host's holds.
pub(super) fn count([.., f, g]: Header, body: &[u8]) -> u64 {
    body.len().div_ceil(u16::from_le_bytes([f, g]).into()) as u64
}

/// Splits one of this cluster's messages into its channel and its datagrams.
pub(super) fn read_message(
    cluster: [u8; 3],
    message: &[u8],
) -> Option<(Option<ChannelId>, Received<'_>)> {
    let (&[version, a, b, c, d, e, f, g], bytes) = message.split_first_chunk()?;
    let (channel, segment) = (u16::from_le_bytes([d, e]), u16::from_le_bytes([f, g]).into());
    let channel = (channel != UNICAST).then_some(ChannelId(channel));
    let sound = version == VERSION && [a, b, c] == cluster && segment > 0;
    sound.then_some((channel, Received { bytes, segment }))
}

/// A set of data channels.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct ChannelSet(Vec<u8>);

impl ChannelSet {
    pub(super) fn contains(&self, channel: ChannelId) -> bool {
        self.0.get(channel.index() / 8).is_some_and(|byte| byte >> (channel.0 % 8) & 1 != 0)
    }

    pub(super) fn set(&mut self, channel: ChannelId, member: bool) {
        let (index, bit) = (channel.index() / 8, channel.0 % 8);
        self.0.resize(self.0.len().max(index + 1), 0);
        self.0[index] = self.0[index] & !(1 << bit) | u8::from(member) << bit;
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Purpose {
    Tell,
    /// Tells, and asks for a notice in return.
    Ask,
    Goodbye,
}

/// How a host tells others, over IP, where its endpoint is and what it has joined.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Notice {
    pub(super) purpose: Purpose,
    /// Stands for the fabric and provider, which must be the same at both ends.
    pub(super) dialect: u64,
    pub(super) incarnation: u64,
    /// Grows with every change to `channels`.
    pub(super) revision: u64,
    pub(super) address: Address,
    /// At most 255 bytes.
    pub(super) endpoint: Vec<u8>,
    pub(super) channels: ChannelSet,
}

impl Notice {
    pub(super) fn encode(&self) -> Vec<u8> {
        let mut bytes = [&NOTICE_PREFIX[..], &[self.purpose as u8]].concat();
        for number in [self.dialect, self.incarnation, self.revision] {
            bytes.extend(number.to_le_bytes());
        }
        for field in [self.address.as_bytes(), &self.endpoint] {
            bytes.push(field.len() as u8);
            bytes.extend(field);
        }
        bytes.extend(&self.channels.0);
        bytes
    }

    pub(super) fn decode(bytes: &[u8]) -> Option<Self> {
        fn number(rest: &mut &[u8]) -> Option<u64> {
            Some(u64::from_le_bytes(rest.split_off(..8)?.try_into().ok()?))
        }
        fn field<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
            let len = usize::from(*rest.split_off_first()?);
            rest.split_off(..len)
        }
        let rest = &mut bytes.strip_prefix(&NOTICE_PREFIX)?;
        let purposes = [Purpose::Tell, Purpose::Ask, Purpose::Goodbye];
        let notice = Self {
            purpose: *purposes.get(usize::from(*rest.split_off_first()?))?,
            dialect: number(rest)?,
            incarnation: number(rest)?,
            revision: number(rest)?,
            address: Address::new(field(rest)?)?,
            endpoint: field(rest)?.to_vec(),
            channels: ChannelSet(rest.to_vec()),
        };
        (rest.len() * 8 <= Limits::MAX_CHANNELS.into()).then_some(notice)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn damaged(random: &mut fastrand::Rng, mut bytes: Vec<u8>) -> Vec<u8> {
        let at = random.usize(..bytes.len());
        bytes[at] = [0, random.u8(..)][random.usize(..2)];
        bytes.resize(random.usize(..2 * bytes.len()), 0xff);
        bytes
    }

    #[test]
    fn a_damaged_notice_is_refused_or_read_exactly() {
        let mut notice = Notice {
            purpose: Purpose::Ask,
            dialect: 1,
            incarnation: 2,
            revision: 3,
            address: Address::new(b"host").unwrap(),
            endpoint: b"endpoint".into(),
            channels: ChannelSet::default(),
        };
        notice.channels.set(ChannelId(70), true);
        assert_eq!(Notice::decode(&notice.encode()).as_ref(), Some(&notice));
        let mut random = fastrand::Rng::with_seed(4);
        for _ in 0..20_000 {
            let bytes = damaged(&mut random, notice.encode());
            assert!(Notice::decode(&bytes).is_none_or(|read| read.encode() == bytes));
        }
    }

    #[test]
    fn a_damaged_message_is_refused_or_is_this_clusters() {
        let message = [&header([1, 2, 3], Some(ChannelId(5)), 2)[..], b"abc"].concat();
        let (channel, received) = read_message([1, 2, 3], &message).unwrap();
        assert_eq!(channel, Some(ChannelId(5)));
        assert_eq!(received.datagrams().collect::<Vec<_>>(), [&b"ab"[..], b"c"]);
        let mut random = fastrand::Rng::with_seed(4);
        for _ in 0..20_000 {
            let bytes = damaged(&mut random, message.clone());
            if let Some((_, received)) = read_message([1, 2, 3], &bytes) {
                assert_eq!(bytes[..4], message[..4]);
                assert_eq!(received.datagrams().map(<[u8]>::len).sum::<usize>(), bytes.len() - 8);
            }
        }
    }
}
