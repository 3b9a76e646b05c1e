//! A share that this agent follows: as a mirror, or as a catalog whose content is only cached.

mod chunk;
mod command;
mod copying;
mod download;
mod ear;
mod errands;
mod filling;
mod follow;
mod foresight;
mod habits;
mod keeping;
mod kin;
mod lease;
mod likeness;
mod lineage;
mod listing;
mod manifests;
mod neighbourhood;
mod pins;
mod places;
mod plan;
mod ranks;
mod reading;
mod records;
mod relay;
mod retry;
mod reuse;
mod seat;
mod session;
mod status;
mod stock;
mod waiting;
mod worker;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, AtomicU64};
use std::sync::mpsc::{self, Sender};

pub(crate) use chunk::{Chunk, Verdict, old_bytes, store_run};
use command::Command;
use dashmap::DashMap;
pub(crate) use download::Failure;
use download::Meter;
use follow::Following;
use foresight::Foresight;
pub(crate) use kin::Kin;
use lease::Lease;
use longhaul_lar::{ClaimId, Content};
use longhaul_transport::PeerId;
use neighbourhood::Neighbourhood;
use parking_lot::{RwLock, RwLockReadGuard};
use pins::Pins;
pub(crate) use ranks::Classifier;
pub(crate) use reading::STEP_BYTES;
pub(crate) use relay::Part;
pub(crate) use reuse::Lenders;
pub(crate) use session::Session;
use tokio::sync::watch;
use worker::Worker;

use crate::cache::SharedCache;
use crate::charter::Charter;
use crate::error::{Error, Result};
use crate::fetcher::Fetcher;
use crate::job::Order;
use crate::link::Link;
use crate::peer::Peer;
use crate::routing::Bearings;
use crate::settings::SubscribeSettings;
use crate::share::Share;

pub(crate) struct Subscription {
    pub(crate) share: Arc<Share>,
    settings: RwLock<SubscribeSettings>,
    pub(crate) origin: Arc<Peer>,
    fetcher: Arc<Fetcher>,
    commands: Sender<Command>,
    following: Arc<Following>,
    neighbourhood: Arc<Neighbourhood>,
    /// What is being fetched or waits in staging. Only the share's thread changes it.
    downloads: Arc<DashMap<Content, Arc<Meter>>>,
    /// The jobs that are running, and a mirror's syncs.
    orders: DashMap<ClaimId, Arc<Order>>,
    /// Present while the index is open.
    pub(crate) session: watch::Sender<Option<Arc<Session>>>,
    sessions: AtomicU64,
    /// The best rank of the commands that wait for the share's thread. It ends a step of a worse one.
    called: Arc<AtomicU8>,
    lease: Lease,
    pins: Pins,
    foresight: Foresight,
}

/// Names a peer in an error that comes from it.
fn blame(peer: &Peer, error: Error) -> Error {
    blame_by_name(&peer.name(), error)
}

fn blame_by_name(name: &str, error: Error) -> Error {
    match error {
        Error::Refused(why) | Error::Transport(longhaul_transport::Error::Refused(why)) => {
            Error::Refused(format!("{name} refused: {why}"))
        }
        Error::Transport(_) | Error::Protocol(_) => Error::Refused(format!("{name}: {error}")),
        error => error,
    }
}

impl Subscription {
    /// Then have it [meet](Self::meet) the peers.
    pub(crate) fn start(
        name: &str,
        state: &Path,
        settings: SubscribeSettings,
        own: PeerId,
        origin: Arc<Peer>,
        fetcher: Arc<Fetcher>,
    ) -> Arc<Self> {
        let ((commands, received), share) = (mpsc::channel(), Share::new(name, origin.id, state));
        let subscription = Arc::new(Self {
            neighbourhood: Neighbourhood::start(&share, own, &origin, &fetcher, commands.clone()),
            share,
            settings: RwLock::new(settings),
            origin,
            fetcher,
            commands,
            following: Arc::default(),
            downloads: Arc::default(),
            orders: DashMap::new(),
            session: watch::Sender::default(),
            sessions: AtomicU64::new(0),
            called: Arc::default(),
            lease: Lease::default(),
            pins: Pins::default(),
            foresight: Foresight::default(),
        });
        let (own, stopping) = (subscription.clone(), subscription.share.stopping.clone());
        tokio::spawn(stopping.run_until_cancelled_owned(async move {
            tokio::join!(own.keep_lease(), own.keep_pins(), own.keep_ahead())
        }));
        let own = subscription.clone();
        subscription.share.spawn(received, move |commands, carried| {
            let mirror = own.settings.read().mirror.clone();
            match mirror {
                Some(path) => Worker::run(&own, path, commands, carried),
                None => listing::run(&own, commands, carried),
            }
        });
        subscription
    }

