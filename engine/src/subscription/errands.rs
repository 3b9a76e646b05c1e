//! Fetches chunks on behalf of followers and readers. All who want one chunk at one time share one errand, and get its
//! bytes from memory, so a file passes through whatever the size of the cache.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use bytes::Bytes;
use longhaul_lar::{Content, Error as LarError, Extent, Presence, Reader, Walk};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, SetOnce};

use super::chunk::{Chunk, Owner};
use super::reuse::{Holdings, Search};
use super::{Part, Session};
use crate::class::Class;
use crate::error::{Error, Result};
use crate::fetcher::Batch;
use crate::link::Link;
use crate::transient::Transient;
use crate::wire::broken;

/// The chunks that may be awaited or held for the requests of one class: of one connection, and of all.
const LINK_BYTES: usize = 32 << 20;
const ALL_BYTES: usize = 128 << 20;

/// Where a chunk's bytes arrive. The scheduler may hold it; an [`Errand`] it must not, since dropping
/// that takes the scheduler's lock.
pub(super) struct Slot {
    pub(super) session: Arc<Session>,
    pub(super) content: Content,
    pub(super) class: Class,
    /// The most urgent class that waits for it. One may join before the scheduler has the chunk.
    pub(super) wished: Mutex<Class>,
    /// `None` if it is not to be had.
    bytes: SetOnce<Option<Bytes>>,
    is_abandoned: AtomicBool,
}

/// Held by those who wait. Once none does, the chunk is no longer fetched.
struct Errand {
    slot: Arc<Slot>,
    extent: Extent,
    batch: Arc<Batch>,
    at: u64,
}

#[derive(Default)]
pub(super) struct Errands {
    /// By content and offset.
    running: Mutex<HashMap<(Content, u64), Weak<Errand>>>,
    /// By class and connection; with `None`, for all.
    budgets: Transient<(Class, Option<u64>), Semaphore>,
}

/// Keep it for as long as nothing else accounts for the parts' bytes.
pub(crate) struct Allowance {
    _permits: (Option<OwnedSemaphorePermit>, OwnedSemaphorePermit),
}

/// How one extent of a part is to be had.
enum Supply {
    Hole,
    Held(Bytes),
    Errand(Arc<Errand>),
}

/// One for each large content, and under `None` one for all the rest.
type NewBatches = HashMap<Option<Content>, NewBatch>;

/// A batch, and the chunks that it has yet to be given, each with its place.
struct NewBatch {
    batch: Arc<Batch>,
    /// The place of the next small content.
    end: u64,
    chunks: Vec<(u64, Arc<Chunk>)>,
}

impl Slot {
    pub(super) fn is_wanted(&self) -> bool {
        !self.is_abandoned.load(Relaxed) && !self.bytes.initialized()
    }

    pub(super) fn fill(&self, bytes: &[u8]) {
        let _ = self.bytes.set(Some(Bytes::copy_from_slice(bytes)));
    }

    pub(super) fn fail(&self) {
        let _ = self.bytes.set(None);
    }
}

impl Drop for Errand {
    fn drop(&mut self) {
        self.slot.is_abandoned.store(true, Relaxed);
        let mut running = self.slot.session.errands.running.lock();
        let key = (self.slot.content, self.extent.offset);
        if running.get(&key).is_some_and(|errand| errand.strong_count() == 0) {
            running.remove(&key);
        }
    }
}

impl Errands {
    fn find(&self, content: Content, extent: Extent) -> Option<Arc<Errand>> {
        self.running.lock().get(&(content, extent.offset))?.upgrade()
    }

    async fn allow(&self, link: Option<&Link>, class: Class, bytes: u64) -> Result<Allowance> {
        if bytes > LINK_BYTES as u64 {
            return Err(broken("the block touches too many chunks"));
        }
        let take = async |link: Option<u64>, size| {
            let budget = self.budgets.get((class, link), || Semaphore::new(size));
            budget.acquire_many_owned(bytes as u32).await.map_err(|_| Error::Stopped)
        };
        let own = match link {
            Some(link) => Some(take(Some(link.id()), LINK_BYTES).await?),
            None => None,
        };
        Ok(Allowance { _permits: (own, take(None, ALL_BYTES).await?) })
    }
}

impl Session {
    /// Gives each part its bytes, from what is here or from our sources, unless they are not to be had.
    pub(crate) async fn run_errands(
        self: &Arc<Self>,
        link: Option<&Link>,
        mut parts: Vec<&mut Part>,
        class: Class,
    ) -> Result<Option<Allowance>> {
        if parts.is_empty() {
            return Ok(None);
        }
        parts.iter_mut().for_each(|part| part.was_sought = true);
        let plans = self.plan_errands(&parts, class).await?;
        let chunks = plans.iter().flat_map(|plan| &plan.1).filter(|extent| extent.hash.is_some());
        // Holes are not fetched, but they are filled in here.
        let bytes = chunks.map(|it| it.length).sum::<u64>().max(parts.iter().map(|part| part.length()).sum());
        let allowance = self.errands.allow(link, class, bytes).await?;
        let holdings = match plans.iter().any(|(content, _)| content.has_manifest()) {
            true => Holdings::indexed(self, class).await?,
            false => Holdings::open(self, class).await,
        };
        let own = self.clone();
        let supplies = self
            .look(class, move |reader| own.start_errands(reader, &mut holdings.search(), plans, class))
            .await?;
        for (part, supplies) in parts.into_iter().zip(&supplies).filter(|(_, supplies)| !supplies.is_empty())
        {
            part.bytes = assemble(part, supplies).await;
        }
        Ok(Some(allowance))
    }

