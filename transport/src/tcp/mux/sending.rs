//! The sending halves of the streams: what may be queued, and what goes next.

use std::collections::VecDeque;

use bytes::Bytes;

use super::{CONNECTION_WINDOW_BYTES, Mux, STREAM_WINDOW_BYTES};
use crate::tcp::frame::{CONNECTION, Frame, MAX_PAYLOAD_BYTES, StreamId, violation};
use crate::{Error, Priority};

/// A priority, and the turn within it. The least goes first.
pub(super) type Rank = (usize, u64);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Open,
    /// Finished by the caller, with the end still to be sent.
    Finishing,
    Finished,
    Delivered,
    Stopped,
    Reset,
}

pub(super) struct Outbound {
    stage: Stage,
    rank: Rank,
    queue: VecDeque<Bytes>,
    queued_bytes: usize,
    /// Sent and not yet credited.
    sent_bytes: usize,
    dropped: bool,
}

impl Outbound {
    pub(super) fn new(rank: Rank) -> Self {
        Self {
            stage: Stage::Open,
            rank,
            queue: VecDeque::new(),
            queued_bytes: 0,
            sent_bytes: 0,
            dropped: false,
        }
    }

    pub(super) fn is_done(&self) -> bool {
        self.dropped && self.stage != Stage::Finishing
    }
}

impl Mux {
    pub(in crate::tcp) fn set_priority(&mut self, id: StreamId, priority: Priority) {
        let rank = self.next_rank(priority.level());
        let Some(out) = self.outbound(id) else { return };
        let former = std::mem::replace(&mut out.rank, rank);
        if self.ready.remove(&former).is_some() {
            self.ready.insert(rank, id);
        }
    }

    /// Takes as much of `bytes` as the windows have room for.
    pub(in crate::tcp) fn write(&mut self, id: StreamId, bytes: &mut Bytes) -> Result<(), Error> {
        let room = self.room();
        let out = self.outbound(id).ok_or(Error::StreamEnded)?;
        match out.stage {
            Stage::Open => {}
            Stage::Stopped => return Err(Error::StreamStopped),
            _ => return Err(Error::StreamEnded),
        }
        let count = bytes.len().min(room).min(STREAM_WINDOW_BYTES - out.queued_bytes - out.sent_bytes);
        if count > 0 {
            out.queue.push_back(bytes.split_to(count));
            out.queued_bytes += count;
            let rank = out.rank;
            self.queued_bytes += count;
            self.ready.insert(rank, id);
        }
        Ok(())
    }

    pub(in crate::tcp) fn finish(&mut self, id: StreamId) {
        if let Some(out) = self.outbound(id).filter(|out| out.stage == Stage::Open) {
            out.stage = Stage::Finishing;
            let rank = out.rank;
            self.ready.insert(rank, id);
        }
    }

    /// Whether the peer has the whole stream, or has stopped reading it.
    pub(in crate::tcp) fn is_delivered(&self, id: StreamId) -> bool {
        let stage = self.streams.get(&id).map(|stream| stream.outbound.stage);
        matches!(stage, Some(Stage::Delivered | Stage::Stopped))
    }

    /// The caller is done with the sending half. Unless it is finished, it is reset.
    pub(in crate::tcp) fn drop_sender(&mut self, id: StreamId) {
        let Some(out) = self.outbound(id) else { return };
        out.dropped = true;
        if out.stage == Stage::Open {
            self.abort(id, Stage::Reset);
            self.control.push_back(Frame::Reset(id));
        }
        self.remove_if_done(id);
    }

    pub(super) fn poll_data(&mut self, most_bytes: usize) -> Option<Frame> {
        let (&rank, &id) = self.ready.first_key_value()?;
        let out = &mut self.streams.get_mut(&id).expect("a stream that is ready is not done").outbound;
        let Some(front) = out.queue.front_mut() else {
            out.stage = Stage::Finished;
            self.ready.remove(&rank);
            self.remove_if_done(id);
            return Some(Frame::Finish(id));
        };
        let bytes = front.split_to(front.len().min(MAX_PAYLOAD_BYTES).min(most_bytes));
        out.queue.pop_front_if(|front| front.is_empty());
        out.queued_bytes -= bytes.len();
        out.sent_bytes += bytes.len();
        self.queued_bytes -= bytes.len();
        self.sent_bytes += bytes.len();
        if out.queue.is_empty() && out.stage == Stage::Open {
            self.ready.remove(&rank);
        }
        Some(Frame::Data(id, bytes))
    }

    pub(super) fn on_stop(&mut self, id: StreamId) {
        self.abort(id, Stage::Stopped);
        self.remove_if_done(id);
    }

    pub(super) fn on_delivered(&mut self, id: StreamId) -> Result<(), Error> {
        let Some(out) = self.outbound(id) else { return Ok(()) };
        if out.stage != Stage::Finished {
            return Err(violation("acknowledged a stream that is not finished"));
        }
        out.stage = Stage::Delivered;
        self.woken.push(id);
        Ok(())
    }

    pub(super) fn on_credit(&mut self, id: StreamId, bytes: usize) -> Result<(), Error> {
        let less =
            |sent: usize| sent.checked_sub(bytes).ok_or_else(|| violation("credited bytes never sent"));
        if id == CONNECTION {
            self.wake_if_full();
            self.sent_bytes = less(self.sent_bytes)?;
        } else if let Some(out) = self.outbound(id) {
            out.sent_bytes = less(out.sent_bytes)?;
            self.woken.push(id);
        }
        Ok(())
    }

    pub(super) fn next_rank(&mut self, level: usize) -> Rank {
        self.ranks_given += 1;
        (level, self.ranks_given)
    }

    fn abort(&mut self, id: StreamId, stage: Stage) {
        let Some(out) = self.outbound(id) else { return };
        (out.stage, out.queue) = (stage, VecDeque::new());
        let (rank, unsent) = (out.rank, std::mem::take(&mut out.queued_bytes));
        if unsent > 0 {
            self.wake_if_full();
        }
        self.ready.remove(&rank);
        self.queued_bytes -= unsent;
        self.woken.push(id);
    }

    fn room(&self) -> usize {
        CONNECTION_WINDOW_BYTES - self.queued_bytes - self.sent_bytes
    }

    /// For when room is about to be made: any stream may be waiting for it.
    fn wake_if_full(&mut self) {
        if self.room() == 0 {
            self.woken.extend(self.streams.keys());
        }
    }

    fn outbound(&mut self, id: StreamId) -> Option<&mut Outbound> {
        self.streams.get_mut(&id).map(|stream| &mut stream.outbound)
    }
}