    /// Returns `false` if the change takes a restart of the share.
    pub(crate) fn reconfigure(&self, new: &SubscribeSettings) -> bool {
        let mut settings = self.settings.write();
        (settings.automatic, settings.rescan) = (new.automatic, new.rescan);
        settings.priorities.clone_from(&new.priorities);
        settings.freshness.clone_from(&new.freshness);
        settings.writing.clone_from(&new.writing);
        self.pins.review();
        let _ = self.commands.send(Command::Reconfigure);
        *settings == *new
    }

    /// Call it with all peers, whenever they or any settings may have changed.
    pub(crate) fn meet(&self, peers: &[Arc<Peer>]) {
        let settings = self.settings.read().clone();
        let is_whole = settings.relay && settings.automatic && settings.filter.wants_everything();
        self.neighbourhood.meet(peers, !is_whole);
    }

    pub(crate) async fn stop(&self) {
        self.share.stop();
        let _ = self.commands.send(Command::Wake);
        self.share.stopped().await;
    }

    pub(crate) fn mirror(&self) -> Option<PathBuf> {
        self.settings.read().mirror.clone()
    }

    pub(crate) fn settings(&self) -> RwLockReadGuard<'_, SubscribeSettings> {
        self.settings.read()
    }

    /// The connection by which the origin is asked.
    pub(crate) fn herald(&self) -> Option<Link> {
        let id = self.neighbourhood.bearings.borrow().herald;
        self.neighbourhood.peer(id).link()
    }

    /// Does `work` over that connection, once there is one. It fails if another takes its place.
    pub(crate) async fn with_herald<T, F: Future<Output = Result<T>>>(
        &self,
        work: impl FnOnce(Link) -> F,
    ) -> Result<T> {
        let attempt = async |herald: Arc<Peer>| {
            let link = herald.connection().await;
            tokio::select! {
                result = work(link.clone()) => result,
                () = herald.superseded(&link) => Err(Error::Stopped),
            }
        };
        self.neighbourhood.with(|it| it.herald, attempt).await.unwrap_or(Err(Error::Stopped))
    }

    pub(crate) fn is_in_touch(&self) -> bool {
        self.neighbourhood.bearings.borrow().in_touch
    }

    pub(crate) fn cache(&self) -> &SharedCache {
        &self.fetcher.cache
    }

    pub(crate) fn has_mirror(&self) -> bool {
        self.settings.read().mirror.is_some()
    }

    pub(crate) fn relays(&self) -> bool {
        self.settings.read().relay
    }

    pub(crate) fn lends(&self) -> bool {
        self.settings.read().lend
    }

    pub(crate) fn may_read(&self, peer: PeerId) -> bool {
        peer == self.origin.id || Charter::read(&self.share.view.borrow().summary.charter).admits(peer)
    }

    pub(crate) fn bearings(&self) -> watch::Receiver<Bearings> {
        self.neighbourhood.bearings.subscribe()
    }

    pub(crate) fn stale_seconds(&self) -> Option<u64> {
        self.neighbourhood.stale_seconds()
    }

    /// Waits while the index is being opened.
    pub(crate) async fn open_session(&self) -> Result<Arc<Session>> {
        self.share.store().await?;
        self.session.borrow().clone().ok_or(Error::Stopped)
    }
}
