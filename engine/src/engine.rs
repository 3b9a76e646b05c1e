//! The engine's front: all that the agent can ask of it.

mod callers;
mod reload;
mod running;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::Duration;

use jiff::SignedDuration;
use longhaul_lar::{Scan, Selection, escape};
use longhaul_transport::{Endpoint, Identity, PeerId};
pub(crate) use running::Running;

use crate::cast;
use crate::class::Class;
use crate::clock::clock_offset;
use crate::error::{Error, Result};
use crate::fetcher::Fetcher;
use crate::files::{Desk, Handle, Volume};
use crate::fleet::Courier;
use crate::governor::Governor;
use crate::job::{Job, JobSettings};
use crate::serve::Server;
use crate::settings::Settings;
use crate::stash::{Shelf, Stash, is_stash};
use crate::status::{CastOutcome, Eviction, Outcome, Status, Whereabouts};
use crate::writing::Scribe;

const TIDY_INTERVAL: Duration = Duration::from_secs(2);

/// A running agent, less its configuration file and its commands.
#[derive(Clone)]
pub struct Engine(Arc<Inner>);

struct Inner {
    state: PathBuf,
    endpoint: Endpoint,
    server: Arc<Server>,
    fetcher: Arc<Fetcher>,
    desk: Arc<Desk>,
    shelf: Arc<Shelf>,
    /// Each with the scribe that writes to it from here.
    shares: parking_lot::RwLock<BTreeMap<String, Arc<Scribe>>>,
    reconfiguring: tokio::sync::Mutex<()>,
    /// A warning for each journal that has unsent changes and no share.
    stranded: parking_lot::Mutex<Vec<String>>,
}

impl Engine {
    /// Returns once it listens; the shares start in the background. `state` is the folder for
    /// their indexes. It needs a multi-threaded runtime.
    pub async fn start(
        identity: Identity,
        listen: SocketAddr,
        state: &Path,
        settings: Settings,
    ) -> Result<Self> {
        std::fs::DirBuilder::new().recursive(true).mode(0o700).create(state).map_err(|error| {
            Error::Share(format!("cannot create {}: {error}", escape(state.as_os_str().as_encoded_bytes())))
        })?;
        let endpoint = Endpoint::bind(listen, &identity)?;
        let governor = Governor::start();
        let fetcher = Fetcher::new(governor.clone());
        let engine = Self(Arc::new(Inner {
            state: state.into(),
            endpoint: endpoint.clone(),
            server: Server::new(identity, governor),
            shelf: Shelf::new(fetcher.clone()),
            fetcher,
            desk: Arc::default(),
            shares: parking_lot::RwLock::default(),
            reconfiguring: tokio::sync::Mutex::default(),
            stranded: parking_lot::Mutex::default(),
        }));
        engine.reconfigure(settings).await;
        tokio::spawn(callers::admit(endpoint, engine.0.server.clone()));
        tokio::spawn(tidy(Arc::downgrade(&engine.0)));
        Ok(engine)
    }

    pub fn local_addr(&self) -> SocketAddr {
        self.0.endpoint.local_addr()
    }

    pub fn status(&self) -> Status {
        let mut peers: Vec<_> = self.0.server.peers.iter().map(|peer| peer.status()).collect();
        peers.sort_by(|a, b| a.name.cmp(&b.name));
        let status = |scribe: &Arc<Scribe>| {
            let mut status = scribe.share.status();
            scribe.describe(&mut status);
            status
        };
        let stranded = self.0.stranded.lock().clone();
        let mut warnings = self.0.endpoint.warnings();
        warnings.extend(self.0.fetcher.cache.problem());
        warnings.extend(stranded.clone());
        Status {
            peers,
            shares: self.scribes().iter().map(status).collect(),
            warnings,
            stranded,
            bandwidth: self.0.fetcher.governor.status(),
            cache: self.0.fetcher.cache.status(),
        }
    }

    /// At the origin, returns once the catalog matches the folder. At a subscriber, returns once
    /// the mirror matches the origin's current version, and waits for an unreachable origin. What has been written
    /// here is sent first.
    pub async fn sync(&self, share: &str, confirm_deletions: bool) -> Result<Outcome> {
        self.across_reloads(share, |share| async move {
            let scribe = self.scribe(&share.share().name)?;
            let sync = async || match &share {
                Running::Publication(share) => {
                    share.scan(if confirm_deletions { Scan::Confirmed } else { Scan::Full }).await
                }
                Running::Subscription(share) => share.sync(false, confirm_deletions).await,
            };
            // What the origin refuses is listed as outstanding.
            let flush = async {
                match scribe.flush(None, u64::MAX, Class::High).await {
                    Err(Error::Refused(_)) => Ok(()),
                    flushed => flushed,
                }
            };
            // Together, since only the sync can tell that waiting is of no use.
            if scribe.has_changes() {
                tokio::try_join!(flush, sync())?;
            }
            let mut outcome = sync().await?;
            scribe.describe(&mut outcome.share);
            Ok(outcome)
        })
        .await
    }

    /// Like [`sync`](Self::sync), but reads every file, whatever its size and times say.
    pub async fn verify(&self, share: &str) -> Result<Outcome> {
        self.across_reloads(share, |share| async move {
            match share {
                Running::Publication(share) => share.scan(Scan::Verify).await,
                Running::Subscription(share) => share.sync(true, false).await,
            }
        })
        .await
    }

    /// Asks the peers, and theirs in turn, how much they hold of the file at `path` in a share.
    pub async fn locate(&self, share: &str, path: &[u8]) -> Result<Whereabouts> {
        self.across_reloads(share, |share| async move { self.0.server.locate(&share, path).await }).await
    }

