//! What is allowed at each moment of the week. It reads no clock.
//!
//! Windows go by the clock on the wall: when that is put forward or back, 08:00 stays 08:00. A
//! skipped hour is not made up, and a repeated one has its windows twice.

use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp};

use super::{Allowance, Limit, Rate};

pub const WEEK_MINUTES: u32 = 7 * 24 * 60;
const WEEK_SECONDS: i64 = WEEK_MINUTES as i64 * 60;
/// 1970 began on a Thursday.
const FIRST_SECOND_OF_1970: i64 = 3 * 24 * 3600;
/// A window that is skipped in one week, because the clocks change, comes in the next.
const SEARCH_SECONDS: i64 = 2 * WEEK_SECONDS;

/// The default has no limits.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Schedule {
    pub zone: TimeZone,
    /// Outside every window.
    pub otherwise: Allowance,
    /// Where they overlap, the later one wins.
    pub windows: Vec<Window>,
    pub overridden: Option<Override>,
}

/// A stretch of every week. It may run past the week's end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Window {
    /// Minutes since Monday 00:00.
    pub start: u32,
    pub minutes: u32,
    pub allowance: Allowance,
}

/// Limits that replace the scheduled ones for a while. A direction without one keeps its schedule.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Override {
    pub up: Option<Limit>,
    pub down: Option<Limit>,
    /// `None`: until it is taken back.
    pub until: Option<Timestamp>,
}

impl Default for Schedule {
    fn default() -> Self {
        Self { zone: TimeZone::UTC, otherwise: Allowance::default(), windows: Vec::new(), overridden: None }
    }
}

impl Schedule {
    /// What is in force at `time`.
    pub fn at(&self, time: Timestamp) -> Allowance {
        let scheduled = self.scheduled_at(time);
        let Some(Override { up, down, .. }) = self.override_at(time) else { return scheduled };
        Allowance { up: up.unwrap_or(scheduled.up), down: down.unwrap_or(scheduled.down), ..scheduled }
    }

    /// The override, unless it has ended by `time`.
    pub fn override_at(&self, time: Timestamp) -> Option<Override> {
        self.overridden.filter(|overridden| overridden.until.is_none_or(|until| time < until))
    }

    /// What the windows say of a minute, counted from Monday 00:00.
    pub fn in_minute(&self, minute: u32) -> Allowance {
        let covers = |window: &&Window| {
            (minute % WEEK_MINUTES + WEEK_MINUTES - window.start % WEEK_MINUTES) % WEEK_MINUTES
                < window.minutes
        };
        self.windows.iter().rfind(covers).map_or(self.otherwise, |window| window.allowance)
    }

    /// The rate that traffic in one `direction` is held to. During a pause it binds what still
    /// flows, and is the rate that the pause overrides or else the lowest of the week.
    pub fn ceiling(&self, time: Timestamp, direction: impl Fn(Allowance) -> Limit) -> Option<Rate> {
        let all = self.windows.iter().map(|window| window.allowance).chain([self.otherwise]);
        match (direction(self.at(time)), direction(self.scheduled_at(time))) {
            (Limit::Paused, Limit::Paused) => all.filter_map(|allowance| direction(allowance).rate()).min(),
            (Limit::Paused, limit) | (limit, _) => limit.rate(),
        }
    }

    /// Each moment after `time` at which something else comes into force, with what that is.
    pub fn changes(&self, time: Timestamp) -> impl Iterator<Item = (Timestamp, Allowance)> {
        std::iter::successors(self.change_after(time), |&(time, _)| self.change_after(time))
    }

    /// The first of those that a user would notice: during a pause, another number of streams is no change.
    pub fn next_change(&self, time: Timestamp) -> Option<(Timestamp, Allowance)> {
        let is_paused = |it: Allowance| it.up == Limit::Paused && it.down == Limit::Paused;
        if !is_paused(self.at(time)) {
            return self.change_after(time);
        }
        let overridden = self.override_at(time);
        if overridden.is_some_and(|it| it.until.is_none() && [it.up, it.down] == [Some(Limit::Paused); 2]) {
            return None;
        }
        let horizon = overridden.and_then(|it| it.until).unwrap_or(time).as_second() + SEARCH_SECONDS;
        self.changes(time).take_while(|(time, _)| time.as_second() <= horizon).find(|(_, it)| !is_paused(*it))
    }

    fn change_after(&self, from: Timestamp) -> Option<(Timestamp, Allowance)> {
        let (now, mut time) = (self.at(from), from);
        let mut patience = from.as_second() + SEARCH_SECONDS;
        while time.as_second() < patience {
            time = self.next_edge(time)?;
            if self.at(time) != now {
                return Some((time, self.at(time)));
            }
            // An override may hide every window until it ends.
            if let Some(until) = self.override_at(time).and_then(|overridden| overridden.until)
                && time.as_second() >= patience
            {
                (time, patience) =
                    (until - SignedDuration::from_nanos(1), until.as_second() + SEARCH_SECONDS);
            }
        }
        None
    }

