//! Divides an uplink of unknown rate among peers by urgency, and equally among equals. A pure state
//! machine.
//!
//! Left to their congestion controllers, far peers crowd out near ones. But a slow peer may as well
//! be slow for reasons of its own, and only a trial can tell: all peers together are held just under
//! what was getting through, which empties the uplink's queue and lets the limiter do the dividing. If
//! the deprived peers gain, the limit stays and follows the uplink. If not, it is lifted.
//!
//! What is sent is no measure of the uplink, since a full queue drops the excess. What is still lost once the
//! queue is empty has crossed the uplink, so the limit is then raised to make up for it.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::class::Class;

/// Rates are compared over this many of the longest round trip, and at least this long.
const SAMPLE_ROUND_TRIPS: u32 = 4;
const MIN_SAMPLE_TIME: Duration = Duration::from_secs(1);
/// A peer with less than this share of the average is deprived.
const DEPRIVED_SHARE: f64 = 0.85;
const HELD_SHARE: f64 = 0.95;
/// The limit's growth in successive samples that reach it, once it has settled. Then it is lifted.
const GROWTH: [f64; 8] = [1.01, 1.01, 1.01, 1.01, 1.02, 1.03, 1.06, 1.12];
/// A sample under this share of the limit has not reached it,
const REACHED_SHARE: f64 = 0.98;
/// nor has one that loses this much more than the paths do by themselves, beyond what chance explains.
const MAX_EXTRA_LOSS: f64 = 0.025;
const MAX_OWN_LOSS: f64 = 0.35;
const PACKET_BYTES: f64 = 1500.0;
/// After so many samples, the deprived peers must have gained by this factor.
const TRIAL_SAMPLES: u32 = 3;
const MIN_GAIN: f64 = 1.1;
/// After so many, the limit is lifted to see whether it is still needed.
const MAX_HELD_SAMPLES: u32 = 60;
/// It is lifted too if less than this share of the best rate gets through. Where the rate varies for other reasons, as
/// on a busy machine, the limit would follow every dip and rise too slowly in between.
const MIN_KEPT_SHARE: f64 = 0.75;
/// No trial begins in a sample under this share of the one before.
const STEADY_SHARE: f64 = 0.85;
/// The pause after a limit that has done no good doubles between these, until one lasts for so many samples.
const PROVEN_SAMPLES: u32 = 12;
const FIRST_REST: Duration = Duration::from_secs(10);
const LONGEST_REST: Duration = Duration::from_secs(300);

/// A connection that has blocks to send.
#[derive(Clone, Copy)]
pub(super) struct Flow {
    pub(super) class: Class,
    pub(super) rtt: Duration,
    pub(super) sent_bytes: u64,
    pub(super) delivered_bytes: u64,
}

#[derive(Default)]
pub(super) struct Balancer {
    /// When the sample began, and the flows that have been busy ever since.
    began: Option<(Instant, BTreeMap<u64, Flow>)>,
    /// In the sample before.
    last_delivered: f64,
    hold: Option<Hold>,
    /// Until when no trial begins, and how long the last such pause was.
    rest: Option<(Instant, Duration)>,
}

/// Rates are in bytes a second.
struct Sample {
    /// What each flow has delivered.
    rates: BTreeMap<u64, (Class, f64)>,
    /// By all of them.
    sent: f64,
    delivered: f64,
    seconds: f64,
    /// No flow has joined meanwhile.
    is_whole: bool,
}

struct Hold {
    limit: f64,
    stage: Stage,
    /// What each deprived flow delivered before, and the most that all flows have.
    deprived: BTreeMap<u64, f64>,
    best: f64,
    samples: u32,
}

/// What the present sample is, counted from the last cut of the limit.
#[derive(Clone, Copy, Debug)]
enum Stage {
    Draining,
    Calm,
    Growing { own_loss: f64, steps: usize },
}

