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
/// A round lasts this long at least, and until each member has reported on so many packets,
const MIN_ROUND: Duration = Duration::from_millis(200);
const ROUND_PACKETS: u64 = 64;
/// or for this long and two round trips, if most have.
const ROUND_PATIENCE: Duration = Duration::from_secs(1);
/// A cut leaves at most this, and less by the queue's part of that time.
const CUT: f64 = 0.95;
const DRAIN_TIME: f64 = 0.5;
const DEEPEST_QUEUE_CUT: f64 = 0.6;
const DEEPEST_CUT: f64 = 0.1;
/// Beside traffic that keeps the queue full whatever we do, this part of the rate is kept.
const KEPT_SHARE: f64 = 1.0 / 3.0;
/// The limit's growth in successive rounds without congestion.
const GROWTH: [f64; 8] = [1.0, 1.01, 1.01, 1.02, 1.02, 1.04, 1.08, 1.16];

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
    /// What arrived when the present congestion began.
    onset_rate: Option<f64>,
    queue: Duration,
    clear_rounds: usize,
}

impl Brake {
    pub(super) fn on_sample(&mut self, member: Member, sample: Sample) {
        if let Some(round) =
            self.round.as_mut().filter(|round| sample.expected > 0 && sample.after >= round.after)
        {
            let sum = round.samples.entry(member).or_default();
            *sum =
                Sample { expected: sum.expected + sample.expected, lost: sum.lost + sample.lost, ..sample };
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
            self.judge(bytes.saturating_sub(round.bytes) as f64 / age.as_secs_f64(), loss, queue);
        }
        self.limit
    }

    fn judge(&mut self, rate: f64, loss: f64, queue: Duration) {
        let queue_before = std::mem::replace(&mut self.queue, queue);
        if let Some((before, limit)) = self.trial.take()
            && loss - self.background_loss > (before - self.background_loss) / 2.0
            && loss <= MAX_BACKGROUND_LOSS
            && queue < MAX_QUEUE
        {
            (self.background_loss, self.limit) = (loss.midpoint(before).min(MAX_BACKGROUND_LOSS), limit);
            return;
        }
        let extra_loss = (loss - self.background_loss).max(0.0);
        let is_lossy = extra_loss > MAX_EXTRA_LOSS;
        if !is_lossy && queue < MAX_QUEUE {
            self.background_loss += (loss - self.background_loss).min(0.0) / 8.0;
            let growth = GROWTH[self.clear_rounds.min(GROWTH.len() - 1)];
            self.limit = self.limit.map(|limit| limit * growth).filter(|&limit| limit < 2.0 * rate);
            (self.onset_rate, self.clear_rounds) = (None, self.clear_rounds + 1);
            return;
        }
        self.clear_rounds = 0;
        let (rate, drain) = (rate.min(self.limit.unwrap_or(rate)), CUT - queue.as_secs_f64() / DRAIN_TIME);
        let arrived = rate * (1.0 - extra_loss);
        let cut = (arrived * drain.max(DEEPEST_QUEUE_CUT)).max(DEEPEST_CUT * rate);
        if is_lossy {
            (self.trial, self.onset_rate) = (Some((loss, self.limit)), Some(arrived));
            self.limit = Some(cut);
        } else if queue > queue_before.mul_f64(0.8) {
            self.limit = Some(cut.max(KEPT_SHARE * *self.onset_rate.get_or_insert(arrived)));
        }
    }
}
