//! Starts a mirror's downloads, keeps them as urgent as their entries, and places what they bring.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use longhaul_lar::{Content, Rank, Standing};

use super::{Outcome, Worker};
use crate::scheduler::is_seam;
use crate::subscription::download::{Download, Failure, Meter};
use crate::subscription::plan;
use crate::subscription::ranks::{self, Underway};

/// No more entries are checked while this many contents are on their way,
const MAX_DOWNLOADS: usize = 16 << 10;
/// unless fewer than this many of those are as urgent.
const MAX_OVERTAKING_DOWNLOADS: usize = 2 << 10;
/// Small contents are handed to the scheduler about this many at a time, up to a seam if one comes.
const SMALL_BATCH_FILES: RangeInclusive<usize> = 768..=2048;

impl Worker<'_> {
    pub(super) fn may_step(&self) -> Outcome<bool> {
        let Some(rank) = self.mirror.next_rank()? else { return Ok(false) };
        let staged = || self.staged.iter().filter(|(own, _)| *own <= rank).count();
        Ok(self.subscription.downloads.len() < MAX_DOWNLOADS
            || self.underway.up_to(rank) + staged() < MAX_OVERTAKING_DOWNLOADS)
    }

    pub(super) fn step(&mut self) -> Outcome {
        let rank = self.mirror.next_rank()?;
        let session = &self.session;
        let downloads = &self.subscription.downloads;
        let underway = &mut self.underway;
        let fetch_small = |small| session.spawn(plan::fetch_small(session.clone(), small));
        let (mut small, mut large, mut hastened) = (Vec::new(), Vec::new(), false);
        self.mirror.step(
            || Some(Rank(session.called.load(Relaxed))) < rank,
            |need, standing| {
                let content = need.content;
                if let Some(meter) = downloads.get(&content) {
                    hastened |= standing < meter.standing() && restand(underway, &meter, standing);
                    return;
                }
                let download = Download::new(session, need, standing);
                downloads.insert(content, download.meter.clone());
                underway.insert(content, standing.rank);
                // Large ones wait for the step's end: the pages of their basis may be part of it.
                if content.has_manifest() {
                    large.push(download)
                } else {
                    small.push(download)
                }
                let may_end =
                    small.len() >= *SMALL_BATCH_FILES.start() && is_seam(content.hash.key(), content.size);
                if may_end || small.len() == *SMALL_BATCH_FILES.end() {
                    fetch_small(std::mem::take(&mut small));
                }
            },
        )?;
        if !small.is_empty() {
            fetch_small(small);
        }
        if hastened {
            session.regroup();
        }
        self.untidy = true;
        large.into_iter().try_for_each(|download| self.fetch_large(download))
    }

    fn fetch_large(&mut self, download: Arc<Download>) -> Outcome {
        let (mut earlier, too_often) = self.lineage.succeed(&download.meter);
        if let Some(meter) = earlier.take()
            && self.cancel_unless_awaited(&meter)?
        {
            *download.meter.inherits.lock() = Some(meter.need.content.hash);
            earlier = Some(meter);
        }
        if too_often {
            self.mirror.excuse(download.need().content, "busy: it changes faster than it can be fetched")?;
        }
        tokio::spawn(plan::fetch_large(download, earlier));
        Ok(())
    }

    /// Stops fetching large contents that the catalog no longer has.
    pub(super) fn cancel_superseded(&self) -> Outcome {
        for meter in self.subscription.downloads.iter().filter(|_| self.mirror.is_settled()) {
            if meter.need.content.has_manifest() && !meter.is_whole() {
                self.cancel_unless_awaited(&meter)?;
            }
        }
        Ok(())
    }

    /// Returns whether it did.
    fn cancel_unless_awaited(&self, meter: &Meter) -> Outcome<bool> {
        let is_superseded = !self.mirror.awaits(meter.need.content)?;
        if is_superseded {
            meter.ended.cancel();
        }
        Ok(is_superseded)
    }

    pub(super) fn rerank(&mut self) -> Outcome {
        let (downloads, underway, mut changed) = (&self.subscription.downloads, &mut self.underway, false);
        self.mirror.rerank(|content, standing| match (downloads.get(&content), standing) {
            (Some(meter), Some(standing)) => changed |= restand(underway, &meter, standing),
            (Some(meter), None) => {
                meter.ended.cancel();
                changed = true;
            }
            (None, _) => {}
        })?;
        if changed {
            self.session.regroup();
        }
        Ok(())
    }

    pub(super) fn on_staged(&mut self, content: Content) {
        if self.staged.is_empty() {
            self.staged_since = Instant::now();
        }
        self.staged.push((self.underway.remove(content).unwrap_or(Rank(u8::MAX)), content));
    }

    pub(super) fn on_failure(&mut self, content: Content, failure: &Failure) -> Outcome {
        self.source_changed |= matches!(failure, Failure::Unavailable | Failure::Interrupted);
        self.retry.on_failure(Instant::now(), matches!(failure, Failure::NoSpace(_)));
        self.subscription.downloads.remove(&content);
        self.underway.remove(content);
        self.mirror.fail(content, &failure.to_string())?;
        self.untidy = true;
        Ok(())
    }

    /// The rank up to which staged content has nothing to wait for.
    pub(super) fn ready_to_place(&self) -> Outcome<Option<Rank>> {
        let Some(&(best, _)) = self.staged.iter().min_by_key(|(rank, _)| *rank) else { return Ok(None) };
        let is_last = || -> Outcome<bool> {
            Ok(self.underway.up_to(best) == 0
                && (self.mirror.next_rank()? > Some(best) || !self.may_step()?))
        };
        let is_pressing = ranks::is_pressing(best) && self.underway.up_to(best) as u64 <= ranks::FEW_FILES;
        Ok((is_pressing || is_last()?).then_some(best))
    }

    pub(super) fn place(&mut self, up_to: Rank) -> Outcome {
        let staged = self.staged.extract_if(.., |(rank, _)| *rank <= up_to);
        let staged: Vec<_> = staged.map(|(_, content)| content).collect();
        self.session.share.tally.reused_bytes.fetch_add(self.mirror.place(&staged)?, Relaxed);
        self.measure_claims()?;
        for (content, meter) in
            staged.iter().filter_map(|content| self.subscription.downloads.remove(content))
        {
            self.lineage.on_placed(&meter.need.path, content);
            self.session.uncache(content);
        }
        self.retry.on_progress();
        self.untidy = true;
        Ok(())
    }
}

/// Returns whether that changes how the download is asked for.
fn restand(underway: &mut Underway, meter: &Meter, standing: Standing) -> bool {
    if underway.remove(meter.need.content).is_some() {
        underway.insert(meter.need.content, standing.rank);
    }
    ranks::urgency(std::mem::replace(&mut *meter.standing.lock(), standing)) != ranks::urgency(standing)
}
