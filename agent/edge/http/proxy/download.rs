//! A body on its way into the stash. Any number of clients read along, each at its own pace.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use futures_util::StreamExt;
use longhaul_engine::{Label, Stash};
use tokio::sync::watch;

use crate::web::Feed;

pub(super) const PIECE_BYTES: u64 = Stash::PIECE_BYTES as u64;

#[derive(Default)]
struct Progress {
    /// In whole pieces, and followed by the tail.
    stashed_bytes: u64,
    tail: BytesMut,
    end: Option<End>,
}

enum End {
    Whole,
    Failed(String),
    /// There is no room for more. The first reader to come this far takes the rest.
    Overflow(Arc<parking_lot::Mutex<Option<Feed>>>),
}

#[derive(Clone)]
pub(super) struct Download {
    stash: Stash,
    label: Label,
    progress: watch::Sender<Progress>,
}

impl Download {
    pub(super) fn new(stash: Stash, label: Label) -> Self {
        Self { stash, label, progress: watch::Sender::default() }
    }

    pub(super) fn watch(&self) -> Watch {
        Watch(self.progress.subscribe())
    }

    pub(super) fn arrived_bytes(&self) -> u64 {
        let progress = self.progress.borrow();
        progress.stashed_bytes + progress.tail.len() as u64
    }

    /// `keep` is told the size once all is stashed, and before any reader has the last byte. Unless it `goes_on` alone, it
    /// ends with its last reader.
    pub(super) async fn run(
        &self,
        mut feed: Feed,
        size: Option<u64>,
        goes_on: bool,
        keep: impl AsyncFnOnce(u64),
    ) {
        let outcome = tokio::select! {
            outcome = self.take(&mut feed, size) => outcome,
            () = self.progress.closed(), if !goes_on => Err(io::Error::other("nobody wants it any more")),
        };
        let end = match outcome {
            Ok(Some(last)) => {
                keep(self.arrived_bytes() + last.len() as u64).await;
                return self.progress.send_modify(|progress| {
                    progress.tail.extend_from_slice(&last);
                    progress.end = Some(End::Whole);
                });
            }
            Ok(None) => End::Overflow(Arc::new(Some(feed).into())),
            Err(error) => End::Failed(error.to_string()),
        };
        let is_overflow = matches!(end, End::Overflow(_));
        self.progress.send_modify(|progress| progress.end = Some(end));
        // Readers may have yet to come to what is stashed. Nothing names it, so it is evicted in time.
        if !is_overflow {
            self.stash.forget(self.label).await;
        }
    }

    /// Returns the last bytes, which readers have yet to be shown; `None` if there is no room.
    async fn take(&self, feed: &mut Feed, size: Option<u64>) -> io::Result<Option<Bytes>> {
        let mut last = Bytes::new();
        while let Some(bytes) = feed.next().await.transpose()? {
            if size.is_some_and(|size| self.arrived_bytes() + bytes.len() as u64 >= size) {
                last = bytes;
                break;
            }
            self.progress.send_modify(|progress| progress.tail.extend_from_slice(&bytes));
            // The last piece always waits, since it has to tell the size.
            while self.progress.borrow().tail.len() > Stash::PIECE_BYTES {
                if !self.stash_piece(size).await || self.arrived_bytes() > self.stash.max_value_bytes() {
                    return Ok(None);
                }
            }
        }
        let whole = self.arrived_bytes() + last.len() as u64;
        if size.is_some_and(|size| size != whole) {
            return Err(io::Error::other("the body has another size than was announced"));
        }
        let (first, rest) = {
            let progress = self.progress.borrow();
            (progress.stashed_bytes / PIECE_BYTES, [&progress.tail[..], &last].concat())
        };
        let mut is_stashed = true;
        for (index, piece) in (first..).zip(rest.chunks(Stash::PIECE_BYTES)) {
            is_stashed = is_stashed
                && self.stash.put_piece(self.label, index, Bytes::copy_from_slice(piece), Some(whole)).await;
        }
        *feed = futures_util::stream::iter([Ok(last.clone())]).boxed();
        Ok(is_stashed.then_some(last))
    }

    async fn stash_piece(&self, size: Option<u64>) -> bool {
        let (index, piece) = {
            let progress = self.progress.borrow();
            (
                progress.stashed_bytes / PIECE_BYTES,
                Bytes::copy_from_slice(&progress.tail[..Stash::PIECE_BYTES]),
            )
        };
        let is_stashed = self.stash.put_piece(self.label, index, piece, size).await;
        // No reader is woken, since no more has come.
        self.progress.send_if_modified(|progress| {
            if is_stashed {
                (progress.stashed_bytes, progress.tail) =
                    (progress.stashed_bytes + PIECE_BYTES, progress.tail.split_off(Stash::PIECE_BYTES));
            }
            false
        });
        is_stashed
    }
}

/// A reader's view of a download.
pub(super) struct Watch(watch::Receiver<Progress>);

pub(super) enum Next {
    /// It is in the stash, which has this many bytes of the body.
    Stashed(u64),
    /// It is empty at the end.
    Ready(Bytes),
    /// What the stash had no room for, and the offset at which that begins.
    Rest(Feed, u64),
}

impl Watch {
    /// Waits for the start of a range.
    pub(super) async fn next(&mut self, range: &Range<u64>) -> io::Result<Next> {
        let has_come =
            |it: &Progress| it.end.is_some() || range.start < it.stashed_bytes + it.tail.len() as u64;
        let progress = self.0.wait_for(has_come).await.map_err(io::Error::other)?;
        let Progress { stashed_bytes, tail, end } = &*progress;
        let arrived = stashed_bytes + tail.len() as u64;
        match end {
            Some(End::Failed(why)) => Err(io::Error::other(why.clone())),
            _ if range.start < *stashed_bytes => Ok(Next::Stashed(*stashed_bytes)),
            _ if range.start < arrived => {
                let within =
                    (range.start - stashed_bytes) as usize..(range.end.min(arrived) - stashed_bytes) as usize;
                Ok(Next::Ready(Bytes::copy_from_slice(&tail[within])))
            }
            Some(End::Overflow(rest)) => rest
                .lock()
                .take()
                .map(|feed| Next::Rest(feed, arrived))
                .ok_or(io::Error::other("the cache has no room for it")),
            _ => Ok(Next::Ready(Bytes::new())),
        }
    }
}
