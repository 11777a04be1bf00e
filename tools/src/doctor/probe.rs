//! The datagram that doctors send each other.

/// The last byte is the format's version.
const MAGIC: [u8; 8] = *b"gakdoct\x01";

/// How a probe travels.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Route {
    Multicast = 1,
    Unicast = 2,
    /// By unicast, padded to the largest packet that its sender would use.
    FullSize = 4,
}

/// A set of routes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Routes(u8);

impl Routes {
    pub(super) fn insert(&mut self, route: Route) {
        self.0 |= route as u8;
    }

    pub(super) fn contains(self, route: Route) -> bool {
        self.0 & route as u8 != 0
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Probe {
    /// Random, for one run of one doctor.
    pub(super) sender: u64,
    pub(super) route: Route,
    /// By unicast: how the addressee's probes have reached the sender so far.
    pub(super) heard: Routes,
    /// The largest IP packet that the sender would use.
    pub(super) packet_bytes: u16,
}

impl Probe {
    pub(super) fn encode(self) -> Vec<u8> {
        let (sender, size) = (self.sender.to_be_bytes(), self.packet_bytes.to_be_bytes());
        [&MAGIC[..], &sender, &[self.route as u8, self.heard.0], &size].concat()
    }

    pub(super) fn decode(datagram: &[u8]) -> Option<Self> {
        let (sender, rest) = datagram.strip_prefix(&MAGIC)?.split_first_chunk()?;
        let &[route, heard, high, low] = rest.first_chunk()?;
        let routes = [Route::Multicast, Route::Unicast, Route::FullSize];
        Some(Self {
            sender: u64::from_be_bytes(*sender),
            route: routes.into_iter().find(|&known| known as u8 == route)?,
            heard: Routes(heard),
            packet_bytes: u16::from_be_bytes([high, low]),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_damaged_probe_is_refused_or_read_as_it_stands() {
        let probe =
            Probe { sender: 7, route: Route::Unicast, heard: Routes(5), packet_bytes: 9000 };
        assert_eq!(Probe::decode(&probe.encode()), Some(probe));
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..5000 {
            let mut bytes = probe.encode();
            bytes[random.usize(..20)] = random.u8(..);
            bytes.truncate(random.usize(..40));
            assert!(Probe::decode(&bytes).is_none_or(|read| read.encode() == bytes));
        }
    }
}
