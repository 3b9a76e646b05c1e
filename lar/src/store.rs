//! Reads content out of a share's files, checking every chunk on the way.

use std::collections::HashMap;
use std::fs::File;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

use crate::basis::Tree;
use crate::catalog::{CatalogPage, Charter};
use crate::content::{Content, Hash, MAX_CHUNK_BYTES};
use crate::entry::EntryId;
use crate::error::{Doing, Result};
use crate::manifest::{Extent, Page, Step, Walk};
use crate::mirror::Logged;
use crate::position::{Cursor, Position};
use crate::selection::names;
use crate::source::{Directory, Medium, Source};
use crate::state::{ChunkIndex, Held, Index, Key, Owner};

const MAX_IDLE_CONNECTIONS: usize = 4;
/// Twice this many manifest pages are remembered, of some 5 KiB each.
const RECENT_PAGES: usize = 512;

/// The read side of one share, for use from any thread.
pub struct Store {
    index: PathBuf,
    source: Source,
    pub(crate) tree: Arc<Tree>,
    pub(crate) chunks: Mutex<ChunkIndex>,
    pub(crate) names: Names,
    idle: Mutex<Vec<Index>>,
    /// The newer half first.
    recent: Mutex<[HashMap<Hash, Page>; 2]>,
}

/// The table that is a share's catalog.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Names {
    Held,
    Wanted,
}

/// A file that was found not to match its record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Suspect {
    pub(crate) key: Key,
    pub(crate) hash: Hash,
    /// If not, it could not be opened, and may merely have been renamed.
    pub(crate) differs: bool,
}

/// What a share's records say of some content.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Presence {
    Held,
    /// The mirror is fetching it, or has yet to look at its entry.
    Awaited,
    /// It is in the catalog, and is not being fetched.
    Listed,
    Unknown,
}

impl Store {
    pub(crate) fn new(index: &Path, source: Source, names: Names) -> Self {
        Self {
            index: index.into(),
            // A service has no file to lend.
            tree: Tree::new(source.folder().unwrap_or(Path::new(""))),
            source,
            chunks: Mutex::new(ChunkIndex::new(index)),
            names,
            idle: Mutex::default(),
            recent: Mutex::default(),
        }
    }

