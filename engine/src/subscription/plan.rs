//! Turns needed content into chunks to fetch, leaving out what is to be had on this disk.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use longhaul_lar::{Basis, Extent, Hash, Page, Step, Walk};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::Session;
use super::chunk::{Chunk, Owner, reuse};
use super::copying::{Lead, copy};
use super::download::{Download, Failure, Meter};
use super::likeness::{Anchor, Likeness, guess};
use super::reuse::{Find, Holder, Holdings, Search};
use crate::error::{Error, Result};
use crate::fetcher::Batch;

/// How far one file's plan runs ahead of its transfer: some 256 MiB.
const MAX_QUEUED_CHUNKS: u32 = 4096;
/// A plan is made this many extents at a time.
const STRIDE: u32 = 256;
/// In a stride, the model is read on a guess only until this many chunks in a row have been found nowhere.
const MAX_BLIND_MISSES: u32 = 8;
/// One small edit changes no more chunks in a row than this.
const CLOSE_EDIT_CHUNKS: usize = 3;

/// Fetches contents that are one chunk each, as one batch, so that many share a block.
pub(super) async fn fetch_small(session: Arc<Session>, downloads: Vec<Arc<Download>>) -> Result<()> {
    let class = downloads.iter().map(|download| download.meter.urgency().class).min().unwrap_or_default();
    let (queue, holdings) = (Queue::new(downloads.len() as u32), Holdings::open(&session, class).await);
    let mut room = queue.room(queue.size).await?;
    let not_found = move || {
        let mut search = holdings.search();
        let lacking =
            |download: Arc<Download>| Some((plan_small(&download, &mut search, &mut room)?, download));
        Ok(Vec::from_iter(downloads.into_iter().filter_map(lacking)))
    };
    let lacking = session.fetcher.workers.run(class, not_found).await?;
    let bytes = lacking.iter().map(|(chunk, _)| chunk.extent.length).sum();
    let since = lacking.iter().map(|(_, download)| download.need().since).max();
    let (batch, mut end) = (session.fetcher.batch(session.subject(None, since), bytes), 0);
    let placed = |(chunk, download): (Arc<Chunk>, Arc<Download>)| {
        let at = end;
        end += chunk.extent.length;
        let _ = download.meter.place.set((batch.id, at));
        (at, chunk)
    };
    batch.push(&Vec::from_iter(lacking.into_iter().map(placed)));
    queue.drained().await
}

