//! A chunk that is to be fetched. Nothing of it is written or passed on before it matches its hash.

use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use longhaul_lar::{Content, Extent, Hash};
use longhaul_transport::PeerId;
use parking_lot::Mutex;
use rangemap::RangeSet;
use tokio::sync::OwnedSemaphorePermit;

use super::Session;
use super::download::{Download, Failure};
use super::errands::Slot;
use super::likeness::Likeness;
use crate::class::Class;
use crate::scheduler::{Piece, Urgency, Wanted};

/// After this many signatures for one file that have saved nothing, as when it is encrypted,
const PATIENT_SIGNATURES: u32 = 512;
/// only one range in this many gets one, until one does.
const PROBING_SIGNATURES: u32 = 16;
/// A cast carries whole chunks, so it pays only once this many sites would each get a delta: for a chunk between
/// unchanged ones,
const CLOSE_EDIT_CROWD: u32 = 16;
/// and for a small file that has changed.
const CHANGED_FILE_CROWD: u32 = 4;

pub(crate) struct Chunk {
    owner: Owner,
    pub(crate) extent: Extent,
    slices: Mutex<Slices>,
    /// Taken away if a delta from it comes out wrong.
    likeness: Mutex<Option<Likeness>>,
    /// Somebody has its bytes, and is the one to store them.
    is_claimed: AtomicBool,
}

pub(super) enum Owner {
    /// The permit tells whoever queued the chunk when it is done with.
    Download {
        download: Arc<Download>,
        _queued: OwnedSemaphorePermit,
    },
    Errand(Arc<Slot>),
}

/// What has come of a chunk that comes in slices.
#[derive(Default)]
struct Slices {
    bytes: Vec<u8>,
    filled: u64,
    source: Option<PeerId>,
    has_other_source: bool,
}

pub(crate) enum Verdict {
    Taken,
    Corrupt,
    /// It is corrupt, and has come from several sources.
    Muddled,
}

impl Chunk {
    /// From now on, bytes that come for a chunk with the same hash are stored for this one too.
    pub(super) fn new(owner: Owner, extent: Extent) -> Arc<Self> {
        let (slices, likeness, is_claimed) = Default::default();
        let chunk = Arc::new(Self { owner, extent, slices, likeness, is_claimed });
        chunk.session().fetcher.kin.add(&chunk);
        chunk
    }

    pub(super) fn key(&self) -> i64 {
        self.extent.hash.map_or(0, |hash| hash.key())
    }

    /// Whether it may be had as a delta.
    pub(crate) fn has_likeness(&self) -> bool {
        self.likeness.lock().is_some()
    }

    pub(super) fn set_likeness(&self, likeness: Option<Likeness>) {
        *self.likeness.lock() = likeness;
    }

    pub(crate) fn forget_likeness(&self) {
        self.set_likeness(None);
    }

    /// Returns `false` if somebody else has stored it, or is doing so.
    pub(super) fn claim(&self) -> bool {
        !self.is_claimed.swap(true, Relaxed)
    }

    /// Only while the scheduler does not have it.
    pub(super) fn unclaim(&self) {
        self.is_claimed.store(false, Relaxed);
    }

    /// Whether a signature is worth its bytes, by what the last ones for this file have saved.
    pub(crate) fn is_worth_a_signature(&self) -> bool {
        let Owner::Download { download, .. } = &self.owner else { return false };
        let misses = download.signatures_unrewarded.fetch_add(1, Relaxed);
        misses < PATIENT_SIGNATURES || misses.is_multiple_of(PROBING_SIGNATURES)
    }

    /// Counts bytes that have come from a source, and those that a delta has taken from the old version.
    pub(crate) fn count(&self, fetched_bytes: u64, reused_bytes: u64) {
        let tally = &self.session().share.tally;
        tally.fetched_bytes.fetch_add(fetched_bytes, Relaxed);
        tally.reused_bytes.fetch_add(reused_bytes, Relaxed);
        if let (Owner::Download { download, .. }, 1..) = (&self.owner, reused_bytes) {
            download.signatures_unrewarded.store(0, Relaxed);
        }
    }

