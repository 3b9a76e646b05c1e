//! Which paths of a share are wanted, by patterns in gitignore syntax.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use ignore::gitignore::{Gitignore, GitignoreBuilder};

#[derive(Debug, thiserror::Error)]
#[error("the pattern {pattern:?} is not valid: {cause}")]
pub struct FilterError {
    pattern: String,
    cause: String,
}

/// A path is wanted if no `exclude` pattern matches it or a folder above it and, where there are
/// `include` patterns, one of those does. Folders that could lead to an included path are kept.
#[derive(Clone, Debug, Default)]
pub struct Filter {
    /// Equal for equal filters.
    description: String,
    rule: Rule,
}

#[derive(Clone, Debug, Default)]
enum Rule {
    #[default]
    Everything,
    Only(Vec<u8>),
    Patterns(Arc<Patterns>),
}

#[derive(Debug)]
struct Patterns {
    exclude: Gitignore,
    include: Gitignore,
    /// The folders above anything that `include` could match.
    leading: Gitignore,
}

impl PartialEq for Filter {
    fn eq(&self, other: &Self) -> bool {
        self.description == other.description
    }
}

impl Filter {
    pub fn new(include: &[String], exclude: &[String]) -> Result<Self, FilterError> {
        if include.is_empty() && exclude.is_empty() {
            return Ok(Self::default());
        }
        let leading: Vec<String> = include.iter().flat_map(|pattern| leading_folders(pattern)).collect();
        let patterns =
            Patterns { exclude: compile(exclude)?, include: compile(include)?, leading: compile(&leading)? };
        Ok(Self { description: format!("{include:?} {exclude:?}"), rule: Rule::Patterns(Arc::new(patterns)) })
    }

    /// Just this name in the top folder. The top folder's own attributes are left out too.
    pub fn only(name: &OsStr) -> Self {
        Self { description: format!("{name:?}"), rule: Rule::Only(name.as_bytes().to_vec()) }
    }

    pub(crate) fn description(&self) -> &str {
        &self.description
    }

    pub fn wants_everything(&self) -> bool {
        matches!(self.rule, Rule::Everything)
    }

    /// Whether a path, whose kind may be unknown, is wanted along with all the folders above it.
    pub fn wants_with_folders(&self, path: &[u8], is_folder: Option<bool>) -> bool {
        // It may come from a peer, and the matcher panics on what it takes for an absolute path.
        if path.split(|&byte| byte == b'/').any(|name| crate::path::name_fault(name).is_some()) {
            return true;
        }
        let mut folders = (0..path.len()).filter(|&at| path[at] == b'/');
        let as_kind = |kind: bool| is_folder.is_none_or(|known| known == kind) && self.wants(path, kind);
        folders.all(|at| self.wants(&path[..at], true)) && (as_kind(true) || as_kind(false))
    }

    /// The caller has already found the folders above `path` to be wanted.
    pub(crate) fn wants(&self, path: &[u8], is_folder: bool) -> bool {
        match &self.rule {
            Rule::Everything => true,
            Rule::Only(name) => path == name,
            Rule::Patterns(_) if path.is_empty() => true,
            Rule::Patterns(patterns) => {
                let path = Path::new(OsStr::from_bytes(path));
                let included = || {
                    patterns.include.is_empty()
                        || patterns.include.matched_path_or_any_parents(path, is_folder).is_ignore()
                        || (is_folder && patterns.leading.matched(path, true).is_ignore())
                };
                !patterns.exclude.matched(path, is_folder).is_ignore() && included()
            }
        }
    }
}

fn leading_folders(pattern: &str) -> Vec<String> {
    let body = pattern.trim_end().trim_end_matches('/');
    if body.is_empty() || pattern.starts_with(['!', '#']) {
        return Vec::new();
    }
    // Without a slash a pattern matches at any depth; a slash within brackets cannot be split at.
    if !body.contains('/') || body.contains(['{', '[']) {
        return vec!["*".into()];
    }
    let body = body.trim_start_matches('/');
    let mut folders: Vec<String> =
        body.match_indices('/').map(|(at, _)| format!("/{}", &body[..at])).collect();
    folders.extend(body.ends_with("**").then(|| format!("/{body}")));
    folders
}

fn compile(patterns: &[String]) -> Result<Gitignore, FilterError> {
    let invalid = |pattern: &str, error: ignore::Error| FilterError {
        pattern: pattern.into(),
        cause: match error {
            ignore::Error::Glob { err, .. } => err,
            other => other.to_string(),
        },
    };
    let mut builder = GitignoreBuilder::new(".");
    builder.allow_unclosed_class(false);
    for pattern in patterns {
        builder.add_line(None, pattern).map_err(|error| invalid(pattern, error))?;
    }
    builder.build().map_err(|error| invalid(&patterns.join(" "), error))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn wanted(include: &[&str], exclude: &[&str], paths: &str) -> String {
        let owned = |patterns: &[&str]| patterns.iter().map(ToString::to_string).collect::<Vec<_>>();
        let filter = Filter::new(&owned(include), &owned(exclude)).unwrap();
        let wants = |path: &&str| filter.wants(path.trim_end_matches('/').as_bytes(), path.ends_with('/'));
        paths.split(' ').filter(wants).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn exclusions_read_as_in_gitignore() {
        let paths = "a.tmp x/b.tmp keep.tmp build/ build x/top top";
        assert_eq!(wanted(&[], &["*.tmp", "!keep.tmp", "build/", "/top"], paths), "keep.tmp build x/top");
    }

    #[test]
    fn inclusions_keep_only_the_folders_that_lead_to_them() {
        let paths = "docs/ docs/en/ docs/en/a.txt docs/de/ docs/index src/";
        assert_eq!(wanted(&["/docs/en/"], &[], paths), "docs/ docs/en/ docs/en/a.txt");
        assert_eq!(wanted(&["*.pdf"], &["old/"], "a/ a/b.pdf a/b.txt old/"), "a/ a/b.pdf");
        assert_eq!(
            wanted(&["a/**/*.c"], &[], "a/ a/b/ a/b/c/ a/b/c/d.c a/b/e.h z/"),
            "a/ a/b/ a/b/c/ a/b/c/d.c"
        );
    }

    #[test]
    fn no_path_from_a_peer_upsets_the_matcher() {
        let filter = Filter::new(&["*.pdf".into()], &[]).unwrap();
        assert!(["/x", ".//x", "", "."].iter().all(|path| filter.wants_with_folders(path.as_bytes(), None)));
    }

    #[test]
    fn a_broken_pattern_is_named() {
        assert!(Filter::new(&[], &["a[".into()]).unwrap_err().to_string().contains("\"a[\""));
    }
}
