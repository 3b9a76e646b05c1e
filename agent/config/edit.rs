//! Changes the configuration file for a command. Its comments, encoding, owner and mode stay as they are, and it is
//! replaced whole, and only by one that is valid.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::Path;

use anyhow::Context;
use longhaul_transport::PeerId;
use toml_edit::{Array, DocumentMut, Item, Table, TableLike, Value};

use super::{Config, ConfigError, Own, text};
use crate::exit::usage;
use crate::home::Home;

/// A TOML document that is being changed.
pub(crate) struct Draft {
    document: DocumentMut,
    /// New tables go after all others.
    next_position: isize,
}

impl Draft {
    pub(super) fn parse(text: &str) -> Result<Self, toml_edit::TomlError> {
        // No document has as many tables as bytes.
        Ok(Self { document: text.parse()?, next_position: text.len() as isize + 1 })
    }

    pub(super) fn text(&self) -> String {
        self.document.to_string()
    }

    pub(super) fn find(&mut self, path: &[&str]) -> Option<&mut dyn TableLike> {
        let top: &mut dyn TableLike = self.document.as_table_mut();
        path.iter().try_fold(top, |table, key| table.get_mut(key)?.as_table_like_mut())
    }

    /// It is made if it is missing, after the comments that end the file, since those belong to what is above them.
    pub(super) fn table(&mut self, path: &[&str]) -> &mut dyn TableLike {
        let depth = (0..=path.len()).rfind(|&depth| self.find(&path[..depth]).is_some()).unwrap_or(0);
        if let Some((first, rest)) = path[depth..].split_first() {
            let before = self.text();
            let mut table = Table::new();
            table.set_position(Some(self.next_position));
            self.next_position += 1;
            let comments = self.document.trailing().as_str().unwrap_or_default().trim_end();
            let gap = if !comments.is_empty() {
                "\n\n"
            } else if before.trim().is_empty() {
                ""
            } else {
                "\n"
            };
            table.decor_mut().set_prefix(format!("{comments}{gap}"));
            let nest = |inner: Table, key: &&str| {
                let mut outer = Table::from_iter([(*key, Item::Table(inner))]);
                outer.set_implicit(true);
                outer
            };
            let table = rest.iter().rev().fold(table, nest);
            let parent = self.find(&path[..depth]).expect("it has just been found");
            parent.insert(first, Item::Table(table));
            // Within an inline table it has no heading to carry them.
            if parent.get(first).is_some_and(Item::is_table) {
                self.document.set_trailing("");
            }
        }
        self.find(path).expect("it exists or has just been made")
    }

    /// A value that is replaced passes its comment on.
    pub(crate) fn set(&mut self, path: &[&str], key: &str, value: impl Into<Value>) {
        let (table, mut value) = (self.table(path), value.into());
        match table.get_mut(key).and_then(Item::as_value_mut) {
            Some(old) => {
                *value.decor_mut() = old.decor().clone();
                *old = value;
            }
            None => drop(table.insert(key, Item::Value(value))),
        }
    }

    /// Adds a word to a list, unless it is in it.
    pub(crate) fn add(&mut self, path: &[&str], key: &str, word: &str) {
        let mut list = match self.table(path).get(key).and_then(Item::as_value) {
            Some(Value::Array(list)) => list.clone(),
            other => Array::from_iter(other.and_then(Value::as_str)),
        };
        if !list.iter().any(|item| item.as_str().is_some_and(|item| item.trim() == word)) {
            append(&mut list, word);
            self.set(path, key, list);
        }
    }
}

/// In a list with a line for each item, it gets a line of its own, and the last item keeps its comment.
fn append(list: &mut Array, word: &str) {
    let decor = list.iter().last().map(|last| last.decor().clone()).unwrap_or_default();
    let [before, after] =
        [decor.prefix(), decor.suffix()].map(|it| it.and_then(|it| it.as_str()).unwrap_or(""));
    let end = format!("{after}{}", list.trailing().as_str().unwrap_or(""));
    let Some((comments, rest)) = end.rsplit_once('\n') else { return list.push(word) };
    let indent = before.rsplit_once('\n').map_or("    ", |(_, indent)| indent);
    if let Some(last) = list.iter_mut().last() {
        last.decor_mut().set_suffix("");
    }
    list.push_formatted(Value::from(word).decorated(format!("{comments}\n{indent}"), ""));
    list.set_trailing_comma(true);
    list.set_trailing(format!("\n{rest}"));
}

