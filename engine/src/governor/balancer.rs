//! Divides an uplink of unknown rate among peers by urgency, and equally among equals. A pure state
//! machine.
//!
//! Left to their congestion controllers, far peers crowd out near ones. But a slow peer may as well
//! be slow for reasons of its own, and only a trial can tell: all peers together are held just under
//! what they were sending, which empties the uplink's queue and lets the limiter do the dividing. If
//! the deprived peers gain, the limit stays and follows the uplink. If not, it is lifted.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::class::Class;

/// Rates are compared over this many of the longest round trip, and at least this long.
const SAMPLE_ROUND_TRIPS: u32 = 4;
const MIN_SAMPLE_TIME: Duration = Duration::from_secs(1);
/// A peer with less than this share of the average is deprived.
const DEPRIVED_SHARE: f64 = 0.85;
const HELD_SHARE: f64 = 0.95;
/// The limit's growth in successive samples that reach it. Then it is lifted.
const GROWTH: [f64; 10] = [1.0, 1.0, 1.01, 1.01, 1.01, 1.01, 1.02, 1.03, 1.06, 1.12];
/// A sample under this share of the limit has not reached it.
const REACHED_SHARE: f64 = 0.98;
/// After so many samples, the deprived peers must have gained by this factor.
const TRIAL_SAMPLES: u32 = 3;
const MIN_GAIN: f64 = 1.1;
/// After so many, the limit is lifted to see whether it is still needed.
const MAX_HELD_SAMPLES: u32 = 60;
/// The pause after a trial that gained nothing doubles between these.
const FIRST_REST: Duration = Duration::from_secs(10);
const LONGEST_REST: Duration = Duration::from_secs(300);

/// A connection that has blocks to send.
#[derive(Clone, Copy)]
pub(super) struct Flow {
    pub(super) class: Class,
    pub(super) rtt: Duration,
    pub(super) sent_bytes: u64,
}

#[derive(Default)]
pub(super) struct Balancer {
    /// When the sample began, and the flows that have been busy ever since.
    sample: Option<(Instant, BTreeMap<u64, Flow>)>,
    hold: Option<Hold>,
    /// Until when no trial begins, and how long the last such pause was.
    rest: Option<(Instant, Duration)>,
}

struct Hold {
    /// Bytes a second.
    limit: f64,
    /// What each deprived flow sent before.
    deprived: BTreeMap<u64, f64>,
    samples: u32,
    reached: usize,
}

impl Balancer {
    /// Takes the busy flows, several times a second. Returns the limit for all, in bytes a second.
    pub(super) fn update(&mut self, now: Instant, flows: BTreeMap<u64, Flow>) -> Option<f64> {
        if flows.len() < 2 {
            (self.sample, self.hold) = (None, None);
            return None;
        }
        let (since, before) = self.sample.get_or_insert_with(|| (now, flows.clone()));
        before.retain(|id, flow| flows.get(id).is_some_and(|now| now.class == flow.class));
        let longest = flows.values().map(|flow| flow.rtt).max().unwrap_or_default();
        if now - *since >= MIN_SAMPLE_TIME.max(SAMPLE_ROUND_TRIPS * longest) {
            let seconds = (now - *since).as_secs_f64();
            let rate = |(id, then): (&u64, &Flow)| {
                (*id, (then.class, (flows[id].sent_bytes - then.sent_bytes) as f64 / seconds))
            };
            let (rates, is_whole) = (before.iter().map(rate).collect(), before.len() == flows.len());
            self.sample = Some((now, flows));
            match self.hold.take() {
                Some(hold) => self.hold = self.review(now, hold, &rates, is_whole),
                None if is_whole && self.rest.is_none_or(|(until, _)| now >= until) => {
                    self.hold = Hold::begin(&rates)
                }
                None => {}
            }
        }
        self.hold.as_ref().map(|hold| hold.limit)
    }

    fn review(&mut self, now: Instant, mut hold: Hold, rates: &Rates, is_whole: bool) -> Option<Hold> {
        hold.samples += 1;
        hold.deprived.retain(|id, _| rates.contains_key(id));
        // A newcomer may have a path of its own, for which the limit leaves no room.
        if !is_whole || hold.deprived.is_empty() || hold.samples > MAX_HELD_SAMPLES {
            return None;
        }
        if hold.samples == TRIAL_SAMPLES {
            let gained: f64 = hold.deprived.keys().map(|id| rates[id].1).sum();
            if gained < MIN_GAIN * hold.deprived.values().sum::<f64>() {
                let rest = self.rest.map_or(FIRST_REST, |(_, last)| LONGEST_REST.min(2 * last));
                self.rest = Some((now + rest, rest));
                return None;
            }
            self.rest = None;
        }
        let total = total(rates);
        if total < REACHED_SHARE * hold.limit && hold.reached > 0 {
            return Some(Hold { limit: HELD_SHARE * total, reached: 0, ..hold });
        }
        Some(Hold { limit: hold.limit * GROWTH.get(hold.reached)?, reached: hold.reached + 1, ..hold })
    }
}

type Rates = BTreeMap<u64, (Class, f64)>;

fn total(rates: &Rates) -> f64 {
    rates.values().map(|(_, rate)| rate).sum()
}

impl Hold {
    fn begin(rates: &Rates) -> Option<Self> {
        let best = rates.values().map(|(class, _)| *class).min()?;
        let urgent = || rates.iter().filter(|(_, (class, _))| *class == best);
        let due = total(rates) / urgent().count() as f64;
        let deprived =
            urgent().map(|(id, (_, rate))| (*id, *rate)).filter(|(_, rate)| *rate < DEPRIVED_SHARE * due);
        let hold =
            Self { limit: HELD_SHARE * total(rates), deprived: deprived.collect(), samples: 0, reached: 0 };
        (!hold.deprived.is_empty()).then_some(hold)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Runs two flows for five minutes. `rates` gives theirs, in MB/s, from the second and the limit.
    /// Returns their averages over the last four.
    fn run(rates: impl Fn(u64, f64) -> [f64; 2]) -> [f64; 2] {
        let (mut balancer, start, mut sent, mut at_first) =
            (Balancer::default(), Instant::now(), [0.0; 2], [0.0; 2]);
        for tick in 0..1500 {
            let flow = |id: usize| Flow {
                class: Class::Normal,
                rtt: Duration::from_millis(100),
                sent_bytes: sent[id] as u64,
            };
            let limit = balancer
                .update(start + Duration::from_millis(200 * tick), [(0, flow(0)), (1, flow(1))].into());
            let now = rates(tick / 5, limit.map_or(f64::MAX, |limit| limit / 1e6));
            sent = [0, 1].map(|id| sent[id] + now[id] * 0.2e6);
            at_first = if tick == 299 { sent } else { at_first };
        }
        [0, 1].map(|id| (sent[id] - at_first[id]) / 240e6)
    }

    #[test]
    fn an_uplink_that_one_flow_hogs_is_divided_and_followed_when_it_changes() {
        let [near, far] = run(|second, limit| {
            let uplink = if second < 40 { 5.0 } else { 10.0 };
            if limit < uplink { [limit / 2.0; 2] } else { [0.2 * uplink, 0.8 * uplink] }
        });
        assert!(near > 3.8 && near + far > 9.6, "{near} and {far}");
    }

    #[test]
    fn flows_with_paths_of_their_own_lose_next_to_nothing() {
        let [slow, fast] = run(|_, limit| [1.0, (limit - 1.0).min(9.0)]);
        assert!(slow > 0.999 && fast > 8.97, "{slow} and {fast}");
    }
}