impl Balancer {
    /// Takes the busy flows, several times a second. Returns the limit for all, in bytes a second.
    pub(super) fn update(&mut self, now: Instant, flows: BTreeMap<u64, Flow>) -> Option<f64> {
        if flows.len() < 2 {
            (self.began, self.hold) = (None, None);
            return None;
        }
        let (since, before) = self.began.get_or_insert_with(|| (now, flows.clone()));
        before.retain(|id, flow| flows.get(id).is_some_and(|now| now.class == flow.class));
        let longest = flows.values().map(|flow| flow.rtt).max().unwrap_or_default();
        if now - *since >= MIN_SAMPLE_TIME.max(SAMPLE_ROUND_TRIPS * longest) {
            let sample = Sample::between(before, &flows, now - *since);
            self.began = Some((now, flows));
            let last = std::mem::replace(&mut self.last_delivered, sample.delivered);
            let is_steady = sample.is_whole && sample.delivered >= STEADY_SHARE * last;
            match self.hold.take() {
                Some(hold) => self.hold = self.review(now, hold, &sample),
                None if is_steady && self.rest.is_none_or(|(until, _)| now >= until) => {
                    self.hold = Hold::begin(&sample)
                }
                None => {}
            }
            let limit = self.hold.as_ref().map(|hold| hold.limit as u64);
            let (sent, delivered) = (sample.sent as u64, sample.delivered as u64);
            tracing::debug!(sent, delivered, limit, "the uplink, in bytes a second");
        }
        self.hold.as_ref().map(|hold| hold.limit)
    }

    fn review(&mut self, now: Instant, mut hold: Hold, sample: &Sample) -> Option<Hold> {
        hold.samples += 1;
        hold.deprived.retain(|id, _| sample.rates.contains_key(id));
        // A newcomer may have a path of its own, for which the limit leaves no room.
        if !sample.is_whole || hold.deprived.is_empty() || hold.samples > MAX_HELD_SAMPLES {
            return None;
        }
        let gained: f64 = hold.deprived.keys().map(|id| sample.rates[id].1).sum();
        let has_failed =
            hold.samples == TRIAL_SAMPLES && gained <= MIN_GAIN * hold.deprived.values().sum::<f64>();
        let has_sagged = hold.samples >= TRIAL_SAMPLES && hold.has_sagged(sample);
        if has_failed || has_sagged {
            let rest = self.rest.map_or(FIRST_REST, |(_, last)| LONGEST_REST.min(2 * last));
            self.rest = Some((now + rest, rest));
            return None;
        }
        if hold.samples == PROVEN_SAMPLES {
            self.rest = None;
        }
        hold.follow(sample)
    }
}

impl Sample {
    fn between(before: &BTreeMap<u64, Flow>, now: &BTreeMap<u64, Flow>, time: Duration) -> Self {
        let rate = |id: &u64, bytes: fn(&Flow) -> u64| {
            (bytes(&now[id]) - bytes(&before[id])) as f64 / time.as_secs_f64()
        };
        let delivered = |id| rate(id, |flow| flow.delivered_bytes);
        Self {
            rates: before.iter().map(|(id, flow)| (*id, (flow.class, delivered(id)))).collect(),
            sent: before.keys().map(|id| rate(id, |flow| flow.sent_bytes)).sum(),
            delivered: before.keys().map(delivered).sum(),
            seconds: time.as_secs_f64(),
            is_whole: before.len() == now.len(),
        }
    }

    fn loss(&self) -> f64 {
        (1.0 - self.delivered / self.sent.max(1.0)).max(0.0)
    }

    fn loses_more_than(&self, usual: f64) -> bool {
        let packets = (self.sent * self.seconds / PACKET_BYTES).max(1.0);
        // Of the difference between two samples that lose packets at random.
        let deviation = (2.0 * usual / packets).sqrt();
        self.loss() > usual + MAX_EXTRA_LOSS + 2.0 * deviation
    }
}

impl Hold {
    fn begin(sample: &Sample) -> Option<Self> {
        let best = sample.rates.values().map(|(class, _)| *class).min()?;
        let urgent = || sample.rates.iter().filter(|(_, (class, _))| *class == best);
        let due = sample.delivered / urgent().count() as f64;
        let deprived =
            urgent().map(|(id, (_, rate))| (*id, *rate)).filter(|(_, rate)| *rate < DEPRIVED_SHARE * due);
        let hold = Self {
            limit: HELD_SHARE * sample.delivered,
            stage: Stage::Draining,
            deprived: deprived.collect(),
            best: sample.delivered,
            samples: 0,
        };
        (!hold.deprived.is_empty()).then_some(hold)
    }

    fn has_sagged(&self, sample: &Sample) -> bool {
        // Until the limit makes up for the paths' own loss, it is what is sent that should match what once got through.
        let rate = if matches!(self.stage, Stage::Growing { .. }) { sample.delivered } else { sample.sent };
        rate < MIN_KEPT_SHARE * self.best
    }

