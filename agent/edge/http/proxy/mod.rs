//! A caching proxy for the hosts that the administrator names, on top of the engine's stash.
//!
//! Every request to a server is made in [`Proxy::send`], with a URL that has been routed. No redirect is followed there.

mod answer;
mod caching;
mod download;
mod exchange;
mod fetching;
mod flights;
mod preload;
mod reader;
mod record;
mod settings;

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant, SystemTime};

use caching::{Directives, Stored, Terms};
use exchange::Exchange;
use flights::Flights;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Body as _, Incoming};
use hyper::header::{self, HeaderMap, HeaderValue};
use hyper::{Method, Request, StatusCode};
use longhaul_engine::{Label, Stash};
use parking_lot::Mutex;
pub(crate) use preload::Preload;
use record::Record;
use serde::{Deserialize, Serialize};
use settings::Route;
pub(crate) use settings::{DEFAULT_NOT_FOUND, Host, ProxySettings, Rule, Url};
use tokio::time::timeout;

use super::{Response, STALL_TIME, whole, with, writers};
use crate::web::{self, Body, Client};

/// For the head of a response to a request with no body.
const ANSWER_TIME: Duration = Duration::from_secs(60);
/// For that of one with a body, which takes its time to send.
const UPLOAD_TIME: Duration = Duration::from_secs(3600);
/// A server that has failed is not waited for again within this time by anybody who has a copy to fall back on.
const FAILURE_MEMORY: Duration = Duration::from_secs(3);
const MAX_FAILURES: usize = 1024;

fn now() -> u64 {
    caching::milliseconds(SystemTime::now())
}

/// Part of the JSON of `status`. The counts are of responses since the agent started.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct ProxyStatus {
    pub(crate) hits: u64,
    pub(crate) peer_hits: u64,
    pub(crate) revalidated: u64,
    pub(crate) fetched: u64,
    pub(crate) stale: u64,
    pub(crate) passed: u64,
    pub(crate) peers: Vec<ProxyPeer>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct ProxyPeer {
    pub(crate) name: String,
    /// What it is known to hold: the bytes of heads and bodies, and how many of those there are.
    pub(crate) bytes: u64,
    pub(crate) values: u64,
    /// Why that is not current.
    pub(crate) reason: Option<String>,
}

#[derive(Default)]
struct Tally {
    hits: AtomicU64,
    peer_hits: AtomicU64,
    revalidated: AtomicU64,
    fetched: AtomicU64,
    stale: AtomicU64,
    passed: AtomicU64,
}

pub(crate) struct Proxy {
    stash: Stash,
    client: Client,
    settings: Mutex<Arc<ProxySettings>>,
    flights: Flights,
    readers: reader::Readers,
    /// Held while a record is changed.
    recording: tokio::sync::Mutex<()>,
    /// By host and port.
    failures: Mutex<HashMap<String, (Instant, String)>>,
    /// It tells this agent from others, so that a loop is noticed.
    via: String,
    tally: Tally,
}

impl Proxy {
    pub(super) fn new(stash: Stash) -> Arc<Self> {
        let (client, settings, flights, readers, recording, failures, tally) = Default::default();
        let via = format!("1.1 longhaul-{:08x}", rand::random::<u32>());
        Arc::new(Self { stash, client, settings, flights, readers, recording, failures, via, tally })
    }

    pub(in crate::edge) fn reconfigure(&self, settings: ProxySettings) {
        *self.settings.lock() = Arc::new(settings);
    }

    pub(crate) fn is_on(&self) -> bool {
        !self.settings.lock().hosts.is_empty()
    }

    pub(crate) fn status(&self) -> Option<ProxyStatus> {
        let peer = |share: longhaul_engine::ShareStatus| ProxyPeer {
            name: share.name,
            bytes: share.bytes,
            values: share.files,
            reason: share.reason,
        };
        let Tally { hits, peer_hits, revalidated, fetched, stale, passed } = &self.tally;
        let [hits, peer_hits, revalidated, fetched, stale, passed] =
            [hits, peer_hits, revalidated, fetched, stale, passed].map(|it| it.load(Relaxed));
        let peers = self.stash.status().into_iter().map(peer).collect();
        self.is_on().then_some(ProxyStatus { hits, peer_hits, revalidated, fetched, stale, passed, peers })
    }

