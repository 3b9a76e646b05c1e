//! Decides what to ask of which source next. A pure state machine: it does no I/O and reads no
//! clock, and the same seed and events always give the same blocks.
//!
//! A batch is some pieces of one share. Its [atlas](atlas) says who may be asked for which of them, and
//! each such source is kept busy up to its window. [`choice`] picks the blocks, and [`oversight`] deals
//! with sources that let us down. Where a source casts, pieces are first [wished](wishes) for.

mod atlas;
mod choice;
mod flow;
#[cfg(any(test, feature = "bench"))]
pub(crate) mod model;
mod oversight;
mod pace;
mod queue;
mod seams;
mod source;
mod survey;
#[cfg(test)]
mod tests;
mod throttle;
mod trial;
mod twins;
mod wishes;

use std::collections::{BTreeMap, HashSet};
use std::ops::Range;
use std::time::{Duration, Instant};

use atlas::{Atlas, Refusals};
pub(crate) use atlas::{Subject, Supplier};
pub(crate) use flow::SIGN_OF_LIFE_BYTES;
use longhaul_lar::{ClaimId, Delta, Mark};
use longhaul_transport::Rate;
pub(crate) use oversight::TICK;
pub(crate) use queue::Piece;
use queue::Queue;
pub(crate) use seams::is_seam;
use source::Source;
pub(crate) use source::{Restrictions, Trouble};
use survey::Survey;
pub(crate) use survey::{Guidance, Relation, ShareId};
use throttle::Throttle;
use twins::Twins;
pub(crate) use wishes::WishNews;
use wishes::Wishlist;

use crate::class::Class;
use crate::governor::Speed;

/// Reads come in bursts, so after one the background asks for nothing more for this long.
const READ_GRACE: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Urgency {
    pub(crate) class: Class,
    /// The job whose limit applies.
    pub(crate) job: Option<ClaimId>,
}

/// What the scheduler needs to know of a chunk. After it changes, call [`Scheduler::regroup`].
pub(crate) trait Wanted: Clone {
    /// `None` once it is no longer wanted.
    fn urgency(&self) -> Option<Urgency>;

    /// A part of its hash. Chunks with the same bytes have the same key, whatever file they are in.
    fn key(&self) -> i64;

    /// Whether its bytes may serve other shares.
    fn is_lent(&self) -> bool {
        true
    }

    /// How many sites must want it for a cast to cost less than unicast. With `None`, it is never cast.
    fn crowd(&self) -> Option<u32> {
        Some(2)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct BatchId(u64);

/// Names a request. Hand it back exactly once.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Ticket(u64);

/// One request.
#[derive(Clone, Debug)]
pub(crate) struct Block<S, T> {
    pub(crate) ticket: Ticket,
    pub(crate) source: S,
    /// Whether the source is our upstream relay, and so is to fetch what it lacks.
    pub(crate) through: bool,
    pub(crate) urgency: Urgency,
    pub(crate) pieces: Vec<Piece<T>>,
    pub(crate) bytes: u64,
    pub(crate) batch: BatchId,
    /// Whether the source is known to lack it as yet.
    awaited: bool,
    /// What its job's limit was charged for it.
    charged_bytes: f64,
    recalled: bool,
}

/// How a block arrived.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Delivery {
    pub(crate) wire_bytes: u64,
    /// The share of the sender's packets that is being lost.
    pub(crate) loss: f64,
    /// All that the sender has had from its own upstream, if it is our upstream relay.
    pub(crate) intake_bytes: u64,
    /// What one read took at the source.
    pub(crate) read_time: std::time::Duration,
}

struct Batch<S> {
    subject: Subject,
    /// With what has not been queued yet.
    bytes_left: u64,
    is_small: bool,
    refusals: Refusals<S>,
    /// `None` when it has to be drawn anew.
    atlas: Option<Atlas<S>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct QueueId {
    batch: BatchId,
    urgency: Urgency,
    /// Whether a peer waits for its pieces.
    pressed: bool,
}

/// `S` names a source, and `T` a chunk.
pub(crate) struct Scheduler<S, T> {
    batches: BTreeMap<BatchId, Batch<S>>,
    /// None is empty.
    queues: BTreeMap<QueueId, Queue<T>>,
    sources: BTreeMap<S, Source>,
    surveys: BTreeMap<ShareId, Survey<S>>,
    flying: BTreeMap<Ticket, Block<S, T>>,
    twins: Twins<T>,
    wishlists: BTreeMap<ShareId, Wishlist<S, T>>,
    recalls: Vec<Ticket>,
    throttles: BTreeMap<ClaimId, Throttle>,
    /// The most content that may be asked for and not yet written, over all sources.
    budget_bytes: u64,
    grace_until: Option<Instant>,
    seed: u64,
    batches_made: u64,
    blocks_made: u64,
    /// Counts the changes in who may be asked for what.
    revision: u64,
}

impl<S: Copy + Ord, T: Wanted> Scheduler<S, T> {
    /// Agents with different seeds fetch a file that they share in different orders.
    pub(crate) fn new(budget_bytes: u64, seed: u64) -> Self {
        Self {
            batches: BTreeMap::new(),
            queues: BTreeMap::new(),
            sources: BTreeMap::new(),
            surveys: BTreeMap::new(),
            flying: BTreeMap::new(),
            twins: Twins::default(),
            wishlists: BTreeMap::new(),
            recalls: Vec::new(),
            throttles: BTreeMap::new(),
            budget_bytes,
            grace_until: None,
            seed,
            batches_made: 0,
            blocks_made: 0,
            revision: 0,
        }
    }

