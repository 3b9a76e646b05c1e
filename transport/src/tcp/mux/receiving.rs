//! The receiving halves of the streams, and the credit that reading them returns.

use bytes::BytesMut;

use super::{CONNECTION_WINDOW_BYTES, CREDIT_STEP_BYTES, Mux, STREAM_WINDOW_BYTES};
use crate::Error;
use crate::tcp::frame::{CONNECTION, Frame, StreamId, violation};

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Stage {
    #[default]
    Open,
    Finished,
    Reset,
    Dropped,
}

#[derive(Default)]
pub(super) struct Inbound {
    stage: Stage,
    /// A copy, so that tiny frames cost no more than their bytes.
    unread: BytesMut,
    /// Read and not yet credited.
    read_bytes: usize,
}

impl Inbound {
    pub(super) fn is_done(&self) -> bool {
        self.stage == Stage::Dropped
    }
}

impl Mux {
    /// Up to `most` bytes; `None` if there are none yet, and [`Error::StreamEnded`] after the last.
    pub(in crate::tcp) fn read(&mut self, id: StreamId, most: usize) -> Result<Option<BytesMut>, Error> {
        let inbound = self.inbound(id).ok_or(Error::StreamEnded)?;
        let bytes = match inbound.stage {
            _ if inbound.unread.len() > most => inbound.unread.split_to(most),
            _ if !inbound.unread.is_empty() => std::mem::take(&mut inbound.unread),
            Stage::Open => return Ok(None),
            Stage::Reset => return Err(Error::StreamReset),
            Stage::Finished | Stage::Dropped => return Err(Error::StreamEnded),
        };
        inbound.read_bytes += bytes.len();
        if inbound.read_bytes >= CREDIT_STEP_BYTES && inbound.stage == Stage::Open {
            let credit = Frame::Credit(id, std::mem::take(&mut inbound.read_bytes) as u32);
            self.control.push_back(credit);
        }
        self.consume(bytes.len());
        Ok(Some(bytes))
    }

    /// The caller is done with the receiving half. A peer that is still sending is told to stop.
    pub(in crate::tcp) fn drop_receiver(&mut self, id: StreamId) {
        if self.inbound(id).is_some_and(|inbound| inbound.stage == Stage::Open) {
            self.control.push_back(Frame::Stop(id));
        }
        self.discard(id, Stage::Dropped);
        self.remove_if_done(id);
    }

    pub(super) fn on_data(&mut self, id: StreamId, bytes: &[u8]) -> Result<(), Error> {
        self.received_bytes += bytes.len();
        if self.received_bytes > CONNECTION_WINDOW_BYTES {
            return Err(violation("sent more than the connection's window"));
        }
        let Some(inbound) = self.inbound(id).filter(|inbound| !inbound.is_done()) else {
            self.consume(bytes.len());
            return Ok(());
        };
        if inbound.stage != Stage::Open {
            return Err(violation("sent data after the end of a stream"));
        }
        if inbound.read_bytes + inbound.unread.len() + bytes.len() > STREAM_WINDOW_BYTES {
            return Err(violation("sent more than a stream's window"));
        }
        inbound.unread.extend_from_slice(bytes);
        self.woken.push(id);
        Ok(())
    }

    pub(super) fn on_finish(&mut self, id: StreamId) {
        if let Some(inbound) = self.inbound(id).filter(|inbound| inbound.stage == Stage::Open) {
            inbound.stage = Stage::Finished;
            self.control.push_back(Frame::Delivered(id));
            self.woken.push(id);
        }
    }

    pub(super) fn on_reset(&mut self, id: StreamId) {
        if self.inbound(id).is_some_and(|inbound| inbound.stage == Stage::Open) {
            self.discard(id, Stage::Reset);
            self.woken.push(id);
        }
    }

    fn discard(&mut self, id: StreamId, stage: Stage) {
        let Some(inbound) = self.inbound(id) else { return };
        inbound.stage = stage;
        let unread = std::mem::take(&mut inbound.unread);
        self.consume(unread.len());
    }

    fn consume(&mut self, bytes: usize) {
        self.consumed_bytes += bytes;
        if self.consumed_bytes >= CREDIT_STEP_BYTES {
            self.received_bytes -= self.consumed_bytes;
            self.control
                .push_back(Frame::Credit(CONNECTION, std::mem::take(&mut self.consumed_bytes) as u32));
        }
    }

    fn inbound(&mut self, id: StreamId) -> Option<&mut Inbound> {
        self.streams.get_mut(&id).map(|stream| &mut stream.inbound)
    }
}
