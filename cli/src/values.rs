//! Values that the flags of several commands take.

use std::time::Duration;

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
