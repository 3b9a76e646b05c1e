//! Makes a protocol a share's source: blocking calls, retries, time limits, and telling an outage from one bad path.

mod dal;
mod ftp;
mod ftp_listing;
#[cfg(test)]
mod fuzz;
mod s3;
mod transport;
mod webdav;

use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use bytes::{Buf, Bytes};
use futures_util::TryStreamExt;
use longhaul_lar::{Hash, Object, ObjectKind, Ownership, Remote};
use tokio::runtime::{Builder, Runtime};
use tokio::sync::Notify;

use crate::remote::{Credentials, Protocol, RemoteSettings};
use crate::web::{Feed, within};

const CONCURRENCY: usize = 16;
/// For an answer, or the next bytes of a file.
const STEP_TIME: Duration = Duration::from_secs(30);
/// A server may give a whole large folder as one page.
const LISTING_TIME: Duration = Duration::from_secs(120);
const MAX_FOLDER_ENTRIES: usize = 5_000_000;
const RESTS: [Duration; 3] =
    [Duration::from_millis(100), Duration::from_millis(400), Duration::from_millis(1500)];
/// An upload or a copy that is slower than this has stalled.
const LEAST_BYTES_PER_SECOND: u64 = 32 << 10;
/// The kind of a failure that is worth another try.
const PASSING: ErrorKind = ErrorKind::ResourceBusy;

/// A runtime of its own, so that signing and decrypting never hold up the peers' threads.
static RUNTIME: LazyLock<io::Result<Runtime>> = LazyLock::new(|| {
    Builder::new_multi_thread().worker_threads(2).thread_name("remote").enable_all().build()
});

/// What differs between protocols. Paths are from the top of the server or the bucket, with no `/` at either end.
trait Backend: Send + Sync + 'static {
    /// It may fail as late as with its first bytes.
    async fn read(&self, path: &str, range: Range<u64>) -> io::Result<Feed>;

    fn concurrency(&self) -> usize {
        CONCURRENCY
    }

    async fn list(&self, folder: &str) -> io::Result<Vec<(String, Object)>>;

    /// If it fails with `Unsupported`, the folder is listed instead.
    async fn stat(&self, path: &str) -> io::Result<Option<Object>>;

    async fn is_unlisted(&self, _path: &str) -> io::Result<bool> {
        Ok(false)
    }

    /// Whether the service answers at all.
    async fn probe(&self, top: &str) -> io::Result<()> {
        self.list(top).await.map(drop)
    }

    async fn put(&self, path: &str, bytes: Upload, replaces: Option<&Object>) -> io::Result<()>;

    async fn make_folder(&self, path: &str) -> io::Result<()>;

    async fn remove(&self, path: &str, object: &Object) -> io::Result<()>;

    async fn rename(
        &self,
        from: &str,
        object: &Object,
        to: &str,
        replaces: Option<&Object>,
    ) -> io::Result<()>;

    /// Checks that the path is as `expected`, since a service may take no conditions. Call it just before a change.
    async fn expect(&self, path: &str, expected: Option<&Object>) -> io::Result<()> {
        let found = match self.stat(path).await {
            Err(error) if error.kind() == ErrorKind::Unsupported => {
                let (folder, name) = split(path);
                self.list(folder).await?.into_iter().find(|it| it.0 == name).map(|it| it.1)
            }
            found => found?,
        };
        if found.as_ref() == expected { Ok(()) } else { Err(changed()) }
    }
}

/// Tries again after each passing failure. When it gives up, the error is no longer a passing one.
async fn retrying<T>(work: impl AsyncFn() -> io::Result<T>) -> io::Result<T> {
    let mut rests = RESTS.into_iter();
    loop {
        match (work().await, rests.next()) {
            (Err(error), Some(rest)) if error.kind() == PASSING => tokio::time::sleep(rest).await,
            (Err(error), None) if error.kind() == PASSING => return Err(io::Error::other(error)),
            (result, _) => return result,
        }
    }
}

