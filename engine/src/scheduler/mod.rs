//! Decides what to ask of which source next. A pure state machine: it does no I/O and reads no
//! clock, and the same events always give the same blocks.
//!
//! A job is a queue of pieces that the same sources can serve. Each source is kept busy up to its
//! window, cheapest and then fastest first. A higher class always goes first; within a class the
//! job with the least left does, except that every few blocks go to the oldest, so none starves.

mod pace;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use pace::Pace;

use crate::wire::MAX_BLOCK_RANGES;

/// Well under the streams that a peer lets us open, to leave some for catalogs and manifests.
const MAX_BLOCKS_IN_FLIGHT: usize = 512;
/// One block in this many goes to the oldest job of the highest class.
const OLDEST_JOB_EVERY: u64 = 4;

/// 0 is the most urgent: a user's read, read-ahead, an administrator's job, predicted
/// pre-positioning, replication for others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Class(pub(crate) u8);

impl Class {
    pub(crate) const ADMINISTRATOR: Self = Self(2);
    pub(crate) const LOWEST: Self = Self(4);
    pub(crate) const COUNT: usize = 5;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct JobId(u64);

/// A chunk, or a slice of one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Piece<T> {
    pub(crate) chunk: T,
    pub(crate) start: u64,
    pub(crate) length: u64,
}

/// One request. Hand its ticket back exactly once.
#[derive(Debug)]
pub(crate) struct Block<S, T> {
    pub(crate) ticket: Ticket<S>,
    pub(crate) class: Class,
    pub(crate) pieces: Vec<Piece<T>>,
}

#[derive(Debug)]
pub(crate) struct Ticket<S> {
    pub(crate) source: S,
    job: JobId,
    bytes: u64,
}

struct Job<S, T> {
    class: Class,
    sources: Vec<S>,
    /// With what has not been queued yet.
    bytes_left: u64,
    queue: VecDeque<Piece<T>>,
}

struct Source {
    up: bool,
    cost: u32,
    pace: Pace,
    blocks_in_flight: usize,
    bytes_in_flight: u64,
}

/// `S` names a source, and `T` a chunk.
pub(crate) struct Scheduler<S, T> {
    jobs: BTreeMap<JobId, Job<S, T>>,
    sources: BTreeMap<S, Source>,
    /// The most content that may be asked for and not yet written, over all sources.
    budget_bytes: u64,
    jobs_made: u64,
    blocks_made: u64,
}

impl<S: Copy + Ord, T: Clone> Scheduler<S, T> {
    pub(crate) fn new(budget_bytes: u64) -> Self {
        Self { jobs: BTreeMap::new(), sources: BTreeMap::new(), budget_bytes, jobs_made: 0, blocks_made: 0 }
    }

    /// Also for a new connection to a source that is up: nothing measured carries over.
    pub(crate) fn source_up(&mut self, id: S, cost: u32, rtt: Duration) {
        let (blocks_in_flight, bytes_in_flight) =
            self.sources.get(&id).map_or((0, 0), |source| (source.blocks_in_flight, source.bytes_in_flight));
        self.sources
            .insert(id, Source { up: true, cost, pace: Pace::new(rtt), blocks_in_flight, bytes_in_flight });
    }

    pub(crate) fn source_down(&mut self, id: S) {
        self.sources.entry(id).and_modify(|source| source.up = false);
    }

    pub(crate) fn on_path(&mut self, id: S, now: Instant, rtt: Duration, received_bytes: u64) {
        self.sources.entry(id).and_modify(|source| source.pace.on_path(now, rtt, received_bytes));
    }

    /// A source's block size in wire bytes, and its blocks in flight.
    pub(crate) fn load(&self, id: S) -> Option<(u64, usize)> {
        let source = self.sources.get(&id).filter(|source| source.up)?;
        Some((source.pace.block_wire_bytes(), source.blocks_in_flight))
    }

