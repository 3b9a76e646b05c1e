//! The sending half of a stream. The peer sees an end only if [`SendStream::finish`] was called.

use bytes::Bytes;

use crate::{Connection, Error, Priority, quic, tcp};

/// Dropping it unfinished resets the stream, so that a truncated message never looks whole.
/// Once finished it may be dropped: the data is still delivered while the connection lasts.
pub struct SendStream {
    half: SendHalf,
    connection: Connection,
    /// A write was cancelled, perhaps with only some of its bytes queued.
    torn: bool,
}

pub(crate) enum SendHalf {
    Quic(quic::Sender),
    Tcp(tcp::Sender),
}

impl SendStream {
    pub(crate) fn new(half: SendHalf, connection: Connection) -> Self {
        Self { half, connection, torn: false }
    }

    /// Puts the stream behind all that were given `priority` before. Call it before writing: data
    /// that is already queued may move only when its old turn comes.
    pub fn set_priority(&mut self, priority: Priority) {
        match &mut self.half {
            SendHalf::Quic(quic) => quic.set_priority(priority),
            SendHalf::Tcp(tcp) => tcp.set_priority(priority),
        }
    }

    /// Queues `bytes` without copying them, waiting while flow control has no room. If the wait is
    /// cancelled the stream is spoilt: further writes fail, and `finish` resets it.
    pub async fn write(&mut self, bytes: Bytes) -> Result<(), Error> {
        let queue = async {
            if std::mem::replace(&mut self.torn, true) {
                return Err(Error::StreamEnded);
            }
            let written = match &mut self.half {
                SendHalf::Quic(quic) => quic.write(bytes).await,
                SendHalf::Tcp(tcp) => tcp.write(bytes).await,
            };
            self.torn = false;
            written
        };
        self.connection.ending().guard(queue).await
    }

    /// Marks the end of the stream, after all that was written.
    pub fn finish(&mut self) {
        if self.torn || self.connection.ending().has_ended() {
            return self.abandon();
        }
        match &mut self.half {
            SendHalf::Quic(quic) => quic.finish(),
            SendHalf::Tcp(tcp) => tcp.finish(),
        }
    }

    /// After `finish`, waits until the peer has acknowledged everything or stopped reading. Before,
    /// waits until it stops reading. Fails if the connection ends first. Cancel-safe.
    pub async fn delivered(&self) -> Result<(), Error> {
        let delivered = async {
            match &self.half {
                _ if self.torn && !self.connection.is_closed() => Err(Error::StreamEnded),
                _ if self.torn => Err(self.connection.closed().await),
                SendHalf::Quic(quic) => quic.delivered().await,
                SendHalf::Tcp(tcp) => {
                    tcp.delivered().await;
                    Ok(())
                }
            }
        };
        self.connection.ending().guard(delivered).await
    }

    fn abandon(&mut self) {
        match &mut self.half {
            SendHalf::Quic(quic) => quic.abandon(),
            // The goodbye says why; a reset ahead of it would hide that.
            SendHalf::Tcp(_) if self.connection.ending().has_ended() => {}
            SendHalf::Tcp(tcp) => tcp.leave(),
        }
    }
}

impl Drop for SendStream {
    fn drop(&mut self) {
        self.abandon();
    }
}

impl std::fmt::Debug for SendStream {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "SendStream(of {:?})", self.connection)
    }
}