fn changed() -> io::Error {
    io::Error::new(ErrorKind::AlreadyExists, "it has just been changed at the service")
}

fn split(path: &str) -> (&str, &str) {
    path.rsplit_once('/').unwrap_or(("", path))
}

/// A temporary name beside a path, which is never published. An attempt that is repeated finds its own.
fn temporary(path: &str) -> String {
    let name = format!("{}{:.16}", longhaul_lar::TEMPORARY_PREFIX, Hash::of(path.as_bytes()).to_string());
    format!("{}/{name}", split(path).0).trim_start_matches('/').into()
}

fn time_for(bytes: u64) -> Duration {
    STEP_TIME + Duration::from_secs(bytes / LEAST_BYTES_PER_SECOND)
}

fn denied() -> io::Error {
    io::Error::new(
        ErrorKind::PermissionDenied,
        "the service denies access; check the credentials and their rights",
    )
}

/// The bytes of a file that is to be put.
struct Upload {
    file: Option<File>,
    size: u64,
    offset: u64,
}

impl Upload {
    fn next(&mut self, most: u64) -> io::Result<Option<Bytes>> {
        let Some(file) = self.file.as_ref().filter(|_| self.offset < self.size) else { return Ok(None) };
        let mut bytes = vec![0; most.min(self.size - self.offset) as usize];
        tokio::task::block_in_place(|| file.read_exact_at(&mut bytes, self.offset))?;
        self.offset += bytes.len() as u64;
        Ok(Some(bytes.into()))
    }
}

pub(super) fn open(settings: &RemoteSettings, credentials: &Credentials) -> Result<Arc<dyn Remote>, String> {
    Ok(match settings.location.protocol {
        Protocol::S3 => Service::shared(settings, credentials, s3::Bucket::new(settings, credentials)?),
        Protocol::WebDav => {
            Service::shared(settings, credentials, webdav::Server::new(settings, credentials)?)
        }
        Protocol::Ftp => Service::shared(settings, credentials, ftp::Server::new(settings, credentials)?),
    })
}

struct Service<B> {
    backend: B,
    settings: RemoteSettings,
    fingerprint: Hash,
    interrupted: Arc<Notify>,
}

fn block_on<T>(interrupted: &Notify, work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    let runtime = RUNTIME.as_ref().map_err(|error| io::Error::new(Object::OUTAGE, error.to_string()))?;
    runtime.block_on(async {
        tokio::select! {
            result = work => result,
            () = interrupted.notified() => Err(io::Error::new(Object::OUTAGE, "the share is stopping")),
        }
    })
}

impl<B: Backend> Service<B> {
    fn shared(settings: &RemoteSettings, credentials: &Credentials, backend: B) -> Arc<dyn Remote> {
        let Credentials { user, secret, token } = credentials;
        let fingerprint = Hash::of(format!("{settings:?} {user:?} {secret:?} {token:?}").as_bytes());
        Arc::new(Self { backend, settings: settings.clone(), fingerprint, interrupted: Arc::default() })
    }

    /// opendal would take a name that ends in a space for the one without it.
    fn path(&self, path: &[u8]) -> io::Result<String> {
        let text = std::str::from_utf8(path)
            .ok()
            .filter(|it| it.trim_end() == *it && !it.contains(char::is_control));
        let why = "a name at a service must be UTF-8, with no control character and no space at its end";
        let text = text.ok_or_else(|| io::Error::new(ErrorKind::PermissionDenied, why))?;
        Ok(format!("{}{text}", self.settings.location.prefix).trim_end_matches('/').into())
    }

    fn call<T>(&self, work: impl AsyncFn() -> io::Result<T>) -> io::Result<T> {
        block_on(&self.interrupted, async {
            let error = match retrying(work).await {
                Err(error) => error,
                done => return done,
            };
            let is_an_answer = matches!(
                error.kind(),
                ErrorKind::NotFound
                    | ErrorKind::Unsupported
                    | ErrorKind::AlreadyExists
                    | ErrorKind::UnexpectedEof
            );
            if is_an_answer || within(STEP_TIME, self.backend.probe(&self.path(b"")?)).await.is_ok() {
                return Err(error);
            }
            Err(io::Error::new(Object::OUTAGE, error.to_string()))
        })
    }
}

