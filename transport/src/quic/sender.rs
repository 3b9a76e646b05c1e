//! The sending half of a stream over QUIC.

use bytes::Bytes;
use quinn::{StoppedError, WriteError};

use crate::priority::Place;
use crate::{Connection, Error, Priority};

pub(crate) struct Sender {
    quic: quinn::SendStream,
    connection: Connection,
    place: Place,
    finished: bool,
}

impl Sender {
    pub(crate) fn new(quic: quinn::SendStream, connection: Connection, priority: Priority) -> Self {
        let place = connection.order().join(priority);
        Self { quic, connection, place, finished: false }
    }

    pub(crate) fn set_priority(&mut self, priority: Priority) {
        self.place = self.connection.order().join(priority);
        self.apply_rank();
    }

    fn apply_rank(&self) {
        // This fails only when nothing is left to send.
        let _ = self.quic.set_priority(self.connection.order().rank(&self.place));
    }

    pub(crate) async fn write(&mut self, bytes: Bytes) -> Result<(), Error> {
        self.connection.order().wait_for_lap(&self.place).await;
        self.apply_rank();
        let written = self.quic.write_chunk(bytes).await;
        let ending = self.connection.ending();
        match written {
            Ok(()) => Ok(()),
            Err(WriteError::Stopped(code)) => Err(ending.behind(code).await.unwrap_or(Error::StreamStopped)),
            Err(WriteError::ConnectionLost(error)) => Err(ending.explain(&error)),
            Err(WriteError::ClosedStream | WriteError::ZeroRttRejected) => Err(Error::StreamEnded),
        }
    }

    pub(crate) fn finish(&mut self) {
        if !self.finished {
            self.apply_rank();
            self.finished = self.quic.finish().is_ok();
        }
    }

    pub(crate) async fn delivered(&self) -> Result<(), Error> {
        let ending = self.connection.ending();
        match self.quic.stopped().await {
            Ok(None) if self.finished => Ok(()),
            // What was acknowledged is a reset, sent because the connection is ending.
            Ok(None) => Err(ending.wait().await),
            Ok(Some(code)) => ending.behind(code).await.map_or(Ok(()), Err),
            Err(StoppedError::ConnectionLost(error)) => Err(ending.explain(&error)),
            Err(StoppedError::ZeroRttRejected) => Err(Error::StreamEnded),
        }
    }

    pub(crate) fn abandon(&mut self) {
        if !self.finished {
            let _ = self.quic.reset(self.connection.ending().abandon_code());
        }
    }
}

impl Drop for Sender {
    fn drop(&mut self) {
        if let Some(hold) = self.place.take_hold().filter(|_| self.finished) {
            let delivered = self.quic.stopped();
            self.connection.runtime().spawn(async move {
                let _ = delivered.await;
                drop(hold);
            });
        }
    }
}
