//! Slows a cast down while all its members see a queue or extra loss. A pure state machine.
//!
//! It goes by the member that is best off, so that no single one can slow the rest. Loss that a cut does not
//! lessen is taken to be the link's own.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::audience::{Audience, Member, Sample};

const MAX_QUEUE: Duration = Duration::from_millis(30);
const MAX_EXTRA_LOSS: f64 = 0.04;
/// More than this is never the link's own.
const MAX_BACKGROUND_LOSS: f64 = 0.35;
/// If so many cuts in a row leave more, multicast is of no use.
const HOPELESS_ROUNDS: u32 = 5;
/// A round lasts this long at least, and until each member has reported on so many packets,
const MIN_ROUND: Duration = Duration::from_millis(200);
const ROUND_PACKETS: u64 = 64;
/// or for this long and two round trips, if most have.
const ROUND_PATIENCE: Duration = Duration::from_millis(300);
/// A cut is to this much of what arrives, and less by the queue's part of that time. Once the queue is gone, the
/// limit returns to the first.
const CUT: f64 = 0.96;
const DRAIN_TIME: f64 = 1.0;
const DEEPEST_QUEUE_CUT: f64 = 0.7;
const DEEPEST_CUT: f64 = 0.1;
/// Beside traffic that keeps the queue full whatever we do, this part of the rate is kept.
const KEPT_SHARE: f64 = 1.0 / 3.0;
/// The limit's growth in successive rounds without a sign of congestion.
const GROWTH: [f64; 9] = [1.0, 1.005, 1.01, 1.01, 1.02, 1.02, 1.04, 1.08, 1.16];

struct Round {
    began: Instant,
    /// The number of the last packet before it, and the bytes sent by then.
    after: u64,
    bytes: u64,
    samples: BTreeMap<Member, Sample>,
}

#[derive(Default)]
pub(super) struct Brake {
    /// In bytes a second.
    limit: Option<f64>,
    round: Option<Round>,
    background_loss: f64,
    /// If the last round ended in a cut for loss: that loss, and the limit before.
    trial: Option<(f64, Option<f64>)>,
    /// What arrived when the present congestion began, and in its last round.
    arrived: Option<(f64, f64)>,
    clear_rounds: usize,
    ruinous_rounds: u32,
}

impl Brake {
    pub(super) fn is_hopeless(&self) -> bool {
        self.ruinous_rounds >= HOPELESS_ROUNDS
    }

    pub(super) fn on_sample(&mut self, member: Member, sample: Sample) {
        if let Some(round) =
            self.round.as_mut().filter(|round| sample.expected > 0 && sample.after >= round.after.max(1))
        {
            let sum = round.samples.entry(member).or_default();
            let spans = [0, 1].map(|end| sum.spans[end] + sample.spans[end]);
            *sum = Sample {
                spans,
                expected: sum.expected + sample.expected,
                lost: sum.lost + sample.lost,
                ..sample
            };
        }
    }

    /// `sent` is the number of the last packet, and `bytes` all that has been sent under the limit.
    pub(super) fn review(&mut self, now: Instant, sent: u64, bytes: u64, audience: &Audience) -> Option<f64> {
        let fresh = || Round { began: now, after: sent, bytes, samples: BTreeMap::new() };
        let round = self.round.get_or_insert_with(fresh);
        let (age, hearers) = (now - round.began, audience.hearers());
        let reported = round.samples.values().filter(|sample| sample.expected >= ROUND_PACKETS).count();
        let is_overdue = age > ROUND_PATIENCE + 2 * audience.longest_rtt() && 2 * reported > hearers;
        if age >= MIN_ROUND && reported > 0 && (reported >= hearers || is_overdue) {
            let round = std::mem::replace(round, fresh());
            let samples = || round.samples.values().filter(|sample| sample.expected >= ROUND_PACKETS);
            let loss = samples().map(|it| it.lost as f64 / it.expected as f64).fold(1.0, f64::min);
            let queue = samples().map(|it| it.queue).min().unwrap_or_default();
            let pace = samples().map(|it| it.spans[0].div_duration_f64(it.spans[1])).fold(0.0, f64::max);
            self.judge(
                bytes.saturating_sub(round.bytes) as f64 / age.as_secs_f64(),
                loss,
                queue,
                pace.min(1.0 / DEEPEST_QUEUE_CUT),
            );
        }
        self.limit
    }

    /// `pace` is how fast packets have come, over how fast they left.
    fn judge(&mut self, rate: f64, loss: f64, queue: Duration, pace: f64) {
        self.ruinous_rounds = if loss > MAX_BACKGROUND_LOSS { self.ruinous_rounds + 1 } else { 0 };
        if let Some((before, limit)) = self.trial.take()
            && loss - self.background_loss > (before - self.background_loss) / 2.0
            && loss <= MAX_BACKGROUND_LOSS
            && queue < MAX_QUEUE
        {
            self.background_loss = loss.midpoint(before).min(MAX_BACKGROUND_LOSS);
            (self.limit, self.arrived) = (limit, None);
            return;
        }
        let extra_loss = (loss - self.background_loss).max(0.0);
        let is_lossy = extra_loss > MAX_EXTRA_LOSS;
        if !is_lossy && queue < MAX_QUEUE {
            self.background_loss += (loss - self.background_loss).min(0.0) / 8.0;
            self.clear_rounds = if queue < MAX_QUEUE / 4 { self.clear_rounds + 1 } else { 0 };
            let growth = GROWTH[self.clear_rounds.min(GROWTH.len() - 1)];
            let resumed = self.arrived.take().map_or(0.0, |(_, last)| CUT * last);
            self.limit =
                self.limit.map(|limit| resumed.max(limit * growth)).filter(|&limit| limit < 2.0 * rate);
            return;
        }
        let rate = rate.min(self.limit.unwrap_or(rate));
        let arrived = rate * (pace * (1.0 - extra_loss)).max(DEEPEST_CUT);
        let first = self.arrived.filter(|_| !is_lossy).map_or(arrived, |(first, _)| first);
        let drain = (CUT - queue.as_secs_f64() / DRAIN_TIME).max(DEEPEST_QUEUE_CUT);
        (self.trial, self.arrived) = (is_lossy.then_some((loss, self.limit)), Some((first, arrived)));
        (self.limit, self.clear_rounds) = (Some((arrived * drain).max(KEPT_SHARE * first)), 0);
    }
}
