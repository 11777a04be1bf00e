//! Opens what this host receives, and lets through what is authentic, recent and new.

use std::sync::Arc;

use foldhash::HashMap;
use gak_channels::Address;
use parking_lot::Mutex;

use super::frame::{ClusterKey, Frame, Handshake, Lane, Salt, fingerprint};
use super::outgoing::Outgoing;
use super::session::{Probation, Session};
use crate::tally::Tally;

/// Only frames sealed with the key make a session, but recorded ones do too, for a while. Those
/// must not crowd out the proven.
const MAX_SESSIONS: usize = 16_384;
const MAX_ON_PROBATION: usize = 4096;
const MAX_HELD_BYTES: usize = 16 << 20;
const MAX_HELD_BYTES_EACH: usize = 4 << 20;
/// What holding a datagram takes beyond its bytes.
const HOLDING_BYTES: usize = 64;
const SWEEP_US: u64 = 1_000_000;
/// Sweeps visit every session, so retries are gathered into ticks of this length.
const TICK_US: u64 = 5_000;

pub(super) struct Drops {
    unsealed: Tally,
    wrong_key: Tally,
    replayed: Tally,
    unproven: Tally,
}

impl Drops {
    pub(super) fn new() -> Self {
        Self {
            unsealed: Tally::new("unsealed"),
            wrong_key: Tally::new("wrong_key"),
            replayed: Tally::new("replayed"),
            unproven: Tally::new("unproven_sender"),
        }
    }

    pub(super) fn read(&self) -> [(&'static str, u64); 4] {
        [&self.unsealed, &self.wrong_key, &self.replayed, &self.unproven].map(Tally::read)
    }
}

/// It reads no clock: `now_us` is the time since this host opened.
pub(super) struct Incoming {
    key: ClusterKey,
    salt: Salt,
    fingerprint: u32,
    outgoing: Arc<Mutex<Outgoing>>,
    drops: Arc<Drops>,
    sessions: HashMap<Salt, Box<Session>>,
    on_probation: usize,
    held_bytes: usize,
    next_sweep_us: u64,
    scratch: Vec<u8>,
}

impl Incoming {
    pub(super) fn new(
        key: ClusterKey,
        salt: Salt,
        address: &Address,
        outgoing: Arc<Mutex<Outgoing>>,
        drops: Arc<Drops>,
    ) -> Self {
        Self {
            key,
            salt,
            fingerprint: fingerprint(address),
            outgoing,
            drops,
            sessions: HashMap::default(),
            on_probation: 0,
            held_bytes: 0,
            next_sweep_us: 0,
            scratch: Vec::new(),
        }
    }

    #[inline]
    pub(super) fn handle(&mut self, now_us: u64, datagram: &[u8], deliver: &mut impl FnMut(&[u8])) {
        let Some(frame) = Frame::parse(datagram) else {
            return self.drops.unsealed.warn(1, "they are not sealed; does a host lack the key?");
        };
        let header = frame.header;
        if *header.salt == self.salt {
            return;
        }
        let session = match self.sessions.get_mut(header.salt) {
            Some(session) => session,
            None => return self.meet(now_us, &frame, datagram, deliver),
        };
        let Some(plain) = session.key.open(&frame, &mut self.scratch) else {
            return self.drops.wrong_key.warn(1, "they were altered or forged");
        };
        let misdirected =
            matches!(header.lane, Lane::Host(to) | Lane::Handshake(to) if to != self.fingerprint);
        if misdirected || !session.admit(&header, now_us) {
            return self.drops.replayed.add(1);
        }
        if let Lane::Handshake(_) = header.lane {
            if let Some(handshake) = Handshake::parse(plain).filter(|h| h.to == self.salt) {
                self.shake(header.salt, header.stamp_us, handshake, deliver);
            }
        } else if let Some(probation) = &mut session.probation {
            let bytes = plain.len() + HOLDING_BYTES;
            if probation.held_bytes + bytes > MAX_HELD_BYTES_EACH
                || self.held_bytes + bytes > MAX_HELD_BYTES
            {
                return self.drops.unproven.add(1);
            }
            probation.held.push((header.stamp_us, plain.to_vec()));
            probation.held_bytes += bytes;
            self.held_bytes += bytes;
        } else {
            deliver(plain);
        }
    }

