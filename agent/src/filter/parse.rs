//! The text of a filter: comparisons, `and`, `or` and brackets.

use std::str::FromStr;

use super::{Comparison, Field, Filter, MAX_COMPARISONS, real_key};
use crate::Error;

const MAX_DEPTH: usize = 16;
const FIELDS: &str = "entity, kind, force, priority, x, y, z, speed or distance(x, y)";

impl FromStr for Filter {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let mut parser = Parser { text, rest: text.trim_start() };
        if parser.rest.is_empty() {
            return Ok(Self::all());
        }
        let filter = parser.alternatives(0)?;
        if !parser.rest.is_empty() {
            return Err(parser.expected("`and`, `or` or the end"));
        }
        Ok(filter)
    }
}

struct Parser<'a> {
    text: &'a str,
    /// Never starts with white space.
    rest: &'a str,
}

impl<'a> Parser<'a> {
    fn alternatives(&mut self, depth: usize) -> Result<Filter, Error> {
        let mut filter = self.conjunction(depth)?;
        while self.keyword("or") || self.symbol("||") {
            filter.clauses.extend(self.conjunction(depth)?.clauses);
            check_size(filter.size())?;
        }
        Ok(filter)
    }

    fn conjunction(&mut self, depth: usize) -> Result<Filter, Error> {
        let mut filter = self.term(depth)?;
        while self.keyword("and") || self.symbol("&&") {
            let next = self.term(depth)?;
            check_size(filter.size() * next.clauses.len() + next.size() * filter.clauses.len())?;
            let joined = |ours: &Vec<_>| -> Vec<_> {
                next.clauses.iter().map(|theirs| [&ours[..], theirs].concat()).collect()
            };
            filter.clauses = filter.clauses.iter().flat_map(joined).collect();
        }
        Ok(filter)
    }

    fn term(&mut self, depth: usize) -> Result<Filter, Error> {
        if depth > MAX_DEPTH {
            return Err(Error::Invalid(format!("filter: brackets nest over {MAX_DEPTH} deep")));
        }
        if self.symbol("(") {
            let inner = self.alternatives(depth + 1)?;
            self.require(")")?;
            return Ok(inner);
        }
        Ok(Filter { clauses: vec![vec![self.comparison()?]] })
    }

    fn comparison(&mut self) -> Result<Comparison, Error> {
        let field = self.field()?;
        let operator = ["==", "!=", "<=", ">=", "<", ">", "="].into_iter().find(|s| self.symbol(s));
        let operator = operator.ok_or_else(|| self.expected("==, !=, <, <=, > or >="))?;
        let key = if field.is_whole() { self.whole()? } else { real_key(self.real()?) };
        let (low, high, within) = match operator {
            "<" => (key, u64::MAX, false),
            ">" => (0, key, false),
            "<=" => (0, key, true),
            ">=" => (key, u64::MAX, true),
            _ => (key, key, operator != "!="),
        };
        Ok(Comparison { field, low, high, within })
    }

    fn field(&mut self) -> Result<Field, Error> {
        if self.keyword("distance") {
            self.require("(")?;
            let x = self.real()?;
            self.require(",")?;
            let y = self.real()?;
            let z = self.symbol(",").then(|| self.real()).transpose()?;
            self.require(")")?;
            return Ok(Field::Distance { x, y, z });
        }
        let fields = [
            ("entity", Field::Entity),
            ("kind", Field::Kind),
            ("force", Field::Force),
            ("priority", Field::Priority),
            ("x", Field::X),
            ("y", Field::Y),
            ("z", Field::Z),
            ("speed", Field::Speed),
        ];
        let found = fields.into_iter().find(|(name, _)| self.keyword(name));
        found.map(|(_, field)| field).ok_or_else(|| self.expected(FIELDS))
    }

    fn whole(&mut self) -> Result<u64, Error> {
        let number = self.word().parse().map_err(|_| self.expected("a whole number"))?;
        self.skip(self.word().len());
        Ok(number)
    }

    fn real(&mut self) -> Result<f64, Error> {
        let number = self.word().parse().ok().filter(|number: &f64| number.is_finite());
        let number = number.ok_or_else(|| self.expected("a number"))?;
        self.skip(self.word().len());
        Ok(number)
    }

    /// The name or number that comes next.
    fn word(&self) -> &'a str {
        let part = |c: char| c.is_alphanumeric() || "_.+-".contains(c);
        self.rest.split(|c| !part(c)).next().unwrap_or_default()
    }

    fn keyword(&mut self, keyword: &str) -> bool {
        self.word().eq_ignore_ascii_case(keyword) && self.skip(keyword.len())
    }

    fn symbol(&mut self, symbol: &str) -> bool {
        self.rest.starts_with(symbol) && self.skip(symbol.len())
    }

    fn skip(&mut self, bytes: usize) -> bool {
        self.rest = self.rest[bytes..].trim_start();
        true
    }

    fn require(&mut self, symbol: &str) -> Result<(), Error> {
        if self.symbol(symbol) { Ok(()) } else { Err(self.expected(&format!("`{symbol}`"))) }
    }

    fn expected(&self, what: &str) -> Error {
        let column = self.text[..self.text.len() - self.rest.len()].chars().count() + 1;
        let next: String = self.rest.chars().take_while(|c| !c.is_whitespace()).take(24).collect();
        let found = if next.is_empty() { "the end".to_owned() } else { format!("{next:?}") };
        Error::Invalid(format!("filter, column {column}: expected {what}, but found {found}"))
    }
}

fn check_size(size: usize) -> Result<(), Error> {
    if size <= MAX_COMPARISONS {
        return Ok(());
    }
    Err(Error::Invalid(format!("filter: it multiplies out to over {MAX_COMPARISONS} comparisons")))
}
