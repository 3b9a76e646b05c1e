//! Every job, and the decision of which are due. It reads no clock and does no work.
//!
//! A job owes at most one run, however many of its times have passed, and so never overlaps itself.

use std::collections::HashMap;

use jiff::{SignedDuration, Timestamp};
use longhaul_engine::{Class, JobProgress};
use serde::{Deserialize, Serialize};

use super::record::{Record, Run};
use super::{Definition, Ending, JobState, Order, When};

/// For each share and priority, so that a job waits neither for less urgent ones nor for another origin.
pub(super) const MAX_RUNNING: usize = 8;
pub(super) const MAX_UNFINISHED_FETCHES: usize = 1000;
pub(super) const MAX_FINISHED_FETCHES: usize = 50;
pub(super) const MAX_ATTEMPTS: u32 = 20;
const MAX_REMEMBERED_PATHS: usize = 20;
const FIRST_RETRY: SignedDuration = SignedDuration::from_secs(10);
const LONGEST_RETRY: SignedDuration = SignedDuration::from_hours(1);
/// A clock that goes back further was wrong before, as cron(8) has it, so its times come again.
const MAX_CLOCK_SLIP: SignedDuration = SignedDuration::from_hours(3);

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Ledger {
    /// Fetches are in the order in which they were asked for.
    jobs: Vec<Record>,
    last_number: u64,
    #[serde(skip)]
    last_attempt: u64,
    /// Counts the changes that are worth saving.
    #[serde(skip)]
    revision: u64,
}

/// What a command asks of a job.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Instruction {
    Priority(Class),
    Limit { bits_per_second: Option<u64> },
    Cancel,
    Run,
}

#[derive(Clone, Debug)]
pub(super) enum Failure {
    Passing(String),
    /// Trying again cannot help.
    Lasting(String),
}

impl Ledger {
    pub(super) fn jobs(&self) -> &[Record] {
        &self.jobs
    }

    pub(super) fn find(&self, id: &str) -> Option<&Record> {
        self.jobs.iter().find(|job| job.id == id)
    }

    pub(super) fn revision(&self) -> u64 {
        self.revision
    }

    /// A job whose order has changed starts its unfinished run afresh. Others are not disturbed.
    pub(super) fn configure(&mut self, definitions: Vec<Definition>, now: Timestamp) {
        let (configured, fetches): (Vec<_>, Vec<_>) = self.jobs.drain(..).partition(Record::is_configured);
        let mut old: HashMap<String, Record> =
            configured.into_iter().map(|job| (job.id.clone(), job)).collect();
        for Definition { name, order, when } in definitions {
            let mut job = old.remove(&name).unwrap_or_else(|| Record::new(name, order.clone(), now));
            let (schedule, changed) = (Some(when.to_string()), job.order != order);
            if job.schedule != schedule || (changed && when == When::Configured) {
                (job.next_run, job.reckoned) = (when.first(now), now);
            }
            if changed {
                (job.priority, job.bits_per_second) = (order.priority, order.bits_per_second);
                job.run = job.run.map(|_| Run::default());
            }
            self.jobs.push(Record { target: order.target(), order, schedule, when, ..job });
        }
        self.jobs.extend(fetches);
        self.revision += 1;
    }

    /// Adds a `fetch`, and gives its id.
    pub(super) fn submit(&mut self, order: Order, now: Timestamp) -> Result<String, String> {
        if self.jobs.iter().filter(|job| !job.is_configured() && job.run.is_some()).count()
            >= MAX_UNFINISHED_FETCHES
        {
            return Err(format!(
                "{MAX_UNFINISHED_FETCHES} fetches are unfinished; cancel some, or name many paths in one with --list"
            ));
        }
        // Only here, so that a fetch is still known when its end is reported.
        let finished = |job: &Record| !job.is_configured() && job.run.is_none();
        let mut excess =
            (self.jobs.iter().filter(|job| finished(job)).count() + 1).saturating_sub(MAX_FINISHED_FETCHES);
        self.jobs.retain(|job| {
            let forgotten = excess > 0 && finished(job);
            excess -= usize::from(forgotten);
            !forgotten
        });
        self.last_number += 1;
        let id = self.last_number.to_string();
        self.jobs.push(Record { run: Some(Run::default()), ..Record::new(id.clone(), order, now) });
        self.revision += 1;
        Ok(id)
    }

