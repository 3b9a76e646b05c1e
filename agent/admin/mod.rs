//! The `[admin]` port: the console, its JSON API, metrics and health.

mod api;
mod assets;
mod guard;
mod metrics;

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::sync::{Arc, Weak};

use hyper::body::Incoming;
use hyper::header::{self, HeaderName, HeaderValue};
use hyper::{Method, Request, StatusCode};

use serde_json::{Value, json};
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;

use self::guard::Caller;
use crate::edge::{self, Door, Listener, Service};
use crate::exit::Usage;
use crate::fleet::{Fleet, Missing, Outdated};
use crate::logging::User;
use crate::web::{self, Body};

/// Nothing but the console's own files runs in its page, and no other page can frame it or read from it.
const HEADERS: [(&str, &str); 5] = [
    (
        "content-security-policy",
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; base-uri 'none'; \
         form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'",
    ),
    ("cross-origin-resource-policy", "same-origin"),
    ("x-content-type-options", "nosniff"),
    ("referrer-policy", "same-origin"),
    ("cache-control", "no-store"),
];

type Response = hyper::Response<Body>;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct AdminSettings {
    pub(crate) door: Door,
    /// The certificate and its key.
    pub(crate) tls: Option<[PathBuf; 2]>,
    /// Under which it answers without a token, besides its addresses and the name of the machine. In lower case.
    pub(crate) host_names: Vec<String>,
    /// Whether even a client on this host needs one to look.
    pub(crate) requires_token: bool,
}

impl AdminSettings {
    /// It blocks.
    pub(crate) fn acceptor(&self) -> anyhow::Result<Option<TlsAcceptor>> {
        self.tls.as_ref().map(|[certificate, key]| edge::acceptor(certificate, key)).transpose()
    }
}

pub(crate) struct Admin {
    server: Arc<Server>,
    listener: tokio::sync::Mutex<Option<Listener>>,
}

struct Server {
    fleet: Weak<Fleet>,
    tls: parking_lot::Mutex<Option<TlsAcceptor>>,
}

/// A request that has not been carried out.
struct Refusal(StatusCode, String);

impl From<anyhow::Error> for Refusal {
    fn from(error: anyhow::Error) -> Self {
        let status = if error.is::<Usage>() {
            StatusCode::BAD_REQUEST
        } else if error.is::<Missing>() {
            StatusCode::NOT_FOUND
        } else if error.is::<Outdated>() {
            StatusCode::CONFLICT
        } else {
            StatusCode::INTERNAL_SERVER_ERROR
        };
        Self(status, format!("{error:#}"))
    }
}

impl Admin {
    pub(crate) fn new(fleet: Weak<Fleet>) -> Self {
        Self { server: Arc::new(Server { fleet, tls: Default::default() }), listener: Default::default() }
    }

    /// Returns where it listens, and what could not be done.
    pub(crate) async fn reconfigure(
        &self,
        settings: Option<&AdminSettings>,
    ) -> (Option<SocketAddr>, Option<String>) {
        let mut listener = self.listener.lock().await;
        let own = settings.cloned();
        let tls = tokio::task::spawn_blocking(move || own.map_or(Ok(None), |it| it.acceptor())).await;
        let result = match tls.unwrap_or_else(|error| Err(error.into())) {
            Ok(tls) => {
                *self.server.tls.lock() = tls;
                let door = settings.map(|settings| &settings.door);
                let former = Listener::close_if_moved(&mut listener, door).await;
                Listener::keep(&mut listener, former, "the console", door, &self.server, false).await
            }
            Err(error) => Err(format!("[admin] {error:#}")),
        };
        (listener.as_ref().map(|listener| listener.address), result.err())
    }
}

impl Service for Server {
    async fn serve(self: Arc<Self>, stream: TcpStream, client: IpAddr) {
        let (Some(fleet), tls) = (self.fleet.upgrade(), self.tls.lock().clone()) else { return };
        edge::converse(stream, tls, client, "admin", async |request| {
            Ok(respond(&fleet, request, client).await)
        })
        .await;
    }
}

async fn respond(fleet: &Arc<Fleet>, request: Request<Incoming>, client: IpAddr) -> Response {
    let caller = guard::identify(fleet, request.headers(), client);
    let user = caller.as_ref().ok().and_then(|caller| caller.token.clone()).map(User);
    let mut response = route(fleet, request, caller).await.unwrap_or_else(|Refusal(status, why)| {
        let mut response = data(status, &json!({ "error": why }));
        if status == StatusCode::UNAUTHORIZED {
            response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        response
    });
    let headers =
        HEADERS.map(|(name, value)| (HeaderName::from_static(name), HeaderValue::from_static(value)));
    response.headers_mut().extend(headers);
    if let Some(user) = user {
        response.extensions_mut().insert(user);
    }
    response
}

async fn route(
    fleet: &Arc<Fleet>,
    request: Request<Incoming>,
    caller: Result<Caller, Refusal>,
) -> Result<Response, Refusal> {
    let path = request.uri().path().to_owned();
    if let Some(route) = path.strip_prefix("/api/v1/") {
        return Ok(data(StatusCode::OK, &api::respond(fleet, &caller?, route, request).await?));
    }
    if ![Method::GET, Method::HEAD].contains(request.method()) {
        return Err(Refusal(StatusCode::METHOD_NOT_ALLOWED, "this takes only GET".into()));
    }
    match (&*path, assets::find(&path)) {
        ("/healthz", _) => Ok(health(fleet, caller.is_ok())),
        ("/metrics", _) => {
            caller?;
            let text =
                metrics::render(&fleet.view.status(), &fleet.view.jobs.list(), &fleet.overview().await);
            Ok(whole(StatusCode::OK, "text/plain; version=0.0.4; charset=utf-8", text))
        }
        (_, Some((kind, text))) => Ok(whole(StatusCode::OK, kind, text)),
        (_, None) => Err(Refusal(StatusCode::NOT_FOUND, "there is no such page".into())),
    }
}

/// A link that is down is no fault of this agent's.
fn health(fleet: &Fleet, tells_why: bool) -> Response {
    let status = fleet.view.status();
    let problems = Vec::from_iter(status.errors().chain(status.stuck_shares()));
    let (code, word) = if problems.is_empty() {
        (StatusCode::OK, "ok")
    } else {
        (StatusCode::SERVICE_UNAVAILABLE, "failing")
    };
    data(code, &json!({ "status": word, "problems": tells_why.then_some(problems) }))
}

fn data(status: StatusCode, value: &Value) -> Response {
    whole(status, "application/json", format!("{value}\n"))
}

fn whole(status: StatusCode, kind: &'static str, body: impl Into<bytes::Bytes>) -> Response {
    let mut response = Response::new(web::full(body));
    *response.status_mut() = status;
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(kind));
    response
}
