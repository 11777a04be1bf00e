//! Finds the connections that a channel could serve, without visiting the others.

use crate::HostSet;
use crate::gaks::connections::Connection;

/// Connections are counted this many words at a time, which the compiler turns into vector code.
const LANES: usize = 4;
const BLOCK_CONNECTIONS: usize = LANES * 64;

type Block = [u64; LANES];

/// For each host, one bit for each connection that wants it.
pub(super) struct Index {
    hosts: usize,
    /// By block of connections, then by host.
    blocks: Vec<Block>,
}

impl Index {
    pub(super) fn new(connections: &[Connection], hosts: usize) -> Self {
        let mut blocks = vec![[0; LANES]; connections.len().div_ceil(BLOCK_CONNECTIONS) * hosts];
        for (number, connection) in connections.iter().enumerate() {
            let (block, bit) = (number / BLOCK_CONNECTIONS, number % BLOCK_CONNECTIONS);
            for host in connection.receivers.iter() {
                blocks[block * hosts + host.index()][bit / 64] |= 1 << (bit % 64);
            }
        }
        Self { hosts, blocks }
    }

    /// The connections that want `least` of `members` or more, where `least` is not zero.
    pub(super) fn overlapping(&self, members: &HostSet, least: usize) -> Vec<usize> {
        let members: Vec<usize> = members.iter().map(|host| host.index()).collect();
        // Each connection has a binary counter, one bit in each plane. It starts `least` short of
        // overflowing, so a carry out of the top plane marks a connection that has enough.
        let span = least.next_power_of_two();
        let mut planes = vec![[0; LANES]; span.ilog2() as usize];
        let mut found = Vec::new();
        for (block, rows) in self.blocks.chunks_exact(self.hosts).enumerate() {
            for (bit, plane) in planes.iter_mut().enumerate() {
                *plane = [if (span - least) >> bit & 1 == 1 { u64::MAX } else { 0 }; LANES];
            }
            let mut enough = [0; LANES];
            for &host in &members {
                let mut carry = rows[host];
                for plane in &mut planes {
                    (*plane, carry) =
                        (zip(*plane, carry, |a, b| a ^ b), zip(*plane, carry, |a, b| a & b));
                }
                enough = zip(enough, carry, |a, b| a | b);
            }
            for (lane, mut word) in enough.into_iter().enumerate() {
                while word != 0 {
                    found.push(
                        block * BLOCK_CONNECTIONS + lane * 64 + word.trailing_zeros() as usize,
                    );
                    word &= word - 1;
                }
            }
        }
        found
    }

    /// The work of one query, in the units of the planner's budget.
    pub(super) fn steps(&self, members: &HostSet) -> usize {
        self.blocks.len() / self.hosts * members.len() + 32
    }
}

#[inline(always)]
fn zip(a: Block, b: Block, operation: impl Fn(u64, u64) -> u64) -> Block {
    [operation(a[0], b[0]), operation(a[1], b[1]), operation(a[2], b[2]), operation(a[3], b[3])]
}