    /// The PAC file.
    pub(super) fn script(&self, headers: &HeaderMap, has_tls: bool) -> Response {
        let Some(host) = writers::host(headers) else {
            return answer::refusal(StatusCode::BAD_REQUEST, "the request has no usable Host header".into());
        };
        let address =
            format!("{}:{}", host.host(), host.port_u16().unwrap_or(if has_tls { 443 } else { 80 }));
        let script = whole(StatusCode::OK, self.settings.lock().script(&address, has_tls));
        with(script, header::CONTENT_TYPE, "application/x-ns-proxy-autoconfig")
    }

    pub(super) async fn respond(self: &Arc<Self>, request: Request<Incoming>) -> Response {
        let (head, body) = request.into_parts();
        if head.method == Method::CONNECT {
            return answer::refusal(
                StatusCode::FORBIDDEN,
                "this proxy makes no tunnels, since it could not cache what is in them".into(),
            );
        }
        match Url::new(&head.uri) {
            Ok(url) => self.forward(head.method, &url, head.headers, relayed(body), None).await,
            Err(why) => answer::refusal(StatusCode::BAD_REQUEST, why),
        }
    }

    async fn forward(
        self: &Arc<Self>,
        method: Method,
        url: &Url,
        mut headers: HeaderMap,
        body: Body,
        pace: Option<Arc<preload::Pace>>,
    ) -> Response {
        let settings = self.settings.lock().clone();
        let route = match settings.route(url) {
            Ok(route) => route,
            Err(why) => return answer::refusal(StatusCode::FORBIDDEN, why),
        };
        if headers
            .get_all(header::VIA)
            .iter()
            .any(|via| via.to_str().is_ok_and(|via| via.contains(&self.via)))
        {
            return answer::refusal(
                StatusCode::LOOP_DETECTED,
                "the request has been through this proxy already".into(),
            );
        }
        // It would show the client the headers that a rule adds.
        if method == Method::TRACE {
            return answer::refusal(StatusCode::METHOD_NOT_ALLOWED, "TRACE is not passed on".into());
        }
        let is_personal = prepare_headers(&mut headers, &route);
        let Some(why) = why_uncached(&method, &headers, &body) else {
            let lifetime = route.rule.as_ref().and_then(|rule| rule.lifetime);
            let terms = Terms { lifetime, not_found: settings.not_found, is_personal };
            let label = record::label(&route);
            let exchange = Exchange { proxy: self.clone(), route, label, terms, method, headers, pace };
            return exchange.respond().await;
        };
        let is_safe = method.is_safe();
        let time = if body.is_end_stream() { ANSWER_TIME } else { UPLOAD_TIME };
        let response = match self.send(method, &route.url, headers, body, time).await {
            Ok(response) => response,
            Err(error) => return answer::failure(error),
        };
        if !is_safe && response.status().as_u16() < 400 {
            for label in outdated_labels(url, &route, response.headers(), &settings) {
                self.replace(label, None, None).await;
            }
        }
        answer::passed(self, response, why)
    }

    async fn send(
        &self,
        method: Method,
        url: &Url,
        headers: HeaderMap,
        body: Body,
        time: Duration,
    ) -> io::Result<hyper::Response<Incoming>> {
        let (has_body, mut request) = (!body.is_end_stream(), Request::new(body));
        (*request.method_mut(), *request.uri_mut(), *request.headers_mut()) =
            (method, url.0.clone(), headers);
        request
            .headers_mut()
            .append(header::VIA, HeaderValue::try_from(&self.via).map_err(io::Error::other)?);
        // NTLM and Negotiate authorise the connection, which must then serve nobody else.
        if request.headers().contains_key(header::AUTHORIZATION) {
            request.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
        }
        let sent = web::within(time, self.client.send(request)).await;
        let sent = sent.map_err(|error| {
            io::Error::new(error.kind(), format!("cannot reach {}: {error}", url.authority()))
        });
        let mut failures = self.failures.lock();
        failures.retain(|host, (then, _)| host != url.authority() && then.elapsed() < FAILURE_MEMORY);
        // An upload may have failed through its client.
        if let Err(error) = &sent
            && !has_body
            && failures.len() < MAX_FAILURES
        {
            failures.insert(url.authority().into(), (Instant::now(), error.to_string()));
        }
        sent.map(|mut response| {
            let headers = response.headers_mut();
            if headers.contains_key(header::TRANSFER_ENCODING) {
                headers.remove(header::CONTENT_LENGTH);
            }
            caching::strip_hop_by_hop(headers);
            if let Ok(date) = httpdate::fmt_http_date(SystemTime::now()).parse() {
                headers.entry(header::DATE).or_insert(date);
            }
            response
        })
    }

