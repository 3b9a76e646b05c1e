//! Writing to a share from any site that has it, the origin's own volume included.
//!
//! A [`Scribe`] has one share's journal, leases and locks at one site. What it has to say to the origin goes in signed
//! [letters](letters), which the origin's [`Registry`] and inbox answer.

mod leasing;
mod letters;
mod lock_table;
mod locks;
mod mode;
mod post;
mod registry;
mod rules;
mod sending;
mod shipping;
mod status;
mod tenancy;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant, SystemTime};

use letters::{Ask, Told};
pub(crate) use letters::{Letter, Response};
pub use lock_table::{LockHolder, LockOwner};
use longhaul_lar::{Cursor, Error as LarError, Journal, Unsent, printable};
use longhaul_transport::Backoff;
use parking_lot::{Mutex, RwLock};
pub(crate) use post::deliver;
pub(crate) use registry::Registry;
use rules::Rules;
pub(crate) use status::stranded;
use tenancy::Tenancy;
use tokio::sync::{Notify, watch};
use tokio_util::sync::CancellationToken;

use crate::class::Class;
use crate::engine::Running;
use crate::error::{Error, Result};
use crate::leases::Holder;
use crate::serve::Server;
use crate::share::View;
use crate::transient::Transient;

/// The pause after a letter with data has failed for a reason that waiting may not mend.
const HINDRANCE_REST: Duration = Duration::from_secs(2);
const FIRST_RELOAD: Duration = Duration::from_millis(500);
const LONGEST_RELOAD: Duration = Duration::from_secs(15);

pub(crate) struct Scribe {
    pub(crate) share: Running,
    server: Arc<Server>,
    pub(crate) incarnation: u64,
    /// Hold it only on a thread that may block.
    pub(crate) journal: RwLock<Journal>,
    /// Why the journal cannot be opened. It is then left as it is, and nothing can be written.
    fault: Mutex<Option<String>>,
    rules: Mutex<Arc<Rules>>,
    tenancy: Tenancy,
    /// Since when the link to the origin has been too slow or too lossy.
    weak_since: Mutex<Option<Instant>>,
    holder: watch::Sender<Holder>,
    sending: sending::Sending,
    locks: lock_table::Table,
    /// By number, so that a file is copied into the journal once however many writes wait for that.
    pub(crate) copying: Transient<u64, tokio::sync::Mutex<()>>,
    pub(crate) runs: Mutex<crate::files::Runs>,
    /// Something has been written without a lease, and the journal has not drained since.
    is_reintegrating: AtomicBool,
    sent_bytes: AtomicU64,
    conflicts: AtomicU64,
    problem: Mutex<Option<String>>,
    /// With the room that the journal had left then.
    last_unsent: Mutex<(Unsent, u64)>,
    /// The journal has changed.
    edited: Notify,
    stopping: CancellationToken,
}

impl Scribe {
    /// It may block.
    pub(crate) fn start(share: Running, server: Arc<Server>, path: &Path, has_readers: bool) -> Arc<Self> {
        let rules = Rules::new(&share, server.id());
        let session = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64;
        let scribe = Arc::new(Self {
            holder: watch::Sender::new(Holder::new(Instant::now(), session, [])),
            tenancy: Tenancy::new(has_readers),
            weak_since: Mutex::default(),
            sending: sending::Sending::default(),
            locks: lock_table::Table::default(),
            is_reintegrating: AtomicBool::new(false),
            journal: Journal::empty(path).into(),
            stopping: share.share().stopping.child_token(),
            share,
            server,
            incarnation: rand::random(),
            fault: Mutex::default(),
            rules: Arc::new(rules).into(),
            copying: Transient::default(),
            runs: Mutex::default(),
            sent_bytes: AtomicU64::new(0),
            conflicts: AtomicU64::new(0),
            problem: Mutex::default(),
            last_unsent: Mutex::default(),
            edited: Notify::new(),
        });
        if !scribe.load_journal(path) {
            scribe.spawn(scribe.clone().keep_trying_journal(path.into()));
        }
        let claims = Vec::from_iter(scribe.journal.read().objects().map(|it| it.0));
        scribe.holder.send_replace(Holder::new(Instant::now(), session, claims));
        let own = scribe.clone();
        scribe.spawn(async move { tokio::join!(own.keep_tenancy(), own.keep_sending(), own.keep_locks()) });
        scribe
    }

    /// Returns `false` if it has failed for a reason that may pass, such as a full disk. It may block.
    fn load_journal(&self, path: &Path) -> bool {
        let mut own = self.journal.write();
        if self.stopping.is_cancelled() {
            return true;
        }
        match Journal::open(path) {
            Ok(mut journal) => {
                journal.set_size(self.rules().own.journal_bytes);
                let mut fault = self.fault.lock();
                self.locks.load(&journal);
                self.on_edit(journal.is_empty());
                (*own, *fault) = (journal, None);
                self.tenancy.wake.notify_one();
                true
            }
            Err(error) => {
                let fault = format!("{error}; its journal {} is left as it is", path.display());
                if self.fault.lock().replace(fault.clone()).as_ref() != Some(&fault) {
                    tracing::error!("share {}: {fault}", self.share.share().name);
                }
                matches!(error, LarError::Damaged(_) | LarError::NewerFormat { .. })
            }
        }
    }

