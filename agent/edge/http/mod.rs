//! Shares over HTTP/1.1, at `/SHARE/PATH`: files, and folders to browse.

mod conditions;
mod credentials;
mod file;
mod pages;

use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
pub(crate) use credentials::Credentials;
use http_body_util::{Channel, Either, Full};
use hyper::header::{self, HeaderName, HeaderValue};
use hyper::http::request::Parts;
use hyper::server::conn::http1;
use hyper::{Method, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use longhaul_engine::{Caller, Engine, Fault, Permission};
use longhaul_lar::Form;
use parking_lot::Mutex;
use percent_encoding::percent_decode_str;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::door::Service;
use super::reader_at;

/// For a TLS handshake, and for the head of each request.
const HEAD_TIME: Duration = Duration::from_secs(30);
const MAX_BUFFER_BYTES: usize = 64 << 10;
/// A client that takes nothing for this long is dropped.
const STALL_TIME: Duration = Duration::from_secs(300);
const RETRY_AFTER_SECONDS: u32 = 10;

type Response = hyper::Response<Either<Full<Bytes>, Channel<Bytes, Fault>>>;

pub(super) struct Server {
    engine: Engine,
    credentials: Mutex<Arc<Credentials>>,
}

impl Service for Server {
    async fn serve(self: Arc<Self>, stream: TcpStream, client: IpAddr) {
        rustix::net::sockopt::set_tcp_user_timeout(&stream, STALL_TIME.as_millis() as u32).ok();
        let tls = self.credentials.lock().tls.clone();
        match tls {
            None => self.converse(stream, client).await,
            Some(tls) => {
                if let Ok(Ok(stream)) = timeout(HEAD_TIME, tls.accept(stream)).await {
                    self.converse(stream, client).await;
                }
            }
        }
    }
}

impl Server {
    pub(super) fn new(engine: Engine) -> Self {
        Self { engine, credentials: Mutex::default() }
    }

    /// With `None`, it is about to stop listening.
    pub(super) fn set_credentials(&self, credentials: Option<Credentials>) {
        credentials.into_iter().for_each(|credentials| *self.credentials.lock() = Arc::new(credentials));
    }

    async fn converse(&self, stream: impl AsyncRead + AsyncWrite + Unpin, client: IpAddr) {
        let service = hyper::service::service_fn(|request: hyper::Request<_>| {
            let (request, _) = request.into_parts();
            async move { Ok::<_, Infallible>(self.respond(&request, client).await) }
        });
        let mut builder = http1::Builder::new();
        builder
            .timer(TokioTimer::new())
            .header_read_timeout(HEAD_TIME)
            .max_buf_size(MAX_BUFFER_BYTES)
            .half_close(true);
        builder.serve_connection(TokioIo::new(stream), service).await.ok();
    }

    async fn respond(&self, request: &Parts, client: IpAddr) -> Response {
        let credentials = self.credentials.lock().clone();
        let caller = credentials.caller(&request.headers);
        let result = match &caller {
            _ if ![Method::GET, Method::HEAD].contains(&request.method) => {
                let status = if request.method == Method::OPTIONS {
                    StatusCode::OK
                } else {
                    StatusCode::METHOD_NOT_ALLOWED
                };
                Ok(with(plain(status, "shares are read-only over HTTP"), header::ALLOW, "GET, HEAD, OPTIONS"))
            }
            Some(caller) => self.get(request, caller, reader_at(client)).await,
            None => Err(Fault::Denied),
        };
        let response = result.unwrap_or_else(|fault| match fault {
            Fault::Denied if credentials.has_tokens() => {
                let challenge = "Basic realm=\"longhaul\", charset=\"UTF-8\"";
                with(
                    plain(StatusCode::UNAUTHORIZED, "this needs a valid token"),
                    header::WWW_AUTHENTICATE,
                    challenge,
                )
            }
            Fault::Denied => plain(StatusCode::FORBIDDEN, "not everyone may read this"),
            Fault::NotFound | Fault::NotFolder | Fault::NotFile => {
                plain(StatusCode::NOT_FOUND, Fault::NotFound)
            }
            fault => {
                with(plain(StatusCode::SERVICE_UNAVAILABLE, fault), header::RETRY_AFTER, RETRY_AFTER_SECONDS)
            }
        });
        let caching = if caller == Some(Caller::Trusted) { "private, no-cache" } else { "no-cache" };
        with(with(response, header::CACHE_CONTROL, caching), header::X_CONTENT_TYPE_OPTIONS, "nosniff")
    }

    async fn get(&self, request: &Parts, caller: &Caller, reader: u64) -> Result<Response, Fault> {
        let target = request.uri.path();
        let names = Vec::from_iter(
            target.split('/').filter(|it| !it.is_empty()).map(|it| Vec::from_iter(percent_decode_str(it))),
        );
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
        let age = volume.stale_seconds().into_iter();
        Ok(age.fold(response, |response, seconds| {
            with(response, HeaderName::from_static("longhaul-stale-seconds"), seconds)
        }))
    }
}

fn whole(status: StatusCode, body: String) -> Response {
    let mut response = Response::new(Either::Left(Full::from(body)));
    *response.status_mut() = status;
    response
}

fn plain(status: StatusCode, text: impl std::fmt::Display) -> Response {
    with(whole(status, format!("{text}\n")), header::CONTENT_TYPE, "text/plain; charset=utf-8")
}

/// No value here comes from a user unless it is percent-encoded.
fn with(mut response: Response, name: HeaderName, value: impl ToString) -> Response {
    response.headers_mut().extend(HeaderValue::try_from(value.to_string()).map(|value| (name, value)));
    response
}
