//! Which tags an identity may read and write.

use std::fmt;
use std::ops::RangeInclusive;

use gak::{Tag, TagSet};

use super::KeysError;

const EVERY_TAG: RangeInclusive<Tag> = Tag(0)..=Tag(u64::MAX);

/// The tags that an identity may subscribe to, and those that it may publish on.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Rights {
    pub(crate) read: TagSet,
    pub(crate) write: TagSet,
    /// The two lists as they were written, since a name cannot be had back from its tag.
    spelling: Option<(String, String)>,
}

impl Rights {
    /// Rights to every tag.
    pub fn all() -> Self {
        Self::new(TagSet::from_iter([EVERY_TAG]), TagSet::from_iter([EVERY_TAG]))
    }

    /// Rights to these tags.
    pub fn new(read: TagSet, write: TagSet) -> Self {
        Self { read, write, spelling: None }
    }

    /// Reads two lists such as `7, 100-199, orders`, `all` or `none`.
    pub fn parse(read: &str, write: &str) -> Result<Self, KeysError> {
        let spelling = Some((read.trim().to_owned(), write.trim().to_owned()));
        Ok(Self { read: parse_list(read)?, write: parse_list(write)?, spelling })
    }

    /// The tags that may be subscribed to.
    pub fn read(&self) -> &TagSet {
        &self.read
    }

    /// The tags that may be published on.
    pub fn write(&self) -> &TagSet {
        &self.write
    }

    /// The read list and the write list, in the form that [`parse`](Self::parse) takes.
    pub fn lists(&self) -> (String, String) {
        let numbers = || (Ranges(&self.read).list(), Ranges(&self.write).list());
        self.spelling.clone().unwrap_or_else(numbers)
    }
}

fn parse_list(list: &str) -> Result<TagSet, KeysError> {
    let items = list.split([',', ';']).map(str::trim);
    items.filter(|i| !i.is_empty() && !i.eq_ignore_ascii_case("none")).map(parse_item).collect()
}

fn parse_item(item: &str) -> Result<RangeInclusive<Tag>, KeysError> {
    if item.eq_ignore_ascii_case("all") || item == "*" {
        return Ok(EVERY_TAG);
    }
    if item.contains(char::is_alphabetic) {
        return Ok(Tag::named(item)..=Tag::named(item));
    }
    let (first, last) = item.split_once('-').unwrap_or((item, item));
    match (first.trim().parse(), last.trim().parse()) {
        (Ok(first), Ok(last)) if first <= last => Ok(Tag(first)..=Tag(last)),
        _ => Err(KeysError::Invalid(format!(
            "{item:?} is not a tag, a name or a rising range such as 100-199"
        ))),
    }
}

/// A set of tags for people to read. It displays its first few ranges.
pub(crate) struct Ranges<'a>(pub(crate) &'a TagSet);

impl Ranges<'_> {
    fn first(&self, count: usize) -> String {
        let item = |range: RangeInclusive<Tag>| match range.into_inner() {
            (Tag(0), Tag(u64::MAX)) => "all".to_owned(),
            (first, last) if first == last => first.to_string(),
            (first, last) => format!("{first}-{last}"),
        };
        let items: Vec<_> = self.0.ranges().take(count).map(item).collect();
        if items.is_empty() { "none".to_owned() } else { items.join(", ") }
    }

    fn list(&self) -> String {
        self.first(usize::MAX)
    }

    /// Says that these tags are outside the `allowed` ones.
    pub(crate) fn forbidden(&self, verb: &str, allowed: &TagSet) -> String {
        let tags = if self.0.len() == 1 { "tag" } else { "tags" };
        format!("no right to {verb} {tags} {self}; this identity may {verb}: {}", Ranges(allowed))
    }
}

impl fmt::Display for Ranges<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SHOWN: usize = 6;
        let more = if self.0.ranges().len() > SHOWN { " and more" } else { "" };
        write!(f, "{}{more}", self.first(SHOWN))
    }
}
