//! The sealed frame, and the keys that seal it. Integers are little-endian.
//!
//! ```text
//! version  salt  lane  counter  stamp  length  sender's address | ciphertext | tag
//!    1      12    4       7       6      1        `length`      |            | 16
//! ```
//!
//! The header is authenticated but not hidden. The lane and the counter are the nonce.

use gak::ChannelId;
use gak_channels::Address;
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use ring::hkdf::{self, HKDF_SHA256, Prk};

use crate::Key;

const VERSION: u8 = 0xe1;
const FIXED_HEADER_BYTES: usize = 31;
const TAG_BYTES: usize = 16;

/// Random, and new each time a host opens its fabric. It names the session and selects its key.
pub(super) type Salt = [u8; 12];

/// What sealing adds to each datagram from this address.
pub(super) fn overhead(sender: &Address) -> usize {
    FIXED_HEADER_BYTES + sender.as_bytes().len() + TAG_BYTES
}

/// Whom a frame is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Lane {
    Channel(ChannelId),
    /// A listed peer whose own address is not yet known.
    Seed,
    /// The host whose address has this [`fingerprint`].
    Host(u32),
    /// Likewise, but a challenge or an answer, which the layers above never see.
    Handshake(u32),
}

impl Lane {
    const LOW_BITS: u32 = (1 << 30) - 1;

    fn encode(self) -> u32 {
        match self {
            Self::Channel(channel) => channel.0.into(),
            Self::Seed => 1 << 30,
            Self::Host(fingerprint) => 2 << 30 | fingerprint,
            Self::Handshake(fingerprint) => 3 << 30 | fingerprint,
        }
    }

    fn decode(bits: u32) -> Self {
        match bits >> 30 {
            0 => Self::Channel(ChannelId(bits as u16)),
            1 => Self::Seed,
            2 => Self::Host(bits & Self::LOW_BITS),
            _ => Self::Handshake(bits & Self::LOW_BITS),
        }
    }

    /// Each channel counts its frames apart, since a receiver sees only some channels. All unicast
    /// shares one count, so that a sender keeps nothing for each receiver.
    pub(super) fn sequence(self) -> Option<ChannelId> {
        if let Self::Channel(channel) = self { Some(channel) } else { None }
    }
}

/// 30 bits of an FNV-1a hash. Only holders of the key choose addresses, so it need not be strong.
pub(super) fn fingerprint(address: &Address) -> u32 {
    let step = |hash: u32, byte: &u8| (hash ^ u32::from(*byte)).wrapping_mul(0x0100_0193);
    address.as_bytes().iter().fold(0x811c_9dc5, step) & Lane::LOW_BITS
}

#[derive(Clone, Copy)]
pub(super) struct Header<'a> {
    pub(super) salt: &'a Salt,
    pub(super) lane: Lane,
    pub(super) counter: u64,
    /// Microseconds since the session began, on the sender's clock.
    pub(super) stamp_us: u64,
    pub(super) sender: &'a [u8],
}

impl Header<'_> {
    fn nonce(&self) -> Nonce {
        let mut nonce = [0; 12];
        nonce[..4].copy_from_slice(&self.lane.encode().to_le_bytes());
        nonce[4..].copy_from_slice(&self.counter.to_le_bytes());
        Nonce::assume_unique_for_key(nonce)
    }
}

/// A frame of the right shape. Nothing in it can be believed until it has been opened.
pub(super) struct Frame<'a> {
    pub(super) header: Header<'a>,
    clear: &'a [u8],
    sealed: &'a [u8],
}

impl<'a> Frame<'a> {
    #[inline]
    pub(super) fn parse(datagram: &'a [u8]) -> Option<Self> {
        let (salt, rest) = datagram.strip_prefix(&[VERSION])?.split_first_chunk()?;
        let (lane, rest) = rest.split_first_chunk()?;
        let (counter, rest) = rest.split_first_chunk::<7>()?;
        let (stamp, rest) = rest.split_first_chunk::<6>()?;
        let (length, rest) = rest.split_first()?;
        let (sender, sealed) = rest.split_at_checked((*length).into())?;
        let lane = Lane::decode(u32::from_le_bytes(*lane));
        let header = Header { salt, lane, counter: widen(counter), stamp_us: widen(stamp), sender };
        let clear = &datagram[..FIXED_HEADER_BYTES + sender.len()];
        (sealed.len() >= TAG_BYTES).then_some(Self { header, clear, sealed })
    }
}

