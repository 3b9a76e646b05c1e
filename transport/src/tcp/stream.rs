//! The halves of a stream over TCP.

use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use tokio::sync::Notify;

use super::Session;
use super::frame::StreamId;
use crate::{Error, Priority};

pub(crate) struct Sender {
    session: Arc<Session>,
    id: StreamId,
    news: Arc<Notify>,
}

impl Sender {
    pub(super) fn new(session: Arc<Session>, id: StreamId, news: Arc<Notify>) -> Self {
        Self { session, id, news }
    }

    pub(crate) fn set_priority(&self, priority: Priority) {
        self.session.call(|mux| mux.set_priority(self.id, priority));
    }

    pub(crate) async fn write(&self, mut bytes: Bytes) -> Result<(), Error> {
        let written = self.session.until(&self.news, |mux| {
            if self.session.has_ended() {
                return None;
            }
            mux.write(self.id, &mut bytes).map(|()| bytes.is_empty().then_some(())).transpose()
        });
        written.await
    }

    pub(crate) fn finish(&self) {
        self.session.call(|mux| mux.finish(self.id));
    }

    pub(crate) async fn delivered(&self) {
        self.session.until(&self.news, |mux| mux.is_delivered(self.id).then_some(())).await;
    }

    /// Gives the half up, and resets the stream unless it is finished.
    pub(crate) fn leave(&self) {
        self.session.call(|mux| mux.drop_sender(self.id));
    }
}

pub(crate) struct Receiver {
    session: Arc<Session>,
    id: StreamId,
    news: Arc<Notify>,
    /// What `gather` has taken so far. It is kept here, so that cancelling loses nothing.
    rest: Vec<u8>,
    failure: Option<Error>,
}

impl Receiver {
    pub(super) fn new(session: Arc<Session>, id: StreamId, news: Arc<Notify>) -> Self {
        Self { session, id, news, rest: Vec::new(), failure: None }
    }

    pub(crate) async fn fill(&mut self, mut buffer: &mut [u8]) -> Result<(), Error> {
        while !buffer.is_empty() {
            let piece = self.next_piece(buffer.len()).await?;
            buffer[..piece.len()].copy_from_slice(&piece);
            buffer = &mut buffer[piece.len()..];
        }
        Ok(())
    }

    pub(crate) async fn gather(
        &mut self,
        limit: usize,
        mut has_room: impl FnMut(usize) -> bool,
    ) -> Result<Vec<u8>, Error> {
        loop {
            match self.next_piece(usize::MAX).await {
                Ok(piece)
                    if self.rest.len() + piece.len() > limit || !has_room(self.rest.len() + piece.len()) =>
                {
                    self.leave();
                    self.failure = Some(Error::TooLarge { limit });
                }
                Ok(piece) => self.rest.extend_from_slice(&piece),
                Err(Error::StreamEnded) => {
                    self.rest.shrink_to_fit();
                    return Ok(std::mem::take(&mut self.rest));
                }
                Err(error) => return Err(error),
            }
        }
    }

    async fn next_piece(&self, most: usize) -> Result<BytesMut, Error> {
        match &self.failure {
            Some(failure) => Err(failure.clone()),
            None => self.session.until(&self.news, |mux| mux.read(self.id, most).transpose()).await,
        }
    }

    /// Gives the half up, and tells a peer that is still sending to stop.
    pub(crate) fn leave(&self) {
        self.session.call(|mux| mux.drop_receiver(self.id));
    }
}
