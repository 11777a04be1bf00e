//! The timed loops of the two ends.

use std::thread;

use anyhow::Result;

use crate::link::{message, stamp, stamp_of};
use crate::machine::{now_ns, sleep_until};
use crate::{Kind, Link, Load, Message, Role, Tally, Trial};

/// The most messages to take between two looks at the clock.
const RECEIVE_LIMIT: usize = 1024;
/// A ping that is not back by now is lost.
const PING_TIMEOUT_NS: u64 = 50_000_000;
/// After a trial, this much silence means that the link is empty.
const QUIET_NS: u64 = 40_000_000;
/// After a trial, what has not arrived in this time is lost.
const DRAIN_NS: u64 = 2_000_000_000;

/// Plays one end's part in a trial.
pub fn play(link: &mut impl Link, role: Role, trial: &Trial) -> Result<Tally> {
    let mut tally = Tally::default();
    let before = link.counters();
    sleep_until(trial.start_ns);
    match (role, trial.load) {
        (Role::Near, Load::Flood) => flood(link, trial, &mut tally)?,
        (Role::Near, Load::Paced(rate)) => pace(link, trial, rate, &mut tally)?,
        (Role::Near, Load::PingPong) => ping(link, trial, &mut tally)?,
        (Role::Far, Load::PingPong) => echo(link, trial)?,
        (Role::Far, _) => count(link, trial, &mut tally)?,
    }
    let grown = link.counters().into_iter().zip(before);
    tally.counters = grown.map(|((name, now), (_, then))| (name.into(), now - then)).collect();
    Ok(tally)
}

fn flood(link: &mut impl Link, trial: &Trial, tally: &mut Tally) -> Result<()> {
    let burst = vec![message(trial.id, Kind::Bulk); link.burst()];
    while now_ns() < trial.end_ns {
        let sent = link.send(&burst)?;
        tally.sent += sent as u64;
        if sent == 0 {
            // The link's own threads may need this core to make room.
            thread::yield_now();
        }
    }
    linger(link, trial)
}

fn pace(link: &mut impl Link, trial: &Trial, rate: u64, tally: &mut Tally) -> Result<()> {
    let due_ns = |index: u64| trial.start_ns + (index as f64 * 1e9 / rate as f64) as u64;
    let mut burst = vec![message(trial.id, Kind::Timed); link.burst()];
    loop {
        let now = now_ns();
        if now >= trial.end_ns {
            return linger(link, trial);
        }
        let due = (tally.sent..).map(due_ns).take_while(|&due| due <= now);
        let ready = burst.iter_mut().zip(due).map(|(message, due)| stamp(message, due)).count();
        let sent = if ready > 0 { link.send(&burst[..ready])? } else { 0 };
        tally.sent += sent as u64;
        if sent == 0 {
            link.idle()?;
            thread::yield_now();
        }
    }
}

/// Keeps the sending side of the link working while the far end drains it.
fn linger(link: &mut impl Link, trial: &Trial) -> Result<()> {
    while now_ns() < trial.end_ns + 2 * QUIET_NS {
        link.idle()?;
        thread::yield_now();
    }
    Ok(())
}

fn count(link: &mut impl Link, trial: &Trial, tally: &mut Tally) -> Result<()> {
    let timed = trial.load != Load::Flood;
    let mut heard_ns = trial.end_ns;
    loop {
        let mut arrived = 0;
        link.receive(RECEIVE_LIMIT, |message| {
            let Some(due_ns) = stamp_of(message, trial.id) else { return };
            arrived += 1;
            if timed && trial.measures(due_ns) {
                tally.latencies.record(now_ns().saturating_sub(due_ns));
            }
        })?;
        let now = now_ns();
        tally.received += arrived;
        if trial.measures(now) {
            tally.measured += arrived;
        }
        if arrived > 0 {
            heard_ns = heard_ns.max(now);
        }
        if now > heard_ns + QUIET_NS || now > trial.end_ns + DRAIN_NS {
            return Ok(());
        }
    }
}

