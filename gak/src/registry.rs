//! GAKs by name.

use std::fmt;
use std::sync::Arc;

use crate::gaks::BUILT_IN;
use crate::{Gak, MapFile, Profile};

/// The GAK that a cluster runs unless told otherwise.
pub const DEFAULT_GAK: &str = "cover";

/// What the built-in GAKs are made from.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// The seed of every random choice.
    pub seed: u64,
    /// The traffic that the fixed GAKs plan for.
    pub profile: Option<Profile>,
    /// The maps of `static`. Feedback GAKs that route by value start from the first.
    pub map: Option<MapFile>,
}

/// Why a GAK could not be made.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum GakError {
    /// No GAK has that name.
    #[error("no GAK is named {name:?}{}; the GAKs are {}", hint(name, known), known.join(", "))]
    Unknown {
        /// The name asked for.
        name: String,
        /// The names that exist.
        known: Vec<String>,
    },
    /// The GAK plans from a profile, and there is none.
    #[error("the GAK {0:?} plans from a traffic profile; set `profile` to a profile's file")]
    NeedsProfile(String),
    /// The GAK reads its map from a file, and there is none.
    #[error("the GAK {0:?} takes its map from a file; set `map` to a map's file")]
    NeedsMap(String),
}

fn hint(name: &str, known: &[String]) -> String {
    let name: String = name.chars().take(64).flat_map(char::to_lowercase).collect();
    let scored = known.iter().map(|known| (strsim::jaro_winkler(&name, known), known));
    match scored.max_by(|a, b| a.0.total_cmp(&b.0)) {
        Some((likeness, nearest)) if likeness > 0.8 => format!(" (did you mean {nearest:?}?)"),
        _ => String::new(),
    }
}

/// The file that a built-in GAK lacks.
pub(crate) enum Missing {
    Profile,
    Map,
}

/// A built-in GAK, or why there is none.
pub(crate) type Made = Result<Box<dyn Gak>, Missing>;

#[derive(Clone)]
struct Entry {
    name: String,
    make: Arc<dyn Fn(&Options) -> Made + Send + Sync>,
}

/// Makes GAKs by name: the built-in ones, and any that an application adds.
#[derive(Clone)]
pub struct Registry {
    options: Arc<Options>,
    entries: Vec<Entry>,
}

impl Registry {
    /// A registry of every built-in GAK.
    pub fn new(options: Options) -> Self {
        let entries = BUILT_IN
            .iter()
            .map(|&(name, make)| Entry { name: name.to_owned(), make: Arc::new(make) });
        Self { options: Arc::new(options), entries: entries.collect() }
    }

    /// Adds a GAK, in place of any that has the same name.
    pub fn register(
        &mut self,
        name: impl Into<String>,
        make: impl Fn() -> Box<dyn Gak> + Send + Sync + 'static,
    ) -> &mut Self {
        let name = name.into();
        self.entries.retain(|entry| entry.name != name);
        self.entries.push(Entry { name, make: Arc::new(move |_| Ok(make())) });
        self
    }

    /// Makes a fresh GAK.
    pub fn create(&self, name: &str) -> Result<Box<dyn Gak>, GakError> {
        let entry = self.entries.iter().find(|entry| entry.name == name);
        let entry = entry.ok_or_else(|| GakError::Unknown {
            name: name.to_owned(),
            known: self.names().map(str::to_owned).collect(),
        })?;
        (entry.make)(&self.options).map_err(|missing| match missing {
            Missing::Profile => GakError::NeedsProfile(name.to_owned()),
            Missing::Map => GakError::NeedsMap(name.to_owned()),
        })
    }

    /// The name of every GAK, the built-in ones first.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.entries.iter().map(|entry| entry.name.as_str())
    }
}

impl Default for Registry {
    fn default() -> Self {
        Self::new(Options::default())
    }
}

impl fmt::Debug for Registry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.names()).finish()
    }
}