    /// Moves the limit. `None` once it has grown so far that it would hold nothing back.
    fn follow(self, sample: &Sample) -> Option<Self> {
        let (loss, is_short) = (sample.loss(), sample.sent < REACHED_SHARE * self.limit);
        let cut = (HELD_SHARE * sample.delivered, Stage::Draining);
        let (limit, stage) = match self.stage {
            // Far peers' acknowledgements come late, so what they gained just before the cut shows only now.
            Stage::Draining => (self.limit.max(self.limit.midpoint(cut.0)), Stage::Calm),
            _ if is_short => cut,
            Stage::Calm => {
                (self.limit / (1.0 - loss.min(MAX_OWN_LOSS)), Stage::Growing { own_loss: loss, steps: 0 })
            }
            Stage::Growing { own_loss, .. } if sample.loses_more_than(own_loss) => cut,
            Stage::Growing { own_loss, steps } => {
                (self.limit * GROWTH.get(steps)?, Stage::Growing { own_loss, steps: steps + 1 })
            }
        };
        Some(Self { limit, stage, best: self.best.max(sample.delivered), ..self })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Runs two flows for five minutes. From the second and the limit, `rates` gives what they send, in MB/s, and the
    /// share of that which arrives. Returns what each has delivered on average, over the last four.
    fn run(rates: impl Fn(u64, f64) -> ([f64; 2], f64)) -> [f64; 2] {
        let (mut balancer, start) = (Balancer::default(), Instant::now());
        let (mut sent, mut delivered, mut at_first) = ([0.0; 2], [0.0; 2], [0.0; 2]);
        for tick in 0..1500 {
            let flow = |id: usize| Flow {
                class: Class::Normal,
                rtt: Duration::from_millis(100),
                sent_bytes: sent[id] as u64,
                delivered_bytes: delivered[id] as u64,
            };
            let limit = balancer
                .update(start + Duration::from_millis(200 * tick), [(0, flow(0)), (1, flow(1))].into());
            let (now, share) = rates(tick / 5, limit.map_or(f64::MAX, |limit| limit / 1e6));
            sent = [0, 1].map(|id| sent[id] + now[id] * 0.2e6);
            delivered = [0, 1].map(|id| delivered[id] + now[id] * share * 0.2e6);
            at_first = if tick == 299 { delivered } else { at_first };
        }
        [0, 1].map(|id| (delivered[id] - at_first[id]) / 240e6)
    }

    #[test]
    fn an_uplink_that_one_flow_hogs_is_divided_and_followed_when_it_changes() {
        for (before, after) in [(5.0, 10.0), (20.0, 10.0)] {
            let [near, far] = run(|second, limit| {
                let uplink = if second < 40 { before } else { after };
                (if limit < uplink { [limit / 2.0; 2] } else { [0.2 * uplink, 0.8 * uplink] }, 1.0)
            });
            assert!(near > 3.8 && near + far > 9.6, "{near} and {far}");
        }
    }

    #[test]
    fn loss_in_the_uplinks_queue_is_not_taken_for_room_and_loss_beyond_it_is_made_up_for() {
        for survival in [1.0, 0.85, 0.75] {
            let [near, far] = run(|_, limit| {
                let sent = limit.min(14.0);
                let rates = if limit < 10.0 { [sent / 2.0; 2] } else { [0.2 * sent, 0.8 * sent] };
                (rates, survival * (10.0 / sent).min(1.0))
            });
            assert!(near > 3.6 * survival && near + far > 9.2 * survival, "{near} and {far}");
        }
    }

    #[test]
    fn flows_with_paths_of_their_own_lose_next_to_nothing() {
        let [slow, fast] = run(|_, limit| ([1.0, (limit - 1.0).min(9.0)], 1.0));
        assert!(slow > 0.999 && fast > 8.97, "{slow} and {fast}");
    }

    #[test]
    fn a_dead_peer_holds_nobody_back() {
        let [_, alive] = run(|_, limit| ([0.0, limit.min(10.0)], 1.0));
        assert!(alive > 9.95, "{alive}");
    }

    #[test]
    fn a_limit_does_not_follow_every_dip_of_a_busy_machine() {
        let possible = |second: u64| if second % 5 == 4 { 5.0 } else { 10.0 };
        let [near, far] = run(|second, limit| {
            let total = limit.min(possible(second));
            (if limit < f64::MAX { [total / 2.0; 2] } else { [0.2 * total, 0.8 * total] }, 1.0)
        });
        assert!(near + far > 8.6, "{near} and {far}");
    }
}
