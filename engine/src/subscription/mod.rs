//! A share that this agent keeps a mirror of.

mod download;
mod follow;
mod lineage;
mod plan;
mod retry;
mod worker;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, Sender};
use std::time::Duration;

use dashmap::DashMap;
use download::Meter;
pub(crate) use download::{Chunk, Failure, store_pieces};
use follow::Following;
use longhaul_lar::{Content, Cursor, Mirror, MirrorSettings, Staging, Store};
use longhaul_transport::Connection;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;
use worker::{Command, Finish, Worker};

use crate::error::{Error, Result};
use crate::fetcher::Fetcher;
use crate::peer::Peer;
use crate::settings::SubscribeSettings;
use crate::share::{self, Share, paths};
use crate::status::{Outcome, Role, ShareState, ShareStatus, Transfer};
use crate::wire::{self, Answer, Follow, Question};

/// How often a sync asks for a newer catalog because files changed under it.
const MAX_SYNC_ROUNDS: usize = 3;
/// The pause before asking again an origin whose share is restarting.
const ASK_AGAIN: Duration = Duration::from_millis(100);
const MAX_LISTED_TRANSFERS: usize = 20;

pub(crate) struct Subscription {
    share: Arc<Share>,
    pub(crate) settings: SubscribeSettings,
    origin: Arc<Peer>,
    fetcher: Arc<Fetcher>,
    commands: Sender<Command>,
    following: Arc<Following>,
    /// What is being fetched or waits in staging. Only the share's thread changes it.
    downloads: DashMap<Content, Arc<Meter>>,
    sessions: AtomicU64,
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
    large_files: Semaphore,
    huge_files: Semaphore,
    ended: CancellationToken,
}