/// `change` is given the configuration as it is. This blocks, and gives what `change` does and the new configuration.
pub(crate) fn amend<T>(
    home: &Home,
    id: PeerId,
    change: impl FnOnce(&mut Draft, &Config) -> anyhow::Result<T>,
) -> anyhow::Result<(T, Config)> {
    let _alone = File::open(home.folder())
        .and_then(|folder| folder.lock().map(|()| folder))
        .with_context(|| format!("cannot lock {}", home.folder().display()))?;
    let unreadable = |error| usage(ConfigError::of_text(home, &error));
    let bytes = text::read_bytes(home.config()).map_err(unreadable)?;
    let old = Own::parse(text::decode(&bytes).map_err(unreadable)?, home, Some(id)).map_err(usage)?;
    let mut draft = Draft::parse(&old.text).map_err(usage)?;
    let result = change(&mut draft, &old.config)?;
    let new = Own::parse(draft.text(), home, Some(id))
        .map_err(|error| usage(format_args!("{}; the configuration is left as it was", error.message)))?;
    if new.config != old.config {
        replace(home.config(), &text::encode_like(&bytes, &new.text))
            .with_context(|| format!("cannot write {}", home.config().display()))?;
    }
    Ok((result, new.config))
}

fn replace(path: &Path, bytes: &[u8]) -> std::io::Result<()> {
    let path = fs::canonicalize(path)?;
    let (old, folder) = (fs::metadata(&path)?, path.parent().unwrap_or(&path));
    // One that its owner has made read-only is not ours to replace.
    File::options().append(true).open(&path)?;
    let mut new = tempfile::NamedTempFile::new_in(folder)?;
    new.write_all(bytes)?;
    fchown(&new, Some(old.uid()), Some(old.gid()))?;
    new.as_file().set_permissions(old.permissions())?;
    new.as_file().sync_all()?;
    new.persist(&path)?;
    File::open(folder)?.sync_all()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn edited(text: &str, change: impl FnOnce(&mut Draft)) -> String {
        let mut draft = Draft::parse(text).unwrap();
        change(&mut draft);
        draft.text()
    }

    #[test]
    fn a_new_table_goes_after_everything_that_was_there() {
        let text = "name = 'x' # ours\n\n[peers.a]\nid = 'A'\n#cost = 1\n\n# Room\n[cache]\n#size = 0";
        let new = edited(text, |draft| {
            draft.set(&["peers", "b.c"], "id", "B");
            draft.set(&["publish", "p"], "path", "/p");
        });
        assert_eq!(new, format!("{text}\n\n[peers.\"b.c\"]\nid = \"B\"\n\n[publish.p]\npath = \"/p\"\n"));
    }

    #[test]
    fn inline_and_dotted_tables_take_a_new_one_too() {
        for text in ["peers = { a = { id = 'A' } }\n# end\n", "peers.a.id = 'A'\n# end\n"] {
            let new = edited(text, |draft| draft.set(&["peers", "b"], "id", "B"));
            let read: toml::Table = new.parse().unwrap();
            assert_eq!(
                [&read["peers"]["a"]["id"], &read["peers"]["b"]["id"]].map(toml::Value::as_str),
                [Some("A"), Some("B")]
            );
            assert!(new.contains("# end"), "{new}");
        }
    }

    #[test]
    fn a_list_grows_in_its_own_layout_and_keeps_its_comments() {
        for (old, new) in [
            ("to = 'a' # one\n", "to = [\"a\", \"b\"] # one\n"),
            ("to = ['a', 'b']\n", "to = ['a', 'b']\n"),
            ("", "to = [\"b\"]\n"),
            ("to = [\n  'a', # one\n]\n", "to = [\n  'a', # one\n  \"b\",\n]\n"),
            ("to = [\n  'a' # one\n]\n", "to = [\n  'a', # one\n  \"b\",\n]\n"),
        ] {
            assert_eq!(edited(old, |draft| draft.add(&[], "to", "b")), new);
        }
    }

    #[test]
    fn a_file_is_written_back_as_it_was_saved() {
        let wide =
            |unit: fn(u16) -> [u8; 2]| Vec::from_iter("\u{feff}a = 'é'\r\n".encode_utf16().flat_map(unit));
        for bytes in
            [b"a = 1\n".to_vec(), "\u{feff}a = 1\r\n".into(), wide(u16::to_le_bytes), wide(u16::to_be_bytes)]
        {
            assert_eq!(text::encode_like(&bytes, &text::decode(&bytes).unwrap()), bytes);
        }
    }
}
