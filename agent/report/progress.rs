//! An errand's progress on standard error: a bar on a terminal, a line every few seconds elsewhere, and
//! nothing for a quick errand.

use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use longhaul_engine::{Counters, Outcome, ShareState, ShareStatus};

use super::meter::{Meter, Reading};
use super::{note, units};
use crate::errand::Task;

/// How long an errand runs before its bar appears.
const BAR_DELAY: Duration = Duration::from_millis(500);
const LINE_INTERVAL: Duration = Duration::from_secs(3);
/// How often a line that says nothing new is repeated.
const REPEAT_INTERVAL: Duration = Duration::from_secs(60);

/// A longer label would leave no room for the bar on 80 columns, so it is left out.
const MAX_BAR_LABEL_CHARS: usize = 8;

const MOVING_TEMPLATE: &str = "{prefix} [{wide_bar}] {percent:>3}% {msg:48}";
const STILL_TEMPLATE: &str = "{spinner} {prefix}{msg}";

/// Takes its bar off the screen when dropped.
pub(crate) struct Progress {
    label: String,
    task: Task,
    started: Instant,
    meter: Option<Meter>,
    latest: Option<ShareStatus>,
    /// Hidden unless standard error is a terminal.
    bar: ProgressBar,
    last_line: (Instant, String),
}

/// A finished errand: how it ended, and what it took.
pub(crate) struct Finished {
    pub(crate) task: Task,
    pub(crate) outcome: Outcome,
    pub(crate) work: Counters,
    pub(crate) elapsed: Duration,
}

impl Progress {
    /// Counts work from the first report on, for an agent that was already running.
    pub(crate) fn new(label: &str, task: Task) -> Self {
        let started = Instant::now();
        let bar = ProgressBar::with_draw_target(None, ProgressDrawTarget::stderr());
        Self {
            label: label.to_owned(),
            task,
            started,
            meter: None,
            latest: None,
            bar,
            last_line: (started, String::new()),
        }
    }

    /// Counts work from known counters, and time from `started`, since an engine does not wait to be asked.
    pub(crate) fn since(label: &str, task: Task, counters: Counters, started: Instant) -> Self {
        let mut progress = Self::new(label, task);
        progress.meter = Some(Meter::new(task, counters));
        progress.started = started;
        progress
    }

    pub(crate) fn update(&mut self, share: ShareStatus) {
        let now = Instant::now();
        let reading =
            self.meter.get_or_insert_with(|| Meter::new(self.task, share.counters)).read(&share, now);
        self.latest = Some(share);
        if self.bar.is_hidden() {
            self.write_line(&reading, now);
        } else if now - self.started >= BAR_DELAY {
            self.draw_bar(&reading);
        }
    }

    fn write_line(&mut self, reading: &Reading, now: Instant) {
        let line = match reading {
            Reading::Moving { verb, .. } => format!("{}: {verb} {}", self.label, reading.figures()),
            Reading::Still(why) => format!("{}: {why}", self.label),
        };
        let (then, last) = &self.last_line;
        if now - *then >= if line == *last { REPEAT_INTERVAL } else { LINE_INTERVAL } {
            note(&line);
            self.last_line = (now, line);
        }
    }

    fn draw_bar(&self, reading: &Reading) {
        let fits = self.label.chars().count() <= MAX_BAR_LABEL_CHARS;
        let label = if fits { format!("{}: ", self.label) } else { String::new() };
        let (template, prefix, position, length) = match *reading {
            Reading::Moving { verb, done_bytes, left_bytes: left_bytes @ 1.., .. } => {
                (MOVING_TEMPLATE, label + verb, done_bytes, done_bytes.saturating_add(left_bytes))
            }
            Reading::Moving { verb, .. } => (STILL_TEMPLATE, label + verb + " ", 0, 1),
            Reading::Still(_) => (STILL_TEMPLATE, label, 0, 1),
        };
        let style = ProgressStyle::with_template(template).expect("the templates are valid");
        // The `with_` setters do not draw, so no frame mixes old and new.
        let bar = self.bar.clone().with_style(style.progress_chars("=> ").tick_chars(r"-\|/ "));
        bar.with_prefix(prefix).with_message(reading.figures()).update(|state| {
            state.set_len(length);
            state.set_pos(position);
        });
    }

    /// What the errand was last known to be doing, for when it is given up.
    pub(crate) fn waiting_for(&self) -> String {
        let Some(share) = &self.latest else { return "the agent has not answered".to_owned() };
        let left = format!(
            "{} ({}) left",
            units::count(share.pending_files, "file"),
            units::bytes(share.pending_bytes)
        );
        let mut text = match (share.state, &share.reason) {
            (ShareState::Scanning, _) if share.pending_files > 0 => format!("still hashing, with {left}"),
            (ShareState::Scanning, _) => "still scanning".to_owned(),
            (ShareState::Fetching, _) if share.pending_files > 0 => format!("still fetching, with {left}"),
            (ShareState::Fetching, _) => "still waiting for the catalog".to_owned(),
            (_, Some(reason)) => reason.clone(),
            (_, None) => "still waiting for the origin's current version".to_owned(),
        };
        if let Some(report) = share.outstanding.first() {
            text += &format!(
                "; {} outstanding, such as {}: {}",
                units::count(share.outstanding_count, "path"),
                report.path,
                report.reason
            );
        }
        text
    }

    pub(crate) fn finish(self, outcome: Outcome) -> Finished {
        let counters = outcome.share.counters;
        let work = self.meter.as_ref().map_or(counters, |meter| meter.work(counters));
        Finished { task: self.task, outcome, work, elapsed: self.started.elapsed() }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}
