//! An FTP server, through the library beneath opendal's service for that.
//!
//! The service itself would not do. It sends REST before PASV, so that some servers, rclone's among them, answer a read
//! of a range with the start of the file. It also cannot rename, and its listings lack names that begin with a dot.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::OptionFuture;
use futures_util::{StreamExt, stream};
use hyper::Uri;
use longhaul_lar::{Object, ObjectKind};
use parking_lot::Mutex;
use suppaftp::tokio::{AsyncRustlsConnector, AsyncRustlsFtpStream as Session};
use suppaftp::types::FileType;
use suppaftp::{FtpError, FtpResult, Mode, Status};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::ServerName;

use super::ftp_listing::{columns, facts};
use super::{Backend, LISTING_TIME, MAX_FOLDER_ENTRIES, PASSING, STEP_TIME, Upload, temporary, time_for};
use crate::remote::{Credentials, RemoteSettings};
use crate::web::{self, Feed, within};

const PIECE_BYTES: u64 = 256 << 10;
const MAX_LISTING_BYTES: u64 = 512 << 20;
const CLOSING_TIME: Duration = Duration::from_secs(5);
/// Servers allow a client only a few connections.
const CONCURRENCY: usize = 4;

pub(super) struct Server {
    server: Uri,
    user: String,
    password: String,
    idle: Idle,
}

#[derive(Clone, Default)]
struct Idle(Arc<Mutex<Vec<Session>>>);

impl Idle {
    fn keep(&self, session: Session) {
        let mut idle = self.0.lock();
        if idle.len() < CONCURRENCY {
            idle.push(session);
        }
    }
}

/// A file that is coming.
struct Transfer {
    session: Session,
    data: Box<dyn AsyncRead + Send + Unpin>,
    bytes_left: u64,
    idle: Idle,
}

impl Transfer {
    async fn next(mut self) -> io::Result<(Bytes, Option<Self>)> {
        let mut bytes = Vec::with_capacity(self.bytes_left.min(PIECE_BYTES) as usize);
        let count = (&mut self.data).take(self.bytes_left).read_buf(&mut bytes).await? as u64;
        self.bytes_left -= count;
        if count > 0 && self.bytes_left > 0 {
            return Ok((bytes.into(), Some(self)));
        }
        let Self { mut session, data, idle, .. } = self;
        drop(data);
        match command_within(CLOSING_TIME, session.read_response(Status::ClosingDataConnection)).await {
            Ok(_) => idle.keep(session),
            Err(error) if count == 0 => return Err(error),
            // It was cut short by us.
            Err(_) => {}
        }
        Ok((bytes.into(), None))
    }
}

async fn command<T>(work: impl Future<Output = FtpResult<T>>) -> io::Result<T> {
    command_within(STEP_TIME, work).await
}

async fn command_within<T>(time: Duration, work: impl Future<Output = FtpResult<T>>) -> io::Result<T> {
    let failure = |error: FtpError| {
        let kind = match &error {
            FtpError::UnexpectedResponse(response)
                if matches!(response.status.code(), 530 | 532 | 550 | 553) =>
            {
                ErrorKind::PermissionDenied
            }
            FtpError::UnexpectedResponse(response) if matches!(response.status.code(), 500 | 502) => {
                ErrorKind::Unsupported
            }
            FtpError::UnexpectedResponse(response) if response.status.code() >= 500 => ErrorKind::Other,
            _ => PASSING,
        };
        io::Error::new(kind, longhaul_lar::printable(error.to_string().trim()))
    };
    within(time, async { work.await.map_err(failure) }).await
}

/// FTP has one answer for what is missing and for what is shut.
fn as_absent(error: io::Error) -> io::Error {
    if error.kind() == ErrorKind::PermissionDenied {
        io::Error::new(ErrorKind::NotFound, error)
    } else {
        error
    }
}

type Parser = fn(&str) -> Option<(String, Object)>;

async fn read_listing(
    data: impl AsyncRead + Unpin,
    parse: Parser,
    max_entries: usize,
    max_bytes: u64,
) -> io::Result<Vec<(String, Object)>> {
    let mut data = BufReader::new(data).take(max_bytes + 1);
    let (mut entries, mut bytes) = (Vec::new(), Vec::new());
    loop {
        bytes.clear();
        if data.read_until(b'\n', &mut bytes).await.map_err(|error| io::Error::new(PASSING, error))? == 0 {
            return Ok(entries);
        }
        if data.limit() == 0 {
            return Err(io::Error::other(format!("the listing is longer than {} MiB", max_bytes >> 20)));
        }
        let line = String::from_utf8_lossy(&bytes);
        let line = line.strip_suffix('\n').unwrap_or(&line);
        let line = line.strip_suffix('\r').unwrap_or(line);
        if line.is_empty() || line.starts_with("total ") {
            continue;
        }
        match parse(line) {
            None => return Err(io::Error::other(format!("the listing has the line {line:.100?}"))),
            Some((name, _)) if name == "." || name == ".." => {}
            Some(_) if entries.len() == max_entries => {
                return Err(io::Error::other(format!("the folder has more than {max_entries} entries")));
            }
            Some(entry) => entries.push(entry),
        }
    }
}

