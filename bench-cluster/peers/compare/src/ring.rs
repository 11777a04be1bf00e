//! The ceiling of shared memory: a bare ring each way, between two pinned threads.

use std::thread;

use anyhow::Result;
use gak_probe::{Link, Message, Outcome, Role, Trial, machine, play};
use rtrb::{Consumer, Producer, RingBuffer};

use crate::samples::Sample;

const SLOTS: usize = 8192;

struct Ring(Producer<Message>, Consumer<Message>);

impl Link for Ring {
    fn send(&mut self, messages: &[Message]) -> Result<usize> {
        Ok(self.0.push_entire_slice(messages).map_or(0, |()| messages.len()))
    }

    fn receive(&mut self, limit: usize, mut each: impl FnMut(&[u8])) -> Result<()> {
        let ready = self.1.slots().min(limit);
        if ready > 0 {
            let chunk = self.1.read_chunk(ready)?;
            let (head, tail) = chunk.as_slices();
            head.iter().chain(tail).for_each(|message| each(message));
            chunk.commit_all();
        }
        Ok(())
    }
}

pub fn sample() -> Result<Sample> {
    Sample::take(true, |load, length| run(Trial::new(1, load, length)))
}

fn run(trial: Trial) -> Result<Outcome> {
    let ((out, far_in), (back, near_in)) = (RingBuffer::new(SLOTS), RingBuffer::new(SLOTS));
    let [near, far] = [(Role::Near, Ring(out, near_in)), (Role::Far, Ring(back, far_in))]
        .map(|(role, mut ring)| {
            thread::spawn(move || machine::pin(role).and_then(|()| play(&mut ring, role, &trial)))
        })
        .map(|end| end.join().expect("an end does not panic"));
    Ok(trial.outcome(near?, far?))
}
