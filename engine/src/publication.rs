//! A share whose origin this agent is.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;

use longhaul_lar::{Cursor, Error as LarError, Origin, OriginSettings, Reports, Scan, Summary, is_outrun};
use longhaul_transport::PeerId;
use parking_lot::{RwLock, RwLockReadGuard};

use crate::charter::Charter;
use crate::error::{Error, Result};
use crate::settings::PublishSettings;
use crate::share::{self, Finding, Reply, Share, View, paths};
use crate::status::{Outcome, Role, ShareState, ShareStatus};
use crate::workers::Workers;
use crate::writing::Registry;

/// How often change events are taken in.
const WATCH_INTERVAL: Duration = Duration::from_millis(100);

pub(crate) struct Publication {
    pub(crate) share: Arc<Share>,
    settings: RwLock<PublishSettings>,
    commands: Sender<Command>,
    pub(crate) registry: Registry,
    /// For reading from a service, so that one which is slow holds up no other share.
    pub(crate) workers: Option<Workers>,
}

enum Command {
    Scan(Scan, Reply<Reports>),
    Found(Finding),
    /// A subscriber knows a run that seems later than ours.
    Outrun(Cursor),
    /// Something that a site has asked for.
    Task(Task, Option<PeerId>),
    Reconfigure,
    Wake,
}

/// It is given the origin and a way to show what it commits, or else why there is none. It fails if the index does.
type Task = Box<dyn FnOnce(Result<(&mut Origin, &dyn Fn(Summary))>) -> Result<(), LarError> + Send>;

impl share::Command for Command {
    fn is_awaited(&self) -> bool {
        matches!(self, Self::Scan(..) | Self::Task(..))
    }

    fn fail(self, error: &Error) {
        match self {
            Self::Scan(_, reply) => drop(reply.send(Err(error.clone()))),
            Self::Task(task, _) => drop(task(Err(error.clone()))),
            _ => {}
        }
    }
}

impl Publication {
    pub(crate) fn start(
        name: &str,
        state: &Path,
        inbox: &Path,
        settings: PublishSettings,
        own: PeerId,
    ) -> Arc<Self> {
        let (share, (commands, received)) = (Share::new(name, own, state), mpsc::channel());
        let registry = Registry::new(inbox, settings.writers.term);
        let workers = settings.source.remote().map(|remote| Workers::with_places(remote.concurrency()));
        let publication =
            Arc::new(Self { share, settings: RwLock::new(settings), commands, registry, workers });
        let (own, stopping) = (publication.clone(), publication.share.stopping.clone());
        tokio::spawn(stopping.run_until_cancelled_owned(async move { own.registry.keep().await }));
        let own = publication.clone();
        publication.share.spawn(received, move |commands, carried| publish(&own, commands, carried));
        publication
    }

    /// Returns `false` if the change takes a restart of the share.
    pub(crate) fn reconfigure(&self, new: &PublishSettings) -> bool {
        let mut settings = self.settings.write();
        (settings.to, settings.priorities) = (new.to.clone(), new.priorities.clone());
        settings.barred.clone_from(&new.barred);
        settings.writers.clone_from(&new.writers);
        self.registry.set_term(new.writers.term);
        let _ = self.commands.send(Command::Reconfigure);
        // Those who follow the catalog check again that they may.
        self.share.view.send_modify(|_| {});
        *settings == *new
    }

    pub(crate) async fn stop(&self) {
        self.share.stop();
        self.settings.read().source.remote().inspect(|remote| remote.interrupt());
        let _ = self.commands.send(Command::Wake);
        self.share.stopped().await;
    }

    pub(crate) fn folder(&self) -> Option<PathBuf> {
        self.settings.read().source.folder().map(Path::to_owned)
    }

