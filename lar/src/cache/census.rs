//! What the cache has whole, for whoever keeps things in it under names of their own.

use std::ops::RangeInclusive;

use super::Cache;
use crate::content::{Content, Hash};
use crate::error::Result;

impl Cache {
    /// Each with a number that grows whenever it is written.
    pub fn wholes(&self, names: RangeInclusive<Hash>) -> Result<Vec<(Content, u64)>> {
        let query = "SELECT content, max(size), max(born) FROM spans WHERE content BETWEEN ? AND ?
            GROUP BY content HAVING sum(end - start) = max(size)";
        let read = |row: &rusqlite::Row<'_>| {
            Ok((Content { hash: Hash(row.get(0)?), size: row.get(1)? }, row.get(2)?))
        };
        self.index.all(query, (names.start().0, names.end().0), read)
    }

    /// For content that was put under a size that only had to be large enough.
    pub fn set_size(&mut self, content: Content) -> Result<()> {
        self.index
            .run(
                "UPDATE spans SET size = ?2 WHERE content = ?1 AND size <> ?2",
                (content.hash.0, content.size),
            )
            .map(drop)
    }
}
