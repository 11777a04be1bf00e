//! A directory of keys: one authority, the identities that it has signed, and their rights.

mod rights;
mod roster;
mod tls;

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose,
};

pub(crate) use rights::Ranges;
pub use rights::Rights;
pub use roster::{Identity, Roster};
pub(crate) use tls::Credentials;

const AUTHORITY: &str = "authority";
pub(crate) const AGENT: &str = "agent";
pub(crate) const CONTROLLER: &str = "controller";
const ROSTER: &str = "identities.toml";
const DAY: Duration = Duration::from_secs(86_400);
const CENTURY: Duration = Duration::from_secs(36_500 * 86_400);
const MAX_FILE_BYTES: u64 = 16 << 20;

/// Why keys could not be made, read or changed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum KeysError {
    /// A file could not be read or written, or holds something else.
    #[error("{}: {reason}", path.display())]
    File {
        /// The file.
        path: PathBuf,
        /// What is wrong with it.
        reason: String,
    },
    /// A name, a host or a list of tags is not acceptable.
    #[error("{0}")]
    Invalid(String),
}

impl KeysError {
    fn file(path: &Path, reason: impl ToString) -> Self {
        Self::File { path: path.to_owned(), reason: reason.to_string() }
    }
}

impl From<rcgen::Error> for KeysError {
    fn from(error: rcgen::Error) -> Self {
        Self::Invalid(format!("cannot make a certificate: {error}"))
    }
}

/// What a new identity may do, and until when.
#[derive(Clone, Debug)]
pub struct Grant {
    rights: Rights,
    hosts: Vec<String>,
    until: SystemTime,
}

impl Grant {
    /// A controller with these rights, for a year.
    pub fn new(rights: Rights) -> Self {
        Self { rights, hosts: Vec::new(), until: SystemTime::now() + 365 * DAY }
    }

    /// Lets the identity serve as an agent too, under these host names and addresses.
    pub fn hosts(self, hosts: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { hosts: hosts.into_iter().map(Into::into).collect(), ..self }
    }

    /// When the certificate expires.
    pub fn until(self, until: SystemTime) -> Self {
        Self { until: until.min(SystemTime::now() + CENTURY), ..self }
    }
}

/// A directory of keys.
#[derive(Clone, Debug)]
pub struct Keys {
    directory: PathBuf,
}

impl Keys {
    /// The keys in a directory. Nothing is read until it is needed.
    pub fn at(directory: impl Into<PathBuf>) -> Self {
        Self { directory: directory.into() }
    }

    /// Writes an authority and two identities, `agent` and `controller`, both by `grant`.
    /// A grant without hosts makes the agent good for loopback. Nothing is overwritten.
    pub fn create(directory: impl Into<PathBuf>, grant: &Grant) -> Result<Self, KeysError> {
        let keys = Self::at(directory);
        let mut agent = grant.clone();
        if agent.hosts.is_empty() {
            agent = agent.hosts(["127.0.0.1", "::1", "localhost"]);
        }
        identity_params(AGENT, &agent)?;
        keys.make_room(&[AUTHORITY, AGENT, CONTROLLER])?;

        let key = KeyPair::generate()?;
        let certificate = authority_params(&key).self_signed(&key)?;
        keys.write_pair(AUTHORITY, &certificate.pem(), &key)?;
        write(&keys.roster_path(), roster::PREAMBLE, 0o644)?;
        keys.issue(AGENT, &agent)?;
        keys.issue(CONTROLLER, &Grant { hosts: Vec::new(), ..grant.clone() })?;
        Ok(keys)
    }

