//! Has the engine do what the ledger says is due, and keeps the ledger on the disk.
//!
//! Work starts, and its end is reported, without waiting for the disk.

use std::collections::{BTreeMap, HashMap};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::anyhow;
use longhaul_engine::{Action, Clock, Engine, Error, Job, JobProgress, Settings, ShareSettings};
use longhaul_transport::Rate;
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use tokio::task::AbortHandle;
use tracing::{info, warn};

use super::ledger::{Failure, Ledger};
use super::record::Record;
use super::{Definition, Instruction, JobStatus, Order, no_mirror, read_urls, verb};
use crate::edge::{Preload, Proxy};
use crate::exit::{failure, usage};
use crate::report::units;
use crate::saved;

/// How often the clock is read. A timer would not notice it being set, or the host sleeping.
const CLOCK_INTERVAL: Duration = Duration::from_millis(200);
const SAVE_RETRY_INTERVAL: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub(crate) struct Jobs(Arc<Inner>);

struct Inner {
    engine: Engine,
    proxy: Arc<Proxy>,
    clock: Clock,
    file: PathBuf,
    state: Mutex<State>,
    /// The ledger's revision on the disk. It is held while writing.
    saved: tokio::sync::Mutex<u64>,
    changed: Notify,
}

#[derive(Default)]
struct State {
    ledger: Ledger,
    /// Whether each has a mirror.
    subscriptions: BTreeMap<String, bool>,
    attempts: HashMap<u64, Attempt>,
    /// The `fetch` commands that wait, by their jobs' ids.
    waiting: HashMap<String, oneshot::Sender<JobStatus>>,
    save_error: Option<String>,
    stopped: bool,
}

/// Dropping it calls it off.
struct Attempt {
    task: AbortHandle,
    /// Once the list has been read.
    job: Option<Work>,
}

enum Work {
    Files(Arc<Job>),
    Urls(Arc<Preload>),
}

impl Drop for Attempt {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl Jobs {
    pub(crate) fn start(
        engine: Engine,
        proxy: Arc<Proxy>,
        file: PathBuf,
        ledger: Ledger,
        settings: &Settings,
        definitions: Vec<Definition>,
    ) -> Self {
        let jobs = Self(Arc::new(Inner {
            engine,
            proxy,
            clock: settings.clock.clone(),
            file,
            state: Mutex::new(State { ledger, ..State::default() }),
            saved: tokio::sync::Mutex::default(),
            changed: Notify::new(),
        }));
        jobs.configure(settings, definitions);
        tokio::spawn(jobs.clone().watch_clock());
        tokio::spawn(jobs.clone().keep_saved());
        jobs
    }

    /// The engine must have the settings already.
    pub(crate) fn configure(&self, settings: &Settings, definitions: Vec<Definition>) {
        let subscribed = settings.shares.iter().filter_map(|(name, share)| match share {
            ShareSettings::Subscribe(share) => Some((name.clone(), share.mirror.is_some())),
            ShareSettings::Publish(_) => None,
        });
        self.change(|state, now| {
            state.subscriptions = subscribed.collect();
            state.ledger.configure(definitions, now);
        });
    }

    /// Starts a `fetch`. The receiver is told when its first attempt ends.
    pub(crate) fn submit(&self, order: Order) -> anyhow::Result<(String, oneshot::Receiver<JobStatus>)> {
        self.change(|state, now| {
            self.check(&order, &state.subscriptions).map_err(usage)?;
            let id = state.ledger.submit(order, now).map_err(failure)?;
            let (tell, ended) = oneshot::channel();
            state.waiting.insert(id.clone(), tell);
            Ok((id, ended))
        })
    }

