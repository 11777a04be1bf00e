//! The laboratory, through its public interface.

mod compare;
mod paintball;
mod simulation;
mod traces;
mod tracks;

/// `text` with a few bytes changed, dropped or added, as a damaged file has them.
fn damaged(text: &str, rng: &mut fastrand::Rng) -> Vec<u8> {
    let mut bytes = text.as_bytes().to_vec();
    for _ in 0..rng.usize(1..6) {
        let at = rng.usize(..bytes.len());
        let scraps =
            [",", ";", "\"", "\r", "\n", ".", "-", ":", "é", "−", "e99", "99999999999", "\0"];
        match rng.u8(..8) {
            0 => bytes[at] = rng.u8(..),
            1 => drop(bytes.remove(at)),
            _ => drop(bytes.splice(at..at, rng.choice(scraps).unwrap().bytes())),
        }
    }
    bytes
}