    /// Signs a new identity and lists it. Running agents notice within a second.
    pub fn issue(&self, name: &str, grant: &Grant) -> Result<(), KeysError> {
        let params = identity_params(name, grant)?;
        let _lock = self.lock()?;
        if self.roster()?.current(name).is_some() {
            return Err(KeysError::Invalid(format!(
                "identity \"{name}\" exists already; revoke it first to replace it"
            )));
        }
        let path = self.key_path(AUTHORITY);
        let signer = KeyPair::from_pem(&read(&path)?).map_err(|e| KeysError::file(&path, e))?;
        let key = KeyPair::generate()?;
        let certificate =
            params.signed_by(&key, &Issuer::new(authority_params(&signer), signer))?;
        self.write_pair(name, &certificate.pem(), &key)?;
        self.append(&roster::listing(name, &digest(certificate.der()), &grant.rights))
    }

    /// Revokes an identity. Running agents disconnect it within a second.
    pub fn revoke(&self, name: &str) -> Result<(), KeysError> {
        let _lock = self.lock()?;
        let roster = self.roster()?;
        let Some(identity) = roster.current(name) else {
            let names: Vec<_> = roster.iter().filter(|i| !i.revoked).map(|i| &*i.name).collect();
            return Err(KeysError::Invalid(format!(
                "no identity \"{name}\" to revoke; those in force are {}",
                names.join(", ")
            )));
        };
        self.append(&roster::revocation(identity))
    }

    /// Copies what one identity's machine needs, and no other secret, into another directory.
    pub fn export(&self, name: &str, directory: impl Into<PathBuf>) -> Result<(), KeysError> {
        check_name(name)?;
        let to = Self::at(directory);
        to.make_room(&[AUTHORITY, name])?;
        write(&to.key_path(name), &read(&self.key_path(name))?, 0o600)?;
        for name in [name, AUTHORITY] {
            write(&to.certificate_path(name), &read(&self.certificate_path(name))?, 0o644)?;
        }
        Ok(())
    }

    /// Every identity that was issued.
    pub fn roster(&self) -> Result<Roster, KeysError> {
        let path = self.roster_path();
        Roster::parse(read(&path)?.as_bytes()).map_err(|reason| KeysError::file(&path, reason))
    }

    /// The identity to use: the one asked for, or else the usual one, or else the only one here.
    fn choose(&self, asked: Option<&str>, usual: &str) -> Result<String, KeysError> {
        let entries = fs::read_dir(&self.directory).map_err(|error| {
            KeysError::file(&self.directory, format!("{error}; `gak agent keys DIR` makes keys"))
        })?;
        let mut names: Vec<String> = entries
            .filter_map(|entry| entry.ok()?.file_name().into_string().ok())
            .filter_map(|file| file.strip_suffix(".pem").map(str::to_owned))
            .filter(|name| name != AUTHORITY)
            .collect();
        names.sort();
        let name = asked.unwrap_or(usual);
        let here = match names.as_slice() {
            all if all.iter().any(|other| other == name) => return Ok(name.to_owned()),
            [only] if asked.is_none() => return Ok(only.clone()),
            [] => "agents accept nobody without one: `gak agent issue` makes it".to_owned(),
            others => format!("the identities here are {}", others.join(", ")),
        };
        Err(KeysError::file(&self.directory, format!("no certificate {name}.pem; {here}")))
    }

    pub(crate) fn roster_path(&self) -> PathBuf {
        self.directory.join(ROSTER)
    }

    fn certificate_path(&self, name: &str) -> PathBuf {
        self.directory.join(format!("{name}.pem"))
    }

    fn key_path(&self, name: &str) -> PathBuf {
        self.directory.join(format!("{name}.key"))
    }

    fn make_room(&self, names: &[&str]) -> Result<(), KeysError> {
        fs::create_dir_all(&self.directory).map_err(|e| KeysError::file(&self.directory, e))?;
        let pairs = names.iter().flat_map(|n| [self.certificate_path(n), self.key_path(n)]);
        match pairs.chain([self.roster_path()]).find(|path| path.exists()) {
            Some(path) => Err(KeysError::file(&path, "exists already; choose another directory")),
            None => Ok(()),
        }
    }

