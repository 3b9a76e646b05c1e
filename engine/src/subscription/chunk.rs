//! A chunk that is to be fetched. Nothing of it is written or passed on before it matches its hash.

use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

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

pub(crate) struct Chunk {
    owner: Owner,
    pub(crate) extent: Extent,
    slices: Mutex<Slices>,
    /// Taken away if a delta from it comes out wrong.
    likeness: Mutex<Likeness>,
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
    pub(super) fn new(owner: Owner, extent: Extent, likeness: Likeness) -> Arc<Self> {
        Arc::new(Self { owner, extent, slices: Mutex::default(), likeness: Mutex::new(likeness) })
    }

    /// Whether it may be had as a delta.
    pub(crate) fn has_likeness(&self) -> bool {
        self.likeness.lock().iter().any(|range| !range.is_empty())
    }

    pub(crate) fn forget_likeness(&self) {
        *self.likeness.lock() = Likeness::default();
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
            Owner::Download { download, .. } => !download.meter.ended.is_cancelled(),
            Owner::Errand(slot) => slot.is_wanted(),
        }
    }

    /// The class in which a peer has asked for it, if one has.
    pub(crate) fn wished_class(&self) -> Option<Class> {
        match &self.owner {
            Owner::Download { download, .. } => download.meter.wished_class(&self.range()),
            Owner::Errand(slot) => Some(slot.class),
        }
    }

    pub(crate) fn fail(&self, failure: Failure) {
        match &self.owner {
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

    fn is(&self, bytes: &[u8]) -> bool {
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

impl Wanted for Arc<Chunk> {
    fn urgency(&self) -> Option<Urgency> {
        self.is_wanted().then(|| match &self.owner {
            Owner::Download { download, .. } => download.meter.urgency(),
            Owner::Errand(slot) => Urgency { class: slot.class, job: None },
        })
    }
}

/// What the old version now has where some chunks of one content used to be. It may block.
pub(crate) fn old_bytes(run: &[Piece<Arc<Chunk>>]) -> Option<Vec<u8>> {
    let Owner::Download { download, .. } = &run[0].chunk.owner else { return None };
    let file = download.session.staging().open_basis(download.need().basis.as_ref()?)?;
    let ranges = run.iter().flat_map(|piece| piece.chunk.likeness.lock().clone()).filter(|it| !it.is_empty());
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
    match &first.owner {
        Owner::Download { download, .. } => {
            download.write(first.extent.offset, bytes).unwrap_or_else(|failure| download.fail(failure));
        }
        Owner::Errand(slot) => slot.session.cache(slot.content, first.extent.offset, bytes),
    }
    for piece in run {
        if let Owner::Errand(slot) = &piece.chunk.owner {
            slot.fill(own(&piece.chunk));
        }
    }
    Verdict::Taken
}
