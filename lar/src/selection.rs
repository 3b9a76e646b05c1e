//! Which files of a share a job is about.

use crate::filter::Filter;

/// A file is selected if it meets every condition. The default selects all.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Selection {
    /// Files, or folders with what is beneath them; names are joined by `/`. With none, the top folder.
    pub paths: Vec<Vec<u8>>,
    /// Its patterns apply to paths from the top of the share.
    pub filter: Filter,
    /// How far beneath one of `paths` a file may be: at 1, only directly in that folder.
    pub depth: Option<u32>,
    pub min_bytes: Option<u64>,
    pub max_bytes: Option<u64>,
}

impl Selection {
    /// Each path as its names, without those that another already covers.
    pub(crate) fn roots(&self) -> Vec<Vec<&[u8]>> {
        let mut roots: Vec<_> = self.paths.iter().map(|path| names(path)).collect();
        roots.extend(self.paths.is_empty().then(Vec::new));
        roots.sort_unstable();
        roots.dedup_by(|next, kept| next == kept || (self.depth.is_none() && next.starts_with(kept)));
        roots
    }

    pub(crate) fn wants(&self, path: &[u8], bytes: u64) -> bool {
        (self.min_bytes.unwrap_or(0)..=self.max_bytes.unwrap_or(u64::MAX)).contains(&bytes)
            && (self.filter.wants_everything() || self.filter.wants_with_folders(path, Some(false)))
    }
}

/// The names in a path as somebody has typed it.
pub(crate) fn names(path: &[u8]) -> Vec<&[u8]> {
    path.split(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b".")).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_file_is_reached_by_two_paths() {
        let paths = ["a/b/c", "./a//b/", "a/bc", "/z", "z"].map(|path| path.as_bytes().to_vec()).to_vec();
        let selection = Selection { paths, ..Selection::default() };
        let roots: Vec<_> = selection.roots().iter().map(|names| names.join(&b'/')).collect();
        assert_eq!(roots, [&b"a/b"[..], b"a/bc", b"z"]);
    }
}
