//! Makes a protocol a share's source: blocking calls, retries, time limits, and telling an outage from one bad path.

use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use bytes::{Buf, Bytes};
use futures_util::TryStreamExt;
use longhaul_lar::{Hash, Object, ObjectKind, Ownership, Remote};
use opendal::{FuturesBytesStream, Metadata, Operator};
use tokio::runtime::{Builder, Runtime};
use tokio::sync::Notify;

use super::{Credentials, RemoteSettings};
use crate::web::root_cause;

const CONCURRENCY: usize = 16;
/// For an answer, a page of a listing, or the next bytes of a file.
pub(super) const STEP_TIME: Duration = Duration::from_secs(30);
const RESTS: [Duration; 3] =
    [Duration::from_millis(100), Duration::from_millis(400), Duration::from_millis(1500)];
const MAX_FOLDER_ENTRIES: usize = 5_000_000;
/// An upload or a copy that is slower than this has stalled.
const LEAST_BYTES_PER_SECOND: u64 = 32 << 10;
/// The kind of a failure that is worth another try.
pub(super) const PASSING: ErrorKind = ErrorKind::ResourceBusy;

/// Of its own, so that signing and decrypting never hold up the peers' threads.
static RUNTIME: LazyLock<io::Result<Runtime>> = LazyLock::new(|| {
    Builder::new_multi_thread().worker_threads(2).thread_name("remote").enable_all().build()
});

/// What differs between protocols. Paths are from the top of the server or the bucket, with no `/` at either end.
pub(super) trait Backend: Send + Sync + 'static {
    fn operator(&self) -> &Operator;

    async fn list(&self, folder: &str) -> io::Result<Vec<(String, Object)>>;

    /// With `Unsupported`, a listing has to do.
    async fn stat(&self, path: &str) -> io::Result<Option<Object>>;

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

    /// For where the service takes no conditions. Call it just before the change.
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

pub(super) fn changed() -> io::Error {
    io::Error::new(ErrorKind::AlreadyExists, "it has just been changed at the service")
}

pub(super) fn split(path: &str) -> (&str, &str) {
    path.rsplit_once('/').unwrap_or(("", path))
}

/// Beside a path, and never published. An attempt that is repeated finds its own.
pub(super) fn temporary(path: &str) -> String {
    let name = format!("{}{:.16}", longhaul_lar::TEMPORARY_PREFIX, Hash::of(path.as_bytes()).to_string());
    format!("{}/{name}", split(path).0).trim_start_matches('/').into()
}

pub(super) fn time_for(bytes: u64) -> Duration {
    STEP_TIME + Duration::from_secs(bytes / LEAST_BYTES_PER_SECOND)
}

pub(super) async fn within<T>(time: Duration, work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    let late = || io::Error::new(ErrorKind::TimedOut, format!("no answer within {} s", time.as_secs()));
    tokio::time::timeout(time, work).await.unwrap_or_else(|_| Err(late()))
}

pub(super) async fn step<T>(
    time: Duration,
    work: impl IntoFuture<Output = opendal::Result<T>>,
) -> io::Result<T> {
    within(time, async { work.await.map_err(failure) }).await
}

fn failure(error: opendal::Error) -> io::Error {
    let kind = match error.kind() {
        opendal::ErrorKind::NotFound => {
            return io::Error::new(ErrorKind::NotFound, "the service has no such file or folder");
        }
        opendal::ErrorKind::PermissionDenied => return denied(),
        opendal::ErrorKind::ConditionNotMatch | opendal::ErrorKind::Conflict => return changed(),
        opendal::ErrorKind::RangeNotSatisfied => ErrorKind::UnexpectedEof,
        opendal::ErrorKind::Unsupported => ErrorKind::Unsupported,
        _ if error.is_temporary() => PASSING,
        _ => ErrorKind::Other,
    };
    let why = std::error::Error::source(&error)
        .map_or_else(|| longhaul_lar::printable(error.message()), root_cause);
    io::Error::new(kind, format!("{why:.200}"))
}

