//! What publications and subscriptions have in common: a thread that owns the index and outlasts
//! its failures, and the view of it that everybody else gets.

use std::fs::DirBuilder;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use longhaul_lar::{
    Error as LarError, Hash, Progress, Reader, Reports, Store, Summary, Suspect, discard_state, escape,
};
use longhaul_transport::{Backoff, PeerId};
use tokio::sync::{oneshot, watch};
use tokio_util::sync::CancellationToken;

use crate::error::{Error, Result};
use crate::status::{Counters, MulticastStatus, PathReport, Role, ShareState, ShareStatus};

const FIRST_REOPEN: Duration = Duration::from_millis(500);
const LONGEST_REOPEN: Duration = Duration::from_secs(15);
/// A share that has not failed for this long begins again with the first of those.
const RECOVERY_TIME: Duration = Duration::from_secs(60);
/// A share that fails again this soon is not opened again at once.
const REOPEN_INTERVAL: Duration = Duration::from_millis(250);

pub(crate) type Reply<T> = oneshot::Sender<Result<T>>;

#[derive(Clone, Default)]
pub(crate) struct View {
    pub(crate) summary: Summary,
    /// Present while the index is open.
    pub(crate) store: Option<Arc<Store>>,
    /// Why it is not open.
    pub(crate) fault: Option<String>,
    /// What the thread is doing, if it is not waiting for changes.
    pub(crate) activity: Option<ShareState>,
}

impl View {
    /// Whether the catalog has been whole, so that a name which it lacks does not exist.
    pub(crate) fn is_listed(&self) -> bool {
        self.store.is_some() && self.summary.cursor.is_some_and(|cursor| cursor.version >= cursor.base)
    }
}

/// The [`Counters`] that the engine keeps itself.
#[derive(Default)]
pub(crate) struct Tally {
    pub(crate) wire_bytes: AtomicU64,
    pub(crate) fetched_bytes: AtomicU64,
    /// The part of that which has come from the upstream.
    pub(crate) intake_bytes: AtomicU64,
    pub(crate) reused_bytes: AtomicU64,
    pub(crate) served_bytes: AtomicU64,
    pub(crate) compressed_bytes: AtomicU64,
    pub(crate) cast_bytes: AtomicU64,
    pub(crate) multicast_bytes: AtomicU64,
    pub(crate) read_bytes: AtomicU64,
    pub(crate) demanded_bytes: AtomicU64,
    pub(crate) predicted_bytes: AtomicU64,
    pub(crate) predicted_used_bytes: AtomicU64,
}

impl Tally {
    fn counters(&self, hashed_bytes: u64) -> Counters {
        Counters {
            hashed_bytes,
            wire_bytes: self.wire_bytes.load(Relaxed),
            fetched_bytes: self.fetched_bytes.load(Relaxed),
            reused_bytes: self.reused_bytes.load(Relaxed),
            served_bytes: self.served_bytes.load(Relaxed),
            compressed_bytes: self.compressed_bytes.load(Relaxed),
            cast_bytes: self.cast_bytes.load(Relaxed),
            multicast_bytes: self.multicast_bytes.load(Relaxed),
            read_bytes: self.read_bytes.load(Relaxed),
            demanded_bytes: self.demanded_bytes.load(Relaxed),
            predicted_bytes: self.predicted_bytes.load(Relaxed),
            predicted_used_bytes: self.predicted_used_bytes.load(Relaxed),
        }
    }
}

pub(crate) struct Share {
    /// Tells it from an earlier share of the same name.
    pub(crate) id: u64,
    pub(crate) name: String,
    /// Of its name and its origin, and so the same at every site and after a restart.
    pub(crate) tag: u64,
    pub(crate) index: PathBuf,
    pub(crate) view: watch::Sender<View>,
    pub(crate) progress: Arc<Progress>,
    pub(crate) tally: Tally,
    pub(crate) multicast: parking_lot::Mutex<MulticastStatus>,
    pub(crate) stopping: CancellationToken,
    stopped: CancellationToken,
}

/// What a reader has found wrong, for the share's thread to look into.
pub(crate) enum Finding {
    Suspects(Vec<Suspect>),
    /// Of the index, which may have been rebuilt since.
    Damage(String),
}

/// What a share's thread is told to do.
pub(crate) trait Command {
    /// Whether somebody waits for it, so that a failed share is worth trying at once.
    fn is_awaited(&self) -> bool;
    fn fail(self, error: &Error);
}