    /// Refuses an order that this agent has nothing to carry out with.
    fn check(&self, order: &Order, subscriptions: &BTreeMap<String, bool>) -> Result<(), String> {
        if order.urls.is_some() && !self.0.proxy.is_on() {
            return Err("the agent has no proxy to keep URLs; it needs `proxy_hosts` in [http]".into());
        }
        let has_mirror = subscriptions.get(&order.share);
        if has_mirror.is_none() && order.urls.is_none() {
            let known = units::all_of(subscriptions.keys());
            return Err(format!("the agent subscribes to no share {:?} (it has: {known})", order.share));
        }
        if has_mirror != Some(&true) && order.action != Action::Fetch {
            return Err(no_mirror(&order.share, order.action));
        }
        Ok(())
    }

    /// Returns once the change is on the disk.
    pub(crate) async fn instruct(&self, id: &str, instruction: Instruction) -> anyhow::Result<JobStatus> {
        self.change(|state, now| {
            state.ledger.instruct(id, instruction, now).map_err(usage)?;
            state.steer(id);
            if instruction == Instruction::Cancel {
                info!("job {id} is cancelled");
                state.report(id, None);
            }
            anyhow::Ok(())
        })?;
        let status = self.status(id).ok_or_else(|| anyhow!("job {id} has been removed meanwhile"));
        self.save().await.map_err(|error| error.context("it is done, but will not survive a restart"))?;
        status
    }

    pub(crate) fn status(&self, id: &str) -> Option<JobStatus> {
        let state = self.0.state.lock();
        state.ledger.find(id).map(|record| state.status(record))
    }

    pub(crate) fn list(&self) -> Vec<JobStatus> {
        let state = self.0.state.lock();
        state.ledger.jobs().iter().map(|record| state.status(record)).collect()
    }

    pub(crate) fn warning(&self) -> Option<String> {
        self.0.state.lock().save_error.clone()
    }

    /// Unfinished runs stay owed, for the next start.
    pub(crate) async fn stop(&self) {
        self.change(|state, _| state.stopped = true);
        self.0.changed.notify_one();
        self.save().await.ok();
    }

    /// Returns once every change so far is on the disk.
    pub(crate) async fn save(&self) -> anyhow::Result<()> {
        let mut saved = self.0.saved.lock().await;
        let (revision, bytes) = match &self.0.state.lock().ledger {
            ledger if ledger.revision() == *saved => return Ok(()),
            ledger => (ledger.revision(), saved::encode(ledger)?),
        };
        let stored = saved::store(self.0.file.clone(), bytes).await;
        let error = stored.as_ref().err().map(|error| format!("jobs will not survive a restart: {error:#}"));
        let before = std::mem::replace(&mut self.0.state.lock().save_error, error.clone());
        if let (None, Some(error)) = (before, error) {
            warn!("{error}");
        }
        stored.map(|()| *saved = revision)
    }

    /// Makes a change, and then starts and calls off attempts to match the ledger.
    fn change<T>(&self, change: impl FnOnce(&mut State, jiff::Timestamp) -> T) -> T {
        let now = self.0.clock.now();
        let state = &mut *self.0.state.lock();
        let revision = state.ledger.revision();
        let result = change(state, now);
        let mut old = std::mem::take(&mut state.attempts);
        if state.stopped {
            return result;
        }
        state.ledger.advance(now);
        for record in state.ledger.jobs() {
            let Some(serial) = record.attempt() else { continue };
            state.attempts.insert(serial, old.remove(&serial).unwrap_or_else(|| self.begin(serial, record)));
        }
        if state.ledger.revision() != revision {
            self.0.changed.notify_one();
        }
        result
    }

    fn begin(&self, serial: u64, record: &Record) -> Attempt {
        let (jobs, id, order) = (self.clone(), record.id.clone(), record.order.clone());
        info!("job {id} starts: {} {}", verb(order.action), record.target);
        let task = tokio::spawn(async move {
            let result = jobs.attempt(serial, &id, order).await;
            jobs.change(|state, now| state.end(serial, result, now));
        });
        Attempt { task: task.abort_handle(), job: None }
    }

