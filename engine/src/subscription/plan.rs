//! Turns needed content into chunks to fetch, leaving out what is to be had on this disk.

use std::collections::HashMap;
use std::fs::File;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use longhaul_lar::{Extent, Hash, Page, Reader, Step, Walk};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::Session;
use super::chunk::{Chunk, Owner};
use super::download::{Download, Failure, Meter};
use super::likeness::{Anchor, Likeness, likeness};
use crate::error::{Error, Result};
use crate::fetcher::Batch;

/// How far one file's plan runs ahead of its transfer: some 256 MiB.
const MAX_QUEUED_CHUNKS: u32 = 4096;
/// A plan is made this many extents at a time.
const STRIDE: u32 = 256;

/// How much of an older version is searched for chunks: some 32 GiB.
const MAX_BASIS_CHUNKS: usize = 1 << 19;

/// Fetches contents that are one chunk each, as one batch, so that many share a block.
pub(super) async fn fetch_small(session: Arc<Session>, mut downloads: Vec<Arc<Download>>) -> Result<()> {
    let whole = |download: &Download| {
        let content = download.need().content;
        Extent { offset: 0, length: content.size, hash: Some(content.hash) }
    };
    let own = session.clone();
    let class = downloads.iter().map(|download| download.meter.urgency().class).min().unwrap_or_default();
    let not_found = move || {
        downloads.retain(|download| {
            let look = |found: bool| if found { Ok(true) } else { download.reserve_space().map(|()| false) };
            match own.staging().find(download.need(), own.cached_file(download.need().content)).and_then(look)
            {
                Ok(false) => return true,
                Ok(true) => download.found(whole(download)),
                Err(error) => download.fail(error.into()),
            }
            false
        });
        Ok(downloads)
    };
    let downloads = session.fetcher.workers.run(class, not_found).await?;
    let bytes = downloads.iter().map(|download| download.need().content.size).sum();
    let since = downloads.iter().map(|download| download.need().since).max();
    let batch = session.fetcher.batch(session.subject(None, since), bytes);
    let queue = Queue::new(downloads.len() as u32);
    let (mut room, mut end) = (queue.room(queue.size).await?, 0);
    let placed = |download: Arc<Download>| {
        let at = end;
        end += download.need().content.size;
        let _ = download.meter.place.set((batch.id, at));
        let old_size = download.need().basis.as_ref().map_or(0, |basis| basis.content.size);
        let likeness = [0..old_size.min(2 * download.need().content.size), 0..0];
        (at, chunk(&download, whole(&download), likeness, &mut room))
    };
    batch.push(&Vec::from_iter(downloads.into_iter().map(placed)));
    queue.drained().await
}

/// Fetches content that has a manifest, beginning from what was staged for an `earlier` version.
pub(super) async fn fetch_large(download: Arc<Download>, earlier: Option<Arc<Meter>>) {
    if let Some(earlier) = earlier {
        earlier.released.cancelled().await;
        let own = download.clone();
        let inherit = move || own.session.staging().inherit(earlier.need.content.hash, own.need().content);
        let _ = tokio::task::spawn_blocking(inherit).await;
        *download.meter.inherits.lock() = None;
    }
    let ended = download.meter.ended.clone();
    if let Some(Err(failure)) = ended.run_until_cancelled(walk_and_fetch(&download)).await {
        download.fail(failure);
    } else if ended.is_cancelled() {
        download.fail(Failure::Interrupted);
    }
}

async fn walk_and_fetch(download: &Arc<Download>) -> Result<(), Failure> {
    let (session, need) = (&download.session, download.need());
    let kind = || download.meter.wished_urgency();
    let _place = loop {
        let before = kind();
        tokio::select! {
            place = session.places.take(before, need.data_bytes) => break place,
            () = session.until_regrouped(|| kind() != before) => {}
        }
    };
    let batch = session.fetcher.batch(session.subject(Some(need.content), Some(need.since)), need.data_bytes);
    let _ = download.meter.place.set((batch.id, 0));
    let queue = Queue::new(MAX_QUEUED_CHUNKS);
    let mut plan = Plan {
        download: download.clone(),
        walk: Walk::new(need.content, 0),
        pages: HashMap::new(),
        basis: None,
        anchor: Anchor::default(),
    };
    let mut asked_at = None;
    loop {
        let mut room = queue.room(STRIDE).await?;
        let advanced;
        (advanced, plan) = session
            .fetcher
            .workers
            .run(download.meter.urgency().class, move || Ok((plan.advance(), plan)))
            .await?;
        let (lacking, last) = advanced?;
        let placed =
            |(extent, likeness): (Extent, _)| (extent.offset, chunk(download, extent, likeness, &mut room));
        batch.push(&Vec::from_iter(lacking.into_iter().map(placed)));
        download.meter.planned.store(plan.walk.offset(), Relaxed);
        drop(room);
        match last {
            Step::Extent(_) => {}
            Step::End => break,
            Step::Missing if asked_at.replace(plan.walk.offset()) == Some(plan.walk.offset()) => {
                return Err(Failure::Unavailable);
            }
            Step::Missing => {
                let pages = fetch_pages(download, &batch, plan.walk.offset()).await?;
                plan.pages = pages.into_iter().map(|page| (page.hash(), page)).collect();
            }
        }
    }
    queue.drained().await?;
    let finished = tokio::task::spawn_blocking(move || {
        plan.download.staged.get().map_or(Ok(()), |staged| staged.finish())
    });
    Ok(finished.await.map_err(|_| Error::Stopped)??)
}

