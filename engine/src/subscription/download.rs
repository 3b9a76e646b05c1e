//! One content on its way into staging. Nothing is written there before it matches its hash.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use longhaul_lar::{Content, Extent, Hash, Need, Reservation, Staged, Standing};
use parking_lot::Mutex;
use tokio::sync::OwnedSemaphorePermit;
use tokio_util::sync::CancellationToken;

use super::worker::Command;
use super::{Session, ranks};
use crate::error::Error;
use crate::scheduler::{Piece, Urgency, Wanted};

#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum Failure {
    #[error("it has changed at the origin, or cannot be read there")]
    Unavailable,
    #[error("what the source sent does not match its hash")]
    Corrupt,
    #[error("its transfer was interrupted")]
    Interrupted,
    #[error("{0}")]
    NoSpace(String),
    #[error("{0}")]
    Other(String),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        match error {
            Error::Stopped | Error::Transport(_) => Self::Interrupted,
            Error::Refused(why) => Self::Other(format!("the source refused it: {why}")),
            error => Self::Other(error.to_string()),
        }
    }
}

impl From<longhaul_lar::Error> for Failure {
    fn from(error: longhaul_lar::Error) -> Self {
        if error.is_for_lack_of_space() {
            Self::NoSpace(error.to_string())
        } else {
            Error::from(error).into()
        }
    }
}

/// The part of a download that others may look at.
pub(super) struct Meter {
    pub(super) need: Need,
    pub(super) standing: Mutex<Standing>,
    pub(super) done_bytes: AtomicU64,
    pub(super) ended: CancellationToken,
    /// Cancelled once nothing can write to its file any more.
    pub(super) released: CancellationToken,
    /// The earlier version whose staged file it is about to take over.
    pub(super) inherits: Mutex<Option<Hash>>,
}

impl Meter {
    pub(super) fn standing(&self) -> Standing {
        *self.standing.lock()
    }

    pub(super) fn urgency(&self) -> Urgency {
        ranks::urgency(self.standing())
    }
}

/// Reports its outcome when it is dropped, that is, once nothing can write to its file any more.
pub(super) struct Download {
    pub(super) session: Arc<Session>,
    pub(super) meter: Arc<Meter>,
    /// Set for content with a manifest. The rest is written in one go.
    pub(super) staged: OnceLock<Staged>,
    space: OnceLock<Reservation>,
    failure: OnceLock<Failure>,
}

impl Download {
    pub(super) fn new(session: &Arc<Session>, need: Need, standing: Standing) -> Arc<Self> {
        let meter = Arc::new(Meter {
            need,
            standing: Mutex::new(standing),
            done_bytes: AtomicU64::new(0),
            ended: session.ended.child_token(),
            released: CancellationToken::new(),
            inherits: Mutex::default(),
        });
        Arc::new(Self {
            session: session.clone(),
            meter,
            staged: OnceLock::new(),
            space: OnceLock::new(),
            failure: OnceLock::new(),
        })
    }

    pub(super) fn need(&self) -> &Need {
        &self.meter.need
    }

    pub(super) fn fail(&self, failure: Failure) {
        let _ = self.failure.set(failure);
        self.meter.ended.cancel();
    }

    /// Call it before anything is fetched.
    pub(super) fn reserve_space(&self) -> Result<(), longhaul_lar::Error> {
        let _ = self.space.set(self.session.staging.reserve(self.need())?);
        Ok(())
    }

    pub(super) fn spend_space(&self, bytes: u64) {
        self.space.get().inspect(|space| space.spend(bytes));
    }