/// Returns the content's one chunk, unless it is to be had here.
fn plan_small(
    download: &Arc<Download>,
    search: &mut Search<'_>,
    room: &mut OwnedSemaphorePermit,
) -> Option<Arc<Chunk>> {
    let (content, basis) = (download.need().content, download.need().basis.as_ref());
    let whole = Extent { offset: 0, length: content.size, hash: Some(content.hash) };
    if download.session.staging().holds(content) {
        download.found(whole);
        return None;
    }
    let chunk = chunk(download, whole, room);
    let same = basis.filter(|basis| basis.content == content).and_then(|basis| basis.read(whole, 0));
    if let Some(bytes) = same.or_else(|| search.read(content, whole)) {
        reuse(&[&chunk], &bytes);
    } else if let Err(error) = download.reserve_space() {
        chunk.fail(error.into());
    } else if let Some(basis) = basis {
        chunk.set_likeness(Likeness::new(
            &Arc::new(basis.clone()),
            [0..basis.content.size.min(2 * content.size), 0..0],
            false,
        ));
    }
    chunk.is_wanted().then_some(chunk)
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
        model: need.basis.clone().map(Arc::new),
        anchor: None,
    };
    let mut asked_at = None;
    loop {
        let (room, class) = (queue.room(STRIDE).await?, download.meter.urgency().class);
        let advanced;
        let holdings = Holdings::indexed(session, class).await?;
        (advanced, plan) =
            session.fetcher.workers.run(class, move || Ok((plan.advance(&holdings, room), plan))).await?;
        let (lacking, last) = advanced?;
        batch.push(&Vec::from_iter(lacking.into_iter().map(|chunk| (chunk.extent.offset, chunk))));
        download.meter.planned.store(plan.walk.offset(), Relaxed);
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

fn chunk(download: &Arc<Download>, extent: Extent, room: &mut OwnedSemaphorePermit) -> Arc<Chunk> {
    let _queued = room.split(1).expect("room was taken for every chunk");
    Chunk::new(Owner::Download { download: download.clone(), _queued }, extent)
}

struct Plan {
    download: Arc<Download>,
    walk: Walk,
    /// Those fetched last, which the index may not have yet.
    pages: HashMap<Hash, Page>,
    /// What changed chunks are compared with: the version that is being replaced or, if that has nothing in
    /// common with the new one, the first file of the share that has.
    model: Option<Arc<Basis>>,
    /// The end of the last chunk that the model has too.
    anchor: Option<Anchor>,
}

impl Plan {
    /// Goes on for one stride. Returns the chunks to fetch, and the last step taken.
    fn advance(
        &mut self,
        holdings: &Holdings,
        mut room: OwnedSemaphorePermit,
    ) -> Result<(Vec<Arc<Chunk>>, Step), Failure> {
        let download = self.download.clone();
        let (session, need) = (&download.session, download.need());
        let staged = match download.staged.get() {
            Some(staged) => staged,
            None => {
                download.reserve_space()?;
                let staged = session.staging().open(need.content, need.data_bytes)?;
                download.staged.get_or_init(|| staged)
            }
        };
        let (mut chunks, mut step, reader) = (Vec::new(), Step::End, session.store.reader()?);
        for _ in 0..STRIDE {
            step = self.walk.next(|hash| {
                self.pages.get(&hash).map_or_else(|| reader.page(hash), |page| Ok(Some(page.clone())))
            })?;
            let Step::Extent(extent) = step else { break };
            if staged.holds(extent)? {
                download.found(extent);
            } else {
                chunks.push(chunk(&download, extent, &mut room));
            }
        }
        drop(reader);
        let leads = self.locate(&mut holdings.search(), chunks);
        copy(&download, staged, &leads)?;
        Ok((self.liken(leads, step == Step::End), step))
    }

    /// It prefers the file that the last chunk is in and the model, in that order, and in them the nearest place.
    fn locate(&self, search: &mut Search<'_>, chunks: Vec<Arc<Chunk>>) -> Vec<Lead> {
        let model = self.model.as_ref().map(|model| model.content);
        let mut last = model.map(|model| (model, self.anchor.unwrap_or_default()));
        let in_model = self.model.as_deref().cloned().map(Holder::own);
        let mut misses = 0;
        let lead = |chunk: Arc<Chunk>| {
            let preference = |find: &Find| {
                let content = find.holder.basis.content;
                let distance = last
                    .filter(|(last, _)| *last == content)
                    .map(|(_, anchor)| (find.offset + anchor.new).abs_diff(chunk.extent.offset + anchor.old));
                (distance != Some(0), Some(content) != model, distance.unwrap_or(u64::MAX))
            };
            let mut finds = search.find(self.download.need().content, chunk.extent, preference);
            // The index lists only some versions of a chunk that has many, and none while it is being made.
            if let (true, Some(holder), Some((content, anchor))) = (finds.is_empty(), &in_model, last)
                && content == holder.basis.content
                && let Some(offset) = (chunk.extent.offset + anchor.old).checked_sub(anchor.new)
                && misses < MAX_BLIND_MISSES
                && holder.basis.read(chunk.extent, offset).is_some()
            {
                finds.push(Find { holder: holder.clone(), offset });
            }
            misses = if finds.is_empty() { misses + 1 } else { 0 };
            let anchor = |find: &Find| {
                (find.holder.basis.content, Anchor { new: chunk.extent.offset, old: find.offset })
            };
            last = finds.first().map(anchor).or(last);
            (chunk, finds)
        };
        chunks.into_iter().map(lead).collect()
    }

    /// Returns the chunks that are still wanted, each with a guess from the unchanged ones on its two sides.
    fn liken(&mut self, leads: Vec<Lead>, is_last: bool) -> Vec<Arc<Chunk>> {
        let in_model = |model: &Option<Arc<Basis>>, finds: &[Find]| {
            let model = model.as_ref()?.content;
            finds.iter().find(|find| find.holder.basis.content == model).map(|find| find.offset)
        };
        if self.anchor.is_none() && leads.iter().all(|(_, finds)| in_model(&self.model, finds).is_none()) {
            let whole = leads.iter().flat_map(|(_, finds)| finds).find(|find| find.holder.may_be_model());
            self.model = whole.map(|find| Arc::new(find.holder.basis.clone())).or(self.model.take());
        }
        let (mut lacking, mut likened) = (Vec::new(), 0);
        for (chunk, finds) in leads {
            if chunk.is_wanted() {
                lacking.push(chunk);
            } else if let Some(old) = in_model(&self.model, &finds) {
                self.guess(&lacking[likened..], Some(Anchor { new: chunk.extent.offset, old }));
                let length = chunk.extent.length;
                (self.anchor, likened) =
                    (Some(Anchor { new: chunk.extent.offset + length, old: old + length }), lacking.len());
            }
        }
        let end =
            |model: &Arc<Basis>| Anchor { new: self.download.need().content.size, old: model.content.size };
        self.guess(&lacking[likened..], self.model.as_ref().filter(|_| is_last).map(end));
        lacking
    }

    fn guess(&self, chunks: &[Arc<Chunk>], after: Option<Anchor>) {
        let Some(model) = &self.model else { return };
        for chunk in chunks {
            let ranges = guess(chunk.extent, self.anchor.unwrap_or_default(), after, model.content.size);
            chunk.set_likeness(Likeness::new(
                model,
                ranges,
                after.is_some() && chunks.len() <= CLOSE_EDIT_CHUNKS,
            ));
        }
    }
}