    /// Lets readers see manifest pages before the share's thread has stored them.
    pub fn remember(&self, pages: &[Page]) {
        let [newer, older] = &mut *self.recent.lock();
        for page in pages {
            if newer.len() >= RECENT_PAGES {
                *older = std::mem::take(newer);
            }
            newer.insert(page.hash(), page.clone());
        }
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
    folder: Option<(Key, Directory)>,
    suspects: Vec<Suspect>,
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

impl<'a> Reader<'a> {
    pub(crate) fn store(&self) -> &'a Store {
        self.store
    }

    pub(crate) fn index(&self) -> &Index {
        self.index.as_ref().expect("present until dropped")
    }

    /// The files that were found not to match their records. Their share should look at them.
    pub fn suspects(&self) -> &[Suspect] {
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

    /// At a subscriber: the signed page that another at `position` should apply next.
    pub fn logged_page(&self, position: Position) -> Result<Option<Logged>> {
        crate::mirror::logged_after(self.index(), position)
    }

    /// The origin's charter, as of the same moment as the pages.
    pub fn charter(&self) -> Result<bytes::Bytes> {
        Ok(self.index().setting::<Charter>("charter")?.text)
    }

    pub fn page(&self, hash: Hash) -> Result<Option<Page>> {
        let recent = self.store.recent.lock().iter().find_map(|pages| pages.get(&hash).cloned());
        recent.map_or_else(|| self.index().page(hash), |page| Ok(Some(page)))
    }

    pub fn presence(&self, content: Content) -> Result<Presence> {
        if self.holders(content.hash)?.iter().any(|(_, held)| *held == content) {
            return Ok(Presence::Held);
        }
        let lacked =
            if self.store.names == Names::Wanted { self.index().lacks_content(content)? } else { None };
        Ok(lacked
            .map_or(Presence::Unknown, |awaited| if awaited { Presence::Awaited } else { Presence::Listed }))
    }

    /// What the catalog has at a path: nothing, something that is not a file, or a file's content.
    pub fn content_at(&self, path: &[u8]) -> Result<Option<Option<Content>>> {
        let (mut id, mut content) = (EntryId::TOP, None);
        for name in names(path) {
            let found = match self.store.names {
                Names::Wanted => self.index().named(id, name)?.map(|entry| (entry.id, entry.node)),
                Names::Held => {
                    let held = self.index().held_at(Key(id.0 as i64), name)?.filter(|held| held.version > 0);
                    held.map(|held| (EntryId(held.key.0 as u64), held.node))
                }
            };
            let Some(found) = found else { return Ok(None) };
            (id, content) = (found.0, found.1.content());
        }
        Ok(Some(content))
    }

    /// Some of the contents with a manifest that are on this disk, the largest first.
    pub fn large_contents(&self, limit: usize) -> Result<Vec<Content>> {
        let query = "SELECT * FROM held WHERE size > ? AND owner > 0 ORDER BY size DESC LIMIT ?";
        let held = self.index().held_all(query, (MAX_CHUNK_BYTES, limit))?;
        Ok(held.iter().filter_map(|held| held.node.content()).collect())
    }

    /// The manifest pages that a walk from `offset` meets, until they pass `budget_bytes` or one is
    /// missing. There are none unless they lead to an extent, of content that belongs to this share.
    pub fn manifest(&mut self, content: Content, offset: u64, budget_bytes: usize) -> Result<Vec<Page>> {
        if self.presence(content)? == Presence::Unknown {
            return Ok(Vec::new());
        }
        let (mut walk, mut pages, mut bytes, mut of_use) = (Walk::new(content, offset), Vec::new(), 0, 0);
        loop {
            let step = walk.next(|hash| {
                let page = self.page(hash)?;
                bytes += page.as_ref().map_or(0, |page| page.bytes().len());
                pages.extend(page.clone());
                Ok(page)
            })?;
            match step {
                Step::Extent(_) if bytes < budget_bytes => of_use = pages.len(),
                Step::Extent(_) | Step::End => return Ok(pages),
                Step::Missing => {
                    let (hash, holders) = (content.hash, self.holders(content.hash)?);
                    self.suspects.extend(holders.first().map(|(held, _)| Suspect {
                        key: held.key,
                        hash,
                        differs: true,
                    }));
                    pages.truncate(of_use);
                    return Ok(pages);
                }
            }
        }
    }

    /// Appends a range of some content to `out`. Returns `false`, leaving `out` as it was, if no
    /// file here holds those bytes now.
    pub fn read(&mut self, hash: Hash, offset: u64, length: u64, out: &mut Vec<u8>) -> Result<bool> {
        for (held, content) in self.holders(hash)? {
            let Some(end) = offset.checked_add(length).filter(|&end| end <= content.size) else {
                return Ok(false);
            };
            let file = self.open(&held)?;
            if let Some(file) = &file
                && self.append_whole(&**file, content, offset..end, out)?
            {
                return Ok(true);
            }
            self.suspects.push(Suspect { key: held.key, hash, differs: file.is_some() });
        }
        Ok(false)
    }

    /// The same out of any file that may have the range in its place, such as one that is being fetched.
    pub fn read_from(
        &self,
        file: &File,
        content: Content,
        range: Range<u64>,
        out: &mut Vec<u8>,
    ) -> Result<bool> {
        self.append_whole(file, content, range, out)
    }

    fn holders(&self, hash: Hash) -> Result<Vec<(Held, Content)>> {
        let shared =
            self.index().held_with_content(hash)?.into_iter().filter(|held| held.owner != Owner::Foreign);
        Ok(shared.filter_map(|held| held.node.content().map(|content| (held, content))).collect())
    }

    fn open(&mut self, held: &Held) -> Result<Option<Box<dyn Medium>>> {
        if self.folder.as_ref().is_none_or(|(key, _)| *key != held.parent) {
            let top = self.store.source.open()?;
            let path = self.index().held_path(held.parent)?;
            self.folder = path.and_then(|path| top.descend(&path).ok()).map(|folder| (held.parent, folder));
        }
        Ok(self.folder.as_ref().and_then(|(_, folder)| folder.medium(&held.name).ok()))
    }

    fn append_whole(
        &self,
        medium: &dyn Medium,
        content: Content,
        range: Range<u64>,
        out: &mut Vec<u8>,
    ) -> Result<bool> {
        let start = out.len();
        let is_whole = self.append(medium, content, range, out);
        if !matches!(is_whole, Ok(true)) {
            out.truncate(start);
        }
        is_whole
    }

    fn append(
        &self,
        medium: &dyn Medium,
        content: Content,
        range: Range<u64>,
        out: &mut Vec<u8>,
    ) -> Result<bool> {
        let (mut walk, mut extents) = (Walk::new(content, range.start), Vec::new());
        while walk.offset() < range.end {
            let Step::Extent(extent) = walk.next(|hash| self.page(hash))? else { return Ok(false) };
            extents.push(extent);
        }
        for (at, &extent) in extents.iter().enumerate() {
            if at == 0 || extents[at - 1].hash.is_none() {
                let run = extents[at..].iter().take_while(|it| it.hash.is_some());
                medium.expect(extent.offset..extent.offset + run.map(|it| it.length).sum::<u64>());
            }
            let part =
                range.start.saturating_sub(extent.offset)..extent.length.min(range.end - extent.offset);
            if extent.hash.is_none() {
                out.resize(out.len() + (part.end - part.start) as usize, 0);
            } else if !append_part(medium, extent, part, out)
                .doing(format_args!("read from {}", self.store.source))?
            {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

/// Appends what `file` holds at a chunk's place to `out`, and returns whether it is that chunk.
pub(crate) fn read_chunk(file: &File, chunk: Extent, out: &mut Vec<u8>) -> bool {
    append_chunk(file, chunk, out).unwrap_or(false)
}

fn append_chunk(medium: &dyn Medium, chunk: Extent, out: &mut Vec<u8>) -> std::io::Result<bool> {
    let start = out.len();
    Ok(medium.append(chunk.offset, chunk.length as usize, out)?
        && Some(Hash::of(&out[start..])) == chunk.hash)
}

/// The same for a part of a chunk. The whole is read elsewhere, so that `out` takes no more memory than the part.
fn append_part(
    medium: &dyn Medium,
    chunk: Extent,
    part: Range<u64>,
    out: &mut Vec<u8>,
) -> std::io::Result<bool> {
    if part == (0..chunk.length) {
        return append_chunk(medium, chunk, out);
    }
    let mut whole = Vec::new();
    let is_right = append_chunk(medium, chunk, &mut whole)?;
    if is_right {
        out.extend_from_slice(&whole[part.start as usize..part.end as usize]);
    }
    Ok(is_right)
}
