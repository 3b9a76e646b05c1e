//! One request that the cache may answer: from this site's stash, from a download under way, from a trusted peer's
//! stash, or else [from the web server](super::fetching).

use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use futures_util::{StreamExt, TryStreamExt, stream};
use hyper::header::{self, HeaderMap};
use hyper::{Method, StatusCode};
use longhaul_engine::{Borrowed, Class, Label, Neighbour, Volume};
use tokio::time::timeout;

use super::answer::{self, Verdict};
use super::caching::{Directives, Stored, Terms};
use super::download::Download;
use super::flights::{Flight, Seat};
use super::preload::Pace;
use super::reader::Reader;
use super::record::Record;
use super::settings::Route;
use super::{Proxy, now};
use crate::edge::http::{Response, plain};
use crate::web::Feed;

/// For a peer's record, and then for its first bytes.
const PEER_TIME: Duration = Duration::from_secs(2);
const PEER_START_TIME: Duration = Duration::from_secs(10);
const PEER_READS_AT_ONCE: usize = 16;
/// A range that begins further than this past what has come is asked of the server.
const NEAR_BYTES: u64 = 4 << 20;

#[derive(Clone)]
pub(super) struct Exchange {
    pub(super) proxy: Arc<Proxy>,
    pub(super) route: Route,
    pub(super) label: Label,
    pub(super) terms: Terms,
    pub(super) method: Method,
    /// As they would go to the server.
    pub(super) headers: HeaderMap,
    /// Only if a job has made the request.
    pub(super) pace: Option<Arc<Pace>>,
}

/// A response that is to be had without the server.
#[derive(Clone)]
pub(super) struct CachedCopy {
    pub(super) stored: Stored,
    /// `None` if the body is here.
    pub(super) lent: Option<Borrowed>,
    pub(super) peer: Option<String>,
}

impl Exchange {
    pub(super) async fn respond(&self) -> Response {
        let wishes = Directives::of(&self.headers);
        let will_do = |stored: &Stored| stored.satisfies(&wishes, self.terms, now());
        let (own, invalidated) = self.own_copy().await;
        if let Some(own) = own.filter(|own| will_do(&own.stored))
            && let Ok(response) = self.serve(own, Verdict::Hit, None).await
        {
            return response;
        }
        let seat = match self.proxy.flights.board(self.label).await {
            Err(Some(Flight { stored, download }))
                if stored.suits(&self.headers) && will_do(&stored) && stored.requested >= invalidated =>
            {
                if !self.is_near(download.arrived_bytes()) {
                    return self.pass("the range has yet to come").await;
                }
                let reader = Reader::new(self, &stored, Some(download.watch()));
                return answer::from_cache(self, &stored, reader, Verdict::Hit)
                    .await
                    .unwrap_or_else(answer::failure);
            }
            seat => seat.ok(),
        };
        let (own, invalidated) = self.own_copy().await;
        let mut copy = own.clone();
        if own.as_ref().is_none_or(|own| !will_do(&own.stored)) {
            copy = self
                .peers_copy(own.as_ref().map_or(0, |own| own.stored.received), invalidated)
                .await
                .or(copy);
        }
        if let Some(fresh) = copy.take_if(|copy| will_do(&copy.stored)) {
            let verdict = fresh.peer.clone().map_or(Verdict::Hit, Verdict::Lent);
            if let Ok(response) = self.serve(fresh, verdict, seat.clone()).await {
                return response;
            }
            copy = self.own_copy().await.0;
        }
        if wishes.has("only-if-cached") {
            return plain(StatusCode::GATEWAY_TIMEOUT, "it is not in the cache");
        }
        self.ask_server(copy, seat).await
    }

    /// This site's copy, and when the URL was last invalidated.
    pub(super) async fn own_copy(&self) -> (Option<CachedCopy>, u64) {
        let record = Record::load(&self.proxy.stash, self.label).await;
        let copy = match record.variant(&self.headers) {
            Some(stored) if self.has_body(stored).await => {
                Some(CachedCopy { stored: stored.clone(), lent: None, peer: None })
            }
            _ => None,
        };
        (copy, record.invalidated)
    }

    async fn has_body(&self, stored: &Stored) -> bool {
        stored.size == Some(0) || self.proxy.stash.is_whole(stored.body).await
    }