pub(super) fn denied() -> io::Error {
    io::Error::new(
        ErrorKind::PermissionDenied,
        "the service denies access; check the credentials and their rights",
    )
}

pub(super) fn describe(metadata: &Metadata) -> Object {
    if metadata.is_dir() {
        return Object::folder();
    }
    Object {
        kind: if metadata.is_file() { ObjectKind::File } else { ObjectKind::Other },
        size: metadata.content_length(),
        modified: metadata.last_modified().map_or(0, |time| time.into_inner().as_second()),
        tag: metadata.etag().filter(|tag| !tag.is_empty()).map(String::from),
    }
}

/// Every page of a folder's listing, with the paths as the service gives them.
pub(super) async fn entries(operator: &Operator, folder: &str) -> io::Result<Vec<(String, Object)>> {
    let (mut lister, mut entries) =
        (step(STEP_TIME, operator.lister(&format!("/{folder}/"))).await?, Vec::new());
    // A server may give a whole large folder as one page.
    while let Some(entry) = step(4 * STEP_TIME, lister.try_next()).await? {
        if entries.len() == MAX_FOLDER_ENTRIES {
            return Err(io::Error::other(format!("the folder has more than {MAX_FOLDER_ENTRIES} entries")));
        }
        entries.push((entry.path().to_owned(), describe(entry.metadata())));
    }
    Ok(entries)
}

/// The bytes of a file that is to be put.
pub(super) struct Upload {
    file: Option<File>,
    pub(super) size: u64,
    offset: u64,
}

impl Upload {
    pub(super) fn next(&mut self, most: u64) -> io::Result<Option<Bytes>> {
        let Some(file) = self.file.as_ref().filter(|_| self.offset < self.size) else { return Ok(None) };
        let mut bytes = vec![0; most.min(self.size - self.offset) as usize];
        tokio::task::block_in_place(|| file.read_exact_at(&mut bytes, self.offset))?;
        self.offset += bytes.len() as u64;
        Ok(Some(bytes.into()))
    }
}

pub(super) struct Service<B> {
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
    pub(super) fn shared(
        settings: &RemoteSettings,
        credentials: &Credentials,
        backend: B,
    ) -> Arc<dyn Remote> {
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
            let mut rests = RESTS.into_iter();
            let error = loop {
                match (work().await, rests.next()) {
                    (Err(error), Some(rest)) if error.kind() == PASSING => tokio::time::sleep(rest).await,
                    (Err(error), _) => break error,
                    (done, _) => return done,
                }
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
        CONCURRENCY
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

    fn read(&self, path: &[u8], range: Range<u64>) -> io::Result<Box<dyn Read>> {
        let path = format!("/{}", self.path(path)?);
        // The request is made only when the first bytes are asked for.
        let open = async || {
            let mut stream =
                self.backend.operator().reader(&path).await?.into_bytes_stream(range.clone()).await?;
            let first = stream.try_next().await.map_err(unwrapped)?;
            Ok((stream, first.unwrap_or_default()))
        };
        let (stream, rest) = self.call(async || step(STEP_TIME, open()).await)?;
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

/// A stream of bytes gives opendal's errors inside those of I/O.
fn unwrapped(error: io::Error) -> opendal::Error {
    error
        .downcast()
        .unwrap_or_else(|error| opendal::Error::new(opendal::ErrorKind::Unexpected, error.to_string()))
}

struct Download {
    stream: Option<FuturesBytesStream>,
    rest: Bytes,
    interrupted: Arc<Notify>,
}

impl Read for Download {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        while let Some(stream) = self.stream.as_mut().filter(|_| self.rest.is_empty()) {
            match block_on(
                &self.interrupted,
                step(STEP_TIME, async { stream.try_next().await.map_err(unwrapped) }),
            )? {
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