impl Share {
    pub(crate) fn new(name: &str, origin: PeerId, state: &Path) -> Arc<Self> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        Arc::new(Self {
            id: NEXT_ID.fetch_add(1, Relaxed),
            name: name.into(),
            tag: Hash::of(&[origin.as_bytes(), name.as_bytes()].concat()).key() as u64,
            index: state.join(format!("{name}.db")),
            view: watch::Sender::new(View { activity: Some(ShareState::Scanning), ..View::default() }),
            progress: Arc::default(),
            tally: Tally::default(),
            multicast: parking_lot::Mutex::default(),
            stopping: CancellationToken::new(),
            stopped: CancellationToken::new(),
        })
    }

    /// Starts the thread. `work` opens the index and serves commands until something fails. It
    /// begins with those in the list, and leaves there the ones that it could not finish. A
    /// damaged index is rebuilt at once; any other failure is reported and tried again later.
    pub(crate) fn spawn<C: Command + Send + 'static>(
        self: &Arc<Self>,
        commands: Receiver<C>,
        mut work: impl FnMut(&Receiver<C>, &mut Vec<C>) -> Result<(), LarError> + Send + 'static,
    ) {
        let (share, runtime) = (self.clone(), tokio::runtime::Handle::current());
        std::thread::spawn(move || {
            let (_runtime, _stopped) = (runtime.enter(), share.stopped.clone().drop_guard());
            let _span = tracing::error_span!("share", name = %share.name).entered();
            let (mut backoff, mut carried) = (Backoff::new(FIRST_REOPEN, LONGEST_REOPEN), Vec::new());
            let mut reopened: Option<Instant> = None;
            while share.progress.check().is_ok() {
                // It may have been removed. If it cannot be made, opening the index says why.
                let _ = share.index.parent().map(|folder| DirBuilder::new().mode(0o700).create(folder));
                let attempt = std::panic::AssertUnwindSafe(|| work(&commands, &mut carried));
                // Or the share would seem current for ever while nothing is done for it.
                let result = std::panic::catch_unwind(attempt).unwrap_or_else(|_| {
                    Err(LarError::Index(
                        "an internal error, which the log describes; please report it".into(),
                    ))
                });
                let mut was_open = false;
                share.view.send_modify(|view| was_open = view.store.take().is_some());
                let may_hurry = reopened.is_none_or(|then| then.elapsed() > REOPEN_INTERVAL);
                if reopened.is_some_and(|then| then.elapsed() > RECOVERY_TIME) {
                    backoff.reset();
                }
                let error = match result {
                    Ok(()) | Err(LarError::Stopped) => break,
                    Err(error @ LarError::Damaged(_)) => {
                        tracing::warn!("{error}; it is being rebuilt");
                        discard_state(&share.index).err().or((!may_hurry).then_some(error))
                    }
                    // If the folder was replaced, opening it anew is all that it takes.
                    Err(LarError::Io { .. }) if was_open && may_hurry => None,
                    Err(error) => Some(error),
                };
                reopened = Some(Instant::now());
                let Some(error) = error else { continue };
                let error = share.report(&error);
                carried.drain(..).for_each(|command| command.fail(&error));
                share.rest(backoff.next_delay(), &error, &commands, &mut carried);
            }
        });
    }

    /// After a failure, fails commands for some time, or until one comes that is awaited. That goes into `carried`.
    fn rest<C: Command>(&self, time: Duration, error: &Error, commands: &Receiver<C>, carried: &mut Vec<C>) {
        let end = Instant::now() + time;
        while self.progress.check().is_ok() {
            match commands.recv_timeout(end.saturating_duration_since(Instant::now())) {
                Ok(command) if command.is_awaited() => return carried.push(command),
                Ok(command) => command.fail(error),
                Err(RecvTimeoutError::Timeout | RecvTimeoutError::Disconnected) => return,
            }
        }
    }

    /// Reads from the store, and passes on whatever that finds wrong. It may block.
    pub(crate) fn read<T>(
        &self,
        store: &Store,
        on_finding: impl Fn(Finding),
        work: impl FnOnce(&mut Reader<'_>) -> Result<T, LarError>,
    ) -> Result<T> {
        let result = store.reader().and_then(|mut reader| {
            let result = work(&mut reader);
            if !reader.suspects().is_empty() {
                on_finding(Finding::Suspects(reader.suspects().to_vec()));
            }
            result
        });
        match result {
            Err(LarError::Damaged(how)) => on_finding(Finding::Damage(how)),
            Err(LarError::Index(_)) if !self.index.exists() => {
                on_finding(Finding::Damage("its file has been removed".into()));
            }
            result => return Ok(result?),
        }
        // The stream is reset, and the peer asks again.
        Err(Error::Stopped)
    }

    /// Waits for a catalog that can tell what does not exist, and returns its generation; `None` after a fault.
    pub(crate) async fn until_listed(&self) -> Option<u64> {
        let mut view = self.view.subscribe();
        let view = view.wait_for(|view| view.is_listed() || view.fault.is_some()).await.ok()?;
        view.summary.cursor.filter(|_| view.is_listed()).map(|cursor| cursor.generation)
    }

    /// Waits while the index is being opened.
    pub(crate) async fn store(&self) -> Result<Arc<Store>> {
        let mut changes = self.view.subscribe();
        let opened = changes.wait_for(|view| view.store.is_some() || view.fault.is_some());
        let view =
            self.stopping.run_until_cancelled(opened).await.and_then(Result::ok).ok_or(Error::Stopped)?;
        view.store.clone().ok_or_else(|| {
            Error::Share(format!("its share has failed: {}", view.fault.as_deref().unwrap_or("")))
        })
    }

    fn report(&self, error: &LarError) -> Error {
        let fault = match error {
            LarError::Index(_) | LarError::Damaged(_) => {
                format!("{error} ({})", escape(self.index.as_os_str().as_encoded_bytes()))
            }
            _ => error.to_string(),
        };
        self.view.send_modify(|view| {
            if view.fault.replace(fault.clone()).as_ref() != Some(&fault) {
                tracing::error!("{fault}");
            }
        });
        Error::Share(fault)
    }

    /// The caller then wakes the thread, and waits for [`stopped`](Self::stopped).
    pub(crate) fn stop(&self) {
        self.progress.stop();
        self.stopping.cancel();
    }

    /// Gives `work` up when the share is stopped.
    pub(crate) async fn while_running<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        self.stopping.run_until_cancelled(work).await.unwrap_or(Err(Error::Stopped))
    }

    pub(crate) async fn stopped(&self) {
        self.stopped.cancelled().await;
    }

    /// The status as far as the share's own thread knows it.
    pub(crate) fn status(&self, role: Role, path: &Path) -> ShareStatus {
        let View { summary, fault, activity, .. } = self.view.borrow().clone();
        let (state, reason) = match (fault, summary.held, activity) {
            (Some(fault), ..) => (ShareState::Failed, Some(fault)),
            (_, Some(held), _) => (ShareState::Held, Some(held)),
            (.., Some(activity)) => (activity, None),
            _ if summary.notes.outstanding.count > 0 => (ShareState::Incomplete, None),
            _ => (ShareState::Current, None),
        };
        let hashed_bytes = self.progress.hashed_bytes();
        let hashed_since = if role == Role::Origin { hashed_bytes - summary.hashed_bytes } else { 0 };
        ShareStatus {
            name: self.name.clone(),
            role,
            path: escape(path.as_os_str().as_encoded_bytes()),
            state,
            reason,
            upstream: None,
            stale_seconds: None,
            generation: summary.cursor.map_or(0, |cursor| cursor.generation).to_string(),
            version: summary.cursor.map_or(0, |cursor| cursor.version),
            files: summary.files,
            bytes: summary.bytes,
            pending_files: summary.pending_files,
            pending_bytes: summary.pending_bytes.saturating_sub(hashed_since),
            seconds_left: None,
            counters: self.tally.counters(hashed_bytes),
            multicast: self.multicast.lock().clone(),
            writing: None,
            transfers: Vec::new(),
            outstanding: reports(&summary.notes.outstanding),
            outstanding_count: summary.notes.outstanding.count,
            notices: reports(&summary.notes.notices),
            notice_count: summary.notes.notices.count,
        }
    }
}

/// Sends a command that has an answer, and waits for that.
pub(crate) async fn ask<C, T>(
    commands: &std::sync::mpsc::Sender<C>,
    command: impl FnOnce(Reply<T>) -> C,
) -> Result<T> {
    let (reply, answer) = oneshot::channel();
    commands.send(command(reply)).map_err(|_| Error::Stopped)?;
    answer.await.unwrap_or(Err(Error::Stopped))
}

pub(crate) fn paths(reports: Reports) -> Vec<String> {
    reports.listed.into_iter().map(|report| report.path).collect()
}

pub(crate) fn reports(reports: &Reports) -> Vec<PathReport> {
    reports.listed.iter().map(|it| PathReport { path: it.path.clone(), reason: it.reason.clone() }).collect()
}
