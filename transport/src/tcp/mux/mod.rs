//! Many streams over one ordered pipe. A pure state machine: calls and frames go in; frames, and
//! the ids of streams on which a call may now get further, come out.
//!
//! Whatever the peer sends or leaves unread, it holds at most one connection window each way.

#[cfg(test)]
mod fuzz;
mod receiving;
mod sending;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, HashMap, VecDeque};

use receiving::Inbound;
use sending::{Outbound, Rank};

use super::frame::{CONNECTION, Frame, StreamId, violation};
use crate::Error;

/// How many streams each end may have open.
const MAX_STREAMS: usize = 1024;
/// One stream alone can fill 200 Mbit/s at a round trip of 600 ms.
const STREAM_WINDOW_BYTES: usize = 16 << 20;
/// The engine budgets memory, so this only has to stay out of its way.
const CONNECTION_WINDOW_BYTES: usize = 128 << 20;
/// Credit is returned in steps of at least this.
const CREDIT_STEP_BYTES: usize = 1 << 20;
/// Only a peer that acts on frames which it has not read can make this many wait.
const MAX_WAITING_FRAMES: usize = 32 * MAX_STREAMS;

struct Stream {
    outbound: Outbound,
    inbound: Inbound,
}

#[derive(Default)]
pub(super) struct Mux {
    streams: HashMap<StreamId, Stream>,
    next_own_id: StreamId,
    next_peer_id: StreamId,
    /// Streams that this end opened and the peer has not released, and the reverse.
    own_streams: usize,
    peer_streams: usize,
    unaccepted: VecDeque<StreamId>,
    /// Frames that go ahead of all data.
    control: VecDeque<Frame>,
    /// The streams that have something to send.
    ready: BTreeMap<Rank, StreamId>,
    ranks_given: u64,
    /// Written and not yet sent.
    queued_bytes: usize,
    /// Sent and not yet credited.
    sent_bytes: usize,
    /// Received and not yet credited, and how much of that has been read or discarded.
    received_bytes: usize,
    consumed_bytes: usize,
    woken: Vec<StreamId>,
}

impl Mux {
    pub(super) fn new(dialled: bool) -> Self {
        let (next_own_id, next_peer_id) = if dialled { (1, 2) } else { (2, 1) };
        Self { next_own_id, next_peer_id, ..Self::default() }
    }

    /// `None` while too many are open.
    pub(super) fn open(&mut self) -> Option<StreamId> {
        if self.own_streams == MAX_STREAMS {
            return None;
        }
        let id = self.next_own_id;
        self.next_own_id += 2;
        self.own_streams += 1;
        self.insert(id);
        self.control.push_back(Frame::Open(id));
        Some(id)
    }

    pub(super) fn accept(&mut self) -> Option<StreamId> {
        self.unaccepted.pop_front()
    }

    /// Frames for a stream that is gone are ignored: they may have crossed its end on the way.
    pub(super) fn handle(&mut self, frame: Frame) -> Result<(), Error> {
        match frame {
            Frame::Open(id) => self.on_open(id)?,
            Frame::Data(id, bytes) => self.on_data(id, &bytes)?,
            Frame::Finish(id) => self.on_finish(id),
            Frame::Reset(id) => self.on_reset(id),
            Frame::Stop(id) => self.on_stop(id),
            Frame::Delivered(id) => self.on_delivered(id)?,
            Frame::Credit(id, bytes) => self.on_credit(id, bytes as usize)?,
            Frame::Release => {
                let fewer = self.own_streams.checked_sub(1);
                self.own_streams = fewer.ok_or_else(|| violation("released a stream that is not open"))?;
                self.woken.push(CONNECTION);
            }
            Frame::Ping(_) | Frame::Pong(_) | Frame::Goodbye(_) => {}
        }
        if self.control.len() > MAX_WAITING_FRAMES {
            return Err(violation("keeps sending and does not read"));
        }
        Ok(())
    }

    pub(super) fn has_frames(&self) -> bool {
        !(self.control.is_empty() && self.ready.is_empty())
    }

    pub(super) fn poll_control(&mut self) -> Option<Frame> {
        self.control.pop_front()
    }

    /// The next frame to send. Ask as late as possible, so that what is urgent can still go first.
    pub(super) fn poll_frame(&mut self, most_bytes: usize) -> Option<Frame> {
        self.poll_control().or_else(|| self.poll_data(most_bytes))
    }

    /// A stream with news, or [`CONNECTION`] if one may now be opened or accepted.
    pub(super) fn poll_woken(&mut self) -> Option<StreamId> {
        self.woken.pop()
    }

    fn on_open(&mut self, id: StreamId) -> Result<(), Error> {
        if id != self.next_peer_id {
            return Err(violation("opened a stream out of turn"));
        }
        if self.peer_streams == MAX_STREAMS {
            return Err(violation("opened too many streams"));
        }
        self.next_peer_id += 2;
        self.peer_streams += 1;
        self.insert(id);
        self.unaccepted.push_back(id);
        self.woken.push(CONNECTION);
        Ok(())
    }

    fn insert(&mut self, id: StreamId) {
        let outbound = Outbound::new(self.next_rank(0));
        self.streams.insert(id, Stream { outbound, inbound: Inbound::default() });
    }

    fn remove_if_done(&mut self, id: StreamId) {
        if self.streams.get(&id).is_some_and(|stream| stream.outbound.is_done() && stream.inbound.is_done()) {
            self.streams.remove(&id);
            if id % 2 == self.next_peer_id % 2 {
                self.peer_streams -= 1;
                self.control.push_back(Frame::Release);
            }
        }
    }
}
