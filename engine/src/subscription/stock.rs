//! Keeps a subscription's table true to what it holds, in its mirror and in the cache.

use std::ops::Range;
use std::sync::Arc;

use longhaul_lar::{
    Content, Cursor, Error as LarError, Evicted, Holding, MAX_TABLE_ITEMS, Page, Presence, Reader, Walk,
};
use tokio::sync::broadcast::{Receiver, error::RecvError};

use super::Session;

/// How many of the contents that are here from before are listed.
const MAX_LISTED_AT_START: usize = MAX_TABLE_ITEMS / 4;

/// Calls that touch the cache or the index may block.
impl Session {
    pub(super) fn list(&self, content: Content, change: impl FnOnce(&mut Holding)) {
        if self.relays && content.has_manifest() {
            self.table.send_modify(|table| table.change(content, change));
        }
    }

    pub(super) fn set_complete(&self, cursor: Option<Cursor>) {
        self.table.send_if_modified(|table| {
            let before = table.mark();
            table.set_complete(cursor);
            table.mark() != before
        });
    }

    /// For a mirror that cannot say that it is complete.
    pub(super) fn list_held(&self) -> Result<(), LarError> {
        let contents = self.store.reader()?.large_contents(MAX_LISTED_AT_START)?;
        contents.into_iter().for_each(|content| self.list(content, |holding| holding.add(0..content.size)));
        Ok(())
    }

    pub(super) fn list_cached(&self) -> Result<(), LarError> {
        let (reader, cache) = (self.store.reader()?, &self.fetcher.cache);
        for content in cache.if_used(|cache, _| cache.large_contents(MAX_LISTED_AT_START)).unwrap_or_default()
        {
            if reader.presence(content)? == Presence::Listed
                && let Some(cached) = cache.if_used(|cache, _| cache.holding(content))
            {
                self.list(content, |holding| *holding = cached);
            }
        }
        Ok(())
    }

    pub(super) async fn unlist_evictions(self: Arc<Self>, mut evictions: Receiver<Arc<Evicted>>) {
        loop {
            match evictions.recv().await {
                Ok(evicted) => {
                    for (content, range) in evicted.iter().filter(|it| !self.downloads.contains_key(&it.0)) {
                        self.list(*content, |holding| holding.ranges.remove(range.clone()));
                    }
                }
                // A peer that asks for what has gone is told so, and takes it elsewhere.
                Err(RecvError::Lagged(_)) => {}
                Err(RecvError::Closed) => return,
            }
        }
    }

    /// Keeps checked chunks that were fetched for a peer or a reader, as far as they fit. Any share may take them
    /// from there.
    pub(super) fn cache(&self, content: Content, offset: u64, bytes: &[u8]) {
        if self.lends
            && self.fetcher.cache.if_sized(|cache, evicted| cache.put(content, offset, bytes, evicted))
                == Some(true)
        {
            self.list(content, |holding| holding.add(offset..offset + bytes.len() as u64));
        }
    }

    /// Keeps what this site has written, so that it is not fetched back once the catalog has it.
    pub(crate) fn keep_written(
        &self,
        content: Content,
        pages: Vec<Page>,
        read: impl Fn(Range<u64>) -> Result<Vec<u8>, LarError>,
    ) -> Result<(), LarError> {
        if content.size > self.fetcher.cache.space().size_bytes / 2 {
            return Ok(());
        }
        for extent in Walk::new(content, 0).among(content.size, &pages)? {
            if extent.hash.is_some() {
                self.cache(content, extent.offset, &read(extent.offset..extent.offset + extent.length)?);
            }
        }
        self.keep_manifest(pages);
        Ok(())
    }

    /// The mirror now has it, and there is to be no second copy.
    pub(super) fn uncache(&self, content: Content) {
        self.fetcher.cache.if_used(|cache, _| match cache.file(content) {
            Some(_) if !cache.is_pinned(content)? => cache.forget(content, &mut Evicted::new()),
            _ => Ok(()),
        });
    }

    pub(super) fn cached(&self, content: Content) -> Holding {
        self.fetcher
            .cache
            .if_used(|cache, evicted| cache.checked_holding(content, evicted))
            .unwrap_or_default()
    }

    pub(crate) fn cached_bytes(&self, content: Content) -> u64 {
        self.cached(content).bytes()
    }

    /// Appends a range to `out`, if the cache has it.
    pub(super) fn read_cached(
        &self,
        reader: &Reader<'_>,
        content: Content,
        range: Range<u64>,
        out: &mut Vec<u8>,
    ) -> Result<bool, LarError> {
        let file = self.fetcher.cache.if_used(|cache, evicted| {
            match cache.touch(content, &range)?.covers(&range).then(|| cache.file(content)) {
                Some(None) => cache.checked_holding(content, evicted).map(|_| None),
                file => Ok(file.flatten()),
            }
        });
        file.flatten().map_or(Ok(false), |file| reader.read_from(&file, content, range, out))
    }
}
