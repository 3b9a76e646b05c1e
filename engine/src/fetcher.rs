//! The scheduler's hands: sends the blocks that it picks, and passes on what comes back.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use longhaul_transport::{Connection, PeerId};
use parking_lot::Mutex;

use crate::compression::decompress;
use crate::error::{Error, Result};
use crate::scheduler::{Block, Class, JobId, Piece, Scheduler};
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
}

struct State {
    scheduler: Scheduler<PeerId, Arc<Chunk>>,
    connections: HashMap<PeerId, Connection>,
}

/// Chunks of one share to fetch. Dropping it drops those that have not been asked for.
pub(crate) struct Job {
    fetcher: Arc<Fetcher>,
    id: JobId,
}

impl Job {
    pub(crate) fn push(&self, chunks: Vec<Arc<Chunk>>) {
        let sized = chunks.iter().map(|chunk| (chunk.clone(), chunk.extent.length));
        self.fetcher.update(|state| state.scheduler.push(self.id, sized));
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        let queued = self.fetcher.state.lock().scheduler.remove_job(self.id);
        drop(queued);
    }
}

impl Fetcher {
    pub(crate) fn new() -> Arc<Self> {
        let state = State { scheduler: Scheduler::new(RECEIVE_BUDGET_BYTES), connections: HashMap::new() };
        Arc::new(Self { state: Mutex::new(state), workers: Workers::new() })
    }

    pub(crate) fn job(self: &Arc<Self>, class: Class, source: PeerId, bytes: u64) -> Job {
        Job { fetcher: self.clone(), id: self.state.lock().scheduler.add_job(class, vec![source], bytes) }
    }

    /// Says which connection to ask a peer over from now on.
    pub(crate) fn route(self: &Arc<Self>, peer: PeerId, cost: u32, connection: Option<&Connection>) {
        self.update(|state| match connection {
            Some(connection) => {
                state.scheduler.source_up(peer, cost, connection.stats().rtt);
                state.connections.insert(peer, connection.clone());
            }
            None => state.unroute(peer),
        });
    }

    /// A peer's block size in wire bytes, and its blocks in flight.
    pub(crate) fn load(&self, peer: PeerId) -> Option<(u64, usize)> {
        self.state.lock().scheduler.load(peer)
    }

    /// Changes the state, then sends whatever that has made room for.
    fn update(self: &Arc<Self>, change: impl FnOnce(&mut State)) {
        let mut state = self.state.lock();
        change(&mut state);
        while let Some(block) = state.scheduler.poll() {
            let connection =
                state.connections.get(&block.ticket.source).expect("a source that is up has a route");
            tokio::spawn(self.clone().fetch(connection.clone(), block));
        }
    }

    async fn fetch(self: Arc<Self>, connection: Connection, block: Block<PeerId, Arc<Chunk>>) {
        let Block { ticket, class, mut pieces } = block;
        pieces.retain(|piece| piece.chunk.is_wanted());
        let Some(share) = pieces.first().map(|piece| piece.chunk.share().to_owned()) else {
            return self.update(|state| state.scheduler.on_lost(ticket, Vec::new()));
        };
        let (ranges, members) = ranges_of(&pieces);
        let lengths: Vec<usize> = ranges.iter().map(|range| range.length as usize).collect();
        let question = Question::Block(BlockWanted { ranges, class: class.0.into() });
        let reply = unless_stalled(&connection, wire::call(&connection, &share, question)).await;
        if reply.is_err() && connection.is_closed() {
            return self.update(|state| {
                if state
                    .connections
                    .get(&ticket.source)
                    .is_some_and(|current| current.id() == connection.id())
                {
                    state.unroute(ticket.source);
                }
                state.scheduler.on_lost(ticket, pieces);
            });
        }
        let work = move || {
            let stored = reply.and_then(|(answer, body)| {
                let Answer::Block(header) = answer else { return Err(wire::unexpected()) };
                pieces[0].chunk.count_wire_bytes(body.len() as u64);
                deliver(&pieces, &members, &lengths, &header, body)
            });
            stored.inspect_err(|error| {
                pieces.iter().for_each(|piece| piece.chunk.fail(Failure::from(error.clone())))
            })
        };
        let wire_bytes = self.workers.run(work).await;
        let path = connection.stats();
        self.update(|state| {
            if state.connections.get(&ticket.source).is_some_and(|current| current.id() == connection.id()) {
                state.scheduler.on_path(ticket.source, Instant::now(), path.rtt, path.received_bytes);
            }
            match wire_bytes {
                Ok(wire_bytes) => state.scheduler.on_delivered(ticket, wire_bytes),
                Err(_) => state.scheduler.on_lost(ticket, Vec::new()),
            }
        });
    }
}

impl State {
    fn unroute(&mut self, peer: PeerId) {
        self.scheduler.source_down(peer);
        self.connections.remove(&peer);
    }
}

/// Runs a request for as long as its connection keeps bringing something.
pub(crate) async fn unless_stalled<T>(
    connection: &Connection,
    request: impl Future<Output = Result<T>>,
) -> Result<T> {
    let mut request = std::pin::pin!(request);
    let mut received = connection.stats().received_bytes;
    loop {
        if let Ok(result) = tokio::time::timeout(STALL_TIME, &mut request).await {
            return result;
        }
        let before = std::mem::replace(&mut received, connection.stats().received_bytes);
        if received - before < STALL_BYTES {
            return Err(Error::Refused(format!(
                "the source has not answered for {} s",
                STALL_TIME.as_secs()
            )));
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

/// Checks and writes a block. Returns its size on the wire.
fn deliver(
    mut pieces: &[Piece<Arc<Chunk>>],
    members: &[usize],
    lengths: &[usize],
    header: &BlockHeader,
    body: Bytes,
) -> Result<u64> {
    let mut present = vec![true; lengths.len()];
    for &range in &header.missing {
        *present.get_mut(range as usize).ok_or_else(wire::unexpected)? = false;
    }
    let expected = lengths.iter().zip(&present).map(|(length, &present)| length * usize::from(present)).sum();
    let wire_bytes = body.len() as u64;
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
    Ok(wire_bytes)
}
