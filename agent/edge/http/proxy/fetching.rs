//! The part of an [`Exchange`] that needs the web server: fetching, revalidating, resuming and passing on.

use std::io;
use std::time::Duration;

use futures_util::StreamExt;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::header::{self, HeaderMap};
use hyper::{Method, StatusCode};

use super::answer::{self, Verdict};
use super::caching::Stored;
use super::exchange::{CachedCopy, Exchange};
use super::flights::Seat;
use super::reader::Reader;
use super::{ANSWER_TIME, now};
use crate::edge::http::Response;
use crate::web::{self, Feed};

/// With a copy to fall back on, the server is waited for only this long.
const REVALIDATION_TIME: Duration = Duration::from_secs(10);
/// They are met here, from the whole response.
const CLIENT_CONDITIONS: [header::HeaderName; 4] =
    [header::RANGE, header::IF_RANGE, header::IF_NONE_MATCH, header::IF_MODIFIED_SINCE];

fn feed_of(response: hyper::Response<Incoming>) -> Feed {
    super::relayed(response.into_body()).into_data_stream().boxed()
}

impl Exchange {
    /// Revalidates `copy`, or replaces it. While the server is down, a copy is served stale if it may be.
    pub(super) async fn ask_server(&self, mut copy: Option<CachedCopy>, seat: Option<Seat>) -> Response {
        if copy.is_none() && (self.method == Method::HEAD || !self.is_near(0)) {
            return self.pass_and_fill(seat).await;
        }
        let fallback =
            |copy: &CachedCopy| copy.stored.may_be_stale() || copy.stored.time_to_live(self.terms, now()) > 0;
        loop {
            let mut headers = self.unconditional_headers();
            headers.extend(copy.as_ref().map(|copy| copy.stored.conditions()).unwrap_or_default());
            let (requested, has_fallback) = (now(), copy.as_ref().is_some_and(fallback));
            let sent = match self.proxy.recent_failure(&self.route.url).filter(|_| has_fallback) {
                Some(failure) => Err(failure),
                None => {
                    let time = if has_fallback { REVALIDATION_TIME } else { ANSWER_TIME };
                    self.get(headers, time).await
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
                        self.serve(CachedCopy { stored, ..old }, Verdict::Revalidated, seat.clone()).await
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

    /// Answers with a whole response from the server, and keeps that if it may. With `outdates`, it supersedes our copy.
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
        let response = self.get(headers, ANSWER_TIME).await.ok()?;
        let (place, size) = response.headers().get(header::CONTENT_RANGE)?.to_str().ok()?.split_once('/')?;
        let is_alike = |name| response.headers().get(&name) == stored.headers.get(&name);
        let size = size.parse::<u64>().ok().filter(|&size| stored.size.is_none_or(|own| own == size))?;
        let is_the_rest = response.status() == StatusCode::PARTIAL_CONTENT
            && place == format!("bytes {offset}-{}", size.checked_sub(1)?);
        (is_the_rest && is_alike(header::CONTENT_ENCODING) && is_alike(header::ETAG))
            .then(|| feed_of(response))
    }

    async fn get(&self, headers: HeaderMap, time: Duration) -> io::Result<hyper::Response<Incoming>> {
        self.proxy.send(Method::GET, &self.route.url, headers, web::full(""), time).await
    }

    fn unconditional_headers(&self) -> HeaderMap {
        let mut headers = self.headers.clone();
        CLIENT_CONDITIONS.iter().for_each(|name| drop(headers.remove(name)));
        headers
    }

    /// Has the server answer the request as it is, and keeps nothing.
    pub(super) async fn pass(&self, why: &'static str) -> Response {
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
                if let Ok(response) = own.get(own.headers.clone(), ANSWER_TIME).await {
                    own.take(response, [requested, now()], false, seat).await;
                }
            });
        }
        response
    }
}