impl Session {
    fn blame(&self, error: Error) -> Error {
        blame(&self.origin, error)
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
            settings,
            origin,
            fetcher,
            commands,
            following: Arc::default(),
            downloads: DashMap::new(),
            sessions: AtomicU64::new(0),
        });
        let own = subscription.clone();
        subscription.share.spawn(received, move |commands, carried| Worker::run(&own, commands, carried));
        subscription
    }

    fn open(&self) -> Result<(Mirror, Arc<Session>), longhaul_lar::Error> {
        let SubscribeSettings { from, mirror: path, filter, setuid, confirm_command, .. } =
            self.settings.clone();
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
            large_files: Semaphore::new(plan::MAX_LARGE_FILES),
            huge_files: Semaphore::new(plan::MAX_HUGE_FILES),
            ended: self.share.stopping.child_token(),
        });
        Ok((mirror, session))
    }

    fn start_following(&self, session: &Arc<Session>) {
        let following = follow::follow(session.clone(), self.following.clone());
        tokio::spawn(session.ended.clone().run_until_cancelled_owned(following));
    }

    pub(crate) async fn stop(&self) {
        self.share.stop();
        let _ = self.commands.send(Command::Wake);
        self.share.stopped().await;
    }

    /// Returns once the mirror matches the origin's current version, as far as it can.
    pub(crate) async fn sync(&self, rehash: bool, confirm_deletions: bool) -> Result<Outcome> {
        let work = async {
            let audit = share::ask(&self.commands, |reply| Command::Audit { rehash, reply });
            let (mismatched, ()) = tokio::try_join!(audit, self.catch_up())?;
            for round in 1.. {
                let finish =
                    share::ask(&self.commands, |reply| Command::Finish(Finish { confirm_deletions, reply }));
                let source_changed = tokio::select! {
                                    finished = finish => finished?,
                                    objection = self.next_objection() => return Err(objection),
                rejection = self.next_rejection() => return Err(blame(&self.origin, rejection)),
                                };
                if !source_changed || round == MAX_SYNC_ROUNDS {
                    break;
                }
                self.catch_up().await?;
            }
            match self.share.view.borrow().summary.held.clone() {
                Some(held) => Err(Error::Share(held)),
                None => Ok(paths(mismatched)),
            }
        };
        let mismatched = self.share.stopping.run_until_cancelled(work).await.ok_or(Error::Stopped)??;
        Ok(Outcome { share: self.status(), mismatched })
    }

    /// Learns the origin's version, and waits until the catalog here has reached it.
    async fn catch_up(&self) -> Result<()> {
        let catching_up = async {
            loop {
                let connection = self.origin.connection_now().await?;
                let result = tokio::select! {
                    result = self.catch_up_over(&connection) => result,
                    () = self.origin.superseded(&connection) => continue,
                    error = connection.closed() => Err(error.into()),
                };
                match result {
                    Err(error) if error.is_passing() || error == Error::Stopped => {
                        tokio::time::sleep(ASK_AGAIN).await
                    }
                    result => return result,
                }
            }
        };
        tokio::select! {
            biased;
            objection = self.next_objection() => Err(objection),
            result = catching_up => result.map_err(|error| blame(&self.origin, error)),
        }
    }

    async fn catch_up_over(&self, connection: &Connection) -> Result<()> {
        self.following.retry.notify_one();
        let mut view = self.share.view.subscribe();
        let run = |cursor: Option<Cursor>| cursor.map(|cursor| cursor.run);
        let cursor = view.borrow().summary.cursor;
        let (Answer::Head(head), _) =
            wire::call(connection, &self.share.name, Question::Head(Follow { cursor })).await?
        else {
            return Err(wire::unexpected());
        };
        loop {
            {
                let view = view.borrow_and_update();
                let (summary, open) = (&view.summary, view.store.is_some());
                if open && summary.settled && summary.cursor.is_some_and(|cursor| cursor.has_reached(&head)) {
                    return Ok(());
                }
                // The origin has opened its index anew since it answered.
                if ![None, run(cursor), Some(head.run)].contains(&run(summary.cursor)) {
                    return Err(Error::Stopped);
                }
            }
            if view.changed().await.is_ok()
                && let Some(fault) = view.borrow().fault.clone()
            {
                return Err(Error::Share(fault));
            }
        }
    }

    /// The next time that the origin turns the connection itself away.
    async fn next_rejection(&self) -> Error {
        loop {
            match Error::from(self.origin.connection().await.closed().await) {
                error if error.is_passing() => {}
                error => return error,
            }
        }
    }

    /// The next time that the catalog is refused, by either side.
    async fn next_objection(&self) -> Error {
        let mut objection = self.following.objection.subscribe();
        while objection.changed().await.is_ok() {
            if let Some(error) = objection.borrow_and_update().clone() {
                return error;
            }
        }
        Error::Stopped
    }

    pub(crate) fn status(&self) -> ShareStatus {
        let mut status = self.share.status(Role::Mirror, &self.settings.mirror);
        let mut moving = Vec::new();
        for meter in &self.downloads {
            let (bytes, done_bytes) = (meter.need.content.size, meter.done_bytes.load(Relaxed));
            status.pending_bytes = status.pending_bytes.saturating_sub(done_bytes);
            if meter.need.content.has_manifest() && done_bytes < bytes {
                moving.push((done_bytes > 0, bytes, done_bytes, meter.value().clone()));
            }
        }
        moving.sort_unstable_by_key(|&(begun, bytes, ..)| std::cmp::Reverse((begun, bytes)));
        let transfer = |(_, bytes, done_bytes, meter): (bool, u64, u64, Arc<Meter>)| Transfer {
            path: meter.need.path.clone(),
            bytes,
            done_bytes,
        };
        status.transfers = moving.into_iter().take(MAX_LISTED_TRANSFERS).map(transfer).collect();
        if status.reason.is_none() {
            let absence =
                self.origin.absence().map(|why| format!("no connection to {}: {why}", self.origin.name()));
            let objection = || self.following.objection.borrow().as_ref().map(Error::to_string);
            let frozen = || {
                self.share
                    .view
                    .borrow()
                    .summary
                    .notes
                    .frozen
                    .as_ref()
                    .map(|why| format!("at the origin: {why}"))
            };
            status.reason = absence.or_else(objection);
            if status.reason.is_some() {
                status.state = ShareState::Waiting;
            }
            status.reason = status.reason.or_else(frozen);
        }
        status
    }
}
