//! Dates and times of day, as track files write them.

use std::time::UNIX_EPOCH;

/// Which comes first in a date such as 01/02/2024.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum DateOrder {
    DayFirst,
    MonthFirst,
}

/// Seconds in a time of day, after a date or not, with or without a zone.
pub(super) fn seconds(text: &str, order: DateOrder) -> Option<f64> {
    let dated = text.split_once(['T', 't', ' ']).filter(|(date, _)| !date.contains(':'));
    let (midnight_s, time) = match dated {
        Some((date, time)) => (midnight(date, order)?, time),
        None => (0.0, text),
    };
    let in_clock = |c: char| c.is_ascii_digit() || ":., ".contains(c);
    let (time, suffix) = time.split_at(time.find(|c| !in_clock(c)).unwrap_or(time.len()));
    let mut parts = time.trim().splitn(3, ':');
    let hours: u8 = parts.next()?.parse().ok()?;
    let minutes: u8 = parts.next()?.parse().ok().filter(|minutes| *minutes < 60)?;
    let seconds: f64 = parts.next().unwrap_or("0").replace(',', ".").parse().ok()?;
    let (hours, ahead_s) = match &*suffix.to_ascii_uppercase() {
        "" | "Z" | "UTC" => (hours, 0.0),
        "AM" => (hours % 12, 0.0),
        "PM" => (hours % 12 + 12, 0.0),
        zone => (hours, offset(zone)?),
    };
    let whole_s = midnight_s + f64::from(hours) * 3600.0 + f64::from(minutes) * 60.0;
    (seconds < 61.0).then_some(whole_s + seconds - ahead_s)
}

/// Whether `text` starts with a date whose day and month could be either way round.
pub(super) fn has_two_readings(text: &str) -> bool {
    text.find('/').is_some_and(|at| at <= 2)
}

fn midnight(date: &str, order: DateOrder) -> Option<f64> {
    let (first, rest) = date.split_once(['-', '/', '.'])?;
    let (second, third) = rest.split_once(['-', '/', '.'])?;
    let (year, month, day) = match first.len() {
        4 => (first, second, third),
        _ if order == DateOrder::MonthFirst && has_two_readings(date) => (third, first, second),
        _ => (third, second, first),
    };
    let midnight = humantime::parse_rfc3339(&format!("{year}-{month:0>2}-{day:0>2}T00:00:00Z"));
    Some(midnight.ok()?.duration_since(UNIX_EPOCH).ok()?.as_secs_f64())
}

/// Seconds in `+1`, `+01`, `+0100`, `+5:30` or `-05:30`.
fn offset(zone: &str) -> Option<f64> {
    let (sign @ ("+" | "-"), digits) = zone.split_at_checked(1)? else { return None };
    let (hours, minutes) = match digits.split_once(':') {
        Some(parts) => parts,
        None if digits.len() <= 2 => (digits, "0"),
        None => digits.split_at_checked(digits.len() - 2)?,
    };
    let below = |text: &str, limit| text.parse::<u8>().ok().filter(|n| *n < limit).map(f64::from);
    let seconds = below(hours, 24)? * 3600.0 + below(minutes, 60)? * 60.0;
    Some(if sign == "+" { seconds } else { -seconds })
}
