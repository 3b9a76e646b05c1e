//! The sending half of a stream. The peer sees an end only if [`SendStream::finish`] was called.

use bytes::Bytes;
use quinn::{StoppedError, WriteError};

use crate::priority::Place;
use crate::{Connection, Error, Priority};

/// Dropping it unfinished resets the stream, so that a truncated message never looks whole.
/// Once finished it may be dropped: the data is still delivered while the connection lasts.
#[derive(Debug)]
pub struct SendStream {
    quic: quinn::SendStream,
    connection: Connection,
    place: Place,
    finished: bool,
    /// A write was cancelled, perhaps with only some of its bytes queued.
    torn: bool,
}

impl SendStream {
    pub(crate) fn new(quic: quinn::SendStream, connection: Connection, priority: Priority) -> Self {
        let place = connection.order().join(priority);
        Self { quic, connection, place, finished: false, torn: false }
    }

    /// Puts the stream behind all that were given `priority` before. Call it before writing: data
    /// that is already queued moves only when its old turn comes.
    pub fn set_priority(&mut self, priority: Priority) {
        self.place = self.connection.order().join(priority);
        self.apply_rank();
    }

    fn apply_rank(&self) {
        // This fails only when nothing is left to send.
        let _ = self.quic.set_priority(self.connection.order().rank(&self.place));
    }

    /// Queues `bytes` without copying them, waiting while flow control has no room. If the wait is
    /// cancelled the stream is spoilt: further writes fail, and `finish` resets it.
    pub async fn write(&mut self, bytes: Bytes) -> Result<(), Error> {
        let connection = self.connection.clone();
        connection.ending().guard(self.queue(bytes)).await
    }

    async fn queue(&mut self, bytes: Bytes) -> Result<(), Error> {
        self.connection.order().wait_for_lap(&self.place).await;
        self.apply_rank();
        if std::mem::replace(&mut self.torn, true) {
            return Err(Error::StreamEnded);
        }
        let written = self.quic.write_chunk(bytes).await;
        self.torn = false;
        let ending = self.connection.ending();
        match written {
            Ok(()) => Ok(()),
            Err(WriteError::Stopped(code)) => Err(ending.behind(code).await.unwrap_or(Error::StreamStopped)),
            Err(WriteError::ConnectionLost(error)) => Err(ending.explain(&error)),
            Err(WriteError::ClosedStream | WriteError::ZeroRttRejected) => Err(Error::StreamEnded),
        }
    }

    /// Marks the end of the stream, after all that was written.
    pub fn finish(&mut self) {
        if self.torn || self.connection.ending().has_ended() {
            self.abandon();
        } else if !self.finished {
            self.apply_rank();
            self.finished = self.quic.finish().is_ok();
        }
    }

    /// After `finish`, waits until the peer has acknowledged everything or stopped reading. Before,
    /// waits until it stops reading. Fails if the connection ends first. Cancel-safe.
    pub async fn delivered(&self) -> Result<(), Error> {
        let ending = self.connection.ending();
        let delivered = async {
            if self.torn {
                return Err(Error::StreamEnded);
            }
            match self.quic.stopped().await {
                Ok(None) if self.finished => Ok(()),
                // What was acknowledged is a reset, sent because the connection is ending.
                Ok(None) => Err(ending.wait().await),
                Ok(Some(code)) => ending.behind(code).await.map_or(Ok(()), Err),
                Err(StoppedError::ConnectionLost(error)) => Err(ending.explain(&error)),
                Err(StoppedError::ZeroRttRejected) => Err(Error::StreamEnded),
            }
        };
        ending.guard(delivered).await
    }

    fn abandon(&mut self) {
        if !self.finished {
            let _ = self.quic.reset(self.connection.ending().abandon_code());
        }
    }
}

impl Drop for SendStream {
    fn drop(&mut self) {
        self.abandon();
        if let Some(hold) = self.place.take_hold().filter(|_| self.finished) {
            let delivered = self.quic.stopped();
            self.connection.runtime().spawn(async move {
                let _ = delivered.await;
                drop(hold);
            });
        }
    }
}
