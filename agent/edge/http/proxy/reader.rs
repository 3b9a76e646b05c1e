//! One client's reading of a body that is in the stash, or on its way there.

use std::collections::HashMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::StreamExt;
use longhaul_engine::{Label, Stash};
use parking_lot::Mutex;

use super::caching::Stored;
use super::download::{Next, PIECE_BYTES, Watch};
use super::exchange::Exchange;
use crate::edge::http::ranges::Supply;
use crate::web::Feed;

const MAX_RESUMPTIONS: usize = 3;

/// The bodies that are being read. One that is replaced meanwhile is left to eviction.
#[derive(Clone, Default)]
pub(super) struct Readers(Arc<Mutex<HashMap<Label, usize>>>);

impl Readers {
    pub(super) fn has(&self, body: Label) -> bool {
        self.0.lock().contains_key(&body)
    }
}

pub(super) struct Reader {
    exchange: Exchange,
    stored: Stored,
    download: Option<Watch>,
    /// Bytes that go past the stash, with the offset that they have come to.
    bypass: Option<(Feed, u64)>,
    resumptions: usize,
}

impl Drop for Reader {
    fn drop(&mut self) {
        let mut readers = self.exchange.proxy.readers.0.lock();
        if let Some(count @ 2..) = readers.remove(&self.stored.body) {
            readers.insert(self.stored.body, count - 1);
        }
    }
}

impl Reader {
    pub(super) fn new(exchange: &Exchange, stored: &Stored, download: Option<Watch>) -> Self {
        *exchange.proxy.readers.0.lock().entry(stored.body).or_default() += 1;
        Self { exchange: exchange.clone(), stored: stored.clone(), download, bypass: None, resumptions: 0 }
    }

    /// Reads a response that is not kept.
    pub(super) fn bypassing(exchange: &Exchange, stored: &Stored, feed: Feed) -> Self {
        let mut reader = Self::new(exchange, stored, None);
        reader.bypass = Some((feed, 0));
        reader
    }

    async fn attempt(&mut self, range: &Range<u64>) -> io::Result<Bytes> {
        let stash: &Stash = &self.exchange.proxy.stash;
        let part = |bytes: Bytes, offset: u64| {
            bytes
                .slice((range.start - offset) as usize..(range.end - offset).min(bytes.len() as u64) as usize)
        };
        loop {
            if let Some((feed, offset)) = &mut self.bypass {
                let Some(bytes) = feed.next().await.transpose()? else { return Ok(Bytes::new()) };
                let start = std::mem::replace(offset, *offset + bytes.len() as u64);
                match start <= range.start {
                    true if range.start < *offset => return Ok(part(bytes, start)),
                    true => continue,
                    false => return Err(io::Error::other("the cache has no room for it")),
                }
            }
            let next = match &mut self.download {
                Some(download) => download.next(range).await?,
                None => Next::Stashed(self.stored.size.unwrap_or(0)),
            };
            match next {
                Next::Ready(bytes) => return Ok(bytes),
                Next::Rest(feed, offset) => self.bypass = Some((feed, offset)),
                Next::Stashed(size) => {
                    let index = range.start / PIECE_BYTES;
                    if let Some(piece) = stash.piece(self.stored.body, index, size).await {
                        return Ok(part(piece, index * PIECE_BYTES));
                    }
                    stash.forget(self.stored.body).await;
                    return Err(io::Error::other("the cached copy is damaged or has been evicted"));
                }
            }
        }
    }
}

impl Supply for Reader {
    type Error = io::Error;

    /// What is lost once the response has begun is asked of the server, if that can vouch for its being the same.
    async fn read(&mut self, range: Range<u64>, is_first: bool) -> io::Result<Vec<Bytes>> {
        while !range.is_empty() {
            match self.attempt(&range).await {
                Ok(bytes) => return Ok(vec![bytes]),
                Err(error) if is_first || self.resumptions == MAX_RESUMPTIONS => return Err(error),
                Err(error) => {
                    let rest = self.exchange.resume(&self.stored, range.start).await.ok_or(error)?;
                    (self.bypass, self.resumptions) = (Some((rest, range.start)), self.resumptions + 1);
                }
            }
        }
        Ok(Vec::new())
    }
}
