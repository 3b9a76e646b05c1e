//! Picks zstd's level for each block: the highest that keeps up with its link on the CPU time that is spare.
//!
//! A block takes its CPU time or its share of the time on the clock, whichever is more. So a machine that is busy
//! with something else counts as a slow one, and one that is busy with other blocks does not.

use std::time::{Duration, Instant};

use longhaul_transport::PathStats;

/// Levels that each gain something, and what a byte of their output takes to make, on source code.
const LADDER: [(i32, f64); 8] =
    [(-7, 0.4), (1, 1.0), (3, 1.8), (5, 4.0), (6, 5.5), (9, 9.0), (16, 70.0), (19, 250.0)];
/// The part of the cores that compression may take.
const CPU_SHARE: f64 = 0.5;
/// While nothing else is being sent, the link waits for a block, and a harder try saves about this part of its time.
const GAIN_OF_TRYING: f64 = 0.15;
/// Or else a block may take this many round trips: its receiver asks for it eight ahead.
const MAX_ROUND_TRIPS: f64 = 2.0;
/// What hardly shrinks does no better at a level above this step.
const HOPELESS: (f64, Step) = (1.1, Step(2));
/// The averages cover about this much content.
const MEMORY_BYTES: f64 = 16e6;
/// How often the time spent is compared with the share.
const REVIEW_INTERVAL: Duration = Duration::from_millis(500);
const MIN_THRIFT: f64 = 1.0 / 1024.0;
/// A link that has not been filled yet is taken to carry at least this, in bytes a second.
const PRESUMED_RATE: f64 = 12.5e6;

/// A place on the ladder of levels.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Step(usize);

impl Step {
    pub(super) const HARDEST: Self = Self(LADDER.len() - 1);

    pub(super) fn level(self) -> i32 {
        LADDER[self.0].0
    }

    /// Whether compressing at `wanted` would gain too little over this to be worth doing again.
    pub(super) fn will_do_for(self, wanted: Self) -> bool {
        self.0 + 2 >= wanted.0
    }
}

/// What lies ahead of a block.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Outlook {
    /// Bytes a second.
    pub(super) rate: f64,
    /// Seconds.
    pub(super) rtt: f64,
    /// No other block keeps the link busy meanwhile.
    pub(super) is_alone: bool,
}

impl Outlook {
    /// Two blocks are made at a time, and each may take as long as one takes to send.
    pub(crate) fn of_cast(rate: f64, is_alone: bool) -> Self {
        Self { rate, rtt: 0.0, is_alone }
    }

    pub(crate) fn new(path: &PathStats, is_alone: bool) -> Self {
        let rtt = path.rtt.as_secs_f64().max(1e-6);
        // A young connection's window may be far larger than anything that the link has been seen to carry.
        let presumed = PRESUMED_RATE.max(path.sent_bytes.min(2 * path.send_window) as f64 / rtt);
        Self { rate: path.capacity.map_or(presumed, |rate| rate.max(1) as f64), rtt, is_alone }
    }
}

pub(super) struct Effort {
    cores: f64,
    /// Fading sums over recent blocks. The seconds are what they would have taken at a cost of 1.
    seconds: f64,
    content_bytes: f64,
    wire_bytes: f64,
    /// The part of `cores` that one link may count on, when many compress at once.
    thrift: f64,
    reviewed: Instant,
    spent: Duration,
    /// The blocks that are being compressed, and since when they have been that many.
    running: (u32, Instant),
    /// A clock that runs as much slower as there are more of them.
    shared_time: Duration,
}

impl Effort {
    pub(super) fn new(cores: usize, now: Instant) -> Self {
        Self {
            cores: cores as f64 * CPU_SHARE,
            // A megabyte of text on an ordinary core.
            seconds: 0.003,
            content_bytes: 1e6,
            wire_bytes: 0.2e6,
            thrift: 1.0,
            reviewed: now,
            spent: Duration::ZERO,
            running: (0, now),
            shared_time: Duration::ZERO,
        }
    }

    pub(super) fn choose(&mut self, now: Instant, outlook: Outlook, block_bytes: u64) -> Step {
        self.review(now);
        let expansion = self.content_bytes / self.wire_bytes;
        let wire_bytes = block_bytes as f64 / expansion;
        let sending = wire_bytes / outlook.rate;
        let patience = if outlook.is_alone {
            GAIN_OF_TRYING * sending
        } else {
            sending.max(MAX_ROUND_TRIPS * outlook.rtt)
        };
        let allowed = patience.min(self.thrift * self.cores * sending);
        let plain = wire_bytes * self.seconds / self.wire_bytes;
        // The lowest level can leave many times as much as the next. It is for fast links, and for when time has run out.
        let least = usize::from(outlook.rate <= PRESUMED_RATE && self.thrift >= 1.0);
        let step = Step(LADDER.iter().rposition(|(_, cost)| cost * plain <= allowed).unwrap_or(0).max(least));
        if expansion < HOPELESS.0 { step.min(HOPELESS.1) } else { step }
    }

    /// Returns what to give to [`end`](Self::end).
    pub(super) fn begin(&mut self, now: Instant) -> Duration {
        self.set_running(now, self.running.0 + 1)
    }

