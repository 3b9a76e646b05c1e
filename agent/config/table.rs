//! TOML's tables and values, read so that every problem has a position and names its key.

use std::fmt::Display;
use std::ops::Range;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::values;

/// Words less alike than this, from 0 to 1, are not offered as what was meant.
const MIN_SIMILARITY: f64 = 0.5;

/// A mistake, and the byte of the file at which it is.
#[derive(Debug)]
pub(super) struct Problem {
    pub(super) offset: Option<usize>,
    pub(super) message: String,
}

/// The keys of one kind of table.
pub(super) struct Keys {
    pub(super) known: &'static [&'static str],
    /// In a policy: keys that only a site's own configuration may have.
    pub(super) reserved: &'static [&'static str],
    /// Words that people try, each with the key that they are after. Only a known key is offered, so tables that are
    /// alike can share a list.
    pub(super) mistaken: &'static [(&'static str, &'static str)],
}

/// A table that has only known keys.
pub(super) struct Table<'a> {
    entries: &'a DeTable<'a>,
    /// Such as `peers.hq`; empty at the top.
    path: String,
    offset: Option<usize>,
}

pub(super) struct Field<'a> {
    value: &'a Spanned<DeValue<'a>>,
    /// Such as `peers.hq.id`.
    path: String,
}

impl<'a> Table<'a> {
    pub(super) fn top(entries: &'a DeTable<'a>, keys: &Keys) -> Result<Self, Problem> {
        Self { entries, path: String::new(), offset: None }.with_only(keys)
    }

    fn with_only(self, keys: &Keys) -> Result<Self, Problem> {
        let strangers = self.entries.keys().filter(|key| !keys.known.contains(&key.get_ref().as_ref()));
        match strangers.min_by_key(|key| key.span().start) {
            Some(key) => {
                Err(Problem { offset: Some(key.span().start), message: self.refusal(key.get_ref(), keys) })
            }
            None => Ok(self),
        }
    }

    fn refusal(&self, key: &str, keys: &Keys) -> String {
        let place = if self.path.is_empty() { String::new() } else { format!(" in [{}]", self.path) };
        if keys.reserved.contains(&key) {
            return format!("`{key}`{place} cannot be set by policy, but only in a site's own configuration");
        }
        let lower = key.to_lowercase();
        let is_known =
            |path: &&str| keys.known.contains(&path.split_once('.').map_or(*path, |(first, _)| first));
        let mistaken =
            keys.mistaken.iter().filter(|(wrong, _)| *wrong == lower).map(|(_, right)| *right).find(is_known);
        let advice = match mistaken.or_else(|| closest(key, keys.known.iter().copied())) {
            _ if !self.path.is_empty() && ["name", "listen"].contains(&key) => {
                "this agent's own belongs at the top of the file, before the first table".to_owned()
            }
            Some(meant) => format!("did you mean `{meant}`?"),
            None => format!("the keys here are {}", keys.known.join(", ")),
        };
        format!("unknown key `{}`{place}; {advice}", key.escape_debug())
    }

    pub(super) fn problem(&self, message: impl Display) -> Problem {
        let message = if self.path.is_empty() {
            format!("the file {message}")
        } else {
            format!("[{}] {message}", self.path)
        };
        Problem { offset: self.offset, message }
    }

    pub(super) fn entries(&self) -> &'a DeTable<'a> {
        self.entries
    }

    pub(super) fn place(&self) -> Range<usize> {
        self.offset.map_or(0..0, |offset| offset..offset)
    }

    pub(super) fn get(&self, key: &str) -> Option<Field<'a>> {
        let path = if self.path.is_empty() { key.to_owned() } else { format!("{}.{key}", self.path) };
        Some(Field { value: self.entries.get(key)?, path })
    }

    pub(super) fn require(&self, key: &str, meaning: &str) -> Result<Field<'a>, Problem> {
        self.get(key).ok_or_else(|| self.problem(format_args!("needs `{key}`: {meaning}")))
    }

    pub(super) fn optional<T>(
        &self,
        key: &str,
        read: impl FnOnce(&Field<'a>) -> Result<T, Problem>,
    ) -> Result<Option<T>, Problem> {
        self.get(key).as_ref().map(read).transpose()
    }

    /// The key's text as `parse` reads it, if the table has that key.
    pub(super) fn parse<T, E: Display>(
        &self,
        key: &str,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Result<Option<T>, Problem> {
        self.optional(key, |field| field.parse(parse))
    }

    pub(super) fn flag(&self, key: &str, default: bool) -> Result<bool, Problem> {
        Ok(self.optional(key, Field::boolean)?.unwrap_or(default))
    }

    /// The [items](Field::items) of a list, which has none if the key is missing.
    pub(super) fn items(&self, key: &str) -> std::vec::IntoIter<Field<'a>> {
        self.get(key).as_ref().map(Field::items).unwrap_or_default().into_iter()
    }

    /// The first of `keys` that the table has.
    pub(super) fn first_of(&self, keys: &[&str]) -> Option<Field<'a>> {
        keys.iter().find_map(|key| self.get(key))
    }

    /// The table `[KEY]`, if there is one.
    pub(super) fn table(&self, key: &str, keys: &Keys) -> Result<Option<Table<'a>>, Problem> {
        self.optional(key, |field| field.table(keys, &format!("one table, headed [{}]", field.path)))
    }

    /// Each `[[KEY]]`, in the order of the file.
    pub(super) fn tables(&self, key: &str, keys: &Keys) -> Result<Vec<Table<'a>>, Problem> {
        self.items(key)
            .map(|item| item.table(keys, &format!("tables, each headed [[{}]]", item.path)))
            .collect()
    }

    /// Each `[KEY.NAME]` with its name, in the order of the file.
    pub(super) fn named_tables(&self, key: &str, keys: &Keys) -> Result<Vec<(String, Table<'a>)>, Problem> {
        let Some(group) = self.get(key) else { return Ok(Vec::new()) };
        let unnamed = || {
            group.problem(format_args!("each one needs a table with its name, as in [{}.NAME]", group.path))
        };
        let mut entries: Vec<_> = group.value.get_ref().as_table().ok_or_else(unnamed)?.iter().collect();
        entries.sort_by_key(|(name, _)| name.span().start);
        let mut tables = Vec::new();
        for (name, value) in entries {
            let offset = Some(name.span().start);
            let entries = value.get_ref().as_table().ok_or_else(|| Problem { offset, ..unnamed() })?;
            let name =
                values::name(name.get_ref()).map_err(|why| Problem { offset, ..group.problem(why) })?;
            let table = Table { entries, path: format!("{}.{name}", group.path), offset };
            tables.push((name, table.with_only(keys)?));
        }
        Ok(tables)
    }
}

