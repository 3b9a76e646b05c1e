//! How far an errand is, how fast it goes and how long it has left, from successive reports of its share.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use longhaul_engine::{Counters, ShareState, ShareStatus};

use super::units;
use crate::errand::Task;

/// The rate is the average over this long.
const RATE_WINDOW: Duration = Duration::from_secs(10);
/// Over less than this, a rate means nothing.
const MIN_RATE_SPAN: Duration = Duration::from_millis(300);

pub(super) struct Meter {
    task: Task,
    /// The counters when the errand began.
    start: Counters,
    state: ShareState,
    /// Bytes done at each report in the window, since the share entered its state.
    samples: VecDeque<(Instant, u64)>,
}

#[derive(Debug, PartialEq)]
pub(super) enum Reading {
    Moving {
        verb: &'static str,
        done_bytes: u64,
        left_bytes: u64,
        left_files: u64,
        bytes_per_second: Option<u64>,
        /// The engine's estimate, which knows the schedules.
        seconds_left: Option<u64>,
    },
    /// Nothing can be measured; this says why.
    Still(String),
}

impl Meter {
    pub(super) fn new(task: Task, start: Counters) -> Self {
        Self { task, start, state: ShareState::default(), samples: VecDeque::new() }
    }

    /// The work done since the errand began.
    pub(super) fn work(&self, now: Counters) -> Counters {
        Counters {
            hashed_bytes: now.hashed_bytes.saturating_sub(self.start.hashed_bytes),
            wire_bytes: now.wire_bytes.saturating_sub(self.start.wire_bytes),
            fetched_bytes: now.fetched_bytes.saturating_sub(self.start.fetched_bytes),
            reused_bytes: now.reused_bytes.saturating_sub(self.start.reused_bytes),
            served_bytes: now.served_bytes.saturating_sub(self.start.served_bytes),
            compressed_bytes: now.compressed_bytes.saturating_sub(self.start.compressed_bytes),
            read_bytes: now.read_bytes.saturating_sub(self.start.read_bytes),
            demanded_bytes: now.demanded_bytes.saturating_sub(self.start.demanded_bytes),
            predicted_bytes: now.predicted_bytes.saturating_sub(self.start.predicted_bytes),
            predicted_used_bytes: now.predicted_used_bytes.saturating_sub(self.start.predicted_used_bytes),
            cast_bytes: now.cast_bytes.saturating_sub(self.start.cast_bytes),
            multicast_bytes: now.multicast_bytes.saturating_sub(self.start.multicast_bytes),
        }
    }

    pub(super) fn read(&mut self, share: &ShareStatus, now: Instant) -> Reading {
        if std::mem::replace(&mut self.state, share.state) != share.state {
            self.samples.clear();
        }
        let work = self.work(share.counters);
        let (verb, done_bytes, left_bytes) = match (share.state, self.task) {
            (ShareState::Fetching, _) => {
                ("fetching", work.fetched_bytes + work.reused_bytes, share.pending_bytes)
            }
            (ShareState::Scanning, Task::Verify) => {
                ("verifying", work.hashed_bytes, share.bytes.saturating_sub(work.hashed_bytes))
            }
            (ShareState::Scanning, Task::Sync { .. }) => ("hashing", work.hashed_bytes, share.pending_bytes),
            (ShareState::Paused, _) => {
                let left =
                    share.seconds_left.map(|it| format!("; {} left", units::span(Duration::from_secs(it))));
                let why = share.reason.as_deref().unwrap_or("paused");
                return Reading::Still(format!("{why}{}", left.unwrap_or_default()));
            }
            _ => {
                return Reading::Still(
                    share.reason.clone().unwrap_or_else(|| "checking for changes".to_owned()),
                );
            }
        };
        if done_bytes == 0 && left_bytes == 0 && share.pending_files == 0 {
            let doing =
                if share.state == ShareState::Fetching { "waiting for the catalog" } else { "scanning" };
            return Reading::Still(doing.to_owned());
        }
        let bytes_per_second = self.rate(now, done_bytes);
        Reading::Moving {
            verb,
            done_bytes,
            left_bytes,
            left_files: share.pending_files,
            bytes_per_second,
            seconds_left: share.seconds_left,
        }
    }