impl<B: Backend> Remote for Service<B> {
    fn address(&self) -> String {
        self.settings.location.to_string()
    }

    fn fingerprint(&self) -> Hash {
        self.fingerprint
    }

    fn ownership(&self) -> Ownership {
        self.settings.ownership
    }

    fn concurrency(&self) -> usize {
        self.backend.concurrency()
    }

    fn list(&self, folder: &[u8]) -> io::Result<Vec<(Vec<u8>, Object)>> {
        let folder = self.path(folder)?;
        let usable = |(name, object): (String, Object)| match self.path(name.as_bytes()) {
            Ok(_) if !name.contains(char::REPLACEMENT_CHARACTER) => (name.into(), object),
            _ => (name.into(), Object { kind: ObjectKind::Other, ..object }),
        };
        Ok(self.call(async || self.backend.list(&folder).await)?.into_iter().map(usable).collect())
    }

    fn stat(&self, path: &[u8]) -> io::Result<Option<Object>> {
        let Ok(path) = self.path(path) else { return Ok(None) };
        self.call(async || self.backend.stat(&path).await)
    }

    fn is_unlisted(&self, path: &[u8]) -> io::Result<bool> {
        let Ok(path) = self.path(path) else { return Ok(false) };
        self.call(async || self.backend.is_unlisted(&path).await)
    }

    fn read(&self, path: &[u8], range: Range<u64>) -> io::Result<Box<dyn Read>> {
        let path = self.path(path)?;
        let (stream, rest) = self.call(async || {
            let mut stream = self.backend.read(&path, range.clone()).await?;
            within(STEP_TIME, stream.try_next()).await.map(|first| (stream, first.unwrap_or_default()))
        })?;
        Ok(Box::new(Download { stream: Some(stream), rest, interrupted: self.interrupted.clone() }))
    }

    fn put(&self, path: &[u8], file: Option<&File>, size: u64, replaces: Option<&Object>) -> io::Result<()> {
        let path = self.path(path)?;
        self.call(async || {
            let upload = Upload { file: file.map(File::try_clone).transpose()?, size, offset: 0 };
            self.backend.put(&path, upload, replaces).await
        })
    }

    fn make_folder(&self, path: &[u8]) -> io::Result<()> {
        let path = self.path(path)?;
        self.call(async || self.backend.make_folder(&path).await)
    }

    fn remove(&self, path: &[u8], object: &Object) -> io::Result<()> {
        let path = self.path(path)?;
        self.call(async || self.backend.remove(&path, object).await)
    }

    fn rename(&self, from: &[u8], object: &Object, to: &[u8], replaces: Option<&Object>) -> io::Result<()> {
        let (from, to) = (self.path(from)?, self.path(to)?);
        self.call(async || self.backend.rename(&from, object, &to, replaces).await)
    }

    fn interrupt(&self) {
        self.interrupted.notify_waiters();
    }
}

struct Download {
    stream: Option<Feed>,
    rest: Bytes,
    interrupted: Arc<Notify>,
}

impl Read for Download {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        while let Some(stream) = self.stream.as_mut().filter(|_| self.rest.is_empty()) {
            match block_on(&self.interrupted, within(STEP_TIME, stream.try_next()))? {
                Some(bytes) => self.rest = bytes,
                None => break,
            }
        }
        let count = out.len().min(self.rest.len());
        self.rest.copy_to_slice(&mut out[..count]);
        Ok(count)
    }
}

impl Drop for Download {
    fn drop(&mut self) {
        let _inside = RUNTIME.as_ref().map(Runtime::enter);
        self.stream.take();
    }
}