    fn session(&self) -> &Session {
        match &self.owner {
            Owner::Download { download, .. } => &download.session,
            Owner::Errand(slot) => &slot.session,
        }
    }

    pub(crate) fn content(&self) -> Content {
        match &self.owner {
            Owner::Download { download, .. } => download.need().content,
            Owner::Errand(slot) => slot.content,
        }
    }

    pub(crate) fn share(&self) -> &str {
        &self.session().share.name
    }

    pub(crate) fn is_wanted(&self) -> bool {
        match &self.owner {
            _ if self.is_claimed.load(Relaxed) => false,
            Owner::Download { download, .. } => !download.meter.ended.is_cancelled(),
            Owner::Errand(slot) => slot.is_wanted(),
        }
    }

    /// The class in which a peer has asked for it, if one has.
    pub(crate) fn wished_class(&self) -> Option<Class> {
        match &self.owner {
            Owner::Download { download, .. } => download.meter.wished_class(&self.range()),
            Owner::Errand(slot) => Some(*slot.wished.lock()),
        }
    }

    pub(crate) fn fail(&self, failure: Failure) {
        match &self.owner {
            _ if self.is_claimed.load(Relaxed) => {}
            Owner::Download { download, .. } => download.fail(failure),
            Owner::Errand(slot) => slot.fail(),
        }
    }

    pub(crate) fn count_wire_bytes(&self, bytes: u64) {
        self.session().share.tally.wire_bytes.fetch_add(bytes, Relaxed);
    }

    fn range(&self) -> std::ops::Range<u64> {
        self.extent.offset..self.extent.offset + self.extent.length
    }

    pub(super) fn is(&self, bytes: &[u8]) -> bool {
        Some(Hash::of(bytes)) == self.extent.hash
    }

    /// Returns all slices with the last.
    fn add_slice(&self, source: PeerId, start: u64, bytes: &[u8]) -> Option<Slices> {
        let slices = &mut *self.slices.lock();
        slices.bytes.resize(self.extent.length as usize, 0);
        slices.bytes[start as usize..][..bytes.len()].copy_from_slice(bytes);
        slices.filled += bytes.len() as u64;
        slices.has_other_source |= *slices.source.get_or_insert(source) != source;
        (slices.filled == self.extent.length).then(|| std::mem::take(slices))
    }
}

impl Drop for Chunk {
    fn drop(&mut self) {
        self.session().fetcher.kin.remove(self);
    }
}

impl Wanted for Arc<Chunk> {
    fn key(&self) -> i64 {
        Chunk::key(self)
    }

    fn is_lent(&self) -> bool {
        self.session().lends
    }

    fn crowd(&self) -> Option<u32> {
        match (&self.owner, &*self.likeness.lock()) {
            (Owner::Errand(_), _) => None,
            (_, Some(likeness)) if likeness.is_close => Some(CLOSE_EDIT_CROWD),
            (_, Some(_)) if !self.content().has_manifest() => Some(CHANGED_FILE_CROWD),
            _ => Some(2),
        }
    }

    fn urgency(&self) -> Option<Urgency> {
        self.is_wanted().then(|| match &self.owner {
            Owner::Download { download, .. } => download.meter.urgency(),
            Owner::Errand(slot) => Urgency { class: slot.class, job: None },
        })
    }
}

/// What the old version now has where some chunks of one content used to be. It may block.
pub(crate) fn old_bytes(run: &[Piece<Arc<Chunk>>]) -> Option<Vec<u8>> {
    let likenesses = Vec::from_iter(run.iter().filter_map(|piece| piece.chunk.likeness.lock().clone()));
    let file = likenesses.first()?.basis.open()?;
    let ranges = likenesses.into_iter().flat_map(|likeness| likeness.ranges).filter(|it| !it.is_empty());
    let mut bytes = Vec::new();
    for range in RangeSet::from_iter(ranges) {
        let start = bytes.len();
        bytes.resize(start + (range.end - range.start) as usize, 0);
        file.read_exact_at(&mut bytes[start..], range.start).ok()?;
    }
    Some(bytes)
}

