//! A sync or a verify of one share. Unlike a job, it lasts only while someone waits for it.

use std::time::Duration;

use longhaul_engine::{Engine, Error, Outcome, ShareStatus};
use serde::{Deserialize, Serialize};

/// How often whoever waits is told of progress.
pub(crate) const PROGRESS_INTERVAL: Duration = Duration::from_millis(200);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Errand {
    pub(crate) share: String,
    pub(crate) task: Task,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Task {
    Sync { confirm_deletions: bool },
    Verify,
}

impl Errand {
    pub(crate) async fn run(self, engine: Engine) -> Result<Outcome, Error> {
        match self.task {
            Task::Sync { confirm_deletions } => engine.sync(&self.share, confirm_deletions).await,
            Task::Verify => engine.verify(&self.share).await,
        }
    }

    pub(crate) fn progress(&self, engine: &Engine) -> Option<ShareStatus> {
        engine.status().shares.into_iter().find(|share| share.name == self.share)
    }
}

/// Completes after `timeout`, and gives it. With none, it never completes.
pub(crate) async fn expiry(timeout: Option<Duration>) -> humantime::FormattedDuration {
    let Some(timeout) = timeout else { return std::future::pending().await };
    tokio::time::sleep(timeout).await;
    humantime::format_duration(timeout)
}
