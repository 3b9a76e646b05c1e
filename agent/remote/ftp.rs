//! An FTP server. Changes are sent directly, since opendal cannot rename, and stages files in the server's top folder.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use hyper::Uri;
use longhaul_lar::{Object, ObjectKind};
use opendal::Operator;
use opendal::services::Ftp;
use suppaftp::tokio::{AsyncRustlsConnector, AsyncRustlsFtpStream as Session};
use suppaftp::types::FileType;
use suppaftp::{FtpError, FtpResult};
use tokio::io::AsyncWriteExt;

use super::service::{Backend, PASSING, STEP_TIME, Upload, entries, temporary, time_for, within};
use super::{Credentials, RemoteSettings};
use crate::web;

const PIECE_BYTES: u64 = 256 << 10;

pub(super) struct Server {
    operator: Operator,
    server: Uri,
    user: String,
    password: String,
}

async fn command<T>(work: impl Future<Output = FtpResult<T>>) -> io::Result<T> {
    let failure = |error: FtpError| {
        let kind = match &error {
            FtpError::UnexpectedResponse(response)
                if matches!(response.status.code(), 530 | 532 | 550 | 553) =>
            {
                ErrorKind::PermissionDenied
            }
            FtpError::UnexpectedResponse(response) if response.status.code() >= 500 => ErrorKind::Other,
            _ => PASSING,
        };
        io::Error::new(kind, longhaul_lar::printable(error.to_string().trim()))
    };
    within(STEP_TIME, async { work.await.map_err(failure) }).await
}

impl Server {
    pub(super) fn new(settings: &RemoteSettings, credentials: &Credentials) -> Result<Self, String> {
        let [user, password] =
            [&credentials.user, &credentials.secret].map(|it| it.clone().unwrap_or("anonymous".into()));
        // With no root of its own, since it would make one that is missing.
        let builder = Ftp::default().endpoint(&settings.location.server).user(&user).password(&password);
        let operator = Operator::new(builder).map_err(|error| error.message().to_owned())?;
        let server = settings.location.server.parse().map_err(|_| "it has no usable host and port")?;
        Ok(Self { operator, server, user, password })
    }

    async fn session(&self) -> io::Result<Session> {
        let host = self.server.host().unwrap_or_default();
        command(async {
            let mut session =
                Session::connect(format!("{host}:{}", self.server.port_u16().unwrap_or(21))).await?;
            if self.server.scheme_str() == Some("ftps") {
                let connector = tokio_rustls::TlsConnector::from(Arc::new(web::tls()));
                session = session.into_secure(AsyncRustlsConnector::from(connector), host).await?;
            }
            session.login(&self.user, &self.password).await?;
            session.transfer_type(FileType::Binary).await.map(|()| session)
        })
        .await
    }
}

impl Backend for Server {
    fn operator(&self) -> &Operator {
        &self.operator
    }

    async fn list(&self, folder: &str) -> io::Result<Vec<(String, Object)>> {
        let name = |path: &str| path.trim_end_matches('/').rsplit('/').next().unwrap_or_default().to_owned();
        let entries =
            entries(&self.operator, folder).await?.into_iter().map(|(path, object)| (name(&path), object));
        let names = Vec::from_iter(entries.filter(|(name, _)| !matches!(&**name, "." | "..")));
        // Some servers list a folder that is missing or shut as empty.
        if names.is_empty() {
            let entered = command(self.session().await?.cwd(format!("/{folder}"))).await;
            entered.map_err(|error| match error.kind() {
                ErrorKind::PermissionDenied => io::Error::new(ErrorKind::NotFound, error),
                _ => error,
            })?;
        }
        Ok(names)
    }

    async fn stat(&self, _: &str) -> io::Result<Option<Object>> {
        Err(ErrorKind::Unsupported.into())
    }

    async fn put(&self, path: &str, mut bytes: Upload, replaces: Option<&Object>) -> io::Result<()> {
        let (mut session, temporary) = (self.session().await?, format!("/{}", temporary(path)));
        let put = async {
            let mut stream = command(session.put_with_stream(&temporary)).await?;
            while let Some(piece) = bytes.next(PIECE_BYTES)? {
                within(time_for(PIECE_BYTES), stream.write_all(&piece)).await?;
            }
            command(session.finalize_put_stream(stream)).await?;
            self.expect(path, replaces).await?;
            command(session.rename(&temporary, &format!("/{path}"))).await
        };
        let put = put.await;
        if put.is_err() {
            command(session.rm(&temporary)).await.ok();
        }
        put
    }

    async fn make_folder(&self, path: &str) -> io::Result<()> {
        command(self.session().await?.mkdir(format!("/{path}"))).await
    }

    async fn remove(&self, path: &str, object: &Object) -> io::Result<()> {
        let (mut session, whole) = (self.session().await?, format!("/{path}"));
        self.expect(path, Some(object)).await?;
        if object.kind == ObjectKind::Folder {
            command(session.rmdir(whole)).await
        } else {
            command(session.rm(whole)).await
        }
    }

    async fn rename(&self, from: &str, _: &Object, to: &str, replaces: Option<&Object>) -> io::Result<()> {
        let mut session = self.session().await?;
        self.expect(to, replaces).await?;
        command(session.rename(format!("/{from}"), format!("/{to}"))).await
    }
}