    fn is_limited(&self) -> bool {
        self.pace.as_ref().is_some_and(|pace| pace.is_limited())
    }

    fn class(&self) -> Class {
        self.pace.as_ref().map_or(Class::Interactive, |pace| pace.class())
    }

    /// The newest of the peers' copies that is newer than ours.
    async fn peers_copy(&self, received: u64, invalidated: u64) -> Option<CachedCopy> {
        let ask = async |neighbour: Neighbour| {
            let record = Record::borrow(&neighbour.find(self.label).await?, Class::Interactive).await?;
            let stored = record
                .variant(&self.headers)
                .filter(|it| it.received > received && it.requested >= invalidated)?;
            let lent = match self.has_body(stored).await {
                true => None,
                false => {
                    Some(neighbour.find(stored.body).await.filter(|body| Some(body.size()) == stored.size)?)
                }
            };
            Some(CachedCopy { stored: stored.clone(), lent, peer: Some(neighbour.name) })
        };
        let copies =
            join_all(self.proxy.stash.neighbours().into_iter().map(|it| timeout(PEER_TIME, ask(it)))).await;
        copies.into_iter().flatten().flatten().max_by_key(|copy| copy.stored.received)
    }

    /// Answers with a copy. A peer's becomes ours too.
    pub(super) async fn serve(
        &self,
        CachedCopy { stored, lent, peer }: CachedCopy,
        verdict: Verdict,
        seat: Option<Seat>,
    ) -> io::Result<Response> {
        let (is_here, size) = (lent.is_none(), stored.size.unwrap_or(0));
        let reader = match lent.filter(|_| self.method == Method::GET) {
            None => {
                let reader = Reader::new(self, &stored, None);
                if is_here && (peer.is_some() || verdict == Verdict::Revalidated) {
                    self.proxy.replace(self.label, Some(&self.headers), Some(stored.clone())).await;
                }
                reader
            }
            Some(body) => {
                let own = self.clone();
                let reads = (0..size).step_by(Volume::MAX_READ_BYTES as usize).map(move |offset| {
                    let (body, class) = (body.clone(), own.class());
                    async move { body.read(offset, class).await.map_err(io::Error::other) }
                });
                let at_once = if self.is_limited() { 1 } else { PEER_READS_AT_ONCE };
                let mut feed = stream::iter(reads).buffered(at_once);
                let first = timeout(PEER_START_TIME, feed.try_next()).await??;
                self.start(&stored, stream::iter(first.map(Ok)).chain(feed).boxed(), seat)
            }
        };
        answer::from_cache(self, &stored, reader, verdict).await
    }

    /// Downloads a body into the stash, and gives a reader of it.
    pub(super) fn start(&self, stored: &Stored, feed: Feed, seat: Option<Seat>) -> Reader {
        let download = Download::new(self.proxy.stash.clone(), stored.body);
        let reader = Reader::new(self, stored, Some(download.watch()));
        // Nobody is to be held to a job's limit, or to read along what may turn out too large to be kept for them.
        let (own, stored, seat) = (self.clone(), stored.clone(), seat.filter(|_| !self.is_limited()));
        if let Some(seat) = &seat
            && stored.size.is_some()
        {
            seat.announce(Flight { stored: stored.clone(), download: download.clone() });
        }
        let feed = match self.pace.clone() {
            Some(pace) => pace.apply(feed),
            None => feed,
        };
        tokio::spawn(async move {
            // Only seats are counted, and so bound how many go on with no client.
            let size = stored.size;
            let goes_on = stored.size.is_some() && own.pace.is_none() && seat.is_some();
            let keep = async |size| {
                own.proxy
                    .replace(own.label, Some(&own.headers), Some(Stored { size: Some(size), ..stored }))
                    .await
            };
            download.run(feed, size, goes_on, keep).await;
            drop(seat);
        });
        reader
    }

    /// Whether all that the client wants begins soon after so many bytes.
    pub(super) fn is_near(&self, arrived_bytes: u64) -> bool {
        let Some(range) = self.headers.get(header::RANGE).and_then(|it| it.to_str().ok()) else {
            return true;
        };
        let first = range
            .split_once('=')
            .and_then(|it| it.1.split_once('-'))
            .and_then(|it| it.0.trim().parse::<u64>().ok());
        first.is_some_and(|first| first <= arrived_bytes + NEAR_BYTES) && !range.contains(',')
    }
}