    /// Starts a session on its first authentic frame, and challenges its sender.
    #[cold]
    fn meet(
        &mut self,
        now_us: u64,
        frame: &Frame<'_>,
        datagram: &[u8],
        deliver: &mut impl FnMut(&[u8]),
    ) {
        let (salt, key) = (*frame.header.salt, self.key.session(frame.header.salt));
        let opened = key.open(frame, &mut self.scratch);
        let Some(address) = opened.and(Address::new(frame.header.sender)) else {
            return self.drops.wrong_key.warn(1, "they are sealed with another key");
        };
        if self.on_probation >= MAX_ON_PROBATION || self.sessions.len() >= MAX_SESSIONS {
            return self.drops.unproven.warn(1, "too many senders are new at once");
        }
        let mut session = Box::new(Session::new(key, address, now_us));
        self.outgoing.lock().session_began(address);
        challenge(&mut self.outgoing.lock(), salt, &mut session, now_us);
        self.sessions.insert(salt, session);
        self.on_probation += 1;
        self.next_sweep_us = self.next_sweep_us.min(now_us + TICK_US);
        self.handle(now_us, datagram, deliver);
    }

    #[cold]
    fn shake(
        &mut self,
        from: &Salt,
        stamp_us: u64,
        handshake: Handshake,
        deliver: &mut impl FnMut(&[u8]),
    ) {
        let Some(session) = self.sessions.get_mut(from) else { return };
        let Some(heard_us) = handshake.first_heard_us else {
            let first_heard_us = Some(session.first_heard_us);
            let answer = Handshake { to: *from, first_heard_us, ..handshake };
            return self.outgoing.lock().send_handshake(&session.address, answer);
        };
        let Some(probation) = session.prove(handshake.asked_us, stamp_us, heard_us) else { return };
        self.on_probation -= 1;
        self.held_bytes -= probation.held_bytes;
        for (stamp_us, datagram) in probation.held {
            if session.is_recent(stamp_us) {
                deliver(&datagram)
            } else {
                self.drops.replayed.add(1)
            }
        }
    }

    /// Repeats challenges and ends sessions. Returns how soon to call again, if that is urgent.
    #[inline]
    pub(super) fn tick(&mut self, now_us: u64) -> Option<u64> {
        if now_us >= self.next_sweep_us {
            self.sweep(now_us);
        }
        (self.on_probation > 0).then(|| self.next_sweep_us - now_us)
    }

    #[cold]
    fn sweep(&mut self, now_us: u64) {
        let mut next_us = now_us + SWEEP_US;
        self.sessions.retain(|salt, session| {
            if !session.has_expired(now_us) {
                session.prune();
                if session.probation.is_some() {
                    challenge(&mut self.outgoing.lock(), *salt, session, now_us);
                }
                next_us =
                    session.probation.iter().fold(next_us, |at, p| at.min(p.next_challenge_us));
                return true;
            }
            self.outgoing.lock().session_ended(&session.address);
            if let Some(Probation { held, held_bytes, .. }) = &session.probation {
                self.on_probation -= 1;
                self.held_bytes -= held_bytes;
                self.drops.unproven.add(held.len());
            }
            false
        });
        self.next_sweep_us = next_us.max(now_us + TICK_US);
    }
}

fn challenge(outgoing: &mut Outgoing, salt: Salt, session: &mut Session, now_us: u64) {
    if session.take_challenge(now_us) {
        let challenge = Handshake { to: salt, asked_us: now_us, first_heard_us: None };
        outgoing.send_handshake(&session.address, challenge);
    }
}
