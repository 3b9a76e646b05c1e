//! What is known of one job: as it is saved, and as `jobs --json` shows it.

use jiff::Timestamp;
use longhaul_engine::{Action, Class, JobProgress, PathReport};
use serde::{Deserialize, Serialize};

use super::{Order, When};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Record {
    /// A configured job's name, or a `fetch`'s number.
    pub(super) id: String,
    pub(super) order: Order,
    /// Kept apart, since a `fetch` that has ended forgets its paths.
    pub(super) target: String,
    /// `when` in words, by which a change is noticed after a restart. A `fetch` has none.
    pub(super) schedule: Option<String>,
    #[serde(skip)]
    pub(super) when: When,
    pub(super) next_run: Option<Timestamp>,
    /// The time by which `next_run` was worked out.
    pub(super) reckoned: Timestamp,
    /// The order's, unless a command has changed them for this run or the coming one.
    pub(super) priority: Class,
    pub(super) bits_per_second: Option<u64>,
    /// A run that is owed, from when it falls due until it ends.
    pub(super) run: Option<Run>,
    pub(super) runs: u64,
    pub(super) last: Option<Ending>,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(super) struct Run {
    pub(super) failures: u32,
    /// Neither this nor the attempt outlasts the agent, so a restart tries at once.
    #[serde(skip)]
    pub(super) retry_at: Option<Timestamp>,
    /// The serial number of the attempt under way.
    #[serde(skip)]
    pub(super) attempt: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum JobState {
    Scheduled,
    Queued,
    Running,
    Retrying,
    Done,
    Incomplete,
    Failed,
    Cancelled,
}

/// How an attempt ended.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Ending {
    /// One of the last four states.
    pub(crate) result: JobState,
    pub(crate) ended: Timestamp,
    pub(crate) error: Option<String>,
    pub(crate) files: u64,
    pub(crate) bytes: u64,
    /// The list is bounded; the count is not.
    pub(crate) outstanding: Vec<PathReport>,
    pub(crate) outstanding_count: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct JobStatus {
    pub(crate) id: String,
    pub(crate) share: String,
    pub(crate) action: Action,
    pub(crate) target: String,
    pub(crate) schedule: Option<String>,
    pub(crate) state: JobState,
    pub(crate) priority: Class,
    pub(crate) bits_per_second: Option<u64>,
    /// While it runs.
    pub(crate) progress: Option<JobProgress>,
    /// Why it is not moving, or why it failed.
    pub(crate) reason: Option<String>,
    pub(crate) next_run: Option<Timestamp>,
    /// How many have ended, in any way.
    pub(crate) runs: u64,
    pub(crate) last: Option<Ending>,
}

impl JobState {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Scheduled => "scheduled",
            Self::Queued => "queued",
            Self::Running => "running",
            Self::Retrying => "retrying",
            Self::Done => "done",
            Self::Incomplete => "incomplete",
            Self::Failed => "failed",
            Self::Cancelled => "cancelled",
        }
    }
}

impl Ending {
    pub(super) fn new(result: JobState, ended: Timestamp, progress: JobProgress) -> Self {
        let JobProgress { files, bytes, outstanding, outstanding_count, .. } = progress;
        Self { result, ended, error: None, files, bytes, outstanding, outstanding_count }
    }
}

impl Record {
    pub(super) fn new(id: String, order: Order, now: Timestamp) -> Self {
        Self {
            id,
            target: order.target(),
            schedule: None,
            when: When::Configured,
            next_run: None,
            reckoned: now,
            priority: order.priority,
            bits_per_second: order.bits_per_second,
            order,
            run: None,
            runs: 0,
            last: None,
        }
    }

    pub(super) fn attempt(&self) -> Option<u64> {
        self.run?.attempt
    }

    pub(super) fn is_configured(&self) -> bool {
        self.schedule.is_some()
    }

    pub(super) fn state(&self) -> JobState {
        match (self.run, self.next_run, &self.last) {
            (Some(Run { attempt: Some(_), .. }), ..) => JobState::Running,
            (Some(Run { retry_at: Some(_), .. }), ..) => JobState::Retrying,
            (Some(_), ..) => JobState::Queued,
            (None, None, Some(last)) => last.result,
            (None, ..) => JobState::Scheduled,
        }
    }

    pub(super) fn status(&self, progress: Option<JobProgress>) -> JobStatus {
        let state = self.state();
        let reason = match state {
            JobState::Running => progress.as_ref().and_then(|progress| progress.reason.clone()),
            JobState::Queued => Some("waiting for earlier jobs of its share and priority".to_owned()),
            JobState::Retrying | JobState::Failed => self.last.as_ref().and_then(|last| last.error.clone()),
            _ => None,
        };
        JobStatus {
            id: self.id.clone(),
            share: self.order.share.clone(),
            action: self.order.action,
            target: self.target.clone(),
            schedule: self.schedule.clone(),
            state,
            priority: self.priority,
            bits_per_second: self.bits_per_second,
            progress,
            reason,
            next_run: self.run.and_then(|run| run.retry_at).into_iter().chain(self.next_run).min(),
            runs: self.runs,
            last: self.last.clone(),
        }
    }
}
