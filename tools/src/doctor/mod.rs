//! Checks a host and its network, and says how to fix what is wrong.
//!
//! Doctors that run at the same time on several hosts find each other and test the paths between
//! them. A doctor sends only through the interface in its [`Config`], and changes no setting.

mod host;
mod interface;
mod paths;
mod probe;
mod querier;
mod sockets;
mod survey;

use std::fmt;
use std::time::Duration;

use gak_fabrics::{FabricKind, FabricOptions, Footprint};
use gak_node::{Config, ConfigError};
use serde::Serialize;

/// How to run the checks.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// How long to listen for other hosts and for a querier.
    pub wait: Duration,
    /// The UDP port on which doctors talk to each other.
    pub port: u16,
    /// How often the network's querier should ask. A longer silence proves that there is none.
    pub query_interval: Duration,
}

impl Default for Options {
    fn default() -> Self {
        // 125 s is the default of RFC 3376, section 8.2.
        Self {
            wait: Duration::from_secs(3),
            port: 19_999,
            query_interval: Duration::from_secs(125),
        }
    }
}

/// How a check came out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Verdict {
    /// All is well.
    Ok,
    /// The check does not apply, or could not tell.
    Skip,
    /// A cluster will run, but worse than it could.
    Warn,
    /// A cluster will not run as configured.
    Fail,
}

/// One thing that a check found.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Finding {
    /// Which check, such as `multicast`.
    check: &'static str,
    /// How it came out.
    pub verdict: Verdict,
    /// What was seen.
    detail: String,
    /// What to do about it.
    fix: Option<String>,
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let verdict = match self.verdict {
            Verdict::Ok => "ok",
            Verdict::Skip => "skip",
            Verdict::Warn => "WARN",
            Verdict::Fail => "FAIL",
        };
        write!(f, "{verdict:<5} {:<14} {}", self.check, self.detail)?;
        self.fix.iter().try_for_each(|fix| write!(f, "\n{:21}fix: {fix}", ""))
    }
}

/// Makes the findings of the check with this name.
#[derive(Clone, Copy)]
struct Check(&'static str);

impl Check {
    fn found(self, verdict: Verdict, detail: impl Into<String>) -> Finding {
        Finding { check: self.0, verdict, detail: detail.into(), fix: None }
    }

    fn ok(self, detail: impl Into<String>) -> Finding {
        self.found(Verdict::Ok, detail)
    }

    fn skip(self, detail: impl Into<String>) -> Finding {
        self.found(Verdict::Skip, detail)
    }

    fn warn(self, detail: impl Into<String>, fix: impl Into<String>) -> Finding {
        Finding { fix: Some(fix.into()), ..self.found(Verdict::Warn, detail) }
    }

    fn fail(self, detail: impl Into<String>, fix: impl Into<String>) -> Finding {
        Finding { fix: Some(fix.into()), ..self.found(Verdict::Fail, detail) }
    }
}

/// Runs every check. It takes about [`Options::wait`].
pub fn examine(config: &Config, options: &Options) -> Result<Vec<Finding>, ConfigError> {
    let fabric = config.fabric_options()?;
    let mut findings = Vec::new();
    if matches!(fabric.kind, FabricKind::Multicast | FabricKind::Mixed) {
        let (finding, footprint) = interface::check(&fabric);
        findings.push(finding);
        match footprint {
            Some(footprint) => findings.extend(network(&fabric, &footprint, options)),
            None => findings.push(Check("network").skip("not checked without an interface")),
        }
    } else {
        findings.push(Check("network").skip(format!("the {} fabric is not UDP's", fabric.kind)));
    }
    findings.push(host::shared_memory(&fabric));
    findings.extend(host::rdma(&fabric));
    Ok(findings)
}

fn network(fabric: &FabricOptions, footprint: &Footprint, options: &Options) -> Vec<Finding> {
    let mut findings = vec![interface::mtu(fabric, footprint)];
    findings.extend(host::sockets(fabric, footprint));
    let listener = querier::Listener::open(footprint);
    let survey = survey::run(fabric, footprint, options);
    match &survey {
        Ok(survey) => findings.extend(paths::judge(survey, fabric, footprint, options)),
        Err(cause) => findings.push(paths::MULTICAST.fail(
            format!("cannot probe: {cause}"),
            "mend what failed above, or choose another port with --probe-port on every host",
        )),
    }
    findings.push(listener.judge(fabric, footprint, options));
    findings
}

#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(bytes: &[u8]) {
    assert!(probe::Probe::decode(bytes).is_none_or(|probe| bytes.starts_with(&probe.encode())));
    let _ = [false, true].map(|ipv6| querier::is_query(bytes, ipv6));
    querier::speaks_old_igmp(&String::from_utf8_lossy(bytes), 1);
}
