//! The one message that each side of a connection sends, with its segment attached.

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd};

use gak_channels::Address;
use rustix::net::{
    self, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags,
};

use super::segment::{LANES, Segment};

/// The last byte is the version, of this message and of the segment's layout.
const MAGIC: &[u8; 5] = b"gakm\x02";

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Hello {
    pub(super) from: Address,
    /// Where in the attached segment the other side is to read.
    pub(super) lane: u16,
}

impl Hello {
    fn encode(&self) -> Vec<u8> {
        [&MAGIC[..], &self.lane.to_le_bytes(), self.from.as_bytes()].concat()
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let (lane, from) = bytes.strip_prefix(MAGIC)?.split_first_chunk()?;
        let hello = Self { from: Address::new(from)?, lane: u16::from_le_bytes(*lane) };
        (hello.lane < LANES).then_some(hello)
    }

    pub(super) fn send(&self, socket: BorrowedFd<'_>, segment: BorrowedFd<'_>) -> io::Result<()> {
        let (files, mut space) = ([segment], [MaybeUninit::uninit(); 64]);
        let mut attached = SendAncillaryBuffer::new(&mut space);
        attached.push(SendAncillaryMessage::ScmRights(&files));
        net::sendmsg(socket, &[IoSlice::new(&self.encode())], &mut attached, SendFlags::NOSIGNAL)?;
        Ok(())
    }

    /// Reads a hello and maps its segment. `None` means that the other side has closed.
    pub(super) fn receive(socket: BorrowedFd<'_>) -> io::Result<Option<(Self, Segment)>> {
        let (mut bytes, mut space) = ([0; 128], [MaybeUninit::uninit(); 64]);
        let mut attached = RecvAncillaryBuffer::new(&mut space);
        let mut parts = [IoSliceMut::new(&mut bytes)];
        let len = match net::recvmsg(socket, &mut parts, &mut attached, RecvFlags::CMSG_CLOEXEC) {
            Ok(message) if message.bytes > 0 => message.bytes,
            Ok(_) | Err(rustix::io::Errno::CONNRESET) => return Ok(None),
            Err(error) => return Err(error.into()),
        };
        let file = attached.drain().find_map(|message| match message {
            RecvAncillaryMessage::ScmRights(mut files) => files.next(),
            _ => None,
        });
        let hello = Self::decode(&bytes[..len]);
        let hello = hello.ok_or_else(|| io::Error::other("it runs another version of gak"))?;
        let file = file.ok_or_else(|| io::Error::other("its segment did not arrive"))?;
        Ok(Some((hello, Segment::attach(file.as_fd())?)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_damaged_hello_is_refused_or_names_a_real_lane() {
        let hello = Hello { from: Address::new(b"host").unwrap(), lane: 7 };
        assert_eq!(Hello::decode(&hello.encode()).as_ref(), Some(&hello));
        let mut random = fastrand::Rng::with_seed(4);
        for _ in 0..10_000 {
            let mut bytes = hello.encode();
            let at = random.usize(..bytes.len());
            bytes[at] = random.u8(..);
            bytes.resize(random.usize(..100), 0);
            if let Some(read) = Hello::decode(&bytes) {
                assert!(read.lane < LANES);
                assert_eq!(read.encode(), bytes);
            }
        }
    }
}