    /// The first moment after `time` at which anything could change.
    fn next_edge(&self, time: Timestamp) -> Option<Timestamp> {
        let second = self.second_of_week(time);
        let edges = self.windows.iter().flat_map(|window| [window.start, window.start + window.minutes]);
        let wait =
            edges.map(|minute| (i64::from(minute) * 60 - second - 1).rem_euclid(WEEK_SECONDS) + 1).min();
        let edge = wait.and_then(|wait| Timestamp::from_second(time.as_second() + wait).ok());
        let clock_change = edge.and(self.zone.following(time).next()).map(|change| change.timestamp());
        [edge, clock_change, self.override_at(time).and_then(|it| it.until)].into_iter().flatten().min()
    }

    fn scheduled_at(&self, time: Timestamp) -> Allowance {
        self.in_minute((self.second_of_week(time) / 60) as u32)
    }

    fn second_of_week(&self, time: Timestamp) -> i64 {
        let local = time.as_second() + i64::from(self.zone.to_offset(time).seconds());
        (local + FIRST_SECOND_OF_1970).rem_euclid(WEEK_SECONDS)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DAY: u32 = 24 * 60;

    fn both(limit: Limit) -> Allowance {
        Allowance { up: limit, down: limit, streams: None }
    }

    fn mbit(count: u64) -> Limit {
        Limit::from_bits_per_second(Some(count * 1_000_000))
    }

    fn time(text: &str) -> Timestamp {
        text.parse().unwrap()
    }

    /// In central Europe, whose clocks change on 29 March and 25 October 2026, both Sundays.
    fn schedule(windows: &[(u32, u32, Limit)]) -> Schedule {
        let window = |&(start, minutes, limit)| Window { start, minutes, allowance: both(limit) };
        let zone = TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap();
        Schedule { zone, windows: windows.iter().map(window).collect(), ..Schedule::default() }
    }

    fn changes(schedule: &Schedule, from: &str, count: usize) -> Vec<(Timestamp, Limit)> {
        schedule.changes(time(from)).take(count).map(|(time, allowance)| (time, allowance.up)).collect()
    }

    #[test]
    fn a_window_crosses_the_end_of_the_week_and_a_later_one_wins() {
        let schedule = schedule(&[(6 * DAY + 22 * 60, 8 * 60, mbit(5)), (60, 60, Limit::Paused)]);
        let expected = [
            (time("2026-01-04T22:00+01"), mbit(5)),
            (time("2026-01-05T01:00+01"), Limit::Paused),
            (time("2026-01-05T02:00+01"), mbit(5)),
            (time("2026-01-05T06:00+01"), Limit::Unlimited),
        ];
        assert_eq!(changes(&schedule, "2026-01-01T12:34:56.7Z", 4), expected);
    }

    #[test]
    fn eight_stays_eight_when_the_clocks_change() {
        let schedule = schedule(&[(6 * DAY + 8 * 60, 60, mbit(5))]);
        assert_eq!(changes(&schedule, "2026-03-28T00:00Z", 1)[0].0, time("2026-03-29T08:00+02"));
        assert_eq!(changes(&schedule, "2026-10-24T00:00Z", 1)[0].0, time("2026-10-25T08:00+01"));
    }

    #[test]
    fn a_skipped_hour_is_not_made_up_and_a_repeated_one_counts_twice() {
        let schedule = schedule(&[(6 * DAY + 135, 30, mbit(5))]);
        assert_eq!(changes(&schedule, "2026-03-28T00:00Z", 1)[0].0, time("2026-04-05T02:15+02"));
        let times: Vec<_> = changes(&schedule, "2026-10-24T00:00Z", 4).into_iter().map(|it| it.0).collect();
        let expected = ["02:15+02", "02:45+02", "02:15+01", "02:45+01"];
        assert_eq!(times, expected.map(|clock| time(&format!("2026-10-25T{clock}"))));
    }

    #[test]
    fn an_override_hides_the_windows_however_long_it_lasts() {
        let mut schedule = schedule(&[(0, DAY, mbit(5)), (DAY, DAY, mbit(9)), (2 * DAY, DAY, Limit::Paused)]);
        let (paused, until) = (Some(Limit::Paused), time("2026-06-02T12:00+02"));
        schedule.overridden = Some(Override { up: paused, down: paused, until: Some(until) });
        assert_eq!(changes(&schedule, "2026-01-01T00:00Z", 1), [(until, mbit(9))]);
        let ceiling = |day| schedule.ceiling(time(&format!("2026-01-0{day}T12:00Z")), |it| it.up);
        assert_eq!([6, 7, 8].map(ceiling), [mbit(9).rate(), mbit(5).rate(), None]);
        schedule.overridden = Some(Override { up: paused, down: paused, until: None });
        assert_eq!(changes(&schedule, "2026-01-01T00:00Z", 1), []);
    }
}
