//! One request that the cache may answer: from this site's stash, from a download under way, from a trusted peer's
//! stash, or else from the web server.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use futures_util::{StreamExt, TryStreamExt, stream};
use http_body_util::BodyExt;
use hyper::body::Incoming;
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
use super::{ANSWER_TIME, Proxy, now};
use crate::edge::http::{Response, plain};
use crate::web::{self, Feed};

/// For a peer's record, and then for its first bytes.
const PEER_TIME: Duration = Duration::from_secs(2);
const PEER_START_TIME: Duration = Duration::from_secs(10);
const PEER_READS_AT_ONCE: usize = 16;
/// With a copy to fall back on, the server is waited for only this long.
const REVALIDATION_TIME: Duration = Duration::from_secs(10);
/// A range that begins further than this past what has come is asked of the server.
const NEAR_BYTES: u64 = 4 << 20;
/// They are met here, from the whole response.
const CLIENT_CONDITIONS: [header::HeaderName; 4] =
    [header::RANGE, header::IF_RANGE, header::IF_NONE_MATCH, header::IF_MODIFIED_SINCE];

#[derive(Clone)]
pub(super) struct Exchange {
    pub(super) proxy: Arc<Proxy>,
    pub(super) route: Route,
    pub(super) label: Label,
    pub(super) terms: Terms,
    pub(super) method: Method,
    /// As they would go to the server.
    pub(super) headers: HeaderMap,
    /// Of a job.
    pub(super) pace: Option<Arc<Pace>>,
}

/// A response that is to be had without the server.
#[derive(Clone)]
struct Copy {
    stored: Stored,
    /// `None` if the body is here.
    lent: Option<Borrowed>,
    peer: Option<String>,
}