impl Server {
    pub(super) fn new(settings: &RemoteSettings, credentials: &Credentials) -> Result<Self, String> {
        let [user, password] =
            [&credentials.user, &credentials.secret].map(|it| it.clone().unwrap_or("anonymous".into()));
        let server = settings.location.server.parse().map_err(|_| "it has no usable host and port")?;
        Ok(Self { server, user, password, idle: Idle::default() })
    }

    /// A session in which something has failed is not used again.
    async fn with_session<T>(&self, work: impl AsyncFnOnce(&mut Session) -> io::Result<T>) -> io::Result<T> {
        let mut session = self.session().await?;
        work(&mut session).await.inspect(|_| self.idle.keep(session))
    }

    async fn session(&self) -> io::Result<Session> {
        let idle = self.idle.0.lock().pop();
        if let Some(mut session) = idle
            && command(session.noop()).await.is_ok()
        {
            return Ok(session);
        }
        self.log_in().await
    }

    fn connector(&self) -> Option<TlsConnector> {
        (self.server.scheme_str() == Some("ftps")).then(|| Arc::new(web::tls()).into())
    }

    /// Connects to the server's own address, whichever one its answer names.
    async fn data_connection(&self, session: &mut Session) -> io::Result<TcpStream> {
        let address = session.get_ref().peer_addr()?.ip();
        let (verb, status) = if address.is_ipv6() {
            ("EPSV", Status::ExtendedPassiveMode)
        } else {
            ("PASV", Status::PassiveMode)
        };
        let answer = command(session.custom_command(verb, &[status])).await?.body;
        let numbers = answer
            .split(|byte| !byte.is_ascii_digit())
            .filter_map(|digits| std::str::from_utf8(digits).ok()?.parse::<u16>().ok());
        let port = match Vec::from_iter(numbers)[..] {
            [_, .., port] if address.is_ipv6() => port,
            [_, .., high @ ..256, low @ ..256] => high << 8 | low,
            _ => return Err(io::Error::other("the server names no port for data")),
        };
        within(STEP_TIME, TcpStream::connect((address, port))).await
    }

    async fn log_in(&self) -> io::Result<Session> {
        let host = self.server.host().unwrap_or_default();
        command(async {
            let mut session =
                Session::connect(format!("{host}:{}", self.server.port_u16().unwrap_or(21))).await?;
            if let Some(connector) = self.connector() {
                session = session.into_secure(AsyncRustlsConnector::from(connector), host).await?;
            }
            session.set_passive_nat_workaround(true);
            if session.get_ref().peer_addr().is_ok_and(|address| address.is_ipv6()) {
                session.set_mode(Mode::ExtendedPassive);
            }
            session.login(&self.user, &self.password).await?;
            session.transfer_type(FileType::Binary).await.map(|()| session)
        })
        .await
    }

    async fn shift(&self, from: &str, to: &str, replaces: Option<&Object>) -> io::Result<()> {
        self.expect(to, replaces).await?;
        self.with_session(async |session| command(session.rename(format!("/{from}"), format!("/{to}"))).await)
            .await
    }
}

impl Backend for Server {
    async fn read(&self, path: &str, range: Range<u64>) -> io::Result<Feed> {
        let mut session = self.session().await?;
        let data = self.data_connection(&mut session).await?;
        if range.start > 0 {
            command(session.resume_transfer(range.start as usize)).await?;
        }
        command(session.custom_command(format!("RETR /{path}"), &[Status::AboutToSend, Status::AlreadyOpen]))
            .await
            .map_err(as_absent)?;
        let data: Box<dyn AsyncRead + Send + Unpin> = match self.connector() {
            Some(connector) => {
                let name = ServerName::try_from(self.server.host().unwrap_or_default().to_owned())
                    .map_err(io::Error::other)?;
                Box::new(within(STEP_TIME, connector.connect(name, data)).await?)
            }
            None => Box::new(data),
        };
        let transfer =
            Transfer { session, data, bytes_left: range.end - range.start, idle: self.idle.clone() };
        let next = async |transfer: Option<Transfer>| {
            OptionFuture::from(transfer.map(Transfer::next)).await.transpose()
        };
        Ok(stream::try_unfold(Some(transfer), next).boxed())
    }

