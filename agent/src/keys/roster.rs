//! `identities.toml`: who may attach, and with which rights.

use std::collections::HashSet;

use serde::Deserialize;

use super::Rights;

const VERSION: u32 = 1;

pub(super) const PREAMBLE: &str = "\
# Who may attach to an agent that uses this directory. Agents notice edits within a second.
# `read` and `write` are \"all\", \"none\" or a list such as \"7, 100-199, orders\".
version = 1
";

/// One certificate that the authority has issued.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Identity {
    /// What logs and metrics call it.
    pub name: String,
    /// The SHA-256 of the certificate, in hexadecimal.
    pub fingerprint: String,
    /// What it may read and write.
    pub rights: Rights,
    /// Whether it has been revoked.
    pub revoked: bool,
}

/// The identities that an authority has issued. A certificate that is not here is refused.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Roster {
    identities: Vec<Identity>,
}

#[derive(Deserialize)]
struct Versioned {
    version: u32,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RosterFile {
    #[serde(rename = "version")]
    _version: u32,
    #[serde(default)]
    identity: Vec<Listing>,
    #[serde(default)]
    revoked: Vec<Revocation>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Listing {
    name: String,
    fingerprint: String,
    #[serde(default)]
    read: String,
    #[serde(default)]
    write: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Revocation {
    name: String,
    fingerprint: String,
}

impl Roster {
    /// Reads the contents of an `identities.toml`. The error names the place.
    pub(crate) fn parse(bytes: &[u8]) -> Result<Self, String> {
        let text = gak::text::decode(bytes).map_err(|error| error.to_string())?;
        let Versioned { version } = toml::from_str(&text).map_err(|error| error.to_string())?;
        if version != VERSION {
            return Err(format!("is of version {version}; this gak reads version {VERSION}"));
        }
        let file: RosterFile = toml::from_str(&text).map_err(|error| error.to_string())?;
        let revoked = file.revoked.iter().map(|entry| fingerprint(&entry.name, &entry.fingerprint));
        let revoked: HashSet<String> = revoked.collect::<Result<_, _>>()?;

        let mut seen = HashSet::new();
        let identity = |Listing { name, fingerprint: written, read, write }| {
            let fingerprint = fingerprint(&name, &written)?;
            if !seen.insert(fingerprint.clone()) {
                return Err(format!("identity {name:?}: its fingerprint is listed twice"));
            }
            let rights = Rights::parse(&read, &write);
            let rights = rights.map_err(|error| format!("identity {name:?}: {error}"))?;
            Ok(Identity { revoked: revoked.contains(&fingerprint), name, fingerprint, rights })
        };
        Ok(Self { identities: file.identity.into_iter().map(identity).collect::<Result<_, _>>()? })
    }

    /// Every identity, in the order of issue.
    pub fn iter(&self) -> impl Iterator<Item = &Identity> {
        self.identities.iter()
    }

    pub(super) fn current(&self, name: &str) -> Option<&Identity> {
        self.iter().find(|identity| identity.name == name && !identity.revoked)
    }

    /// The identity behind a certificate, or why it may not attach.
    pub(crate) fn admit(&self, fingerprint: &str) -> Result<&Identity, String> {
        match self.iter().find(|identity| identity.fingerprint == fingerprint) {
            Some(Identity { revoked: true, name, .. }) => {
                Err(format!("the certificate of \"{name}\" has been revoked"))
            }
            Some(identity) => Ok(identity),
            None => Err(format!("the certificate is not listed in the agent's {}", super::ROSTER)),
        }
    }
}

/// Takes the form that `openssl x509 -fingerprint -sha256` prints, too.
fn fingerprint(name: &str, written: &str) -> Result<String, String> {
    let digits = written.trim().replace(':', "").to_ascii_lowercase();
    if digits.len() == 64 && digits.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        return Ok(digits);
    }
    Err(format!("identity {name:?}: a fingerprint is 64 hexadecimal digits, not {written:?}"))
}

pub(super) fn listing(name: &str, fingerprint: &str, rights: &Rights) -> String {
    let (read, write) = rights.lists();
    let pairs = [("name", name), ("fingerprint", fingerprint), ("read", &read), ("write", &write)];
    table("identity", &pairs)
}

pub(super) fn revocation(identity: &Identity) -> String {
    table("revoked", &[("name", &identity.name), ("fingerprint", &identity.fingerprint)])
}

fn table(kind: &str, pairs: &[(&str, &str)]) -> String {
    let line = |&(key, value): &(&str, &str)| format!("{key} = {}\n", toml::Value::from(value));
    format!("\n[[{kind}]]\n{}", pairs.iter().map(line).collect::<String>())
}
