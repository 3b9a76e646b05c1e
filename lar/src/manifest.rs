//! A large file's list of chunks and holes, paged as a hash tree.
//!
//! A page ends where a child's hash says so, not at a fixed count, so an edit changes only the
//! pages on its path and two versions share the rest. Building and walking both take memory for
//! one page a level.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use prost::encoding::{decode_varint, encode_varint};

use crate::content::{Content, Hash, MAX_CHUNK_BYTES};
use crate::error::{Error, Result};

const PAGE_FORMAT: u8 = 1;
const MIN_PAGE_ITEMS: usize = 16;
const MAX_PAGE_ITEMS: usize = 256;
/// Past the minimum, one item in this many ends its page.
const PAGE_END_ODDS: u8 = 64;
const MAX_LEVEL: u8 = 12;
/// Keeps a page's hash from ever being taken for a chunk's.
const PAGE_CONTEXT: &str = "longhaul 2026 manifest page";

/// A chunk or a hole, and its place in the file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub offset: u64,
    pub length: u64,
    /// `None` for a hole.
    pub hash: Option<Hash>,
}

impl Extent {
    /// All of some content: its only chunk, or what the top page of its manifest covers.
    pub(crate) fn whole(content: Content) -> Self {
        Self { offset: 0, length: content.size, hash: Some(content.hash) }
    }
}

/// One node of a manifest, known to be well formed and to have its hash.
#[derive(Clone, Debug)]
pub struct Page {
    hash: Hash,
    bytes: Bytes,
    /// At 0 the items are chunks and holes; above, they are pages.
    level: u8,
    /// Offsets are from the page's start.
    items: Arc<[Extent]>,
}

impl Page {
    pub fn decode(bytes: Bytes) -> Result<Self> {
        let bad = Error::BadManifest;
        let &[PAGE_FORMAT, level @ 0..=MAX_LEVEL, ref items @ ..] = &bytes[..] else {
            return Err(bad("a page has an unknown format"));
        };
        let (mut rest, mut items, mut offset) = (items, Vec::new(), 0u64);
        while !rest.is_empty() {
            let tagged = decode_varint(&mut rest).map_err(|_| bad("a page is cut short"))?;
            let (length, mut hash) = (tagged >> 1, None);
            if tagged & 1 == 0 {
                let (first, after) = rest.split_first_chunk().ok_or(bad("a page is cut short"))?;
                (hash, rest) = (Some(Hash(*first)), after);
            }
            let fits = if level == 0 { hash.is_none() || length <= MAX_CHUNK_BYTES } else { hash.is_some() };
            if !fits || length == 0 || items.len() == MAX_PAGE_ITEMS {
                return Err(bad("a page holds an impossible item"));
            }
            items.push(Extent { offset, length, hash });
            offset = offset.checked_add(length).ok_or(bad("a page is too long"))?;
        }
        Ok(Self { hash: Hash(blake3::derive_key(PAGE_CONTEXT, &bytes)), level, items: items.into(), bytes })
    }

    pub fn hash(&self) -> Hash {
        self.hash
    }

    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    /// The pages directly below this one, and whether they have pages below them.
    pub(crate) fn children(&self) -> impl Iterator<Item = (Hash, bool)> {
        self.items.iter().filter(|_| self.level > 0).filter_map(|item| Some((item.hash?, self.level > 1)))
    }

    pub(crate) fn level(&self) -> u8 {
        self.level
    }

    pub(crate) fn items(&self) -> &[Extent] {
        &self.items
    }

    pub(crate) fn length(&self) -> u64 {
        self.items.last().map_or(0, |last| last.offset + last.length)
    }
}

/// Takes a file's extents in order, and hands each page to `keep` as soon as it is whole.
pub(crate) struct Builder<F> {
    levels: Vec<Vec<(u64, Option<Hash>)>>,
    keep: F,
}

impl<F: FnMut(&Page) -> Result<()>> Builder<F> {
    pub(crate) fn new(keep: F) -> Self {
        Self { levels: vec![Vec::new()], keep }
    }

    pub(crate) fn push(&mut self, length: u64, hash: Option<Hash>) -> Result<()> {
        self.push_at(0, length, hash)
    }

    fn push_at(&mut self, level: usize, length: u64, hash: Option<Hash>) -> Result<()> {
        if level == self.levels.len() {
            self.levels.push(Vec::new());
        }
        self.levels[level].push((length, hash));
        let count = self.levels[level].len();
        let ends = hash.is_some_and(|hash| hash.0[31] % PAGE_END_ODDS == 0);
        if count == MAX_PAGE_ITEMS || (ends && count >= MIN_PAGE_ITEMS) { self.close(level) } else { Ok(()) }
    }

    fn close(&mut self, level: usize) -> Result<()> {
        let mut bytes = vec![PAGE_FORMAT, level as u8];
        for (length, hash) in self.levels[level].drain(..) {
            encode_varint(length << 1 | u64::from(hash.is_none()), &mut bytes);
            bytes.extend(hash.iter().flat_map(|hash| hash.0));
        }
        let page = Page::decode(bytes.into())?;
        (self.keep)(&page)?;
        self.push_at(level + 1, page.length(), Some(page.hash))
    }

