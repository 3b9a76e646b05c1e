//! Stays ahead of one sequential reader: checks what is on the disk into memory, and fetches what is not.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use longhaul_lar::Content;
use rangemap::RangeSet;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::streams::Position;
use super::{Fault, Result, Volume};
use crate::class::Class;
use crate::subscription::{STEP_BYTES, Subscription};

/// Enough to keep a second core hashing while the first sends.
const CHECKED_AHEAD_BYTES: u64 = 4 * STEP_BYTES;
const MAX_STEPS_AT_ONCE: usize = 32;
/// A file larger than this part of the cache is fetched only that far ahead, or it would evict itself.
const CACHE_DIVISOR: u64 = 2;
const READER_PATIENCE: Duration = Duration::from_secs(30);

/// Reading ahead ends when this is dropped, when all is here, or when the reader has stopped and nothing is to come.
pub(super) struct Follower {
    position: watch::Sender<Position>,
    /// The offset up to which all has been asked for.
    asked: Arc<AtomicU64>,
}

impl Follower {
    pub(super) fn start(volume: &Volume, content: Content, position: Position) -> Self {
        let (follower, volume) =
            (Self { position: watch::Sender::new(position), asked: Arc::default() }, volume.clone());
        let (position, asked) = (follower.position.subscribe(), follower.asked.clone());
        tokio::spawn(async move {
            let fetching = async {
                match volume.subscription() {
                    Some(share) => volume.fetch_ahead(share, content, position.clone(), &asked).await,
                    None => Ok(()),
                }
            };
            let checking = async {
                volume.check_ahead(content, position.clone()).await;
                Ok(())
            };
            // After a failure, the next read starts another.
            let _ = tokio::try_join!(checking, fetching);
        });
        follower
    }

    /// Returns how far it has asked, unless it has ended or follows another run.
    pub(super) fn advance(&self, position: Position) -> Option<u64> {
        let before = *self.position.borrow();
        (before.start == position.start && before.end <= position.end && self.position.send(position).is_ok())
            .then(|| self.asked.load(Relaxed))
    }
}

impl Volume {
    async fn check_ahead(&self, content: Content, mut position: watch::Receiver<Position>) {
        let mut next = 0;
        loop {
            let Position { end, ahead_bytes, .. } = *position.borrow_and_update();
            next = end.next_multiple_of(STEP_BYTES).max(next);
            if next < content.size.min(end + ahead_bytes.min(CHECKED_AHEAD_BYTES))
                && self.slab(content, next, false, Class::Urgent).await.is_some()
            {
                next += STEP_BYTES;
            } else if !matches!(timeout(READER_PATIENCE, position.changed()).await, Ok(Ok(()))) {
                return;
            }
        }
    }

    async fn fetch_ahead(
        &self,
        share: &Subscription,
        content: Content,
        mut position: watch::Receiver<Position>,
        asked: &AtomicU64,
    ) -> Result<()> {
        let session = share.open_session().await?;
        if session.is_mirrored(content).await? {
            return Ok(());
        }
        let (own, mut next) = (session.clone(), position.borrow().end);
        let gaps =
            self.desk.workers.run(Class::Urgent, move || Ok(own.gaps(content, next..content.size))).await?;
        let (gaps, mut steps) = (RangeSet::from_iter(gaps), JoinSet::new());
        let lead = if share.lends() {
            (share.cache().space().size_bytes.saturating_sub(share.cache().status().pinned_bytes))
                / CACHE_DIVISOR
        } else {
            0
        };
        while next < content.size || !steps.is_empty() {
            let Position { end, ahead_bytes, wants_the_rest, .. } = *position.borrow_and_update();
            let far = content.size.min(end + ahead_bytes.max(if wants_the_rest { lead } else { 0 }));
            next = next.max(end);
            while next < far && steps.len() < MAX_STEPS_AT_ONCE {
                let step = next..far.min((next + 1).next_multiple_of(STEP_BYTES));
                // A whole step is worth waiting for, once there are several ahead.
                if step.end - step.start < STEP_BYTES
                    && step.end == far
                    && far < content.size
                    && next > end + STEP_BYTES
                {
                    break;
                }
                next = step.end;
                if gaps.overlaps(&step) {
                    steps.spawn(self.clone().fetch_step(
                        content,
                        step.clone(),
                        if step.start < end + ahead_bytes { Class::Urgent } else { Class::Normal },
                    ));
                }
            }
            asked.store(next, Relaxed);
            tokio::select! {
                Some(ended) = steps.join_next() => ended.unwrap_or(Err(Fault::Stale))?,
                moved = position.changed() => moved.map_err(|_| Fault::Stale)?,
                () = tokio::time::sleep(READER_PATIENCE), if steps.is_empty() => break,
            }
        }
        Ok(())
    }

    /// What the reader is about to need is also kept in memory, whatever becomes of it in the cache.
    async fn fetch_step(self, content: Content, step: Range<u64>, class: Class) -> Result<()> {
        let is_slab =
            step.start.is_multiple_of(STEP_BYTES) && step.end == content.size.min(step.start + STEP_BYTES);
        let bytes = self.obtain(content, step.clone(), class, false).await?.ok_or(Fault::Stale)?;
        if is_slab && class == Class::Urgent {
            let _ = self.desk.slabs.cell((content, step.start), false).set(bytes);
        }
        Ok(())
    }
}
