//! How long some bytes will take, given the limits that are to come.

use jiff::Timestamp;
use longhaul_transport::{Allowance, Limit, Schedule};

/// Limits are followed for a week ahead. Past that, the week is taken to repeat.
pub(super) const HORIZON_SECONDS: u32 = 7 * 24 * 3600;
pub(super) const MAX_CHANGES: usize = 256;
/// Of what a link carries, the share that is not headers.
const PAYLOAD_SHARE: f64 = 0.95;
/// A rate this near to the limit says nothing of what the path could do.
const AT_THE_LIMIT: f64 = 0.7;

/// Limits, each from so many seconds after now. The first is from 0.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Forecast(pub(super) Vec<(u32, Limit)>);

/// What has been measured of a transfer, in bytes a second as they arrive.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Speed {
    pub(crate) recent: f64,
    pub(crate) best: f64,
    /// Content bytes for each of those.
    pub(crate) expansion: f64,
}

impl Forecast {
    pub(crate) fn constant(limit: Limit) -> Self {
        Self(vec![(0, limit)])
    }

    pub(super) fn of(schedule: &Schedule, now: Timestamp, direction: impl Fn(Allowance) -> Limit) -> Self {
        let after = |time: Timestamp| (time.as_second() - now.as_second()).clamp(1, u32::MAX.into()) as u32;
        let changes = schedule.changes(now).map(|(time, allowance)| (after(time), direction(allowance)));
        let changes = changes.take_while(|(after, _)| *after < HORIZON_SECONDS).take(MAX_CHANGES);
        Self([(0, direction(schedule.at(now)))].into_iter().chain(changes).collect())
    }

    /// The stricter of the two at every moment.
    pub(crate) fn and(&self, other: &Self) -> Self {
        let mut times: Vec<u32> = self.0.iter().chain(&other.0).map(|(after, _)| *after).collect();
        times.sort_unstable();
        let mut steps: Vec<_> =
            times.into_iter().map(|time| (time, self.at(time).min(other.at(time)))).collect();
        steps.dedup_by_key(|(_, limit)| *limit);
        Self(steps)
    }

    /// For work that a pause does not stop.
    pub(crate) fn unpaused(mut self) -> Self {
        self.0.iter_mut().filter(|step| step.1 == Limit::Paused).for_each(|step| step.1 = Limit::Unlimited);
        self
    }

    fn at(&self, time: u32) -> Limit {
        self.0.iter().rfind(|(after, _)| *after <= time).map_or(Limit::Unlimited, |step| step.1)
    }

    /// `None` if nothing says how fast the path is, or if the pause has no end.
    pub(crate) fn seconds_for(&self, content_bytes: u64, speed: Speed) -> Option<u64> {
        let payload = |limit: Limit| limit.rate().map(|rate| PAYLOAD_SHARE * rate.bytes_per_second());
        let limited = payload(self.at(0)).is_some_and(|limit| speed.recent > AT_THE_LIMIT * limit);
        let path = if limited || speed.recent == 0.0 || self.at(0) == Limit::Paused {
            // A limit is set below what its link can do, so the path is at least as fast as any.
            self.0.iter().filter_map(|step| payload(step.1)).fold(speed.best, f64::max)
        } else {
            speed.recent
        };
        let rate =
            |limit| if limit == Limit::Paused { 0.0 } else { payload(limit).map_or(path, |it| it.min(path)) };
        let ends = self.0.iter().skip(1).map(|step| step.0).chain([HORIZON_SECONDS]);
        let stretches =
            self.0.iter().zip(ends).map(|(step, end)| (f64::from(end.saturating_sub(step.0)), rate(step.1)));
        let per_week: f64 = stretches.clone().map(|(seconds, rate)| seconds * rate).sum();
        if per_week == 0.0 {
            return None;
        }
        let bytes = content_bytes as f64 / speed.expansion.max(1.0);
        let mut left = bytes % per_week;
        let mut time = (bytes / per_week).floor() * f64::from(HORIZON_SECONDS);
        for (seconds, rate) in stretches {
            if rate > 0.0 && left <= seconds * rate {
                return Some((time + left / rate).ceil() as u64);
            }
            (left, time) = (left - seconds * rate, time + seconds);
        }
        Some(time as u64)
    }
}

#[cfg(test)]
mod tests {
    use longhaul_transport::Rate;

    use super::*;

    /// A limit that lets this much payload through.
    fn limit(bytes_per_second: f64) -> Limit {
        Limit::At(Rate::from_bytes_per_second(bytes_per_second / PAYLOAD_SHARE + 1.0))
    }

    fn speed(recent: f64, best: f64) -> Speed {
        Speed { recent, best, expansion: 1.0 }
    }

    #[test]
    fn a_pause_is_waited_out_and_the_night_is_as_fast_as_the_path_has_been() {
        let forecast = Forecast(vec![(0, limit(1e6)), (100, Limit::Paused), (1000, Limit::Unlimited)]);
        assert_eq!(forecast.seconds_for(50_000_000, speed(1e6, 1e7)), Some(50));
        assert_eq!(forecast.seconds_for(600_000_000, speed(1e6, 1e7)), Some(1050));
        assert_eq!(forecast.seconds_for(600_000_000, speed(1e6, 1e6)), Some(1500));
        assert_eq!(forecast.seconds_for(60_000_000, speed(1e5, 1e7)), Some(1500));
        assert_eq!(forecast.seconds_for(200_000_000, Speed { expansion: 4.0, ..speed(1e6, 1e6) }), Some(50));
    }

    #[test]
    fn the_stricter_end_decides_and_the_week_repeats() {
        let ours = Forecast(vec![(0, Limit::Unlimited), (200, Limit::Paused)]);
        let theirs = Forecast(vec![(0, Limit::Paused), (100, limit(1e6))]);
        let both = ours.and(&theirs);
        assert_eq!(
            both.seconds_for(250_000_000, speed(0.0, 0.0)),
            Some(2 * u64::from(HORIZON_SECONDS) + 150)
        );
        assert_eq!(Forecast::constant(Limit::Paused).seconds_for(1, speed(1e6, 1e6)), None);
        assert_eq!(Forecast::constant(Limit::Unlimited).seconds_for(1, speed(0.0, 0.0)), None);
    }
}
