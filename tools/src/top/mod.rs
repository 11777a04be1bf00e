//! A live view of a cluster.
//!
//! The figures come over HTTP from each host's metrics port, so watching adds nothing to the
//! traffic that is being watched. A node joins the cluster only to find a first host to ask.

mod fetch;
mod rates;
mod screen;
mod table;
#[cfg(test)]
mod tests;
mod view;
mod watch;

pub use self::rates::Frame;
pub use self::screen::show;
pub use self::watch::Watch;

/// Whatever a host replies, it must not reach the terminal as an escape sequence.
#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(reply: &[u8]) {
    let Ok(stats) = fetch::parse(reply) else { return };
    let hosts = [stats.host.clone()];
    let round = [(stats.host.id, rates::Sample { at: std::time::Instant::now(), stats })].into();
    assert!(!Frame::new(&hosts, &round, &round).to_string().contains('\u{1b}'));
}