    async fn attempt(&self, serial: u64, id: &str, order: Order) -> Result<JobProgress, Failure> {
        if let Some(mut urls) = order.urls {
            let listed =
                tokio::task::spawn_blocking(move || order.list.as_deref().map_or(Ok(Vec::new()), read_urls))
                    .await;
            urls.extend(listed.unwrap_or_else(|it| Err(it.to_string())).map_err(Failure::Passing)?);
            let preload = Arc::new(Preload::new(self.0.proxy.clone()));
            self.0.state.lock().adopt(serial, id, Work::Urls(preload.clone()));
            return preload.run(urls).await.map_err(Failure::Passing);
        }
        let only_path = order.paths.len() == 1 && order.list.is_none();
        let settings = match order.list {
            Some(_) => tokio::task::spawn_blocking(|| order.into_settings())
                .await
                .unwrap_or_else(|it| Err(it.to_string())),
            None => order.into_settings(),
        };
        let Some(settings) = settings.map_err(Failure::Passing)? else { return Ok(JobProgress::default()) };
        let job = Arc::new(self.0.engine.job(settings));
        self.0.state.lock().adopt(serial, id, Work::Files(job.clone()));
        match job.run().await {
            Ok(JobProgress { files: 0, outstanding, .. }) if only_path && outstanding.len() == 1 => {
                Err(Failure::Lasting(outstanding[0].reason.clone()))
            }
            Ok(progress) => Ok(progress),
            Err(error @ Error::NoSuchShare(_)) => Err(Failure::Lasting(error.to_string())),
            Err(error) => Err(Failure::Passing(error.to_string())),
        }
    }

    async fn watch_clock(self) {
        while !self.change(|state, _| state.stopped) {
            tokio::time::sleep(CLOCK_INTERVAL).await;
        }
    }

    async fn keep_saved(self) {
        while !self.0.state.lock().stopped {
            match self.save().await {
                Ok(()) => self.0.changed.notified().await,
                Err(_) => tokio::time::sleep(SAVE_RETRY_INTERVAL).await,
            }
        }
    }
}

impl State {
    fn adopt(&mut self, serial: u64, id: &str, work: Work) {
        self.attempts.entry(serial).and_modify(|attempt| attempt.job = Some(work));
        self.steer(id);
    }

    fn job(&self, record: &Record) -> Option<&Work> {
        self.attempts.get(&record.attempt()?)?.job.as_ref()
    }

    fn status(&self, record: &Record) -> JobStatus {
        record.status(self.job(record).map(|work| match work {
            Work::Files(job) => job.progress(),
            Work::Urls(preload) => preload.progress(),
        }))
    }

    fn steer(&self, id: &str) {
        if let Some(record) = self.ledger.find(id)
            && let Some(job) = self.job(record)
        {
            let rate = record.bits_per_second.map(Rate::from_bits_per_second);
            match job {
                Work::Files(job) => job.steer(record.priority, rate),
                Work::Urls(preload) => preload.steer(record.priority, rate),
            }
        }
    }

    fn end(&mut self, serial: u64, result: Result<JobProgress, Failure>, now: jiff::Timestamp) {
        if self.stopped {
            return;
        }
        let Some(status) = self.ledger.end(serial, result.clone(), now).map(|record| record.status(None))
        else {
            return;
        };
        let id = status.id;
        match &result {
            Ok(JobProgress { files, outstanding_count: 0, .. }) => info!("job {id} is done; files: {files}"),
            Ok(progress) => {
                warn!("job {id} is incomplete; outstanding paths: {}", progress.outstanding_count)
            }
            Err(Failure::Passing(why) | Failure::Lasting(why)) => warn!("job {id} failed: {why}"),
        }
        self.report(&id, result.ok());
    }

    /// Whoever waits gets the engine's whole list of outstanding paths, of which the ledger keeps a few.
    fn report(&mut self, id: &str, progress: Option<JobProgress>) {
        let Some((tell, record)) = self.waiting.remove(id).zip(self.ledger.find(id)) else { return };
        let mut status = record.status(None);
        if let Some((last, progress)) = status.last.as_mut().zip(progress) {
            last.outstanding = progress.outstanding;
        }
        tell.send(status).ok();
    }
}