    /// Returns the block's share of the time since it began.
    pub(super) fn end(&mut self, now: Instant, began: Duration) -> Duration {
        self.set_running(now, self.running.0 - 1) - began
    }

    fn set_running(&mut self, now: Instant, count: u32) -> Duration {
        let (before, since) = std::mem::replace(&mut self.running, (count, now));
        self.shared_time += now.saturating_duration_since(since) / before.max(1);
        self.shared_time
    }

    pub(super) fn on_compressed(&mut self, step: Step, took: Duration, content_bytes: u64, wire_bytes: u64) {
        let kept = (-(content_bytes as f64) / MEMORY_BYTES).exp();
        self.seconds = kept * self.seconds + took.as_secs_f64() / LADDER[step.0].1;
        self.content_bytes = kept * self.content_bytes + content_bytes as f64;
        self.wire_bytes = kept * self.wire_bytes + wire_bytes as f64;
        self.spent += took;
    }

    fn review(&mut self, now: Instant) {
        let elapsed = now.saturating_duration_since(self.reviewed);
        if elapsed >= REVIEW_INTERVAL {
            let load = std::mem::take(&mut self.spent).as_secs_f64() / elapsed.as_secs_f64() / self.cores;
            let most = elapsed.div_duration_f64(REVIEW_INTERVAL) * 1.25;
            self.thrift = (self.thrift * load.recip().clamp(0.5, most)).clamp(MIN_THRIFT, 1.0);
            self.reviewed = now;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Feeds some links on two cores for a minute. Returns the last level, and the cores that were used lately.
    fn settle(links: u32, mbit: f64, slowness: f64, expansion: f64) -> (i32, f64) {
        let (start, outlook) = (Instant::now(), Outlook { rate: mbit * 125e3, rtt: 0.1, is_alone: false });
        let (mut effort, mut now, mut spent, mut level) = (Effort::new(2, start), 0.0, 0.0, 0);
        while now < 60.0 {
            let (content, wire) = (1e6, 1e6 / expansion);
            let step = effort.choose(start + Duration::from_secs_f64(now), outlook, content as u64);
            let took = wire * 15e-9 * slowness * LADDER[step.0].1;
            effort.on_compressed(step, Duration::from_secs_f64(took), content as u64, wire as u64);
            now += (wire / outlook.rate / f64::from(links)).max(took / 2.0);
            (spent, level) = (spent + if now > 30.0 { took } else { 0.0 }, step.level());
        }
        (level, spent / 30.0)
    }

    #[test]
    fn the_slower_the_link_the_higher_the_level_and_half_the_cores_stay_free() {
        let settled = [1000.0, 400.0, 50.0, 5.0, 1.0].map(|mbit| settle(1, mbit, 1.0, 6.0));
        assert_eq!(settled.map(|(level, _)| level), [-7, 1, 9, 16, 19]);
        assert!(settled.iter().all(|(_, cores)| *cores <= 1.0), "{settled:?}");
    }

    #[test]
    fn a_busy_machine_many_links_and_content_that_hardly_shrinks_each_lower_the_level() {
        assert_eq!(settle(1, 50.0, 4.0, 6.0).0, 3);
        assert_eq!(settle(1, 5.0, 1.0, 1.02).0, 3);
        let (level, cores) = settle(100, 2.0, 1.0, 6.0);
        assert!((1..=5).contains(&level) && cores < 1.15, "level {level} on {cores} cores");
    }

    #[test]
    fn blocks_that_are_compressed_together_share_the_time_that_they_take() {
        let start = Instant::now();
        let (mut effort, at) = (Effort::new(2, start), |ms| start + Duration::from_millis(ms));
        let [first, second] = [0, 10].map(|ms| effort.begin(at(ms)));
        assert_eq!(
            [effort.end(at(50), first), effort.end(at(55), second)].map(|it| it.as_millis()),
            [30, 25]
        );
    }

    #[test]
    fn one_slow_spell_does_not_put_a_slow_link_on_the_lowest_level() {
        let now = Instant::now();
        let mut effort = Effort::new(2, now);
        effort.on_compressed(Step(1), Duration::from_millis(100), 1 << 20, 10_000);
        let level = |rate| effort.choose(now, Outlook { rate, rtt: 0.04, is_alone: true }, 1 << 20).level();
        assert_eq!([6e6, 100e6].map(level), [1, -7]);
    }

    #[test]
    fn a_wide_window_alone_does_not_make_a_link_fast() {
        let rate = |sent_bytes| {
            let path = PathStats {
                rtt: Duration::from_millis(125),
                send_window: 4_000_000,
                sent_bytes,
                ..PathStats::default()
            };
            Outlook::new(&path, false).rate
        };
        assert_eq!([rate(50_000), rate(1 << 30)], [PRESUMED_RATE, 64e6]);
    }

    #[test]
    fn a_block_that_the_link_waits_for_is_not_held_up() {
        let mut effort = Effort::new(64, Instant::now());
        let [alone, followed] = [true, false].map(|is_alone| {
            effort.choose(Instant::now(), Outlook { rate: 6e6, rtt: 0.1, is_alone }, 1 << 20)
        });
        assert!(alone.level() <= 3 && followed.level() >= 9, "{alone:?} {followed:?}");
    }
}
