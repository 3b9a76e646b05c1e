//! WebDAV, classes 1 and 2 (RFC 4918), as a translation onto volumes.
//!
//! The dav-server crate would not do: it deletes what a MOVE replaces before it moves anything, and keeps an upload that
//! it then refuses as too short.

mod changes;
mod conditions;
#[cfg(test)]
mod fuzz;
mod locks;
mod notes;
mod place;
mod properties;
mod request;
mod transfers;
mod tree;
mod xml;

use std::sync::Arc;
use std::time::Duration;

use http_body_util::{BodyExt, Limited};
use hyper::StatusCode;
use hyper::body::Incoming;
use hyper::header::{self, HeaderMap, HeaderName};
use hyper::http::request::Parts;
use longhaul_engine::{Caller, Engine, Fault};
use longhaul_lar::Refusal;
pub(crate) use notes::Notebook;
use parking_lot::Mutex;
use place::Place;
use request::Request;
use tokio::sync::Notify;
use tokio::time::timeout;

use super::{Response, plain, whole, with};

const READING: &str = "GET, HEAD, OPTIONS, PROPFIND";
const WRITING: [&str; 8] = ["PUT", "MKCOL", "DELETE", "COPY", "MOVE", "PROPPATCH", "LOCK", "UNLOCK"];
const MAX_XML_BYTES: usize = 64 << 10;
const XML_TIME: Duration = Duration::from_secs(30);

#[derive(Debug)]
enum Failure {
    Fault(Fault),
    Said(StatusCode, String),
    Locked(String),
    /// Something beneath what the request names.
    Member(Place, Box<Failure>),
}

type Result<T, E = Failure> = std::result::Result<T, E>;

impl From<Fault> for Failure {
    fn from(fault: Fault) -> Self {
        Self::Fault(fault)
    }
}

fn said<T>(status: StatusCode, why: &str) -> Result<T> {
    Err(Failure::Said(status, why.into()))
}

impl Failure {
    fn explain(self) -> (StatusCode, String) {
        match self {
            Self::Said(status, why) => (status, why),
            Self::Locked(why) => (StatusCode::LOCKED, why),
            Self::Member(_, failure) => failure.explain(),
            Self::Fault(fault) => {
                let status = match &fault {
                    Fault::NotFound | Fault::NotFolder => StatusCode::NOT_FOUND,
                    Fault::Denied
                    | Fault::ReadOnly
                    | Fault::Refused(Refusal::NotOwner | Refusal::NoLinks) => StatusCode::FORBIDDEN,
                    Fault::Refused(Refusal::NoSpace | Refusal::TooLarge) => StatusCode::INSUFFICIENT_STORAGE,
                    Fault::Refused(Refusal::NameTooLong | Refusal::Invalid) => StatusCode::BAD_REQUEST,
                    Fault::Refused(_) | Fault::Stale | Fault::NotFile => StatusCode::CONFLICT,
                    _ => StatusCode::SERVICE_UNAVAILABLE,
                };
                (status, fault.to_string())
            }
        }
    }
}

pub(super) struct Dav {
    engine: Engine,
    notebook: Notebook,
    /// What is being changed. Whatever overlaps that waits, so that a check still holds when its change is made.
    busy: Mutex<Vec<Place>>,
    freed: Notify,
}

impl Dav {
    pub(super) fn start(engine: Engine, notebook: Notebook) -> Arc<Self> {
        let dav = Arc::new(Self { engine, notebook, busy: Mutex::default(), freed: Notify::new() });
        tokio::spawn(locks::expire(Arc::downgrade(&dav)));
        dav
    }

    pub(super) fn is_change(request: &Parts) -> bool {
        WRITING.contains(&request.method.as_str())
    }

    /// The faults are those that a GET could have. A change is not to be cancelled.
    pub(super) async fn respond(
        self: &Arc<Self>,
        head: &Parts,
        body: &mut Incoming,
        caller: Caller,
        reader: u64,
    ) -> Result<Response, Fault> {
        let Some(place) = Place::parse(head.uri.path().trim_start_matches('*')) else {
            return Ok(plain(StatusCode::BAD_REQUEST, "a step of the path is not a name"));
        };
        let request = Request { dav: self.clone(), headers: head.headers.clone(), place, caller, reader };
        let result = async {
            match head.method.as_str() {
                "OPTIONS" => Ok(request.options()),
                "PROPFIND" => request.propfind(&text(body).await?).await,
                "PUT" => request.put(body).await,
                "MKCOL" => request.mkcol(&text(body).await?).await,
                "DELETE" => request.delete().await,
                "COPY" => request.transfer(false).await,
                "MOVE" => request.transfer(true).await,
                "PROPPATCH" => request.proppatch(&text(body).await?).await,
                "LOCK" => request.lock(&text(body).await?).await,
                "UNLOCK" => request.unlock().await,
                _ => said(StatusCode::METHOD_NOT_ALLOWED, "there is no such method here"),
            }
        };
        match result.await {
            Ok(response) => Ok(response),
            Err(Failure::Fault(fault @ (Fault::Denied | Fault::Busy | Fault::Unavailable(_)))) => Err(fault),
            Err(Failure::Member(place, failure)) => {
                let (status, why) = failure.explain();
                let why = format!("<D:responsedescription>{}</D:responsedescription>", xml::escape(&why));
                Ok(xml::multistatus(&xml::response(&place.href(false), &(xml::status(status) + &why))))
            }
            Err(failure) => {
                let (status, why) = failure.explain();
                Ok(with(plain(status, why), header::ALLOW, request.methods()))
            }
        }
    }
}

impl Request {
    fn may_write(&self) -> bool {
        self.place.share().is_none() || self.volume(&self.place).is_ok_and(|volume| volume.is_writable())
    }

    fn methods(&self) -> String {
        if self.may_write() { format!("{READING}, {}", WRITING.join(", ")) } else { READING.into() }
    }

    /// macOS mounts read-only what has no locks.
    fn options(&self) -> Response {
        let response = with(whole(StatusCode::OK, String::new()), header::ALLOW, self.methods());
        let response =
            with(response, HeaderName::from_static("dav"), if self.may_write() { "1, 2" } else { "1" });
        with(response, HeaderName::from_static("ms-author-via"), "DAV")
    }
}

fn header<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name).map(|value| std::str::from_utf8(value.as_bytes()).unwrap_or("\u{fffd}").trim())
}

async fn text(body: &mut Incoming) -> Result<bytes::Bytes> {
    match timeout(XML_TIME, Limited::new(body, MAX_XML_BYTES).collect()).await {
        Ok(Ok(body)) => Ok(body.to_bytes()),
        Ok(Err(_)) => Err(Failure::Said(
            StatusCode::PAYLOAD_TOO_LARGE,
            format!("the body must be whole, and at most {} KiB", MAX_XML_BYTES >> 10),
        )),
        Err(_) => said(StatusCode::REQUEST_TIMEOUT, "the body has not come"),
    }
}
