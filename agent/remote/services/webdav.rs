//! A WebDAV server. Changes are sent directly, since opendal would hold a whole file in memory, sets no conditions, and
//! cannot move a folder.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use data_encoding::BASE64;
use futures_util::stream;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Frame;
use hyper::{Request, StatusCode, header};
use longhaul_lar::{Object, ObjectKind};
use opendal::Operator;
use opendal::services::Webdav;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::dal::{self, describe, entries, step};
use super::transport;
use super::{Backend, PASSING, STEP_TIME, Upload, changed, denied, temporary, time_for};
use crate::remote::{Credentials, RemoteSettings};
use crate::web::{self, Body, Client, Feed, within};

const ENCODED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const FRAME_BYTES: u64 = 256 << 10;
/// A server may have to copy what it moves.
const MOVE_TIME: Duration = Duration::from_secs(600);

pub(super) struct Server {
    operator: Operator,
    client: Arc<Client>,
    server: String,
    /// The published folder.
    top: String,
    authorization: Option<String>,
}

impl Server {
    pub(super) fn new(settings: &RemoteSettings, credentials: &Credentials) -> Result<Self, String> {
        let (server, client) = (settings.location.server.clone(), Arc::<Client>::default());
        let builder = Webdav::default().endpoint(&server);
        let (builder, authorization) = match credentials {
            Credentials { token: Some(token), .. } => (builder.token(token), Some(format!("Bearer {token}"))),
            Credentials { user: Some(user), secret: Some(secret), .. } => {
                let pair = BASE64.encode(format!("{user}:{secret}").as_bytes());
                (builder.username(user).password(secret), Some(format!("Basic {pair}")))
            }
            _ => (builder, None),
        };
        Ok(Self {
            operator: transport::operator(builder, &server, client.clone())?,
            client,
            server,
            top: settings.location.prefix.trim_end_matches('/').into(),
            authorization,
        })
    }

    fn url(&self, path: &str, object: Option<&Object>) -> String {
        let end = if object.is_some_and(|it| it.kind == ObjectKind::Folder) { "/" } else { "" };
        format!("{}/{}{end}", self.server, utf8_percent_encode(path, ENCODED))
    }

    async fn send(
        &self,
        method: &str,
        url: &str,
        headers: &[(&str, String)],
        body: Body,
        time: Duration,
    ) -> io::Result<()> {
        let request = Request::builder().method(method).uri(url);
        let request =
            self.authorization.iter().fold(request, |it, value| it.header(header::AUTHORIZATION, value));
        let request = headers.iter().fold(request, |it, (name, value)| it.header(*name, value));
        let sending = async {
            let sent = self.client.send(request.body(body).map_err(io::Error::other)?).await;
            sent.map_err(|error| io::Error::new(PASSING, error))
        };
        let status = within(time, sending).await?.status();
        let refusal = |kind| Err(io::Error::new(kind, format!("the server answers {status} to {method}")));
        match status {
            StatusCode::OK | StatusCode::CREATED | StatusCode::NO_CONTENT => Ok(()),
            StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => Err(denied()),
            StatusCode::PRECONDITION_FAILED => Err(changed()),
            StatusCode::INSUFFICIENT_STORAGE => refusal(ErrorKind::StorageFull),
            _ if status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS => refusal(PASSING),
            _ => refusal(ErrorKind::Other),
        }
    }

    async fn look(&self, path: &str) -> io::Result<Option<Object>> {
        let stat = async |end: &str| step(STEP_TIME, self.operator.stat(&format!("/{path}{end}"))).await;
        let found = match stat("").await {
            // Some servers redirect a folder's name to the same with a slash.
            Err(error) if error.kind() == ErrorKind::Other => stat("/").await.map_err(|_| error),
            found => found,
        };
        match found {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            found => Ok(Some(describe(&found?))),
        }
    }