    /// Has every peer that mirrors a share fetch `path` now, so that it is cast, and waits for their results.
    pub async fn cast(&self, share: &str, path: &[u8], timeout: Option<Duration>) -> Result<CastOutcome> {
        let deadline = timeout.map(|timeout| tokio::time::Instant::now() + timeout);
        self.across_reloads(share, |share| async move {
            cast::order(&self.0.server, &share, path, deadline).await
        })
        .await
    }

    /// The shares as file systems, by name. Make them anew for each request: freshness counts from then.
    pub fn volumes(&self) -> Vec<Volume> {
        self.scribes().into_iter().map(|share| self.volume_of(share)).collect()
    }

    pub fn courier(&self) -> Courier {
        Courier(self.0.server.clone())
    }

    /// Whether the share's origin lets that site read it, as far as is known here.
    pub fn may_read(&self, share: &str, site: PeerId) -> bool {
        self.share(share).is_ok_and(|share| share.may_read(site))
    }

    /// The [`clock_offset`] of a peer that is connected.
    pub async fn clock_offset(&self, peer: PeerId) -> Option<SignedDuration> {
        let link = self.0.server.peers.get(&peer)?.answering_link()?;
        clock_offset(&link, self.0.server.governor.now()).await.ok()
    }

    pub fn stash(&self) -> Stash {
        Stash { engine: self.clone(), shelf: self.0.shelf.clone() }
    }

    /// The trusted peers' stashes, by the peers' names.
    pub(crate) fn stash_shares(&self) -> Vec<(String, Volume)> {
        let theirs = |scribe: &Arc<Scribe>| match &scribe.share {
            Running::Subscription(share) if is_stash(&share.share.name) => {
                Some((share.origin.name(), self.volume_of(scribe.clone())))
            }
            _ => None,
        };
        self.0.shares.read().values().filter_map(theirs).collect()
    }

    /// Of the shares that the settings name.
    fn scribes(&self) -> Vec<Arc<Scribe>> {
        self.0
            .shares
            .read()
            .iter()
            .filter(|(name, _)| !is_stash(name))
            .map(|(_, scribe)| scribe.clone())
            .collect()
    }

    pub fn volume(&self, share: &str) -> Result<Volume> {
        let scribe = self.scribe(share).ok().filter(|_| !is_stash(share));
        scribe.map(|scribe| self.volume_of(scribe)).ok_or_else(|| Error::NoSuchShare(share.into()))
    }

    /// The share that a handle is of. It waits for a reload that is restarting that.
    pub async fn volume_with(&self, handle: &Handle) -> Option<Volume> {
        let find = || {
            self.0
                .shares
                .read()
                .values()
                .find(|it| handle.is_in(it.share.share()) && !it.is_stopping())
                .cloned()
        };
        let mut scribe = find();
        if scribe.is_none() {
            let _reloaded = self.0.reconfiguring.lock().await;
            scribe = find();
        }
        scribe.map(|scribe| self.volume_of(scribe))
    }

    fn volume_of(&self, scribe: Arc<Scribe>) -> Volume {
        Volume::new(scribe, self.0.desk.clone())
    }

    /// From now on these files of a cache, in whatever version is current, are fetched and never evicted, as far as
    /// they fit. Until this is called for a share that has started, what was pinned before stays.
    pub fn keep_pinned(&self, share: &str, selections: Vec<Selection>) {
        if let Ok(Running::Subscription(share)) = self.share(share) {
            share.keep_pinned(selections);
        }
    }

    /// The same, but it returns once the pins hold, and changes nothing if they would not all fit.
    pub async fn pin(&self, share: &str, selections: &[Selection]) -> Result<()> {
        self.across_reloads(share, |share| async move { share.as_cache()?.pin(selections.to_vec()).await })
            .await
    }

    /// Drops the selected files from the cache, unless they are pinned.
    pub async fn evict(&self, share: &str, selection: &Selection) -> Result<Eviction> {
        let eviction = self
            .across_reloads(share, |share| async move { share.as_cache()?.evict(selection.clone()).await })
            .await;
        self.0.desk.slabs.clear();
        eviction
    }

    /// Prepares a job. Nothing happens until it is run.
    pub fn job(&self, settings: JobSettings) -> Job {
        Job::new(self.clone(), settings)
    }

    /// Does `work` on a share, and begins it again whenever a reload restarts the share.
    pub(crate) async fn across_reloads<T, F: Future<Output = Result<T>>>(
        &self,
        name: &str,
        work: impl Fn(Running) -> F,
    ) -> Result<T> {
        let mut stopped: Option<Running> = None;
        loop {
            let mut share = self.share(name);
            if stopped.is_some() || share.is_err() {
                let _reloaded = self.0.reconfiguring.lock().await;
                share = self.share(name);
            }
            let share = share?;
            if stopped.is_some_and(|stopped| stopped.is(&share)) {
                return Err(Error::Stopped);
            }
            match work(share.clone()).await {
                Err(Error::Stopped) => stopped = Some(share),
                result => return result,
            }
        }
    }

    pub(crate) fn share(&self, name: &str) -> Result<Running> {
        self.scribe(name).map(|scribe| scribe.share.clone())
    }

    fn scribe(&self, name: &str) -> Result<Arc<Scribe>> {
        self.0.shares.read().get(name).cloned().ok_or_else(|| Error::NoSuchShare(name.into()))
    }
}

async fn tidy(engine: Weak<Inner>) {
    while let Some(engine) = engine.upgrade() {
        engine.desk.tidy();
        let _ = tokio::task::spawn_blocking(move || engine.fetcher.cache.trim()).await;
        tokio::time::sleep(TIDY_INTERVAL).await;
    }
}
