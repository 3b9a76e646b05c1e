//! One client's connection: TLS if there is a certificate, and then HTTP/1.1, with each request in the access log.

use std::net::IpAddr;
use std::time::Duration;

use http_body_util::BodyExt;
use hyper::Request;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::TcpStream;
use tokio::task::JoinError;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use super::Response;
use crate::logging::{Access, User};

/// For a TLS handshake, and for the head of each request.
const HEAD_TIME: Duration = Duration::from_secs(30);
const MAX_BUFFER_BYTES: usize = 64 << 10;
/// A client that takes nothing for this long is dropped.
pub(super) const STALL_TIME: Duration = Duration::from_secs(300);

/// `protocol` is for the log, which also names the [`User`] among a response's extensions.
pub(crate) async fn converse<F: Future<Output = Result<Response, JoinError>>>(
    stream: TcpStream,
    tls: Option<TlsAcceptor>,
    client: IpAddr,
    protocol: &'static str,
    respond: impl Fn(Request<Incoming>) -> F,
) {
    rustix::net::sockopt::set_tcp_user_timeout(&stream, STALL_TIME.as_millis() as u32).ok();
    let service = hyper::service::service_fn(|request: Request<Incoming>| {
        let access = Access::begin(protocol, client, request.method().as_str());
        let access = access.map(|access| access.of(request.uri().to_string()));
        let response = respond(request);
        async move { response.await.map(|response| logged(response, access)) }
    });
    let mut builder = http1::Builder::new();
    builder
        .timer(TokioTimer::new())
        .header_read_timeout(HEAD_TIME)
        .max_buf_size(MAX_BUFFER_BYTES)
        .half_close(true);
    match tls {
        None => drop(builder.serve_connection(TokioIo::new(stream), service).await),
        Some(tls) => {
            if let Ok(Ok(stream)) = timeout(HEAD_TIME, tls.accept(stream)).await {
                builder.serve_connection(TokioIo::new(stream), service).await.ok();
            }
        }
    }
}

/// The line is written when the body has been sent, or given up.
fn logged(response: Response, access: Option<Access>) -> Response {
    let Some(mut access) = access else { return response };
    access.status = Some(response.status().as_u16().into());
    access.user = response.extensions().get::<User>().cloned();
    // Unlike `map_frame`, this leaves the body's length known.
    response.map(|body| {
        body.inspect_frame(move |frame| access.count(frame.data_ref().map_or(0, |it| it.len()))).boxed()
    })
}
