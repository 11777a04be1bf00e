//! Values that the flags of several commands take.

use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::ops::RangeInclusive;
use std::time::Duration;

use anyhow::Context;
use gak::{Tag, TagSet};

const LONGEST: Duration = Duration::from_secs(366 * 86_400);

/// A time above zero: `2` or `0.5` seconds, or with a unit as in `500ms` and `1h 30min`.
pub(crate) fn seconds(text: &str) -> Result<Duration, String> {
    let time = match text.parse() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => humantime::parse_duration(text).ok(),
    };
    time.filter(|time| !time.is_zero() && *time <= LONGEST)
        .ok_or_else(|| "expected a time above zero and up to a year, such as 2s or 500ms".into())
}

/// A number, or a name that hashes to one. An empty name is most likely an unset shell variable.
pub(crate) fn tag(text: &str) -> Result<Tag, String> {
    if text.is_empty() {
        Err("a tag is a number or a name, and this is empty".into())
    } else if text.bytes().all(|byte| byte.is_ascii_digit()) && text.parse::<u64>().is_err() {
        Err(format!("the largest tag is {}", u64::MAX))
    } else {
        Ok(text.into())
    }
}

/// `FIRST..LAST`, both included. An end that is left out is as far as tags go.
fn tag_range(text: &str) -> Result<RangeInclusive<Tag>, &'static str> {
    let end = |text: &str, open| if text.is_empty() { Some(open) } else { text.parse().ok() };
    text.split_once("..")
        .and_then(|(first, last)| Some(Tag(end(first, 0)?)..=Tag(end(last, u64::MAX)?)))
        .filter(|range| !range.is_empty())
        .ok_or("expected two numbers in order, such as 100..199")
}

/// A choice of tags.
#[derive(clap::Args)]
#[command(about = None, long_about = None)]
pub(crate) struct TagArgs {
    /// Tags: numbers, or names that hash to them
    #[arg(value_name = "TAG", value_parser = tag)]
    pub(crate) tags: Vec<Tag>,

    /// Every tag from FIRST to LAST; either may be left out; may be repeated
    #[arg(long = "range", value_name = "FIRST..LAST", value_parser = tag_range)]
    ranges: Vec<RangeInclusive<Tag>>,
}

impl TagArgs {
    /// The tags chosen, or every tag if none is.
    pub(crate) fn or_all(&self) -> TagSet {
        let chosen = self.tags.iter().map(|&tag| tag..=tag).chain(self.ranges.iter().cloned());
        let none = self.tags.is_empty() && self.ranges.is_empty();
        chosen.chain(none.then_some(Tag(0)..=Tag(u64::MAX))).collect()
    }
}

/// `HOST:PORT`, or a port on loopback.
pub(crate) fn address(text: &str) -> anyhow::Result<SocketAddr> {
    if let Ok(port) = text.parse() {
        return Ok((Ipv4Addr::LOCALHOST, port).into());
    }
    let found =
        text.to_socket_addrs().with_context(|| format!("cannot find HOST:PORT {text:?}"))?;
    found.min_by_key(SocketAddr::is_ipv6).with_context(|| format!("{text:?} has no address"))
}
