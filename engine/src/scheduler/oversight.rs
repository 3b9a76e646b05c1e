//! Takes blocks away from sources that stall, lag, lack them or should no longer be asked.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use super::atlas::EVERYTHING;
use super::{BatchId, Block, Piece, Scheduler, ShareId, Ticket, Trouble, Wanted};
use crate::class::Class;

/// How often [`Scheduler::on_tick`] is to be called while there is work.
pub(crate) const TICK: Duration = Duration::from_millis(100);
/// A block is taken from its source if an idle one would bring it this many times sooner,
const LATENESS: f64 = 1.5;
/// with this many seconds to spare.
const LATENESS_SECONDS: f64 = 0.2;
/// The source is then reported if the other is this many times as fast.
const SLOWNESS: f64 = 20.0;

impl<S: Copy + Ord, T: Wanted> Scheduler<S, T> {
    pub(crate) fn has_work(&self) -> bool {
        !self.queues.is_empty() || !self.flying.is_empty() || self.wishlists.values().any(|it| !it.is_empty())
    }

    /// `received` gives all the bytes that a source's connection has brought. Returns the sources that
    /// have just been found to have stalled.
    pub(crate) fn on_tick(&mut self, now: Instant, received: impl Fn(S) -> u64) -> Vec<S> {
        let mut stalled = Vec::new();
        for (&id, source) in self.sources.iter_mut().filter(|(_, source)| source.up && source.is_busy()) {
            source.flow.on_tick(now, received(id), source.rtt);
            if source.has_stalled(now) && source.send_to_bench(Trouble::Stalled, now) {
                stalled.push(id);
            }
        }
        for batch in self.batches.values_mut() {
            if batch.refusals.expire(now) {
                batch.atlas = None;
                self.revision += 1;
            }
        }
        self.drop_unwanted();
        self.sweep_wishes();
        let overdue = self.twins.take_overdue(now);
        self.requeue(overdue);
        if self.judge_reserves(now) || !stalled.is_empty() {
            self.rearrange();
        }
        self.recall_late_blocks(now);
        stalled
    }

    /// A file is not finished while one of its pieces is queued, even if a twin has brought the bytes. Where
    /// blocks are being cut, such pieces go by themselves.
    fn drop_unwanted(&mut self) {
        let busy: BTreeSet<_> = self
            .flying
            .values()
            .map(|block| self.batches.get(&block.batch).map(|it| it.subject.share))
            .collect();
        self.queues.retain(|id, queue| {
            if let Some(batch) =
                self.batches.get_mut(&id.batch).filter(|it| !busy.contains(&Some(it.subject.share)))
            {
                batch.bytes_left = batch.bytes_left.saturating_sub(queue.drop_unwanted());
            }
            !queue.is_empty()
        });
    }

    /// Has others asked in a source's place for a while. Returns whether that is news.
    pub(crate) fn bench(&mut self, id: S, trouble: Trouble, now: Instant) -> bool {
        let is_news = self.sources.get_mut(&id).is_some_and(|source| source.send_to_bench(trouble, now));
        if is_news {
            self.rearrange();
        }
        is_news
    }

    pub(crate) fn trouble(&self, id: S, now: Instant) -> Option<Trouble> {
        self.sources.get(&id)?.trouble(now)
    }

    /// Whether what is left of a share has for some time been going to take long.
    pub(crate) fn is_backlogged(&self, share: ShareId) -> bool {
        self.surveys.get(&share).is_some_and(|survey| survey.trial.is_backlogged())
    }

    /// Has others asked for pieces that a source has not supplied; with `wholesale`, for all the batch.
    /// Returns those that the origin or the upstream has refused, and that nobody else has.
    pub(crate) fn on_refused(
        &mut self,
        id: BatchId,
        source: S,
        pieces: Vec<Piece<T>>,
        wholesale: bool,
        now: Instant,
    ) -> Vec<Piece<T>> {
        let Some(batch) = self.batches.get_mut(&id) else { return Vec::new() };
        let Some(survey) = self.surveys.get(&batch.subject.share) else { return Vec::new() };
        pieces.iter().for_each(|piece| batch.refusals.add(source, piece.at..piece.end(), now));
        if survey.surely_holds(source, &batch.subject) {
            self.sources.entry(source).and_modify(|source| source.remark(Trouble::Lacking, now));
        }
        if wholesale && !survey.is_authority(source) {
            batch.refusals.add(source, EVERYTHING, now);
        }
        batch.atlas = None;
        self.draw_atlases();
        let batch = &self.batches[&id];
        let survey = &self.surveys[&batch.subject.share];
        let (hopeless, rest) = pieces.into_iter().partition(|piece| {
            batch.atlas.as_ref().is_some_and(|atlas| atlas.at(piece.at).all == 0)
                && batch.refusals.of(piece.at).any(|refuser| survey.is_authority(refuser))
        });
        self.put_back(id, rest);
        hopeless
    }

    pub(super) fn pardon(&mut self, now: Instant) {
        if self.sources.values_mut().fold(false, |any, source| source.pardon(now) | any) {
            self.rearrange();
        }
    }

