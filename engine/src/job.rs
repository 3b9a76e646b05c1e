//! Work on some files of a subscription that has an end, a priority and a limit of its own.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use longhaul_lar::{ClaimId, Selection};
use longhaul_transport::Rate;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use crate::class::Class;
use crate::engine::{Engine, Running};
use crate::error::{Error, Result};
use crate::status::PathReport;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Action {
    /// Brings the current version of each file.
    #[default]
    Fetch,
    /// Does that only for the files of which some version is held.
    Refresh,
    /// Stops trusting what is held: each file is read, and fetched again if it differs.
    Invalidate,
}

#[derive(Clone, Debug, PartialEq)]
pub struct JobSettings {
    pub share: String,
    pub action: Action,
    pub selection: Selection,
    pub class: Class,
    /// It applies besides the schedules.
    pub rate: Option<Rate>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct JobProgress {
    /// The files selected, and their total size. Both are 0 until the catalog is current.
    pub files: u64,
    pub bytes: u64,
    pub pending_files: u64,
    pub pending_bytes: u64,
    /// By the rate so far and the schedules of both ends.
    pub seconds_left: Option<u64>,
    /// Why it is not moving, if that is known.
    pub reason: Option<String>,
    /// At the end: selected files that could not be brought, and paths that the share does not
    /// have. The list is bounded; the count is not.
    pub outstanding: Vec<PathReport>,
    pub outstanding_count: u64,
}

/// A job that has been prepared by [`Engine::job`].
pub struct Job {
    engine: Engine,
    share: String,
    order: Arc<Order>,
}

/// A job as its subscription sees it.
pub(crate) struct Order {
    pub(crate) id: ClaimId,
    pub(crate) action: Action,
    pub(crate) selection: Selection,
    pub(crate) steering: watch::Sender<Steering>,
    /// As of the last files that were placed.
    pub(crate) progress: Mutex<JobProgress>,
}

/// What can be changed while a job runs.
#[derive(Clone, Copy, Default)]
pub(crate) struct Steering {
    /// With `None`, the share's priorities apply.
    pub(crate) class: Option<Class>,
    pub(crate) rate: Option<Rate>,
}

impl Order {
    pub(crate) fn new(action: Action, selection: Selection) -> Arc<Self> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(1);
        let id = ClaimId(NEXT_ID.fetch_add(1, Relaxed));
        Arc::new(Self {
            id,
            action,
            selection,
            steering: watch::Sender::default(),
            progress: Mutex::default(),
        })
    }
}

impl Job {
    pub(crate) fn new(engine: Engine, settings: JobSettings) -> Self {
        let job =
            Self { engine, share: settings.share, order: Order::new(settings.action, settings.selection) };
        job.steer(settings.class, settings.rate);
        job
    }

    /// Learns the origin's version, and returns once the selected files match it as far as they
    /// can. It waits for an unreachable origin and outlasts a reload. Dropping the future cancels it.
    pub async fn run(&self) -> Result<JobProgress> {
        let run = |share| async move {
            match share {
                Running::Subscription(share) => share.run_job(&self.order).await,
                Running::Publication(_) => Err(Error::Share(format!(
                    "this agent is the origin of {}, and so has nothing to fetch; run the job at a subscriber",
                    self.share
                ))),
            }
        };
        self.engine.across_reloads(&self.share, run).await?;
        Ok(self.order.progress.lock().clone())
    }

    pub fn progress(&self) -> JobProgress {
        match self.engine.share(&self.share) {
            Ok(Running::Subscription(share)) => share.job_progress(&self.order),
            _ => self.order.progress.lock().clone(),
        }
    }

    /// It reaches what is already on its way.
    pub fn steer(&self, class: Class, rate: Option<Rate>) {
        self.order.steering.send_replace(Steering { class: Some(class), rate });
    }
}
