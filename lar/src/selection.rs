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
