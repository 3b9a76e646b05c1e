//! The scheduler's hands: sends the blocks that it picks, and tells it what comes back.

mod block;
mod wishes;

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use longhaul_lar::{ClaimId, Delta, Mark};
use longhaul_transport::{Limit, PeerId, Rate};
use parking_lot::Mutex;
use tokio::sync::{oneshot, watch};

use crate::cache::SharedCache;
use crate::class::Class;
use crate::error::{Error, Result};
use crate::governor::{Governor, Speed};
use crate::link::Link;
use crate::scheduler::{
    BatchId, Block, Guidance, Piece, Restrictions, SIGN_OF_LIFE_BYTES, Scheduler, ShareId, Subject, Supplier,
    TICK, Ticket, Trouble,
};
use crate::settings::PeerSettings;
use crate::subscription::{Chunk, Kin, Lenders};
use crate::wire::{self, Answer, Question};
use crate::workers::Workers;

/// The content that may be asked for and not yet written, over all peers.
const RECEIVE_BUDGET_BYTES: u64 = 96 << 20;
/// A request is given up once its connection has brought next to nothing for this long.
const STALL_TIME: Duration = Duration::from_secs(60);

pub(crate) struct Fetcher {
    state: Mutex<State>,
    /// Follows [`Scheduler::revision`].
    revision: watch::Sender<u64>,
    /// Follows [`Scheduler::wishing`].
    wishing: watch::Sender<Vec<ShareId>>,
    pub(crate) workers: Workers,
    pub(crate) governor: Arc<Governor>,
    pub(crate) cache: SharedCache,
    pub(crate) lenders: Lenders,
    pub(crate) kin: Kin,
}

struct State {
    scheduler: Scheduler<PeerId, Arc<Chunk>>,
    routes: HashMap<PeerId, Route>,
    /// The content that each peer has supplied.
    fetched_bytes: HashMap<PeerId, u64>,
    /// Dropping one gives its request up.
    requests: HashMap<Ticket, oneshot::Sender<()>>,
    /// When a timer is going to look at the scheduler again.
    alarm: Option<Instant>,
    is_ticking: bool,
}

/// How a peer is asked.
struct Route {
    link: Link,
    name: String,
    settings: PeerSettings,
}

/// What is known of a peer as a source.
pub(crate) struct SourceReport {
    /// Its block size in wire bytes, and its blocks in flight.
    pub(crate) load: Option<(u64, usize)>,
    pub(crate) fetched_bytes: u64,
    pub(crate) trouble: Option<Trouble>,
}

/// Chunks of one share to fetch. Dropping it drops those that have not been asked for.
pub(crate) struct Batch {
    fetcher: Arc<Fetcher>,
    pub(crate) id: BatchId,
}

impl Batch {
    /// Each chunk with its place in the batch.
    pub(crate) fn push(&self, chunks: &[(u64, Arc<Chunk>)]) {
        // Under the lock, so that no wish of a peer's falls between this and its pressing.
        let piece = |(at, chunk): &(u64, Arc<Chunk>)| Piece {
            pressed: chunk.wished_class(),
            indivisible: chunk.has_likeness(),
            ..Piece::whole(chunk.clone(), *at, chunk.extent.length)
        };
        self.fetcher.update(|state| state.scheduler.push(self.id, chunks.iter().map(piece)));
    }

    /// Who can supply what lies at a place, the best first.
    pub(crate) fn suppliers(&self, at: u64) -> Vec<(Supplier<PeerId>, Link)> {
        let mut state = self.fetcher.state.lock();
        let suppliers = state.scheduler.suppliers(self.id, at).into_iter();
        suppliers.filter_map(|it| Some((it, state.routes.get(&it.source)?.link.clone()))).collect()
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
        let state = State {
            scheduler: Scheduler::new(RECEIVE_BUDGET_BYTES, rand::random()),
            routes: HashMap::new(),
            fetched_bytes: HashMap::new(),
            requests: HashMap::new(),
            alarm: None,
            is_ticking: false,
        };
        let (revision, cache) = (watch::Sender::default(), SharedCache::new());
        Arc::new(Self {
            state: Mutex::new(state),
            revision,
            wishing: watch::Sender::default(),
            workers: Workers::new(),
            governor,
            cache,
            lenders: Lenders::default(),
            kin: Kin::default(),
        })
    }

