//! The one cache that all shares use. It is made when first needed, and no failure of it fails a
//! transfer: content then only passes through.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use longhaul_lar::{Cache, Error as LarError, Evicted, Space};
use parking_lot::Mutex;
use tokio::sync::{broadcast, watch};

use crate::settings::CacheSettings;
use crate::status::CacheStatus;

/// How long a cache that has failed is left alone.
const REST: Duration = Duration::from_secs(10);
const MAX_UNHEARD_EVICTIONS: usize = 1024;

/// Every call that takes `work` may block on the disk.
pub(crate) struct SharedCache {
    state: Mutex<State>,
    space: Mutex<Space>,
    used_bytes: AtomicU64,
    pub(crate) pinned: Mutex<BTreeMap<String, Pinned>>,
    /// Changes whenever the cache is opened, since it may have lost its pins by then.
    pub(crate) openings: watch::Sender<()>,
    problem: Mutex<Option<String>>,
    evictions: broadcast::Sender<Arc<Evicted>>,
}

/// One share's pinned files.
#[derive(Clone, Copy, Default)]
pub(crate) struct Pinned {
    /// What they take once they are all here,
    pub(crate) bytes: u64,
    /// and what is missing that no job is bringing.
    pub(crate) lacking_bytes: u64,
}

#[derive(Default)]
struct State {
    path: PathBuf,
    cache: Option<Cache>,
    failed: Option<Instant>,
}

impl SharedCache {
    pub(crate) fn new() -> Self {
        Self {
            state: Mutex::default(),
            space: Mutex::default(),
            pinned: Mutex::default(),
            openings: watch::Sender::default(),
            used_bytes: AtomicU64::new(0),
            problem: Mutex::default(),
            evictions: broadcast::Sender::new(MAX_UNHEARD_EVICTIONS),
        }
    }

    /// A cache that is moved is emptied, so that it leaves no content behind. Only `shares` keep their pins. It may
    /// block.
    pub(crate) fn reconfigure(&self, settings: &CacheSettings, shares: &[String], state_folder: &Path) {
        let path = settings.path.as_ref().map_or(state_folder.join("cache"), |it| it.join("longhaul-cache"));
        if self.state.lock().path != path {
            self.if_used(|cache, evicted| {
                cache.unpin_all_but(&[]).and_then(|()| cache.resize(Space::default(), evicted))
            });
            *self.state.lock() = State { path: path.clone(), ..State::default() };
            self.used_bytes.store(0, Relaxed);
        }
        *self.space.lock() = settings.space;
        self.pinned.lock().retain(|share, _| shares.contains(share));
        if path.exists() {
            self.with(|cache, evicted| {
                cache.unpin_all_but(shares).and_then(|()| cache.resize(settings.space, evicted))
            });
        }
    }

    /// Gives way to whatever else is filling the disk. It may block.
    pub(crate) fn trim(&self) {
        self.if_used(|cache, evicted| cache.resize(self.space(), evicted));
    }

    /// Readers go on meanwhile. It may block.
    pub(crate) fn sync(&self) {
        if let Some(Err(error)) = self.if_used(|cache, _| cache.syncer()).map(|sync| sync()) {
            tracing::warn!("{error}");
        }
    }

    pub(crate) fn space(&self) -> Space {
        *self.space.lock()
    }

    pub(crate) fn status(&self) -> CacheStatus {
        let pinned = self.pinned.lock();
        CacheStatus {
            size_bytes: self.space().size_bytes,
            used_bytes: self.used_bytes.load(Relaxed),
            pinned_bytes: pinned.values().map(|it| it.bytes).sum(),
            lacking_pinned_bytes: pinned.values().map(|it| it.lacking_bytes).sum(),
        }
    }

    /// What one share's pinned files take, and what those of the others do.
    pub(crate) fn pinned_bytes(&self, share: &str) -> (u64, u64) {
        let pinned = self.pinned.lock();
        let own = pinned.get(share).map_or(0, |it| it.bytes);
        (own, pinned.values().map(|it| it.bytes).sum::<u64>() - own)
    }

    pub(crate) fn problem(&self) -> Option<String> {
        self.problem.lock().clone()
    }

    pub(crate) fn evictions(&self) -> broadcast::Receiver<Arc<Evicted>> {
        self.evictions.subscribe()
    }

    /// Does nothing if the cache is empty.
    pub(crate) fn if_used<T>(
        &self,
        work: impl FnOnce(&mut Cache, &mut Evicted) -> Result<T, LarError>,
    ) -> Option<T> {
        (self.used_bytes.load(Relaxed) > 0).then(|| self.with(work))?
    }

    /// Does nothing if the cache has no size.
    pub(crate) fn if_sized<T>(
        &self,
        work: impl FnOnce(&mut Cache, &mut Evicted) -> Result<T, LarError>,
    ) -> Option<T> {
        (self.space().size_bytes > 0).then(|| self.with(work))?
    }

    fn with<T>(&self, work: impl FnOnce(&mut Cache, &mut Evicted) -> Result<T, LarError>) -> Option<T> {
        let (mut state, mut evicted) = (self.state.lock(), Evicted::new());
        if state.failed.is_some_and(|then| then.elapsed() < REST) {
            return None;
        }
        let attempt = || {
            let mut cache = match state.cache.take().filter(|cache| !cache.is_lost()) {
                Some(cache) => cache,
                None => {
                    let mut cache = Cache::open(&state.path)?;
                    self.openings.send_replace(());
                    cache.resize(self.space(), &mut evicted).map(|()| cache)?
                }
            };
            let result = work(&mut cache, &mut evicted)?;
            self.used_bytes.store(cache.used_bytes(), Relaxed);
            state.cache = Some(cache);
            Ok(result)
        };
        let result: Result<T, LarError> = attempt();
        state.failed = result.is_err().then(Instant::now);
        let problem = result.as_ref().err().map(|error| format!("content is not being cached: {error}"));
        if std::mem::replace(&mut *self.problem.lock(), problem.clone()) != problem {
            problem.inspect(|problem| tracing::warn!("{problem}"));
        }
        if !evicted.is_empty() {
            let _ = self.evictions.send(Arc::new(evicted));
        }
        result.ok()
    }
}
