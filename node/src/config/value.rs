//! Settings to and from TOML values.
//!
//! Variables and flags arrive as strings, so every type also reads itself from one.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use gak::Costs;
use gak_fabrics::FabricKind;
use toml::Value;

use super::Wait;
use super::error::{ConfigError, excerpt};

pub(super) trait Setting: Sized {
    fn read(value: &Value) -> Result<Self, String>;

    /// `None` for a setting that is unset.
    fn write(&self) -> Option<Value>;
}

fn expected(what: &str, found: &Value) -> String {
    format!("expected {what}, found {}", excerpt(&found.to_string()))
}

/// A string or a number, as text.
fn text(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.trim().into()),
        Value::Integer(number) => Some(number.to_string()),
        Value::Float(number) => Some(number.to_string()),
        _ => None,
    }
}

fn word(value: &Value) -> String {
    text(value).unwrap_or_default().to_lowercase()
}

/// A number followed by one of `units`, in the smallest unit.
fn quantity(value: &Value, units: &[(&str, u64)]) -> Option<u64> {
    let word = word(value).replace('_', "");
    let (number, unit) = word.split_at(word.find(char::is_alphabetic).unwrap_or(word.len()));
    let (_, scale) = units.iter().find(|(name, _)| *name == unit)?;
    if let Ok(whole) = number.trim().parse::<u64>() {
        return whole.checked_mul(*scale);
    }
    let scaled = number.trim().parse::<f64>().ok()? * *scale as f64;
    (*scale > 1 && (0.0..u64::MAX as f64).contains(&scaled)).then_some(scaled.round() as u64)
}

/// The empty string unsets, so that a flag or a variable can undo the file.
impl<T: Setting> Setting for Option<T> {
    fn read(value: &Value) -> Result<Self, String> {
        if value.as_str() == Some("") { Ok(None) } else { T::read(value).map(Some) }
    }

    fn write(&self) -> Option<Value> {
        self.as_ref()?.write()
    }
}

impl Setting for String {
    fn read(value: &Value) -> Result<Self, String> {
        text(value).filter(|_| !value.is_float()).ok_or_else(|| expected("text in quotes", value))
    }

    fn write(&self) -> Option<Value> {
        Some(self.as_str().into())
    }
}

impl Setting for PathBuf {
    fn read(value: &Value) -> Result<Self, String> {
        value.as_str().map(Self::from).ok_or_else(|| expected("a path in quotes", value))
    }

    fn write(&self) -> Option<Value> {
        Some(self.to_string_lossy().as_ref().into())
    }
}

impl Setting for Vec<String> {
    fn read(value: &Value) -> Result<Self, String> {
        match value {
            Value::Array(items) => items.iter().map(String::read).collect(),
            Value::String(list) => Ok(list
                .split(|c: char| c == ',' || c == ';' || c.is_whitespace())
                .filter(|item| !item.is_empty())
                .map(String::from)
                .collect()),
            _ => Err(expected("a list such as [\"a\", \"b\"]", value)),
        }
    }

    fn write(&self) -> Option<Value> {
        Some(self.clone().into())
    }
}

impl Setting for bool {
    fn read(value: &Value) -> Result<Self, String> {
        match (value.as_bool(), word(value).as_str()) {
            (Some(flag), _) => Ok(flag),
            (_, "true" | "yes" | "on" | "1") => Ok(true),
            (_, "false" | "no" | "off" | "0") => Ok(false),
            _ => Err(expected("true or false", value)),
        }
    }

    fn write(&self) -> Option<Value> {
        Some((*self).into())
    }
}

macro_rules! whole_numbers {
    ($($type:ty),+) => {$(
        impl Setting for $type {
            fn read(value: &Value) -> Result<Self, String> {
                let what = format!("a whole number from 0 to {}", Self::MAX);
                word(value).parse().map_err(|_| expected(&what, value))
            }

            // TOML's integers are signed, so the largest go as text.
            fn write(&self) -> Option<Value> {
                let text = self.to_string();
                Some(text.parse().map_or(Value::String(text), Value::Integer))
            }
        }
    )+};
}

whole_numbers!(u8, u16, u64);

const SIZES: &[(&str, u64)] = &[
    ("", 1),
    ("b", 1),
    ("kb", 1000),
    ("mb", 1_000_000),
    ("gb", 1_000_000_000),
    ("kib", 1 << 10),
    ("mib", 1 << 20),
    ("gib", 1 << 30),
];

