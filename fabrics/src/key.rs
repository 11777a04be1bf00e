//! The shared key of a closed cluster, and its file.

use std::fmt;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use ring::rand::{SecureRandom, SystemRandom};

const PREFIX: &str = "gak-key-";
const VERSION: &str = "1";
const MAX_FILE_BYTES: usize = 64 * 1024;

/// 256 secret bits. Neither `Debug` nor any error shows them.
#[derive(Clone)]
pub struct Key(pub(crate) [u8; 32]);

/// Why a key could not be made, read or written.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum KeyError {
    /// The text is not a key.
    #[error("{0}; `gak keygen FILE` makes a key file")]
    Malformed(String),
    /// The operating system gave no random bytes.
    #[error("the operating system gave no random bytes")]
    NoRandomness,
    /// The file could not be read or written, or is not a key.
    #[error("key file {}: {cause}", path.display())]
    File {
        /// Which file.
        path: PathBuf,
        /// What is wrong with it.
        cause: io::Error,
    },
}

impl Key {
    /// A new random key.
    pub fn generate() -> Result<Self, KeyError> {
        let mut bytes = [0; 32];
        SystemRandom::new().fill(&mut bytes).map_err(|_| KeyError::NoRandomness)?;
        Ok(Self(bytes))
    }

    /// Reads a key file, with a warning if every user of the machine can read it too.
    pub fn read(path: &Path) -> Result<Self, KeyError> {
        let read = || {
            let (file, mut bytes) = (File::open(path)?, Vec::new());
            (&file).take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes)?;
            let key = Self::parse(&bytes).map_err(io::Error::other)?;
            if file.metadata()?.permissions().mode() & 0o004 != 0 {
                tracing::warn!("every user can read the key file {}; chmod o-r it", path.display());
            }
            Ok(key)
        };
        read().map_err(|cause| KeyError::File { path: path.into(), cause })
    }

    /// Writes a key file that only its owner can read. It never replaces a file.
    pub fn write(&self, path: &Path) -> Result<(), KeyError> {
        let write = || {
            let mut file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
            let written = file.write_all(self.text().as_bytes()).and_then(|()| file.sync_all());
            written.inspect_err(|_| drop(fs::remove_file(path)))
        };
        write().map_err(|cause| KeyError::File { path: path.into(), cause })
    }

    /// Reads the contents of a key file: one key, among blank lines and `#` comments.
    pub fn parse(bytes: &[u8]) -> Result<Self, KeyError> {
        let malformed = KeyError::Malformed;
        if bytes.len() > MAX_FILE_BYTES {
            return Err(malformed(format!("it is longer than {MAX_FILE_BYTES} bytes")));
        }
        let text = gak::text::decode(bytes).map_err(|_| malformed("it is not text".into()))?;
        let mut lines = (text.split('\n').flat_map(|line| line.trim_end().split('\r')))
            .map(|line| line.split('#').next().unwrap_or_default().trim())
            .zip(1..)
            .filter(|(line, _)| !line.is_empty());
        let (line, number) = lines.next().ok_or_else(|| malformed("it holds no key".into()))?;
        let key = Self::from_line(line).map_err(|why| malformed(format!("line {number} {why}")))?;
        match lines.next() {
            Some((_, number)) => Err(malformed(format!("line {number} follows the key"))),
            None => Ok(key),
        }
    }

    fn from_line(line: &str) -> Result<Self, &'static str> {
        let line = line.to_ascii_lowercase();
        let (version, digits) = (line.strip_prefix(PREFIX).and_then(|rest| rest.split_once(':')))
            .ok_or("does not start with `gak-key-1:`")?;
        if version != VERSION {
            return Err("is a key of a version that this release cannot read");
        }
        let digits: Option<Vec<u32>> = digits.trim().chars().map(|c| c.to_digit(16)).collect();
        let digits = digits.filter(|d| d.len() == 64).ok_or("needs 64 hexadecimal digits")?;
        Ok(Self(std::array::from_fn(|at| (digits[2 * at] << 4 | digits[2 * at + 1]) as u8)))
    }

    fn text(&self) -> String {
        let digits: String = self.0.iter().map(|byte| format!("{byte:02x}")).collect();
        format!("{PREFIX}{VERSION}:{digits}\n")
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Key(..)")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_file_is_private_and_never_replaced() {
        let folder = tempfile::tempdir().unwrap();
        let (path, key) = (folder.path().join("key"), Key::generate().unwrap());
        key.write(&path).unwrap();
        assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
        assert!(Key::generate().unwrap().write(&path).is_err());
        assert_eq!(Key::read(&path).unwrap().0, key.0);
    }

    #[test]
    fn a_key_reads_the_same_however_an_editor_saved_it() {
        let key = Key::generate().unwrap();
        let edited = format!("\u{feff}# range\r\n\r\n  {} # new\r\n", key.text().trim());
        let utf16: Vec<u8> = edited.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [edited.as_bytes(), edited.to_uppercase().as_bytes(), &utf16] {
            assert_eq!(Key::parse(bytes).unwrap().0, key.0);
        }
    }

    #[test]
    fn errors_and_debug_never_show_the_key() {
        let key = Key([0xab; 32]);
        let text = key.text();
        assert_eq!(format!("{key:?}"), "Key(..)");
        for (wrong, cause) in [
            (text[..70].to_string(), "line 1 needs 64"),
            (text[10..].to_string(), "line 1 does not start"),
            (text.replace("-1:", "-2:"), "version"),
            (text.repeat(2), "line 2 follows"),
            (String::new(), "no key"),
        ] {
            let error = Key::parse(wrong.as_bytes()).unwrap_err().to_string();
            assert!(error.contains(cause) && !error.contains("abab"), "{error}");
        }
    }

    #[test]
    fn no_damage_to_a_key_file_panics() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..5000 {
            let mut bytes = Key([7; 32]).text().into_bytes();
            for _ in 0..random.usize(1..4) {
                let at = random.usize(..bytes.len());
                bytes[at] = random.u8(..);
            }
            bytes.truncate(random.usize(..150));
            assert!(Key::parse(&bytes).is_err() || bytes.len() >= 74);
        }
    }
}
