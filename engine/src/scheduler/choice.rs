//! Picks the next block.
//!
//! A higher class always goes first, and does not wait for room that a lower one takes. Within a class,
//! what peers wait for goes first, by turns, and then the batch with the least left; but every few blocks
//! go to the oldest, so none starves. Within a batch a source is asked for what it holds before what it
//! must fetch, and for the rarest first. It is not given what the others would finish sooner.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;
use std::time::Instant;

use super::atlas::{Atlas, Manner, Offers, Stretch, Supplier};
use super::queue::Queue;
use super::source::{Load, Standing};
use super::{BatchId, Block, QueueId, Scheduler, ShareId, Ticket, Wanted};
use crate::class::Class;

/// One block in this many goes to the oldest batch of the highest class.
const OLDEST_BATCH_EVERY: u64 = 4;
/// More urgent blocks may pass the budget by this much while less urgent ones hold it.
const URGENT_HEADROOM_BYTES: u64 = 16 << 20;
/// A contended file is fetched in parts of this size, in an order that the seed decides.
const PART_BYTES: u64 = 1 << 20;

/// Where to cut a block for a source.
struct Pick {
    /// The least is the best.
    order: (Class, u64, u64, BatchId, bool),
    queue: QueueId,
    range: Range<u64>,
    awaited: bool,
}

impl<S: Copy + Ord, T: Wanted> Scheduler<S, T> {
    /// The next request to send, if any source has room for one.
    pub(crate) fn poll(&mut self, now: Instant) -> Option<Block<S, T>> {
        loop {
            let (source, pick) = self.pick(now)?;
            let block = self.cut(now, source, pick)?;
            if block.is_some() {
                return block;
            }
        }
    }

    fn pick(&mut self, now: Instant) -> Option<(S, Pick)> {
        self.pardon(now);
        self.draw_atlases();
        let all: Load = self.sources.values().map(|source| source.load).sum();
        let shared = self.sources.values().filter(|source| source.restrictions.shared_streams.is_some());
        let shared: Load = shared.map(|source| source.load).sum();
        let budget_left = Class::ALL.map(|class| {
            (self.budget_bytes.saturating_sub(all.bytes(class)))
                .min((self.budget_bytes + URGENT_HEADROOM_BYTES).saturating_sub(all.bytes(Class::Low)))
        });
        let has_room = |source: &super::Source, class: Class| {
            source.has_room(class, budget_left[class.index()], &shared)
        };
        let picks = self.picks(now, has_room);
        for (id, source) in &mut self.sources {
            source.starved = false;
            if source.up && !picks.contains_key(id) && has_room(source, Class::Low) {
                source.on_starved();
            }
        }
        picks.into_iter().min_by_key(|(id, pick)| (pick.order.0, self.sources[id].rank()))
    }

    /// Who can supply what lies at a place in a batch, the best first.
    pub(crate) fn suppliers(&mut self, batch: BatchId, at: u64) -> Vec<Supplier<S>> {
        self.draw_atlases();
        let Some(batch) = self.batches.get(&batch) else { return Vec::new() };
        let (Some(atlas), Some(survey)) = (&batch.atlas, self.surveys.get(&batch.subject.share)) else {
            return Vec::new();
        };
        let supplier = |offer: &super::atlas::Offer<S>| Supplier {
            source: offer.source,
            through: survey.relay() == Some(offer.source),
            is_authority: survey.is_authority(offer.source),
            is_sound: offer.rank.0 == Standing::Sound,
        };
        atlas.each(atlas.at(at).all).map(supplier).collect()
    }

    pub(super) fn is_paused_beyond(&self, share: ShareId) -> bool {
        self.surveys.get(&share).is_some_and(|survey| survey.guidance.is_paused_beyond)
    }

    pub(super) fn draw_atlases(&mut self) {
        for batch in self.batches.values_mut().filter(|batch| batch.atlas.is_none()) {
            let survey = self.surveys.get(&batch.subject.share);
            batch.atlas = Some(Atlas::draw(&batch.subject, &batch.refusals, survey, &self.sources));
        }
    }

    /// The best pick for each source that has one, and room for it.
    fn picks(&self, now: Instant, has_room: impl Fn(&super::Source, Class) -> bool) -> BTreeMap<S, Pick> {
        let mut picks = BTreeMap::<S, Pick>::new();
        let mut bytes_left = [0; Class::ALL.len()];
        for id in self.queues.keys() {
            bytes_left[id.urgency.class.index()..]
                .iter_mut()
                .for_each(|sum| *sum += self.batches[&id.batch].bytes_left);
        }
        let in_grace = self.grace_until.is_some_and(|until| now < until);
        let by_age = (self.blocks_made + 1).is_multiple_of(OLDEST_BATCH_EVERY);
        for (&id, queue) in &self.queues {
            let (batch, class) = (&self.batches[&id.batch], id.urgency.class);
            let throttle = id.urgency.job.and_then(|job| self.throttles.get(&job));
            let Some(atlas) = batch.atlas.as_ref().filter(|_| throttle.is_none_or(|it| it.opens() <= now))
            else {
                continue;
            };
            let order = match (by_age, id.pressed) {
                (true, _) => (class, 0, 0, id.batch, !id.pressed),
                (false, true) => (class, 0, queue.turn, id.batch, false),
                (false, false) => (class, 1, batch.bytes_left, id.batch, true),
            };
            for (bit, offer) in atlas.offers.iter().enumerate() {
                let source = &self.sources[&offer.source];
                let awaited = offer.rank.2 == Manner::Awaited;
                let is_paused =
                    source.restrictions.paused || (awaited && self.is_paused_beyond(batch.subject.share));
                let lowest = match (is_paused, in_grace && source.is_busy()) {
                    (true, _) => Class::Interactive,
                    (_, true) => Class::Urgent,
                    _ => Class::Low,
                };
                // A source's offer of what it holds comes before its other one, and so wins a tie.
                let is_better = picks.get(&offer.source).is_none_or(|pick| order < pick.order);
                // Scattered requests may wait long at a relay, and would crowd out those for what it has.
                let would_crowd =
                    awaited && atlas.is_contended && class > Class::Urgent && source.is_well_supplied();
                if class <= lowest
                    && is_better
                    && !would_crowd
                    && has_room(source, class)
                    && let Some((stretch, range)) = self.place_for(atlas, 1 << bit, queue, id.pressed)
                    && !self.is_too_slow(now, offer.source, atlas, stretch, class, bytes_left[class.index()])
                {
                    picks.insert(offer.source, Pick { order, queue: id, range, awaited });
                }
            }
        }
        picks
    }