    fn rate(&mut self, now: Instant, done_bytes: u64) -> Option<u64> {
        self.samples.retain(|&(then, _)| now - then <= RATE_WINDOW);
        self.samples.push_back((now, done_bytes));
        let &(then, before) = self.samples.front()?;
        let span = now - then;
        (span >= MIN_RATE_SPAN)
            .then(|| (done_bytes.saturating_sub(before) as f64 / span.as_secs_f64()) as u64)
    }
}

impl Reading {
    /// Such as `1.0 GiB of 4.0 GiB, 20.0 MiB/s, 2m 33s left`.
    pub(super) fn figures(&self) -> String {
        let (done_bytes, left_bytes, left_files, bytes_per_second, seconds_left) = match *self {
            Self::Still(ref why) => return why.clone(),
            Self::Moving { done_bytes, left_bytes, left_files, bytes_per_second, seconds_left, .. } => {
                (done_bytes, left_bytes, left_files, bytes_per_second, seconds_left)
            }
        };
        let mut parts = vec![match left_bytes {
            0 => units::bytes(done_bytes),
            _ => format!(
                "{} of {}",
                units::bytes(done_bytes),
                units::bytes(done_bytes.saturating_add(left_bytes))
            ),
        }];
        parts.extend(bytes_per_second.map(|rate| format!("{}/s", units::bytes(rate))));
        let by_rate = bytes_per_second.filter(|&rate| rate > 0).map(|rate| left_bytes.div_ceil(rate));
        match seconds_left.or(by_rate) {
            Some(seconds) if left_bytes > 0 => {
                parts.push(format!("{} left", units::span(Duration::from_secs(seconds))))
            }
            _ if left_files > 0 => parts.push(format!("{} left", units::count(left_files, "file"))),
            _ => {}
        }
        parts.join(", ")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SYNC: Task = Task::Sync { confirm_deletions: false };

    fn fetching(fetched_mib: u64, pending_mib: u64) -> ShareStatus {
        let counters = Counters { fetched_bytes: fetched_mib << 20, ..Counters::default() };
        ShareStatus {
            state: ShareState::Fetching,
            counters,
            pending_bytes: pending_mib << 20,
            pending_files: 3,
            ..ShareStatus::default()
        }
    }

    #[test]
    fn only_this_errands_work_counts_and_the_rate_is_recent() {
        let start = Instant::now();
        let mut meter = Meter::new(SYNC, fetching(500, 0).counters);
        let mut at = |second, share| meter.read(&share, start + Duration::from_secs(second)).figures();
        assert_eq!(at(0, fetching(500, 1000)), "0 B of 1000.0 MiB, 3 files left");
        assert_eq!(at(10, fetching(600, 900)), "100.0 MiB of 1000.0 MiB, 10.0 MiB/s, 1m 30s left");
        assert_eq!(at(20, fetching(610, 890)), "110.0 MiB of 1000.0 MiB, 1.0 MiB/s, 14m 50s left");
        assert_eq!(at(30, fetching(610, 890)), "110.0 MiB of 1000.0 MiB, 0 B/s, 3 files left");
    }

    #[test]
    fn the_engines_estimate_is_preferred_and_a_pause_is_explained() {
        let share = ShareStatus { seconds_left: Some(7200), ..fetching(0, 1) };
        let figures = |share| Meter::new(SYNC, Counters::default()).read(share, Instant::now()).figures();
        assert_eq!(figures(&share), "0 B of 1.0 MiB, 2h 00m left");
        let paused =
            ShareStatus { state: ShareState::Paused, reason: Some("hq has paused".into()), ..share.clone() };
        assert_eq!(figures(&paused), "hq has paused; 2h 00m left");
    }

    #[test]
    fn a_share_that_waits_gives_its_reason() {
        let share =
            ShareStatus { state: ShareState::Waiting, reason: Some("hq is down".into()), ..fetching(1, 1) };
        let reading = Meter::new(SYNC, Counters::default()).read(&share, Instant::now());
        assert_eq!(reading, Reading::Still("hq is down".into()));
    }
}
