//! A share that this agent keeps a mirror of.

mod download;
mod follow;
mod lineage;
mod places;
mod plan;
mod ranks;
mod retry;
mod status;
mod waiting;
mod worker;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, Sender};

use dashmap::DashMap;
use download::Meter;
pub(crate) use download::{Chunk, Failure, store_pieces};
use follow::Following;
use longhaul_lar::{ClaimId, Content, Mirror, MirrorSettings, Staging, Store};
use parking_lot::RwLock;
use places::Places;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use worker::{Command, Worker};

use crate::error::Error;
use crate::fetcher::Fetcher;
use crate::job::Order;
use crate::peer::Peer;
use crate::settings::SubscribeSettings;
use crate::share::Share;

pub(crate) struct Subscription {
    share: Arc<Share>,
    settings: RwLock<SubscribeSettings>,
    origin: Arc<Peer>,
    fetcher: Arc<Fetcher>,
    commands: Sender<Command>,
    following: Arc<Following>,
    /// What is being fetched or waits in staging. Only the share's thread changes it.
    downloads: DashMap<Content, Arc<Meter>>,
    /// The jobs and syncs that are running.
    orders: DashMap<ClaimId, Arc<Order>>,
    sessions: AtomicU64,
    /// The best rank of the commands that wait for the share's thread. It ends a step of a worse one.
    called: Arc<AtomicU8>,
}

/// What a subscription's tasks share from when its mirror is opened until that fails.
struct Session {
    number: u64,
    share: Arc<Share>,
    origin: Arc<Peer>,
    fetcher: Arc<Fetcher>,
    commands: Sender<Command>,
    store: Arc<Store>,
    staging: Arc<Staging>,
    called: Arc<AtomicU8>,
    places: Places,
    regrouped: watch::Sender<()>,
    ended: CancellationToken,
}

impl Session {
    fn blame(&self, error: Error) -> Error {
        blame(&self.origin, error)
    }

    /// Call it when the urgency of some downloads has changed.
    fn regroup(&self) {
        self.fetcher.regroup();
        self.regrouped.send_replace(());
    }

    async fn until_regrouped(&self, is_concerned: impl Fn() -> bool) {
        let _ = self.regrouped.subscribe().wait_for(|()| is_concerned()).await;
    }
}

/// Names the origin in an error that comes from it.
fn blame(origin: &Peer, error: Error) -> Error {
    match error {
        Error::Refused(why) | Error::Transport(longhaul_transport::Error::Refused(why)) => {
            Error::Refused(format!("{} refused: {why}", origin.name()))
        }
        Error::Transport(_) | Error::Protocol(_) => Error::Refused(format!("{}: {error}", origin.name())),
        error => error,
    }
}

impl Subscription {
    pub(crate) fn start(
        name: &str,
        state: &Path,
        settings: SubscribeSettings,
        origin: Arc<Peer>,
        fetcher: Arc<Fetcher>,
    ) -> Arc<Self> {
        let (commands, received) = mpsc::channel();
        let subscription = Arc::new(Self {
            share: Share::new(name, state),
            settings: RwLock::new(settings),
            origin,
            fetcher,
            commands,
            following: Arc::default(),
            downloads: DashMap::new(),
            orders: DashMap::new(),
            sessions: AtomicU64::new(0),
            called: Arc::default(),
        });
        let own = subscription.clone();
        subscription.share.spawn(received, move |commands, carried| Worker::run(&own, commands, carried));
        subscription
    }

    fn open(&self) -> Result<(Mirror, Arc<Session>), longhaul_lar::Error> {
        let SubscribeSettings { from, mirror: path, filter, setuid, confirm_command, .. } =
            self.settings.read().clone();
        let settings = MirrorSettings { path, origin: from.to_string(), filter, setuid, confirm_command };
        let (mirror, store) = Mirror::open(&self.share.index, settings, self.share.progress.clone())?;
        let session = Arc::new(Session {
            number: self.sessions.fetch_add(1, Relaxed),
            share: self.share.clone(),
            origin: self.origin.clone(),
            fetcher: self.fetcher.clone(),
            commands: self.commands.clone(),
            store: Arc::new(store),
            staging: mirror.staging(),
            called: self.called.clone(),
            places: Places::default(),
            regrouped: watch::Sender::default(),
            ended: self.share.stopping.child_token(),
        });
        Ok((mirror, session))
    }

    fn start_following(&self, session: &Arc<Session>) {
        let following = follow::follow(session.clone(), self.following.clone());
        tokio::spawn(session.ended.clone().run_until_cancelled_owned(following));
    }

    /// Returns `false` if the change takes a restart of the share.
    pub(crate) fn reconfigure(&self, new: &SubscribeSettings) -> bool {
        let mut settings = self.settings.write();
        (settings.automatic, settings.rescan) = (new.automatic, new.rescan);
        settings.priorities.clone_from(&new.priorities);
        let _ = self.commands.send(Command::Reconfigure);
        *settings == *new
    }

    pub(crate) async fn stop(&self) {
        self.share.stop();
        let _ = self.commands.send(Command::Wake);
        self.share.stopped().await;
    }
}
