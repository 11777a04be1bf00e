//! What is wrong with a setting, and where it was given.

use std::fmt;

/// A setting that cannot be used. Its text names the place, the key, and what would be right.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ConfigError {
    source: Option<String>,
    line: Option<usize>,
    problem: String,
}

impl ConfigError {
    pub(super) fn new(problem: impl Into<String>) -> Self {
        Self { source: None, line: None, problem: problem.into() }
    }

    pub(super) fn of(key: &str, problem: impl fmt::Display) -> Self {
        Self::new(format!("{key}: {problem}"))
    }

    pub(super) fn unknown<'a>(key: &str, known: impl Iterator<Item = &'a str> + Clone) -> Self {
        let advice = match nearest(key, known.clone()) {
            Some(meant) => format!("did you mean {meant:?}?"),
            None => format!("the keys are {}", known.collect::<Vec<_>>().join(", ")),
        };
        Self::new(format!("unknown key {:?}; {advice}", excerpt(key)))
    }

    /// Blames a file or a variable.
    pub(super) fn within(self, source: impl fmt::Display) -> Self {
        Self { source: Some(source.to_string()), ..self }
    }

    /// Blames the line of `text` that holds the byte at `offset`.
    pub(super) fn at(self, text: &str, offset: usize) -> Self {
        let breaks = text.bytes().take(offset).filter(|&byte| byte == b'\n').count();
        Self { line: Some(breaks + 1), ..self }
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.source, self.line) {
            (Some(source), Some(line)) => write!(f, "{source}, line {line}: ")?,
            (Some(source), None) => write!(f, "{source}: ")?,
            (None, Some(line)) => write!(f, "line {line}: ")?,
            (None, None) => {}
        }
        f.write_str(&self.problem)
    }
}

impl std::error::Error for ConfigError {}

/// The start of a user's text, short enough for a message.
pub(super) fn excerpt(text: &str) -> String {
    match text.char_indices().nth(60) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.into(),
    }
}

/// The known word that `typed` is a slip of the fingers away from.
pub(super) fn misspelt<'a>(typed: &str, known: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let typed = excerpt(typed);
    known
        .map(|word| (strsim::osa_distance(&typed, word), word))
        .filter(|&(edits, word)| edits <= (word.len() / 4).clamp(1, 3))
        .min()
        .map(|(_, word)| word)
}

/// The known word that `typed` most likely stands for: misspelt, cut short or added to.
fn nearest<'a>(typed: &str, mut known: impl Iterator<Item = &'a str> + Clone) -> Option<&'a str> {
    misspelt(typed, known.clone()).or_else(|| {
        known.find(|word| typed.len() > 2 && (word.contains(typed) || typed.contains(word)))
    })
}
