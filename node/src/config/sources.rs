//! Where settings come from: a file, the environment, and text such as a flag's.

use std::ffi::OsString;
use std::fmt::Display;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use toml::de::{DeTable, DeValue};
use toml::{Table, Value};

use super::error::{ConfigError, excerpt, misspelt};
use super::value::{COST_KEYS, Setting};
use super::{Config, FIELDS};

/// The version of the file format. A file that states none is taken to have this one.
const VERSION: u64 = 1;
const MAX_FILE_BYTES: u64 = 1 << 20;
const MAX_PLAN_FILE_BYTES: u64 = 256 << 20;

impl Config {
    /// The defaults, overridden by a TOML file, overridden by `GAK_*` environment variables.
    ///
    /// With no `path`, the file is the one that `GAK_CONFIG` names, if any. Relative paths in
    /// the file start at its folder.
    pub fn load(path: Option<&Path>) -> Result<Self, ConfigError> {
        let named = std::env::var_os("GAK_CONFIG").filter(|path| !path.is_empty());
        let mut config = match path.or(named.as_deref().map(Path::new)) {
            Some(path) => Self::from_file(path).map_err(|error| error.within(path.display()))?,
            None => Self::default(),
        };
        config.set_from_variables(std::env::vars_os())?;
        Ok(config)
    }

    fn from_file(path: &Path) -> Result<Self, ConfigError> {
        let mut config = Self::from_toml(read(path, MAX_FILE_BYTES).map_err(ConfigError::new)?)?;
        let folder = path.parent().unwrap_or(Path::new(""));
        for file in
            [&mut config.key_file, &mut config.profile, &mut config.map, &mut config.shm_dir]
        {
            *file = file.take().map(|file| folder.join(file));
        }
        Ok(config)
    }

    /// The defaults, overridden by a TOML document in UTF-8 or UTF-16.
    pub fn from_toml(document: impl AsRef<[u8]>) -> Result<Self, ConfigError> {
        let text = gak::text::decode(document.as_ref())
            .map_err(|error| ConfigError::new(error.to_string()))?;
        let syntax = |error| syntax_error(&text, &error);
        let values: Table = text.parse().map_err(syntax)?;
        // The same again, for the places of the keys.
        let places = DeTable::parse(&text).map_err(syntax)?.into_inner();
        let mut places: Vec<_> = places.iter().collect();
        places.sort_by_key(|(key, _)| (normal(key.get_ref()) != "version", key.span().start));

        let mut config = Self::default();
        let mut seen = Vec::new();
        for (written, inside) in places {
            let Some(value) = values.get(written.get_ref().as_ref()) else { continue };
            let key = normal(written.get_ref());
            let outcome = if seen.contains(&key) {
                Err(ConfigError::of(&key, "it is set twice"))
            } else if key == "version" {
                check_version(value)
            } else if value.is_table() && misspelt(&key, ["costs"].into_iter()).is_none() {
                let key = excerpt(&key);
                Err(ConfigError::new(format!(
                    "there is no section [{key}]; put its keys at the top"
                )))
            } else {
                config.set_value(&key, value)
            };
            let stray = if key == "costs" { stray_cost(inside.get_ref()) } else { None };
            outcome.map_err(|error| error.at(&text, stray.unwrap_or(written.span().start)))?;
            seen.push(key);
        }
        Ok(config)
    }

    /// Every setting with its line of help, as [`from_toml`](Self::from_toml) reads them.
    pub fn to_toml(&self) -> String {
        let mut text = format!("version = {VERSION}\n");
        for field in FIELDS {
            let setting = match (field.get)(self) {
                Some(value) => format!("{} = {value}", field.key),
                None => format!("# {} =", field.key),
            };
            text += &format!("\n#{}\n{setting}\n", field.help);
        }
        text
    }

    /// Changes one setting, given as in an environment variable: `set("host_timeout", "2s")`.
    ///
    /// An empty value unsets a setting that is optional. On failure nothing changes.
    pub fn set(&mut self, key: &str, value: &str) -> Result<(), ConfigError> {
        self.set_value(&normal(key), &value.into())
    }

