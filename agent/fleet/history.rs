//! A site's throughput and its limits over time: finely for an hour, and coarsely for a week. It reads no clock.

use std::collections::VecDeque;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::report::{Meter, Report};

const FINE_SECONDS: i64 = 5;
const COARSE_SECONDS: i64 = 600;
/// What a site has sent in a longer silence cannot be placed in time.
const MAX_GAP_MILLISECONDS: u64 = 150_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Span {
    Hour,
    Day,
    Week,
}

impl Span {
    fn seconds(self) -> i64 {
        match self {
            Self::Hour => 3600,
            Self::Day => 24 * 3600,
            Self::Week => 7 * 24 * 3600,
        }
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct History {
    #[serde(skip)]
    fine: VecDeque<Step>,
    coarse: VecDeque<Step>,
    /// With the limits that were in force from then on.
    #[serde(skip)]
    last: Option<(Meter, Limits)>,
}

/// Up and down.
type Limits = [Option<u64>; 2];

/// Its first second, the milliseconds of it that are known, the bits sent and received in them, and its loosest limits.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Step(i64, u64, [u64; 2], Limits);

impl History {
    pub(super) fn add(&mut self, report: &Report, now: Timestamp) {
        let (meter, bandwidth) = (report.meter, report.facts.bandwidth.clone().unwrap_or_default());
        let limits = [bandwidth.up_bits_per_second, bandwidth.down_bits_per_second];
        let Some((old, former)) = self.last.replace((meter, limits)).filter(|(old, _)| old.run == meter.run)
        else {
            return;
        };
        let length @ 1..=MAX_GAP_MILLISECONDS = meter.milliseconds.saturating_sub(old.milliseconds) else {
            return;
        };
        let rates =
            [0, 1].map(|way| meter.bytes[way].saturating_sub(old.bytes[way]).saturating_mul(8000) / length);
        let end = now.as_millisecond();
        for (steps, seconds, span) in
            [(&mut self.fine, FINE_SECONDS, Span::Hour), (&mut self.coarse, COARSE_SECONDS, Span::Week)]
        {
            // The clock has been put back.
            while steps.pop_back_if(|step| step.0 > now.as_second()).is_some() {}
            let mut time = end - length as i64;
            while time < end {
                let start = time.div_euclid(seconds * 1000) * seconds;
                let part = (end.min((start + seconds) * 1000) - time) as u64;
                // A change of limit is reported at once.
                let limits = if time + part as i64 == end { loosest(former, limits) } else { former };
                if steps.back().is_none_or(|last| last.0 < start) {
                    steps.push_back(Step(start, 0, [0; 2], limits));
                }
                if let Some(Step(_, known, bits, loose)) = steps.iter_mut().rfind(|step| step.0 == start) {
                    *bits =
                        [0, 1].map(|way| bits[way].saturating_add(rates[way].saturating_mul(part) / 1000));
                    (*known, *loose) = (*known + part, loosest(*loose, limits));
                }
                time += part as i64;
            }
            while steps.pop_front_if(|step| step.0 < now.as_second() - span.seconds()).is_some() {}
        }
    }

    pub(super) fn describe(&self, span: Span, now: Timestamp) -> Value {
        let (steps, seconds) =
            if span == Span::Hour { (&self.fine, FINE_SECONDS) } else { (&self.coarse, COARSE_SECONDS) };
        let sample = |&Step(time, known, bits, [up, down]): &Step| {
            let [send, receive] = bits.map(|bits| bits.saturating_mul(1000) / known.max(1));
            json!({
                "time": time,
                "send_bits_per_second": send,
                "receive_bits_per_second": receive,
                "up_limit_bits_per_second": up,
                "down_limit_bits_per_second": down,
            })
        };
        let samples = steps.iter().filter(|step| step.0 >= now.as_second() - span.seconds()).map(sample);
        json!({ "step_seconds": seconds, "samples": Vec::from_iter(samples) })
    }
}

/// So that a step in which the limit changes does not seem to have broken it.
fn loosest(a: Limits, b: Limits) -> Limits {
    [0, 1].map(|way| Some(a[way]?.max(b[way]?)))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each report is a run, a second, and the bytes sent so far. Gives each step's time and rate.
    fn rates(span: Span, reports: &[(u32, i64, u64)]) -> Vec<(i64, u64)> {
        let (mut history, mut now) = (History::default(), Timestamp::UNIX_EPOCH);
        for &(run, second, bytes) in reports {
            now = Timestamp::from_second(second).unwrap();
            let meter = Meter { run, milliseconds: second as u64 * 1000, bytes: [bytes, 0] };
            history.add(&Report { meter, ..Report::default() }, now);
        }
        let sample =
            |it: &Value| (it["time"].as_i64().unwrap(), it["send_bits_per_second"].as_u64().unwrap());
        history.describe(span, now)["samples"].as_array().unwrap().iter().map(sample).collect()
    }

    #[test]
    fn traffic_is_spread_over_the_steps_in_which_it_moved() {
        let reports = [(1, 2, 0), (1, 12, 1000), (1, 15, 1000)];
        assert_eq!(rates(Span::Hour, &reports), [(0, 800), (5, 800), (10, 320)]);
        assert_eq!(rates(Span::Day, &reports), [(0, 8000 / 13)]);
    }

    #[test]
    fn a_restart_or_a_long_silence_leaves_a_gap_and_an_old_step_is_dropped() {
        let reports = [(1, 0, 0), (1, 5, 5), (2, 10, 500), (2, 500, 900), (2, 505, 905)];
        assert_eq!(rates(Span::Hour, &reports), [(0, 8), (500, 8)]);
        assert_eq!(
            rates(Span::Hour, &[&reports[..], &[(2, 4000, 905), (2, 4005, u64::MAX)]].concat()).len(),
            2
        );
    }
}
