//! Manifest pages, stored by hash and shared between the versions that have them in common.

use std::collections::HashSet;

use super::{Index, PageId};
use crate::content::{Hash, MAX_CHUNK_BYTES};
use crate::error::Result;
use crate::manifest::Page;
use crate::store::Names;

pub(super) const SCHEMA: &str = "CREATE TABLE pages (
    id INTEGER PRIMARY KEY AUTOINCREMENT, hash BLOB NOT NULL UNIQUE, body BLOB NOT NULL)";

/// Unused pages are collected once the table has doubled, and has at least this many rows.
const MIN_PAGES_TO_COLLECT: u64 = 1024;

impl Index {
    /// A damaged page counts as missing.
    pub(crate) fn page(&self, hash: Hash) -> Result<Option<Page>> {
        let body =
            self.one("SELECT body FROM pages WHERE hash = ?", [hash.0], |row| Ok(row.get::<_, Vec<u8>>(0)?))?;
        Ok(body.and_then(|body| Page::decode(body.into()).ok()).filter(|page| page.hash() == hash))
    }

    pub(crate) fn page_by_id(&self, id: PageId) -> Result<Option<Page>> {
        let body =
            self.one("SELECT body FROM pages WHERE id = ?", [id], |row| Ok(row.get::<_, Vec<u8>>(0)?))?;
        Ok(body.and_then(|body| Page::decode(body.into()).ok()))
    }

    pub(super) fn pages_after(&self, id: PageId, limit: usize) -> Result<Vec<(PageId, Option<Page>)>> {
        self.all("SELECT id, body FROM pages WHERE id > ? ORDER BY id LIMIT ?", (id, limit), |row| {
            Ok((row.get(0)?, Page::decode(row.get::<_, Vec<u8>>(1)?.into()).ok()))
        })
    }

    pub(super) fn last_page_id(&self) -> Result<PageId> {
        Ok(self.numbers::<1>("SELECT seq FROM sqlite_sequence WHERE name = 'pages'", [])?[0] as PageId)
    }

    pub(super) fn page_count(&self) -> Result<u64> {
        Ok(self.numbers::<1>("SELECT count(*) FROM pages", [])?[0])
    }

    pub(crate) fn keep_page(&self, page: &Page) -> Result<()> {
        let statement = "INSERT INTO pages (hash, body) VALUES (?1, ?2)
            ON CONFLICT (hash) DO UPDATE SET body = ?2 WHERE body <> ?2";
        self.run(statement, (page.hash().0, &page.bytes()[..])).map(drop)
    }

    /// Deletes the pages of content that is neither held, spared nor in the catalog, when enough may have
    /// gathered. No file may be half hashed or half fetched.
    pub(crate) fn collect_pages<'a>(
        &self,
        names: Names,
        spared: impl IntoIterator<Item = &'a Hash>,
    ) -> Result<()> {
        let count = self.page_count()?;
        if count < MIN_PAGES_TO_COLLECT.max(2 * self.setting::<u64>("pages in use")?) {
            return Ok(());
        }
        let tops = match names {
            Names::Held => "SELECT content FROM held WHERE size > ?",
            Names::Wanted => {
                "SELECT content FROM held WHERE size > ?1 UNION SELECT content FROM wanted WHERE size > ?1"
            }
        };
        let mut used: HashSet<i64> =
            self.all(tops, [MAX_CHUNK_BYTES], |row| Ok(row.get(0)?))?.into_iter().collect();
        used.extend(spared.into_iter().map(Hash::key));
        let mut open = Vec::new();
        self.each_page_hash(|hash| open.extend(used.contains(&hash.key()).then_some(hash)))?;
        while let Some(hash) = open.pop() {
            for (child, has_children) in self.page(hash)?.iter().flat_map(Page::children) {
                if used.insert(child.key()) && has_children {
                    open.push(child);
                }
            }
        }
        let mut unused = Vec::new();
        self.each_page_hash(|hash| unused.extend((!used.contains(&hash.key())).then_some(hash)))?;
        for hash in &unused {
            self.run("DELETE FROM pages WHERE hash = ?", [hash.0])?;
        }
        self.set("pages in use", &(count - unused.len() as u64))
    }

    fn each_page_hash(&self, mut visit: impl FnMut(Hash)) -> Result<()> {
        self.each("SELECT hash FROM pages", [], |row| {
            visit(Hash(row.get(0)?));
            Ok(())
        })
    }
}