    /// Also for a new connection to a source that is up: no rate carries over.
    pub(crate) fn source_up(&mut self, id: S, rtt: Duration) {
        self.sources.entry(id).or_insert_with(|| Source::new(rtt)).reconnect(rtt);
        self.rearrange();
    }

    pub(crate) fn source_down(&mut self, id: S) {
        self.sources.entry(id).and_modify(Source::disconnect);
        self.rearrange();
    }

    pub(crate) fn restrict(&mut self, id: S, restrictions: Restrictions) {
        let Some(source) = self.sources.get_mut(&id) else { return };
        let before = std::mem::replace(&mut source.restrictions, restrictions);
        let narrowed = restrictions.streams().filter(|&now| before.streams().is_none_or(|then| now < then));
        let mut kept = 0;
        self.recall(|block| {
            kept += usize::from(block.source == id);
            let stops = restrictions.paused || narrowed.is_some_and(|streams| kept > streams);
            block.source == id && block.urgency.class > Class::Interactive && stops
        });
        if restrictions != before {
            self.rearrange();
        }
    }

    /// With `None`, the share and its neighbours' tables are forgotten.
    pub(crate) fn guide(&mut self, share: ShareId, guidance: Option<Guidance<S>>) {
        let Some(guidance) = guidance else {
            return drop((self.surveys.remove(&share), self.wishlists.remove(&share)));
        };
        self.wishlists.entry(share).or_default();
        let survey = self.surveys.entry(share).or_insert_with(|| Survey::new(guidance.clone(), self.seed));
        let subjects = self.batches.values().map(|batch| &batch.subject).filter(|it| it.share == share);
        survey.guide(guidance, subjects);
        self.rearrange();
    }

    /// How much of a neighbour's table is known.
    pub(crate) fn mark(&self, share: ShareId, id: S) -> Mark {
        self.surveys.get(&share).map(|survey| survey.mark(id)).unwrap_or_default()
    }

    /// With `None`, the neighbour no longer has a table for us.
    pub(crate) fn on_table(&mut self, share: ShareId, id: S, delta: Option<&Delta>) {
        let Some(survey) = self.surveys.get_mut(&share) else { return };
        let is_sweeping = survey.on_table(id, delta);
        let keys: HashSet<i64> = delta.into_iter().flat_map(Delta::keys).collect();
        for batch in self.batches.values_mut().filter(|batch| batch.subject.share == share) {
            if is_sweeping || batch.subject.content.is_some_and(|it| keys.contains(&it.hash.key())) {
                if !survey.is_authority(id) {
                    batch.refusals.forget(id);
                }
                batch.atlas = None;
                self.revision += 1;
            }
        }
    }

    pub(crate) fn limit_job(&mut self, job: ClaimId, rate: Option<Rate>, now: Instant) {
        let before = self.throttles.get(&job).map(Throttle::rate);
        match rate {
            _ if rate == before => return,
            Some(rate) => drop(self.throttles.insert(job, Throttle::new(rate, now))),
            None => drop(self.throttles.remove(&job)),
        }
        if rate.is_some_and(|rate| before.is_none_or(|before| rate < before)) {
            self.recall(|block| block.urgency.job == Some(job));
        }
    }