    pub(crate) fn batch(self: &Arc<Self>, subject: Subject, bytes: u64) -> Batch {
        Batch { fetcher: self.clone(), id: self.update(|state| state.scheduler.add_batch(subject, bytes)) }
    }

    /// Says how to ask a peer from now on.
    pub(crate) fn route(self: &Arc<Self>, name: &str, settings: &PeerSettings, link: Option<&Link>) {
        self.update(|state| {
            let Some(link) = link else { return state.unroute(settings.id) };
            if !state.is_route(link) {
                state.scheduler.source_up(settings.id, link.stats().rtt);
            }
            let route = Route { link: link.clone(), name: name.into(), settings: settings.clone() };
            state.routes.insert(settings.id, route);
            state.restrict(link);
        });
    }

    /// Call it when a link's limits have changed, or whether it is silent.
    pub(crate) fn restrict(self: &Arc<Self>, link: &Link) {
        self.update(|state| state.restrict(link));
    }

    pub(crate) fn guide(self: &Arc<Self>, share: ShareId, guidance: Option<Guidance<PeerId>>) {
        self.update(|state| state.scheduler.guide(share, guidance));
    }

    pub(crate) fn mark(&self, share: ShareId, peer: PeerId) -> Mark {
        self.state.lock().scheduler.mark(share, peer)
    }

    pub(crate) fn on_table(self: &Arc<Self>, share: ShareId, peer: PeerId, delta: Option<&Delta>) {
        self.update(|state| state.scheduler.on_table(share, peer, delta));
    }

    /// It changes whenever a batch may have other suppliers.
    pub(crate) fn revisions(&self) -> watch::Receiver<u64> {
        self.revision.subscribe()
    }

    /// Call it when the urgency of some chunks has changed.
    pub(crate) fn regroup(self: &Arc<Self>) {
        self.update(|state| state.scheduler.regroup());
    }

    /// Puts first some places of batches, for which a peer waits.
    pub(crate) fn press(self: &Arc<Self>, places: Vec<(BatchId, Range<u64>)>, class: Class) {
        let runs = places.chunk_by(|a, b| a.0 == b.0 && a.1.end == b.1.start);
        let runs = runs.map(|run| (run[0].0, run[0].1.start..run[run.len() - 1].1.end));
        if !places.is_empty() {
            self.update(|state| runs.for_each(|(batch, range)| state.scheduler.press(batch, &range, class)));
        }
    }

    pub(crate) fn limit_job(self: &Arc<Self>, job: ClaimId, rate: Option<Rate>) {
        self.update(|state| state.scheduler.limit_job(job, rate, Instant::now()));
    }

    pub(crate) fn report(&self, peer: PeerId) -> SourceReport {
        let state = self.state.lock();
        SourceReport {
            load: state.scheduler.load(peer),
            fetched_bytes: state.fetched_bytes.get(&peer).copied().unwrap_or(0),
            trouble: state.scheduler.trouble(peer, Instant::now()),
        }
    }

    pub(crate) fn speed(&self, share: ShareId, lead: PeerId) -> Speed {
        self.state.lock().scheduler.speed(share, lead)
    }

    pub(crate) fn is_idle(&self) -> bool {
        !self.state.lock().scheduler.has_work()
    }

    pub(crate) fn is_backlogged(&self, share: ShareId) -> bool {
        self.state.lock().scheduler.is_backlogged(share)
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
        let is_through = match &question {
            Question::Block(wanted) => wanted.through,
            Question::Manifest(wanted) => wanted.through,
            _ => false,
        };
        let mut request = std::pin::pin!(wire::call(link, share, question));
        let mut received = link.stats().received_bytes;
        loop {
            if let Ok(result) = tokio::time::timeout(STALL_TIME, &mut request).await {
                return result;
            }
            let before = std::mem::replace(&mut received, link.stats().received_bytes);
            // A relay, or a source under limits, may keep a request waiting for any time.
            if received - before < SIGN_OF_LIFE_BYTES && !is_through && !is_rationed(link) {
                return Err(Error::Refused(format!(
                    "the source has not answered for {} s",
                    STALL_TIME.as_secs()
                )));
            }
        }
    }

