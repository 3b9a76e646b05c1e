//! Work on some files of a subscription that has an end, a priority and a limit of its own.

use longhaul_lar::Selection;
use longhaul_transport::Rate;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use crate::class::Class;
use crate::engine::Engine;
use crate::error::Result;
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
    pub(crate) engine: Engine,
    pub(crate) settings: watch::Sender<JobSettings>,
}

impl Job {
    /// Learns the origin's version, and returns once the selected files match it as far as they
    /// can. It waits for an unreachable origin and outlasts a reload. Dropping the future cancels it.
    pub async fn run(&self) -> Result<JobProgress> {
        let share = self.settings.borrow().share.clone();
        self.engine.sync(&share, false).await.map(|_| self.progress())
    }

    pub fn progress(&self) -> JobProgress {
        JobProgress::default()
    }

    /// It reaches what is already on its way.
    pub fn steer(&self, class: Class, rate: Option<Rate>) {
        self.settings.send_modify(|settings| (settings.class, settings.rate) = (class, rate));
    }
}
