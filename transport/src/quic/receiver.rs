//! The receiving half of a stream over QUIC.

use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;

use quinn::ReadError;

use crate::{Connection, Error};

/// A message that grows past this is taken for a block, and given room for one at once.
const SMALL_MESSAGE_BYTES: usize = 16 << 10;
/// That room. It spares a block from being moved as it grows; pages that stay unused cost nothing.
const BLOCK_ROOM_BYTES: usize = 2 << 20;

pub(crate) struct Receiver {
    quic: quinn::RecvStream,
    connection: Connection,
    /// How much `fill` has taken.
    position: u64,
    /// What `gather` has gathered, from `position` on, with zeros in the gaps.
    rest: Vec<u8>,
    in_order: bool,
    failure: Option<Error>,
}

impl Receiver {
    pub(crate) fn new(quic: quinn::RecvStream, connection: Connection) -> Self {
        Self { quic, connection, position: 0, rest: Vec::new(), in_order: true, failure: None }
    }

    pub(crate) async fn fill(&mut self, mut buffer: &mut [u8]) -> Result<(), Error> {
        self.ensure_readable()?;
        while !buffer.is_empty() {
            match self.quic.read(buffer).await {
                Ok(Some(count)) => {
                    self.position += count as u64;
                    buffer = &mut buffer[count..];
                }
                Ok(None) => return Err(Error::StreamEnded),
                Err(error) => return Err(self.fail(error).await),
            }
        }
        Ok(())
    }

    /// Pieces are taken as they come, in any order, so one lost packet does not hold up flow
    /// control, and each is copied straight to its place.
    pub(crate) async fn gather(
        &mut self,
        limit: usize,
        mut has_room: impl FnMut(usize) -> bool,
    ) -> Result<Vec<u8>, Error> {
        self.ensure_readable()?;
        loop {
            match self.next_piece().await {
                Ok(Some(piece)) => {
                    if place(&mut self.rest, self.position, &piece, limit).is_err()
                        || !has_room(self.rest.len())
                    {
                        let _ = self.quic.stop(self.connection.ending().abandon_code());
                        return Err(self.failure.insert(Error::TooLarge { limit }).clone());
                    }
                }
                Ok(None) => {
                    self.rest.shrink_to_fit();
                    return Ok(std::mem::take(&mut self.rest));
                }
                Err(error) => return Err(self.fail(error).await),
            }
        }
    }

    /// If a packet arrived twice and was partly read in order, quinn's unordered mode counts the read
    /// part again and never finds the stream's end. Taking all that is ready in order, before
    /// switching, discards such duplicates.
    async fn next_piece(&mut self) -> Result<Option<quinn::Chunk>, ReadError> {
        if self.in_order {
            let mut read = pin!(self.quic.read_chunk(usize::MAX, true));
            match poll_fn(|context| Poll::Ready(read.as_mut().poll(context))).await {
                Poll::Ready(piece) => return piece,
                Poll::Pending => self.in_order = false,
            }
        }
        self.quic.read_chunk(usize::MAX, false).await
    }

    fn ensure_readable(&self) -> Result<(), Error> {
        self.failure.clone().map_or(Ok(()), Err)
    }

    /// quinn reports a reset once and a clean end after that, so the failure is remembered here.
    async fn fail(&mut self, error: ReadError) -> Error {
        let failure = match error {
            ReadError::Reset(code) => {
                self.failure = Some(Error::StreamReset);
                self.connection.ending().behind(code).await.unwrap_or(Error::StreamReset)
            }
            ReadError::ConnectionLost(error) => self.connection.ending().explain(&error),
            ReadError::ClosedStream | ReadError::IllegalOrderedRead | ReadError::ZeroRttRejected => {
                Error::StreamEnded
            }
        };
        self.failure.insert(failure).clone()
    }
}

/// Copies `piece` into `message`, which begins at the stream's offset `origin`.
fn place(message: &mut Vec<u8>, origin: u64, piece: &quinn::Chunk, limit: usize) -> Result<(), Error> {
    let end = (piece.offset + piece.bytes.len() as u64).saturating_sub(origin);
    let end = usize::try_from(end).ok().filter(|&end| end <= limit).ok_or(Error::TooLarge { limit })?;
    let bytes = &piece.bytes[piece.bytes.len().saturating_sub(end)..];
    let start = end - bytes.len();
    if end > message.capacity().max(SMALL_MESSAGE_BYTES) {
        let room = end.saturating_mul(2).max(BLOCK_ROOM_BYTES).min(limit);
        message.reserve_exact(room - message.len());
    }
    if start >= message.len() {
        message.resize(start, 0);
        message.extend_from_slice(bytes);
    } else {
        message.resize(end.max(message.len()), 0);
        message[start..end].copy_from_slice(bytes);
    }
    Ok(())
}

impl Drop for Receiver {
    fn drop(&mut self) {
        if self.connection.ending().has_ended() {
            let _ = self.quic.stop(self.connection.ending().abandon_code());
        }
    }
}