    /// Counts an extent that did not have to be fetched.
    pub(super) fn found(&self, extent: Extent) {
        self.meter.done_bytes.fetch_add(extent.length, Relaxed);
        if extent.hash.is_some() {
            self.session.share.tally.reused_bytes.fetch_add(extent.length, Relaxed);
        }
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> Result<(), Failure> {
        match self.staged.get() {
            Some(staged) => staged.write(offset, bytes)?,
            None => self.session.staging.put(self.need().content, bytes)?,
        }
        self.spend_space(bytes.len() as u64);
        self.meter.done_bytes.fetch_add(bytes.len() as u64, Relaxed);
        Ok(())
    }
}

impl Drop for Download {
    fn drop(&mut self) {
        self.space.take();
        self.meter.released.cancel();
        let content = self.need().content;
        let whole = self.meter.done_bytes.load(Relaxed) == content.size;
        let failure = self.failure.take().or((!whole).then_some(Failure::Interrupted));
        let _ = self.session.commands.send(Command::Downloaded {
            session: self.session.number,
            content,
            failure,
        });
        self.session.called.fetch_min(self.meter.standing().rank.0, Relaxed);
    }
}

/// A chunk that is to be fetched.
pub(crate) struct Chunk {
    download: Arc<Download>,
    pub(crate) extent: Extent,
    /// If it comes in slices: its bytes, and how many have come.
    slices: Mutex<(Vec<u8>, u64)>,
    /// Tells whoever queued it when it is done with.
    _queued: OwnedSemaphorePermit,
}

impl Chunk {
    pub(super) fn new(download: &Arc<Download>, extent: Extent, queued: OwnedSemaphorePermit) -> Arc<Self> {
        Arc::new(Self { download: download.clone(), extent, slices: Mutex::default(), _queued: queued })
    }

    pub(crate) fn content(&self) -> Content {
        self.download.need().content
    }

    pub(crate) fn share(&self) -> &str {
        &self.download.session.share.name
    }

    pub(crate) fn is_wanted(&self) -> bool {
        !self.download.meter.ended.is_cancelled()
    }

    pub(crate) fn fail(&self, failure: Failure) {
        self.download.fail(failure);
    }

    pub(crate) fn count_wire_bytes(&self, bytes: u64) {
        self.download.session.share.tally.wire_bytes.fetch_add(bytes, Relaxed);
    }

    fn check(&self, bytes: &[u8]) -> Result<(), Failure> {
        if Some(Hash::of(bytes)) == self.extent.hash { Ok(()) } else { Err(Failure::Corrupt) }
    }

    /// Returns the whole chunk with its last slice.
    fn add_slice(&self, start: u64, bytes: &[u8]) -> Option<Vec<u8>> {
        let (whole, filled) = &mut *self.slices.lock();
        whole.resize(self.extent.length as usize, 0);
        whole[start as usize..][..bytes.len()].copy_from_slice(bytes);
        *filled += bytes.len() as u64;
        (*filled == self.extent.length).then(|| std::mem::take(whole))
    }
}

impl Wanted for Arc<Chunk> {
    fn urgency(&self) -> Option<Urgency> {
        self.is_wanted().then(|| self.download.meter.urgency())
    }
}

/// Takes pieces that follow each other in one content, and exactly their bytes.
pub(crate) fn store_pieces(pieces: &[Piece<Arc<Chunk>>], bytes: &[u8]) {
    let download = &pieces[0].chunk.download;
    download.session.share.tally.fetched_bytes.fetch_add(bytes.len() as u64, Relaxed);
    if let Err(failure) = check_and_write(download, pieces, bytes) {
        download.fail(failure);
    }
}

fn check_and_write(
    download: &Download,
    pieces: &[Piece<Arc<Chunk>>],
    mut bytes: &[u8],
) -> Result<(), Failure> {
    let is_whole = |piece: &Piece<Arc<Chunk>>| piece.length == piece.chunk.extent.length;
    for run in pieces.chunk_by(|a, b| is_whole(a) && is_whole(b)) {
        let first = &run[0];
        let own;
        (own, bytes) = bytes.split_at(run.iter().map(|piece| piece.length as usize).sum());
        if is_whole(first) {
            for piece in run {
                let start = (piece.chunk.extent.offset - first.chunk.extent.offset) as usize;
                piece.chunk.check(&own[start..][..piece.length as usize])?;
            }
            download.write(first.chunk.extent.offset, own)?;
        } else if let Some(whole) = first.chunk.add_slice(first.start, own) {
            first.chunk.check(&whole)?;
            download.write(first.chunk.extent.offset, &whole)?;
        }
    }
    Ok(())
}
