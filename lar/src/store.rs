//! Reads content out of a share's plain files, checking every chunk on the way.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

use crate::catalog::{CatalogPage, Cursor};
use crate::content::{Content, Hash};
use crate::error::{Doing, Result};
use crate::folder::Folder;
use crate::manifest::{Extent, Page, Step, Walk};
use crate::path::shown;
use crate::state::{Held, Index, Key, Owner};

const MAX_IDLE_CONNECTIONS: usize = 4;

/// The read side of one share, for use from any thread.
pub struct Store {
    index: PathBuf,
    top: PathBuf,
    idle: Mutex<Vec<Index>>,
}

impl Store {
    pub(crate) fn new(index: &Path, top: &Path) -> Self {
        Self { index: index.into(), top: top.into(), idle: Mutex::default() }
    }

    /// A view of the share as it is now. Keep it briefly: it holds a read transaction.
    pub fn reader(&self) -> Result<Reader<'_>> {
        let idle = self.idle.lock().pop();
        let index = idle.map_or_else(|| Index::open_reader(&self.index), Ok)?;
        index.begin()?;
        Ok(Reader { store: self, index: Some(index), folder: None, suspects: Vec::new() })
    }
}

pub struct Reader<'a> {
    store: &'a Store,
    /// Present until the reader is dropped.
    index: Option<Index>,
    /// The last folder used; files that are asked for together mostly share one.
    folder: Option<(Key, Folder)>,
    suspects: Vec<Key>,
}

impl Drop for Reader<'_> {
    fn drop(&mut self) {
        let index = self.index.take().filter(|index| index.roll_back().is_ok());
        let mut idle = self.store.idle.lock();
        if idle.len() < MAX_IDLE_CONNECTIONS {
            idle.extend(index);
        }
    }
}

impl Reader<'_> {
    fn index(&self) -> &Index {
        self.index.as_ref().expect("present until dropped")
    }

    /// The files that were found not to match their records. Their share should look at them.
    pub fn suspects(&self) -> &[Key] {
        &self.suspects
    }

    /// At an origin: what a subscriber at `cursor` should apply next, and whether more follows.
    /// `None` if it must start over, until the catalog has been compared with the folder.
    pub fn catalog_page(
        &self,
        cursor: Option<Cursor>,
        max_changes: usize,
    ) -> Result<Option<(CatalogPage, bool)>> {
        crate::origin::page_after(self.index(), cursor, max_changes)
    }

    /// At an origin: its version, if a subscriber at `cursor` can get there.
    pub fn head(&self, cursor: Option<Cursor>) -> Result<Option<Cursor>> {
        crate::origin::head_for(self.index(), cursor)
    }

    pub fn page(&self, hash: Hash) -> Result<Option<Page>> {
        self.index().page(hash)
    }

    /// The manifest pages that a walk from `offset` meets, until they pass `budget_bytes`.
    /// There are none if this share does not hold the content.
    pub fn manifest(&mut self, hash: Hash, offset: u64, budget_bytes: usize) -> Result<Vec<Page>> {
        let Some((held, content)) = self.holders(hash)?.into_iter().next() else { return Ok(Vec::new()) };
        let (mut walk, mut pages, mut bytes) = (Walk::new(content, offset), Vec::new(), 0);
        loop {
            let step = walk.next(|hash| {
                let page = self.page(hash)?;
                bytes += page.as_ref().map_or(0, |page| page.bytes().len());
                pages.extend(page.clone());
                Ok(page)
            })?;
            match step {
                Step::Extent(_) if bytes < budget_bytes => {}
                Step::Extent(_) | Step::End => return Ok(pages),
                Step::Missing => {
                    self.suspects.push(held.key);
                    return Ok(Vec::new());
                }
            }
        }
    }

    /// Appends a range of some content to `out`. Returns `false`, leaving `out` as it was, if no
    /// file here holds those bytes now.
    pub fn read(&mut self, hash: Hash, offset: u64, length: u64, out: &mut Vec<u8>) -> Result<bool> {
        let start = out.len();
        for (held, content) in self.holders(hash)? {
            if offset.checked_add(length).is_none_or(|end| end > content.size) {
                return Ok(false);
            }
            if let Some(file) = self.open(&held)?
                && self.read_from(&file, content, offset..offset + length, out)?
            {
                return Ok(true);
            }
            out.truncate(start);
            self.suspects.push(held.key);
        }
        Ok(false)
    }

    fn holders(&self, hash: Hash) -> Result<Vec<(Held, Content)>> {
        let shared =
            self.index().held_with_content(hash)?.into_iter().filter(|held| held.owner != Owner::Foreign);
        Ok(shared.filter_map(|held| held.node.content().map(|content| (held, content))).collect())
    }

    fn open(&mut self, held: &Held) -> Result<Option<File>> {
        if self.folder.as_ref().is_none_or(|(key, _)| *key != held.parent) {
            let top = &self.store.top;
            let top = Folder::open(top).doing(format_args!("open {}", shown(top)))?;
            let path = self.index().held_path(held.parent)?;
            self.folder = path.and_then(|path| top.descend(&path).ok()).map(|folder| (held.parent, folder));
        }
        Ok(self.folder.as_ref().and_then(|(_, folder)| folder.file(&held.name).ok()).map(|(file, _)| file))
    }

    fn read_from(
        &self,
        file: &File,
        content: Content,
        range: std::ops::Range<u64>,
        out: &mut Vec<u8>,
    ) -> Result<bool> {
        let mut walk = Walk::new(content, range.start);
        while walk.offset() < range.end {
            let Step::Extent(extent) = walk.next(|hash| self.page(hash))? else { return Ok(false) };
            let skip = range.start.saturating_sub(extent.offset);
            let take = (extent.length.min(range.end - extent.offset) - skip) as usize;
            let start = out.len();
            if extent.hash.is_none() {
                out.resize(start + take, 0);
            } else if read_chunk(file, extent, out) {
                out.drain(start..start + skip as usize);
                out.truncate(start + take);
            } else {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

/// Appends what `file` holds at a chunk's place to `out`, and returns whether it is that chunk.
pub(crate) fn read_chunk(file: &File, chunk: Extent, out: &mut Vec<u8>) -> bool {
    let start = out.len();
    out.resize(start + chunk.length as usize, 0);
    file.read_exact_at(&mut out[start..], chunk.offset).is_ok() && Some(Hash::of(&out[start..])) == chunk.hash
}
