//! The scheduler's hands: sends the blocks that it picks, and passes on what comes back.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use longhaul_lar::ClaimId;
use longhaul_transport::{Limit, PeerId, Rate};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::class::Class;
use crate::compression::decompress;
use crate::error::{Error, Result};
use crate::governor::{Governor, Speed};
use crate::link::Link;
use crate::scheduler::{BatchId, Block, Delivery, Piece, Restrictions, Scheduler, Ticket};
use crate::subscription::{Chunk, Failure, store_pieces};
use crate::wire::{self, Answer, BlockHeader, BlockWanted, Question, Range, broken};
use crate::workers::Workers;

/// The content that may be asked for and not yet written, over all peers.
const RECEIVE_BUDGET_BYTES: u64 = 96 << 20;
/// A request is given up once its connection has brought next to nothing for this long.
const STALL_TIME: Duration = Duration::from_secs(60);
/// More than keep-alives bring in that time, and less than the slowest usable link does.
const STALL_BYTES: u64 = 4 << 10;

pub(crate) struct Fetcher {
    state: Mutex<State>,
    pub(crate) workers: Workers,
    pub(crate) governor: Arc<Governor>,
}

struct State {
    scheduler: Scheduler<PeerId, Arc<Chunk>>,
    links: HashMap<PeerId, Link>,
    /// Dropping one gives its request up.
    requests: HashMap<Ticket, oneshot::Sender<()>>,
    /// When a timer is going to look at the scheduler again.
    alarm: Option<Instant>,
}

/// Chunks of one share to fetch. Dropping it drops those that have not been asked for.
pub(crate) struct Batch {
    fetcher: Arc<Fetcher>,
    id: BatchId,
}

impl Batch {
    pub(crate) fn push(&self, chunks: Vec<Arc<Chunk>>) {
        let sized = chunks.iter().map(|chunk| (chunk.clone(), chunk.extent.length));
        self.fetcher.update(|state| state.scheduler.push(self.id, sized));
    }
}

impl Drop for Batch {
    fn drop(&mut self) {
        let mut state = self.fetcher.state.lock();
        state.scheduler.remove_batch(self.id);
        state.recall();
    }
}

impl Fetcher {
    pub(crate) fn new(governor: Arc<Governor>) -> Arc<Self> {
        let scheduler = Scheduler::new(RECEIVE_BUDGET_BYTES);
        let state = State { scheduler, links: HashMap::new(), requests: HashMap::new(), alarm: None };
        Arc::new(Self { state: Mutex::new(state), workers: Workers::new(), governor })
    }

    pub(crate) fn batch(self: &Arc<Self>, source: PeerId, bytes: u64) -> Batch {
        Batch { fetcher: self.clone(), id: self.state.lock().scheduler.add_batch(vec![source], bytes) }
    }

    /// Says which link to ask a peer over from now on.
    pub(crate) fn route(self: &Arc<Self>, peer: PeerId, cost: u32, link: Option<&Link>) {
        self.update(|state| match link {
            Some(link) => {
                state.scheduler.source_up(peer, cost, link.stats().rtt);
                state.links.insert(peer, link.clone());
                state.restrict(link);
            }
            None => state.unroute(peer),
        });
    }

    /// Call it when a link's limits have changed.
    pub(crate) fn restrict(self: &Arc<Self>, link: &Link) {
        self.update(|state| state.restrict(link));
    }

    /// Call it when the urgency of some chunks has changed.
    pub(crate) fn regroup(self: &Arc<Self>) {
        self.update(|state| state.scheduler.regroup());
    }

    pub(crate) fn limit_job(self: &Arc<Self>, job: ClaimId, rate: Option<Rate>) {
        self.update(|state| state.scheduler.limit_job(job, rate, Instant::now()));
    }

    /// A peer's block size in wire bytes, and its blocks in flight.
    pub(crate) fn load(&self, peer: PeerId) -> Option<(u64, usize)> {
        self.state.lock().scheduler.load(peer)
    }

    pub(crate) fn speed(&self, peer: PeerId) -> Speed {
        self.state.lock().scheduler.speed(peer)
    }

    /// Asks a question whose answer will be about `bytes` long, and waits for as long as the link
    /// keeps bringing something.
    pub(crate) async fn call(
        &self,
        link: &Link,
        share: &str,
        question: Question,
        class: Class,
        bytes: u64,
    ) -> Result<(Answer, Bytes)> {
        let _asked = self.governor.ask(link, class, bytes);
        let mut request = std::pin::pin!(wire::call(link, share, question));
        let mut received = link.stats().received_bytes;
        loop {
            if let Ok(result) = tokio::time::timeout(STALL_TIME, &mut request).await {
                return result;
            }
            let before = std::mem::replace(&mut received, link.stats().received_bytes);
            // A source under limits may keep a request waiting for its turn for any time.
            let theirs = link.limits().theirs.clone();
            if received - before < STALL_BYTES
                && theirs.streams.is_none()
                && theirs.up_bits_per_second.is_none()
            {
                return Err(Error::Refused(format!(
                    "the source has not answered for {} s",
                    STALL_TIME.as_secs()
                )));
            }
        }
    }

    /// Changes the state, then sends whatever that has made room for.
    fn update(self: &Arc<Self>, change: impl FnOnce(&mut State)) {
        let (mut state, now) = (self.state.lock(), Instant::now());
        change(&mut state);
        state.recall();
        while let Some(block) = state.scheduler.poll(now) {
            let link = state.links.get(&block.source).expect("a source that is up has a route").clone();
            let (wanted, recalled) = oneshot::channel();
            state.requests.insert(block.ticket, wanted);
            tokio::spawn(self.clone().fetch(link, block, recalled));
        }
        if let Some(time) =
            state.scheduler.next_wake(now).filter(|&time| state.alarm.is_none_or(|set| time < set))
        {
            state.alarm = Some(time);
            tokio::spawn(self.clone().ring(time));
        }
    }

