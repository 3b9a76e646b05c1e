//! One content on its way into staging.

use std::ops::Range;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use longhaul_lar::{Extent, Hash, Holding, Need, Reservation, Staged, Standing};
use parking_lot::Mutex;
use rangemap::RangeMap;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::command::Command;
use super::{Session, ranks};
use crate::class::Class;
use crate::error::Error;
use crate::scheduler::{BatchId, Urgency};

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
    /// What is in staging.
    held: watch::Sender<Holding>,
    /// What peers have asked for, and in which class.
    wishes: Mutex<RangeMap<u64, Class>>,
    /// Its batch, and its place there.
    pub(super) place: OnceLock<(BatchId, u64)>,
    /// The offset up to which its chunks have been queued.
    pub(super) planned: AtomicU64,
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

    pub(super) fn holds(&self, range: &Range<u64>) -> bool {
        self.held.borrow().covers(range)
    }

    pub(super) fn is_whole(&self) -> bool {
        self.done_bytes.load(Relaxed) == self.need.content.size
    }

    /// Returns `false` if the download has ended without it.
    pub(super) async fn until_held(&self, range: &Range<u64>) -> bool {
        let mut held = self.held.subscribe();
        tokio::select! {
            biased;
            _ = held.wait_for(|held| held.covers(range)) => true,
            () = self.ended.cancelled() => false,
            () = self.released.cancelled() => self.holds(range),
        }
    }

    /// Notes that a peer waits for a range. Returns what to press, once its chunks may have been queued.
    pub(super) fn wish(&self, range: &Range<u64>, class: Class) -> Option<(BatchId, Range<u64>)> {
        let class = self.wished_class(range).map_or(class, |other| other.min(class));
        self.wishes.lock().insert(range.clone(), class);
        self.place.get().map(|&(batch, at)| (batch, at + range.start..at + range.end))
    }

    /// Its urgency with what peers have asked for, and whether any has.
    pub(super) fn wished_urgency(&self) -> (Urgency, bool) {
        let (own, wished) = (self.urgency(), self.wished_class(&(0..self.need.content.size)));
        (wished.map_or(own, |class| Urgency { class: class.min(own.class), job: None }), wished.is_some())
    }

    pub(super) fn wished_class(&self, range: &Range<u64>) -> Option<Class> {
        self.wishes.lock().overlapping(range).map(|(_, class)| *class).min()
    }
}

/// Reports its outcome when it is dropped, that is, once nothing can write to its file any more.
pub(super) struct Download {
    pub(super) session: Arc<Session>,
    pub(super) meter: Arc<Meter>,
    /// Set for content with a manifest. The rest is written in one go.
    pub(super) staged: OnceLock<Staged>,
    /// The ranges asked for since a delta last saved anything.
    pub(super) signatures_unrewarded: AtomicU32,
    space: OnceLock<Reservation>,
    failure: OnceLock<Failure>,
}

impl Download {
    pub(super) fn new(session: &Arc<Session>, need: Need, standing: Standing) -> Arc<Self> {
        session.list(need.content, |holding| *holding = Holding { coming: true, ..Holding::default() });
        let meter = Arc::new(Meter {
            need,
            standing: Mutex::new(standing),
            done_bytes: AtomicU64::new(0),
            held: watch::Sender::default(),
            wishes: Mutex::default(),
            place: OnceLock::new(),
            planned: AtomicU64::new(0),
            ended: session.ended.child_token(),
            released: CancellationToken::new(),
            inherits: Mutex::default(),
        });
        Arc::new(Self {
            session: session.clone(),
            meter,
            staged: OnceLock::new(),
            signatures_unrewarded: AtomicU32::new(0),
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
        let _ = self.space.set(self.session.staging().reserve(self.need())?);
        Ok(())
    }

    pub(super) fn spend_space(&self, bytes: u64) {
        self.space.get().inspect(|space| space.spend(bytes));
    }

    /// Counts an extent that has not had to be written.
    pub(super) fn found(&self, extent: Extent) {
        self.gain(extent.offset..extent.offset + extent.length);
        if extent.hash.is_some() {
            self.session.share.tally.reused_bytes.fetch_add(extent.length, Relaxed);
        }
    }

    /// The caller has checked the bytes.
    pub(super) fn write(&self, offset: u64, bytes: &[u8]) -> Result<(), Failure> {
        match self.staged.get() {
            Some(staged) => staged.write(offset, bytes)?,
            None => self.session.staging().put(self.need().content, bytes)?,
        }
        self.spend_space(bytes.len() as u64);
        self.gain(offset..offset + bytes.len() as u64);
        Ok(())
    }

    fn gain(&self, range: Range<u64>) {
        self.meter.done_bytes.fetch_add(range.end - range.start, Relaxed);
        self.meter.held.send_modify(|held| held.add(range.clone()));
        self.session.list(self.need().content, |holding| holding.add(range));
    }
}

impl Drop for Download {
    fn drop(&mut self) {
        self.space.take();
        self.meter.released.cancel();
        let content = self.need().content;
        let failure = self.failure.take().or((!self.meter.is_whole()).then_some(Failure::Interrupted));
        self.session.list(content, |holding| {
            let ranges = std::mem::take(&mut holding.ranges);
            *holding = Holding {
                ranges: if failure.is_none() { ranges } else { rangemap::RangeSet::new() },
                coming: false,
            };
        });
        let _ = self.session.commands.send(Command::Downloaded {
            session: self.session.number,
            content,
            failure,
        });
        self.session.called.fetch_min(self.meter.standing().rank.0, Relaxed);
    }
}