    /// Call it when sources have changed their standing or their places.
    pub(super) fn rearrange(&mut self) {
        self.choose_casters();
        self.revision += 1;
        self.batches.values_mut().for_each(|batch| batch.atlas = None);
        if self.flying.is_empty() {
            return;
        }
        self.draw_atlases();
        let misplaced = self.flying.values().filter(|block| self.is_misplaced(block));
        let misplaced: BTreeSet<Ticket> = misplaced.map(|block| block.ticket).collect();
        self.recall(|block| misplaced.contains(&block.ticket));
    }

    fn is_misplaced(&self, block: &Block<S, T>) -> bool {
        let Some(batch) = self.batches.get(&block.batch) else { return false };
        let (Some(atlas), Some(survey)) = (&batch.atlas, self.surveys.get(&batch.subject.share)) else {
            return false;
        };
        if block.urgency.class > Class::Interactive && survey.guidance.is_paused_beyond && block.awaited {
            return true;
        }
        let stretch = atlas.at(block.pieces[0].at);
        let Some(best) = atlas.each(stretch.best).next() else { return true };
        // That a holder has turned up is no reason to disturb the upstream.
        let is_fit = |offer: &super::atlas::Offer<S>| {
            offer.source == block.source
                && (atlas.each(atlas.open(stretch)).any(|open| open.source == block.source)
                    || (block.through && (offer.rank.0, offer.rank.1) == (best.rank.0, best.rank.1)))
        };
        !atlas.each(stretch.all).any(is_fit) || (block.awaited && survey.relay() != Some(block.source))
    }

    pub(super) fn busy_sources(&self, share: ShareId) -> BTreeSet<S> {
        let is_of_share = |batch| self.batches.get(batch).is_some_and(|it| it.subject.share == share);
        self.flying.values().filter(|block| is_of_share(&block.batch)).map(|block| block.source).collect()
    }

    /// Returns whether any has opened or closed.
    fn judge_reserves(&mut self, now: Instant) -> bool {
        self.draw_atlases();
        let mut left = BTreeMap::<ShareId, (u64, bool)>::new();
        for batch in self.batches.values() {
            let (bytes, has_reserve) = left.entry(batch.subject.share).or_default();
            *bytes += batch.bytes_left;
            *has_reserve |= batch.atlas.iter().flat_map(|it| &it.stretches).any(|it| it.reserve != 0);
        }
        for block in self.flying.values() {
            let share = self.batches.get(&block.batch).map(|batch| batch.subject.share);
            share.and_then(|share| left.get_mut(&share)).into_iter().for_each(|left| left.0 += block.bytes);
        }
        let mut changed = false;
        for (share, (bytes, has_reserve)) in left {
            let busy: Vec<_> = self.busy_sources(share).iter().map(|id| &self.sources[id]).collect();
            let wire_rate: f64 = busy.iter().filter_map(|source| source.flow.rate(now)).sum();
            // Or no source could double the rate.
            let is_free = self.throttles.is_empty()
                && busy.iter().all(|it| it.restrictions.cap.is_none_or(|cap| 2.0 * wire_rate < cap as f64));
            let has_begun = busy.iter().any(|source| source.flow.rate(now).is_some());
            if let Some(trial) = self.surveys.get_mut(&share).map(|survey| &mut survey.trial) {
                if !is_free || !has_begun {
                    trial.on_unmeasured();
                }
                changed |= trial.on_tick(now, bytes, has_reserve);
            }
        }
        changed
    }

    /// Goes from the last blocks asked for, which their sources have not begun to send.
    fn recall_late_blocks(&mut self, now: Instant) {
        let (mut taken, mut given, mut late) =
            (BTreeMap::<S, u64>::new(), BTreeMap::<S, u64>::new(), BTreeSet::new());
        let mut slow = BTreeSet::new();
        for block in self.flying.values().rev().filter(|block| !block.recalled) {
            let (owner, class) = (&self.sources[&block.source], block.urgency.class);
            let atlas = self.batches.get(&block.batch).and_then(|batch| batch.atlas.as_ref());
            let Some(atlas) = atlas.filter(|_| owner.flow.rate(now).is_some()) else { continue };
            let ahead =
                owner.load.bytes(class).saturating_sub(taken.get(&block.source).copied().unwrap_or(0));
            let others = atlas.each(atlas.open(atlas.at(block.pieces[0].at))).map(|offer| offer.source);
            let seconds = |id: S| {
                (
                    self.sources[&id].seconds_for(
                        now,
                        Class::Low,
                        given.get(&id).unwrap_or(&0) + block.bytes,
                    ),
                    id,
                )
            };
            let idle = others.filter(|&id| id != block.source && self.sources[&id].starved);
            if let Some((seconds, id)) = idle.map(seconds).min_by(|a, b| a.0.total_cmp(&b.0))
                && ahead as f64 / owner.prospect(now).1 > LATENESS * seconds + LATENESS_SECONDS
            {
                *taken.entry(block.source).or_default() += block.bytes;
                *given.entry(id).or_default() += block.bytes;
                late.insert(block.ticket);
                if self.sources[&id].flow.rate(now) > owner.flow.rate(now).map(|rate| SLOWNESS * rate) {
                    slow.insert(block.source);
                }
            }
        }
        self.recall(|block| late.contains(&block.ticket));
        for id in slow {
            self.sources.entry(id).and_modify(|source| source.remark(Trouble::Slow, now));
        }
    }
}
