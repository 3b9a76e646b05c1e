//! The engine's front: starts and stops peers and shares as the settings say, and admits callers.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use jiff::SignedDuration;
use longhaul_lar::{Scan, Selection, escape};
use longhaul_transport::{Endpoint, Identity, PeerId};

use crate::cast;
use crate::class::Class;
use crate::clock::clock_offset;
use crate::error::{Error, Result};
use crate::fetcher::Fetcher;
use crate::files::{Desk, Handle, Volume};
use crate::fleet::Courier;
use crate::governor::Governor;
use crate::job::{Job, JobSettings};
use crate::peer::{Peer, unlisted};
use crate::publication::Publication;
use crate::serve::Server;
use crate::settings::{Settings, ShareSettings};
use crate::share::Share;
use crate::stash::{self, Shelf, Stash, is_stash};
use crate::status::{CastOutcome, Eviction, Outcome, ShareStatus, Status, Whereabouts};
use crate::subscription::Subscription;
use crate::workers::Workers;
use crate::writing::{Scribe, off_network, stranded};

/// Strangers are logged no more often than this, so that they cannot flood the log.
const STRANGER_LOG_INTERVAL: Duration = Duration::from_secs(60);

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
    /// Of journals that no share has.
    warnings: parking_lot::Mutex<Vec<String>>,
}

#[derive(Clone)]
pub(crate) enum Running {
    Publication(Arc<Publication>),
    Subscription(Arc<Subscription>),
}

impl Running {
    pub(crate) fn share(&self) -> &Arc<Share> {
        match self {
            Self::Publication(it) => &it.share,
            Self::Subscription(it) => &it.share,
        }
    }

    pub(crate) fn may_read(&self, peer: PeerId) -> bool {
        match self {
            Self::Publication(it) => it.may_read(peer),
            Self::Subscription(it) => it.may_read(peer),
        }
    }

    pub(crate) fn lends(&self) -> bool {
        match self {
            Self::Publication(it) => it.lends(),
            Self::Subscription(it) => it.lends(),
        }
    }

    /// For reading content.
    pub(crate) fn workers_or<'a>(&'a self, shared: &'a Workers) -> &'a Workers {
        match self {
            Self::Publication(it) => it.workers.as_ref().unwrap_or(shared),
            Self::Subscription(_) => shared,
        }
    }

    pub(crate) fn status(&self) -> ShareStatus {
        match self {
            Self::Publication(it) => it.status(),
            Self::Subscription(it) => it.status(),
        }
    }

    fn as_cache(&self) -> Result<&Arc<Subscription>> {
        match self {
            Self::Subscription(share) if !share.has_mirror() => Ok(share),
            _ => Err(Error::Refused(format!(
                "{} is kept in a folder here, and not in the cache",
                self.share().name
            ))),
        }
    }

    fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(self.share(), other.share())
    }

    async fn stop(&self) {
        match self {
            Self::Publication(share) => share.stop().await,
            Self::Subscription(share) => share.stop().await,
        }
    }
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
            warnings: parking_lot::Mutex::default(),
        }));
        engine.reconfigure(settings).await;
        tokio::spawn(admit(endpoint, engine.0.server.clone()));
        tokio::spawn(tidy(Arc::downgrade(&engine.0)));
        Ok(engine)
    }

    pub fn local_addr(&self) -> SocketAddr {
        self.0.endpoint.local_addr()
    }

    /// Peers and shares whose settings are unchanged are not disturbed.
    pub async fn reconfigure(&self, mut settings: Settings) {
        settings.shares.extend(stash::shares(self.0.server.id(), &settings.stash_peers, &self.0.shelf));
        let Inner { state, endpoint, server, fetcher, shares, reconfiguring, .. } = &*self.0;
        let peers = &server.peers;
        let _alone = reconfiguring.lock().await;
        fetcher.governor.reconfigure(&settings);
        let (own, cache) = (self.0.clone(), settings.cache.clone());
        let is_cached =
            |share: &ShareSettings| matches!(share, ShareSettings::Subscribe(it) if it.mirror.is_none());
        let cached =
            Vec::from_iter(settings.shares.iter().filter(|it| is_cached(it.1)).map(|it| it.0.clone()));
        let _ =
            tokio::task::spawn_blocking(move || own.fetcher.cache.reconfigure(&cache, &cached, &own.state))
                .await;
        peers.retain(|id, peer| {
            let stays = settings.peers.values().any(|listed| listed.id == *id);
            if !stays {
                peer.remove(Some(&unlisted(*id)));
            }
            stays
        });
        for (name, peer) in &settings.peers {
            let start = || Peer::start(name, peer, endpoint, server, fetcher);
            peers.entry(peer.id).or_insert_with(start).reconfigure(name, peer);
        }
        let (running, journals) =
            (shares.read().clone(), settings.journals.clone().unwrap_or(state.join("journal")));
        // With the origin's key, so that no change goes to another share of the same name.
        let journal_of = |share: &Running| {
            journals.join(format!("{}.{:.12}", share.share().name, server.origin_of(share)))
        };
        for (name, scribe) in running {
            let stays = match (&scribe.share, settings.shares.get(&name)) {
                (Running::Publication(share), Some(ShareSettings::Publish(new))) => share.reconfigure(new),
                (Running::Subscription(share), Some(ShareSettings::Subscribe(new))) => {
                    peers.contains_key(&new.from) && share.reconfigure(new)
                }
                _ => false,
            };
            if stays {
                scribe.reconfigure();
            } else {
                stop(&scribe).await;
                shares.write().remove(&name);
            }
        }
        for (name, share) in settings.shares.iter().filter(|(name, _)| !shares.read().contains_key(*name)) {
            let share = match share.clone() {
                ShareSettings::Publish(settings) => {
                    let inbox = journals.join(format!("{name}.inbox"));
                    Running::Publication(Publication::start(name, state, &inbox, settings, server.id()))
                }
                ShareSettings::Subscribe(settings) => {
                    let Some(origin) = peers.get(&settings.from).map(|peer| peer.clone()) else {
                        tracing::error!("share {name} is not started: its origin is not among the peers");
                        continue;
                    };
                    let (own, fetcher) = (server.id(), fetcher.clone());
                    Running::Subscription(Subscription::start(name, state, settings, own, origin, fetcher))
                }
            };
            let path = journal_of(&share);
            let (server, has_readers) = (server.clone(), settings.has_readers);
            let start = move || Ok(Scribe::start(share, server, &path, has_readers));
            if let Ok(scribe) = off_network(start).await {
                shares.write().insert(name.clone(), scribe);
            }
        }
        let running =
            BTreeMap::from_iter(shares.read().iter().map(|(name, it)| (name.clone(), it.share.clone())));
        let peers = Vec::from_iter(peers.iter().map(|peer| peer.clone()));
        fetcher.lenders.set(running.values());
        for share in running.values() {
            if let Running::Subscription(share) = share {
                share.meet(&peers);
                share.expect_readers(settings.has_readers);
            }
        }
        let in_use = Vec::from_iter(running.values().map(journal_of));
        // Only now, so that a share that restarts is never said not to exist.
        server.shares.send_replace(running);
        let stranded = off_network(move || Ok(stranded(&journals, &in_use))).await.unwrap_or_default();
        stranded.iter().for_each(|warning| tracing::warn!("{warning}"));
        *self.0.warnings.lock() = stranded;
    }

    pub fn status(&self) -> Status {
        let mut peers: Vec<_> = self.0.server.peers.iter().map(|peer| peer.status()).collect();
        peers.sort_by(|a, b| a.name.cmp(&b.name));
        let status = |scribe: &Arc<Scribe>| {
            let mut status = scribe.share.status();
            scribe.describe(&mut status);
            status
        };
        let stranded = self.0.warnings.lock().clone();
        Status {
            peers,
            shares: self.scribes().iter().map(status).collect(),
            warnings: self
                .0
                .endpoint
                .warnings()
                .into_iter()
                .chain(self.0.fetcher.cache.problem())
                .chain(stranded.clone())
                .collect(),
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
                scribe
                    .flush(None, u64::MAX, Class::High)
                    .await
                    .or_else(|it| if matches!(it, Error::Refused(_)) { Ok(()) } else { Err(it) })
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

    /// It waits for a reload that is restarting the share.
    pub async fn volume_with(&self, handle: &Handle) -> Option<Volume> {
        let find = || {
            self.0
                .shares
                .read()
                .values()
                .find(|it| handle.is_in(it.share.share()) && !it.is_stopping())
                .cloned()
        };
        let share = match find() {
            None => (self.0.reconfiguring.lock().await, find()).1,
            found => found,
        };
        share.map(|share| self.volume_of(share))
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

    /// Returns once the shares have stopped writing and the peers have been told.
    pub async fn shutdown(&self) {
        let _alone = self.0.reconfiguring.lock().await;
        let shares = self.0.shares.read().clone();
        let stopping = shares.into_values().map(|scribe| async move { stop(&scribe).await });
        stopping.collect::<tokio::task::JoinSet<()>>().join_all().await;
        self.0.server.peers.iter().for_each(|peer| peer.remove(None));
        self.0.endpoint.close().await;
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

async fn stop(scribe: &Arc<Scribe>) {
    scribe.stop().await;
    scribe.share.stop().await;
}

async fn tidy(engine: Weak<Inner>) {
    while let Some(engine) = engine.upgrade() {
        engine.desk.tidy();
        let _ = tokio::task::spawn_blocking(move || engine.fetcher.cache.trim()).await;
        tokio::time::sleep(TIDY_INTERVAL).await;
    }
}

async fn admit(endpoint: Endpoint, server: Arc<Server>) {
    let mut logged: Option<Instant> = None;
    while let Some(connection) = endpoint.accept().await {
        let id = connection.peer();
        if let Some(peer) = server.peers.get(&id) {
            peer.keep(connection, server.clone());
            continue;
        }
        if server.fleet.receive_guest(&connection) {
            continue;
        }
        connection.refuse(&unlisted(id));
        if logged.is_none_or(|then| then.elapsed() > STRANGER_LOG_INTERVAL) {
            tracing::warn!("refused {}: its id {id} is not among the peers", connection.remote());
            logged = Some(Instant::now());
        }
    }
}