    pub(crate) fn settings(&self) -> RwLockReadGuard<'_, PublishSettings> {
        self.settings.read()
    }

    /// Does `work` on the share's thread, which may be busy with a scan. What it changes breaks all leases but `by`'s.
    pub(crate) async fn perform<T: Send + 'static>(
        &self,
        by: Option<PeerId>,
        work: impl FnOnce(&mut Origin, &dyn Fn(Summary)) -> Result<T, LarError> + Send + 'static,
    ) -> Result<T> {
        let task = |reply: Reply<T>| {
            Command::Task(
                Box::new(move |origin| {
                    let (result, fault) = match origin.map(|(origin, show)| work(origin, show)) {
                        Ok(Err(error @ (LarError::Io { .. } | LarError::DeletionHeld(_)))) => {
                            (Err(error.into()), Ok(()))
                        }
                        Ok(Err(error)) => (Err(Error::Stopped), Err(error)),
                        Ok(Ok(done)) => (Ok(done), Ok(())),
                        Err(error) => (Err(error), Ok(())),
                    };
                    let _ = reply.send(result);
                    fault
                }),
                by,
            )
        };
        share::ask(&self.commands, task).await
    }

    pub(crate) fn lends(&self) -> bool {
        self.settings.read().lend
    }

    pub(crate) fn may_read(&self, peer: PeerId) -> bool {
        let settings = self.settings.read();
        settings.to.include(peer) && !settings.barred.contains(&peer)
    }

    pub(crate) fn on_finding(&self, finding: Finding) {
        let _ = self.commands.send(Command::Found(finding));
    }

    /// Call it with the cursor of each subscriber that asks.
    pub(crate) fn on_cursor(&self, cursor: Option<Cursor>) {
        let head = self.share.view.borrow().summary.cursor;
        if let Some(cursor) = cursor.filter(|cursor| head.is_none_or(|head| is_outrun(&head, cursor))) {
            let _ = self.commands.send(Command::Outrun(cursor));
        }
    }

    pub(crate) async fn publish_known_changes(&self) -> Result<()> {
        share::ask(&self.commands, |reply| Command::Scan(Scan::Known, reply)).await.map(drop)
    }

    pub(crate) async fn scan(&self, scan: Scan) -> Result<Outcome> {
        let mismatched = paths(share::ask(&self.commands, |reply| Command::Scan(scan, reply)).await?);
        Ok(Outcome { share: self.status(), mismatched })
    }

    pub(crate) fn status(&self) -> ShareStatus {
        let mut status = ShareStatus {
            path: self.settings.read().source.to_string(),
            ..self.share.status(Role::Origin, Path::new(""))
        };
        if let (None, Some(frozen)) = (&status.reason, &self.share.view.borrow().summary.notes.frozen) {
            (status.state, status.reason) = (ShareState::Failed, Some(frozen.clone()));
        }
        status
    }

    fn charter(&self) -> Vec<u8> {
        Charter::text(&self.settings.read())
    }

    fn show(&self, summary: Summary) {
        self.share.view.send_modify(|view| view.summary = summary);
    }

    /// The catalog's, as it is shown.
    pub(crate) fn cursor(&self) -> Cursor {
        self.share.view.borrow().summary.cursor.unwrap_or_default()
    }
}

/// The share's thread.
fn publish(
    publication: &Publication,
    commands: &Receiver<Command>,
    carried: &mut Vec<Command>,
) -> Result<(), LarError> {
    let share = &publication.share;
    let PublishSettings { source, filter, rescan, watch, max_deletion_percent, confirm_command, .. } =
        publication.settings.read().clone();
    let settings = OriginSettings {
        source,
        filter,
        rescan,
        watch,
        max_deletion_percent,
        confirm_command,
        charter: publication.charter(),
    };
    let (mut origin, store) = Origin::open(&share.index, settings, share.progress.clone())?;
    origin.recover(&publication.registry.inbox)?;
    let summary = origin.summary()?;
    share.view.send_replace(View {
        summary,
        store: Some(Arc::new(store)),
        fault: None,
        activity: Some(ShareState::Scanning),
    });
    loop {
        share.progress.check()?;
        match carried.pop().or_else(|| commands.try_recv().ok()) {
            Some(Command::Scan(_, reply)) if reply.is_closed() => {}
            Some(Command::Scan(kind, reply)) => scan(publication, &mut origin, kind, Some(reply), carried)?,
            Some(Command::Found(Finding::Suspects(suspects))) => {
                suspects.into_iter().try_for_each(|suspect| origin.doubt(suspect))?;
            }
            Some(Command::Found(Finding::Damage(how))) => {
                origin.check_index().map_err(|_| LarError::Damaged(how))?;
            }
            Some(Command::Outrun(cursor)) => publication.show(origin.outrun(&cursor)?),
            Some(Command::Task(task, by)) => {
                let before = publication.cursor().version;
                task(Ok((&mut origin, &|summary| publication.show(summary))))?;
                publication.registry.on_changes(by, |limit| origin.changed_since(before, limit))?;
            }
            Some(Command::Reconfigure) => publication.show(origin.set_charter(&publication.charter())?),
            None if origin.is_due() => scan(publication, &mut origin, Scan::Due, None, carried)?,
            None | Some(Command::Wake) => carried.extend(commands.recv_timeout(WATCH_INTERVAL)),
        }
    }
}

/// If the index fails, a scan that is awaited goes back to `carried`.
fn scan(
    publication: &Publication,
    origin: &mut Origin,
    kind: Scan,
    reply: Option<Reply<Reports>>,
    carried: &mut Vec<Command>,
) -> Result<(), LarError> {
    let view = &publication.share.view;
    let was_frozen = view.borrow().summary.notes.frozen.clone();
    view.send_if_modified(|view| view.activity.replace(ShareState::Scanning).is_some());
    let before = publication.cursor().version;
    let result = origin.scan(kind, |summary| publication.show(summary));
    if result.is_ok() {
        publication.registry.on_changes(None, |limit| origin.changed_since(before, limit))?;
    }
    view.send_if_modified(|view| view.activity.take().is_none());
    let frozen = view.borrow().summary.notes.frozen.clone();
    let result = match result {
        Ok(mismatched) => Ok(mismatched),
        Err(LarError::Io { .. } | LarError::DeletionHeld(_)) => {
            Err(Error::Share(frozen.clone().unwrap_or_default()))
        }
        Err(error) => {
            carried.extend(reply.map(|reply| Command::Scan(kind, reply)));
            return Err(error);
        }
    };
    match frozen {
        _ if frozen == was_frozen => {}
        Some(why) => tracing::error!("{why}"),
        None => tracing::info!("changes are published again"),
    }
    if let Some(reply) = reply {
        let _ = reply.send(result);
    }
    Ok(())
}
