//! Days, times of day, moments and time zones as people write them.

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::{self, TimeZone};

use super::table::closest;

pub(crate) const DAY_MINUTES: u32 = 24 * 60;
pub(super) const DAYS: [&str; 7] =
    ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"];

/// Days since Monday.
fn day(word: &str) -> Result<u32, String> {
    let lower = word.trim_end_matches('.').to_lowercase();
    let found = (0..).zip(DAYS).find(|(_, name)| lower.len() >= 3 && name.to_lowercase().starts_with(&lower));
    found.map(|(number, _)| number).ok_or_else(|| {
        if lower.starts_with("week") || lower.starts_with("work") {
            return format!(
                "{word:?} differs between countries; name the days, as in \"Mon-Fri\" or \"Sun-Thu\""
            );
        }
        match closest(word, DAYS.iter().flat_map(|name| [*name, &name[..3]])) {
            Some(meant) => format!("{word:?} is not a day; did you mean {meant:?}?"),
            None => format!("{word:?} is not a day; write days as in \"Mon-Fri\" or \"Mon,Wed\""),
        }
    })
}

/// Reads a list of days and ranges, as days since Monday. A range may run past Sunday.
pub(super) fn days(text: &str) -> Result<Vec<u32>, String> {
    if ["*", "all", "daily", "every day"].contains(&text.to_lowercase().as_str()) {
        return Ok((0..7).collect());
    }
    let dashed = text.replace(['–', '—'], "-").replace(" to ", "-");
    let tight = dashed.split('-').map(str::trim).collect::<Vec<_>>().join("-");
    let mut days = Vec::new();
    for part in tight.split([',', ';', ' ']).filter(|part| !part.is_empty()) {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        let (first, last) = (day(first)?, day(last)?);
        days.extend((0..=(last + 7 - first) % 7).map(|later| (first + later) % 7));
    }
    Ok(days)
}

/// Minutes since midnight, up to 24:00.
pub(super) fn time_of_day(text: &str) -> Result<u32, String> {
    let lower = text.to_lowercase();
    let half =
        [("am", 0), ("pm", 12)].iter().find_map(|&(end, hours)| Some((lower.strip_suffix(end)?, hours)));
    let digits = |part: &str, fewest: usize| {
        let plain = (fewest..=2).contains(&part.len()) && part.bytes().all(|byte| byte.is_ascii_digit());
        part.parse::<u32>().ok().filter(|_| plain)
    };
    let read = || {
        let parts: Vec<&str> = half.map_or(&*lower, |(clock, _)| clock.trim_end()).split(':').collect();
        let (hour, minute) = match parts[..] {
            [hour] if half.is_some() => (digits(hour, 1)?, 0),
            [hour, minute] | [hour, minute, "00"] => (digits(hour, 1)?, digits(minute, 2)?),
            _ => return None,
        };
        let hour = match half {
            Some((_, hours)) => (1..=12).contains(&hour).then_some(hour % 12 + hours)?,
            None => hour,
        };
        Some(hour * 60 + minute).filter(|&minutes| minute < 60 && minutes <= DAY_MINUTES)
    };
    read()
        .ok_or_else(|| format!("{text:?} is not a time of day in whole minutes, from \"00:00\" to \"24:00\""))
}

/// A date and a time. Without an offset, it is by the clock on the wall in `zone`.
pub(crate) fn moment(text: &str, zone: &TimeZone) -> Result<Timestamp, String> {
    text.parse().or_else(|_| zone.to_timestamp(text.parse::<DateTime>()?)).map_err(|_| {
        format!(
            "{text:?} is not a date and time, such as \"2027-01-31 22:00\" or \"2027-01-31T22:00:00+02:00\""
        )
    })
}

pub(super) fn zone(text: &str) -> Result<TimeZone, String> {
    TimeZone::get(&text.replace(' ', "_")).ok().filter(|zone| zone.iana_name().is_some()).ok_or_else(|| {
        let names: Vec<String> = tz::db().available().map(|name| name.to_string()).collect();
        let city = |name: &str| name.rsplit('/').next().unwrap_or(name).replace(' ', "_");
        let cities: Vec<String> = names.iter().map(|name| city(name)).collect();
        // `Etc/GMT+2` is two hours behind, so the nearest name to an offset would mislead.
        let by_city = closest(&city(text), cities.iter().map(String::as_str))
            .filter(|_| !text.contains(|c: char| c.is_ascii_digit()))
            .and_then(|meant| closest_name(text, names.iter().filter(|name| city(name) == meant)));
        match by_city {
            Some(meant) => format!("there is no time zone {text:?}; did you mean {meant:?}?"),
            None => format!(
                "there is no time zone {text:?}; give an IANA name, such as \"Asia/Jerusalem\" or \"UTC\""
            ),
        }
    })
}

fn closest_name<'a>(text: &str, names: impl Iterator<Item = &'a String>) -> Option<&'a String> {
    names.min_by_key(|name| strsim::levenshtein(text, name))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn days_come_singly_in_lists_and_in_ranges_that_wrap() {
        for text in ["Fri-Mon", "friday – MONDAY", "Fri to Mon", "fri,Sat-Sun, mon", "Fri Sat Sun Mon"] {
            assert_eq!(days(text), Ok(vec![4, 5, 6, 0]), "{text}");
        }
        assert_eq!(days("Tues, Thurs."), Ok(vec![1, 3]));
        for (text, words) in
            [("Wensday", "Wednesday"), ("weekdays", "Sun-Thu"), ("1-5", "Mon-Fri"), ("Mon-", "day")]
        {
            assert!(days(text).unwrap_err().contains(words), "{text}");
        }
    }

    #[test]
    fn times_of_day_run_to_24_00() {
        let texts = ["8:00", "08:00:00", "8am", "8:30 PM", "12am", "12pm", "24:00"];
        assert_eq!(texts.map(time_of_day), [480, 480, 480, 1230, 0, 720, 1440].map(Ok));
        for text in ["", "8", "0800", "8:0", "8:60", "24:01", "08:00:30", "13pm", "+8:00", "8.30"] {
            assert!(time_of_day(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_zone_is_found_in_any_case_or_suggested() {
        assert_eq!(zone("america/new york").unwrap().iana_name(), Some("America/New_York"));
        for text in ["Asia/Jerusalam", "jerusalem", "Europe/Jerusalem"] {
            assert!(zone(text).unwrap_err().contains("did you mean \"Asia/Jerusalem\""), "{text}");
        }
        assert!(zone("GMT+2").unwrap_err().contains("IANA"));
    }
}