async fn fetch_pages(download: &Download, batch: &Batch, offset: u64) -> Result<Vec<Page>, Failure> {
    let (session, need) = (&download.session, download.need());
    let older = need.basis.as_ref().map(|basis| basis.content);
    loop {
        let class = download.meter.wished_urgency().0.class;
        tokio::select! {
            biased;
            pages = session.fetch_manifest(batch, need.content, older, offset, class) => return pages,
            () = session.until_regrouped(|| download.meter.wished_urgency().0.class != class) => {}
        }
    }
}

/// Bounds the chunks that are queued or in flight, and tells when there are none.
struct Queue {
    places: Arc<Semaphore>,
    size: u32,
}

impl Queue {
    fn new(size: u32) -> Self {
        Self { places: Arc::new(Semaphore::new(size as usize)), size }
    }

    async fn room(&self, chunks: u32) -> Result<OwnedSemaphorePermit> {
        self.places.clone().acquire_many_owned(chunks).await.map_err(|_| Error::Stopped)
    }

    async fn drained(&self) -> Result<()> {
        self.room(self.size).await.map(drop)
    }
}

fn chunk(
    download: &Arc<Download>,
    extent: Extent,
    likeness: Likeness,
    room: &mut OwnedSemaphorePermit,
) -> Arc<Chunk> {
    let _queued = room.split(1).expect("room was taken for every chunk");
    Chunk::new(Owner::Download { download: download.clone(), _queued }, extent, likeness)
}

struct Plan {
    download: Arc<Download>,
    walk: Walk,
    /// Those fetched last, which the index may not have yet.
    pages: HashMap<Hash, Page>,
    basis: Option<Basis>,
    /// The end of the last chunk that the basis has too.
    anchor: Anchor,
}

/// A local file that may hold some of the chunks.
struct Basis {
    file: File,
    /// By the key of each chunk's hash; `None` if the file has the very same content.
    offsets: Option<HashMap<i64, u64>>,
}

impl Plan {
    /// Goes on for one stride. Returns the chunks to fetch, and the last step taken.
    fn advance(&mut self) -> Result<(Vec<(Extent, Likeness)>, Step), Failure> {
        let download = self.download.clone();
        let (session, need) = (&download.session, download.need());
        let reader = session.store.reader()?;
        let staged = match download.staged.get() {
            Some(staged) => staged,
            None => {
                download.reserve_space()?;
                let staged = session.staging().open(need.content, need.data_bytes)?;
                self.basis = self.open_basis(&reader)?;
                download.staged.get_or_init(|| staged)
            }
        };
        let cached = session.cached_file(need.content).map(|file| Basis { file, offsets: None });
        let old_size =
            need.basis.as_ref().filter(|_| self.basis.is_some()).map_or(0, |basis| basis.content.size);
        // Chunks wait here for the next anchor.
        let (mut unanchored, mut lacking, mut step) = (Vec::new(), Vec::new(), Step::End);
        let mut anchor_all = |chunks: &mut Vec<Extent>, before, after| {
            lacking.extend(chunks.drain(..).map(|chunk| (chunk, likeness(chunk, before, after, old_size))));
        };
        for _ in 0..STRIDE {
            step = self.walk.next(|hash| {
                self.pages.get(&hash).map_or_else(|| reader.page(hash), |page| Ok(Some(page.clone())))
            })?;
            let Step::Extent(extent) = step else { break };
            let copy = |basis: &Basis| {
                basis.offset_of(extent).map_or(Ok(false), |at| staged.copy(extent, &basis.file, at))
            };
            if staged.holds(extent)? {
                download.found(extent);
            } else if self.basis.as_ref().map_or(Ok(false), copy)?
                || cached.as_ref().map_or(Ok(false), copy)?
            {
                download.spend_space(extent.length);
                download.found(extent);
            } else {
                unanchored.push(extent);
                continue;
            }
            if let Some(old) = self.basis.as_ref().and_then(|basis| basis.offset_of(extent)) {
                anchor_all(&mut unanchored, self.anchor, Some(Anchor { new: extent.offset, old }));
                self.anchor = Anchor { new: extent.offset + extent.length, old: old + extent.length };
            }
        }
        let end = Anchor { new: need.content.size, old: old_size };
        anchor_all(&mut unanchored, self.anchor, (step == Step::End).then_some(end));
        Ok((lacking, step))
    }

    fn open_basis(&self, reader: &Reader<'_>) -> Result<Option<Basis>> {
        let need = self.download.need();
        let Some(basis) = &need.basis else { return Ok(None) };
        let Some(file) = self.download.session.staging().open_basis(basis) else { return Ok(None) };
        if basis.content == need.content {
            return Ok(Some(Basis { file, offsets: None }));
        }
        let (mut walk, mut offsets) = (Walk::new(basis.content, 0), HashMap::new());
        while offsets.len() < MAX_BASIS_CHUNKS
            && let Step::Extent(extent) = walk.next(|hash| reader.page(hash))?
        {
            offsets.extend(extent.hash.map(|hash| (hash.key(), extent.offset)));
        }
        Ok(Some(Basis { file, offsets: Some(offsets) }))
    }
}

impl Basis {
    fn offset_of(&self, chunk: Extent) -> Option<u64> {
        self.offsets.as_ref().map_or(Some(chunk.offset), |offsets| offsets.get(&chunk.hash?.key()).copied())
    }
}