    fn recent_failure(&self, url: &Url) -> Option<io::Error> {
        let failures = self.failures.lock();
        failures
            .get(url.authority())
            .filter(|(then, _)| then.elapsed() < FAILURE_MEMORY)
            .map(|(_, why)| io::Error::other(why.clone()))
    }

    /// [Changes a record](Record::replace), and drops the bodies that it no longer names unless they are being read.
    async fn replace(&self, label: Label, request: Option<&HeaderMap>, new: Option<Stored>) {
        let _turn = self.recording.lock().await;
        for body in Record::replace(&self.stash, label, request, new, now()).await {
            if !self.readers.has(body) {
                self.stash.forget(body).await;
            }
        }
    }
}

/// Makes a client's headers into those for the server. Says whether the client has sent a credential of its own.
fn prepare_headers(headers: &mut HeaderMap, route: &Route) -> bool {
    caching::strip_hop_by_hop(headers);
    headers.remove(header::HOST);
    headers.remove(header::EXPECT);
    let of_rule = route.rule.as_ref().map_or(&[][..], |rule| &rule.headers);
    let is_personal =
        headers.keys().any(|name| caching::is_credential(name) && of_rule.iter().all(|it| it.0 != name));
    for (name, value) in of_rule.iter().cloned() {
        if value.is_empty() {
            headers.remove(name);
        } else {
            headers.insert(name, value);
        }
    }
    is_personal
}

/// Why a request has to go past the cache, if it does.
fn why_uncached(method: &Method, headers: &HeaderMap, body: &Body) -> Option<&'static str> {
    let has_precondition =
        [header::IF_MATCH, header::IF_UNMODIFIED_SINCE].iter().any(|name| headers.contains_key(name));
    if ![Method::GET, Method::HEAD].contains(method) {
        Some("it is not a GET")
    } else if headers.contains_key(header::AUTHORIZATION) {
        Some("it is authorised")
    } else if Directives::of(headers).has("no-store") {
        Some("it was asked for with no-store")
    } else if !body.is_end_stream() || has_precondition {
        Some("the request is for the server alone")
    } else {
        None
    }
}

/// What a change to `url` invalidates: that, and the URLs of its server that the response names (RFC 9111, section 4.4).
fn outdated_labels(url: &Url, route: &Route, response: &HeaderMap, settings: &ProxySettings) -> Vec<Label> {
    let named = [header::LOCATION, header::CONTENT_LOCATION]
        .map(|name| url.join(response.get(name)?.to_str().ok()?).ok());
    let named = named.into_iter().flatten().filter(|other| other.authority() == url.authority());
    let routes = named.filter_map(|url| settings.route(&url).ok());
    routes.map(|other| record::label(&other)).chain([record::label(route)]).collect()
}

/// A body to pass on, which fails once it has stalled.
fn relayed(body: Incoming) -> Body {
    if body.is_end_stream() {
        return web::full("");
    }
    let next = async |mut body: Incoming| match timeout(STALL_TIME, body.frame()).await? {
        Some(frame) => {
            frame.map(|frame| Some((frame, body))).map_err(|error| io::Error::other(web::root_cause(&error)))
        }
        None => Ok(None),
    };
    StreamBody::new(futures_util::stream::try_unfold(body, next)).boxed()
}