fn ping(link: &mut impl Link, trial: &Trial, tally: &mut Tally) -> Result<()> {
    let mut ping = [message(trial.id, Kind::Ping)];
    loop {
        let sent_ns = now_ns();
        if sent_ns >= trial.end_ns {
            return Ok(());
        }
        stamp(&mut ping[0], sent_ns);
        if link.send(&ping)? == 0 {
            link.idle()?;
            continue;
        }
        tally.sent += 1;
        let mut back = false;
        let mut patience = Patience::until(sent_ns + PING_TIMEOUT_NS);
        while !back && patience.lasts() {
            link.receive(1, |echo| {
                back |= <&Message>::try_from(echo).is_ok_and(|echo| *echo == ping[0])
            })?;
        }
        let took_ns = now_ns() - sent_ns;
        tally.received += u64::from(back);
        if trial.measures(sent_ns) {
            tally.measured += u64::from(back);
            // A ping that was given up counts too, at the time that was spent on it.
            tally.latencies.record(took_ns);
        }
    }
}

/// Sends back what came, so that every byte makes the round trip even where it is read in place.
fn echo(link: &mut impl Link, trial: &Trial) -> Result<()> {
    let mut echo = [message(trial.id, Kind::Ping)];
    let mut patience = Patience::until(trial.end_ns + QUIET_NS);
    while patience.lasts() {
        let mut heard = false;
        link.receive(1, |ping| {
            if stamp_of(ping, trial.id).is_some() {
                echo[0].copy_from_slice(ping);
                heard = true;
            }
        })?;
        if heard {
            link.send(&echo)?;
        }
    }
    Ok(())
}

/// A deadline that seldom reads the clock, which takes longer than a poll of shared memory.
struct Patience {
    deadline_ns: u64,
    polls: u32,
}

impl Patience {
    fn until(deadline_ns: u64) -> Self {
        Self { deadline_ns, polls: 0 }
    }

    #[inline]
    fn lasts(&mut self) -> bool {
        self.polls = self.polls.wrapping_add(1);
        !self.polls.is_multiple_of(8) || now_ns() < self.deadline_ns
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    /// Hands back what it was sent, but for every `drop_every`th, after one stall.
    #[derive(Default)]
    struct Mock {
        queue: Vec<Message>,
        seen: u64,
        drop_every: u64,
        stall: Duration,
    }

    impl Link for Mock {
        fn send(&mut self, messages: &[Message]) -> Result<usize> {
            thread::sleep(std::mem::take(&mut self.stall));
            for message in messages {
                self.seen += 1;
                if !self.seen.is_multiple_of(self.drop_every) {
                    self.queue.push(*message);
                }
            }
            Ok(messages.len())
        }

        fn receive(&mut self, _: usize, mut each: impl FnMut(&[u8])) -> Result<()> {
            self.queue.drain(..).for_each(|message| each(&message));
            Ok(())
        }
    }

    fn paced(link: &mut Mock) -> (Trial, Tally) {
        let trial = Trial::new(1, Load::Paced(10_000), Duration::from_millis(800));
        (trial, play(link, Role::Near, &trial).unwrap())
    }

    #[test]
    fn a_stalled_sender_stamps_messages_with_when_they_were_due() {
        let mut link = Mock { stall: Duration::from_millis(20), ..Mock::default() };
        let (trial, _) = paced(&mut link);
        assert!(link.queue.len() > 1);
        for (index, message) in link.queue.iter().enumerate() {
            assert_eq!(stamp_of(message, 1), Some(trial.start_ns + index as u64 * 100_000));
        }
    }

    #[test]
    fn loss_counts_what_never_arrived_and_ignores_other_trials() {
        let mut link = Mock { drop_every: 4, ..Mock::default() };
        link.queue.extend([message(0, Kind::Timed); 100]);
        let (trial, near) = paced(&mut link);
        let far = play(&mut link, Role::Far, &trial).unwrap();
        let expected = (near.sent / 4) as f64 / near.sent as f64;
        assert_eq!(trial.outcome(near, far).loss, expected);
    }
}