    /// Changes the state, then sends whatever that has made room for.
    fn update<T>(self: &Arc<Self>, change: impl FnOnce(&mut State) -> T) -> T {
        let (mut state, now) = (self.state.lock(), Instant::now());
        let result = change(&mut state);
        while let Some(block) = state.scheduler.poll(now) {
            let link = state.routes.get(&block.source).expect("a source that is up has a route").link.clone();
            let (wanted, recalled) = oneshot::channel();
            state.requests.insert(block.ticket, wanted);
            tokio::spawn(self.clone().fetch(link, block, recalled));
        }
        state.recall();
        if let Some(time) =
            state.scheduler.next_wake(now).filter(|&time| state.alarm.is_none_or(|set| time < set))
        {
            state.alarm = Some(time);
            tokio::spawn(self.clone().ring(time));
        }
        if state.scheduler.has_work() && !std::mem::replace(&mut state.is_ticking, true) {
            tokio::spawn(self.clone().tick());
        }
        let wishing = state.scheduler.wishing();
        self.wishing.send_if_modified(|told| std::mem::replace(told, wishing) != *told);
        let revision = state.scheduler.revision();
        self.revision.send_if_modified(|told| std::mem::replace(told, revision) != revision);
        result
    }

    async fn ring(self: Arc<Self>, time: Instant) {
        tokio::time::sleep_until(time.into()).await;
        self.update(|state| state.alarm = state.alarm.filter(|&set| set != time));
    }

    async fn tick(self: Arc<Self>) {
        tokio::time::sleep(TICK).await;
        self.update(|state| {
            let State { scheduler, routes, is_ticking, .. } = state;
            let received = |id| routes.get(&id).map_or(0, |route: &Route| route.link.stats().received_bytes);
            *is_ticking = false;
            for id in scheduler.on_tick(Instant::now(), received) {
                state.complain(id, Trouble::Stalled);
            }
        });
    }

    async fn fetch(
        self: Arc<Self>,
        link: Link,
        block: Block<PeerId, Arc<Chunk>>,
        recalled: oneshot::Receiver<()>,
    ) {
        let (ticket, source, batch, pieces) = (block.ticket, block.source, block.batch, block.pieces.len());
        let landing = self.request(&link, block, recalled).await;
        let (path, now) = (link.stats(), Instant::now());
        self.update(|state| {
            state.requests.remove(&ticket);
            if state.is_route(&link) && link.is_closed() {
                state.unroute(source);
            }
            let Some(landing) = landing else { return state.scheduler.on_lost(ticket) };
            match landing.delivery {
                Some(delivery) => {
                    if state.is_route(&link) {
                        state.scheduler.on_path(source, now, path.rtt, path.received_bytes);
                    }
                    state.scheduler.on_delivered(ticket, now, delivery);
                }
                None => state.scheduler.on_failed(ticket),
            }
            *state.fetched_bytes.entry(source).or_default() += landing.stored_bytes;
            if landing.is_corrupt && state.scheduler.bench(source, Trouble::Corrupt, now) {
                state.complain(source, Trouble::Corrupt);
            }
            state.scheduler.push(batch, landing.again);
            if let Some(failure) = landing.failure {
                let wholesale = landing.refused.len() == pieces;
                for piece in state.scheduler.on_refused(batch, source, landing.refused, wholesale, now) {
                    piece.chunk.fail(failure.clone());
                }
            }
        });
    }
}

impl State {
    fn unroute(&mut self, peer: PeerId) {
        self.scheduler.source_down(peer);
        self.routes.remove(&peer);
    }

    fn is_route(&self, link: &Link) -> bool {
        self.routes.get(&link.peer()).is_some_and(|current| current.link.id() == link.id())
    }

    fn restrict(&mut self, link: &Link) {
        let Some(route) = self.routes.get(&link.peer()).filter(|_| self.is_route(link)) else { return };
        let limits = link.limits().clone();
        let own_streams =
            [limits.ours.streams.map(u32::from), limits.theirs.streams].into_iter().flatten().min();
        let restrictions = Restrictions {
            cost: route.settings.cost,
            policy: route.settings.source,
            silent: link.is_silent(),
            paused: limits.down() == Limit::Paused,
            casts: limits.theirs.casts && limits.ours.listens,
            cap: limits.ours.terms.down_bits_per_second.map(|bits| bits / 8),
            rationed: is_rationed(link),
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

    fn complain(&self, peer: PeerId, trouble: Trouble) {
        if let Some(route) = self.routes.get(&peer) {
            tracing::warn!("other sources go before {} for a while: {trouble}", route.name);
        }
    }
}

fn is_rationed(link: &Link) -> bool {
    let theirs = &link.limits().theirs;
    theirs.streams.is_some() || theirs.up_bits_per_second.is_some()
}
