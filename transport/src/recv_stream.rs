//! The receiving half of a stream. Once a read has failed, every later one fails in the same way.

use crate::{Connection, Error, quic, tcp};

/// Dropping it before the end tells the sender to stop.
pub struct RecvStream {
    half: RecvHalf,
    connection: Connection,
}

pub(crate) enum RecvHalf {
    Quic(quic::Receiver),
    Tcp(tcp::Receiver),
}

impl RecvStream {
    pub(crate) fn new(half: RecvHalf, connection: Connection) -> Self {
        Self { half, connection }
    }

    /// Fills `buffer`, or fails with [`Error::StreamEnded`] if the stream is finished first.
    /// Cancelling it loses the bytes read so far.
    pub async fn read_exact(&mut self, buffer: &mut [u8]) -> Result<(), Error> {
        let ending = self.connection.ending();
        match &mut self.half {
            RecvHalf::Quic(quic) => ending.guard(quic.fill(buffer)).await,
            RecvHalf::Tcp(tcp) => ending.guard(tcp.fill(buffer)).await,
        }
    }

    /// The rest of the stream, or [`Error::TooLarge`] as soon as any byte past `limit` arrives.
    /// Cancel-safe.
    pub async fn read_to_end(&mut self, limit: usize) -> Result<Vec<u8>, Error> {
        self.read_to_end_while(limit, |_| true).await
    }

    /// The same, but `has_room` is told how long the message has grown, and may find that too large as well.
    pub async fn read_to_end_while(
        &mut self,
        limit: usize,
        has_room: impl FnMut(usize) -> bool,
    ) -> Result<Vec<u8>, Error> {
        let ending = self.connection.ending();
        match &mut self.half {
            RecvHalf::Quic(quic) => ending.guard(quic.gather(limit, has_room)).await,
            RecvHalf::Tcp(tcp) => ending.guard(tcp.gather(limit, has_room)).await,
        }
    }
}

impl Drop for RecvStream {
    fn drop(&mut self) {
        // Once the connection is ending, a stop would pass for delivery at the peer.
        if let RecvHalf::Tcp(tcp) = &self.half
            && !self.connection.ending().has_ended()
        {
            tcp.leave();
        }
    }
}

impl std::fmt::Debug for RecvStream {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "RecvStream(of {:?})", self.connection)
    }
}
