//! Paths and gitignore patterns, which many kinds of table have.

use std::path::{Path, PathBuf};

use longhaul_lar::Filter;

use super::table::{Field, Problem, Table};
use crate::home::Home;

/// The table's `include` and `exclude`, and the filter that they make.
pub(super) fn filter(table: &Table<'_>) -> Result<(Vec<String>, Vec<String>, Filter), Problem> {
    let (include, exclude) = (patterns(table, "include")?, patterns(table, "exclude")?);
    let filter = Filter::new(&include, &exclude)
        .map_err(|error| table.problem(format_args!("has unusable patterns: {error}")))?;
    Ok((include, exclude, filter))
}

/// Each pattern is tried alone, so that a bad one is reported with its own line.
pub(super) fn patterns(table: &Table<'_>, key: &str) -> Result<Vec<String>, Problem> {
    let check = |item: Field<'_>| {
        let pattern = item.text()?.to_owned();
        Filter::new(&[], std::slice::from_ref(&pattern)).map_err(|error| item.problem(error))?;
        Ok(pattern)
    };
    table.items(key).map(check).collect()
}

/// A relative path is from the configuration file's folder.
pub(super) fn path(field: &Field<'_>, home: &Home) -> Result<PathBuf, Problem> {
    let text = field.text()?;
    if text.trim().is_empty() {
        return Err(field.problem("the path is empty"));
    }
    if text == "~" || text.starts_with("~/") || text.starts_with('$') {
        return Err(field.problem("`~` and variables are not expanded; write the whole path"));
    }
    if text.contains('\0') || text.trim() != text {
        return Err(field.problem(format_args!(
            "{text:?} has a stray space or NUL; if a name really ends in a space, put `/` after it"
        )));
    }
    let (mut base, mut rest) = (home.config().parent().unwrap_or(Path::new("/")).to_owned(), Path::new(text));
    // Leading `..` are taken as the kernel would take them, so that messages show a plain path.
    while let (Ok(below), Ok(real)) = (rest.strip_prefix(".."), base.join("..").canonicalize()) {
        (base, rest) = (real, below);
    }
    Ok(base.join(rest).components().collect())
}
