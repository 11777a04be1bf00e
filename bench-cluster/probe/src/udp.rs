//! Bare UDP, ten messages a datagram: the baseline, and with offloads the ceiling.

use std::io::ErrorKind;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};

use anyhow::{Context, Result};
use nix::sys::socket::{setsockopt, sockopt};
use serde::{Deserialize, Serialize};

use crate::{End, Link, MESSAGE_BYTES, Message, Role, Wait};

const PER_DATAGRAM: usize = 10;
/// As many datagrams as fit the 64 KiB of one offloaded send.
const PER_SEND: usize = 45;
const BUFFER_BYTES: usize = 4 << 20;
const GROUP: Ipv4Addr = Ipv4Addr::new(239, 255, 77, 1);

/// How [`Udp`] sends.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct UdpOptions {
    /// With GSO and GRO, rather than a system call for each datagram.
    pub offload: bool,
    /// To the far end by multicast. Echoes come back by unicast.
    pub multicast: bool,
}

/// A socket with no protocol on top.
#[derive(Debug)]
pub struct Udp {
    socket: UdpSocket,
    /// The far end learns this from the first datagram.
    peer: Option<SocketAddr>,
    address: SocketAddr,
    per_call: usize,
    buffer: Vec<u8>,
}

impl Udp {
    /// Opens one end.
    pub fn open(end: &End<UdpOptions>) -> Result<Self> {
        let UdpOptions { offload, multicast } = end.options;
        let joins = multicast && end.role == Role::Far;
        let bound = if joins { Ipv4Addr::UNSPECIFIED } else { end.local };
        let socket = UdpSocket::bind((bound, 0)).with_context(|| format!("cannot bind {bound}"))?;
        let mut address = socket.local_addr()?;
        if joins {
            socket.join_multicast_v4(&GROUP, &end.local)?;
            address.set_ip(GROUP.into());
        }
        // Only a privileged process may pass net.core.rmem_max.
        setsockopt(&socket, sockopt::RcvBufForce, &BUFFER_BYTES)
            .or_else(|_| setsockopt(&socket, sockopt::RcvBuf, &BUFFER_BYTES))?;
        if offload {
            setsockopt(&socket, sockopt::UdpGsoSegment, &((PER_DATAGRAM * MESSAGE_BYTES) as i32))
                .and_then(|()| setsockopt(&socket, sockopt::UdpGroSegment, &true))
                .context("this kernel has no UDP offload")?;
        }
        match end.wait {
            Wait::Spin => socket.set_nonblocking(true)?,
            Wait::Block => socket.set_read_timeout(Some(Wait::PATIENCE))?,
        }
        let peer = (end.role == Role::Near).then(|| end.far_address.parse()).transpose()?;
        let per_call = PER_DATAGRAM * if offload { PER_SEND } else { 1 };
        Ok(Self { socket, peer, address, per_call, buffer: vec![0; 1 << 16] })
    }
}

impl Link for Udp {
    fn address(&self) -> String {
        self.address.to_string()
    }

    fn burst(&self) -> usize {
        self.per_call
    }

    fn send(&mut self, messages: &[Message]) -> Result<usize> {
        let Some(peer) = self.peer else { return Ok(0) };
        match self.socket.send_to(messages.as_flattened(), peer) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(0),
            sent => Ok(sent? / MESSAGE_BYTES),
        }
    }

    fn receive(&mut self, _limit: usize, each: impl FnMut(&[u8])) -> Result<()> {
        match self.socket.recv_from(&mut self.buffer) {
            Ok((length, from)) => {
                self.peer.get_or_insert(from);
                self.buffer[..length].chunks(MESSAGE_BYTES).for_each(each);
            }
            Err(e) if matches!(e.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
            Err(error) => return Err(error.into()),
        }
        Ok(())
    }
}
