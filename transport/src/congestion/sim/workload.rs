//! What the engine asks of a connection: a catalog, a manifest, then a pipeline of blocks, each on
//! a stream of its own.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
use quinn_proto::{Connection, Dir, Event, StreamEvent, StreamId};

use crate::congestion::Seconds;

pub(crate) const MIB: u64 = 1 << 20;
const CATALOG_BYTES: u64 = 3000;
const REQUEST_BYTES: usize = 100;
static ZEROS: [u8; MIB as usize] = [0; MIB as usize];

/// What one end fetches from the other.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Fetch {
    pub(crate) bytes: u64,
    pub(crate) manifest_bytes: u64,
    pub(crate) block_bytes: u64,
    pub(crate) blocks_outstanding: usize,
    /// How many bytes may have been asked for by a given time.
    pub(crate) limit: fn(Seconds) -> f64,
}

#[derive(Default)]
pub(super) struct Workload {
    pub(super) fetch: Option<Fetch>,
    /// Bytes of blocks.
    pub(super) received: u64,
    pub(super) finished: Option<Seconds>,
    connected: bool,
    /// Replies to get, one after the other, before the blocks.
    preamble: VecDeque<u64>,
    asked: u64,
    /// Whether each awaited reply is a block.
    awaited: BTreeMap<StreamId, bool>,
    requests: BTreeMap<StreamId, Vec<u8>>,
    /// What is left to write of each reply.
    replies: BTreeMap<StreamId, u64>,
}

impl Workload {
    pub(super) fn new(fetch: Option<Fetch>) -> Self {
        let preamble = fetch.iter().flat_map(|fetch| [CATALOG_BYTES, fetch.manifest_bytes]).collect();
        Self { fetch, preamble, ..Self::default() }
    }

    pub(super) fn run(&mut self, now: Seconds, connection: &mut Connection) {
        while let Some(event) = connection.poll() {
            match event {
                Event::Connected => self.connected = true,
                Event::ConnectionLost { reason } => panic!("the connection ended at {now} s: {reason}"),
                Event::Stream(StreamEvent::Opened { .. }) => {
                    while let Some(stream) = connection.streams().accept(Dir::Bi) {
                        self.read(connection, stream);
                    }
                }
                Event::Stream(StreamEvent::Readable { id }) => self.read(connection, id),
                _ => {}
            }
        }
        self.replies.retain(|&stream, left| {
            let mut stream = connection.send_stream(stream);
            let written = stream.write_chunks(&mut [Bytes::from_static(&ZEROS[..*left as usize])]);
            *left -= written.map_or(0, |written| written.bytes as u64);
            *left > 0 || stream.finish().is_err()
        });
        if let Some(fetch) = self.fetch.filter(|_| self.connected) {
            self.ask(now, connection, &fetch);
            if self.received == fetch.bytes {
                self.finished.get_or_insert(now);
            }
        }
    }

    fn ask(&mut self, now: Seconds, connection: &mut Connection, fetch: &Fetch) {
        while self.awaited.values().next().is_none_or(|&is_block| is_block) {
            let block = fetch.block_bytes.min(fetch.bytes.saturating_sub(self.asked));
            let may_ask =
                self.awaited.len() < fetch.blocks_outstanding && self.asked as f64 <= (fetch.limit)(now);
            if self.preamble.is_empty() && (block == 0 || !may_ask) {
                return;
            }
            let Some(id) = connection.streams().open(Dir::Bi) else { return };
            let early = self.preamble.pop_front();
            self.awaited.insert(id, early.is_none());
            self.asked += if early.is_none() { block } else { 0 };
            let mut request = [0; REQUEST_BYTES];
            request[..8].copy_from_slice(&early.unwrap_or(block).to_le_bytes());
            let mut stream = connection.send_stream(id);
            assert_eq!(stream.write(&request), Ok(REQUEST_BYTES));
            stream.finish().unwrap();
        }
    }

    fn read(&mut self, connection: &mut Connection, id: StreamId) {
        let mut stream = connection.recv_stream(id);
        let Ok(mut chunks) = stream.read(true) else { return };
        let mut ended = false;
        while !ended && let Ok(next) = chunks.next(usize::MAX) {
            match (next, self.awaited.get(&id)) {
                (None, _) => ended = true,
                (Some(chunk), None) => self.requests.entry(id).or_default().extend(chunk.bytes),
                (Some(chunk), Some(true)) => self.received += chunk.bytes.len() as u64,
                (Some(_), Some(false)) => {}
            }
        }
        let _ = chunks.finalize();
        if ended && self.awaited.remove(&id).is_none() {
            let request = self.requests.remove(&id).unwrap();
            self.replies.insert(id, u64::from_le_bytes(request[..8].try_into().unwrap()));
            connection.send_stream(id).set_priority(-1 - id.index() as i32).unwrap();
        }
    }
}
