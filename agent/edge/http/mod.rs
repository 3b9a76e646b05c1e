//! Shares over HTTP/1.1, at `/SHARE/PATH`: files, folders to browse, and WebDAV. The proxy is on the same port.

mod conditions;
mod conversation;
mod credentials;
mod dav;
mod file;
#[cfg(test)]
mod fuzz;
mod pages;
pub(super) mod proxy;
mod ranges;
pub(crate) mod writers;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use conversation::STALL_TIME;
pub(crate) use conversation::converse;
pub(crate) use credentials::{Credentials, acceptor};
use dav::Dav;
pub(crate) use dav::Notebook;
use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;
use hyper::header::{self, HeaderName, HeaderValue};
use hyper::http::request::Parts;
use hyper::{Method, StatusCode};
use longhaul_engine::{Caller, Engine, Fault, Permission};
use longhaul_lar::Form;
use parking_lot::Mutex;
use percent_encoding::percent_decode_str;
use proxy::Proxy;
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::door::Service;
use super::reader_at;
use crate::web::{self, Body};

const RETRY_AFTER_SECONDS: u32 = 10;

/// A client that is still sending may never see a refusal, so this much of its body is taken first.
const MAX_DISCARDED_BYTES: usize = 16 << 20;
const DISCARDING_TIME: Duration = Duration::from_secs(2);
const STALE_SECONDS: HeaderName = HeaderName::from_static("longhaul-stale-seconds");

type Response = hyper::Response<Body>;

pub(super) struct Server {
    engine: Engine,
    credentials: Mutex<Arc<Credentials>>,
    dav: Arc<Dav>,
    pub(super) proxy: Arc<Proxy>,
}

impl Service for Server {
    async fn serve(self: Arc<Self>, stream: TcpStream, client: IpAddr) {
        let tls = self.credentials.lock().tls.clone();
        converse(stream, tls, client, "http", |request: hyper::Request<Incoming>| {
            let own = self.clone();
            async move {
                if request.uri().authority().is_some() {
                    return Ok(own.proxy.respond(request).await);
                }
                let (head, body) = request.into_parts();
                match Dav::is_change(&head) {
                    // It is not to end with its connection.
                    true => tokio::spawn(async move { own.respond(&head, body, client).await }).await,
                    false => Ok(own.respond(&head, body, client).await),
                }
            }
        })
        .await;
    }
}

impl Server {
    pub(super) fn new(engine: Engine, notebook: Notebook) -> Self {
        let (dav, proxy) = (Dav::start(engine.clone(), notebook), Proxy::new(engine.stash()));
        Self { engine, credentials: Mutex::default(), dav, proxy }
    }

    /// With `None`, it is about to stop listening.
    pub(super) fn set_credentials(&self, credentials: Option<Credentials>) {
        if let Some(credentials) = credentials {
            *self.credentials.lock() = Arc::new(credentials);
        }
    }

    async fn respond(&self, request: &Parts, mut body: Incoming, client: IpAddr) -> Response {
        let credentials = self.credentials.lock().clone();
        let caller = credentials.caller(&request.headers);
        let is_read = [Method::GET, Method::HEAD].contains(&request.method);
        let check = |caller| writers::check(&request.headers, caller, client, &credentials.host_names).err();
        let result = match (&caller, caller.as_ref().filter(|_| Dav::is_change(request)).and_then(check)) {
            _ if is_read && request.uri.path() == "/proxy.pac" && self.proxy.is_on() => {
                Ok(self.proxy.script(&request.headers, credentials.tls.is_some()))
            }
            (_, Some(writers::Objection::Browser(why))) => Ok(plain(StatusCode::FORBIDDEN, why)),
            (_, Some(writers::Objection::NoToken)) if !credentials.has_tokens() => Ok(plain(
                StatusCode::FORBIDDEN,
                "a change from another host needs a token, and [http] has no `token_file`",
            )),
            (None, _) | (_, Some(writers::Objection::NoToken)) => Err(Fault::Denied),
            (Some(caller), None) if is_read => self.get(request, caller, reader_at(client)).await,
            (Some(caller), None) => {
                self.dav.respond(request, &mut body, caller.clone(), reader_at(client)).await
            }
        };
        if !request.headers.contains_key(header::EXPECT) {
            let mut rest = Limited::new(body, MAX_DISCARDED_BYTES);
            timeout(DISCARDING_TIME, async { while let Some(Ok(_)) = rest.frame().await {} }).await.ok();
        }
        let response = result.unwrap_or_else(|fault| refusal(fault, credentials.has_tokens()));
        let caching = if caller == Some(Caller::Trusted) { "private, no-cache" } else { "no-cache" };
        with(with(response, header::CACHE_CONTROL, caching), header::X_CONTENT_TYPE_OPTIONS, "nosniff")
    }

