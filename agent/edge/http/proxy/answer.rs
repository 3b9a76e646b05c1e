//! What the client is sent, and how that says where it is from (RFC 9211).

use std::io;
use std::sync::atomic::Ordering::Relaxed;

use hyper::body::Incoming;
use hyper::header::{self, HeaderName, HeaderValue};
use hyper::{Method, StatusCode};

use super::caching::Stored;
use super::exchange::Exchange;
use super::reader::Reader;
use super::{Proxy, now};
use crate::edge::http::conditions::Validators;
use crate::edge::http::{Response, STALE_SECONDS, plain, ranges, whole, with};

/// It is also an extension of the response.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Verdict {
    Hit,
    /// By the peer of that name.
    Lent(String),
    Revalidated,
    Fetched,
    Replaced,
    /// The server is down.
    Stale,
    /// With why it is not kept.
    Passed(&'static str),
    Failed(String),
}

fn marked(proxy: &Proxy, mut response: Response, verdict: Verdict, seconds_left: i64) -> Response {
    let tally = &proxy.tally;
    let (status, counter) = match &verdict {
        Verdict::Hit => (format!("hit; ttl={seconds_left}"), &tally.hits),
        Verdict::Lent(peer) => (format!("hit; ttl={seconds_left}; detail=\"from {peer}\""), &tally.peer_hits),
        Verdict::Revalidated => ("fwd=stale; fwd-status=304".into(), &tally.revalidated),
        Verdict::Fetched => ("fwd=miss; stored".into(), &tally.fetched),
        Verdict::Replaced => ("fwd=stale; stored".into(), &tally.fetched),
        Verdict::Stale => {
            (format!("hit; ttl={seconds_left}; detail=\"stale, since the server is down\""), &tally.stale)
        }
        Verdict::Passed(why) => (format!("fwd=bypass; detail=\"{why}\""), &tally.passed),
        Verdict::Failed(_) => return response,
    };
    counter.fetch_add(1, Relaxed);
    let lines = [
        (HeaderName::from_static("cache-status"), format!("longhaul; {status}")),
        (header::VIA, proxy.via.clone()),
    ];
    for (name, value) in lines {
        if let Ok(value) = HeaderValue::try_from(value) {
            response.headers_mut().append(name, value);
        }
    }
    response.extensions_mut().insert(verdict);
    response
}

pub(super) async fn from_cache(
    exchange: &Exchange,
    stored: &Stored,
    reader: Reader,
    verdict: Verdict,
) -> io::Result<Response> {
    let (request, validators, now) = (&exchange.headers, Validators::in_headers(&stored.headers), now());
    let kind = stored.headers.get(header::CONTENT_TYPE).and_then(|kind| kind.to_str().ok());
    let mut response = match validators.precondition(request).filter(|_| stored.status == 200) {
        Some(status) => whole(status, String::new()),
        None => {
            let ranges = stored
                .size
                .filter(|_| stored.status == 200)
                .and_then(|size| validators.ranges(request, size));
            ranges::respond((exchange.method == Method::GET).then_some(reader), kind, stored.size, ranges)
                .await?
        }
    };
    if response.status() == StatusCode::OK {
        *response.status_mut() = StatusCode::from_u16(stored.status).map_err(io::Error::other)?;
    }
    if response.status() != StatusCode::RANGE_NOT_SATISFIABLE {
        let own = std::mem::replace(response.headers_mut(), stored.headers.clone());
        response.headers_mut().extend(own);
    }
    let age = stored.age(now) / 1000;
    let seconds_left = stored.time_to_live(exchange.terms, now).div_euclid(1000);
    if !matches!(verdict, Verdict::Fetched | Verdict::Replaced | Verdict::Passed(_)) {
        response = with(response, header::AGE, age);
    }
    if verdict == Verdict::Stale {
        response =
            with(with(response, STALE_SECONDS, age), header::WARNING, "110 longhaul \"Response is Stale\"");
    }
    response.extensions_mut().insert(stored.body);
    Ok(marked(&exchange.proxy, response, verdict, seconds_left))
}

pub(super) fn passed(proxy: &Proxy, response: hyper::Response<Incoming>, why: &'static str) -> Response {
    let (head, body) = response.into_parts();
    let mut response = Response::new(super::relayed(body));
    (*response.status_mut(), *response.headers_mut()) = (head.status, head.headers);
    marked(proxy, response, Verdict::Passed(why), 0)
}

pub(super) fn failure(error: io::Error) -> Response {
    let status = if error.kind() == io::ErrorKind::TimedOut {
        StatusCode::GATEWAY_TIMEOUT
    } else {
        StatusCode::BAD_GATEWAY
    };
    refusal(status, error.to_string())
}

pub(super) fn refusal(status: StatusCode, why: String) -> Response {
    let mut response = with(plain(status, &why), header::X_CONTENT_TYPE_OPTIONS, "nosniff");
    response.extensions_mut().insert(Verdict::Failed(why));
    response
}