    fn place_for<'a>(
        &self,
        atlas: &'a Atlas<S>,
        offer: Offers,
        queue: &Queue<T>,
        in_order: bool,
    ) -> Option<(&'a Stretch, Range<u64>)> {
        // The upstream can have from us what a reserve has sent, unless it has just asked for the same.
        let shuffled = |stretch: &Stretch| (atlas.is_contended && !in_order) || stretch.best & offer == 0;
        let parts = |stretch: &'a Stretch| {
            let end_of = move |at: u64| match shuffled(stretch) {
                true => (at - at % PART_BYTES).saturating_add(PART_BYTES).min(stretch.range.end),
                false => stretch.range.end,
            };
            let part = move |from: u64| queue.first_in(from..stretch.range.end).map(|at| at..end_of(at));
            std::iter::successors(part(stretch.range.start), move |last| part(last.end))
                .map(move |it| (stretch, it))
        };
        let order = |at: u64| {
            let mut hasher = DefaultHasher::new();
            (self.seed, at / PART_BYTES).hash(&mut hasher);
            hasher.finish()
        };
        let open = atlas.stretches.iter().filter(|stretch| atlas.open(stretch) & offer != 0);
        open.flat_map(parts).min_by_key(|(stretch, part)| {
            (stretch.best & offer == 0, stretch.holders, shuffled(stretch).then(|| order(part.start)))
        })
    }

    /// Whether the other sources would be done with all that is left before this one has another block.
    fn is_too_slow(
        &self,
        now: Instant,
        id: S,
        atlas: &Atlas<S>,
        stretch: &Stretch,
        class: Class,
        left: u64,
    ) -> bool {
        let source = &self.sources[&id];
        let bytes = source.block_bytes().min(left);
        let own = source.seconds_for(now, class, bytes);
        let (mut delay, mut rate, mut load, mut soonest) = (f64::MAX, 0.0, left, f64::MAX);
        for offer in atlas.each(atlas.open(stretch)).filter(|offer| offer.source != id) {
            let other = &self.sources[&offer.source];
            let prospect = other.prospect(now);
            (delay, rate, load) = (delay.min(prospect.0), rate + prospect.1, load + other.load.bytes(class));
            soonest = soonest.min(other.seconds_for(now, class, bytes));
        }
        source.flow.rate(now).is_some() && soonest < own && delay + (load as f64 / rate) < own
    }

    /// There is no block in it if the pieces picked need not be asked for after all.
    fn cut(&mut self, now: Instant, id: S, pick: Pick) -> Option<Option<Block<S, T>>> {
        let QueueId { batch, urgency, .. } = pick.queue;
        let (source, queue) = (self.sources.get_mut(&id)?, self.queues.get_mut(&pick.queue)?);
        let own = self.batches.get_mut(&batch)?;
        let survey = self.surveys.get(&own.subject.share)?;
        let throttle = urgency.job.and_then(|job| self.throttles.get_mut(&job));
        let size = throttle.as_ref().map_or(u64::MAX, |throttle| throttle.block_bytes());
        let (least, most) = source.block_sizes().into_inner();
        let pieces = queue.cut(pick.range, least..=most.min(size), |piece| {
            let length = piece.length;
            let admitted = self.twins.admit(now, own.subject.share, batch, piece);
            own.bytes_left = own.bytes_left.saturating_sub(if admitted.is_none() { length } else { 0 });
            admitted
        });
        queue.turn = self.blocks_made + 1;
        if queue.is_empty() {
            self.queues.remove(&pick.queue);
        }
        if pieces.is_empty() {
            return Some(None);
        }
        self.blocks_made += 1;
        let bytes = pieces.iter().map(|piece| piece.length).sum();
        own.bytes_left = own.bytes_left.saturating_sub(bytes);
        source.on_asked(
            urgency.class,
            bytes,
            self.blocks_made,
            pick.awaited.then_some(survey.guidance.beyond),
        );
        let block = Block {
            ticket: Ticket(self.blocks_made),
            source: id,
            through: survey.relay() == Some(id),
            urgency,
            pieces,
            bytes,
            batch,
            awaited: pick.awaited,
            charged_bytes: throttle.map_or(0.0, |throttle| throttle.on_asked(now, bytes)),
            recalled: false,
        };
        self.flying.insert(block.ticket, block.clone());
        Some(Some(block))
    }
}