fn feed_of(response: hyper::Response<Incoming>) -> Feed {
    super::relayed(response.into_body()).into_data_stream().boxed()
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
                return answer::from_cache(
                    self,
                    &stored,
                    Reader::new(self, &stored, Some(download.watch())),
                    Verdict::Hit,
                )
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

    /// With when the URL was last invalidated.
    async fn own_copy(&self) -> (Option<Copy>, u64) {
        let record = Record::load(&self.proxy.stash, self.label).await;
        let copy = match record.variant(&self.headers) {
            Some(stored) if self.has_body(stored).await => {
                Some(Copy { stored: stored.clone(), lent: None, peer: None })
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

    /// The newest that is newer than ours.
    async fn peers_copy(&self, received: u64, invalidated: u64) -> Option<Copy> {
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
            Some(Copy { stored: stored.clone(), lent, peer: Some(neighbour.name) })
        };
        let copies =
            join_all(self.proxy.stash.neighbours().into_iter().map(|it| timeout(PEER_TIME, ask(it)))).await;
        copies.into_iter().flatten().flatten().max_by_key(|copy| copy.stored.received)
    }

    /// A peer's copy becomes ours too.
    async fn serve(
        &self,
        Copy { stored, lent, peer }: Copy,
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

    fn start(&self, stored: &Stored, feed: Feed, seat: Option<Seat>) -> Reader {
        let download = Download::new(self.proxy.stash.clone(), stored.body);
        let reader = Reader::new(self, stored, Some(download.watch()));
        // Nobody is to be held to a job's limit, or to read along what may turn out too large to be kept for them.
        let (own, stored, seat) = (self.clone(), stored.clone(), seat.filter(|_| !self.is_limited()));
        seat.iter()
            .filter(|_| stored.size.is_some())
            .for_each(|seat| seat.announce(Flight { stored: stored.clone(), download: download.clone() }));
        let feed = match self.pace.clone() {
            Some(pace) => pace.apply(feed),
            None => feed,
        };
        tokio::spawn(async move {
            // Only seats are counted, and so bound how many go on with no client.
            let (size, goes_on) =
                (stored.size, stored.size.is_some() && own.pace.is_none() && seat.is_some());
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
    fn is_near(&self, arrived_bytes: u64) -> bool {
        let Some(range) = self.headers.get(header::RANGE).and_then(|it| it.to_str().ok()) else {
            return true;
        };
        let first = range
            .split_once('=')
            .and_then(|it| it.1.split_once('-'))
            .and_then(|it| it.0.trim().parse::<u64>().ok());
        first.is_some_and(|first| first <= arrived_bytes + NEAR_BYTES) && !range.contains(',')
    }

    async fn ask_server(&self, mut copy: Option<Copy>, seat: Option<Seat>) -> Response {
        if copy.is_none() && (self.method == Method::HEAD || !self.is_near(0)) {
            return self.pass_and_fill(seat).await;
        }
        let fallback =
            |copy: &mut Copy| copy.stored.may_be_stale() || copy.stored.time_to_live(self.terms, now()) > 0;
        loop {
            let mut headers = self.unconditional_headers();
            headers.extend(copy.as_ref().map(|copy| copy.stored.conditions()).unwrap_or_default());
            let (requested, has_fallback) = (now(), copy.as_mut().is_some_and(fallback));
            let sent = match self.proxy.recent_failure(&self.route.url).filter(|_| has_fallback) {
                Some(failure) => Err(failure),
                None => {
                    let time = if has_fallback { REVALIDATION_TIME } else { ANSWER_TIME };
                    self.proxy.send(Method::GET, &self.route.url, headers, web::full(""), time).await
                }
            };
            let is_down =
                sent.as_ref().map_or(true, |response| matches!(response.status().as_u16(), 500 | 502..=504));
            while let Some(stale) = copy.take_if(|copy| is_down && fallback(copy)) {
                let is_lent = stale.lent.is_some();
                match self.serve(stale, Verdict::Stale, seat.clone()).await {
                    Ok(response) => return response,
                    Err(_) if is_lent => copy = self.own_copy().await.0,
                    Err(_) => {}
                }
            }
            let (response, times) = match sent {
                Ok(response) => (response, [requested, now()]),
                Err(error) if copy.is_some() => {
                    return answer::failure(io::Error::new(io::ErrorKind::TimedOut, error));
                }
                Err(error) => return answer::failure(error),
            };
            // Other failures may be of this request alone.
            let outdates =
                copy.is_some() && matches!(response.status().as_u16(), 200..=399 | 401 | 403 | 404 | 410);
            let Some(old) = copy.take().filter(|_| response.status() == StatusCode::NOT_MODIFIED) else {
                return self.take(response, times, outdates, seat).await;
            };
            // If the answer is of something else, or has become one user's own, it is asked for again without conditions.
            let refreshed = old.stored.refreshed(response.into_parts().0.headers, times);
            match refreshed.filter(|stored| stored.objection(self.terms).is_none()) {
                Some(stored) => {
                    if let Ok(response) =
                        self.serve(Copy { stored, ..old }, Verdict::Revalidated, seat.clone()).await
                    {
                        return response;
                    }
                }
                None => self.drop_copy().await,
            }
        }
    }

    /// What a client with a credential is told says nothing of the copy that the others get.
    async fn drop_copy(&self) {
        if !self.terms.is_personal {
            self.proxy.replace(self.label, Some(&self.headers), None).await;
        }
    }

    fn objection(&self, stored: &Stored, size: Option<u64>) -> Option<&'static str> {
        let is_too_large = size.unwrap_or(0) >= self.proxy.stash.max_value_bytes();
        stored.objection(self.terms).or(is_too_large.then_some("it is larger than half of the cache"))
    }

    /// A whole response from the server.
    async fn take(
        &self,
        response: hyper::Response<Incoming>,
        times: [u64; 2],
        outdates: bool,
        seat: Option<Seat>,
    ) -> Response {
        let stored = Stored::new(
            &self.headers,
            response.status(),
            response.headers().clone(),
            times,
            self.pace.is_some(),
        );
        if let Some(why) = self.objection(&stored, stored.size) {
            drop(seat);
            if outdates {
                self.drop_copy().await;
            }
            if stored.status != 200 || !CLIENT_CONDITIONS.iter().any(|name| self.headers.contains_key(name)) {
                return answer::passed(&self.proxy, response, why);
            }
            if !self.is_near(0) {
                return self.pass(why).await;
            }
            let reader = Reader::bypassing(self, &stored, feed_of(response));
            return answer::from_cache(self, &stored, reader, Verdict::Passed(why))
                .await
                .unwrap_or_else(answer::failure);
        }
        let reader = self.start(&stored, feed_of(response), seat);
        let verdict = if outdates { Verdict::Replaced } else { Verdict::Fetched };
        if self.is_near(0) || stored.status != 200 {
            answer::from_cache(self, &stored, reader, verdict).await.unwrap_or_else(answer::failure)
        } else {
            self.pass("the range has yet to come").await
        }
    }

    /// The rest of a body, from the server.
    pub(super) async fn resume(&self, stored: &Stored, offset: u64) -> Option<Feed> {
        let mut headers = self.unconditional_headers();
        headers.insert(header::IF_RANGE, stored.strong_validator().filter(|_| stored.status == 200)?.clone());
        headers.insert(header::RANGE, format!("bytes={offset}-").parse().ok()?);
        let response =
            self.proxy.send(Method::GET, &self.route.url, headers, web::full(""), ANSWER_TIME).await.ok()?;
        let (place, size) = response.headers().get(header::CONTENT_RANGE)?.to_str().ok()?.split_once('/')?;
        let is_alike = |name| response.headers().get(&name) == stored.headers.get(&name);
        let size = size.parse::<u64>().ok().filter(|&size| stored.size.is_none_or(|own| own == size))?;
        let is_the_rest = response.status() == StatusCode::PARTIAL_CONTENT
            && place == format!("bytes {offset}-{}", size.checked_sub(1)?);
        (is_the_rest && is_alike(header::CONTENT_ENCODING) && is_alike(header::ETAG))
            .then(|| feed_of(response))
    }

    fn unconditional_headers(&self) -> HeaderMap {
        let mut headers = self.headers.clone();
        CLIENT_CONDITIONS.iter().for_each(|name| drop(headers.remove(name)));
        headers
    }

    async fn pass(&self, why: &'static str) -> Response {
        let sent = self
            .proxy
            .send(self.method.clone(), &self.route.url, self.headers.clone(), web::full(""), ANSWER_TIME)
            .await;
        sent.map_or_else(answer::failure, |response| answer::passed(&self.proxy, response, why))
    }

    /// If a range shows that the whole could be kept, that is fetched beside it.
    async fn pass_and_fill(&self, seat: Option<Seat>) -> Response {
        let response = self.pass("it is not in the cache").await;
        let size = response
            .headers()
            .get(header::CONTENT_RANGE)
            .and_then(|it| it.to_str().ok()?.rsplit_once('/')?.1.parse().ok());
        let whole = Stored::new(&self.headers, StatusCode::OK, response.headers().clone(), [now(); 2], false);
        if response.status() == StatusCode::PARTIAL_CONTENT
            && seat.is_some()
            && size.is_some()
            && self.objection(&whole, size).is_none()
        {
            let own = Self { headers: self.unconditional_headers(), ..self.clone() };
            tokio::spawn(async move {
                let requested = now();
                if let Ok(response) = own
                    .proxy
                    .send(Method::GET, &own.route.url, own.headers.clone(), web::full(""), ANSWER_TIME)
                    .await
                {
                    own.take(response, [requested, now()], false, seat).await;
                }
            });
        }
        response
    }
}