/// Takes one slice, or whole chunks that follow each other in one content, and exactly their bytes.
pub(crate) fn store_run(source: PeerId, run: &[Piece<Arc<Chunk>>], bytes: &[u8]) -> Verdict {
    let (first, mut joined, mut is_mixed) = (&run[0].chunk, None, false);
    if first.session().neighbourhood.bearings.borrow().guidance.upstream == Some(source) {
        first.session().share.tally.intake_bytes.fetch_add(bytes.len() as u64, Relaxed);
    }
    if run[0].length < first.extent.length {
        let Some(slices) = first.add_slice(source, run[0].start, bytes) else { return Verdict::Taken };
        is_mixed = slices.has_other_source;
        joined = Some(slices.bytes);
    }
    let bytes = joined.as_deref().unwrap_or(bytes);
    let own = |chunk: &Chunk| {
        &bytes[(chunk.extent.offset - first.extent.offset) as usize..][..chunk.extent.length as usize]
    };
    if !run.iter().all(|piece| piece.chunk.is(own(&piece.chunk))) {
        return if is_mixed { Verdict::Muddled } else { Verdict::Corrupt };
    }
    keep(&Vec::from_iter(run.iter().map(|piece| &*piece.chunk)), bytes);
    let session = first.session();
    for Piece { chunk, .. } in run {
        let twins = chunk.extent.hash.map(|hash| session.fetcher.kin.take(hash, chunk.extent.length));
        lend(session, &twins.unwrap_or_default(), own(chunk));
    }
    Verdict::Taken
}

/// Stores bytes that a cast has brought, for the chunks that have their hash. Returns its key, and how many of the
/// bytes the share still wanted.
pub(super) fn store_cast(session: &Session, bytes: &[u8]) -> (i64, u64) {
    let hash = Hash::of(bytes);
    let twins = session.fetcher.kin.take(hash, bytes.len() as u64);
    let own = twins.iter().filter(|twin| twin.session().share.id == session.share.id);
    let stored = own.map(|chunk| keep(&[chunk], bytes)).find(|&stored| stored > 0);
    lend(session, &twins, bytes);
    (hash.key(), stored.unwrap_or(0))
}

/// Gives bytes that have come for one share to those of the twins that still want them.
fn lend(session: &Session, twins: &[Arc<Chunk>], bytes: &[u8]) {
    for twin in twins.iter().filter(|twin| session.lends || twin.session().share.id == session.share.id) {
        reuse(&[twin], bytes);
    }
}

/// Stores checked bytes that were found here, for chunks that follow each other in one content.
pub(super) fn reuse(run: &[&Chunk], bytes: &[u8]) {
    run[0].session().share.tally.reused_bytes.fetch_add(keep(run, bytes), Relaxed);
}

/// Returns how many of the bytes were still wanted.
fn keep(run: &[&Chunk], bytes: &[u8]) -> u64 {
    let claimed = Vec::from_iter(run.iter().filter(|chunk| chunk.is_wanted() && chunk.claim()));
    let own = |first: &Chunk, last: &Chunk| {
        let start = run[0].extent.offset;
        &bytes[(first.extent.offset - start) as usize..(last.range().end - start) as usize]
    };
    for part in claimed.chunk_by(|a, b| a.range().end == b.extent.offset) {
        let (offset, bytes) = (part[0].extent.offset, own(part[0], part[part.len() - 1]));
        match &part[0].owner {
            Owner::Download { download, .. } => {
                download.write(offset, bytes).unwrap_or_else(|failure| download.fail(failure));
            }
            Owner::Errand(slot) => slot.session.cache(slot.content, offset, bytes),
        }
    }
    for chunk in &claimed {
        if let Owner::Errand(slot) = &chunk.owner {
            slot.fill(own(chunk, chunk));
        }
    }
    claimed.iter().map(|chunk| chunk.extent.length).sum()
}