impl<'a> Field<'a> {
    pub(super) fn problem(&self, message: impl Display) -> Problem {
        Problem { offset: Some(self.value.span().start), message: format!("{}: {message}", self.path) }
    }

    pub(super) fn place(&self) -> Range<usize> {
        self.value.span()
    }

    fn mismatch(&self, expected: &str) -> Problem {
        let found = match self.value.get_ref() {
            DeValue::String(text) => format!("the text {text:?}"),
            DeValue::Integer(_) | DeValue::Float(_) => "a number".to_owned(),
            DeValue::Boolean(value) => value.to_string(),
            DeValue::Datetime(_) => "a date or time".to_owned(),
            DeValue::Array(_) => "a list".to_owned(),
            DeValue::Table(_) => "a table".to_owned(),
        };
        self.problem(format_args!("expected {expected}, but found {found}"))
    }

    pub(super) fn text(&self) -> Result<&'a str, Problem> {
        self.value.get_ref().as_str().ok_or_else(|| self.mismatch("text in quotes"))
    }

    /// Reads text with `parse`. A bare number goes to it too, since it knows best what is missing.
    pub(super) fn parse<T, E: Display>(
        &self,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Result<T, Problem> {
        let text = match self.value.get_ref() {
            DeValue::Integer(number) if number.radix() == 10 => number.as_str(),
            DeValue::Float(number) => number.as_str(),
            _ => self.text()?,
        };
        parse(text.trim()).map_err(|why| self.problem(why))
    }

    /// Like `parse`, but it takes TOML's bare dates and times as well.
    pub(super) fn parse_time<T>(&self, parse: impl FnOnce(&str) -> Result<T, String>) -> Result<T, Problem> {
        match self.value.get_ref() {
            DeValue::Datetime(time) => parse(&time.to_string()).map_err(|why| self.problem(why)),
            _ => self.parse(parse),
        }
    }

    fn table(&self, keys: &Keys, expected: &str) -> Result<Table<'a>, Problem> {
        let entries = self.value.get_ref().as_table().ok_or_else(|| self.mismatch(expected))?;
        Table { entries, path: self.path.clone(), offset: Some(self.value.span().start) }.with_only(keys)
    }

    /// The keys and values of a table whose keys are the user's own.
    pub(super) fn entries(&self, expected: &str) -> Result<Vec<(String, Field<'a>)>, Problem> {
        let entries = self.value.get_ref().as_table().ok_or_else(|| self.mismatch(expected))?.iter();
        Ok(entries
            .map(|(key, value)| {
                (
                    key.get_ref().to_string(),
                    Field { value, path: format!("{}.{}", self.path, key.get_ref().escape_debug()) },
                )
            })
            .collect())
    }

    pub(super) fn boolean(&self) -> Result<bool, Problem> {
        self.value.get_ref().as_bool().ok_or_else(|| self.mismatch("true or false, without quotes"))
    }

    /// The items of a list. Any other value is a list of one.
    pub(super) fn items(&self) -> Vec<Field<'a>> {
        let field = |value| Field { value, path: self.path.clone() };
        match self.value.get_ref() {
            DeValue::Array(items) => items.iter().map(field).collect(),
            _ => vec![field(self.value)],
        }
    }
}

/// The candidate that `word` is most likely a misspelling of.
pub(super) fn closest<'a>(word: &str, candidates: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let word = word.to_lowercase();
    candidates
        .map(|candidate| {
            (strsim::normalized_damerau_levenshtein(&word, &candidate.to_lowercase()), candidate)
        })
        .filter(|(similarity, _)| *similarity >= MIN_SIMILARITY)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, candidate)| candidate)
}
