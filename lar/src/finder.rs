//! Finds the files of a share that have a chunk, by climbing from the pages that name it to their tops.

use std::collections::HashMap;
use std::rc::Rc;
use std::time::Duration;

use parking_lot::MutexGuard;

use crate::basis::Basis;
use crate::content::{Content, Hash};
use crate::error::Result;
use crate::manifest::Page;
use crate::state::{ChunkIndex, PageId};
use crate::store::Reader;

/// Bounds on what is looked at for one hash: its places in one page, and in all.
const MAX_PLACES_IN_A_PAGE: usize = 4;
const MAX_PLACES: usize = 96;
/// Of the files with one content, this many are tried.
const MAX_BASES: usize = 3;
/// Far more than a look at the chunk index takes, and less than writing a batch to it.
const LOCK_PATIENCE: Duration = Duration::from_millis(20);

/// Contents, each with an offset in it.
type Places = Rc<[(Content, u64)]>;

/// It remembers what it has read, so use one for a run of chunks, and then drop it.
pub struct Finder<'a> {
    reader: Reader<'a>,
    is_patient: bool,
    /// Each with the places of the page itself.
    pages: HashMap<PageId, (Page, Places)>,
}

impl<'a> Finder<'a> {
    /// Unless `is_patient`, it neither writes to the chunk index nor waits for one who does, and may find less.
    pub fn new(reader: Reader<'a>, is_patient: bool) -> Self {
        Self { reader, is_patient, pages: HashMap::new() }
    }

    /// Adds a batch of the latest manifests to the chunk index. Returns whether it now has all.
    pub fn catch_up(&self) -> Result<bool> {
        self.chunks().map_or(Ok(false), |mut chunks| chunks.catch_up(self.reader.index(), self.is_patient))
    }

    fn chunks(&self) -> Option<MutexGuard<'_, ChunkIndex>> {
        let chunks = &self.reader.store().chunks;
        if self.is_patient { Some(chunks.lock()) } else { chunks.try_lock_for(LOCK_PATIENCE) }
    }

    /// Where the manifests have a chunk: in which content, and at which offset. The newest come first. Any page
    /// may be the top of a manifest, so most of these contents are held nowhere.
    pub fn places(&mut self, chunk: Hash) -> Result<Vec<(Content, u64)>> {
        self.places_at(0, chunk)
    }

    /// In the pages of one level, which bounds the climb whatever they name.
    fn places_at(&mut self, level: u8, hash: Hash) -> Result<Vec<(Content, u64)>> {
        let pages = self.chunks().map(|mut chunks| chunks.pages_naming(hash)).unwrap_or_default();
        let mut places = Vec::new();
        // The chunk may be in a file many times, or in many versions. The oldest are as likely to be here.
        let share = MAX_PLACES.div_ceil(pages.len().max(1)).max(MAX_PLACES_IN_A_PAGE * 2);
        for id in pages {
            let Some((page, above)) = self.page(level, id)? else { continue };
            let items = page.items().iter().filter(|item| item.hash == Some(hash)).take(MAX_PLACES_IN_A_PAGE);
            let offsets = Vec::from_iter(items.map(|item| item.offset));
            let within = |&(content, start): &(Content, u64)| {
                offsets.iter().map(move |offset| (content, start.saturating_add(*offset)))
            };
            places.extend(above.iter().take(share).flat_map(within));
        }
        Ok(places)
    }

    /// Files that have had all of a content. They need not be the origin's.
    pub fn bases(&self, content: Content) -> Result<Vec<Basis>> {
        let (index, tree) = (self.reader.index(), &self.reader.store().tree);
        let mut paths = Vec::new();
        for held in index.held_with_content(content.hash)?.iter().take(MAX_BASES) {
            paths.extend(index.held_path(held.key)?.filter(|_| held.node.content() == Some(content)));
        }
        if paths.is_empty() {
            paths.extend(tree.elsewhere(content.hash).next());
        }
        Ok(paths.into_iter().map(|path| tree.basis(content, path)).collect())
    }

    fn page(&mut self, level: u8, id: PageId) -> Result<Option<(Page, Places)>> {
        if let Some(known) = self.pages.get(&id) {
            return Ok(Some(known.clone()).filter(|(page, _)| page.level() == level));
        }
        let Some(page) = self.reader.index().page_by_id(id)?.filter(|page| page.level() == level) else {
            return Ok(None);
        };
        let own = Some(Content { hash: page.hash(), size: page.length() }).filter(Content::has_manifest);
        let above = self.places_at(level + 1, page.hash())?;
        let found = (page, own.map(|content| (content, 0)).into_iter().chain(above).collect());
        Ok(Some(self.pages.entry(id).or_insert(found).clone()))
    }
}