    fn set_value(&mut self, key: &str, value: &Value) -> Result<(), ConfigError> {
        let field = FIELDS.iter().find(|field| field.key == key);
        let field = field.ok_or_else(|| ConfigError::unknown(key, keys()))?;
        let mut changed = self.clone();
        (field.set)(&mut changed, value).map_err(|problem| ConfigError::of(key, problem))?;
        changed.check(key)?;
        *self = changed;
        Ok(())
    }

    /// A `GAK_*` variable that resembles no key is someone else's, such as a job script's.
    pub(super) fn set_from_variables(
        &mut self,
        variables: impl Iterator<Item = (OsString, OsString)>,
    ) -> Result<(), ConfigError> {
        for (name, value) in variables {
            let Some(name) = name.to_str() else { continue };
            let Some(key) = name.strip_prefix("GAK_").map(normal) else { continue };
            let Some(meant) = misspelt(&key, keys()) else { continue };
            let outcome = match value.to_str() {
                _ if meant != key => Err(ConfigError::new(format!(
                    "unknown variable; did you mean GAK_{}?",
                    meant.to_uppercase()
                ))),
                // Kubernetes sets this in every pod of a namespace that has a service named gak.
                Some(link) if key == "port" && link.contains("://") => Ok(()),
                Some(value) => self.set(&key, value),
                None => Err(ConfigError::new("its value is not UTF-8")),
            };
            outcome.map_err(|error| error.within(name))?;
        }
        Ok(())
    }
}

fn keys() -> impl Iterator<Item = &'static str> + Clone {
    FIELDS.iter().map(|field| field.key)
}

/// Keys are the same in any letter case, and with a flag's hyphens.
pub(super) fn normal(key: &str) -> String {
    key.to_lowercase().replace('-', "_")
}

fn check_version(version: &Value) -> Result<(), ConfigError> {
    if u64::read(version) == Ok(VERSION) {
        return Ok(());
    }
    let found = excerpt(&version.to_string());
    Err(ConfigError::of("version", format!("this release reads version {VERSION}, not {found}")))
}

/// Where the first key of `[costs]` that is not a cost starts.
fn stray_cost(costs: &DeValue<'_>) -> Option<usize> {
    let mut keys = costs.as_table()?.keys();
    Some(keys.find(|key| !COST_KEYS.contains(&normal(key.get_ref()).as_str()))?.span().start)
}

fn syntax_error(text: &str, error: &toml::de::Error) -> ConfigError {
    let Some(span) = error.span() else { return ConfigError::new(error.message()) };
    let start = text.get(..span.start).and_then(|before| before.rfind('\n')).map_or(0, |at| at + 1);
    let line = excerpt(text[start..].lines().next().unwrap_or_default().trim());
    let line = line.replace(char::is_control, " ");
    ConfigError::new(format!("{}, in: {line}", error.message())).at(text, span.start)
}

fn read(path: &Path, max_bytes: u64) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(max_bytes + 1).read_to_end(&mut bytes))
        .map_err(|cause| format!("cannot read it: {cause}"))?;
    if bytes.len() as u64 > max_bytes {
        return Err(format!("it is larger than the limit of {max_bytes} bytes"));
    }
    Ok(bytes)
}

/// Reads the file that the setting `key` names, if it names one.
pub(super) fn parse_file<T, E: Display>(
    key: &str,
    path: &Option<PathBuf>,
    parse: impl FnOnce(&[u8]) -> Result<T, E>,
) -> Result<Option<T>, ConfigError> {
    let Some(path) = path else { return Ok(None) };
    let parsed = read(path, MAX_PLAN_FILE_BYTES)
        .and_then(|bytes| parse(&bytes).map_err(|error| error.to_string()));
    parsed
        .map(Some)
        .map_err(|problem| ConfigError::of(&format!("{key} {}", path.display()), problem))
}