fn widen<const N: usize>(bytes: &[u8; N]) -> u64 {
    let mut wide = [0; 8];
    wide[..N].copy_from_slice(bytes);
    u64::from_le_bytes(wide)
}

/// The shared key, tied to one cluster's name.
pub(super) struct ClusterKey(Prk);

impl ClusterKey {
    pub(super) fn new(key: &Key, cluster: &str) -> Self {
        let context = [b"gak sealed cluster 1 ", cluster.as_bytes()].concat();
        let context = ring::digest::digest(&ring::digest::SHA256, &context);
        Self(hkdf::Salt::new(HKDF_SHA256, context.as_ref()).extract(&key.0))
    }

    pub(super) fn session(&self, salt: &Salt) -> SessionKey {
        let info = [&salt[..]];
        let bytes = self.0.expand(&info, &AES_256_GCM).expect("HKDF can yield 32 bytes");
        SessionKey(LessSafeKey::new(UnboundKey::from(bytes)))
    }
}

/// The key of one run of one host. No other run has it, so counters can start from zero.
pub(super) struct SessionKey(LessSafeKey);

impl SessionKey {
    /// Appends a frame to `out`. No two calls may have the same lane and counter.
    #[inline]
    pub(super) fn seal(&self, header: &Header<'_>, plain: &[u8], out: &mut Vec<u8>) {
        let start = out.len();
        out.push(VERSION);
        out.extend_from_slice(header.salt);
        out.extend_from_slice(&header.lane.encode().to_le_bytes());
        out.extend_from_slice(&header.counter.to_le_bytes()[..7]);
        out.extend_from_slice(&header.stamp_us.to_le_bytes()[..6]);
        out.push(header.sender.len() as u8);
        out.extend_from_slice(header.sender);
        let clear_bytes = out.len() - start;
        out.extend_from_slice(plain);
        let (clear, body) = out[start..].split_at_mut(clear_bytes);
        let tag = self.0.seal_in_place_separate_tag(header.nonce(), Aad::from(clear), body);
        out.extend_from_slice(tag.expect("a datagram is far below GCM's 64 GiB").as_ref());
    }

    /// Decrypts into `scratch`, if the frame is authentic.
    #[inline]
    pub(super) fn open<'s>(&self, frame: &Frame<'_>, scratch: &'s mut Vec<u8>) -> Option<&'s [u8]> {
        frame.sealed.clone_into(scratch);
        let plain = self.0.open_in_place(frame.header.nonce(), Aad::from(frame.clear), scratch);
        plain.ok().map(|plain| &*plain)
    }
}

/// How a receiver learns that a session is alive, and which of its frames are recent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Handshake {
    /// The session that should read this.
    pub(super) to: Salt,
    /// When the challenge was made, on the challenger's clock. With its salt, that never repeats.
    pub(super) asked_us: u64,
    /// In an answer: when the answering host first heard the challenger, on its own clock.
    pub(super) first_heard_us: Option<u64>,
}

impl Handshake {
    pub(super) fn encode(&self) -> Vec<u8> {
        let times = [self.asked_us].into_iter().chain(self.first_heard_us);
        self.to.into_iter().chain(times.flat_map(u64::to_le_bytes)).collect()
    }

    pub(super) fn parse(plain: &[u8]) -> Option<Self> {
        let (to, times) = plain.split_first_chunk()?;
        let (asked_us, first_heard_us) = match times.as_chunks::<8>() {
            ([asked], []) => (widen(asked), None),
            ([asked, heard], []) => (widen(asked), Some(widen(heard))),
            _ => return None,
        };
        Some(Self { to: *to, asked_us, first_heard_us })
    }
}
