//! How long a late joiner waits for a cell's 40 entities, which four other processes manage.

use std::error::Error;
use std::io::{self, BufRead, BufReader, Read};
use std::process::{self, Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

use gak::Tag;
use gak_interest::retained::Store;
use gak_node::{Config, Node};

type Outcome<T> = Result<T, Box<dyn Error>>;

const CELL: Tag = Tag(7);
const MEMBERS: u64 = 4;
const ENTITIES: u64 = 40;
const LIMIT: Duration = Duration::from_secs(10);

fn main() -> Outcome<()> {
    if let [_, mode, cluster, number] = &env::args().collect::<Vec<_>>()[..]
        && mode == "member"
    {
        return member(cluster, number.parse()?);
    }
    println!("{:<44}{:>8}{:>8}", "ms until all 40 entities have arrived", "median", "worst");
    for (name, kill, new_process) in [
        ("healthy", false, false),
        ("healthy, with joining the cluster", false, true),
        ("oldest just killed", true, false),
        ("oldest just killed, with joining the cluster", true, true),
    ] {
        let times: Outcome<Vec<_>> = (0..5).map(|_| trial(kill, new_process)).collect();
        let mut times_ms: Vec<_> = times?.iter().map(|time| time.as_secs_f64() * 1e3).collect();
        times_ms.sort_by(f64::total_cmp);
        println!("{name:<44}{:>8.1}{:>8.1}", times_ms[2], times_ms[4]);
    }
    Ok(())
}

/// The oldest member of the cell is also the oldest host, and so the cluster's aggregator.
fn trial(kill_oldest: bool, new_process: bool) -> Outcome<Duration> {
    let cluster = format!("late-joiner-{:x}", fastrand::u64(..));
    let mut members = Vec::new();
    for number in 0..MEMBERS {
        members.push(Member::start(&cluster, number)?);
    }
    members.iter_mut().try_for_each(Member::wait_for_line)?;
    let join = || -> Outcome<_> {
        let node = Node::join(&Config::new(&cluster))?;
        Ok((Store::new(node.handle()), node))
    };
    let early = (!new_process).then(join).transpose()?;
    if let Some((_, node)) = &early {
        node.wait_live(LIMIT)?;
    }
    if kill_oldest {
        members.remove(0);
    }

    let began = Instant::now();
    let (mut store, mut node) = early.map_or_else(join, Ok)?;
    store.watch(CELL..=CELL);
    while store.entities().count() < ENTITIES as usize {
        store.poll(&mut node, LIMIT)?.ok_or("the entities did not arrive")?;
    }
    Ok(began.elapsed())
}

/// Prints a line when it has joined, and another when it knows every entity.
fn member(cluster: &str, number: u64) -> Outcome<()> {
    thread::spawn(|| {
        // Standard input closes when the parent goes.
        let _ = io::stdin().read(&mut [0]);
        process::exit(0);
    });
    let mut node = Node::join(&Config::new(cluster))?;
    let mut store = Store::new(node.handle());
    for entity in (number..ENTITIES).step_by(MEMBERS as usize) {
        store.put(entity, CELL, &[0; 144])?;
    }
    println!("joined");
    while store.entities().count() < ENTITIES as usize {
        store.poll(&mut node, LIMIT)?.ok_or("the other members did not come")?;
    }
    println!("ready");
    loop {
        store.poll(&mut node, LIMIT)?;
    }
}

/// A member's process, killed on drop.
struct Member(Child, Box<dyn BufRead>);

impl Member {
    fn start(cluster: &str, number: u64) -> Outcome<Self> {
        let mut command = Command::new(env::current_exe()?);
        command.args(["member", cluster, &number.to_string()]);
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        let output = BufReader::new(child.stdout.take().ok_or("no pipe")?);
        let mut member = Self(child, Box::new(output));
        member.wait_for_line()?;
        Ok(member)
    }

    fn wait_for_line(&mut self) -> Outcome<()> {
        let ended = self.1.read_line(&mut String::new())? == 0;
        if ended { Err("a member failed".into()) } else { Ok(()) }
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
