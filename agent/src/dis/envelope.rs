//! What goes around a PDU between gateways.
//!
//! Little-endian: the byte 0xFC, the format's version, the first gateway's id, its number for the
//! PDU, whether the target's place follows, that place, and the PDU.

use bytes::{Buf, BufMut};
use gak::NodeId;
use gak_interest::Point;

use super::pdu::Pdu;

const MAGIC: [u8; 2] = [0xFC, 1];

#[derive(Clone, Copy)]
pub(super) struct Envelope<'a> {
    pub(super) origin: NodeId,
    /// The same in every copy of one PDU.
    pub(super) number: u64,
    /// Where the target is, in the copy of an effect that goes there.
    pub(super) target_at: Option<Point>,
    pub(super) pdu: Pdu<'a>,
}

impl<'a> Envelope<'a> {
    pub(super) fn parse(payload: &'a [u8]) -> Option<Self> {
        let mut rest = payload.strip_prefix(&MAGIC)?;
        let (origin, number) = (NodeId(rest.try_get_u64_le().ok()?), rest.try_get_u64_le().ok()?);
        let has_place = rest.try_get_u8().ok()? != 0;
        let mut metres = || rest.try_get_f64_le().ok();
        let target_at =
            if has_place { Some(Point([metres()?, metres()?, metres()?])) } else { None };
        Some(Self { origin, number, target_at, pdu: Pdu::first(rest)? })
    }

    pub(super) fn write(self, payload: &mut Vec<u8>) -> &[u8] {
        payload.clear();
        payload.put_slice(&MAGIC);
        payload.put_u64_le(self.origin.0);
        payload.put_u64_le(self.number);
        payload.put_u8(self.target_at.is_some().into());
        self.target_at.iter().flat_map(|at| at.0).for_each(|metres| payload.put_f64_le(metres));
        payload.put_slice(self.pdu.bytes());
        payload
    }
}