    /// Gives an attempt to each job that should have one at `now`.
    pub(super) fn advance(&mut self, now: Timestamp) {
        let mut running = HashMap::<(String, Class), usize>::new();
        for job in &mut self.jobs {
            if job.when.repeats() && job.reckoned.duration_since(now) > MAX_CLOCK_SLIP {
                job.reckon(now);
                self.revision += 1;
            }
            if job.attempt().is_some() {
                // If it is due again it stays so, since this attempt may have missed the latest changes.
                *running.entry((job.order.share.clone(), job.priority)).or_default() += 1;
            } else if job.is_due(now) {
                job.run = Some(Run::default());
                job.reckon(now);
                self.revision += 1;
            }
        }
        for job in &mut self.jobs {
            let Some(run) = job.run.as_mut().filter(|run| run.attempt.is_none()) else { continue };
            run.retry_at =
                run.retry_at.filter(|&time| now < time && time.duration_since(now) <= LONGEST_RETRY);
            let running = running.entry((job.order.share.clone(), job.priority)).or_default();
            if run.retry_at.is_none() && *running < MAX_RUNNING {
                *running += 1;
                self.last_attempt += 1;
                run.attempt = Some(self.last_attempt);
            }
        }
    }

    /// Gives the job, unless the attempt had been called off.
    pub(super) fn end(
        &mut self,
        attempt: u64,
        result: Result<JobProgress, Failure>,
        now: Timestamp,
    ) -> Option<&Record> {
        let job = self.jobs.iter_mut().find(|job| job.attempt() == Some(attempt))?;
        let failures = job.run?.failures + 1;
        let failed = |error| Ending {
            error: Some(error),
            ..Ending::new(JobState::Failed, now, JobProgress::default())
        };
        match result {
            Ok(mut progress) => {
                progress.outstanding.truncate(MAX_REMEMBERED_PATHS);
                let result =
                    if progress.outstanding_count > 0 { JobState::Incomplete } else { JobState::Done };
                job.close(Ending::new(result, now, progress));
            }
            Err(Failure::Passing(error)) if failures < MAX_ATTEMPTS => {
                let delay = (FIRST_RETRY * (1 << (failures - 1))).min(LONGEST_RETRY);
                job.run = Some(Run { failures, retry_at: now.checked_add(delay).ok(), attempt: None });
                job.last = Some(failed(error));
            }
            Err(Failure::Passing(error) | Failure::Lasting(error)) => job.close(failed(error)),
        }
        self.revision += 1;
        Some(job)
    }

    pub(super) fn instruct(
        &mut self,
        id: &str,
        instruction: Instruction,
        now: Timestamp,
    ) -> Result<(), String> {
        let job = self.jobs.iter_mut().find(|job| job.id == id);
        let job = job.ok_or_else(|| format!("there is no job {id:?}; `longhaul jobs` lists them"))?;
        match instruction {
            Instruction::Run if job.attempt().is_some() => {}
            Instruction::Run if job.is_configured() || job.run.is_some() => job.run = Some(Run::default()),
            Instruction::Run => return Err(format!("job {id} has ended; give its `fetch` command again")),
            _ if job.run.is_none() && job.next_run.is_none() => {
                return Err(format!("job {id} has already ended"));
            }
            Instruction::Priority(class) => job.priority = class,
            Instruction::Limit { bits_per_second } => job.bits_per_second = bits_per_second,
            Instruction::Cancel if job.run.is_none() && job.when.repeats() => {
                return Err(format!(
                    "job {id} is not running; to stop its future runs, remove it from the configuration"
                ));
            }
            Instruction::Cancel => {
                // A run that was next in line would undo the cancelling at once.
                if job.run.is_none() || job.is_due(now) {
                    job.reckon(now);
                }
                job.close(Ending::new(JobState::Cancelled, now, JobProgress::default()));
            }
        }
        self.revision += 1;
        Ok(())
    }
}

impl Record {
    fn is_due(&self, now: Timestamp) -> bool {
        self.next_run.is_some_and(|time| time <= now || self.when == When::Configured)
    }

    fn reckon(&mut self, now: Timestamp) {
        (self.next_run, self.reckoned) = (self.when.repeat_after(now), now);
    }

    fn close(&mut self, ending: Ending) {
        (self.run, self.last) = (None, Some(ending));
        self.runs += 1;
        if self.is_configured() {
            (self.priority, self.bits_per_second) = (self.order.priority, self.order.bits_per_second);
        } else {
            self.order.paths = Vec::new();
            self.order.urls.iter_mut().for_each(Vec::clear);
        }
    }
}