    async fn get(&self, request: &Parts, caller: &Caller, reader: u64) -> Result<Response, Fault> {
        let target = request.uri.path();
        let names = names_in(target);
        let Some((share, path)) = names.split_first() else {
            return Ok(pages::shares(&self.engine.volumes()));
        };
        let volume = self
            .engine
            .volume(&String::from_utf8_lossy(share))
            .ok()
            .filter(|_| !path.iter().any(|it| it.contains(&b'/')));
        let (volume, path) = (volume.ok_or(Fault::NotFound)?, path.join(&b'/'));
        let mut has_retried = false;
        let response = loop {
            let node = volume.resolve(caller, &path, true).await?;
            let result = match (&node.inode.form, target.ends_with('/')) {
                _ if !node.allows(caller, Permission::Read) => Err(Fault::Denied),
                (Form::Folder, true) => {
                    pages::folder(&volume, caller, &node, &names, request.uri.query()).await
                }
                (Form::Folder, false) => {
                    let place = pages::link(&names[names.len() - 1]) + "/";
                    Ok(with(plain(StatusCode::FOUND, "this is a folder"), header::LOCATION, place))
                }
                (_, true) => Err(Fault::NotFolder),
                (_, false) => {
                    file::respond(
                        file::Source { volume: volume.clone(), caller: caller.clone(), reader, node },
                        request,
                    )
                    .await
                }
            };
            // Nothing has been sent yet, so the new version will do.
            if !matches!(result, Err(Fault::Stale)) || std::mem::replace(&mut has_retried, true) {
                break result?;
            }
        };
        Ok(with_any(response, STALE_SECONDS, volume.stale_seconds()))
    }
}

fn refusal(fault: Fault, has_tokens: bool) -> Response {
    match fault {
        Fault::Denied if has_tokens => {
            let challenge = "Basic realm=\"longhaul\", charset=\"UTF-8\"";
            with(
                plain(StatusCode::UNAUTHORIZED, "this needs a valid token"),
                header::WWW_AUTHENTICATE,
                challenge,
            )
        }
        Fault::Denied => plain(StatusCode::FORBIDDEN, "not everyone may read this"),
        Fault::NotFound | Fault::NotFolder | Fault::NotFile => plain(StatusCode::NOT_FOUND, Fault::NotFound),
        fault => {
            with(plain(StatusCode::SERVICE_UNAVAILABLE, fault), header::RETRY_AFTER, RETRY_AFTER_SECONDS)
        }
    }
}

fn whole(status: StatusCode, body: String) -> Response {
    let mut response = Response::new(web::full(body));
    *response.status_mut() = status;
    response
}

fn plain(status: StatusCode, text: impl std::fmt::Display) -> Response {
    with(whole(status, format!("{text}\n")), header::CONTENT_TYPE, "text/plain; charset=utf-8")
}

/// Sets a header. No value here comes from a user unless it is percent-encoded.
fn with(mut response: Response, name: HeaderName, value: impl ToString) -> Response {
    response.headers_mut().extend(HeaderValue::try_from(value.to_string()).map(|value| (name, value)));
    response
}

fn with_any(response: Response, name: HeaderName, value: Option<impl ToString>) -> Response {
    match value {
        Some(value) => with(response, name, value),
        None => response,
    }
}

/// The decoded steps of a URL's path.
fn names_in(path: &str) -> Vec<Vec<u8>> {
    path.split('/').filter(|step| !step.is_empty()).map(|step| percent_decode_str(step).collect()).collect()
}