    pub(crate) fn on_path(&mut self, id: S, now: Instant, rtt: Duration, received_bytes: u64) {
        self.sources.entry(id).and_modify(|source| source.pace.on_path(now, rtt, received_bytes));
    }

    /// A source's block size in wire bytes, and its blocks in flight.
    pub(crate) fn load(&self, id: S) -> Option<(u64, usize)> {
        let source = self.sources.get(&id).filter(|source| source.up)?;
        Some((source.block_wire_bytes(), source.load.blocks(Class::Low)))
    }

    /// Of `lead` and all other sources that are sending something of a share, together.
    pub(crate) fn speed(&self, share: ShareId, lead: S) -> Speed {
        let mut speed = self.sources.get(&lead).map(|source| source.pace.speed()).unwrap_or_default();
        for id in self.busy_sources(share).into_iter().filter(|id| *id != lead) {
            let other = self.sources[&id].pace.speed();
            (speed.recent, speed.best) = (speed.recent + other.recent, speed.best + other.best);
        }
        speed
    }

    pub(crate) fn revision(&self) -> u64 {
        self.revision
    }

    pub(crate) fn add_batch(&mut self, subject: Subject, bytes: u64) -> BatchId {
        self.batches_made += 1;
        let id = BatchId(self.batches_made);
        let is_small = bytes < wishes::SMALL_BATCH_BYTES;
        self.batches.insert(
            id,
            Batch { subject, bytes_left: bytes, is_small, refusals: Refusals::new(), atlas: None },
        );
        if self.surveys.get_mut(&subject.share).is_some_and(|survey| survey.on_batch(&subject)) {
            self.rearrange();
        }
        id
    }

    /// Also for a chunk that has to be fetched again.
    pub(crate) fn push(&mut self, batch: BatchId, pieces: impl IntoIterator<Item = Piece<T>>) {
        pieces.into_iter().for_each(|piece| self.enqueue(batch, piece));
    }

    /// Puts the chunks that touch a range first, and in `class` at least, since a peer waits for them.
    pub(crate) fn press(&mut self, batch: BatchId, range: &Range<u64>, class: Class) {
        let waiting = self.twins.take(|own, piece| own == batch && piece.touches(range));
        self.requeue(waiting);
        self.press_wishes(batch, range, class);
        let gains = |piece: &Piece<T>| piece.touches(range) && piece.pressed.is_none_or(|own| class < own);
        let ids: Vec<_> =
            self.queues_of(batch).filter(|id| !id.pressed || class < id.urgency.class).collect();
        for id in ids {
            let Some(queue) = self.queues.get_mut(&id) else { continue };
            let taken = queue.take(range);
            if queue.is_empty() {
                self.queues.remove(&id);
            }
            self.push(batch, taken.into_iter().map(|piece| Piece { pressed: Some(class), ..piece }));
        }
        let covers = |block: &Block<S, T>| {
            block.pieces[0].at < range.end && block.pieces.last().is_some_and(|it| it.end() > range.start)
        };
        self.recall(|block| {
            let mut pressed = false;
            if block.batch == batch && covers(block) {
                for piece in block.pieces.iter_mut().filter(|piece| gains(piece)) {
                    (piece.pressed, pressed) = (Some(class), true);
                }
            }
            pressed && class < block.urgency.class
        });
    }

    /// What has been asked for of it still comes, unless it is no longer wanted.
    pub(crate) fn remove_batch(&mut self, batch: BatchId) {
        self.batches.remove(&batch);
        for id in self.queues_of(batch).collect::<Vec<_>>() {
            self.queues.remove(&id);
        }
        self.recall(|block| block.batch == batch && block.pieces.iter().all(|it| it.urgency().is_none()));
    }

    /// Takes note of chunks whose urgency has changed, those on their way included.
    pub(crate) fn regroup(&mut self) {
        let waiting = self.twins.take(|_, _| true);
        self.requeue(waiting);
        self.sort_again();
        self.sweep_wishes();
        self.recall(|block| {
            let differs = |it: &Piece<T>| it.urgency() != Some(block.urgency);
            block.pieces.iter().any(|it| {
                differs(it)
                    && (it.pressed.is_none()
                        || it.urgency().is_none_or(|now| now.class < block.urgency.class))
            })
        });
    }

    /// The requests to give up. Each is then [lost](Self::on_lost), unless it has arrived meanwhile.
    pub(crate) fn take_recalls(&mut self) -> Vec<Ticket> {
        std::mem::take(&mut self.recalls)
    }

