//! When a configured job is to run. It reads no clock.
//!
//! A cron schedule goes by the clock on the wall. A time that is skipped when the clocks go forward
//! comes as they do so, and one that is repeated comes only the first time.

use std::fmt;

use croner::Cron;
use croner::parser::{CronParser, Seconds, Year};
use jiff::Timestamp;
use jiff::tz::{AmbiguousOffset, TimeZone};
use longhaul_lar::printable;

use crate::report::units;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) enum When {
    /// Once, as soon as it is configured.
    #[default]
    Configured,
    At(Timestamp),
    Cron {
        text: String,
        cron: Box<Cron>,
        zone: TimeZone,
    },
}

impl When {
    pub(crate) fn cron(text: &str, zone: TimeZone) -> Result<Self, String> {
        let text = text.split_whitespace().collect::<Vec<_>>().join(" ");
        // A sixth field is seconds to some programs and years to others.
        let parser =
            CronParser::builder().seconds(Seconds::Disallowed).year(Year::Disallowed).sloppy_ranges(true);
        let cron = parser.build().parse(&text).map_err(|error| {
            format!(
                "{text:?} is not a cron schedule of five fields (minute, hour, day, month, weekday), such as \
                 \"30 2 * * Mon-Fri\": {}",
                printable(&error.to_string())
            )
        })?;
        let never = format!("{text:?} never comes; see that the month has that day");
        let when = Self::Cron { text, cron: Box::new(cron), zone };
        when.repeat_after(Timestamp::UNIX_EPOCH).map(|_| when).ok_or(never)
    }

    /// For a job that is configured at `now`.
    pub(super) fn first(&self, now: Timestamp) -> Option<Timestamp> {
        match self {
            Self::Configured => Some(now),
            Self::At(time) => Some(*time),
            Self::Cron { .. } => self.repeat_after(now),
        }
    }

    pub(super) fn repeats(&self) -> bool {
        matches!(self, Self::Cron { .. })
    }

    pub(crate) fn repeat_after(&self, now: Timestamp) -> Option<Timestamp> {
        let Self::Cron { cron, zone, .. } = self else { return None };
        let mut wall = zone.to_datetime(now).with().subsec_nanosecond(0).build().ok()?;
        loop {
            wall = cron.find_next_occurrence(&wall, false).ok()?;
            let candidates = zone.to_ambiguous_timestamp(wall);
            let mut time = candidates.earlier().ok()?;
            if matches!(candidates.offset(), AmbiguousOffset::Gap { .. }) {
                time = zone.following(time).next()?.timestamp();
            }
            if time > now {
                return Some(time);
            }
        }
    }
}

/// It differs for schedules that differ.
impl fmt::Display for When {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Configured => write!(f, "once"),
            Self::At(time) => write!(f, "at {time}"),
            Self::Cron { text, zone, .. } => write!(f, "{text} ({})", units::zone(zone)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// In Berlin, whose clocks change on 29 March and 25 October 2026.
    #[track_caller]
    fn assert_runs(cron: &str, times: &[&str]) {
        let when = When::cron(cron, TimeZone::get("Europe/Berlin").unwrap()).unwrap();
        let time = |text: &str| format!("2026-{text}").parse::<Timestamp>().unwrap();
        for pair in times.windows(2) {
            assert_eq!(when.repeat_after(time(pair[0])), Some(time(pair[1])), "after {}", pair[0]);
        }
    }

    #[test]
    fn a_skipped_time_comes_as_the_clocks_change() {
        assert_runs(
            "30 2 * * *",
            &["03-28T02:29:59.9+01", "03-28T02:30+01", "03-29T03:00+02", "03-30T02:30+02"],
        );
        assert_runs("*/30 * * * *", &["03-29T01:30+01", "03-29T03:00+02", "03-29T03:30+02"]);
    }

    #[test]
    fn a_repeated_time_comes_once() {
        assert_runs("30 2 * * *", &["10-24T12:00+02", "10-25T02:30+02", "10-26T02:30+01"]);
        assert_runs("30 2 * * *", &["10-25T02:10+01", "10-26T02:30+01"]);
        assert_runs("*/30 * * * *", &["10-25T02:00+02", "10-25T02:30+02", "10-25T03:00+01"]);
    }

    #[test]
    fn the_usual_forms_are_read_and_the_impossible_refused() {
        assert_runs("@daily", &["01-01T12:00+01", "01-02T00:00+01"]);
        assert_runs("0  8 * * sun-thu", &["01-01T12:00+01", "01-04T08:00+01", "01-05T08:00+01"]);
        assert_runs("0 8 * * 7", &["01-01T12:00+01", "01-04T08:00+01"]);
        for text in
            ["", "nightly", "0 0 2 * * *", "61 * * * *", "0 0 30 2 *", "@reboot", "*/0 * * * *", "é * * * *"]
        {
            assert!(When::cron(text, TimeZone::UTC).is_err(), "{text}");
        }
    }
}
