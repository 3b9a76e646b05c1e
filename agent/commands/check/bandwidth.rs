//! Schedules as understood. A timetable is shown as the windows that it means.

use longhaul_transport::{Allowance, Schedule, Window};
use serde_json::{Value, json};

use crate::commands::schedule::allowance;
use crate::config::calendar::DAY_MINUTES;
use crate::report::units;

/// Each window with the following ones that differ only in their day: the days, from, to and limits.
fn tables(schedule: &Schedule) -> impl Iterator<Item = (Vec<u32>, String, String, Allowance)> {
    let shape = |window: &Window| (window.start % DAY_MINUTES, window.minutes, window.allowance);
    schedule.windows.chunk_by(move |a, b| shape(a) == shape(b) && a.start < b.start).map(move |windows| {
        let (from, minutes, allowance) = shape(&windows[0]);
        let to = (from + minutes - 1) % DAY_MINUTES + 1;
        let days = windows.iter().map(|window| window.start / DAY_MINUTES).collect();
        (days, units::time_of_day(from), units::time_of_day(to), allowance)
    })
}

/// `exemption` is the table's last key, if it has one.
pub(super) fn as_toml(heading: &str, schedule: &Schedule, exemption: Option<String>) -> String {
    let zone = match schedule.zone.iana_name() {
        Some(name) => format!("timezone = \"{name}\""),
        None => "# the system's time zone".to_owned(),
    };
    let mut text = format!("[{heading}]\n{zone}\n{}", limits(schedule.otherwise));
    text.extend(exemption.map(|line| format!("\n{line}")));
    for (days, from, to, allowance) in tables(schedule) {
        let (days, limits) = (units::days(&days), limits(allowance));
        text += &format!(
            "\n\n[[{heading}.window]]\ndays = \"{days}\"\nfrom = \"{from}\"\nto = \"{to}\"\n{limits}"
        );
    }
    text
}

fn limits(Allowance { up, down, streams }: Allowance) -> String {
    let streams = streams.map_or_else(|| "\"unlimited\"".to_owned(), |count| count.to_string());
    if up == down {
        format!("rate = \"{}\"\nstreams = {streams}", units::limit(up))
    } else {
        format!("up = \"{}\"\ndown = \"{}\"\nstreams = {streams}", units::limit(up), units::limit(down))
    }
}

pub(super) fn as_json(schedule: &Schedule, (key, exemption): (&str, Option<bool>)) -> Value {
    let window = |(days, from, to, limits): (Vec<u32>, String, String, Allowance)| {
        let mut json = allowance(limits);
        json["days"] = days.iter().map(|&day| units::days(&[day])).collect();
        (json["from"], json["to"]) = (from.into(), to.into());
        json
    };
    let mut json = allowance(schedule.otherwise);
    json["timezone"] = json!(schedule.zone.iana_name());
    json["windows"] = tables(schedule).map(window).collect();
    json[key] = json!(exemption);
    json
}
