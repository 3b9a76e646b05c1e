//! Decides what to ask of which source next. A pure state machine: it does no I/O and reads no
//! clock, and the same events always give the same blocks.
//!
//! A batch is some pieces that the same sources can serve. Each source is kept busy up to its
//! window, cheapest and then fastest first. A higher class always goes first, and does not wait for
//! room that a lower one takes. Within a class the batch with the least left goes first, except that
//! every few blocks go to the oldest, so none starves.

mod pace;
mod source;
#[cfg(test)]
mod tests;
mod throttle;

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use longhaul_lar::ClaimId;
use longhaul_transport::Rate;
pub(crate) use source::Restrictions;
use source::{Load, Source};
use throttle::Throttle;

use crate::class::Class;
use crate::governor::Speed;
use crate::wire::MAX_BLOCK_RANGES;

/// One block in this many goes to the oldest batch of the highest class.
const OLDEST_BATCH_EVERY: u64 = 4;
/// More urgent blocks may pass the budget by this much while less urgent ones hold it.
const URGENT_HEADROOM_BYTES: u64 = 16 << 20;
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
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct BatchId(u64);

/// Names a request. Hand it back exactly once.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Ticket(u64);

/// A chunk, or a slice of one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Piece<T> {
    pub(crate) chunk: T,
    pub(crate) start: u64,
    pub(crate) length: u64,
}

/// One request.
#[derive(Clone, Debug)]
pub(crate) struct Block<S, T> {
    pub(crate) ticket: Ticket,
    pub(crate) source: S,
    pub(crate) urgency: Urgency,
    pub(crate) pieces: Vec<Piece<T>>,
    pub(crate) bytes: u64,
    batch: BatchId,
    /// What its job's limit was charged for it.
    charged_bytes: f64,
    recalled: bool,
}

/// How a block arrived.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Delivery {
    pub(crate) wire_bytes: u64,
    /// The share of the sender's packets that is being lost.
    pub(crate) loss: f64,
}

struct Batch<S> {
    sources: Vec<S>,
    /// With what has not been queued yet.
    bytes_left: u64,
}

type QueueId = (Urgency, BatchId);

/// `S` names a source, and `T` a chunk.
pub(crate) struct Scheduler<S, T> {
    batches: BTreeMap<BatchId, Batch<S>>,
    /// None is empty.
    queues: BTreeMap<QueueId, VecDeque<Piece<T>>>,
    sources: BTreeMap<S, Source>,
    flying: BTreeMap<Ticket, Block<S, T>>,
    recalls: Vec<Ticket>,
    throttles: BTreeMap<ClaimId, Throttle>,
    /// The most content that may be asked for and not yet written, over all sources.
    budget_bytes: u64,
    grace_until: Option<Instant>,
    batches_made: u64,
    blocks_made: u64,
}

impl<S: Copy + Ord, T: Wanted> Scheduler<S, T> {
    pub(crate) fn new(budget_bytes: u64) -> Self {
        Self {
            batches: BTreeMap::new(),
            queues: BTreeMap::new(),
            sources: BTreeMap::new(),
            flying: BTreeMap::new(),
            recalls: Vec::new(),
            throttles: BTreeMap::new(),
            budget_bytes,
            grace_until: None,
            batches_made: 0,
            blocks_made: 0,
        }
    }

    /// Also for a new connection to a source that is up: nothing measured carries over.
    pub(crate) fn source_up(&mut self, id: S, cost: u32, rtt: Duration) {
        let load = self.sources.get(&id).map(|source| source.load).unwrap_or_default();
        self.sources.insert(id, Source::new(cost, rtt, load));
    }