    /// When [`poll`](Self::poll) may have a request although nothing else has happened.
    pub(crate) fn next_wake(&self, now: Instant) -> Option<Instant> {
        let jobs = self.queues.keys().filter_map(|id| self.throttles.get(&id.urgency.job?));
        let grace = self.grace_until.filter(|_| !self.queues.is_empty());
        jobs.map(Throttle::opens).chain(grace).filter(|time| *time > now).min()
    }

    /// Pieces that were not in it, or were wrong, are then [refused](Self::on_refused).
    pub(crate) fn on_delivered(&mut self, ticket: Ticket, now: Instant, delivery: Delivery) {
        let Some(block) = self.land(ticket) else { return };
        let Urgency { class, job } = block.urgency;
        let survey =
            self.batches.get(&block.batch).and_then(|batch| self.surveys.get_mut(&batch.subject.share));
        survey.into_iter().for_each(|survey| survey.trial.on_delivered(block.bytes, delivery.intake_bytes));
        if self.sources.get_mut(&block.source).is_some_and(|it| it.on_block(block.bytes, &delivery)) {
            self.rearrange();
        }
        if let Some(throttle) = job.and_then(|job| self.throttles.get_mut(&job)) {
            throttle.on_delivered(now, block.bytes, block.charged_bytes, delivery);
        }
        if class == Class::Interactive {
            self.grace_until = Some(now + READ_GRACE);
        }
        // Behind a backlog, less urgent blocks would only hold memory at both ends.
        let backlog = QueueId { batch: block.batch, urgency: block.urgency, pressed: false };
        if self.queues.contains_key(&backlog) && job.is_none_or(|job| !self.throttles.contains_key(&job)) {
            self.recall(|other| other.source == block.source && other.urgency.class > class);
        }
    }

    /// For a request that was answered with an error. Its pieces are then [refused](Self::on_refused).
    pub(crate) fn on_failed(&mut self, ticket: Ticket) {
        self.land(ticket);
    }

    /// Its pieces go back to their batch, as far as they are still wanted.
    pub(crate) fn on_lost(&mut self, ticket: Ticket) {
        let Some(block) = self.land(ticket) else { return };
        self.put_back(block.batch, block.pieces);
    }

    fn put_back(&mut self, batch: BatchId, pieces: impl IntoIterator<Item = Piece<T>>) {
        for piece in pieces.into_iter().filter(|piece| piece.urgency().is_some()) {
            self.batches.entry(batch).and_modify(|batch| batch.bytes_left += piece.length);
            self.enqueue(batch, piece);
        }
    }

    fn requeue(&mut self, pieces: Vec<(BatchId, Piece<T>)>) {
        pieces.into_iter().for_each(|(batch, piece)| self.put_back(batch, [piece]));
    }

    fn sort_again(&mut self) {
        for (id, queue) in std::mem::take(&mut self.queues) {
            self.push(id.batch, queue.into_pieces());
        }
    }

    fn enqueue(&mut self, batch: BatchId, piece: Piece<T>) {
        if let Some(urgency) = piece.urgency().filter(|_| self.batches.contains_key(&batch))
            && let Some(piece) = self.unless_wished(batch, urgency, piece)
        {
            let id = QueueId { batch, urgency, pressed: piece.pressed.is_some() };
            self.queues.entry(id).or_insert_with(|| Queue::new(self.blocks_made)).insert(piece);
        }
    }

    fn queues_of(&self, batch: BatchId) -> impl Iterator<Item = QueueId> {
        let first =
            QueueId { batch, urgency: Urgency { class: Class::Interactive, job: None }, pressed: false };
        self.queues.range(first..).map(|(id, _)| *id).take_while(move |id| id.batch == batch)
    }

    /// `is_recalled` sees the blocks in the order in which they were asked for.
    fn recall(&mut self, mut is_recalled: impl FnMut(&mut Block<S, T>) -> bool) {
        for block in self.flying.values_mut().filter(|block| !block.recalled) {
            block.recalled = is_recalled(block);
            self.recalls.extend(block.recalled.then_some(block.ticket));
        }
    }

    fn land(&mut self, ticket: Ticket) -> Option<Block<S, T>> {
        let block = self.flying.remove(&ticket)?;
        let waiting = self.twins.on_landed(block.batch, &block.pieces);
        self.requeue(waiting);
        self.sources.get_mut(&block.source)?.on_landed(block.urgency.class, block.bytes, block.awaited);
        Some(block)
    }
}