    fn write_pair(&self, name: &str, certificate: &str, key: &KeyPair) -> Result<(), KeysError> {
        write(&self.key_path(name), &key.serialize_pem(), 0o600)?;
        write(&self.certificate_path(name), certificate, 0o644)
    }

    /// The roster only ever grows, which keeps its owner's comments and layout.
    fn append(&self, text: &str) -> Result<(), KeysError> {
        let path = self.roster_path();
        write(&path, &(read(&path)? + text), 0o644)
    }

    fn lock(&self) -> Result<File, KeysError> {
        File::open(&self.directory)
            .and_then(|directory| directory.lock().map(|()| directory))
            .map_err(|error| KeysError::file(&self.directory, error))
    }
}

/// The authority's name derives from its key, so that signing needs no certificate parser, and so
/// that another authority's certificates are reported as foreign rather than as forged.
fn authority_params(key: &KeyPair) -> CertificateParams {
    let mut params = CertificateParams::default();
    let name = format!("gak authority {}", &digest(key.public_key_raw())[..16]);
    describe(&mut params, &name, SystemTime::now() + CENTURY);
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    params
}

fn identity_params(name: &str, grant: &Grant) -> Result<CertificateParams, KeysError> {
    check_name(name)?;
    for host in &grant.hosts {
        rustls::pki_types::ServerName::try_from(host.as_str()).map_err(|_| {
            KeysError::Invalid(format!("\"{host}\" is not a host name or an address (omit ports)"))
        })?;
    }
    let mut params = CertificateParams::new(grant.hosts.clone())?;
    describe(&mut params, name, grant.until);
    params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
    if !grant.hosts.is_empty() {
        params.extended_key_usages.push(ExtendedKeyUsagePurpose::ServerAuth);
    }
    Ok(params)
}

fn describe(params: &mut CertificateParams, name: &str, until: SystemTime) {
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, name);
    // A day's grace for machines whose clocks run behind.
    params.not_before = (until.min(SystemTime::now()) - DAY).into();
    params.not_after = until.into();
}

/// Names become file names and metric labels.
fn check_name(name: &str) -> Result<(), KeysError> {
    let plain = name.chars().all(|c| c.is_alphanumeric() || "-_.".contains(c));
    let reserved = name.eq_ignore_ascii_case(AUTHORITY);
    if plain && !reserved && name.len() <= 64 && name.starts_with(char::is_alphanumeric) {
        return Ok(());
    }
    Err(KeysError::Invalid(format!(
        "{name:?} cannot name an identity: use up to 64 letters, digits, '-', '_' and '.', \
         starting with a letter or digit, and not \"{AUTHORITY}\""
    )))
}

/// SHA-256 in hexadecimal. Of a certificate, this is its fingerprint.
pub(crate) fn digest(bytes: &[u8]) -> String {
    let digest = ring::digest::digest(&ring::digest::SHA256, bytes);
    digest.as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
}

fn read(path: &Path) -> Result<String, KeysError> {
    let failed = |error: io::Error| KeysError::file(path, error);
    if fs::metadata(path).map_err(failed)?.len() > MAX_FILE_BYTES {
        return Err(KeysError::file(path, format!("is larger than {MAX_FILE_BYTES} bytes")));
    }
    let bytes = fs::read(path).map_err(failed)?;
    Ok(gak::text::decode(&bytes).map_err(|error| KeysError::file(path, error))?.into_owned())
}

/// Replaces a file in one step, since agents may be reading it.
fn write(path: &Path, text: &str, mode: u32) -> Result<(), KeysError> {
    let draft = path.with_added_extension(format!("{}.new", std::process::id()));
    let write = || {
        let mut file = OpenOptions::new().write(true).create_new(true).mode(mode).open(&draft)?;
        file.write_all(text.as_bytes())?;
        fs::rename(&draft, path)
    };
    write().map_err(|error| KeysError::file(path, error))
}