    async fn ring(self: Arc<Self>, time: Instant) {
        tokio::time::sleep_until(time.into()).await;
        self.update(|state| state.alarm = state.alarm.filter(|&set| set != time));
    }

    async fn fetch(
        self: Arc<Self>,
        link: Link,
        block: Block<PeerId, Arc<Chunk>>,
        recalled: oneshot::Receiver<()>,
    ) {
        let (ticket, source) = (block.ticket, block.source);
        let delivery = self.request(&link, block, recalled).await;
        let (path, now) = (link.stats(), Instant::now());
        self.update(|state| {
            state.requests.remove(&ticket);
            match (state.is_route(&link), link.is_closed()) {
                (true, true) => state.unroute(source),
                (true, false) if delivery.is_some() => {
                    state.scheduler.on_path(source, now, path.rtt, path.received_bytes)
                }
                _ => {}
            }
            match delivery {
                Some(delivery) => state.scheduler.on_delivered(ticket, now, delivery),
                None => state.scheduler.on_lost(ticket),
            }
        });
    }

    /// Without a delivery, the pieces have either failed or are to be asked for again.
    async fn request(
        &self,
        link: &Link,
        block: Block<PeerId, Arc<Chunk>>,
        recalled: oneshot::Receiver<()>,
    ) -> Option<Delivery> {
        let Block { urgency, mut pieces, bytes, .. } = block;
        pieces.retain(|piece| piece.chunk.is_wanted());
        let share = pieces.first()?.chunk.share().to_owned();
        let (ranges, members) = ranges_of(&pieces);
        let lengths: Vec<usize> = ranges.iter().map(|range| range.length as usize).collect();
        let question = Question::Block(BlockWanted { ranges, class: urgency.class.index() as u32 });
        let reply = tokio::select! {
            biased;
            reply = self.call(link, &share, question, urgency.class, bytes) => reply,
            _ = recalled => return None,
        };
        if reply.is_err() && link.is_closed() {
            return None;
        }
        let work = move || {
            let stored = reply.and_then(|(answer, body)| {
                let Answer::Block(header) = answer else { return Err(wire::unexpected()) };
                let wire_bytes = body.len() as u64;
                pieces[0].chunk.count_wire_bytes(wire_bytes);
                deliver(&pieces, &members, &lengths, &header, body)?;
                Ok(Delivery { wire_bytes, loss: f64::from(header.loss_permille) / 1e3 })
            });
            stored.inspect_err(|error| {
                pieces.iter().for_each(|piece| piece.chunk.fail(Failure::from(error.clone())))
            })
        };
        self.workers.run(urgency.class, work).await.ok()
    }
}

impl State {
    fn unroute(&mut self, peer: PeerId) {
        self.scheduler.source_down(peer);
        self.links.remove(&peer);
    }

    fn is_route(&self, link: &Link) -> bool {
        self.links.get(&link.peer()).is_some_and(|current| current.id() == link.id())
    }

    fn restrict(&mut self, link: &Link) {
        if !self.is_route(link) {
            return;
        }
        let limits = link.limits().clone();
        let own_streams =
            [limits.ours.streams.map(u32::from), limits.theirs.streams].into_iter().flatten().min();
        let restrictions = Restrictions {
            paused: limits.down() == Limit::Paused,
            own_streams: own_streams.map(|streams| streams.max(1) as usize),
            shared_streams: limits.ours.shared_streams_down.map(|streams| streams.get() as usize),
        };
        self.scheduler.restrict(link.peer(), restrictions);
    }

    fn recall(&mut self) {
        for ticket in self.scheduler.take_recalls() {
            self.requests.remove(&ticket);
        }
    }
}

/// Joins pieces that follow each other in one file. Also returns how many went into each range.
fn ranges_of(pieces: &[Piece<Arc<Chunk>>]) -> (Vec<Range>, Vec<usize>) {
    let offset = |piece: &Piece<Arc<Chunk>>| piece.chunk.extent.offset + piece.start;
    let runs =
        pieces.chunk_by(|a, b| a.chunk.content() == b.chunk.content() && offset(a) + a.length == offset(b));
    let range = |run: &[Piece<Arc<Chunk>>]| Range {
        content: run[0].chunk.content().hash.0.to_vec(),
        offset: offset(&run[0]),
        length: run.iter().map(|piece| piece.length as u32).sum(),
    };
    runs.map(|run| (range(run), run.len())).unzip()
}

/// Checks and writes a block.
fn deliver(
    mut pieces: &[Piece<Arc<Chunk>>],
    members: &[usize],
    lengths: &[usize],
    header: &BlockHeader,
    body: Bytes,
) -> Result<()> {
    let mut present = vec![true; lengths.len()];
    for &range in &header.missing {
        *present.get_mut(range as usize).ok_or_else(wire::unexpected)? = false;
    }
    let expected = lengths.iter().zip(&present).map(|(length, &present)| length * usize::from(present)).sum();
    let mut body = if header.zstd { decompress(&body, expected)? } else { body };
    if body.len() != expected {
        return Err(broken("a block is not of the size asked for"));
    }
    for ((&members, &length), present) in members.iter().zip(lengths).zip(present) {
        let run;
        (run, pieces) = pieces.split_at(members);
        if present {
            store_pieces(run, &body.split_to(length))
        } else {
            run[0].chunk.fail(Failure::Unavailable)
        }
    }
    Ok(())
}
