//! Stays ahead of one sequential reader: checks what is on the disk into memory, and fetches what is not.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use longhaul_lar::Content;
use rangemap::RangeSet;
use tokio::sync::{OnceCell, watch};
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::slabs::Use;
use super::streams::Position;
use super::{Fault, Result, Volume};
use crate::class::Class;
use crate::subscription::{STEP_BYTES, Subscription};

/// Steps that are read from the disk together, which saves look-ups and checking a chunk for each of two.
const RUN_BYTES: u64 = 4 * STEP_BYTES;
/// Enough to keep other cores hashing while one sends.
const CHECKED_AHEAD_BYTES: u64 = 4 * RUN_BYTES;
const MAX_RUNS_AT_ONCE: usize = 2;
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
        let (mut next, mut runs, mut is_lacking) = (0, JoinSet::new(), false);
        loop {
            let Position { end, ahead_bytes, .. } = *position.borrow_and_update();
            let far = content.size.min(end + ahead_bytes);
            next = end.next_multiple_of(STEP_BYTES).max(next);
            while next < far.min(end + CHECKED_AHEAD_BYTES)
                && runs.len() < MAX_RUNS_AT_ONCE
                && !is_lacking
                && self.desk.slabs.has_room()
            {
                let run = next..content
                    .size
                    .min(next + if far >= next + RUN_BYTES { RUN_BYTES } else { STEP_BYTES });
                next = run.end;
                runs.spawn(self.check_run(content, run));
            }
            tokio::select! {
                Some(ended) = runs.join_next() => is_lacking |= !ended.unwrap_or(false),
                moved = timeout(READER_PATIENCE, position.changed()) => match moved {
                    Ok(Ok(())) => is_lacking = false,
                    _ => return,
                },
            }
        }
    }

    /// Says whether all of it is here. A reader that comes meanwhile waits for it.
    fn check_run(&self, content: Content, run: Range<u64>) -> impl Future<Output = bool> + use<> {
        let starts = run.clone().step_by(STEP_BYTES as usize);
        let cells = Vec::from_iter(
            starts.map(|start| (start - run.start, self.desk.slabs.cell((content, start), Use::Ahead))),
        );
        let (volume, whole) = (self.clone(), Arc::new(OnceCell::new()));
        let fill = move |(at, cell): (u64, Arc<OnceCell<Bytes>>)| {
            let (volume, whole, run) = (volume.clone(), whole.clone(), run.clone());
            async move {
                let load = || async { volume.read_here(content, run, Class::Urgent).await.ok().flatten() };
                let part = || async {
                    let whole = whole.get_or_init(load).await.as_ref().ok_or(())?;
                    Ok::<_, ()>(whole.slice(at as usize..whole.len().min((at + STEP_BYTES) as usize)))
                };
                cell.get_or_try_init(part).await.is_ok()
            }
        };
        let parts = JoinSet::from_iter(cells.into_iter().map(fill));
        async { parts.join_all().await.into_iter().all(|is_here| is_here) }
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
            let _ = self.desk.slabs.cell((content, step.start), Use::Fetched).set(bytes);
        }
        Ok(())
    }
}
