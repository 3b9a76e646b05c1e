//! What a subscription's tasks share from when its index is opened until that fails.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::sync::mpsc::Sender;
use std::time::{Duration, Instant};

use dashmap::DashMap;
use longhaul_lar::{
    Content, Error as LarError, Position, Reader, Staging, Store, Subscriber, Suspect, Table,
};
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio_util::sync::CancellationToken;

use super::command::Command;
use super::download::Meter;
use super::errands::Errands;
use super::neighbourhood::Neighbourhood;
use super::places::Places;
use super::records::Record;
use super::{Subscription, follow, seat};
use crate::class::Class;
use crate::error::{Error, Result};
use crate::fetcher::Fetcher;
use crate::scheduler::Subject;
use crate::share::{Finding, Share, View};
use crate::transient::Transient;

/// However often peers ask for a damaged file, it is read again no more often than this.
const DOUBT_INTERVAL: Duration = Duration::from_secs(60);
const MAX_DOUBTS: usize = 4096;

pub(crate) struct Session {
    pub(super) number: u64,
    pub(super) relays: bool,
    pub(super) lends: bool,
    pub(crate) share: Arc<Share>,
    pub(super) fetcher: Arc<Fetcher>,
    pub(super) neighbourhood: Arc<Neighbourhood>,
    pub(super) commands: Sender<Command>,
    pub(super) store: Arc<Store>,
    /// `None` without a mirror.
    pub(super) staging: Option<Arc<Staging>>,
    pub(super) downloads: Arc<DashMap<Content, Arc<Meter>>>,
    pub(super) called: Arc<AtomicU8>,
    pub(super) places: Places,
    pub(super) errands: Errands,
    pub(super) manifest_turns: Transient<(Content, Class), tokio::sync::Mutex<()>>,
    pub(crate) table: watch::Sender<Table>,
    /// Changes with each page that is kept for followers.
    pub(crate) logged: watch::Sender<()>,
    pub(super) snapshot_wanted: watch::Sender<Position>,
    pub(super) regrouped: watch::Sender<()>,
    /// Ends a rest from casts.
    pub(super) summoned: Notify,
    doubted: Mutex<HashMap<Suspect, Instant>>,
    pub(super) ended: CancellationToken,
}

/// Ends the session when it is dropped.
pub(super) struct Opening<'a> {
    subscription: &'a Subscription,
    pub(super) session: Arc<Session>,
}

impl<'a> Opening<'a> {
    pub(super) fn new(subscription: &'a Subscription, store: Store, staging: Option<Arc<Staging>>) -> Self {
        let session = Session {
            number: subscription.sessions.fetch_add(1, Relaxed),
            relays: subscription.relays(),
            lends: subscription.lends(),
            share: subscription.share.clone(),
            fetcher: subscription.fetcher.clone(),
            neighbourhood: subscription.neighbourhood.clone(),
            commands: subscription.commands.clone(),
            store: Arc::new(store),
            staging,
            downloads: subscription.downloads.clone(),
            called: subscription.called.clone(),
            places: Places::default(),
            errands: Errands::default(),
            manifest_turns: Transient::default(),
            table: watch::Sender::new(Table::new(rand::random_range(1..u64::MAX))),
            logged: watch::Sender::default(),
            snapshot_wanted: watch::Sender::default(),
            regrouped: watch::Sender::default(),
            summoned: Notify::new(),
            doubted: Mutex::default(),
            ended: subscription.share.stopping.child_token(),
        };
        Self { subscription, session: Arc::new(session) }
    }

    /// Begins to follow and to serve, with this view of the share.
    pub(super) fn announce(&self, view: View) -> Result<(), LarError> {
        let Self { subscription, session } = self;
        session.spawn(session.clone().unlist_evictions(session.fetcher.cache.evictions()));
        session.list_cached()?;
        subscription.session.send_replace(Some(session.clone()));
        session.share.view.send_replace(view);
        // Once more, for those who have looked between the two.
        subscription.session.send_modify(|_| {});
        session.spawn(follow::follow(session.clone(), subscription.following.clone()));
        session.spawn(follow::take_snapshots(session.clone()));
        session.spawn(seat::attend(session.clone()));
        Ok(())
    }

    /// So that after a restart it is known how stale the catalog is.
    pub(super) fn close(self, subscriber: &impl Subscriber) {
        let _ = self.subscription.neighbourhood.confirmed().map(|time| subscriber.notebook().confirm(time));
    }
}

impl Drop for Opening<'_> {
    fn drop(&mut self) {
        self.session.ended.cancel();
        self.subscription.session.send_replace(None);
    }
}

impl Session {
    pub(super) fn spawn<T: Send + 'static>(&self, task: impl Future<Output = T> + Send + 'static) {
        tokio::spawn(self.ended.clone().run_until_cancelled_owned(task));
    }

    pub(crate) async fn while_open<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        self.ended.run_until_cancelled(work).await.unwrap_or(Err(Error::Stopped))
    }

    pub(super) fn staging(&self) -> &Staging {
        self.staging.as_ref().expect("only a mirror has downloads")
    }

    pub(super) fn record(&self, record: Record) {
        let _ = self.commands.send(Command::Record(record));
    }

    /// For content that came into the catalog at version `since` or later; with `None`, lately.
    pub(super) fn subject(&self, content: Option<Content>, since: Option<u64>) -> Subject {
        let cursor = self.share.view.borrow().summary.cursor.unwrap_or_default();
        let (share, by) = (self.neighbourhood.id, cursor.version);
        Subject { share, content, generation: cursor.generation, since: since.unwrap_or(by), by }
    }

    /// Reads from the store, and has the share look into whatever that finds wrong. It may block.
    pub(crate) fn read<T>(&self, work: impl FnOnce(&mut Reader<'_>) -> Result<T, LarError>) -> Result<T> {
        let on_finding = |finding| match finding {
            Finding::Damage(how) => self.record(Record::Check(how)),
            Finding::Suspects(suspects) => {
                let mut doubted = self.doubted.lock();
                doubted.retain(|_, then| then.elapsed() < DOUBT_INTERVAL);
                for suspect in suspects {
                    if doubted.len() < MAX_DOUBTS && !doubted.contains_key(&suspect) {
                        doubted.insert(suspect, Instant::now());
                        let _ = self.commands.send(Command::Doubt(suspect));
                    }
                }
            }
        };
        self.share.read(&self.store, on_finding, work)
    }

    /// The same, off the network threads.
    pub(super) async fn look<T: Send + 'static>(
        self: &Arc<Self>,
        class: Class,
        work: impl FnOnce(&mut Reader<'_>) -> Result<T, LarError> + Send + 'static,
    ) -> Result<T> {
        let own = self.clone();
        self.fetcher.workers.run(class, move || own.read(work)).await
    }

    /// Has a whole new copy of the catalog fetched, for a follower whom the pages here do not suit.
    pub(crate) fn want_snapshot(&self, position: Position) {
        self.snapshot_wanted.send_replace(position);
    }

    /// Call it when the urgency of some downloads has changed.
    pub(super) fn regroup(&self) {
        self.fetcher.regroup();
        self.regrouped.send_replace(());
    }

    pub(super) async fn until_regrouped(&self, is_concerned: impl Fn() -> bool) {
        let _ = self.regrouped.subscribe().wait_for(|()| is_concerned()).await;
    }
}