    pub(crate) fn add_job(&mut self, class: Class, sources: Vec<S>, bytes: u64) -> JobId {
        self.jobs_made += 1;
        self.jobs
            .insert(JobId(self.jobs_made), Job { class, sources, bytes_left: bytes, queue: VecDeque::new() });
        JobId(self.jobs_made)
    }

    pub(crate) fn push(&mut self, job: JobId, chunks: impl IntoIterator<Item = (T, u64)>) {
        if let Some(job) = self.jobs.get_mut(&job) {
            job.queue.extend(chunks.into_iter().map(|(chunk, length)| Piece { chunk, start: 0, length }));
        }
    }

    /// Returns the pieces that were still queued.
    pub(crate) fn remove_job(&mut self, job: JobId) -> VecDeque<Piece<T>> {
        self.jobs.remove(&job).map(|job| job.queue).unwrap_or_default()
    }

    /// The next request to send, if any source has room for one.
    pub(crate) fn poll(&mut self) -> Option<Block<S, T>> {
        let in_flight: u64 = self.sources.values().map(|source| source.bytes_in_flight).sum();
        let mut ready: Vec<(S, &Source)> = self.sources.iter().map(|(id, source)| (*id, source)).collect();
        ready.retain(|(_, source)| source.has_room(self.budget_bytes.saturating_sub(in_flight)));
        ready.sort_by(|(_, a), (_, b)| a.cost.cmp(&b.cost).then(b.pace.rate().total_cmp(&a.pace.rate())));
        for id in ready.into_iter().map(|(id, _)| id).collect::<Vec<_>>() {
            let job = self.job_for(id);
            let source = self.sources.get_mut(&id)?;
            let Some(job_id) = job else {
                source.pace.on_starved(source.blocks_in_flight == 0);
                continue;
            };
            let job = self.jobs.get_mut(&job_id)?;
            let pieces = cut_block(&mut job.queue, source.pace.block_bytes());
            let bytes = pieces.iter().map(|piece| piece.length).sum();
            job.bytes_left = job.bytes_left.saturating_sub(bytes);
            source.blocks_in_flight += 1;
            source.bytes_in_flight += bytes;
            self.blocks_made += 1;
            return Some(Block {
                ticket: Ticket { source: id, job: job_id, bytes },
                class: job.class,
                pieces,
            });
        }
        None
    }

    fn job_for(&self, source: S) -> Option<JobId> {
        let by_size = !(self.blocks_made + 1).is_multiple_of(OLDEST_JOB_EVERY);
        let servable =
            self.jobs.iter().filter(|(_, job)| !job.queue.is_empty() && job.sources.contains(&source));
        servable
            .min_by_key(|(id, job)| (job.class, if by_size { job.bytes_left } else { 0 }, **id))
            .map(|(id, _)| *id)
    }

    pub(crate) fn on_delivered(&mut self, ticket: Ticket<S>, wire_bytes: u64) {
        if let Some(source) = self.release(&ticket) {
            source.pace.on_block(ticket.bytes, wire_bytes);
        }
    }

    /// `again` goes back to the front of its job.
    pub(crate) fn on_lost(&mut self, ticket: Ticket<S>, again: Vec<Piece<T>>) {
        self.release(&ticket);
        if let Some(job) = self.jobs.get_mut(&ticket.job) {
            for piece in again.into_iter().rev() {
                job.bytes_left += piece.length;
                job.queue.push_front(piece);
            }
        }
    }

    fn release(&mut self, ticket: &Ticket<S>) -> Option<&mut Source> {
        let source = self.sources.get_mut(&ticket.source)?;
        source.blocks_in_flight -= 1;
        source.bytes_in_flight -= ticket.bytes;
        Some(source)
    }
}

impl Source {
    /// A source with nothing in flight always has room, so that the others cannot shut it out.
    fn has_room(&self, budget_left: u64) -> bool {
        let block = self.pace.block_bytes();
        let fits = block <= budget_left && self.bytes_in_flight + block <= self.pace.window_bytes();
        self.up && (self.blocks_in_flight == 0 || (fits && self.blocks_in_flight < MAX_BLOCKS_IN_FLIGHT))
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
