//! Simulated time, and durations as people write them. Integers only, so that every platform agrees.

use std::fmt;
use std::ops::{Add, Sub};
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// A moment, in nanoseconds since the run began. A skewed clock can read less than zero.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Time(i64);

impl Time {
    /// The start of the run.
    pub const ZERO: Time = Time(0);
    /// Later than any moment that a run reaches.
    pub const NEVER: Time = Time(i64::MAX);

    /// The moment `nanos` nanoseconds after the start of the run.
    pub const fn from_nanos(nanos: i64) -> Time {
        Time(nanos)
    }

    /// Nanoseconds since the start of the run.
    pub const fn as_nanos(self) -> i64 {
        self.0
    }

    /// How long after `earlier` this is, or zero if it is not after it.
    pub fn since(self, earlier: Time) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0).max(0) as u64)
    }

    pub(crate) fn plus(self, nanos: i64) -> Time {
        Time(self.0.saturating_add(nanos))
    }
}

impl Add<Duration> for Time {
    type Output = Time;

    #[inline]
    fn add(self, duration: Duration) -> Time {
        self.plus(nanos(duration))
    }
}

impl Sub<Duration> for Time {
    type Output = Time;

    fn sub(self, duration: Duration) -> Time {
        self.plus(-nanos(duration))
    }
}

impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&rounded(self.0))
    }
}

impl fmt::Debug for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&exact(self.0))
    }
}

const SECOND: i64 = 1_000_000_000;
const PRINTED_UNITS: [(&str, i64); 4] =
    [("s", SECOND), ("ms", 1_000_000), ("us", 1_000), ("ns", 1)];

/// Saturates at about 292 years.
#[inline]
pub(crate) fn nanos(duration: Duration) -> i64 {
    i64::try_from(duration.as_nanos()).unwrap_or(i64::MAX)
}

fn printed_unit(nanos: i64) -> (&'static str, i64) {
    let fits = |(_, scale): &(&str, i64)| nanos.unsigned_abs() >= scale.unsigned_abs();
    PRINTED_UNITS.into_iter().find(fits).unwrap_or(("ms", 1_000_000))
}

/// Text that [`parse_nanos`] reads back to the same value.
pub(crate) fn exact(nanos: i64) -> String {
    let (unit, scale) = printed_unit(nanos);
    format!("{}{unit}", format_decimal(nanos, scale))
}

/// Text for a sentence, with at most three decimals.
pub(crate) fn rounded(nanos: i64) -> String {
    let (unit, scale) = printed_unit(nanos);
    let step = (scale / 1000).max(1);
    format!("{} {unit}", format_decimal(nanos / step * step, scale))
}

/// `value / scale` with no trailing zeros. `scale` is a power of ten.
pub(crate) fn format_decimal(value: i64, scale: i64) -> String {
    let sign = if value < 0 { "-" } else { "" };
    let (value, scale) = (value.unsigned_abs(), scale.unsigned_abs());
    let width = scale.ilog10() as usize;
    let text = format!("{sign}{}.{:0width$}", value / scale, value % scale);
    text.trim_end_matches('0').trim_end_matches('.').to_owned()
}

/// A decimal number times `scale`, rounded towards zero.
pub(crate) fn parse_decimal(text: &str, scale: i64) -> Option<i64> {
    let text = text.trim().replace('_', "");
    let (sign, digits) = match text.strip_prefix('-') {
        Some(rest) => (-1, rest),
        None => (1, text.strip_prefix('+').unwrap_or(&text)),
    };
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    if !whole.bytes().chain(fraction.bytes()).all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let fraction = &fraction[..fraction.len().min(18)];
    let mantissa: i128 = format!("{whole}{fraction}").parse().ok()?;
    let scaled = mantissa.checked_mul(scale.into())? / 10_i128.pow(fraction.len() as u32);
    i64::try_from(sign * scaled).ok()
}

fn unit_scale(unit: &str) -> Option<i64> {
    Some(match unit {
        "ns" | "nanos" | "nanosecond" | "nanoseconds" => 1,
        "us" | "µs" | "μs" | "micros" | "microsecond" | "microseconds" => 1_000,
        "ms" | "msec" | "millis" | "millisecond" | "milliseconds" => 1_000_000,
        "s" | "sec" | "secs" | "second" | "seconds" => SECOND,
        "m" | "min" | "mins" | "minute" | "minutes" => 60 * SECOND,
        "h" | "hr" | "hour" | "hours" => 3_600 * SECOND,
        "d" | "day" | "days" => 86_400 * SECOND,
        _ => return None,
    })
}

/// Reads a signed duration such as `20ms`, `-1.5 s` or `1m30s`.
pub(crate) fn parse_nanos(text: &str) -> Result<i64, String> {
    let malformed = || {
        format!("`{text}` is not a duration; write a number and a unit, such as 20ms, 1.5s or 2m")
    };
    let lower = text.trim().to_lowercase();
    let (sign, mut rest) = match lower.strip_prefix('-') {
        Some(rest) => (-1, rest),
        None => (1, lower.strip_prefix('+').unwrap_or(&lower)),
    };
    if rest == "0" {
        return Ok(0);
    }
    let mut total = 0_i64;
    loop {
        let (number, tail) = rest.split_at(rest.find(char::is_alphabetic).ok_or_else(malformed)?);
        let (unit, tail) =
            tail.split_at(tail.find(|c: char| !c.is_alphabetic()).unwrap_or(tail.len()));
        let scale = unit_scale(unit).ok_or_else(malformed)?;
        if number.contains(['-', '+']) || parse_decimal(number, 0).is_none() {
            return Err(malformed());
        }
        total = parse_decimal(number, scale)
            .and_then(|part| total.checked_add(part))
            .ok_or_else(|| format!("`{text}` is longer than the limit of 292 years"))?;
        rest = tail.trim_start();
        if rest.is_empty() {
            return Ok(sign * total);
        }
    }
}

/// Like [`parse_nanos`], for places where a negative duration makes no sense.
pub(crate) fn parse_duration(text: &str) -> Result<Duration, String> {
    let nanos = u64::try_from(parse_nanos(text)?).map_err(|_| format!("`{text}` is negative"))?;
    Ok(Duration::from_nanos(nanos))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_are_read_as_people_write_them() {
        for (text, nanos) in [
            ("20ms", 20_000_000),
            ("500 MS", 500_000_000),
            ("1.5s", 1_500_000_000),
            (".5s", 500_000_000),
            ("2m", 120 * SECOND),
            ("1m 30s", 90 * SECOND),
            ("-3µs", -3_000),
            ("0", 0),
        ] {
            assert_eq!(parse_nanos(text), Ok(nanos), "{text}");
        }
    }

    #[test]
    fn nonsense_is_not_a_duration() {
        for text in ["", "20", "ms", "1..2ms", "3 parsecs", "--1s", "1s-1s", "1e99s", "999999999h"]
        {
            assert!(parse_nanos(text).is_err(), "{text}");
        }
    }

    #[test]
    fn exact_text_reads_back_to_the_same_value() {
        for nanos in [0, 1, -1, 10, 999, 1_000, 1_000_001, -12_345_678_901, 100 * SECOND, i64::MAX]
        {
            assert_eq!(parse_nanos(&exact(nanos)), Ok(nanos));
        }
        assert_eq!(rounded(12_345_678), "12.345 ms");
    }
}