    pub(crate) fn source_down(&mut self, id: S) {
        self.sources.entry(id).and_modify(|source| source.up = false);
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

    pub(crate) fn speed(&self, id: S) -> Speed {
        self.sources.get(&id).map(|source| source.pace.speed()).unwrap_or_default()
    }

    pub(crate) fn add_batch(&mut self, sources: Vec<S>, bytes: u64) -> BatchId {
        self.batches_made += 1;
        self.batches.insert(BatchId(self.batches_made), Batch { sources, bytes_left: bytes });
        BatchId(self.batches_made)
    }

    pub(crate) fn push(&mut self, batch: BatchId, chunks: impl IntoIterator<Item = (T, u64)>) {
        for (chunk, length) in chunks {
            self.enqueue(batch, Piece { chunk, start: 0, length }, VecDeque::push_back);
        }
    }

    /// What has been asked for of it still comes, unless it is no longer wanted.
    pub(crate) fn remove_batch(&mut self, batch: BatchId) {
        self.batches.remove(&batch);
        self.queues.retain(|(_, own), _| *own != batch);
        self.recall(|block| {
            block.batch == batch && block.pieces.iter().all(|it| it.chunk.urgency().is_none())
        });
    }

    /// Takes note of chunks whose urgency has changed, those on their way included.
    pub(crate) fn regroup(&mut self) {
        for ((_, batch), queue) in std::mem::take(&mut self.queues) {
            queue.into_iter().for_each(|piece| self.enqueue(batch, piece, VecDeque::push_back));
        }
        self.recall(|block| block.pieces.iter().any(|piece| piece.chunk.urgency() != Some(block.urgency)));
    }

    /// The requests to give up. Each is then [lost](Self::on_lost), unless it has arrived meanwhile.
    pub(crate) fn take_recalls(&mut self) -> Vec<Ticket> {
        std::mem::take(&mut self.recalls)
    }

    /// The next request to send, if any source has room for one.
    pub(crate) fn poll(&mut self, now: Instant) -> Option<Block<S, T>> {
        let all: Load = self.sources.values().map(|source| source.load).sum();
        let shared = self.sources.values().filter(|source| source.restrictions.shared_streams.is_some());
        let shared: Load = shared.map(|source| source.load).sum();
        let (mut candidates, mut starved) = (Vec::new(), Vec::new());
        for (&id, source) in self.sources.iter().filter(|(_, source)| source.up) {
            let queue = self.queue_for(id, source, now);
            let class = queue.map_or(Class::Low, |(urgency, _)| urgency.class);
            let budget_left = (self.budget_bytes.saturating_sub(all.bytes(class)))
                .min((self.budget_bytes + URGENT_HEADROOM_BYTES).saturating_sub(all.bytes(Class::Low)));
            if source.has_room(class, budget_left, &shared) {
                match queue {
                    Some(queue) => candidates.push(((class, source.rank()), id, queue)),
                    None => starved.push(id),
                }
            }
        }
        for id in starved {
            self.sources.entry(id).and_modify(Source::on_starved);
        }
        let (_, source, queue) = candidates.into_iter().min_by_key(|(rank, ..)| *rank)?;
        self.cut(now, source, queue)
    }

    /// When [`poll`](Self::poll) may have a request although nothing else has happened.
    pub(crate) fn next_wake(&self, now: Instant) -> Option<Instant> {
        let jobs = self.queues.keys().filter_map(|(urgency, _)| self.throttles.get(&urgency.job?));
        let grace = self.grace_until.filter(|_| !self.queues.is_empty());
        jobs.map(Throttle::opens).chain(grace).filter(|time| *time > now).min()
    }

    pub(crate) fn on_delivered(&mut self, ticket: Ticket, now: Instant, delivery: Delivery) {
        let Some(block) = self.land(ticket) else { return };
        let Urgency { class, job } = block.urgency;
        self.sources.entry(block.source).and_modify(|it| it.pace.on_block(block.bytes, delivery.wire_bytes));
        if let Some(throttle) = job.and_then(|job| self.throttles.get_mut(&job)) {
            throttle.on_delivered(now, block.bytes, block.charged_bytes, delivery);
        }
        if class == Class::Interactive {
            self.grace_until = Some(now + READ_GRACE);
        }
        // Behind a backlog, less urgent blocks would only hold memory at both ends.
        if self.queues.contains_key(&(block.urgency, block.batch))
            && job.is_none_or(|job| !self.throttles.contains_key(&job))
        {
            self.recall(|other| other.source == block.source && other.urgency.class > class);
        }
    }

    /// Its pieces go back to the front of their batch, as far as they are still wanted.
    pub(crate) fn on_lost(&mut self, ticket: Ticket) {
        let Some(block) = self.land(ticket) else { return };
        self.batches.entry(block.batch).and_modify(|batch| batch.bytes_left += block.bytes);
        block
            .pieces
            .into_iter()
            .rev()
            .for_each(|piece| self.enqueue(block.batch, piece, VecDeque::push_front));
    }

    fn enqueue(&mut self, batch: BatchId, piece: Piece<T>, put: fn(&mut VecDeque<Piece<T>>, Piece<T>)) {
        if let Some(urgency) = piece.chunk.urgency().filter(|_| self.batches.contains_key(&batch)) {
            put(self.queues.entry((urgency, batch)).or_default(), piece);
        }
    }

    /// `is_recalled` sees the blocks in the order in which they were asked for.
    fn recall(&mut self, mut is_recalled: impl FnMut(&Block<S, T>) -> bool) {
        for block in self.flying.values_mut().filter(|block| !block.recalled) {
            block.recalled = is_recalled(block);
            self.recalls.extend(block.recalled.then_some(block.ticket));
        }
    }

    fn queue_for(&self, id: S, source: &Source, now: Instant) -> Option<QueueId> {
        let in_grace =
            self.grace_until.is_some_and(|until| now < until) && source.load.blocks(Class::Low) > 0;
        let lowest = match (source.restrictions.paused, in_grace) {
            (true, _) => Class::Interactive,
            (_, true) => Class::Urgent,
            _ => Class::Low,
        };
        let is_open = |job: ClaimId| self.throttles.get(&job).is_none_or(|throttle| throttle.opens() <= now);
        let servable = self.queues.keys().take_while(|(urgency, _)| urgency.class <= lowest).filter(
            |(urgency, batch)| self.batches[batch].sources.contains(&id) && urgency.job.is_none_or(is_open),
        );
        let by_size = !(self.blocks_made + 1).is_multiple_of(OLDEST_BATCH_EVERY);
        let size = |batch| if by_size { self.batches[batch].bytes_left } else { 0 };
        servable.min_by_key(|(urgency, batch)| (urgency.class, size(batch), *batch)).copied()
    }

    fn cut(&mut self, now: Instant, id: S, (urgency, batch): QueueId) -> Option<Block<S, T>> {
        let (source, queue) = (self.sources.get_mut(&id)?, self.queues.get_mut(&(urgency, batch))?);
        let throttle = urgency.job.and_then(|job| self.throttles.get_mut(&job));
        let size = throttle.as_ref().map_or(u64::MAX, |throttle| throttle.block_bytes());
        let pieces = cut_block(queue, source.block_bytes().min(size));
        if queue.is_empty() {
            self.queues.remove(&(urgency, batch));
        }
        let bytes = pieces.iter().map(|piece| piece.length).sum();
        self.batches
            .entry(batch)
            .and_modify(|batch| batch.bytes_left = batch.bytes_left.saturating_sub(bytes));
        self.blocks_made += 1;
        source.on_asked(urgency.class, bytes, self.blocks_made);
        let charged_bytes = throttle.map_or(0.0, |throttle| throttle.on_asked(now, bytes));
        let ticket = Ticket(self.blocks_made);
        let block =
            Block { ticket, source: id, urgency, pieces, bytes, batch, charged_bytes, recalled: false };
        self.flying.insert(ticket, block.clone());
        Some(block)
    }

    fn land(&mut self, ticket: Ticket) -> Option<Block<S, T>> {
        let block = self.flying.remove(&ticket)?;
        self.sources.get_mut(&block.source)?.load.remove(block.urgency.class, block.bytes);
        Some(block)
    }
}

/// Whole pieces up to `size`, or a slice of the first if that alone is larger.
fn cut_block<T: Clone>(queue: &mut VecDeque<Piece<T>>, size: u64) -> Vec<Piece<T>> {
    if let Some(first) = queue.front_mut().filter(|first| first.length > size) {
        let slice = Piece { length: size, ..first.clone() };
        (first.start, first.length) = (first.start + size, first.length - size);
        return vec![slice];
    }
    let mut bytes = 0;
    let fitting = queue.iter().take(MAX_BLOCK_RANGES).take_while(|piece| {
        bytes += piece.length;
        bytes <= size
    });
    let count = fitting.count();
    queue.drain(..count).collect()
}
