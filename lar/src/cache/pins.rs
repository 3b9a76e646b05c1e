//! Contents that are never evicted. Each pin has an owner, which is a share.

use std::collections::HashSet;

use super::Cache;
use crate::content::{Content, Hash};
use crate::error::Result;

impl Cache {
    /// Replaces all of an owner's pins. They may be of content that has yet to come.
    pub fn pin(&mut self, owner: &str, contents: &[Content]) -> Result<()> {
        let before = self
            .index
            .all("SELECT content FROM pins WHERE owner = ?", [owner], |row| Ok(Hash(row.get(0)?)))?;
        let (before, after) =
            (HashSet::<Hash>::from_iter(before), contents.iter().map(|it| it.hash).collect());
        self.index.begin()?;
        for hash in before.symmetric_difference(&after) {
            let change = if after.contains(hash) {
                "INSERT INTO pins VALUES (?, ?)"
            } else {
                "DELETE FROM pins WHERE content = ? AND owner = ?"
            };
            self.index.run(change, (hash.0, owner))?;
            let rate = "UPDATE spans SET worth = iif(EXISTS (SELECT 1 FROM pins WHERE content = ?1), NULL, 0) WHERE content = ?1";
            self.index.run(rate, [hash.0])?;
        }
        self.index.commit()
    }

    pub fn unpin_all_but(&mut self, owners: &[String]) -> Result<()> {
        let all =
            self.index.all("SELECT DISTINCT owner FROM pins", [], |row| Ok(row.get::<_, String>(0)?))?;
        all.iter().filter(|owner| !owners.contains(owner)).try_for_each(|owner| self.pin(owner, &[]))
    }

    pub fn is_pinned(&self, content: Content) -> Result<bool> {
        self.index.exists("SELECT 1 FROM pins WHERE content = ?", [content.hash.0])
    }
}
