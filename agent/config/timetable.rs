//! rclone's `--bwlimit` timetable, in which each entry holds until the next of the week.

use std::collections::BTreeMap;

use longhaul_transport::{Allowance, Limit, Rate, Schedule, WEEK_MINUTES, Window};

use super::calendar::{DAY_MINUTES, DAYS};
use crate::report::units;

/// Puts the timetable's rates in `schedule`, whose `streams` stay. Gives the warnings.
pub(super) fn apply(text: &str, schedule: &mut Schedule) -> Result<Vec<String>, String> {
    let entries: Vec<&str> =
        text.split(|c: char| c == ';' || c.is_whitespace()).filter(|it| !it.is_empty()).collect();
    let (streams, mut warnings) = (schedule.otherwise.streams, Vec::new());
    let mut allowance = |rates: &str| {
        let (up, down) = rates.split_once(':').unwrap_or((rates, rates));
        let allowance = Allowance { up: rate(up)?, down: rate(down)?, streams };
        if allowance.up.min(allowance.down) == Limit::Paused {
            let lowest = units::limit(Limit::At(Rate::MIN));
            warnings.push(format!("{rates:?} is under the lowest rate, {lowest}, so it means paused"));
        }
        Ok::<_, String>(allowance)
    };
    match entries[..] {
        [] => return Err("it is empty; write entries such as \"Mon-08:00,512 Mon-18:00,off\"".to_owned()),
        [only] if !only.contains(',') => schedule.otherwise = allowance(only)?,
        _ => {
            // Of two entries for one minute, the later wins.
            let mut changes = BTreeMap::new();
            for entry in entries {
                let mut read = || {
                    let (time, rates) =
                        entry.split_once(',').ok_or("expected [DAY-]HH:MM,RATE with no spaces")?;
                    let allowance = allowance(rates)?;
                    changes.extend(minutes(time)?.into_iter().map(|minute| (minute, allowance)));
                    Ok::<_, String>(())
                };
                read().map_err(|why| format!("in {entry:?}: {why}"))?;
            }
            schedule.windows = windows(changes, schedule.otherwise);
        }
    }
    Ok(warnings)
}

/// Windows that each lie within a day, so that they can be written as `[[bandwidth.window]]` tables.
fn windows(mut changes: BTreeMap<u32, Allowance>, otherwise: Allowance) -> Vec<Window> {
    for midnight in (0..7).map(|day| day * DAY_MINUTES) {
        let before = changes.range(..=midnight).next_back().or(changes.last_key_value());
        changes.insert(midnight, before.map_or(otherwise, |(_, allowance)| *allowance));
    }
    let ends = changes.keys().copied().skip(1).chain([WEEK_MINUTES]);
    let mut windows: Vec<Window> = (changes.iter().zip(ends))
        .map(|((&start, &allowance), end)| Window { start, minutes: end - start, allowance })
        .filter(|window| window.allowance != otherwise)
        .collect();
    windows.sort_by_key(|window| (window.start % DAY_MINUTES, window.minutes));
    windows
}

/// The minutes of the week that `[DAY-]HH:MM` stands for.
fn minutes(text: &str) -> Result<Vec<u32>, String> {
    let (day, clock) = text.split_once('-').map_or((None, text), |(day, clock)| (Some(day), clock));
    let named =
        |name: &str| day.is_none_or(|day| [name, &name[..3]].iter().any(|it| it.eq_ignore_ascii_case(day)));
    let number =
        |part: &str, end: u32| part.parse::<u32>().ok().filter(|&number| part.len() == 2 && number < end);
    let minute =
        clock.split_once(':').and_then(|(hour, minute)| Some(number(hour, 24)? * 60 + number(minute, 60)?));
    let minute = minute.ok_or("rclone writes a time as HH:MM, from 00:00 to 23:59, after one day at most")?;
    let minutes: Vec<u32> =
        (0..).zip(DAYS).filter(|(_, name)| named(name)).map(|(day, _)| day * DAY_MINUTES + minute).collect();
    if minutes.is_empty() {
        return Err("rclone writes a day as Mon or Monday".to_owned());
    }
    Ok(minutes)
}

fn rate(text: &str) -> Result<Limit, String> {
    if text.eq_ignore_ascii_case("off") {
        return Ok(Limit::Unlimited);
    }
    let number = text.trim_end_matches(|c: char| c.is_ascii_alphabetic());
    let power = match &text.as_bytes()[number.len()..] {
        [] => Some(1),
        [b'b' | b'B'] => Some(0),
        [letter] | [letter, b'i' | b'I'] | [letter, b'i', b'b' | b'B'] => {
            (1..).zip(b"KMGTPE").find(|(_, known)| letter.eq_ignore_ascii_case(known)).map(|(power, _)| power)
        }
        _ => None,
    };
    let bytes = number.parse::<f64>().ok().zip(power).map(|(number, power)| number * 1024_f64.powi(power));
    let bytes = bytes.filter(|bytes| (0.0..i64::MAX as f64).contains(bytes)).ok_or_else(|| {
        format!("{text:?} is not a rate as rclone writes it, such as 512 (KiB/s), 10M (MiB/s), 10M:1M (up:down) or off")
    })?;
    Ok(match (bytes as u64).saturating_mul(8) {
        0 => Limit::Unlimited,
        bits if bits < Rate::MIN.bits_per_second() => Limit::Paused,
        bits => Limit::At(Rate::from_bits_per_second(bits)),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The bytes a second, up and down, at an hour of the week.
    fn at(text: &str, hour: u32) -> [Option<u64>; 2] {
        let mut schedule = Schedule::default();
        apply(text, &mut schedule).unwrap();
        let Allowance { up, down, .. } = schedule.in_minute(hour * 60);
        [up, down].map(|limit| limit.bits_per_second().map(|bits| bits / 8))
    }

    #[test]
    fn rates_are_binary_bytes_and_bare_ones_kibibytes() {
        for text in ["1024", "1M", "1m", "1Mi", "1MiB", "1048576B", "1024.k", "1.024e3"] {
            assert_eq!(at(text, 0), [Some(1 << 20); 2], "{text}");
        }
        assert_eq!(at("10M:off", 0), [Some(10 << 20), None]);
        assert_eq!(at("0:1b", 0), [None, Some(0)]);
    }

    #[test]
    fn an_entry_holds_until_the_next_around_the_week() {
        let daily = "18:00,30M;08:00,512 sunday-08:00,1G";
        let expected = [30 << 20, 512 << 10, 30 << 20, 1 << 30].map(Some);
        assert_eq!([7, 8, 18, 6 * 24 + 9].map(|hour| at(daily, hour)[0]), expected);
        assert_eq!(at("Wed-12:00,2M", 0)[0], Some(2 << 20));
    }

    #[test]
    fn what_rclone_refuses_is_refused() {
        for text in [
            "",
            "1MB",
            "-1",
            "1M 2M",
            "8:00,1M",
            "24:00,1M",
            "Mo-08:00,1M",
            "Mon-Fri-08:00,1M",
            "08:00,",
            "08:00,1,2",
            "inf",
        ] {
            assert!(apply(text, &mut Schedule::default()).is_err(), "{text}");
        }
    }
}
