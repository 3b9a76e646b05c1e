//! The chunk index: which manifest pages name a chunk or a page. It is only a hint, made from the share's
//! pages when somebody first looks for a chunk, and no failure of it fails anything else.
//!
//! Keys come in no order, so they gather in memory and go to the file in large sorted batches. What had not
//! got there by a restart is read from the pages again.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use super::{Index, beside, discard_state};
use crate::content::Hash;
use crate::error::{Error, Result};
use crate::path::shown;

pub(super) const SUFFIX: &str = "-chunks";
const SCHEMA: &str = "CREATE TABLE items (key INTEGER, page INTEGER, PRIMARY KEY (key, page)) WITHOUT ROWID";
const TUNING: &str = "PRAGMA cache_size = -4096; PRAGMA journal_size_limit = 4194304";
/// Some 16 GiB of content, and 8 MiB of memory.
const MAX_FRESH_ITEMS: usize = if cfg!(test) { 500 } else { 256 << 10 };
const PAGES_AT_ONCE: usize = if cfg!(test) { 4 } else { 256 };
/// Of the pages that name one hash, this many of the oldest and of the newest are given.
const MAX_PAGES_EACH_END: usize = 12;
/// The file is made anew once it covers twice the pages that there are, and this many more.
const MIN_STALE_PAGES: u64 = if cfg!(test) { 16 } else { 4096 };

/// The row of a page in the share's index. Later pages have higher ones, and none is used twice.
pub(crate) type PageId = i64;

pub(crate) struct ChunkIndex {
    path: PathBuf,
    is_open: bool,
    file: Option<Index>,
    fresh: BTreeSet<(i64, PageId)>,
    fresh_pages: u64,
    last: PageId,
}

#[derive(Clone, Copy, PartialEq, prost::Message)]
struct Coverage {
    #[prost(int64, tag = "1")]
    last: PageId,
    #[prost(uint64, tag = "2")]
    pages: u64,
}

/// Six bytes: a false match costs only a look at the page.
fn short_key(hash: Hash) -> i64 {
    hash.key() >> 16
}

impl ChunkIndex {
    /// `state` is the path of the share's index.
    pub(crate) fn new(state: &Path) -> Self {
        let path = beside(state, SUFFIX);
        Self { path, is_open: false, file: None, fresh: BTreeSet::new(), fresh_pages: 0, last: 0 }
    }

    /// Takes in some of the pages that are new. Returns whether that was all.
    pub(crate) fn catch_up(&mut self, share: &Index, may_flush: bool) -> Result<bool> {
        if !std::mem::replace(&mut self.is_open, true) && self.path.exists() {
            self.resume(share).unwrap_or_else(|_| self.start_over());
        }
        loop {
            if !may_flush && self.fresh.len() >= MAX_FRESH_ITEMS {
                return Ok(false);
            }
            let pages = share.pages_after(self.last, PAGES_AT_ONCE)?;
            for (id, page) in &pages {
                let hashes = page.iter().flat_map(|page| page.items()).filter_map(|item| item.hash);
                self.fresh.extend(hashes.map(|hash| (short_key(hash), *id)));
                (self.last, self.fresh_pages) = (*id, self.fresh_pages + 1);
            }
            if may_flush && self.fresh.len() >= MAX_FRESH_ITEMS {
                match self.flush(share) {
                    Ok(()) => {}
                    Err(Error::Damaged(_)) if self.file.is_some() => self.start_over(),
                    Err(error) => {
                        tracing::warn!(
                            "some content may be fetched twice, for lack of {}: {error}",
                            shown(&self.path)
                        );
                        let _ = self.file.as_ref().map(Index::roll_back);
                    }
                }
                (self.fresh, self.fresh_pages) = (BTreeSet::new(), 0);
                return Ok(false);
            }
            if pages.len() < PAGES_AT_ONCE {
                return Ok(true);
            }
        }
    }

    /// Some of the pages that may name a hash, the newest first.
    pub(crate) fn pages_naming(&mut self, hash: Hash) -> Vec<PageId> {
        let key = short_key(hash);
        let fresh = self.fresh.range((key, 0)..=(key, PageId::MAX)).map(|(_, page)| *page);
        let mut pages = Vec::from_iter(
            fresh.clone().take(MAX_PAGES_EACH_END).chain(fresh.rev().take(MAX_PAGES_EACH_END)),
        );
        match self.file.as_ref().map(|file| stored_pages(file, key)) {
            Some(Ok(stored)) => pages.extend(stored),
            Some(Err(_)) => self.start_over(),
            None => {}
        }
        pages.sort_unstable_by(|a, b| b.cmp(a));
        pages.dedup();
        pages
    }

    fn open_file(&mut self, share: &Index) -> Result<&Index> {
        let file = match self.file.take() {
            Some(file) => file,
            None => {
                let file =
                    Index::open(&self.path, &format!("chunks of {}", share.setting::<u64>("id")?), SCHEMA)?;
                file.script(TUNING).map(|()| file)?
            }
        };
        Ok(self.file.insert(file))
    }

    fn resume(&mut self, share: &Index) -> Result<()> {
        self.last = self.open_file(share)?.setting::<Coverage>("coverage")?.last;
        let is_ahead = self.last > share.last_page_id()?;
        if is_ahead { Err(Error::Damaged("it is ahead of the pages".into())) } else { Ok(()) }
    }

    fn start_over(&mut self) {
        (self.file, self.fresh, self.fresh_pages, self.last) = (None, BTreeSet::new(), 0, 0);
        // If it cannot be removed, the next flush says what is wrong.
        let _ = discard_state(&self.path);
    }

    fn flush(&mut self, share: &Index) -> Result<()> {
        let (fresh, fresh_pages, last) = (std::mem::take(&mut self.fresh), self.fresh_pages, self.last);
        let file = self.open_file(share)?;
        let pages = file.setting::<Coverage>("coverage")?.pages + fresh_pages;
        if pages > 2 * share.page_count()? + MIN_STALE_PAGES {
            return Err(Error::Damaged("it is mostly of pages that are gone".into()));
        }
        file.begin()?;
        fresh
            .into_iter()
            .try_for_each(|row| file.run("INSERT OR IGNORE INTO items VALUES (?, ?)", row).map(drop))?;
        file.set("coverage", &Coverage { last, pages })?;
        file.commit()
    }
}

fn stored_pages(file: &Index, key: i64) -> Result<Vec<PageId>> {
    let pages = |query| file.all(query, (key, MAX_PAGES_EACH_END), |row| Ok(row.get(0)?));
    let mut found = pages("SELECT page FROM items WHERE key = ? ORDER BY page LIMIT ?")?;
    if found.len() == MAX_PAGES_EACH_END {
        found.extend(pages("SELECT page FROM items WHERE key = ? ORDER BY page DESC LIMIT ?")?);
    }
    Ok(found)
}
