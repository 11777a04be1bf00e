//! PDUs with the fields that route them. Each has its own timestamp, so no two are the same.

use std::sync::atomic::{AtomicU32, Ordering};

use gak_interest::Point;

/// A place on the equator, this far east of Greenwich.
pub(crate) fn east(metres: f64) -> Point {
    Point::geodetic(0.0, metres / 111_319.49, 0.0)
}

/// Version 7, exercise 1.
pub(crate) fn pdu(kind: u8, length: usize) -> Vec<u8> {
    static CLOCK: AtomicU32 = AtomicU32::new(1);
    let timestamp = CLOCK.fetch_add(1, Ordering::Relaxed).to_be_bytes();
    let header = with(with(vec![0; length], 0, &[7, 1, kind, 1]), 4, &timestamp);
    with(header, 8, &(length as u16).to_be_bytes())
}

pub(crate) fn with(mut pdu: Vec<u8>, at: usize, bytes: &[u8]) -> Vec<u8> {
    pdu[at..at + bytes.len()].copy_from_slice(bytes);
    pdu
}

/// Entity 203 is number 3 of application 2.
fn id(entity: u16) -> Vec<u8> {
    [1, entity / 100, entity % 100].map(u16::to_be_bytes).concat()
}

fn place(at: Point) -> Vec<u8> {
    at.0.map(f64::to_be_bytes).concat()
}

pub(crate) fn state(entity: u16, at: Point) -> Vec<u8> {
    with(with(pdu(1, 144), 12, &id(entity)), 48, &place(at))
}

pub(crate) fn moving(entity: u16, at: Point, speed_m_s: f64) -> Vec<u8> {
    with(state(entity, at), 36, &(speed_m_s as f32).to_be_bytes())
}

pub(crate) fn state_update(entity: u16, at: Point) -> Vec<u8> {
    with(with(pdu(67, 72), 12, &id(entity)), 32, &place(at))
}

pub(crate) fn fire(shooter: u16, target: u16, at: Point) -> Vec<u8> {
    with(with(pdu(2, 96), 12, &[id(shooter), id(target)].concat()), 40, &place(at))
}

pub(crate) fn detonation(shooter: u16, target: u16, at: Point) -> Vec<u8> {
    with(with(pdu(3, 104), 12, &[id(shooter), id(target)].concat()), 48, &place(at))
}

/// With a bandwidth of 25 kHz.
pub(crate) fn transmitter(entity: u16, frequency_hz: u64) -> Vec<u8> {
    let tuned = with(with(pdu(25, 104), 12, &id(entity)), 72, &frequency_hz.to_be_bytes());
    with(tuned, 80, &25e3_f32.to_be_bytes())
}

pub(crate) fn signal(entity: u16) -> Vec<u8> {
    with(pdu(26, 64), 12, &id(entity))
}

pub(crate) fn comment() -> Vec<u8> {
    pdu(22, 32)
}
