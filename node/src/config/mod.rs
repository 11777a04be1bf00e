//! A node's settings, from a TOML file, the environment or code.

mod error;
mod sources;
#[cfg(test)]
mod tests;
mod value;

use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use gak::{Costs, Limits, MapFile, Options, Profile, Registry};
use gak_fabrics::{FabricKind, FabricOptions, Key};
use toml::Value;

pub use self::error::ConfigError;
use self::value::Setting;

/// How a node's threads wait for traffic.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Wait {
    /// Sleep in the kernel, which costs an idle node nothing.
    #[default]
    Block,
    /// Poll without sleeping, which takes a core and gives the lowest latency.
    Spin,
}

/// One setting, as files, variables and flags reach it.
struct Field {
    key: &'static str,
    help: &'static str,
    get: fn(&Config) -> Option<Value>,
    set: fn(&mut Config, &Value) -> Result<(), String>,
}

/// Declares each setting once: its field, its key, its default and its line of help.
macro_rules! settings {
    ($(#[doc = $help:literal] $key:ident: $type:ty = $default:expr,)+) => {
        /// A node's settings. Each field's name is its key in a file.
        ///
        /// The defaults keep all traffic on this machine.
        #[derive(Clone, Debug, PartialEq)]
        #[non_exhaustive]
        pub struct Config {
            $(#[doc = $help] pub $key: $type,)+
        }

        impl Default for Config {
            fn default() -> Self {
                Self { $($key: $default,)+ }
            }
        }

        const FIELDS: &[Field] = &[$(Field {
            key: stringify!($key),
            help: $help,
            get: |config| config.$key.write(),
            set: |config, value| Setting::read(value).map(|value| config.$key = value),
        },)+];
    };
}

settings! {
    /// The cluster to join. Hosts find each other by this name.
    cluster: String = "default".into(),
    /// What other hosts call this one. Unset: a name is made up from the machine's.
    name: Option<String> = None,
    /// What carries the traffic.
    fabric: FabricKind = FabricKind::default(),
    /// The network interface, by name or address. Unset: loopback.
    interface: Option<String> = None,
    /// How many data channels the cluster uses. All of its hosts must agree.
    channels: u16 = 64,
    /// The algorithm that maps tags to channels. Unset: the cluster's, or else `cover`.
    gak: Option<String> = None,
    /// Where to serve Prometheus metrics. Unset: nowhere.
    metrics: Option<SocketAddr> = None,
    /// A file that holds the cluster's shared key. Unset: traffic is not sealed.
    key_file: Option<PathBuf> = None,
    /// Hosts to greet by unicast, for networks without multicast.
    peers: Vec<String> = Vec::new(),
    /// The unicast port, here and at peers listed without one. Unset: from the cluster's name.
    port: Option<u16> = None,
    /// The first multicast group and its port. Unset: derived from the cluster's name.
    group: Option<SocketAddr> = None,
    /// The largest packet, in bytes. Unset: the interface's, or 1500 on loopback.
    mtu: Option<usize> = None,
    /// Whether to use IPv6 in place of IPv4.
    ipv6: bool = FabricOptions::default().ipv6,
    /// Whether to use multicast at all.
    multicast: bool = FabricOptions::default().multicast,
    /// Whether to use UDP segmentation and receive offload.
    offload: bool = FabricOptions::default().offload,
    /// The time to live of multicast packets: 1 stays within the subnet.
    ttl: u8 = FabricOptions::default().ttl,
    /// The libfabric provider. Unset: the best that is found.
    provider: Option<String> = None,
    /// Where the hosts of one machine meet to share memory. Unset: /dev/shm.
    shm_dir: Option<PathBuf> = None,
    /// How to wait for traffic: `block` sleeps, and `spin` takes a core for lower latency.
    wait: Wait = Wait::Block,
    /// Whether this host receives its own updates, on tags that it subscribes to.
    echo: bool = true,
    /// How often the planner reconsiders the map.
    replan_interval: Duration = Duration::from_secs(2),
    /// How long a host may be silent before it is taken for dead.
    host_timeout: Duration = Duration::from_secs(5),
    /// How long a subscriber that acknowledges nothing may hold up reliable updates.
    stall_timeout: Duration = Duration::from_secs(5),
    /// Room for updates that the application has not read yet.
    inbox_bytes: usize = 64 << 20,
    /// Room for reliable updates that are not acknowledged yet.
    reliable_buffer_bytes: usize = 32 << 20,
    /// The seed of algorithms that draw random numbers.
    seed: u64 = Options::default().seed,
    /// A file of recorded demand, for algorithms that plan from one.
    profile: Option<PathBuf> = None,
    /// A file of maps, for the algorithm that follows one.
    map: Option<PathBuf> = None,
    /// Whether a channel that gets little of each batch gives way to unicast, to spare packets.
    spare_packets: bool = true,
    /// What the planner takes sending and receiving to cost. Unset: the fabric's own figures.
    costs: Option<Costs> = None,
}

/// Names travel in control frames and become labels, so they are kept short.
const MAX_NAME_BYTES: usize = 64;
const MAX_PEERS: usize = 4096;
const BUFFER_BYTES: RangeInclusive<usize> = 64 << 10..=usize::MAX / 4;
const PERIODS: RangeInclusive<Duration> = Duration::from_millis(10)..=Duration::from_secs(86_400);

impl Config {
    /// The default settings, for the cluster of this name.
    pub fn new(cluster: impl Into<String>) -> Self {
        Self { cluster: cluster.into(), ..Self::default() }
    }

    /// Checks that every setting is in range. Joining a cluster does this too.
    pub fn validate(&self) -> Result<(), ConfigError> {
        FIELDS.iter().try_for_each(|field| self.check(field.key))
    }

    /// Checks one setting, so that a source can blame the place that gave it.
    fn check(&self, key: &str) -> Result<(), ConfigError> {
        match key {
            "cluster" => check_name(&self.cluster),
            "name" => self.name.as_deref().map_or(Ok(()), check_name),
            "gak" => self.gak.as_deref().map_or(Ok(()), check_name),
            "channels" => check_range(self.channels, 1..=Limits::MAX_CHANNELS),
            "peers" if self.peers.len() > MAX_PEERS => {
                Err(format!("{} are too many; the limit is {MAX_PEERS}", self.peers.len()))
            }
            "peers" => {
                (self.peers.iter().try_for_each(|peer| gak_fabrics::parse_peer(peer).map(drop)))
                    .map_err(|error| error.to_string())
            }
            "replan_interval" => check_range(self.replan_interval, PERIODS),
            "host_timeout" => check_range(self.host_timeout, PERIODS),
            "stall_timeout" => check_range(self.stall_timeout, PERIODS),
            "inbox_bytes" => check_range(self.inbox_bytes, BUFFER_BYTES),
            "reliable_buffer_bytes" => check_range(self.reliable_buffer_bytes, BUFFER_BYTES),
            "costs" => self.costs.as_ref().map_or(Ok(()), check_costs),
            _ => Ok(()),
        }
        .map_err(|problem| ConfigError::of(key, problem))
    }

    /// What the fabric is opened with. This reads the key file.
    pub fn fabric_options(&self) -> Result<FabricOptions, ConfigError> {
        let mut options = FabricOptions::default();
        options.kind = self.fabric;
        options.cluster = self.cluster.clone();
        options.channels = self.channels;
        options.interface = self.interface.clone();
        options.peers = self.peers.clone();
        options.port = self.port;
        options.group = self.group;
        options.mtu = self.mtu;
        options.ipv6 = self.ipv6;
        options.multicast = self.multicast;
        options.offload = self.offload;
        options.ttl = self.ttl;
        options.provider = self.provider.clone();
        options.shm_dir = self.shm_dir.clone();
        let key = self.key_file.as_deref().map(Key::read).transpose();
        options.key = key.map_err(|error| ConfigError::new(error.to_string()))?;
        Ok(options)
    }

    /// The built-in GAKs, set up with this seed. This reads the profile and the map file.
    pub fn registry(&self) -> Result<Registry, ConfigError> {
        let mut options = Options::default();
        options.seed = self.seed;
        options.profile = sources::parse_file("profile", &self.profile, Profile::from_bytes)?;
        options.map = sources::parse_file("map", &self.map, |bytes| {
            let maps = MapFile::from_bytes(bytes)?;
            maps.check(&Limits::new(self.channels)).map(|()| maps)
        })?;
        Ok(Registry::new(options))
    }
}

fn check_name(name: &str) -> Result<(), String> {
    match name.len() {
        0 => Err("it is empty".into()),
        len if len > MAX_NAME_BYTES => {
            Err(format!("{len} bytes is too long; the limit is {MAX_NAME_BYTES}"))
        }
        _ if name.contains(char::is_control) => Err(format!("{name:?} has a control character")),
        _ => Ok(()),
    }
}

fn check_range<T>(value: T, range: RangeInclusive<T>) -> Result<(), String>
where
    T: PartialOrd + std::fmt::Debug,
{
    if value < *range.start() {
        Err(format!("{value:?} is too small; the least is {:?}", range.start()))
    } else if value > *range.end() {
        Err(format!("{value:?} is too large; the most is {:?}", range.end()))
    } else {
        Ok(())
    }
}

fn check_costs(costs: &Costs) -> Result<(), String> {
    let mut named = value::COST_KEYS.into_iter().zip(value::cost_values(costs));
    if let Some((key, cost)) = named.find(|(_, cost)| !(0.0..=1e12).contains(cost)) {
        return Err(format!("{key} is {cost}; a cost is from 0 to 1e12"));
    }
    if costs.send_ns(1.0) == 0.0 || costs.receive_ns(1.0) == 0.0 {
        return Err("sending and receiving must each cost something".into());
    }
    Ok(())
}