    /// Needs at least one extent.
    pub(crate) fn finish(mut self) -> Result<Content> {
        let mut level = 0;
        loop {
            match self.levels[level][..] {
                [(size, Some(hash))] if level > 0 && level + 1 == self.levels.len() => {
                    return Ok(Content { hash, size });
                }
                [] => {}
                _ => self.close(level)?,
            }
            level += 1;
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Extent(Extent),
    /// The page that covers [`Walk::offset`] is not at hand. Ask again when it is.
    Missing,
    End,
}

/// Goes through a file's extents in order, checking each page against the one above it.
#[derive(Debug)]
pub struct Walk {
    content: Content,
    offset: u64,
    /// The pages that cover `offset`, from the top down, each with its start in the file.
    path: Vec<(u64, Page)>,
}

impl Walk {
    /// Begins with the extent that covers `offset`.
    pub fn new(content: Content, offset: u64) -> Self {
        Self { content, offset, path: Vec::new() }
    }

    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// The extents that begin before `end`, as far as their pages are found.
    pub fn until(
        &mut self,
        end: u64,
        mut find: impl FnMut(Hash) -> Result<Option<Page>>,
    ) -> Result<Vec<Extent>> {
        let mut extents = Vec::new();
        while self.offset < end
            && let Step::Extent(extent) = self.next(&mut find)?
        {
            extents.push(extent);
        }
        Ok(extents)
    }

    /// The same, among pages that are at hand.
    pub fn among(&mut self, end: u64, pages: &[Page]) -> Result<Vec<Extent>> {
        let pages = HashMap::<_, _>::from_iter(pages.iter().map(|page| (page.hash, page)));
        self.until(end, |hash| Ok(pages.get(&hash).copied().cloned()))
    }

    pub fn next(&mut self, mut find: impl FnMut(Hash) -> Result<Option<Page>>) -> Result<Step> {
        if self.offset >= self.content.size {
            return Ok(Step::End);
        }
        while self.path.last().is_some_and(|(start, page)| start + page.length() <= self.offset) {
            self.path.pop();
        }
        loop {
            let (item, is_page) = match self.path.last() {
                None => (Extent::whole(self.content), self.content.has_manifest()),
                Some((start, page)) => {
                    let index = page.items.partition_point(|item| start + item.offset <= self.offset) - 1;
                    (Extent { offset: start + page.items[index].offset, ..page.items[index] }, page.level > 0)
                }
            };
            let Some(hash) = item.hash.filter(|_| is_page) else {
                self.offset = item.offset + item.length;
                return Ok(Step::Extent(item));
            };
            let Some(page) = find(hash)?.filter(|page| page.hash == hash) else { return Ok(Step::Missing) };
            let descends = self.path.last().is_none_or(|(_, above)| page.level + 1 == above.level);
            if page.length() != item.length || !descends {
                return Err(Error::BadManifest("a page does not fit its place"));
            }
            self.path.push((item.offset, page));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn chunks(count: u64) -> Vec<(u64, Option<Hash>)> {
        let item = |n: u64| (200_000 + n % 7, (n % 50 != 49).then(|| Hash::of(&n.to_le_bytes())));
        (0..count).map(item).collect()
    }

    fn build(items: &[(u64, Option<Hash>)]) -> (Content, HashMap<Hash, Page>) {
        let mut pages = HashMap::new();
        let mut builder = Builder::new(|page: &Page| {
            pages.insert(page.hash, page.clone());
            Ok(())
        });
        items.iter().for_each(|&(length, hash)| builder.push(length, hash).unwrap());
        (builder.finish().unwrap(), pages)
    }

    fn walk(content: Content, from: u64, pages: &HashMap<Hash, Page>) -> Vec<(u64, Option<Hash>)> {
        let mut walk = Walk::new(content, from);
        std::iter::from_fn(|| match walk.next(|hash| Ok(pages.get(&hash).cloned())).unwrap() {
            Step::Extent(extent) => Some((extent.length, extent.hash)),
            Step::Missing => panic!("a page is missing"),
            Step::End => None,
        })
        .collect()
    }

    #[test]
    fn a_walk_gives_back_what_was_built_from_any_offset() {
        for count in (2..300).chain([30_000]) {
            let items = chunks(count);
            let (content, pages) = build(&items);
            assert_eq!(walk(content, 0, &pages), items);
            let half = items.len() / 2;
            let inside = items[..half].iter().map(|item| item.0).sum::<u64>() + 5;
            assert_eq!(walk(content, inside, &pages), items[half..]);
        }
    }

    #[test]
    fn an_insertion_changes_only_the_pages_around_it() {
        let mut items = chunks(30_000);
        let (_, before) = build(&items);
        items.insert(100, (777, Some(Hash::of(b"new"))));
        let (_, after) = build(&items);
        assert!(before.len() > 300);
        assert!(after.keys().filter(|hash| !before.contains_key(hash)).count() <= 5);
    }

    #[test]
    fn a_manifest_that_disagrees_with_the_signed_size_is_refused() {
        let (content, pages) = build(&chunks(10));
        let mut walk = Walk::new(Content { size: content.size + 1, ..content }, 0);
        assert!(matches!(walk.next(|hash| Ok(pages.get(&hash).cloned())), Err(Error::BadManifest(_))));
    }
}