    /// The extents that each part touches. There are none for a part that is not to be had.
    async fn plan_errands(
        self: &Arc<Self>,
        parts: &[&mut Part],
        class: Class,
    ) -> Result<Vec<(Content, Vec<Extent>)>> {
        let wanted: Vec<_> = parts.iter().map(|part| (part.content, part.range.clone())).collect();
        let known = move |reader: &mut Reader<'_>| {
            let plan = |(content, range): (Content, std::ops::Range<u64>)| {
                if reader.presence(content)? == Presence::Unknown {
                    return Ok(None);
                }
                let mut walk = Walk::new(content, range.start);
                walk.until(range.end, |hash| reader.page(hash)).map(|extents| Some((walk, extents)))
            };
            wanted.into_iter().map(plan).collect::<Result<Vec<_>, LarError>>()
        };
        let mut plans = Vec::new();
        for (part, plan) in parts.iter().zip(self.look(class, known).await?) {
            let mut extents = Vec::new();
            if let Some((mut walk, known)) = plan {
                extents = known;
                while walk.offset() < part.range.end {
                    let pages = self.procure_manifest(part.content, walk.offset(), class).await?;
                    let more = walk.among(part.range.end, &pages)?;
                    if more.is_empty() {
                        extents.clear();
                        break;
                    }
                    extents.extend(more);
                }
            }
            plans.push((part.content, extents));
        }
        Ok(plans)
    }

    /// It may block.
    fn start_errands(
        self: &Arc<Self>,
        reader: &Reader<'_>,
        search: &mut Search<'_>,
        plans: Vec<(Content, Vec<Extent>)>,
        class: Class,
    ) -> Result<Vec<Vec<(Extent, Supply)>>, LarError> {
        let (mut batches, mut pressed) = (NewBatches::new(), Vec::new());
        let mut supply = |content: Content, extent: Extent| {
            if extent.hash.is_none() {
                return Ok(Supply::Hole);
            }
            let errand = match self.errands.find(content, extent) {
                Some(running) => running,
                None => match self.read_chunk(reader, search, content, extent)? {
                    Some(bytes) => return Ok(Supply::Held(bytes.into())),
                    None => self.begin_errand(&mut batches, content, extent, class),
                },
            };
            if class < errand.slot.class {
                let wished = &mut *errand.slot.wished.lock();
                *wished = class.min(*wished);
                pressed.push((errand.batch.id, errand.at..errand.at + extent.length));
            }
            Ok::<_, LarError>(Supply::Errand(errand))
        };
        let mut supplies = |(content, extents): (Content, Vec<Extent>)| {
            extents.into_iter().map(|extent| Ok((extent, supply(content, extent)?))).collect()
        };
        let supplies = plans.into_iter().map(&mut supplies).collect();
        batches.values().for_each(|new| new.batch.push(&new.chunks));
        self.fetcher.press(pressed, class);
        supplies
    }

    /// From the cache, or from wherever else on this machine it is. It may block.
    fn read_chunk(
        &self,
        reader: &Reader<'_>,
        search: &mut Search<'_>,
        content: Content,
        extent: Extent,
    ) -> Result<Option<Vec<u8>>, LarError> {
        let mut bytes = Vec::new();
        if self.read_cached(reader, content, extent.offset..extent.offset + extent.length, &mut bytes)? {
            return Ok(Some(bytes));
        }
        let Some(bytes) = search.read(content, extent) else { return Ok(None) };
        self.share.tally.reused_bytes.fetch_add(extent.length, Relaxed);
        self.cache(content, extent.offset, &bytes);
        Ok(Some(bytes))
    }

    /// It joins one that somebody else has begun meanwhile.
    fn begin_errand(
        self: &Arc<Self>,
        batches: &mut NewBatches,
        content: Content,
        extent: Extent,
        class: Class,
    ) -> Arc<Errand> {
        let large = content.has_manifest().then_some(content);
        let NewBatch { batch, end, chunks } = batches.entry(large).or_insert_with(|| NewBatch {
            batch: Arc::new(self.fetcher.batch(self.subject(large, None), 0)),
            end: 0,
            chunks: Vec::new(),
        });
        let mut running = self.errands.running.lock();
        if let Some(errand) = running.get(&(content, extent.offset)).and_then(Weak::upgrade) {
            return errand;
        }
        let slot = Arc::new(Slot {
            session: self.clone(),
            content,
            class,
            wished: Mutex::new(class),
            bytes: SetOnce::new(),
            is_abandoned: AtomicBool::new(false),
        });
        let at = if large.is_some() { extent.offset } else { *end };
        *end += extent.length;
        chunks.push((at, Chunk::new(Owner::Errand(slot.clone()), extent)));
        let errand = Arc::new(Errand { slot, extent, batch: batch.clone(), at });
        running.insert((content, extent.offset), Arc::downgrade(&errand));
        errand
    }
}

async fn assemble(part: &Part, supplies: &[(Extent, Supply)]) -> Option<Bytes> {
    let mut out = Vec::new();
    for (extent, supply) in supplies {
        let start = part.range.start.saturating_sub(extent.offset) as usize;
        let end = extent.length.min(part.range.end - extent.offset) as usize;
        match supply {
            Supply::Hole => out.resize(out.len() + end - start, 0),
            Supply::Held(bytes) => out.extend_from_slice(&bytes[start..end]),
            Supply::Errand(errand) => {
                out.extend_from_slice(&errand.slot.bytes.wait().await.as_ref()?[start..end])
            }
        }
    }
    Some(out.into())
}