    async fn keep_trying_journal(self: Arc<Self>, path: Arc<Path>) {
        let mut backoff = Backoff::new(FIRST_RELOAD, LONGEST_RELOAD);
        loop {
            tokio::time::sleep(backoff.next_delay()).await;
            let (own, path) = (self.clone(), path.clone());
            // One that has been moved away or unmounted would pass for a new one, and may come back.
            if off_network(move || Ok(path.exists() && own.load_journal(&path))).await != Ok(false) {
                return;
            }
        }
    }

    pub(crate) fn spawn<T: Send + 'static>(
        &self,
        task: impl Future<Output = T> + Send + 'static,
    ) -> tokio::task::JoinHandle<Option<T>> {
        tokio::spawn(self.stopping.clone().run_until_cancelled_owned(task))
    }

    /// Call it before the share is stopped. On return, another may open the journal.
    pub(crate) async fn stop(self: &Arc<Self>) {
        self.retire().await;
        let own = self.clone();
        let close = move || {
            let mut journal = own.journal.write();
            if let Err(error) = journal.save() {
                tracing::error!("share {}: {error}", own.share.share().name);
            }
        };
        let _ = tokio::task::spawn_blocking(close).await;
    }

    /// Call it when the share's settings have changed.
    pub(crate) fn reconfigure(&self) {
        *self.rules.lock() = Arc::new(Rules::new(&self.share, self.server.id()));
        self.tenancy.wake.notify_one();
        self.edited.notify_one();
    }

    pub(crate) fn rules(&self) -> Arc<Rules> {
        let rules = self.rules.lock().clone();
        if rules.charter == self.share.share().view.borrow().summary.charter {
            return rules;
        }
        self.reconfigure();
        self.rules.lock().clone()
    }

    pub(crate) fn writes_when_disconnected(&self) -> bool {
        self.rules().own.when_disconnected
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.stopping.is_cancelled()
    }

    /// It errs towards yes.
    pub(crate) fn has_changes(&self) -> bool {
        self.fault.lock().is_some() || self.journal.try_read().is_none_or(|journal| !journal.is_empty())
    }

    pub(crate) fn now(&self) -> jiff::Timestamp {
        self.server.governor.now()
    }

    /// The journal, to be changed. It may block.
    pub(crate) fn open_journal(&self) -> Result<parking_lot::RwLockWriteGuard<'_, Journal>> {
        let (size_bytes, mut journal) = (self.rules().own.journal_bytes, self.journal.write());
        journal.set_size(size_bytes);
        match self.fault.lock().clone() {
            _ if self.stopping.is_cancelled() => Err(Error::Stopped),
            Some(fault) => Err(Error::Share(fault)),
            None => Ok(journal),
        }
    }

    pub(crate) async fn with_journal<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&mut Journal) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let own = self.clone();
        off_network(move || work(&mut *own.open_journal()?)).await
    }

    /// The same, for work that cannot fail.
    pub(crate) async fn note(
        self: &Arc<Self>,
        work: impl FnOnce(&mut Journal) + Send + 'static,
    ) -> Result<()> {
        self.with_journal(|journal| {
            work(journal);
            Ok(())
        })
        .await
    }

    /// Call it after each edit. `is_leased` if that was made under write leases.
    pub(crate) fn on_edit(&self, is_leased: bool) {
        self.is_reintegrating.fetch_or(!is_leased, Relaxed);
        self.edited.notify_one();
    }

    async fn ask(&self, ask: Ask, class: Option<Class>) -> Result<Told> {
        let origin = self.server.origin_of(&self.share);
        let is_data = !matches!(ask, Ask::CheckIn(_) | Ask::Locks(_));
        let letter = Letter::new(&self.server.identity, origin, &self.share.share().name, ask, class);
        let response = deliver(&self.server, &self.share, letter.clone()).await;
        match response.and_then(|response| letter.read_response(origin, response)) {
            Ok(Told::Refusal(why)) => {
                Err(Error::Refused(format!("the origin refused: {:.1024}", printable(&why))))
            }
            // Only the origin's own word ends a wait. Whatever else is in the way may pass.
            Err(error) if !error.is_interruption() => {
                if is_data {
                    self.set_problem(Some(error.to_string()));
                    tokio::time::sleep(HINDRANCE_REST).await;
                }
                Err(Error::Stopped)
            }
            told => told,
        }
    }

    /// Waits until the catalog here shows all that the origin's did at `cursor`.
    async fn reach(&self, cursor: Cursor) {
        let _ = self.share.share().view.subscribe().wait_for(|view| shows(view, cursor)).await;
    }

    fn set_problem(&self, problem: Option<String>) {
        if std::mem::replace(&mut *self.problem.lock(), problem.clone()) != problem {
            problem.inspect(|why| {
                tracing::warn!("share {}: changes made here are not sent: {why}", self.share.share().name)
            });
        }
    }
}

/// Whether the catalog here has all that the origin's had at `cursor`.
fn shows(view: &View, cursor: Cursor) -> bool {
    view.summary.cursor.is_some_and(|own| own.moment() >= cursor.moment() && own.version >= own.horizon)
}

/// For what waits on the disk or on the journal, and so should not take a worker's place.
pub(crate) async fn off_network<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    tokio::task::spawn_blocking(work).await.unwrap_or(Err(Error::Stopped))
}
