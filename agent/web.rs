//! HTTP bodies, and the client for the proxy and for sources that are services. The client follows no redirect and uses
//! no proxy.

use std::error::Error;
use std::io;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use bytes::Bytes;
use http_body_util::combinators::BoxBody;
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper::{Request, Response, Uri};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::{self, connect::HttpConnector};
use hyper_util::rt::{TokioExecutor, TokioTimer};
use tokio::sync::mpsc;
use tokio_rustls::rustls::{ClientConfig, RootCertStore, crypto};

const CONNECT_TIME: Duration = Duration::from_secs(8);
const IDLE_TIME: Duration = Duration::from_secs(30);
const MAX_IDLE_CONNECTIONS: usize = 32;

pub(crate) type Body = BoxBody<Bytes, io::Error>;

pub(crate) type Feed = futures_util::stream::BoxStream<'static, io::Result<Bytes>>;

pub(crate) fn full(bytes: impl Into<Bytes>) -> Body {
    Full::new(bytes.into()).map_err(|never| match never {}).boxed()
}

/// A body that ends with its sender, and is cut short by an error. http-body-util's own can lose its last frame.
pub(crate) fn channel() -> (mpsc::Sender<io::Result<Bytes>>, Body) {
    let (sender, mut receiver) = mpsc::channel(1);
    let frames =
        futures_util::stream::poll_fn(move |context| receiver.poll_recv(context).map_ok(Frame::data));
    (sender, StreamBody::new(frames).boxed())
}

/// It trusts the system's authorities, or those in `SSL_CERT_FILE`.
pub(crate) fn tls() -> ClientConfig {
    static CONFIG: LazyLock<ClientConfig> = LazyLock::new(|| {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        #[allow(deprecated, reason = "deprecated only for its lack of a post-quantum key exchange")]
        let builder = ClientConfig::builder_with_provider(Arc::new(crypto::ring::default_provider()));
        let builder = builder.with_safe_default_protocol_versions().expect("ring has them all");
        builder.with_root_certificates(roots).with_no_client_auth()
    });
    CONFIG.clone()
}

type Pool = legacy::Client<HttpsConnector<HttpConnector>, Body>;

/// It costs nothing until it is used.
pub(crate) struct Client(LazyLock<Pool>);

impl Default for Client {
    fn default() -> Self {
        Self(LazyLock::new(|| {
            let mut tcp = HttpConnector::new();
            tcp.enforce_http(false);
            tcp.set_nodelay(true);
            tcp.set_connect_timeout(Some(CONNECT_TIME));
            let connector =
                HttpsConnectorBuilder::new().with_tls_config(tls()).https_or_http().enable_http1();
            legacy::Client::builder(TokioExecutor::new())
                .pool_timer(TokioTimer::new())
                .pool_idle_timeout(IDLE_TIME)
                .pool_max_idle_per_host(MAX_IDLE_CONNECTIONS)
                .build(connector.wrap_connector(tcp))
        }))
    }
}

impl Client {
    /// The caller bounds the wait.
    pub(crate) async fn send(&self, request: Request<Body>) -> io::Result<Response<Incoming>> {
        self.0.request(request).await.map_err(|error| io::Error::other(root_cause(&error)))
    }
}

pub(crate) async fn within<T>(time: Duration, work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    let late = || io::Error::new(io::ErrorKind::TimedOut, format!("no answer within {} s", time.as_secs()));
    tokio::time::timeout(time, work).await.unwrap_or_else(|_| Err(late()))
}

/// The URL's own, or that of its scheme.
pub(crate) fn port(uri: &Uri) -> u16 {
    uri.port_u16().unwrap_or(if uri.scheme_str() == Some("https") { 443 } else { 80 })
}

/// The innermost error's message, since the layers above it say only that something has failed.
pub(crate) fn root_cause(error: &(dyn Error + 'static)) -> String {
    error.source().map_or_else(|| longhaul_lar::printable(&error.to_string()), root_cause)
}