    fn concurrency(&self) -> usize {
        CONCURRENCY
    }

    async fn list(&self, folder: &str) -> io::Result<Vec<(String, Object)>> {
        let list = async |session: &mut Session| {
            // First, since some servers list a folder that is missing or shut as empty.
            command(session.cwd(format!("/{folder}"))).await.map_err(as_absent)?;
            let features = command(session.feat()).await.unwrap_or_default();
            let has_facts = features.keys().any(|name| name.to_ascii_uppercase().starts_with("MLS"));
            let (verb, parse): (_, Parser) = if has_facts { ("MLSD", facts) } else { ("LIST -a", columns) };
            // The library's own listings have no bound.
            let opening = session.custom_data_command(verb, &[Status::AboutToSend, Status::AlreadyOpen]);
            let (_, mut data) = command_within(LISTING_TIME, opening).await?;
            let reading = read_listing(&mut data, parse, MAX_FOLDER_ENTRIES, MAX_LISTING_BYTES);
            let entries = within(LISTING_TIME, reading).await?;
            command(session.close_data_connection(data)).await.map(|()| entries)
        };
        self.with_session(list).await
    }

    async fn is_unlisted(&self, path: &str) -> io::Result<bool> {
        let is_there = |result: io::Result<()>| match result {
            Err(error)
                if matches!(
                    error.kind(),
                    ErrorKind::PermissionDenied | ErrorKind::Unsupported | ErrorKind::Other
                ) =>
            {
                Ok(false)
            }
            result => result.map(|()| true),
        };
        let ask = async |session: &mut Session| {
            // Some servers answer "busy" for the size of what they do not have.
            let size = within(STEP_TIME, async { Ok(session.size(format!("/{path}")).await) }).await?;
            Ok(size.is_ok() || is_there(command(session.cwd(format!("/{path}"))).await)?)
        };
        self.with_session(ask).await
    }

    async fn stat(&self, _: &str) -> io::Result<Option<Object>> {
        Err(ErrorKind::Unsupported.into())
    }

    async fn put(&self, path: &str, mut bytes: Upload, replaces: Option<&Object>) -> io::Result<()> {
        let temporary = format!("/{}", temporary(path));
        let put = self.with_session(async |session| {
            let mut stream = command(session.put_with_stream(&temporary)).await?;
            while let Some(piece) = bytes.next(PIECE_BYTES)? {
                within(time_for(PIECE_BYTES), stream.write_all(&piece)).await?;
            }
            command(session.finalize_put_stream(stream)).await
        });
        let put = async {
            put.await?;
            self.shift(&temporary[1..], path, replaces).await
        }
        .await;
        if put.is_err() {
            self.with_session(async |session| command(session.rm(&temporary)).await).await.ok();
        }
        put
    }

    async fn make_folder(&self, path: &str) -> io::Result<()> {
        self.with_session(async |session| command(session.mkdir(format!("/{path}"))).await).await
    }

    async fn remove(&self, path: &str, object: &Object) -> io::Result<()> {
        self.expect(path, Some(object)).await?;
        let remove = async |session: &mut Session| match object.kind {
            ObjectKind::Folder => command(session.rmdir(format!("/{path}"))).await,
            _ => command(session.rm(format!("/{path}"))).await,
        };
        self.with_session(remove).await
    }

    async fn rename(
        &self,
        from: &str,
        object: &Object,
        to: &str,
        replaces: Option<&Object>,
    ) -> io::Result<()> {
        self.expect(from, Some(object)).await?;
        self.shift(from, to, replaces).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_listing_is_bounded_in_entries_and_in_bytes() {
        let listing = b"type=cdir; .\r\ntype=dir; a\r\n\r\ntype=dir; b".as_slice();
        let entries = read_listing(listing, facts, 2, listing.len() as u64).await.unwrap();
        assert_eq!(Vec::from_iter(entries.into_iter().map(|(name, _)| name)), ["a", "b"]);
        let crowded = read_listing(listing, facts, 1, 1 << 20).await.unwrap_err();
        assert!(crowded.to_string().contains("more than 1 entries"), "{crowded}");
        let endless = read_listing(tokio::io::repeat(b'x'), facts, 2, 1 << 20).await.unwrap_err();
        assert!(endless.to_string().contains("longer than 1 MiB"), "{endless}");
    }
}
