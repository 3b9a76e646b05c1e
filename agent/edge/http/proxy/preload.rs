//! A job that brings URLs into the cache before anybody asks for them.

use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use http_body_util::BodyExt;
use hyper::{HeaderMap, Method, header};
use longhaul_engine::{Class, JobProgress, PathReport};
use longhaul_lar::printable;
use longhaul_transport::Rate;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::Proxy;
use super::answer::Verdict;
use super::settings::Url;
use crate::web::{self, Feed};

const URLS_AT_ONCE: usize = 4;
const MAX_REDIRECTS: usize = 8;
const MAX_LISTED_URLS: usize = 100;

/// A job's priority and its limit, which may change while it runs.
pub(super) struct Pace(Mutex<PaceState>);

struct PaceState {
    class: Class,
    rate: Option<Rate>,
    /// When the limit next lets bytes through.
    free: Instant,
}

impl Pace {
    pub(super) fn class(&self) -> Class {
        self.0.lock().class
    }

    pub(super) fn is_limited(&self) -> bool {
        self.0.lock().rate.is_some()
    }

    fn charge(&self, bytes: usize) -> Instant {
        let PaceState { rate, free, .. } = &mut *self.0.lock();
        let time =
            rate.map(|rate| Duration::from_secs_f64(8.0 * bytes as f64 / rate.bits_per_second() as f64));
        *free = time.map_or(Instant::now(), |time| Instant::now().max(*free) + time);
        *free
    }

    pub(super) fn apply(self: Arc<Self>, feed: Feed) -> Feed {
        let wait = move |bytes: bytes::Bytes| {
            let until = self.charge(bytes.len());
            async move {
                tokio::time::sleep_until(until).await;
                Ok(bytes)
            }
        };
        feed.and_then(wait).boxed()
    }
}

enum Miss {
    Lasting(String),
    /// The server is down.
    Passing(String),
}

pub(crate) struct Preload {
    proxy: Arc<Proxy>,
    pace: Arc<Pace>,
    progress: Mutex<JobProgress>,
}

impl Preload {
    pub(crate) fn new(proxy: Arc<Proxy>) -> Self {
        Self {
            proxy,
            pace: Arc::new(Pace(Mutex::new(PaceState {
                class: Class::High,
                rate: None,
                free: Instant::now(),
            }))),
            progress: Mutex::default(),
        }
    }

    pub(crate) fn steer(&self, class: Class, rate: Option<Rate>) {
        *self.pace.0.lock() = PaceState { class, rate, free: Instant::now() };
    }

    pub(crate) fn progress(&self) -> JobProgress {
        self.progress.lock().clone()
    }

    /// It tries them all, and then fails if another run could bring more. Dropping the future cancels it.
    pub(crate) async fn run(&self, urls: Vec<String>) -> Result<JobProgress, String> {
        *self.progress.lock() = JobProgress { pending_files: urls.len() as u64, ..JobProgress::default() };
        let mut outcomes = stream::iter(urls)
            .map(|url| async move { (self.bring(&url).await, url) })
            .buffer_unordered(URLS_AT_ONCE);
        let mut outage = None;
        while let Some((outcome, url)) = outcomes.next().await {
            let mut progress = self.progress.lock();
            progress.pending_files -= 1;
            match outcome {
                Ok(bytes) => (progress.files, progress.bytes) = (progress.files + 1, progress.bytes + bytes),
                Err(Miss::Passing(why)) => outage = Some(why),
                Err(Miss::Lasting(reason)) => {
                    progress.outstanding_count += 1;
                    if progress.outstanding.len() < MAX_LISTED_URLS {
                        progress.outstanding.push(PathReport { path: printable(&url), reason });
                    }
                }
            }
        }
        outage.map_or_else(|| Ok(self.progress()), Err)
    }

    /// Returns its size. A redirect is followed as a client would, and so only to the hosts that are allowed.
    async fn bring(&self, url: &str) -> Result<u64, Miss> {
        let mut url = Url::parse(url).map_err(Miss::Lasting)?;
        for _ in 0..=MAX_REDIRECTS {
            let response = self
                .proxy
                .forward(Method::GET, &url, HeaderMap::new(), web::full(""), Some(self.pace.clone()))
                .await;
            let (head, body) = response.into_parts();
            let text = |name| head.headers.get(name).and_then(|value| value.to_str().ok());
            let answered = format!("{} answers {}", url.authority(), head.status);
            let size = match head.extensions.get() {
                Some(Verdict::Failed(why)) if head.status.is_server_error() => {
                    return Err(Miss::Passing(why.clone()));
                }
                Some(Verdict::Failed(why)) => return Err(Miss::Lasting(why.clone())),
                Some(Verdict::Stale) => return Err(Miss::Passing(format!("{} is down", url.authority()))),
                _ if head.status.is_server_error() => return Err(Miss::Passing(answered)),
                Some(Verdict::Passed(why)) if head.status.is_success() => {
                    return Err(Miss::Lasting(format!("it may not be cached: {why}")));
                }
                Some(Verdict::Passed(_)) => 0,
                // It is read even if it is here, which checks it, and keeps it from eviction.
                _ => {
                    let size = body
                        .into_data_stream()
                        .try_fold(0, async |size, bytes| Ok(size + bytes.len() as u64))
                        .await;
                    let size = size.map_err(|error| Miss::Passing(format!("cannot get {url}: {error}")))?;
                    if let Some(&label) = head.extensions.get().filter(|_| size > 0)
                        && !self.proxy.stash.is_whole(label).await
                    {
                        return Err(Miss::Lasting("the cache has no room for it".into()));
                    }
                    size
                }
            };
            match text(header::LOCATION).filter(|_| head.status.is_redirection()) {
                Some(location) => url = url.join(location).map_err(Miss::Lasting)?,
                None if !head.status.is_success() => return Err(Miss::Lasting(answered)),
                None => return Ok(size),
            }
        }
        Err(Miss::Lasting(format!("it is redirected more than {MAX_REDIRECTS} times")))
    }
}
