//! Carries opendal's requests, to the one server that the administrator has named and to no other.

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt};
use http_body_util::BodyExt;
use hyper::{Request, Response, StatusCode, Uri, header};
use opendal::{
    Buffer, Builder, Error, ErrorKind, HttpBody, HttpTransport, HttpTransporter, OperationContext, Operator,
};

use crate::web::{self, Client};

/// Of an answer that is not a file's bytes, and so is held whole.
const MAX_ANSWER_BYTES: usize = 512 << 20;

struct Transport {
    client: Arc<Client>,
    server: Uri,
}

pub(super) fn operator(builder: impl Builder, server: &str, client: Arc<Client>) -> Result<Operator, String> {
    let transport =
        Transport { client, server: server.parse().map_err(|_| format!("{server} is not a server's URL"))? };
    let context = OperationContext::new().with_http_transport(HttpTransporter::new(transport));
    Ok(Operator::new(builder).map_err(|error| error.message().to_owned())?.with_context(context))
}

fn passing(why: impl ToString) -> Error {
    Error::new(ErrorKind::Unexpected, why.to_string()).set_temporary()
}

impl HttpTransport for Transport {
    async fn fetch(&self, request: Request<Buffer>) -> opendal::Result<Response<HttpBody>> {
        let place =
            |uri: &Uri| (uri.scheme().cloned(), uri.host().map(str::to_ascii_lowercase), web::port(uri));
        if place(request.uri()) != place(&self.server) {
            return Err(Error::new(ErrorKind::ConfigInvalid, "a request to another server has been stopped"));
        }
        let range =
            request.headers().get(header::RANGE).map(|range| range.as_bytes().starts_with(b"bytes=0-"));
        let response =
            self.client.send(request.map(|body| web::full(body.to_bytes()))).await.map_err(passing)?;
        let (status, mut total) = (response.status(), 0);
        let said = |what: &str| format!("the server answers {status}{what}");
        match status {
            StatusCode::OK if range == Some(false) => {
                Err(Error::new(ErrorKind::Unexpected, "the server does not take ranges"))
            }
            StatusCode::UNAUTHORIZED => Err(Error::new(ErrorKind::PermissionDenied, "")),
            StatusCode::NOT_IMPLEMENTED => Err(Error::new(ErrorKind::Unsupported, said(""))),
            StatusCode::TOO_MANY_REQUESTS => Err(passing(said(""))),
            _ if status.is_server_error() => Err(passing(said(""))),
            _ if status.is_redirection() => Err(Error::new(
                ErrorKind::Unexpected,
                said(", and no redirect is followed; check the URL and the region"),
            )),
            _ => Ok(response.map(|body| {
                let bytes = body.into_data_stream().map_err(|error| passing(web::root_cause(&error))).map(
                    move |bytes| {
                        total += bytes.as_ref().map_or(0, |bytes| bytes.len());
                        match range {
                            None if total > MAX_ANSWER_BYTES => {
                                Err(Error::new(ErrorKind::Unexpected, "the answer is too large"))
                            }
                            _ => bytes.map(Buffer::from),
                        }
                    },
                );
                HttpBody::new(bytes, None)
            })),
        }
    }
}
