//! How a host tells others where its queue pair is.

/// The queue pair number that stands for every member of a group.
pub(super) const ALL_MEMBERS: u32 = 0xff_ffff;

pub(super) struct Name {
    /// The port's global identifier, and its local one.
    pub(super) gid: [u8; 16],
    pub(super) lid: u16,
    pub(super) queue_pair: u32,
}

impl Name {
    pub(super) fn encode(&self) -> Vec<u8> {
        [&self.gid[..], &self.lid.to_le_bytes(), &self.queue_pair.to_le_bytes()].concat()
    }

    pub(super) fn decode(bytes: &[u8]) -> Option<Self> {
        let (&gid, rest) = bytes.split_first_chunk()?;
        let (&lid, rest) = rest.split_first_chunk()?;
        let (lid, queue_pair) =
            (u16::from_le_bytes(lid), u32::from_le_bytes(rest.try_into().ok()?));
        (queue_pair < ALL_MEMBERS).then_some(Self { gid, lid, queue_pair })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_refused_or_is_one_queue_pair_read_exactly() {
        let (mut random, mut read) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..10_000 {
            let len = random.usize(20..24);
            let bytes: Vec<_> = (0..len).filter_map(|_| random.choice([0, 7, 0xff])).collect();
            if let Some(name) = Name::decode(&bytes) {
                assert!(name.queue_pair < ALL_MEMBERS && name.encode() == bytes);
                read += 1;
            }
        }
        assert!(read > 0);
    }
}
