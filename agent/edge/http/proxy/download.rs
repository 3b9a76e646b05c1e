//! A body on its way into the stash. Any number of clients read along, each at its own pace.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use futures_util::StreamExt;

use longhaul_engine::{Label, Stash};
use tokio::sync::watch;

use crate::edge::http::ranges::Supply;
use crate::web::Feed;

const PIECE_BYTES: u64 = Stash::PIECE_BYTES as u64;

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

    pub(super) fn reader(&self) -> Reader {
        Reader { progress: Some(self.progress.subscribe()), ..Reader::of(self.stash.clone(), self.label, 0) }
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
            Ok(true) => {
                keep(self.arrived_bytes()).await;
                return self.progress.send_modify(|progress| progress.end = Some(End::Whole));
            }
            Ok(false) => End::Overflow(Arc::new(Some(feed).into())),
            Err(error) => End::Failed(error.to_string()),
        };
        let is_overflow = matches!(end, End::Overflow(_));
        self.progress.send_modify(|progress| progress.end = Some(end));
        // Readers may have yet to come to what is stashed. Nothing names it, so it is evicted in time.
        if !is_overflow {
            self.stash.forget(self.label).await;
        }
    }

    /// Returns `false` if there is no room.
    async fn take(&self, feed: &mut Feed, size: Option<u64>) -> io::Result<bool> {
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
                    return Ok(false);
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
        // Without waking anybody.
        self.progress.send_if_modified(|progress| {
            progress.tail.extend_from_slice(&last);
            false
        });
        *feed = futures_util::stream::empty().boxed();
        Ok(is_stashed)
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

pub(super) struct Reader {
    stash: Stash,
    label: Label,
    /// Of a value that is whole.
    size: u64,
    progress: Option<watch::Receiver<Progress>>,
    /// After an overflow, with the offset that it has come to.
    rest: Option<(Feed, u64)>,
}

enum Next {
    Stashed(u64),
    Ready(Bytes),
    Rest(Feed, u64),
}

impl Reader {
    pub(super) fn of(stash: Stash, label: Label, size: u64) -> Self {
        Self { stash, label, size, progress: None, rest: None }
    }

    async fn next(&mut self, range: &Range<u64>) -> io::Result<Next> {
        let Some(progress) = &mut self.progress else { return Ok(Next::Stashed(self.size)) };
        let has_come =
            |it: &Progress| it.end.is_some() || range.start < it.stashed_bytes + it.tail.len() as u64;
        let progress = progress.wait_for(has_come).await.map_err(io::Error::other)?;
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

impl Supply for Reader {
    type Error = io::Error;

    async fn read(&mut self, range: Range<u64>, _: bool) -> io::Result<Vec<Bytes>> {
        let part = |bytes: Bytes, offset: u64| {
            bytes
                .slice((range.start - offset) as usize..(range.end - offset).min(bytes.len() as u64) as usize)
        };
        while !range.is_empty() {
            if let Some((feed, offset)) = &mut self.rest {
                let Some(bytes) = feed.next().await.transpose()? else { break };
                let start = std::mem::replace(offset, *offset + bytes.len() as u64);
                match start <= range.start {
                    true if range.start < *offset => return Ok(vec![part(bytes, start)]),
                    true => continue,
                    false => return Err(io::Error::other("the cache has no room for it")),
                }
            }
            match self.next(&range).await? {
                Next::Ready(bytes) => return Ok(vec![bytes]),
                Next::Rest(feed, offset) => self.rest = Some((feed, offset)),
                Next::Stashed(size) => {
                    let index = range.start / PIECE_BYTES;
                    if let Some(piece) = self.stash.piece(self.label, index, size).await {
                        return Ok(vec![part(piece, index * PIECE_BYTES)]);
                    }
                    self.stash.forget(self.label).await;
                    return Err(io::Error::other("the cached copy is damaged or has been evicted"));
                }
            }
        }
        Ok(Vec::new())
    }
}