/// Every `usize` setting is a size in bytes.
impl Setting for usize {
    fn read(value: &Value) -> Result<Self, String> {
        quantity(value, SIZES)
            .and_then(|bytes| bytes.try_into().ok())
            .ok_or_else(|| expected("a size such as 9000 or \"64 MiB\"", value))
    }

    fn write(&self) -> Option<Value> {
        match (self >> 20, self % (1 << 20)) {
            (mebibytes @ 1.., 0) => Some(format!("{mebibytes} MiB").into()),
            _ => (*self as u64).write(),
        }
    }
}

/// Largest first, as [`Setting::write`] takes the first that fits.
const SPANS: &[(&str, u64)] = &[
    ("h", 3_600_000_000_000),
    ("min", 60_000_000_000),
    ("s", 1_000_000_000),
    ("ms", 1_000_000),
    ("us", 1000),
    ("ns", 1),
];

/// A bare number is refused: seconds and milliseconds are equally likely to be meant.
impl Setting for Duration {
    fn read(value: &Value) -> Result<Self, String> {
        quantity(value, SPANS)
            .map(Self::from_nanos)
            .ok_or_else(|| expected("a time with its unit, such as \"2s\" or \"500ms\"", value))
    }

    fn write(&self) -> Option<Value> {
        let nanos = u64::try_from(self.as_nanos()).unwrap_or(u64::MAX);
        let (unit, scale) = SPANS.iter().find(|(_, scale)| nanos.is_multiple_of(*scale))?;
        Some(format!("{}{unit}", nanos / scale).into())
    }
}

/// A port alone is on loopback: opening it to the network takes an address.
impl Setting for SocketAddr {
    fn read(value: &Value) -> Result<Self, String> {
        let word = word(value);
        let port = word.strip_prefix("localhost:").or(word.strip_prefix(':')).unwrap_or(&word);
        word.parse()
            .or_else(|_| port.parse().map(|port| (Ipv4Addr::LOCALHOST, port).into()))
            .map_err(|_| expected("a port, or an address such as \"0.0.0.0:9464\"", value))
    }

    fn write(&self) -> Option<Value> {
        Some(self.to_string().into())
    }
}

impl Setting for FabricKind {
    fn read(value: &Value) -> Result<Self, String> {
        excerpt(&String::read(value)?).to_lowercase().parse().map_err(|error| format!("{error}"))
    }

    fn write(&self) -> Option<Value> {
        Some(self.to_string().into())
    }
}

impl Setting for Wait {
    fn read(value: &Value) -> Result<Self, String> {
        match word(value).as_str() {
            "block" => Ok(Self::Block),
            "spin" => Ok(Self::Spin),
            _ => Err(expected("\"block\" or \"spin\"", value)),
        }
    }

    fn write(&self) -> Option<Value> {
        Some(Value::from(match self {
            Self::Block => "block",
            Self::Spin => "spin",
        }))
    }
}

pub(super) const COST_KEYS: [&str; 5] =
    ["send_packet_ns", "receive_packet_ns", "send_update_ns", "receive_update_ns", "join_ns"];

/// In the order of [`COST_KEYS`].
pub(super) fn cost_values(costs: &Costs) -> [f64; 5] {
    let Costs { send_packet_ns, receive_packet_ns, send_update_ns, receive_update_ns, join_ns } =
        *costs;
    [send_packet_ns, receive_packet_ns, send_update_ns, receive_update_ns, join_ns]
}

impl Setting for Costs {
    fn read(value: &Value) -> Result<Self, String> {
        let inline = value.as_str().and_then(|text| text.parse::<Value>().ok());
        let Value::Table(table) = inline.as_ref().unwrap_or(value) else {
            return Err(expected(&format!("a table of {}", COST_KEYS.join(", ")), value));
        };
        let table: toml::Table =
            table.iter().map(|(key, cost)| (super::sources::normal(key), cost.clone())).collect();
        if let Some(key) = table.keys().find(|key| !COST_KEYS.contains(&key.as_str())) {
            return Err(ConfigError::unknown(key, COST_KEYS.into_iter()).to_string());
        }
        Value::Table(table).try_into().map_err(|error: toml::de::Error| error.message().into())
    }

    fn write(&self) -> Option<Value> {
        let costs = cost_values(self).map(Value::Float);
        Some(Value::Table(COST_KEYS.map(String::from).into_iter().zip(costs).collect()))
    }
}