    async fn shift(
        &self,
        from: &str,
        object: &Object,
        to: &str,
        replaces: Option<&Object>,
    ) -> io::Result<()> {
        let (from, url) = (self.url(from, Some(object)), self.url(to, Some(object)));
        let mut headers = vec![
            ("destination", url.clone()),
            ("overwrite", if replaces.is_some() { "T" } else { "F" }.into()),
        ];
        let condition =
            replaces.and_then(|it| it.tag.as_ref()).map(|tag| ("if", format!("<{url}> ([{tag}])")));
        headers.extend(condition);
        loop {
            self.expect(to, replaces).await?;
            match self.send("MOVE", &from, &headers, web::full(""), MOVE_TIME).await {
                // Some servers refuse any condition that names no lock.
                Err(error)
                    if error.kind() == ErrorKind::AlreadyExists
                        && headers.pop_if(|it| it.0 == "if").is_some() => {}
                result => return result,
            }
        }
    }
}

impl Backend for Server {
    async fn read(&self, path: &str, range: Range<u64>) -> io::Result<Feed> {
        dal::read(&self.operator, path, range).await
    }

    async fn list(&self, folder: &str) -> io::Result<Vec<(String, Object)>> {
        let steps =
            |path: &str| Vec::from_iter(path.split('/').filter(|it| !it.is_empty()).map(String::from));
        let (depth, mut names, mut is_there) = (steps(folder).len(), Vec::new(), false);
        for (path, object) in entries(&self.operator, folder).await? {
            // Some servers give whole URLs, and some their own spelling of the folder.
            let is_url = path.starts_with("http://") || path.starts_with("https://");
            match steps(&path).get(depth + if is_url { 2 } else { 0 }..) {
                Some([]) => is_there = object.kind == ObjectKind::Folder,
                Some([name]) => names.push((name.clone(), object)),
                _ => return Err(io::Error::other("the listing has a path from elsewhere")),
            }
        }
        // opendal makes an empty listing of "not found". A real one has the folder itself.
        if is_there {
            Ok(names)
        } else {
            Err(io::Error::new(ErrorKind::NotFound, "the server has no such folder"))
        }
    }

    async fn stat(&self, path: &str) -> io::Result<Option<Object>> {
        match self.look(path).await? {
            // A front that has lost its server says the same of everything.
            None if self.look(&self.top).await?.is_none() => {
                Err(io::Error::other("the server has lost the published folder"))
            }
            found => Ok(found),
        }
    }

    async fn probe(&self, top: &str) -> io::Result<()> {
        self.look(top).await?.map(drop).ok_or(ErrorKind::NotFound.into())
    }

    /// Under another name first, since a server may show a file while it is being written.
    async fn put(&self, path: &str, mut bytes: Upload, replaces: Option<&Object>) -> io::Result<()> {
        let (temporary, size) = (temporary(path), bytes.size);
        let frames =
            std::iter::from_fn(move || bytes.next(FRAME_BYTES).map(|it| it.map(Frame::data)).transpose());
        let (url, body) = (self.url(&temporary, None), BodyExt::boxed(StreamBody::new(stream::iter(frames))));
        let put = async {
            self.send("PUT", &url, &[("content-length", size.to_string())], body, time_for(size)).await?;
            self.shift(&temporary, &Object::default(), path, replaces).await
        };
        let put = put.await;
        if put.is_err() {
            self.send("DELETE", &url, &[], web::full(""), STEP_TIME).await.ok();
        }
        put
    }

    async fn make_folder(&self, path: &str) -> io::Result<()> {
        self.send("MKCOL", &self.url(path, Some(&Object::folder())), &[], web::full(""), STEP_TIME).await
    }

    async fn remove(&self, path: &str, object: &Object) -> io::Result<()> {
        self.expect(path, Some(object)).await?;
        let tag = object.tag.iter().filter(|tag| tag.starts_with('"'));
        let condition = Vec::from_iter(tag.map(|tag| ("if-match", tag.clone())));
        self.send("DELETE", &self.url(path, Some(object)), &condition, web::full(""), STEP_TIME).await
    }

    async fn rename(
        &self,
        from: &str,
        object: &Object,
        to: &str,
        replaces: Option<&Object>,
    ) -> io::Result<()> {
        self.expect(from, Some(object)).await?;
        self.shift(from, object, to, replaces).await
    }
}
